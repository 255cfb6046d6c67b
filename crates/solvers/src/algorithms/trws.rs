//! Block ascent as an algorithm, and the TRW-S sweep.
//!
//! Each variable in turn adds its factors' min-marginals to its costs, and gives that belief, over
//! `max(factors behind, factors ahead)`, to each factor ahead. No such update lowers the bound.
//!
//! Kolmogorov (2006), "Convergent tree-reweighted message passing for energy minimization".

use crate::driver::projection_interval;
use crate::{Algorithm, Bounds, Step};
use mrf_dual::{Ascent, Direction, Graph};

/// Block ascent has stalled if its bound gains at most this share of the gap from one projection to the next.
const LEAST_GAIN: f64 = 1e-7;
/// Labels with at most this reduced cost, in typical costs, share a variable's mass: ties are exact only in the limit.
const TIE_REDUCED_COST: f64 = 1e-4;

pub(super) fn there_and_back(graph: &Graph<'_>, messages: &mut [f64], ascent: Ascent<'_>) {
    graph.ascend(messages, Direction::Forward, ascent);
    graph.ascend(messages, Direction::Backward, ascent);
}

pub(super) fn sweep(graph: &Graph<'_>, messages: &mut [f64]) {
    there_and_back(graph, messages, Ascent::default());
}

pub(super) struct BlockAscent<'g> {
    graph: &'g Graph<'g>,
    messages: Vec<f64>,
    sweep: fn(&Graph<'_>, &mut [f64]),
    sweeps: u64,
    /// The sweeps after which it has asked for the next projection, and the lower bound before the last.
    next_projection: u64,
    earlier_bound: f64,
}

impl<'g> BlockAscent<'g> {
    pub(super) fn new(graph: &'g Graph<'g>, messages: Vec<f64>, sweep: fn(&Graph<'_>, &mut [f64])) -> Self {
        Self { graph, messages, sweep, sweeps: 0, next_projection: 1, earlier_bound: f64::NEG_INFINITY }
    }
}

impl Algorithm for BlockAscent<'_> {
    /// It asks for projections itself, and so knows when the bounds are new.
    fn step(&mut self, bounds: &Bounds) -> Step {
        (self.sweep)(self.graph, &mut self.messages);
        if self.sweeps == self.next_projection {
            self.next_projection += projection_interval(self.sweeps);
            let gain = bounds.lower - std::mem::replace(&mut self.earlier_bound, bounds.lower);
            let distance = (bounds.upper - bounds.lower).min(bounds.lower.abs() + self.graph.typical_cost());
            if gain <= LEAST_GAIN * distance {
                return Step::Stalled;
            }
        }
        self.sweeps += 1;
        if self.sweeps == self.next_projection { Step::Ready } else { Step::Hold }
    }

    fn messages(&mut self) -> &[f64] {
        &self.messages
    }

    fn node_marginals(&mut self, estimate: &mut [f64]) -> bool {
        self.graph.label_reduced_costs(&self.messages, estimate);
        self.graph.spread_over_ties(estimate, TIE_REDUCED_COST * self.graph.typical_cost());
        true
    }

    fn never_lowers_bound(&self) -> bool {
        true
    }

    fn take_messages(&mut self) -> Vec<f64> {
        std::mem::take(&mut self.messages)
    }
}
