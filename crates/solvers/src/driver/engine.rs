//! The one interface between the driver and what it drives.

use crate::api::progress::Snapshot;
use crate::{Bounds, Error, Step};
use mrf_bounds::{Certificate, Claims};

/// What a gap is measured on.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Frame {
    Given,
    /// Without offsets, which would make any gap look small.
    Shifted,
    /// The model that the algorithm works on, if the run does not report its relaxation.
    Working,
}

impl Frame {
    /// A certificate's claims, where the algorithm works on the shifted model.
    pub(crate) fn of(self, certificate: &Certificate<'_>) -> Claims {
        if self == Frame::Given { certificate.claims() } else { certificate.shifted_claims() }
    }
}

/// A method that proposes points, together with their way into the trusted core.
pub(crate) trait Engine {
    /// What is proved so far.
    fn claims(&self, frame: Frame) -> Claims;

    /// What it expects between its bounds once it has offered all its points. No claim rests on that.
    fn expected_gap(&self) -> f64 {
        f64::INFINITY
    }

    /// Does one iteration towards bounds that are `tolerance` apart.
    fn step(&mut self, bounds: &Bounds, tolerance: f64) -> Step;

    /// Offers its current points to the core. `last` says that the run ends.
    fn offer(&mut self, _last: bool) -> Result<(), Error> {
        Ok(())
    }

    /// Whether another engine should take over from this one.
    fn must_hand_over(&self) -> bool {
        false
    }

    /// Whether the best labelling is proved, by a shortcut that so many iterations have made worth a try.
    fn take_shortcut(&mut self, _iterations: u64) -> bool {
        false
    }

    /// After an offer that left the gap open: looks for a point or a labelling without forbidden tuples, if that is
    /// due.
    fn seek_feasibility(&mut self, _has_stalled: bool) {}

    /// Some local search on the best labelling.
    fn polish(&mut self, _rounds: usize) {}

    /// What copies the points behind the claims, for an observer that asks.
    fn points_so_far(&self) -> Option<&dyn Snapshot> {
        None
    }
}
