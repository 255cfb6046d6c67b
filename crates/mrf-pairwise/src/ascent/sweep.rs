//! TRW-S on one block of variables, with one message per edge that is overwritten in place.
//!
//! When a sweep comes to a variable, every edge at it holds a message towards it. Their sum with its costs is its
//! belief B. Each edge ahead gets `T(share B - message)` as its message to the other side.
//!
//! Source: Kolmogorov (2006), "Convergent tree-reweighted message passing for energy minimization".

use super::notes::WORD_BITS;
use crate::transform::Transform;
use crate::vector::{Row, RowKernel, Vector, least_of};
use mrf_bounds::Edges;
use simd_math::{Simd, prefetch};
use std::ops::Range;

/// How many bytes of rows ahead a sweep prefetches. Processors do not foresee a walk that goes backwards row by row.
const LOOKAHEAD_BYTES: usize = 2048;
/// Rows of up to this many labels fit one cache line, and are not prefetched.
const SHORT_ROW: usize = 16;
/// What a variable keeps of its belief is a whole number of shares. Less than this part of one is rounding.
const LEAST_KEPT: f32 = 0.25;

#[derive(Clone, Copy, PartialEq)]
enum Direction {
    Forward,
    Backward,
}

/// What a forward sweep notes of each of the block's variables.
pub(crate) struct Survey<'a> {
    /// The best label given those before it.
    pub(crate) labels: &'a mut [u16],
    /// A bit for each label whose belief is within `margin` of the best, in `words` words per variable.
    pub(crate) candidates: &'a mut [u64],
    pub(crate) margin: f32,
}

/// Sweeps forwards and backwards over a block. Edges to later blocks stay as they are, and those to earlier
/// blocks must have been folded into the costs.
pub(crate) struct Sweep<'a> {
    pub(crate) edges: &'a Edges,
    pub(crate) transform: &'a Transform,
    pub(crate) stride: usize,
    /// Per edge number: the weight in the rows' unit, or 0 if there is no such edge.
    pub(crate) weights: &'a [f32],
    pub(crate) variables: Range<usize>,
    /// The rows of the block's variables, and those of their edges to later ones.
    pub(crate) costs: &'a [f32],
    pub(crate) messages: &'a mut [f32],
    pub(crate) survey: Option<Survey<'a>>,
}

/// An edge at the variable in hand.
#[derive(Clone, Copy, Default)]
struct Incident {
    /// Where its message starts.
    start: usize,
    weight: f32,
    other: usize,
}

/// The edges at a variable: to earlier ones of the block, to later ones of the block, and to later blocks.
#[derive(Clone, Copy)]
struct Links<'a> {
    all: &'a [Incident],
    /// Where the first two kinds end.
    earlier: usize,
    inside: usize,
}

impl<'a> Links<'a> {
    #[inline(always)]
    fn of_grid<const AXES: usize>(links: &'a [[Incident; AXES]; 2]) -> Self {
        Self { all: links.as_flattened(), earlier: AXES, inside: 2 * AXES }
    }
}

impl RowKernel for Sweep<'_> {
    /// The block's part of the lower bound.
    type Output = f64;

    #[inline(always)]
    fn run<S: Simd, V: Vector<S>, const N: usize>(mut self, simd: S) -> f64 {
        let zero = V::all(simd, 0.0);
        let vectors = self.stride / V::LANES;
        let mut belief = Row::<V, N>::new(zero, vectors);
        let mut row = Row::<V, N>::new(zero, vectors);
        let mut listed = vec![Incident::default(); self.edges.largest_degree()];
        let mut bound = 0.0;
        let stride = if N == 0 { self.stride } else { N * V::LANES };
        let Range { start, end } = self.variables.clone();
        let lookahead = (LOOKAHEAD_BYTES / size_of::<f32>()).div_ceil(stride);
        // Inside an image or a volume the links are known. With short rows, listing them takes as long as the rest.
        let offsets = self
            .edges
            .grid_offsets()
            .filter(|offsets| matches!(offsets, [1, _] | [1, _, _]))
            .unwrap_or_default();
        let border = offsets.last().copied().unwrap_or(end);
        for direction in [Direction::Forward, Direction::Backward] {
            let is_forward = direction == Direction::Forward;
            // Only the forward sweep surveys, and only the backward one gives the bound.
            let mut survey = self.survey.take();
            bound = 0.0;
            for step in 0..end - start {
                let variable = if is_forward { start + step } else { end - 1 - step };
                if stride > SHORT_ROW && step + lookahead < end - start {
                    let ahead = if is_forward { variable + lookahead } else { variable - lookahead };
                    self.prefetch(simd, ahead, stride, direction);
                }
                let rows = [belief.get(), row.get()];
                let is_inside = variable >= start + border && variable + border < end;
                // Each arm has its own call, so that a grid's loops over links are unrolled.
                bound += f64::from(match *offsets {
                    [_, width] if is_inside => {
                        let links = self.grid_links(variable, [1, width], stride);
                        self.visit(simd, variable, direction, Links::of_grid(&links), rows, &mut survey)
                    }
                    [_, width, plane] if is_inside => {
                        let links = self.grid_links(variable, [1, width, plane], stride);
                        self.visit(simd, variable, direction, Links::of_grid(&links), rows, &mut survey)
                    }
                    _ => {
                        let links = self.list_links(variable, stride, &mut listed);
                        self.visit(simd, variable, direction, links, rows, &mut survey)
                    }
                });
            }
        }
        bound
    }
}

impl Sweep<'_> {
    #[inline(always)]
    fn prefetch<S: Simd>(&self, simd: S, variable: usize, stride: usize, direction: Direction) {
        let first = self.variables.start;
        let base = self.edges.first_edge(self.variables.start);
        prefetch(simd, &self.costs[(variable - first) * stride..][..stride]);
        // The edges that this sweep has not touched yet.
        if direction == Direction::Forward {
            let numbers = self.edges.first_edge(variable) - base..self.edges.first_edge(variable + 1) - base;
            prefetch(simd, &self.messages[numbers.start * stride..numbers.end * stride]);
        } else {
            self.edges.for_each_earlier(variable, |edge| {
                if edge.other >= first {
                    prefetch(simd, &self.messages[(edge.edge - base) * stride..][..stride]);
                }
            });
        }
    }

    /// The edges to earlier variables, and those to later ones. A missing edge has weight 0 here. Its message stays 0,
    /// and so it changes nothing.
    #[inline(always)]
    fn grid_links<const AXES: usize>(
        &self,
        variable: usize,
        offsets: [usize; AXES],
        stride: usize,
    ) -> [[Incident; AXES]; 2] {
        let link = |first: usize, direction: usize, other: usize| Incident {
            start: (AXES * (first - self.variables.start) + direction) * stride,
            weight: self.weights[AXES * first + direction],
            other,
        };
        let mut links = [[Incident::default(); AXES]; 2];
        for (direction, offset) in offsets.into_iter().enumerate() {
            links[0][AXES - 1 - direction] = link(variable - offset, direction, variable - offset);
            links[1][direction] = link(variable, direction, variable + offset);
        }
        links
    }

    #[inline(always)]
    fn list_links<'l>(&self, variable: usize, stride: usize, all: &'l mut [Incident]) -> Links<'l> {
        let Range { start, end } = self.variables.clone();
        let base = self.edges.first_edge(self.variables.start);
        let link = |edge: mrf_bounds::Neighbour| Incident {
            start: edge.edge.wrapping_sub(base).wrapping_mul(stride),
            weight: self.weights[edge.edge],
            other: edge.other,
        };
        let mut count = 0;
        self.edges.for_each_earlier(variable, |edge| {
            all[count] = link(edge);
            count += usize::from(edge.other >= start);
        });
        let earlier = count;
        let mut inside = count;
        self.edges.for_each_later(variable, |edge| {
            all[count] = link(edge);
            count += 1;
            inside += usize::from(edge.other < end);
        });
        Links { all: &all[..count], earlier, inside }
    }

    /// Returns the variable's part of the bound.
    #[inline(always)]
    fn visit<S: Simd, V: Vector<S>>(
        &mut self,
        simd: S,
        variable: usize,
        direction: Direction,
        links: Links<'_>,
        [belief, row]: [&mut [V]; 2],
        survey: &mut Option<Survey<'_>>,
    ) -> f32 {
        self.collect(simd, variable, links, belief);
        if let Some(survey) = survey {
            self.note(simd, variable, links, [belief, row], survey);
        }
        let (earlier, later) = links.all[..links.inside].split_at(links.earlier);
        let share = 1.0 / earlier.len().max(later.len()).max(1) as f32;
        let ahead = match direction {
            Direction::Forward => later,
            Direction::Backward => earlier,
        };
        self.pass_on(simd, ahead, share, [belief, row])
    }

    #[inline(always)]
    fn collect<S: Simd, V: Vector<S>>(&self, simd: S, variable: usize, links: Links<'_>, belief: &mut [V]) {
        let stride = belief.len() * V::LANES;
        let costs = &self.costs[(variable - self.variables.start) * stride..][..stride];
        for (at, vector) in belief.iter_mut().enumerate() {
            *vector = V::load(simd, costs, at);
        }
        for link in links.all {
            let message = &self.messages[link.start..][..stride];
            for (at, vector) in belief.iter_mut().enumerate() {
                *vector = *vector + V::load(simd, message, at);
            }
        }
    }

    /// Sends messages along the edges ahead, and returns what that takes out of the terms as constants.
    #[inline(always)]
    fn pass_on<S: Simd, V: Vector<S>>(
        &mut self,
        simd: S,
        ahead: &[Incident],
        share: f32,
        [belief, row]: [&mut [V]; 2],
    ) -> f32 {
        let stride = belief.len() * V::LANES;
        let mut taken = 0.0;
        let mut kept = 1.0;
        for link in ahead {
            let message = &mut self.messages[link.start..][..stride];
            for (at, (vector, &belief)) in row.iter_mut().zip(&*belief).enumerate() {
                *vector = V::all(simd, share) * belief - V::load(simd, message, at);
            }
            taken += self.transform.apply(simd, row, link.weight);
            for (at, vector) in row.iter().enumerate() {
                vector.store(message, at);
            }
            kept -= share;
        }
        if kept > LEAST_KEPT * share { taken + kept * least_of(belief) } else { taken }
    }

    #[inline(always)]
    fn note<S: Simd, V: Vector<S>>(
        &self,
        simd: S,
        variable: usize,
        links: Links<'_>,
        [belief, row]: [&mut [V]; 2],
        survey: &mut Survey<'_>,
    ) {
        let own = variable - self.variables.start;
        let stride = belief.len() * V::LANES;
        row.copy_from_slice(belief);
        for link in &links.all[..links.earlier] {
            let costs =
                self.transform.costs_against(usize::from(survey.labels[link.other - self.variables.start]));
            let message = &self.messages[link.start..][..stride];
            let weight = V::all(simd, link.weight);
            for (at, vector) in row.iter_mut().enumerate() {
                *vector = *vector + (weight * V::load(simd, costs, at) - V::load(simd, message, at));
            }
        }
        survey.labels[own] = first_at_most(row, V::all(simd, least_of(row))) as u16;

        let least = least_of(belief);
        let words = stride.div_ceil(WORD_BITS);
        let limit = V::all(simd, least + survey.margin);
        let candidates = &mut survey.candidates[own * words..][..words];
        for (word, vectors) in candidates.iter_mut().zip(belief.chunks(WORD_BITS / V::LANES)) {
            *word = bits_at_most(vectors, limit);
        }
    }
}

/// A bit for each of up to 64 lanes that is at most the limit.
#[inline(always)]
fn bits_at_most<S: Simd, V: Vector<S>>(vectors: &[V], limit: V) -> u64 {
    let mut bits = 0;
    for (at, vector) in vectors.iter().enumerate() {
        bits |= vector.at_most(limit) << (at * V::LANES);
    }
    bits
}

#[inline(always)]
fn first_at_most<S: Simd, V: Vector<S>>(row: &[V], limit: V) -> usize {
    let mut first = 0;
    for (word, vectors) in row.chunks(WORD_BITS / V::LANES).enumerate().rev() {
        let bits = bits_at_most(vectors, limit);
        first = if bits != 0 { WORD_BITS * word + bits.trailing_zeros() as usize } else { first };
    }
    first
}
