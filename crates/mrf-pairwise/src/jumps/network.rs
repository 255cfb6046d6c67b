//! A flow network with a node for each variable and a pair of arcs for each edge.

use crate::layout::FLOW_STEP_WORK;
use max_flow::{Edge, Graph, Grid};
use mrf_bounds::Edges;

#[derive(Debug)]
pub(super) enum Network {
    Grid {
        grid: Grid<f64>,
        directions: usize,
    },
    /// With the place of each edge number among the edges.
    List(Graph<f64>, Vec<u32>),
}

impl Network {
    /// From the capacities of each edge number and the terminal ones of each variable. `None` if it is too large.
    pub(super) fn new(edges: &Edges, capacities: &[[f64; 2]], terminals: &[[f64; 2]]) -> Option<Self> {
        if let Some(offsets) = edges.grid_offsets() {
            let directions = offsets.len();
            let fill = |first: usize, direction: usize, residuals: &mut [[f64; 2]]| {
                let own = capacities[first * directions..].iter().skip(direction).step_by(directions);
                residuals.iter_mut().zip(own).for_each(|(residual, capacity)| *residual = *capacity);
            };
            let mut grid = Grid::with_offsets(edges.variables(), offsets, fill).ok()?;
            grid.add_terminals(0, terminals).ok()?;
            return Some(Self::Grid { grid, directions });
        }
        let (mut listed, mut places) = (Vec::with_capacity(capacities.len()), vec![0; capacities.len()]);
        for from in 0..edges.variables() {
            edges.for_each_later(from, |edge| {
                places[edge.edge] = listed.len() as u32;
                listed.push(Edge { from, to: edge.other, capacities: capacities[edge.edge] })
            });
        }
        let mut graph = Graph::new(edges.variables(), &listed).ok()?;
        graph.add_terminals(0, terminals).ok()?;
        Some(Self::List(graph, places))
    }

    /// Works for a while, and returns whether the flow is a maximum one.
    pub(super) fn advance(&mut self) -> bool {
        match self {
            Self::Grid { grid, .. } => grid.advance(FLOW_STEP_WORK),
            Self::List(graph, _) => graph.advance(FLOW_STEP_WORK),
        }
    }

    /// What is left of the capacities of a variable's edge to a later one.
    #[inline(always)]
    pub(super) fn residuals(&self, variable: usize, edge: usize) -> [f64; 2] {
        match self {
            Self::Grid { grid, directions } => grid.residuals(edge - variable * directions)[variable],
            Self::List(graph, places) => graph.residuals(places[edge] as usize),
        }
    }

    /// Whether each variable is on the source's side of the cut.
    pub(super) fn sides(&self) -> Vec<bool> {
        match self {
            Self::Grid { grid, .. } => grid.sides().collect(),
            Self::List(graph, _) => graph.sides().collect(),
        }
    }
}
