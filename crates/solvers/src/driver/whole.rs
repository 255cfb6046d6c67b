//! How the run of a part reports bounds and points as those of the whole model.

use crate::Bounds;
use crate::api::progress::Snapshot;
use mrf_core::SolverState;

/// A model, as the run of one of its parts reports it.
pub(crate) trait Whole: Sync {
    /// Whether the whole meets its gap if the part has these bounds.
    fn meets_gap(&self, _own: Bounds) -> bool {
        false
    }

    /// The whole's bounds, given the part's.
    fn bounds(&self, own: Bounds) -> Bounds;

    /// The same for points.
    fn state(&self, own: SolverState) -> SolverState;
}

/// A whole that is itself a part of another, which comes first.
pub(super) struct Nested<'a>(pub(super) &'a dyn Whole, pub(super) &'a dyn Whole);

impl Whole for Nested<'_> {
    fn meets_gap(&self, own: Bounds) -> bool {
        self.0.meets_gap(self.1.bounds(own))
    }

    fn bounds(&self, own: Bounds) -> Bounds {
        self.0.bounds(self.1.bounds(own))
    }

    fn state(&self, own: SolverState) -> SolverState {
        self.0.state(self.1.state(own))
    }
}

/// The points of a whole, by those of its part.
pub(super) struct Joined<'a>(pub(super) &'a dyn Whole, pub(super) &'a dyn Snapshot);

impl Snapshot for Joined<'_> {
    fn snapshot(&self) -> Option<SolverState> {
        Some(self.0.state(self.1.snapshot()?))
    }
}
