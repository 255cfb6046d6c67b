//! The result of a solve.

use crate::Bounds;
use mrf_core::SolverState;

/// Why a run ended. The bounds are true in every case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Status {
    /// The gap is met, and in exact mode the labelling is proved optimal.
    Converged,
    /// The time ran out.
    TimeLimit,
    /// The iterations ran out.
    IterationLimit,
    /// The algorithm makes no more progress.
    Stalled,
    /// The observer stopped the run.
    Interrupted,
    /// It is proved that no labelling is allowed.
    Infeasible,
}

impl Status {
    /// The name in reports, such as `time_limit`.
    pub fn name(self) -> &'static str {
        match self {
            Status::Converged => "converged",
            Status::TimeLimit => "time_limit",
            Status::IterationLimit => "iteration_limit",
            Status::Stalled => "stalled",
            Status::Interrupted => "interrupted",
            Status::Infeasible => "infeasible",
        }
    }
}

/// A labelling, a feasible point of the relaxation, and bounds. What was not found is infinite or `None`.
#[derive(Clone, Debug)]
pub struct Solution {
    pub(crate) status: Status,
    pub(crate) bounds: Bounds,
    pub(crate) labels_optimal: bool,
    pub(crate) iterations: u64,
    pub(crate) seconds: f64,
    pub(crate) state: SolverState,
}

impl Solution {
    /// Why the run ended.
    pub fn status(&self) -> Status {
        self.status
    }

    /// A lower bound on the relaxation's optimum, and so on every energy.
    pub fn lower_bound(&self) -> f64 {
        self.bounds.lower
    }

    /// The value of a feasible point of the relaxation; at most [`energy`](Self::energy).
    pub fn lp_upper_bound(&self) -> f64 {
        self.bounds.upper
    }

    /// `(lp_upper_bound - lower_bound) / max(|lower_bound|, s)`; s is the typical cost range, at most 1.
    pub fn gap(&self) -> f64 {
        self.bounds.gap
    }

    /// The best labelling of finite energy that was found.
    pub fn labels(&self) -> Option<&[usize]> {
        self.bounds.energy.is_finite().then_some(&self.state.labels)
    }

    /// The energy of [`labels`](Self::labels).
    pub fn energy(&self) -> f64 {
        self.bounds.energy
    }

    /// A lower bound on the best energy; at least [`lower_bound`](Self::lower_bound).
    pub fn energy_lower_bound(&self) -> f64 {
        self.bounds.energy_lower
    }

    /// Whether the energy meets its lower bound, to rounding error: 1e-12 of itself plus 1e-9 of a typical cost,
    /// or 1e-13 of one per variable and factor if that is more.
    pub fn labels_optimal(&self) -> bool {
        self.labels_optimal
    }

    /// The point whose value is [`lp_upper_bound`](Self::lp_upper_bound), laid out like the unary costs.
    pub fn node_marginals(&self) -> Option<&[f64]> {
        self.bounds.upper.is_finite().then_some(&self.state.node_marginals)
    }

    /// The algorithm's iterations.
    pub fn iterations(&self) -> u64 {
        self.iterations
    }

    /// The time for set-up, iterations, projections and search.
    pub fn seconds(&self) -> f64 {
        self.seconds
    }

    /// What a [warm start](crate::Run::warm_start) needs.
    pub fn state(&self) -> &SolverState {
        &self.state
    }

    /// [`state`](Self::state) without a copy.
    pub fn into_state(self) -> SolverState {
        self.state
    }
}
