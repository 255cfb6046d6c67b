//! The error type.

use crate::Solver;

/// Why a run could not start. A spent budget or an infeasible model is a [`Status`](crate::Status) instead.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The model is at fault.
    #[error(transparent)]
    Model(#[from] mrf_core::Error),
    /// A setting or an argument is at fault; the text names it.
    #[error("{0}")]
    Argument(String),
    /// Not even the first engine fits the [limit on memory](crate::Settings::max_memory).
    #[error("max_memory: the solver needs {needed} bytes for this model, but may take only {limit}")]
    #[allow(missing_docs)]
    OutOfMemory { needed: usize, limit: usize },
    /// The solver cannot take this model.
    #[error("solver {0} {1}; use auto, which takes any model")]
    Unsupported(Solver, &'static str),
    /// The relaxation has no feasible point to project onto.
    #[error("the model is infeasible: some variable has no allowed label")]
    Infeasible,
}
