//! The nodes and arcs of a residual network, as the search sees them.

use crate::capacity::Capacity;

/// The most nodes, so that a signed 32-bit label holds any distance.
pub(crate) const MAX_NODES: usize = i32::MAX as usize - 2;

/// An arc as the node that it leaves sees it.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub(crate) head: usize,
    /// The places of its residual and its reverse's.
    pub(crate) arc: usize,
    pub(crate) reverse: usize,
    /// The reverse's slot among the head's arcs.
    pub(crate) reverse_slot: u32,
}

/// How a network finds its arcs: [`ListedArcs`](crate::ListedArcs) or [`GridArcs`](crate::GridArcs).
pub trait Arcs {
    /// The unused nodes before the first and after the last.
    #[doc(hidden)]
    fn padding(&self) -> usize;

    #[doc(hidden)]
    fn degree(&self, node: usize) -> u32;

    #[doc(hidden)]
    fn link(&self, node: usize, slot: u32) -> Link;

    /// Marks the nodes from `first` on that have a neighbour with another label.
    #[doc(hidden)]
    fn mark_borders(&self, nodes: &[Node], first: usize, marks: &mut [bool]) {
        for (node, mark) in (first..).zip(marks) {
            *mark = (0..self.degree(node))
                .any(|slot| nodes[self.link(node, slot).head].label != nodes[node].label);
        }
    }
}

/// It is laid out as a `usize` is, so that [labels](crate::Network::take_sides) can take its place.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(8))]
pub struct Node {
    /// The distance from the source in its tree if positive, that to the sink if negative, and 0 outside both.
    pub(crate) label: i32,
    /// The slot of the arc to its parent, with a flag if that arc is spent; or a mark for roots.
    pub(crate) parent: u32,
}

/// The part of a network that a search works on.
#[derive(Clone, Debug)]
pub(crate) struct Residual<C: Capacity, A> {
    pub(crate) arcs: A,
    pub(crate) residuals: Vec<C>,
    pub(crate) nodes: Vec<Node>,
    /// What is left of the source's capacity to a node if positive, and of its own to the sink if negative.
    pub(crate) excesses: Vec<C>,
    pub(crate) value: C::Total,
}
