#![doc = include_str!("../README.md")]

mod annealing;
mod exact;
mod forest_move;
mod incumbent;
mod precision;
mod rounding;

pub use exact::prove;
pub use incumbent::Incumbent;
pub use precision::Precision;
