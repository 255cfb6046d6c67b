#![doc = include_str!("../README.md")]

mod ascent;
mod beliefs;
mod costs;
mod edits;
mod grid_cut;
mod jumps;
mod layout;
mod many_labels;
mod min_cut;
mod moves;
mod network;
mod ranks;
mod relaxed;
mod roof_duality;
mod rows;
mod scale;
mod schedule;
mod start;
mod vector;

pub use ascent::Ascent;
pub use beliefs::{Beliefs, improve_product};
pub use edits::{Part, Region, repair_flow};
pub use grid_cut::GridCut;
pub use jumps::{Convex, JumpMoves};
pub use many_labels::{Frustration, ManyLabels};
pub use min_cut::MinCut;
pub use roof_duality::RoofDuality;
pub use start::WarmStart;
