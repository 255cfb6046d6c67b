#![doc = include_str!("../README.md")]

mod forest_move;
mod incumbent;
mod precision;
mod rounding;

pub use incumbent::Incumbent;
pub use precision::Precision;
