#![doc = include_str!("../README.md")]

mod budget;
mod builder;
mod changes;
mod connectivity;
mod costs;
mod disjoint_sets;
mod edge_list;
mod energy;
mod error;
pub mod generate;
mod grid;
mod grid_edges;
mod grid_errors;
mod grid_recognition;
mod large_factors;
mod library;
mod mask;
mod merge;
mod model;
mod names;
#[doc(hidden)]
pub mod plumbing;
mod presolve;
mod recognize;
mod rewriter;
mod rounding;
mod rows;
mod scale;
mod sizes;
mod state;
mod step;
mod steps;
mod tuples;
mod unaries;

pub use builder::{ModelBuilder, SharedCosts};
pub use costs::Costs;
pub use error::Error;
pub use grid::GridWeights;
pub use model::{Factor, Model};
pub use state::SolverState;
pub use steps::{contrast_weights, grid_steps};
pub use tuples::next_tuple;

/// The largest magnitude of a finite cost. It leaves room to add costs up without overflow.
pub const MAX_COST: f64 = 1e290;
