//! The restarted method on a whole grid with a few labels and any tables.
//!
//! Neighbours lie at a few fixed strides, so nothing is gathered and nothing is ever packed again. An iteration is
//! bound by memory, so several follow each other through the grid as a time block that stays in the cache.
//! The mathematics is that of the modules `method` and `kernel`, on whole values in `f32`, with longer dual steps, and with
//! epochs whose length is set in advance. A *stride* is the difference between the numbers of two neighbours.

mod segment;
mod time_block;

use crate::restart::{Blend, FIRST_WEIGHT, SquaredDistances, next_weight};
use mrf_core::Model;
use mrf_core::plumbing::Held;
use mrf_dual::{Graph, split_by};
use mrf_simd::{Level, dispatch};
use rayon::prelude::*;
use segment::{Column, Edges, LANES, Lane, Segment, Steps, Value};
use std::ops::{Range, RangeInclusive};
use time_block::TIME_BLOCK;

/// With more labels, a working set of tuples is faster.
const LABELS: RangeInclusive<usize> = 3..=4;
/// A smaller model is solved at once either way.
const FEWEST_VARIABLES: usize = 1 << 11;
/// As many as a volume with all diagonals has.
const MOST_STRIDES: usize = 13;
/// At least this share of the possible edges exists, since missing ones take as long as the others.
const LEAST_FILL: f64 = 0.7;
/// `f32` serves costs up to this many typical ones.
const LARGEST_COST: f64 = 100.0;
/// Shorter segments would spend more of their time at their borders; longer ones push a time block out of the cache.
const SHORTEST_SEGMENT: usize = 256;
/// An epoch has this many iterations at least, since restarts come only between time blocks.
const SHORTEST_EPOCH: usize = 32;
/// Or this share of all so far. Longer epochs keep more momentum, and shorter ones renew the anchor sooner.
const EPOCH_SHARE: f64 = 0.25;

/// The state of the method.
#[allow(missing_debug_implementations)]
pub struct DenseGrid<'g> {
    graph: &'g Graph<'g>,
    labels: usize,
    strides: Vec<usize>,
    /// The variables of each segment.
    ranges: Vec<Range<usize>>,
    segments: Vec<Segment>,
    weight: f64,
    iterations: usize,
    /// The iterations before this epoch.
    epoch_start: usize,
    _room: Held<'g>,
}

/// The distances between neighbours, if the model is such a grid.
fn strides_of(model: &Model) -> Option<Vec<usize>> {
    let suits = model.variable_count() >= FEWEST_VARIABLES
        && LABELS.contains(&model.label_count(0))
        && (1..model.variable_count()).all(|variable| model.label_count(variable) == model.label_count(0));
    if !suits {
        return None;
    }
    let mut strides = Vec::new();
    for factor in model.factors() {
        let &[first, second] = factor.scope() else { return None };
        let stride = (second - first) as usize;
        if !strides.contains(&stride) {
            if strides.len() == MOST_STRIDES {
                return None;
            }
            strides.push(stride);
        }
    }
    let possible = (strides.len() * model.variable_count()).max(1);
    (model.factor_count() as f64 >= LEAST_FILL * possible as f64).then_some(strides)
}

impl<'g> DenseGrid<'g> {
    /// Whether the model is such a grid, whatever its costs.
    pub fn has_shape(model: &Model) -> bool {
        strides_of(model).is_some()
    }

    /// Starts from these messages and from uniform masses. `None` if the model is no such grid, or memory is short.
    pub fn new(graph: &'g Graph<'g>, messages: &[f64]) -> Option<Self> {
        let strides = strides_of(graph.model())?;
        let limit = LARGEST_COST * graph.typical_cost();
        (graph.largest_factor_cost() <= limit && graph.unaries().iter().all(|cost| cost.abs() <= limit))
            .then_some(())?;
        let labels = graph.uniform_labels()?;
        let variables = graph.model().variable_count();
        let len =
            strides.iter().fold(SHORTEST_SEGMENT, |len, &stride| len.max(stride)).next_multiple_of(LANES);
        // Per label: 3 values in its column and 2 in a plane; per stride, 3 in each tuple, 4 in messages, 2 sent.
        let values = (strides.len() * (3 * labels + 6) + 5) * labels * variables.next_multiple_of(len);
        // The certificate then keeps a copy of the messages.
        let room = graph.budget().try_hold(size_of::<f32>() * values + size_of_val(messages))?;
        let ranges = (0..variables).step_by(len).map(|start| start..variables.min(start + len)).collect();
        let mut dense_grid = Self {
            graph,
            labels,
            strides,
            ranges,
            segments: Vec::new(),
            weight: FIRST_WEIGHT,
            iterations: 0,
            epoch_start: 0,
            _room: room,
        };
        dense_grid.segments = dense_grid
            .ranges
            .par_iter()
            .map(|range| dense_grid.segment(range.clone(), len, messages))
            .collect();
        Some(dense_grid)
    }

    fn segment(&self, variables: Range<usize>, len: usize, messages: &[f64]) -> Segment {
        let graph = self.graph;
        let labels = self.labels;
        let vectors = len / LANES;
        let unit = 1.0 / self.graph.typical_cost();
        let new_edges = |&stride: &usize| Edges {
            stride,
            tuples: vec![Column::default(); vectors * labels * labels],
            messages: vec![Value::default(); vectors * 2 * labels],
            exists: vec![Lane::default(); vectors],
            sent: vec![0.0; 2 * len * labels],
        };
        let mut segment = Segment {
            labels: vec![Column::default(); vectors * labels],
            degrees: vec![Lane([1.0; LANES]); vectors],
            edges: self.strides.iter().map(new_edges).collect(),
            reflected: vec![0.0; 2 * len * labels],
        };
        for (own, variable) in variables.enumerate() {
            let vector = own / LANES;
            let lane = own % LANES;
            segment.degrees[vector].0[lane] = graph.edges_at(variable).len().max(1) as f32;
            for (column, cost) in segment.labels[vector * labels..].iter_mut().zip(graph.unary(variable)) {
                column.cost.0[lane] = (cost * unit) as f32;
                column.mass.set(lane, 1.0 / labels as f64);
            }
            for (edge, first) in graph
                .edges_at(variable)
                .iter()
                .zip(graph.messages_at(variable, messages).chunks_exact(labels))
            {
                let Some((other, at)) = edge.partner().filter(|&(other, _)| other > variable) else {
                    continue;
                };
                let factor = graph.model().factor(edge.factor());
                let second = &messages[at..][..labels];
                let edges = &mut segment.edges[self.stride_index(other - variable)];
                let mut least = f64::INFINITY;
                for (tuple, column) in
                    edges.tuples[vector * labels * labels..][..labels * labels].iter_mut().enumerate()
                {
                    let a = tuple / labels;
                    let b = tuple % labels;
                    let cost = factor.pair_cost(a, b);
                    least = least.min(cost + first[a] + second[b]);
                    column.cost.0[lane] = (cost * unit) as f32;
                    column.mass.set(lane, 1.0 / (labels * labels) as f64);
                }
                // The tight tuples must cost nothing, or their mass would drain away at first.
                let shift = second.iter().copied().fold(f64::INFINITY, f64::min);
                let values = &mut edges.messages[vector * 2 * labels..];
                for label in 0..labels {
                    values[label].set(lane, (first[label] + shift - least) * unit);
                    values[labels + label].set(lane, (second[label] - shift) * unit);
                    edges.sent[2 * len * label + own + edges.stride] = values[labels + label].now.0[lane];
                }
                edges.exists[vector].0[lane] = 1.0;
            }
        }
        segment
    }

    fn stride_index(&self, stride: usize) -> usize {
        self.strides.iter().position(|&own| own == stride).unwrap_or(0)
    }

    /// The iterations so far.
    pub fn iterations(&self) -> usize {
        self.iterations
    }

    /// Does a few iterations. True once they have reached `until`; a restart then makes the point worth projecting.
    pub fn step(&mut self, until: usize) -> bool {
        let done = self.iterations - self.epoch_start;
        let has_arrived = self.iterations + TIME_BLOCK >= until;
        let restarts = has_arrived
            || done + TIME_BLOCK >= SHORTEST_EPOCH.max((EPOCH_SHARE * self.epoch_start as f64) as usize);
        let steps = std::array::from_fn(|at| {
            let blend =
                if restarts && at + 1 == TIME_BLOCK { Blend::PLAIN } else { Blend::halpern(done + at + 1) };
            Steps { weight: self.weight as f32, blend }
        });
        time_block::run(&mut self.segments, self.labels, &steps);
        self.iterations += TIME_BLOCK;
        if restarts {
            self.restart();
        }
        has_arrived
    }

    fn restart(&mut self) {
        let restart =
            |segment: &mut Segment| dispatch!(Level::new(), simd => segment.restart(simd, self.labels));
        let squares: Vec<SquaredDistances> = self.segments.par_iter_mut().map(restart).collect();
        self.weight = next_weight(self.weight, SquaredDistances::total(&squares));
        self.epoch_start = self.iterations;
    }

    /// Writes the current messages.
    pub fn write_messages(&self, messages: &mut [f64]) {
        let graph = self.graph;
        let labels = self.labels;
        let len = self.ranges[0].len();
        let parts = split_by(&self.ranges, messages, |variable| graph.message_start(variable));
        parts.into_par_iter().zip(&self.ranges).for_each(|(part, range)| {
            let edges = range
                .clone()
                .flat_map(|variable| graph.edges_at(variable).iter().map(move |edge| (variable, edge)));
            for ((variable, edge), message) in edges.zip(part.chunks_exact_mut(labels)) {
                let other = edge.partner().map_or(variable, |(other, _)| other);
                let first = variable.min(other);
                let edges = &self.segments[first / len].edges[self.stride_index(other.abs_diff(variable))];
                let both = &edges.messages[2 * (first % len / LANES) * labels..];
                let values = if variable == first { both } else { &both[labels..] };
                for (message, value) in message.iter_mut().zip(values) {
                    *message = graph.typical_cost() * f64::from(value.now.0[first % LANES]);
                }
            }
        });
    }

    /// Writes the current estimate of the node marginals.
    pub fn write_marginals(&self, estimate: &mut [f64]) {
        let parts = split_by(&self.ranges, estimate, |variable| variable * self.labels);
        parts.into_par_iter().zip(&self.segments).for_each(|(part, segment)| {
            for (own, masses) in part.chunks_exact_mut(self.labels).enumerate() {
                for (mass, column) in masses.iter_mut().zip(&segment.labels[own / LANES * self.labels..]) {
                    *mass = f64::from(column.mass.now.0[own % LANES]).max(0.0);
                }
                // Rescaling keeps the zeros, which make the projection quick.
                let total = masses.iter().sum::<f64>().max(f64::MIN_POSITIVE);
                for mass in masses.iter_mut() {
                    *mass /= total;
                }
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use time_block::{BLOCK, run};

    #[test]
    fn blocks_and_wedges_equal_one_pass_per_iteration() {
        let model = mrf_core::generate::random_grid(&[3 * BLOCK + 9, 256], 3, 1).unwrap();
        let graph = Graph::new(&model).unwrap();
        let [mut time_blocks, mut plain] =
            [(); 2].map(|()| DenseGrid::new(&graph, &graph.zero_messages()).unwrap());
        let steps = std::array::from_fn(|at| Steps {
            weight: 0.3 + 0.01 * at as f32,
            blend: Blend { stepped: 1.2, current: -0.6, anchor: 0.4 },
        });
        run(&mut time_blocks.segments, 3, &steps);
        for step in steps {
            for at in 0..plain.segments.len() {
                let (before, from) = plain.segments.split_at_mut(at);
                dispatch!(Level::new(), simd => from[0].step_nodes::<_, 3>(simd, before.last(), step));
            }
            for at in 0..plain.segments.len() {
                let (upto, after) = plain.segments.split_at_mut(at + 1);
                dispatch!(Level::new(), simd => upto[at].step_edges::<_, 3>(simd, after.first(), step));
            }
        }
        let [mut found, mut expected] = [(); 2].map(|()| graph.zero_messages());
        time_blocks.write_messages(&mut found);
        plain.write_messages(&mut expected);
        assert!(found == expected && found != graph.zero_messages());
    }
}
