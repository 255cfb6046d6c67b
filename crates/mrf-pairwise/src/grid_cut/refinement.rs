//! A maximum flow in the residual network of one that was found on rounded capacities.
//!
//! No more than the first flow's gap is left to move. So all capacities can be cut off near it, and the second flow has
//! all the digits of `f64` below that.

use super::cells::{Cells, Span};
use super::{AnyFlow, WEIGHT_ERROR_BOUND, limited};
use crate::layout::FLOW_STEP_WORK;
use max_flow::Grid;
use mrf_bounds::{EdgeMessages, Pairwise};
use mrf_core::plumbing::Budget;

/// Capacities are cut off at this many gaps, so that no minimum cut holds one of those.
const CUT_OFF: f64 = 4.0;
/// The bytes for each edge number, and for each node.
const EDGE_BYTES: usize = 32;
const NODE_BYTES: usize = 64;

/// The sum of both flows, and the second's cut.
#[derive(Debug)]
pub(super) struct Refined {
    /// Direction by direction, a value per variable.
    flows: Vec<Vec<f64>>,
    sides: Vec<bool>,
}

impl Refined {
    /// `None` if it does not fit, or is stopped.
    pub(super) fn new(
        pairwise: &Pairwise<'_>,
        first: &dyn EdgeMessages,
        gap: f64,
        budget: &Budget,
    ) -> Option<Self> {
        let (edges, cells, limit) = (pairwise.edges(), Cells::new(pairwise.edges())?, CUT_OFF * gap);
        let (offsets, count, per_weight) =
            (&cells.offsets[..], cells.nodes(), (1.0 - WEIGHT_ERROR_BOUND) * edges.attraction()?);
        (limit.is_normal() && budget.reserve((EDGE_BYTES * offsets.len() + NODE_BYTES) * count))
            .then_some(())?;
        let mut excesses = vec![0.0; count];
        for Span { variables, nodes } in cells.of_nodes(0..count) {
            for (excess, costs) in excesses[nodes].iter_mut().zip(variables.map(|own| pairwise.unary(own))) {
                *excess = costs[1] - costs[0];
            }
        }
        let (mut flows, mut weights) =
            (vec![vec![0.0; count]; offsets.len()], vec![vec![0.0; count]; offsets.len()]);
        for (direction, &offset) in offsets.iter().enumerate() {
            for Span { variables, nodes } in cells.of_nodes(0..count) {
                first.read_flows(
                    variables.start,
                    direction,
                    offsets.len(),
                    &mut flows[direction][nodes.clone()],
                );
                edges.read_grid_weights(variables.start, direction, &mut weights[direction][nodes]);
            }
            for (node, flow) in flows[direction][..count - offset].iter().enumerate() {
                excesses[node] -= flow;
                excesses[node + offset] += flow;
            }
        }
        let capacities = |direction: usize, node: usize| {
            let (weight, flow) = (per_weight * weights[direction][node], flows[direction][node]);
            [weight - flow, weight + flow].map(|capacity| capacity.clamp(0.0, limit))
        };
        let fill = |start: usize, direction: usize, residuals: &mut [[f64; 2]]| {
            residuals
                .iter_mut()
                .zip(start..)
                .for_each(|(residuals, node)| *residuals = capacities(direction, node));
        };
        let mut network = Grid::with_offsets(count, offsets, fill).ok()?;
        network
            .add_terminals(
                0,
                &excesses.iter().map(|&excess| [limited(excess, limit), 0.0]).collect::<Vec<_>>(),
            )
            .ok()?;
        while !network.advance(FLOW_STEP_WORK) {
            (!budget.stop.is_set()).then_some(())?;
        }
        let sum = |direction: usize| {
            let residuals = network.residuals(direction).iter().enumerate();
            residuals
                .map(|(node, [left, _])| flows[direction][node] + (capacities(direction, node)[0] - left))
                .collect()
        };
        let flows = (0..offsets.len()).map(|direction| cells.keep_variables(sum(direction))).collect();
        Some(Self { flows, sides: cells.keep_variables(network.sides().collect()) })
    }
}

impl EdgeMessages for Refined {
    fn read(&self, edge: usize, row: &mut [f64]) {
        row.copy_from_slice(&[0.0, self.flows[edge % self.flows.len()][edge / self.flows.len()]]);
    }

    fn read_flows(&self, first: usize, direction: usize, _: usize, flows: &mut [f64]) {
        flows.copy_from_slice(&self.flows[direction][first..][..flows.len()]);
    }
}

impl AnyFlow for Refined {
    fn advance(&mut self) -> bool {
        true
    }

    fn labels(&mut self, _: bool) -> Vec<usize> {
        self.sides.iter().map(|&with_source| usize::from(!with_source)).collect()
    }
}
