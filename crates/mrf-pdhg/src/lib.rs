#![doc = include_str!("../README.md")]

mod anchor;
mod dense_grid;
mod equalize;
mod feasibility;
mod kernel;
mod layout;
mod method;
mod pack_factors;
mod pack_nodes;
mod packed;
mod pruning;
mod restart;
mod working_set;

pub use dense_grid::DenseGrid;
pub use feasibility::{Feasibility, seek_feasible_point};
pub use method::{PrimalDual, Scheme};
pub use restart::{Blend, SquaredDistances, next_weight};
