#![doc = include_str!("../README.md")]

/// The instance of a function `<const K: usize>` for a graph's one label count; K is 0 for all other graphs.
/// Short rows are much faster when their length is a constant.
#[macro_export]
macro_rules! for_label_count {
    ($graph:expr, $owner:ident::$function:ident) => {
        match $graph.uniform_labels() {
            Some(2) => $owner::$function::<2>,
            Some(4) => $owner::$function::<4>,
            Some(8) => $owner::$function::<8>,
            Some(16) => $owner::$function::<16>,
            _ => $owner::$function::<0>,
        }
    };
}

mod certificate;
mod chunks;
mod clusters;
mod consistency;
mod constraints;
mod dual;
mod error_bound;
mod forest;
mod free_energy;
mod graph;
pub mod kinds;
mod lifted;
mod log_z;
mod lowered;
mod mean_field;
mod message_places;
mod min_marginals;
mod near_ties;
mod normalizer;
mod pairwise;
mod parts;
mod precision;
mod primal;
mod pruned;
mod ranges;
mod reduced_costs;
mod regions;
mod shifted;
mod slab;
mod split;
mod summation;

pub use certificate::{Certificate, Claims, Dual, Points, Primal};
pub use chunks::{partition, split_by};
pub use clusters::{Clusters, Cycle, Pair};
pub use consistency::Domains;
pub use constraints::constraints;
pub use error_bound::ErrorBound;
pub use forest::{Forest, ForestMarginals};
pub use free_energy::{entropic_table, free_energy};
pub use graph::{FactorEdge, FactorGraph, LOOKAHEAD, MOST_PREFETCHED, Removal, Rows};
pub use kinds::Masses;
pub use lifted::{Lifted, LiftedFactor, Node};
pub use log_z::{ForestFactor, Forests};
pub use lowered::{Lowered, LoweredFactor};
pub use mean_field::MeanCosts;
pub use message_places::MessagePlaces;
pub use min_marginals::{Excesses, bound_by_single_changes};
pub use normalizer::{Coverage, Normalizer};
pub use pairwise::{
    Clique, Cliques, EdgeMessages, Edges, Edit, Evaluation, LabelSets, Line, Member, MessageLayout,
    NarrowMessages, Neighbour, OneSided, Pairwise, Patched, Refusal, Sender, Sent, SparsePoint, members,
};
pub use primal::{
    FactorSolver, Fraction, MASS_UNITS, MovedMass, PointValue, Repair, primal_value, project_nodes,
};
pub use pruned::{Pruned, Submodel};
pub use ranges::{CostRange, ceiling, factor_ranges, least_by, total_range, unary_ranges};
pub use reduced_costs::{ReducedCosts, quantum_for};
pub use regions::{Region, Regions};
pub use shifted::Shifted;
pub use slab::{Exchange, Side, Slab};
pub use split::{Origin, Split, SplitLayout, Total};
pub use summation::Summation;
