//! What observers and algorithms learn of a run.

use mrf_bounds::Claims;
use mrf_core::SolverState;
use std::fmt;

/// The best bounds so far. Those not found yet are infinite.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Bounds {
    /// At most the relaxation's optimum.
    pub lower: f64,
    /// At least the relaxation's optimum.
    pub upper: f64,
    /// `(upper - lower) / max(|lower|, s)`, where s is the model's typical cost range, at most 1.
    pub gap: f64,
    /// The energy of the best labelling.
    pub energy: f64,
    /// At most the energy of any labelling.
    pub energy_lower: f64,
    /// The value of the latest projected point, which need not be the best.
    pub projected: f64,
    /// See [`Solution::feasibility_error`](crate::Solution::feasibility_error).
    pub feasibility_error: f64,
}

impl Bounds {
    pub(crate) fn new(lower: f64, upper: f64, gap_scale: f64) -> Self {
        let gap = if (upper - lower).is_finite() {
            (upper - lower) / lower.abs().max(gap_scale)
        } else {
            f64::INFINITY
        };
        Self {
            lower,
            upper,
            gap,
            energy: f64::INFINITY,
            energy_lower: lower,
            projected: upper,
            feasibility_error: 0.0,
        }
    }

    pub(crate) fn claims(&self) -> Claims {
        let Self { lower, upper, feasibility_error, energy, energy_lower, projected, .. } = *self;
        Claims { lower, upper, feasibility_error, energy, energy_lower, projected }
    }

    pub(crate) fn from_claims(claims: Claims, gap_scale: f64) -> Self {
        let Claims { lower, upper, feasibility_error, energy, energy_lower, projected } = claims;
        Self { energy, energy_lower, projected, feasibility_error, ..Self::new(lower, upper, gap_scale) }
    }
}

/// Something that can copy the points behind its bounds.
pub(crate) trait Snapshot: Sync {
    fn snapshot(&self) -> Option<SolverState>;
}

/// A run as an observer sees it: after each projection, and otherwise about twenty times a second.
#[derive(Clone, Copy)]
pub struct Progress<'a> {
    pub(crate) bounds: Bounds,
    pub(crate) iterations: u64,
    pub(crate) seconds: f64,
    pub(crate) points: Option<&'a dyn Snapshot>,
}

impl fmt::Debug for Progress<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = formatter.debug_struct("Progress");
        fields
            .field("bounds", &self.bounds)
            .field("iterations", &self.iterations)
            .field("seconds", &self.seconds);
        fields.finish_non_exhaustive()
    }
}

impl Progress<'_> {
    /// The bounds. For marginals, `lower` is minus the upper bound on ln Z, `upper` is how far more work could raise
    /// that, and `energy` is minus the lower bound on ln Z.
    pub fn bounds(&self) -> &Bounds {
        &self.bounds
    }

    /// The iterations so far.
    pub fn iterations(&self) -> u64 {
        self.iterations
    }

    /// The time since the run began.
    pub fn seconds(&self) -> f64 {
        self.seconds
    }

    /// A copy of the points behind the bounds, if the run is [resumable](crate::Settings::resumable).
    pub fn state(&self) -> Option<SolverState> {
        self.points?.snapshot()
    }
}
