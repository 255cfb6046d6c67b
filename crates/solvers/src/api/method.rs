//! The choice of how marginals are computed.

use super::choices::choices;

choices! {
    /// A method for [`marginals`](crate::marginals). Each gives true bounds on both sides of ln Z.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    #[non_exhaustive]
    pub enum Method {
        /// [`Exact`](Self::Exact) if that fits the memory and the time limit, or without one about half a minute.
        /// Otherwise [`Bp`](Self::Bp).
        #[default]
        Auto = "auto",
        /// A junction tree, with conditioning where memory is short. A run that is stopped returns an estimate.
        Exact = "exact",
        /// Belief propagation, between clusters that grow while that changes the answer and the time allows.
        Bp = "bp",
        /// The paper's tree-reweighted marginals: the smoothed dual of T forests at temperature 1 / T, maximised by
        /// L-BFGS. They are exact on a model without cycles.
        Trw = "trw",
    }
}
