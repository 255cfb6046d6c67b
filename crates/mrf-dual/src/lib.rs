#![doc = include_str!("../README.md")]

mod ascent;
mod block;
mod damper;
mod graph;
mod part;
mod schedule;
mod set_aside;
mod slack;
mod survey;
mod tiers;

pub use ascent::Ascent;
pub use block::{Around, Block};
pub use damper::Damper;
pub use graph::{Graph, HUGE};
pub use mrf_bounds::{Domains, End, Rows, kinds, split_by};
pub use schedule::Direction;
pub use set_aside::{lift_messages, set_aside};
pub use survey::Survey;
pub use tiers::{Tier, Tiers};
