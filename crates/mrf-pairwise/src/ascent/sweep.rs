//! TRW-S on one block of variables, with one message per edge that is overwritten in place.
//!
//! When a sweep comes to a variable, every edge at it holds a message towards it. Their sum with its costs is its
//! belief B. Each edge ahead gets `T(share B - message)` as its message to the other side.
//!
//! Source: Kolmogorov (2006), "Convergent tree-reweighted message passing for energy minimization".

use super::notes::first_word;
use crate::costs::{EdgeCosts, SetScratch, Side, SoleConvex};
use crate::rows::Rows;
use crate::vector::{RowKernel, Vector, WORD_BITS, bits_at_most, first_at_most, least_of};
use mrf_bounds::{Edges, LabelSets};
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
    /// The position of the best label given those before it.
    pub(crate) labels: &'a mut [u16],
    /// A bit for each label whose belief is within `margin` of the best.
    pub(crate) candidates: &'a mut [u64],
    pub(crate) margin: f32,
}

/// Sweeps forwards and backwards over a block. Edges to later blocks stay as they are, and those to earlier
/// blocks must have been folded into the costs.
pub(crate) struct Sweep<'a> {
    pub(crate) edges: &'a Edges,
    pub(crate) sets: &'a LabelSets,
    pub(crate) edge_costs: &'a EdgeCosts,
    pub(crate) rows: &'a Rows,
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
    edge: usize,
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

/// A sweep at one variable.
#[derive(Clone, Copy)]
struct Visit<'a> {
    variable: usize,
    direction: Direction,
    links: Links<'a>,

    convex: Option<SoleConvex<'a>>,
}

/// Room for the rows of one visit.
struct Room<'a, V> {
    belief: &'a mut [V],
    row: &'a mut [V],
    lanes: &'a mut [f32],
    sets: &'a mut SetScratch<V>,
}

impl RowKernel for Sweep<'_> {
    /// The block's part of the lower bound.
    type Output = f64;

    #[inline(always)]
    fn run<S: Simd, V: Vector<S>, const N: usize, const SETS: bool>(mut self, simd: S) -> f64 {
        let zero = V::all(simd, 0.0);
        let stride = if N == 0 { self.rows.stride } else { N * V::LANES };
        let [mut belief, mut row] = [vec![zero; stride / V::LANES], vec![zero; stride / V::LANES]];
        let mut lanes = vec![0.0; stride];
        let mut sets = SetScratch::new(zero, V::LANES, stride, if SETS { self.edges.labels() } else { 0 });
        let mut listed = vec![Incident::default(); self.edges.largest_degree()];
        let mut bound = 0.0;
        let Range { start, end } = self.variables.clone();
        let lookahead = (LOOKAHEAD_BYTES / size_of::<f32>())
            .div_ceil(self.costs.len().div_ceil(self.variables.len().max(1)).max(1));
        // Inside a grid the links are known. With short rows, listing them takes as long as the rest.
        let offsets = self.edges.grid_offsets().filter(|_| !SETS).unwrap_or_default();
        let border = offsets.last().copied().unwrap_or(end);
        let prefetches = stride > SHORT_ROW || SETS || self.edges.is_list();
        let is_ragged = SETS && N == 0;
        let convex = self.edge_costs.sole_convex();
        for direction in [Direction::Forward, Direction::Backward] {
            let is_forward = direction == Direction::Forward;
            // Only the forward sweep surveys, and only the backward one gives the bound.
            let mut survey = self.survey.take();
            bound = 0.0;
            for step in 0..end - start {
                let variable = if is_forward { start + step } else { end - 1 - step };
                if prefetches && step + 2 * lookahead < end - start {
                    let ahead = |count| if is_forward { variable + count } else { variable - count };
                    self.prefetch::<S, N, SETS>(simd, ahead(lookahead), stride, direction);
                    if is_ragged {
                        self.edges.for_each_at(
                            ahead(2 * lookahead),
                            #[inline(always)]
                            |edge| self.rows.prefetch(simd, edge.edge, edge.other),
                        );
                    }
                }
                let mut room =
                    Room { belief: &mut belief, row: &mut row, lanes: &mut lanes, sets: &mut sets };
                if is_ragged {
                    let vectors = self.rows.len(variable) / V::LANES;
                    (room.belief, room.row) = (&mut room.belief[..vectors], &mut room.row[..vectors]);
                }
                let is_inside = variable >= start + border && variable + border < end;
                // Each arm has its own call, so that the commonest loops over links are unrolled.
                bound += f64::from(match (offsets, convex) {
                    (&[1, width], Some(_)) if is_inside => {
                        let mut links = [Incident::default(); 4];
                        let links = self.grid_links(variable, &[1, width], stride, &mut links);
                        self.visit::<S, V, N, SETS>(
                            simd,
                            Visit { variable, direction, links, convex },
                            room,
                            &mut survey,
                        )
                    }
                    (&[1, width, plane], Some(_)) if is_inside => {
                        let mut links = [Incident::default(); 6];
                        let links = self.grid_links(variable, &[1, width, plane], stride, &mut links);
                        self.visit::<S, V, N, SETS>(
                            simd,
                            Visit { variable, direction, links, convex },
                            room,
                            &mut survey,
                        )
                    }
                    _ => {
                        let links = if is_inside && !SETS {
                            self.grid_links(variable, offsets, stride, &mut listed)
                        } else {
                            self.list_links::<N, SETS>(variable, stride, &mut listed)
                        };
                        self.visit::<S, V, N, SETS>(
                            simd,
                            Visit { variable, direction, links, convex },
                            room,
                            &mut survey,
                        )
                    }
                });
            }
        }
        bound
    }
}

impl Sweep<'_> {
    /// Where a variable's costs start among the block's.
    #[inline(always)]
    fn costs_start<const N: usize, const SETS: bool>(&self, variable: usize, stride: usize) -> usize {
        let first = self.variables.start;
        if SETS && N == 0 {
            self.rows.of_variable(variable) - self.rows.of_variable(first)
        } else {
            (variable - first) * stride
        }
    }

    /// The same for the message of an edge. It wraps for one of an earlier block.
    #[inline(always)]
    fn message_start<const N: usize, const SETS: bool>(
        &self,
        edge: usize,
        first_edge: usize,
        stride: usize,
    ) -> usize {
        if SETS && N == 0 {
            self.rows.of_edge(edge).wrapping_sub(self.rows.of_edge(first_edge))
        } else {
            edge.wrapping_sub(first_edge).wrapping_mul(stride)
        }
    }

    #[inline(always)]
    fn prefetch<S: Simd, const N: usize, const SETS: bool>(
        &self,
        simd: S,
        variable: usize,
        stride: usize,
        direction: Direction,
    ) {
        let first_edge = self.edges.first_edge(self.variables.start);
        let start_of = |edge| self.message_start::<N, SETS>(edge, first_edge, stride);
        let start = self.costs_start::<N, SETS>(variable, stride);
        let length = self.costs_start::<N, SETS>(variable + 1, stride) - start;
        prefetch(simd, &self.costs[start..][..length]);
        // In a grid, only the edges that this sweep has not touched yet are out of the cache.
        let is_list = self.edges.is_list();
        if direction == Direction::Forward {
            let own =
                start_of(self.edges.first_edge(variable))..start_of(self.edges.first_edge(variable + 1));
            prefetch(simd, &self.messages[own]);
            if SETS {
                self.edges.for_each_later(
                    variable,
                    #[inline(always)]
                    |edge| self.edge_costs.prefetch::<S, SETS>(simd, edge.edge, edge.other),
                );
            }
        }
        if direction == Direction::Backward || is_list {
            self.edges.for_each_earlier(
                variable,
                #[inline(always)]
                |edge| {
                    if edge.other >= self.variables.start {
                        prefetch(simd, &self.messages[start_of(edge.edge)..][..length]);
                        if is_list && direction == Direction::Backward {
                            self.edge_costs.prefetch::<S, SETS>(simd, edge.edge, edge.other);
                        }
                    }
                },
            );
        }
    }

    /// The edges to earlier variables, and those to later ones. A missing edge has weight 0 here. Its message stays 0,
    /// and so it changes nothing.
    #[inline(always)]
    fn grid_links<'l>(
        &self,
        variable: usize,
        offsets: &[usize],
        stride: usize,
        all: &'l mut [Incident],
    ) -> Links<'l> {
        let count = offsets.len();
        let link = |first: usize, direction: usize, other: usize| Incident {
            start: (count * (first - self.variables.start) + direction) * stride,
            edge: count * first + direction,
            other,
        };
        let all = &mut all[..2 * count];
        for (direction, &offset) in offsets.iter().enumerate() {
            all[count - 1 - direction] = link(variable - offset, direction, variable - offset);
            all[count + direction] = link(variable, direction, variable + offset);
        }
        Links { all, earlier: count, inside: 2 * count }
    }

    #[inline(always)]
    fn list_links<'l, const N: usize, const SETS: bool>(
        &self,
        variable: usize,
        stride: usize,
        all: &'l mut [Incident],
    ) -> Links<'l> {
        let Range { start, end } = self.variables.clone();
        let first_edge = self.edges.first_edge(start);
        let link = |edge: mrf_bounds::Neighbour| Incident {
            start: self.message_start::<N, SETS>(edge.edge, first_edge, stride),
            edge: edge.edge,
            other: edge.other,
        };
        let mut count = 0;
        self.edges.for_each_earlier(
            variable,
            #[inline(always)]
            |edge| {
                all[count] = link(edge);
                count += usize::from(edge.other >= start);
            },
        );
        let earlier = count;
        let mut inside = count;
        self.edges.for_each_later(
            variable,
            #[inline(always)]
            |edge| {
                all[count] = link(edge);
                count += 1;
                inside += usize::from(edge.other < end);
            },
        );
        Links { all: &all[..count], earlier, inside }
    }

    /// Returns the variable's part of the bound.
    #[inline(always)]
    fn visit<S: Simd, V: Vector<S>, const N: usize, const SETS: bool>(
        &mut self,
        simd: S,
        Visit { variable, direction, links, convex }: Visit<'_>,
        room: Room<'_, V>,
        survey: &mut Option<Survey<'_>>,
    ) -> f32 {
        // Rows that are this call's own can stay in registers, whatever other calls do with theirs.
        let (mut belief, mut row) = ([V::all(simd, 0.0); N], [V::all(simd, 0.0); N]);
        let mut room = if N == 0 { room } else { Room { belief: &mut belief, row: &mut row, ..room } };
        let stride = room.belief.len() * V::LANES;
        self.collect(simd, self.costs_start::<N, SETS>(variable, stride), links, direction, room.belief);
        if let Some(survey) = survey {
            self.note::<S, V, SETS>(simd, variable, links, &mut room, survey);
        }
        let (earlier, later) = links.all[..links.inside].split_at(links.earlier);
        let share = 1.0 / earlier.len().max(later.len()).max(1) as f32;
        let (ahead, side) = match direction {
            Direction::Forward => (later, Side::First),
            Direction::Backward => (earlier, Side::Second),
        };
        // Sends messages along the edges ahead, which takes constants out of the terms.
        let mut taken = 0.0;
        let mut kept = 1.0;
        for step in 0..ahead.len() {
            // The nearest comes first, since the next visit waits for it.
            let link = ahead[if side == Side::First { step } else { ahead.len() - 1 - step }];
            let message = &mut self.messages[link.start..];
            for (at, (vector, &belief)) in room.row.iter_mut().zip(&*room.belief).enumerate() {
                *vector = V::all(simd, share) * belief - V::load(simd, &message[..stride], at);
            }
            if SETS {
                let out = &mut message[..if N == 0 { self.rows.len(link.other) } else { stride }];
                let cost = self.edge_costs.at(link.edge);
                taken +=
                    cost.transform_between(simd, self.sets, [variable, link.other], room.row, out, room.sets);
            } else {
                taken += match convex {
                    Some(convex) => convex.transform(simd, link.edge, room.row),
                    None => self.edge_costs.at(link.edge).transform(simd, side, room.row, room.lanes),
                };
                for (at, vector) in room.row.iter().enumerate() {
                    vector.store(&mut message[..stride], at);
                }
            }
            kept -= share;
        }
        if kept > LEAST_KEPT * share { taken + kept * least_of(room.belief) } else { taken }
    }

    #[inline(always)]
    fn collect<S: Simd, V: Vector<S>>(
        &self,
        simd: S,
        costs_start: usize,
        links: Links<'_>,
        direction: Direction,
        belief: &mut [V],
    ) {
        let stride = belief.len() * V::LANES;
        let costs = &self.costs[costs_start..][..stride];
        for (at, vector) in belief.iter_mut().enumerate() {
            *vector = V::load(simd, costs, at);
        }
        // The message that the last visit has sent comes last.
        let (earlier, later) = links.all.split_at(links.earlier);
        if direction == Direction::Forward {
            self.add_messages(simd, later.iter(), belief);
            self.add_messages(simd, earlier.iter(), belief);
        } else {
            self.add_messages(simd, earlier.iter(), belief);
            self.add_messages(simd, later.iter().rev(), belief);
        }
    }

    #[inline(always)]
    fn add_messages<'l, S: Simd, V: Vector<S>>(
        &self,
        simd: S,
        links: impl Iterator<Item = &'l Incident>,
        belief: &mut [V],
    ) {
        for link in links {
            let message = &self.messages[link.start..][..belief.len() * V::LANES];
            for (at, vector) in belief.iter_mut().enumerate() {
                *vector = *vector + V::load(simd, message, at);
            }
        }
    }

    #[inline(always)]
    fn note<S: Simd, V: Vector<S>, const SETS: bool>(
        &self,
        simd: S,
        variable: usize,
        links: Links<'_>,
        Room { belief, row, lanes, .. }: &mut Room<'_, V>,
        survey: &mut Survey<'_>,
    ) {
        let first = self.variables.start;
        let stride = belief.len() * V::LANES;
        row.copy_from_slice(belief);
        for link in &links.all[..links.earlier] {
            let cost = self.edge_costs.at(link.edge);
            let chosen = usize::from(survey.labels[link.other - first]);
            let entries = if SETS {
                let entries = cost.row(Side::First, self.sets.label(link.other, chosen));
                for (lane, &label) in lanes.iter_mut().zip(self.sets.listed(variable)) {
                    *lane = entries[label as usize];
                }
                &lanes[..stride]
            } else {
                &cost.row(Side::First, chosen)[..stride]
            };
            let message = &self.messages[link.start..][..stride];
            let (weight, far) = (V::all(simd, cost.weight), V::all(simd, cost.far));
            for (at, vector) in row.iter_mut().enumerate() {
                *vector = *vector
                    + ((weight * V::load(simd, entries, at)).lesser(far) - V::load(simd, message, at));
            }
        }
        survey.labels[variable - first] = first_at_most(row, V::all(simd, least_of(row))) as u16;

        let limit = V::all(simd, least_of(belief) + survey.margin);
        let candidates =
            &mut survey.candidates[first_word(self.rows, variable) - first_word(self.rows, first)..];
        for (word, vectors) in candidates.iter_mut().zip(belief.chunks(WORD_BITS / V::LANES)) {
            *word = bits_at_most(vectors, limit);
        }
    }
}
