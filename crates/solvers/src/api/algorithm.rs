//! What the driver asks of an algorithm.

use crate::{Bounds, Step};

/// An iterative method. It proposes and the driver certifies, so it cannot cause a false bound.
pub trait Algorithm: Send {
    /// Does one iteration. `bounds` are those of the last projection.
    fn step(&mut self, bounds: &Bounds) -> Step;

    /// The current dual variables, laid out as [`Relaxation::message_range`](crate::Relaxation::message_range) says.
    fn messages(&mut self) -> &[f64];

    /// Writes an estimate of the node marginals, feasible or not, laid out like the unary costs.
    /// Returns false if there is none.
    fn node_marginals(&mut self, estimate: &mut [f64]) -> bool;

    /// Whether each step from here on keeps the lower bound or raises it. On a large model the driver then keeps
    /// no copy of the best messages, and reports the bound of the latest.
    fn never_lowers_bound(&self) -> bool {
        false
    }

    /// The messages, when the run has ended. Override it to save a copy.
    fn take_messages(&mut self) -> Vec<f64> {
        self.messages().to_vec()
    }
}
