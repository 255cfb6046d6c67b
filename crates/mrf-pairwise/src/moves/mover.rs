//! Moves on one block of a labelling.

use crate::ascent::Notes;
use max_flow::{Edge, Graph};
use mrf_bounds::{Neighbour, Pairwise};
use mrf_core::plumbing::Stop;
use std::ops::Range;

/// Keeps the terminal capacity of a forbidden label finite in `f32`.
const MOST_CAPACITY: f32 = 1e30;
/// Marks a variable that is offered nothing.
const OUTSIDE: u32 = u32::MAX;

/// The labels of a block, and room for moves on them.
pub(crate) struct Mover<'a> {
    pairwise: &'a Pairwise<'a>,
    variables: Range<usize>,
    /// The labels of all variables before the moves. Only those outside the block are read.
    around: &'a [u16],
    /// The unweighted cost of each distance.
    costs: &'a [f64],
    /// Per variable of the block: its node in the move in hand.
    nodes: Vec<u32>,
    edges: Vec<Edge<f32>>,
    terminals: Vec<[f32; 2]>,
    /// From costs to capacities.
    per_cost: f64,
}

impl<'a> Mover<'a> {
    pub(crate) fn new(
        pairwise: &'a Pairwise<'a>,
        variables: Range<usize>,
        around: &'a [u16],
        costs: &'a [f64],
        unit: f64,
    ) -> Self {
        let nodes = vec![OUTSIDE; variables.len()];
        let per_cost = 1.0 / unit;
        Self { pairwise, variables, around, costs, nodes, edges: Vec::new(), terminals: Vec::new(), per_cost }
    }

    #[inline(always)]
    fn cost(&self, a: u16, b: u16) -> f64 {
        self.costs[usize::from(a.abs_diff(b))]
    }

    #[inline(always)]
    fn label(&self, labels: &[u16], variable: usize) -> u16 {
        labels
            .get(variable.wrapping_sub(self.variables.start))
            .copied()
            .unwrap_or_else(|| self.around[variable])
    }

    #[inline(always)]
    fn node(&self, variable: usize) -> u32 {
        self.nodes.get(variable.wrapping_sub(self.variables.start)).copied().unwrap_or(OUTSIDE)
    }

    /// Expands each label in turn over its candidates, and returns how many variables the cuts had. A variable with
    /// an edge to an earlier block rests, since that block is moving too.
    pub(crate) fn expand(&mut self, labels: &mut [u16], notes: &Notes, stop: &Stop) -> usize {
        let edges = self.pairwise.edges();
        let first = self.variables.start;
        let mut takers = vec![Vec::new(); edges.labels()];
        for (own, variable) in self.variables.clone().enumerate() {
            let mut rests = false;
            edges.for_each_earlier(variable, |edge| rests |= edge.other < first);
            let has_choice = notes.candidate_count(variable) > 1;
            notes.for_each_candidate(variable, |label| {
                if !rests && (has_choice || label != usize::from(labels[own])) {
                    takers[label].push(own as u32);
                }
            });
        }
        let mut count = 0;
        for (label, mut takers) in (0..=u16::MAX).zip(takers) {
            if stop.is_set() {
                break;
            }
            takers.retain(|&own| labels[own as usize] != label);
            self.cut(labels, &takers, |_| label);
            count += takers.len();
        }
        count
    }

    /// The best move in which each of `takers` keeps its label or takes the one offered.
    ///
    /// An edge that would rather have its variables choose differently is charged more for that, until it does not. The
    /// move is then no longer the best, but keeping all labels and taking all offers are still priced truly.
    pub(crate) fn cut(&mut self, labels: &mut [u16], takers: &[u32], offer: impl Fn(usize) -> u16) {
        for (&own, node) in takers.iter().zip(0..) {
            self.nodes[own as usize] = node;
        }
        let mut edges = std::mem::take(&mut self.edges);
        let mut terminals = std::mem::take(&mut self.terminals);
        edges.clear();
        terminals.clear();
        for (node, own) in takers.iter().map(|&own| own as usize).enumerate() {
            let variable = self.variables.start + own;
            let old = labels[own];
            let new = offer(own);
            let unary = self.pairwise.unary(variable);
            // An offer that is forbidden is refused, even in place of another such label.
            let offered = unary[usize::from(new)];
            let mut change = if offered.is_finite() { offered - unary[usize::from(old)] } else { offered };
            let add_edge = |Neighbour { other, weight, .. }| {
                let other_old = self.label(labels, other);
                let other_node = self.node(other);
                let neither = self.cost(old, other_old);
                let own_alone = self.cost(new, other_old);
                if other_node == OUTSIDE {
                    change += weight * (own_alone - neither);
                    return;
                }
                // Each variable pays half of what both moving costs, and the arcs pay the rest.
                let other_new = offer(other - self.variables.start);
                let other_alone = self.cost(old, other_new);
                let both = self.cost(new, other_new);
                let coupling = (0.5 * (own_alone + other_alone - neither - both)).max(0.0);
                change += weight * 0.5 * ((both - neither) + (own_alone - other_alone));
                if other > variable && coupling > 0.0 {
                    let capacity = (weight * coupling * self.per_cost) as f32;
                    edges.push(Edge { from: node, to: other_node as usize, capacities: [capacity; 2] });
                }
            };
            self.pairwise.edges().for_each_at(variable, add_edge);
            terminals.push([((change * self.per_cost) as f32).clamp(-MOST_CAPACITY, MOST_CAPACITY), 0.0]);
        }
        if terminals.iter().any(|terminal| terminal[0] < 0.0)
            && let Ok(mut graph) = Graph::new(takers.len(), &edges)
            && graph.add_terminals(0, &terminals).is_ok()
        {
            graph.solve();
            for (&own, keeps) in takers.iter().zip(graph.sides()) {
                labels[own as usize] = if keeps { labels[own as usize] } else { offer(own as usize) };
            }
        }
        for &own in takers.iter() {
            self.nodes[own as usize] = OUTSIDE;
        }
        self.edges = edges;
        self.terminals = terminals;
    }
}
