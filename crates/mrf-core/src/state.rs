//! What a solve leaves behind for the next.

/// A point to start from. A solver recomputes every bound from it, so no state can cause a false bound.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct SolverState {
    /// The dual variables: for each variable, for each of its factors in order, one value per label. Empty
    /// if there are none.
    pub messages: Vec<f64>,
    /// Node marginals, laid out like the unary costs; empty if there are none.
    pub node_marginals: Vec<f64>,
    /// A labelling; empty if there is none.
    pub labels: Vec<usize>,
}

impl From<Vec<usize>> for SolverState {
    /// A start from a plain labelling.
    fn from(labels: Vec<usize>) -> Self {
        Self { labels, ..Self::default() }
    }
}
