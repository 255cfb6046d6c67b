//! Smoothed block ascent with an adaptively diminishing temperature.
//!
//! It is TRW-S with `-rho ln sum exp(-cost / rho)` for each minimum. That dual is smooth, so block ascent cannot
//! stall on it, and momentum speeds it up as it does a gradient method. [`smoothing`](super::smoothing) lowers rho, and names the source.

use super::chains::Chains;
use super::smoothing::Smoothing;
use super::trws;
use crate::{Algorithm, Bounds, Error, Step};
use mrf_dual::{Ascent, Direction, Graph};
use tree_dp::Covering;

/// Plain TRW-S is several times as cheap, and gains as much for about this many sweeps.
const PLAIN_SWEEPS: usize = 16;
/// After k sweeps that went the same way, the momentum is `k / (k + delay)`.
const MOMENTUM_DELAY: f64 = 3.0;
/// Any more, and the primal estimate swings.
const MOST_MOMENTUM: f64 = 0.95;
/// The sweeps between two projections, at each of which the temperature may fall: so many, and this share of those so far.
const FEWEST_SWEEPS: usize = 16;
const SWEEP_SHARE: f64 = 0.125;
/// The marginals, the next multipliers, and three copies of the messages, each of which is at most twice as long.
const ARRAYS: usize = 8;

pub(super) struct Adsal<'g> {
    chains: Chains<'g>,
    smoothing: Smoothing,
    /// The state of the sweeps; the chains' `lambda` follows it on demand.
    messages: Vec<f64>,
    /// The messages after the sweep before the last, and those from which the last began.
    earlier: Vec<f64>,
    start: Vec<f64>,
    sweeps: usize,
    next_projection: usize,
    /// The sweeps since the momentum was last dropped.
    streak: f64,
    /// Whether `lambda` is that of the messages.
    is_followed: bool,
}

impl<'g> Adsal<'g> {
    pub(super) fn new(graph: &'g Graph<'g>, messages: Vec<f64>) -> Result<Self, Error> {
        let chains = Chains::new(graph, Covering::SweepChains, messages, ARRAYS)?;
        let [messages, earlier, start] = [(); 3].map(|()| mrf_stop::copied(&chains.messages));
        let smoothing = Smoothing::new(&chains);
        Ok(Self {
            smoothing,
            chains,
            messages,
            earlier,
            start,
            sweeps: 0,
            next_projection: PLAIN_SWEEPS,
            streak: 0.0,
            is_followed: false,
        })
    }

    /// Goes on beyond the last sweep's messages, unless that sweep has turned against the way that they were going.
    fn extrapolate(&mut self) {
        mrf_stop::count(self.messages.len());
        let finite = |change: f64| if change.is_finite() { change } else { 0.0 };
        let changes = self.messages.iter().zip(&self.earlier).zip(&self.start);
        let agreement: f64 =
            changes.map(|((now, earlier), start)| finite((now - start) * (now - earlier))).sum();
        self.streak = if agreement > 0.0 { self.streak + 1.0 } else { 0.0 };
        let momentum = (self.streak / (self.streak + MOMENTUM_DELAY)).min(MOST_MOMENTUM);
        for ((now, earlier), start) in self.messages.iter_mut().zip(&mut self.earlier).zip(&mut self.start) {
            *now += momentum * finite(*now - std::mem::replace(earlier, *now));
            *start = *now;
        }
    }

    fn follow_sweeps(&mut self) {
        if !std::mem::replace(&mut self.is_followed, true) {
            self.chains.lambda = self.chains.trees.from_messages(&self.messages, Direction::Backward);
        }
    }
}

impl Algorithm for Adsal<'_> {
    fn step(&mut self, bounds: &Bounds) -> Step {
        let graph = self.chains.trees.graph();
        if self.sweeps < PLAIN_SWEEPS {
            trws::sweep(graph, &mut self.messages);
        } else {
            self.smoothing.update(&self.chains, bounds);
            self.extrapolate();
            trws::there_and_back(
                graph,
                &mut self.messages,
                Ascent { rho: self.smoothing.rho, ..Ascent::default() },
            );
        }
        (self.sweeps, self.is_followed) = (self.sweeps + 1, false);
        if self.sweeps < self.next_projection {
            return Step::Hold;
        }
        self.next_projection += FEWEST_SWEEPS + (SWEEP_SHARE * self.sweeps as f64) as usize;
        Step::Ready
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
