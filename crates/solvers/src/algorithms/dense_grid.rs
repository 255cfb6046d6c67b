//! The primal-dual method on a whole grid, for as long as it suits.

use crate::{Algorithm, Bounds, Step};
use mrf_core::{Model, SolverState};
use mrf_dual::Graph;
use mrf_pdhg::DenseGrid;

/// A projection costs some hundred of these iterations, so the first comes late.
const FIRST_PROJECTION: f64 = 384.0;
/// That is about the gap by then. For a coarser goal it comes sooner, but not before so many.
const FIRST_GAP: f64 = 3e-4;
const EARLIEST_PROJECTION: f64 = 96.0;
/// The next comes when the gap should be met, if it falls with this power of the iterations.
const CONVERGENCE_ORDER: f64 = 2.3;
/// The iterations grow by at least this factor between projections, which keeps those a small part of the run.
const LEAST_GROWTH: f64 = 1.25;
/// They grow by at most this factor, in case the gap falls faster.
const MOST_GROWTH: f64 = 3.0;
/// From this gap on, or after these iterations, a working set is small enough to be faster, and `f32` soon too coarse.
const FINEST_GAP: f64 = 2e-5;
const MOST_ITERATIONS: usize = 6000;
/// Projections aim below that gap, so as not to miss it narrowly.
const FINEST_AIM: f64 = 0.5 * FINEST_GAP;

/// An iteration takes the square of the labels. With four, only 512-bit vectors keep it ahead of a working set.
pub(crate) fn suits_dense_grid(model: &Model) -> bool {
    DenseGrid::has_shape(model) && (model.label_count(0) == 3 || mrf_simd::has_wide_vectors())
}

pub(super) struct DenseGridSteps<'g> {
    method: DenseGrid<'g>,
    messages: Vec<f64>,
    /// The gap at which the run ends.
    goal: f64,
    next_projection: usize,
    is_projected: bool,
}

impl<'g> DenseGridSteps<'g> {
    /// Takes the messages, if the model is such a grid.
    pub(super) fn new(graph: &'g Graph<'g>, messages: &mut Vec<f64>, goal: f64) -> Option<Self> {
        let method = DenseGrid::new(graph, messages)?;
        let share = (FIRST_GAP / goal).powf(1.0 / CONVERGENCE_ORDER).min(1.0);
        let first_projection = (share * FIRST_PROJECTION).max(EARLIEST_PROJECTION);
        Some(Self {
            method,
            messages: std::mem::take(messages),
            goal,
            next_projection: first_projection as usize,
            is_projected: false,
        })
    }

    /// Whether another method should go on from here.
    pub(super) fn is_done(&self, bounds: &Bounds) -> bool {
        self.is_projected && (bounds.gap < FINEST_GAP || self.method.iterations() > MOST_ITERATIONS)
    }

    pub(super) fn take_state(&mut self, graph: &Graph<'_>) -> SolverState {
        let mut state = SolverState::default();
        state.messages = self.take_messages();
        state.node_marginals = vec![0.0; graph.unaries().len()];
        self.method.write_marginals(&mut state.node_marginals);
        state
    }
}

impl Algorithm for DenseGridSteps<'_> {
    fn step(&mut self, bounds: &Bounds) -> Step {
        if self.is_projected {
            let growth = (bounds.gap / self.goal.max(FINEST_AIM)).powf(1.0 / CONVERGENCE_ORDER);
            let growth = growth.clamp(LEAST_GROWTH, MOST_GROWTH);
            self.next_projection = (growth * self.method.iterations() as f64) as usize;
        }
        self.is_projected = self.method.step(self.next_projection);
        if self.is_projected { Step::Ready } else { Step::Hold }
    }

    fn messages(&mut self) -> &[f64] {
        self.method.write_messages(&mut self.messages);
        &self.messages
    }

    fn node_marginals(&mut self, estimate: &mut [f64]) -> bool {
        self.method.write_marginals(estimate);
        true
    }

    fn take_messages(&mut self) -> Vec<f64> {
        self.method.write_messages(&mut self.messages);
        std::mem::take(&mut self.messages)
    }
}
