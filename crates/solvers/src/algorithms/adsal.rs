//! Smoothed block ascent with an adaptively diminishing temperature.

use super::chains::Chains;
use super::smoothing::Smoothing;
use super::trws;
use crate::{Algorithm, Bounds, Step};
use mrf_dual::{Ascent, Direction, Graph};
use tree_dp::Decomposition;

/// The most iterations of plain TRW-S before smoothing starts.
const PRESOLVE: usize = 50;

pub(super) struct Adsal<'g> {
    chains: Chains<'g>,
    smoothing: Smoothing,
    /// The state of the sweeps; the chains' `lambda` follows it on demand.
    messages: Vec<f64>,
    /// The lower bounds of the presolve so far.
    presolve: Option<Vec<f64>>,
}

impl<'g> Adsal<'g> {
    pub(super) fn new(graph: &'g Graph<'g>, messages: Vec<f64>) -> Self {
        let chains = Chains::new(Decomposition::sweep_chains(graph), messages.clone());
        Self { smoothing: Smoothing::new(&chains), chains, messages, presolve: Some(Vec::new()) }
    }

    fn follow_sweeps(&mut self) {
        self.chains.lambda = self.chains.trees.from_messages(&self.messages, Direction::Backward);
    }
}

impl Algorithm for Adsal<'_> {
    fn step(&mut self, bounds: &Bounds) -> Step {
        let graph = self.chains.trees.graph();
        if let Some(history) = &mut self.presolve {
            history.push(bounds.lower);
            let settled =
                matches!(history[..], [.., before, now] if now - before <= 0.01 * (bounds.upper - now));
            if !settled && history.len() <= PRESOLVE {
                trws::sweep(graph, &mut self.messages);
                return Step::Ready;
            }
            self.presolve = None;
        }
        self.smoothing.update(&self.chains, bounds);
        trws::there_and_back(
            graph,
            &mut self.messages,
            Ascent { rho: self.smoothing.rho, ..Ascent::default() },
        );
        Step::Continue
    }

    fn messages(&mut self) -> &[f64] {
        self.follow_sweeps();
        self.chains.messages()
    }

    fn node_marginals(&mut self, estimate: &mut [f64]) -> bool {
        self.follow_sweeps();
        self.smoothing.estimate(&self.chains, estimate)
    }
}
