#![doc = include_str!("../README.md")]

mod ascent;
mod bound;
mod graph;
pub mod kernels;
mod schedule;
mod support;

pub use ascent::Damper;
pub use graph::{End, Graph, Rows};
pub use schedule::{Around, Block, Direction, split_by};
pub use support::Domains;
