//! Networks whose arcs follow from the numbers of their nodes.

use crate::arcs::{Arcs, Link, MAX_NODES, Node, Residual};
use crate::capacity::{Capacity, are_valid};
use crate::error::Error;
use crate::network::Network;
use mrf_simd::{Level, dispatch};

/// The edges that are filled and checked at once, while they are in the cache.
const CHUNK: usize = 1024;

/// A network in which node `v` is joined to `v + offset`, for a few offsets. That covers grids of any dimension,
/// with or without diagonals, if nodes are numbered row by row.
pub type Grid<C> = Network<C, GridArcs>;

/// The arcs of a [`Grid`]. Those that would cross its border have no capacity, and may lead into the padding.
///
/// Residuals lie direction by direction, and there the two of an edge side by side at its first node.
#[derive(Clone, Debug)]
pub struct GridArcs {
    /// Per slot. Odd slots lead backwards.
    steps: Vec<Step>,
    padding: usize,
}

#[derive(Clone, Copy, Debug)]
struct Step {
    /// How far away the head is.
    offset: isize,
    /// Where the arc of node 0 would lie.
    first_arc: isize,
}

impl Arcs for GridArcs {
    #[inline(always)]
    fn padding(&self) -> usize {
        self.padding
    }

    #[inline(always)]
    fn degree(&self, _: usize) -> u32 {
        self.steps.len() as u32
    }

    #[inline(always)]
    fn link(&self, node: usize, slot: u32) -> Link {
        let Step { offset, first_arc } = self.steps[slot as usize];
        let arc = (2 * node).wrapping_add_signed(first_arc);
        Link { head: node.wrapping_add_signed(offset), arc, reverse: arc ^ 1, reverse_slot: slot ^ 1 }
    }

    fn mark_borders(&self, nodes: &[Node], first: usize, marks: &mut [bool]) {
        marks.fill(false);
        dispatch!(Level::new(), _simd => for &Step { offset, .. } in &self.steps {
            let pairs = nodes[first..].iter().zip(&nodes[first.wrapping_add_signed(offset)..]);
            for (mark, (own, other)) in marks.iter_mut().zip(pairs) {
                *mark |= own.label != other.label;
            }
        });
    }
}

impl<C: Capacity> Grid<C> {
    /// A grid of this shape that joins each node to the next along every axis.
    ///
    /// `capacities(node, axis)` gives the capacity from the node to that neighbour, and the one back.
    pub fn along_axes(
        shape: &[usize],
        mut capacities: impl FnMut(usize, usize) -> [C; 2],
    ) -> Result<Self, Error> {
        let nodes =
            shape.iter().try_fold(1usize, |count, &size| count.checked_mul(size)).ok_or(Error::TooLarge)?;
        let stride = |axis: usize| if nodes == 0 { 1 } else { shape[axis + 1..].iter().product() };
        let strides: Vec<usize> = (0..shape.len()).map(stride).collect();
        Self::with_offsets(nodes, &strides, |first, axis, edges| {
            for (node, edge) in (first..).zip(edges) {
                if node / strides[axis] % shape[axis] + 1 < shape[axis] {
                    *edge = capacities(node, axis);
                }
            }
        })
    }

    /// `fill(first, direction, edges)` writes, for the nodes from `first` on, the capacity to the node that lies
    /// `offsets[direction]` further and the one back. Edges that cross a border must stay zero.
    pub fn with_offsets(
        nodes: usize,
        offsets: &[usize],
        mut fill: impl FnMut(usize, usize, &mut [[C; 2]]),
    ) -> Result<Self, Error> {
        if offsets.contains(&0) {
            return Err(Error::ZeroOffset);
        }
        // An offset beyond the last node joins nothing, however large it is.
        let offsets: Vec<usize> = offsets.iter().map(|&offset| offset.min(nodes.max(1))).collect();
        let padding = offsets.iter().copied().max().unwrap_or(0);
        let degree = 2 * offsets.len();
        if nodes > MAX_NODES - 2 * padding.min(MAX_NODES / 2) || degree > usize::from(u16::MAX) {
            return Err(Error::TooLarge);
        }
        let plane = nodes + 2 * padding;
        let mut residuals = vec![C::default(); plane * degree];
        let mut steps = Vec::new();
        for (direction, &offset) in offsets.iter().enumerate() {
            let edges = &mut residuals.as_chunks_mut().0[direction * plane + padding..]
                [..nodes.saturating_sub(offset)];
            for (edges, first) in edges.chunks_mut(CHUNK).zip((0..).step_by(CHUNK)) {
                fill(first, direction, edges);
                // The fold has no early exit, so it vectorises.
                if !edges.iter().fold(true, |valid, &edge| valid & are_valid(edge)) {
                    return Err(Error::BadCapacity(
                        first + edges.iter().take_while(|&&edge| are_valid(edge)).count(),
                    ));
                }
            }
            let offset = offset as isize;
            let first_arc = (2 * direction * plane) as isize;
            steps.push(Step { offset, first_arc });
            steps.push(Step { offset: -offset, first_arc: first_arc - 2 * offset + 1 });
        }
        Ok(Self::from_parts(nodes, GridArcs { steps, padding }, residuals))
    }

    /// For each node: what is left of the two capacities of its edge along an axis or offset; zeros if it has none.
    /// The edge's flow is its first capacity less the first residual.
    ///
    /// # Panics
    ///
    /// If there is no such direction.
    #[inline]
    pub fn residuals(&self, direction: usize) -> &[[C; 2]] {
        let Residual { arcs, residuals, excesses, .. } = &self.residual;
        &residuals.as_chunks().0[direction * excesses.len() + arcs.padding..][..self.node_count()]
    }

    /// Each node's capacity from the source less that to the sink, and the [`residuals`](Self::residuals) of each direction,
    /// for a caller that moves flow itself. The value then leaves that flow out.
    #[doc(hidden)]
    pub fn arrays_mut(&mut self) -> (&mut [C], Vec<&mut [[C; 2]]>) {
        self.search = None;
        let (count, Residual { arcs, residuals, excesses, .. }) = (self.node_count(), &mut self.residual);
        let planes = residuals.as_chunks_mut().0.chunks_exact_mut(excesses.len().max(1));
        (
            &mut excesses[arcs.padding..][..count],
            planes.map(|plane| &mut plane[arcs.padding..][..count]).collect(),
        )
    }
}
