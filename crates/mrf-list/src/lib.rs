#![doc = include_str!("../README.md")]

mod buckets;
mod distances;
mod energies;
mod list;
mod min_marginals;
mod network;
mod order;
mod search;

pub use list::{List, Wanted};
pub use min_marginals::by_elimination;
pub use search::{Outcome, search};
