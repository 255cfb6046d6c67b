//! Grids in which only some cells hold a node.

use crate::arcs::{Arcs, Link, MAX_NODES};
use crate::capacity::{Capacity, are_valid};
use crate::error::Error;
use crate::network::Network;

/// Like a [`Grid`](crate::Grid), but a cell without a node takes only the four bytes that say so.
pub type MaskedGrid<C> = Network<C, MaskedArcs>;

/// The arcs of a [`MaskedGrid`]. Those to a cell without a node have no capacity, and lead to node 0, which is padding.
///
/// Residuals lie node by node, and there the two of each edge to a later cell side by side.
#[derive(Clone, Debug)]
pub struct MaskedArcs {
    offsets: Vec<usize>,
    /// Per node: its cell. Per cell: its node.
    cells: Vec<u32>,
    nodes: Vec<u32>,
}

impl Arcs for MaskedArcs {
    #[inline(always)]
    fn padding(&self) -> usize {
        1
    }

    #[inline(always)]
    fn degree(&self, _: usize) -> u32 {
        2 * self.offsets.len() as u32
    }

    /// Odd slots lead backwards.
    #[inline(always)]
    fn link(&self, node: usize, slot: u32) -> Link {
        let (cell, offset) = (self.cells[node] as usize, self.offsets[slot as usize / 2]);
        let is_forward = slot.is_multiple_of(2);
        let other = if is_forward { cell + offset } else { cell.wrapping_sub(offset) };
        let head = self.nodes.get(other).map_or(0, |&head| head as usize);
        let arc = 2 * self.offsets.len() * if is_forward { node } else { head } + slot as usize;
        Link { head, arc, reverse: arc ^ 1, reverse_slot: slot ^ 1 }
    }
}

impl<C: Capacity> MaskedGrid<C> {
    /// The nodes lie in these cells, which must increase. `capacities(node, direction)` gives the capacity to the node
    /// `offsets[direction]` cells further, and the one back; it is asked only if there is such a node.
    #[doc(hidden)]
    pub fn in_cells(
        cells: &[u32],
        offsets: &[usize],
        mut capacities: impl FnMut(usize, usize) -> [C; 2],
    ) -> Result<Self, Error> {
        if offsets.contains(&0) {
            return Err(Error::ZeroOffset);
        } else if let Some(node) = cells.windows(2).position(|pair| pair[0] >= pair[1]) {
            return Err(Error::NoSuchNode(node + 1));
        } else if cells.len() > MAX_NODES - 2 || 2 * offsets.len() > usize::from(u16::MAX) {
            return Err(Error::TooLarge);
        }
        let mut nodes = vec![0; cells.last().map_or(0, |&last| last as usize + 1)];
        cells.iter().zip(1..).for_each(|(&cell, node)| nodes[cell as usize] = node);
        let offsets: Vec<usize> = offsets.iter().map(|&offset| offset.min(nodes.len().max(1))).collect();
        let mut residuals = vec![C::default(); 2 * offsets.len() * (cells.len() + 2)];
        for (node, &cell) in cells.iter().enumerate() {
            let edges = &mut residuals.as_chunks_mut().0[(node + 1) * offsets.len()..];
            for (direction, (edge, offset)) in edges.iter_mut().zip(&offsets).enumerate() {
                if nodes.get(cell as usize + offset).is_some_and(|&head| head > 0) {
                    *edge = Some(capacities(node, direction))
                        .filter(|&edge| are_valid(edge))
                        .ok_or(Error::BadCapacity(node))?;
                }
            }
        }
        let arcs = MaskedArcs { offsets, cells: [&[0], cells, &[0]].concat(), nodes };
        Ok(Self::from_parts(cells.len(), arcs, residuals))
    }

    /// For each node and each of its directions: what is left of that edge's two capacities.
    #[doc(hidden)]
    #[inline]
    pub fn residuals(&self) -> &[[C; 2]] {
        let directions = self.residual.arcs.offsets.len();
        &self.residual.residuals.as_chunks().0[directions..][..directions * self.node_count()]
    }
}
