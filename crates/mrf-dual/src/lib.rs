#![doc = include_str!("../README.md")]

/// The instance of a function `<const K: usize>` for a graph's one label count; K is 0 for all other graphs.
/// Short rows are much faster when their length is a constant.
macro_rules! for_label_count {
    ($graph:expr, $owner:ident::$function:ident) => {
        match $graph.uniform_labels {
            Some(2) => $owner::$function::<2>,
            Some(4) => $owner::$function::<4>,
            Some(8) => $owner::$function::<8>,
            Some(16) => $owner::$function::<16>,
            _ => $owner::$function::<0>,
        }
    };
}

mod ascent;
mod bound;
mod damper;
mod graph;
pub mod kernels;
mod part;
mod schedule;
mod support;

pub use ascent::Ascent;
pub use damper::Damper;
pub use graph::{End, Graph, Rows};
pub use schedule::{Around, Block, Direction, split_by};
pub use support::Domains;

/// Costs this many times the typical one stand in for infinity.
pub const HUGE: f64 = 1e8;
