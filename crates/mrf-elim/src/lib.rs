#![doc = include_str!("../README.md")]

mod arithmetic;
mod bucket;
mod conditioning;
mod interactions;
mod least;
mod orders;
mod problem;
mod representation;
mod simplified;
mod splitting;
mod sum;
mod table;
mod tree;

pub use bucket::minimize_out;
pub use conditioning::{Demands, Plan};
pub use interactions::Interactions;
pub use least::prove_least;
pub use orders::Order;
pub use problem::Problem;
pub use simplified::Simplified;
pub use splitting::{RoundEstimate, Split};
pub use sum::{Sum, TableMarginals, Wanted};
pub use table::{Scope, Table, append_axis};
