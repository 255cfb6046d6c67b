//! Pairwise models, which need only one message per edge. They may have [`Cliques`] besides.
//!
//! Given the message `nu` of an edge's first variable, the best one for its second is `-T nu`, where
//! `(T nu)(b) = min_a cost(a, b) + nu(a)`. The edge's term then has a minimum of 0.

mod bound;
mod cliques;
mod completion;
mod edges;
mod edit;
mod flows;
mod functions;
mod label_sets;
mod layout;
mod lines;
mod list;
mod log_z;
mod messages;
mod model;
mod one_sided;
mod patched;
mod point;
mod product;
mod shared;
mod sparse;
mod vectors;

pub use cliques::{Clique, Cliques, Member};
pub use edges::{Edges, Neighbour, Refusal};
pub use edit::{Edit, Evaluation, members};
pub use label_sets::LabelSets;
pub use layout::{MessageLayout, Sender, Sent};
pub use lines::Line;
pub use messages::{EdgeMessages, NarrowMessages};
pub use model::Pairwise;
pub use one_sided::OneSided;
pub use patched::Patched;
pub use sparse::SparsePoint;
