//! Models that need only one message per edge: all variables have the same labels, and each factor is a weight
//! times one cost of their distance.
//!
//! Given the message `nu` of an edge's first variable, the best one for its second is `-T nu`, where
//! `(T nu)(b) = min_a cost(a, b) + nu(a)`. The edge's term then has a minimum of 0.

mod bound;
mod edges;

mod flows;
mod messages;
mod model;
mod point;
mod shared;
mod sparse;

pub use edges::{Edges, Neighbour, Refusal};
pub use messages::{EdgeMessages, OneSided};
pub use model::Pairwise;
pub use sparse::SparsePoint;
