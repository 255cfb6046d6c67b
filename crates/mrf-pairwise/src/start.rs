//! What an engine with one message per edge starts from.

use mrf_bounds::{EdgeMessages, SparsePoint};

/// The points of an earlier run on the same edges.
#[derive(Clone, Copy, Debug)]
pub struct WarmStart<'a> {
    /// Its messages, unless the start is a plain labelling.
    pub messages: Option<&'a dyn EdgeMessages>,
    /// Its labelling, or nothing.
    pub labels: &'a [usize],
    /// Its node marginals, if they were fractional.
    pub point: Option<&'a SparsePoint>,
}
