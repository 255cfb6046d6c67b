#![doc = include_str!("../README.md")]

mod anchor;
mod equalize;
mod feasibility;
mod kernel;
mod lattice;
mod layout;
mod method;
mod pack_factors;
mod pack_nodes;
mod packed;
mod pruning;
mod restart;
mod working_set;

pub use feasibility::{Feasibility, seek_feasible_point};
pub use lattice::Lattice;
pub use method::{PrimalDual, Scheme};
pub use restart::{SquaredDistances, next_weight};
