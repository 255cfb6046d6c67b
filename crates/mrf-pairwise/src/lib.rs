#![doc = include_str!("../README.md")]

mod ascent;

mod grid_cut;
mod layout;
mod many_labels;
mod moves;
mod ranks;
mod relaxed;
mod roof_duality;
mod schedule;
mod start;
mod transform;
mod vector;

pub use ascent::Ascent;
pub use grid_cut::GridCut;
pub use many_labels::ManyLabels;
pub use roof_duality::RoofDuality;
pub use start::WarmStart;
