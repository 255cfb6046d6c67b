#![doc = include_str!("../README.md")]

mod carry;
mod chooser;
mod odd_cycles;
mod partitions;
mod point;

pub use chooser::Chooser;
pub use point::Point;
