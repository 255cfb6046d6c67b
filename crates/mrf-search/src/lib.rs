#![doc = include_str!("../README.md")]

mod exact;
mod forest_move;
mod improve;
mod incumbent;
mod network;
mod rounding;
mod search;

pub use exact::{Attempt, Prover, Report};
pub use improve::{Improver, Limits};
pub use incumbent::Incumbent;
pub use rounding::greedy as round_greedily;
