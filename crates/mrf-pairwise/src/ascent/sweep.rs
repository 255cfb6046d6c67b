//! TRW-S on one block of variables, with one message per edge that is overwritten in place.
//!
//! When a sweep comes to a variable, every edge at it holds a message towards it. Their sum with its costs is its
//! belief B. Each edge ahead gets `T(share B - message)` as its message to the other side.
//!
//! Source: Kolmogorov (2006), "Convergent tree-reweighted message passing for energy minimization".

use super::links::{Direction, Link, Links, Run, pair_rows, runs};
use super::notes::first_word;
use super::regular::RegularRun;
use crate::costs::{EdgeCosts, SetScratch, Side, SoleConvex};
use crate::rows::{LOOKAHEAD, Rows};
use crate::vector::{RowKernel, Vector, WORD_BITS, bits_at_most, first_at_most, least_of, level_of};
use mrf_bounds::{Edges, LabelSets};
use mrf_simd::{Simd, prefetch};
use std::ops::Range;

/// Rows of up to this many labels fit one cache line, and are not prefetched.
const SHORT_ROW: usize = 16;
/// Rows of up to this many labels get a [`RegularRun`]. Longer ones wait for memory anyway.
pub(super) const LONGEST_UNROLLED: usize = 32;
/// So do grids with up to this many directions. `Sweep::run` has an arm for each number.
pub(super) const MOST_UNROLLED_DIRECTIONS: usize = 4;
/// With more directions, a visit has enough to do while it waits for a message, so rows are not swept in pairs.
const MOST_PAIRED_DIRECTIONS: usize = 3;

/// Whether rows of a fixed length, which is 0 for any, get a [`RegularRun`].
const fn is_unrolled(stride: usize, has_sets: bool) -> bool {
    !has_sets && stride > 0 && stride <= LONGEST_UNROLLED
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
    pub(crate) costs: &'a mut [f32],
    pub(crate) messages: &'a mut [f32],
    pub(crate) survey: Option<Survey<'a>>,
    /// If there is one, each variable keeps so much more of its belief, where an edge ahead gets 1. All that it keeps
    /// then takes the place of its costs, and is left out of the bound.
    pub(crate) kept_share: Option<f32>,
}

/// A sweep at one variable of a run.
#[derive(Clone, Copy)]
struct Visit<'a> {
    variable: usize,
    direction: Direction,
    /// Those of the run's first variable, and how far this one's lie beyond them.
    links: Links<'a>,
    shift: Link,
    convex: Option<SoleConvex<'a>>,
}

impl Visit<'_> {
    /// From a run's first variable to the one so many steps on.
    #[inline(always)]
    fn further(self, edges: &Edges, steps: usize, stride: usize) -> Self {
        let edge = steps * edges.run_stride();
        Self {
            variable: self.variable + steps,
            shift: Link { start: edge * stride, edge, other: steps },
            ..self
        }
    }

    #[inline(always)]
    fn own(&self, link: Link) -> Link {
        let Link { start, edge, other } = self.shift;
        Link { start: link.start + start, edge: link.edge + edge, other: link.other + other }
    }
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
        let mut room = Room { belief: &mut belief, row: &mut row, lanes: &mut lanes, sets: &mut sets };
        let mut listed = vec![Link::default(); self.edges.largest_degree()];
        let (block, convex) = (self.variables.clone(), self.edge_costs.sole_convex());
        let first_edge = self.edges.first_edge(block.start);
        // Rows of different lengths do not move evenly along a run.
        let has_runs = !(self.edges.is_list() || SETS && N == 0);
        let (mut bound, mut beliefs) = (0.0, Vec::new());
        for direction in [Direction::Forward, Direction::Backward] {
            // Only the forward sweep surveys, and only the backward one gives the bound.
            let mut survey = self.survey.take();
            bound = 0.0;
            let mut runs = if has_runs { runs(self.edges, &block, direction) } else { Vec::new() };
            let needs_beliefs = survey.is_some() || self.kept_share.is_some();
            if is_unrolled(N * V::LANES, SETS)
                && convex.is_some()
                && !needs_beliefs
                && (2..=MOST_PAIRED_DIRECTIONS).contains(&self.edges.run_stride())
            {
                pair_rows(self.edges, &block, &mut runs);
            }
            for step in 0..if has_runs { runs.len() } else { block.len() } {
                let alone =
                    if direction == Direction::Forward { block.start + step } else { block.end - 1 - step };
                let run = runs.get(step).copied().unwrap_or(Run {
                    start: alone as u32,
                    length: 1,
                    has_partner: false,
                });
                let (variable, length) = (run.start as usize, run.length as usize);
                mrf_stop::count((length - 1) * stride);
                let start_of = |edge| self.message_start::<N, SETS>(edge, first_edge, stride);
                let links = Links::list(self.edges, &block, variable, direction, start_of, &mut listed);
                let first = Visit { variable, direction, links, shift: Link::default(), convex };
                let (room, survey, beliefs) = (&mut room, &mut survey, &mut beliefs);
                // A constant condition keeps the unrolled loops out of the other kernels, which saves minutes of compiling.
                if const { is_unrolled(N * V::LANES, SETS) }
                    && let Some(convex) = convex
                    && length > 1
                    && let Some(directions) = (2..=MOST_UNROLLED_DIRECTIONS)
                        .find(|&directions| links.are_regular(self.edges, variable, directions))
                {
                    bound += match directions {
                        2 => self.along_regular::<S, V, N, 2>(simd, convex, first, run, beliefs, survey),
                        3 => self.along_regular::<S, V, N, 3>(simd, convex, first, run, beliefs, survey),
                        _ => self.along_regular::<S, V, N, 4>(simd, convex, first, run, beliefs, survey),
                    };
                } else {
                    assert!(!run.has_partner, "only regular runs are paired");
                    bound += self.along_run::<S, V, N, SETS>(simd, first, length, room, survey);
                }
            }
        }
        bound
    }
}

impl Sweep<'_> {
    /// Visits so many variables from the `first` on, and returns their part of the bound.
    #[inline(always)]
    fn along_run<S: Simd, V: Vector<S>, const N: usize, const SETS: bool>(
        &mut self,
        simd: S,
        first: Visit<'_>,
        length: usize,
        room: &mut Room<'_, V>,
        survey: &mut Option<Survey<'_>>,
    ) -> f64 {
        let stride = if N == 0 { self.rows.stride } else { N * V::LANES };
        let prefetches = stride > SHORT_ROW || SETS || self.edges.is_list();
        let mut bound = 0.0;
        for step in 0..length {
            let steps = if first.direction == Direction::Forward { step } else { length - 1 - step };
            let visit = first.further(self.edges, steps, stride);
            if prefetches {
                self.look_ahead::<S, N, SETS>(simd, visit.variable, stride, visit.direction);
            }
            // Rows that are this call's own can stay in registers, whatever other calls do with theirs.
            let (mut belief, mut row) = ([V::all(simd, 0.0); N], [V::all(simd, 0.0); N]);
            let (belief, row) = if N == 0 {
                let vectors = if SETS { self.rows.len(visit.variable) } else { stride } / V::LANES;
                (&mut room.belief[..vectors], &mut room.row[..vectors])
            } else {
                (&mut belief[..], &mut row[..])
            };
            let room = Room { belief, row, lanes: room.lanes, sets: room.sets };
            bound += f64::from(self.visit::<S, V, N, SETS>(simd, visit, room, survey));
        }
        bound
    }

    /// The same for a [`RegularRun`].
    #[inline(always)]
    fn along_regular<S: Simd, V: Vector<S>, const N: usize, const D: usize>(
        &mut self,
        simd: S,
        convex: SoleConvex<'_>,
        first: Visit<'_>,
        run: Run,
        beliefs: &mut Vec<[V; N]>,
        survey: &mut Option<Survey<'_>>,
    ) -> f64 {
        let (start, is_forward, links) =
            (self.variables.start, first.direction == Direction::Forward, first.links.all);
        let (length, width) = (run.length as usize, run.length as isize + 2);
        let partner = (D <= MOST_PAIRED_DIRECTIONS && run.has_partner).then_some(if is_forward {
            width
        } else {
            -width
        });
        let run = RegularRun::<D> {
            convex,
            costs: self.costs,
            messages: self.messages,
            weights: &convex.weights[D * start..],
            first: first.variable - start,
            earlier: std::array::from_fn(|at| {
                links[if is_forward { 2 * D - 1 - at } else { at }].other - start
            }),
            length,
            share: 1.0 / (D as f32 + self.kept_share.unwrap_or(0.0)),
        };
        let (mut row, kept) = ([V::all(simd, 0.0); N], V::all(simd, 1.0 - D as f32 * run.share));
        beliefs.resize(beliefs.len().max(length), row);
        if !is_forward {
            let beliefs = &mut beliefs[..if self.kept_share.is_some() { length } else { 0 }];
            let bound = run.sweep::<S, V, N, false>(simd, partner, beliefs);
            for (&belief, at) in beliefs.as_flattened().iter().zip(N * (first.variable - start)..) {
                (kept * belief).store(self.costs, at);
            }
            return bound;
        }
        let bound =
            run.sweep::<S, V, N, true>(simd, partner, if survey.is_some() { beliefs } else { &mut [] });
        if let Some(survey) = survey {
            let first = Visit { links: Links { all: &links[D..2 * D], ahead: 0, behind: D }, ..first };
            for (steps, belief) in beliefs[..length].iter().enumerate() {
                let visit = first.further(self.edges, steps, N * V::LANES);
                self.note::<S, V, false>(simd, visit, belief, &mut row, &mut [], survey);
            }
        }
        bound
    }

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

    /// Asks for the rows of a variable that the sweep will soon come to.
    #[inline(always)]
    fn look_ahead<S: Simd, const N: usize, const SETS: bool>(
        &self,
        simd: S,
        variable: usize,
        stride: usize,
        direction: Direction,
    ) {
        let lookahead = if N == 0 { self.rows.lookahead } else { LOOKAHEAD.div_ceil(stride) };
        let ahead = |count| {
            if direction == Direction::Forward { variable + count } else { variable.wrapping_sub(count) }
        };
        if !self.variables.contains(&ahead(2 * lookahead)) {
            return;
        }
        self.prefetch::<S, N, SETS>(simd, ahead(lookahead), stride, direction);
        if SETS && N == 0 {
            self.edges.for_each_at(
                ahead(2 * lookahead),
                #[inline(always)]
                |edge| self.rows.prefetch(simd, edge.edge, edge.other),
            );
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

    /// Returns the variable's part of the bound.
    #[inline(always)]
    fn visit<S: Simd, V: Vector<S>, const N: usize, const SETS: bool>(
        &mut self,
        simd: S,
        visit: Visit<'_>,
        room: Room<'_, V>,
        survey: &mut Option<Survey<'_>>,
    ) -> f32 {
        let Visit { variable, links, convex, .. } = visit;
        let stride = room.belief.len() * V::LANES;
        let costs = &self.costs[self.costs_start::<N, SETS>(variable, stride)..][..stride];
        for (at, vector) in room.belief.iter_mut().enumerate() {
            *vector = V::load(simd, costs, at);
        }
        for &link in links.all {
            let message = &self.messages[visit.own(link).start..][..stride];
            for (at, vector) in room.belief.iter_mut().enumerate() {
                *vector = *vector + V::load(simd, message, at);
            }
        }
        if let Some(survey) = survey {
            self.note::<S, V, SETS>(simd, visit, room.belief, room.row, room.lanes, survey);
        }

        // Sends messages along the edges ahead, which takes constants out of the terms.
        let shares = links.ahead.max(links.behind).max(1) as f32 + self.kept_share.unwrap_or(0.0);
        let (share, mut taken) = (1.0 / shares, 0.0);
        let side = if visit.direction == Direction::Forward { Side::First } else { Side::Second };
        for &link in &links.all[..links.ahead] {
            let link = visit.own(link);
            let message = &mut self.messages[link.start..];
            for (at, (vector, &belief)) in room.row.iter_mut().zip(&*room.belief).enumerate() {
                *vector = V::all(simd, share) * belief - V::load(simd, &message[..stride], at);
            }
            if SETS {
                let out = &mut message[..if N == 0 { self.rows.len(link.other) } else { stride }];
                let cost = self.edge_costs.at(link.edge);
                taken +=
                    cost.transform_between(simd, self.sets, [variable, link.other], room.row, out, room.sets);
                continue;
            }
            taken += match convex {
                Some(convex) => convex.transform(simd, convex.weights[link.edge], room.row),
                None => self.edge_costs.at(link.edge).transform(simd, side, room.row, room.lanes),
            };
            for (at, vector) in room.row.iter().enumerate() {
                vector.store(&mut message[..stride], at);
            }
        }
        let kept = (shares - links.ahead as f32) * share;
        if self.kept_share.is_none() {
            return if kept > 0.0 { taken + kept * least_of(room.belief) } else { taken };
        } else if visit.direction == Direction::Backward {
            let start = self.costs_start::<N, SETS>(variable, stride);
            for (at, &belief) in room.belief.iter().enumerate() {
                (V::all(simd, kept) * belief).store(&mut self.costs[start..], at);
            }
        }
        taken
    }

    #[inline(always)]
    fn note<S: Simd, V: Vector<S>, const SETS: bool>(
        &self,
        simd: S,
        visit: Visit<'_>,
        belief: &[V],
        row: &mut [V],
        lanes: &mut [f32],
        survey: &mut Survey<'_>,
    ) {
        let (own, level) = (visit.variable - self.variables.start, level_of(belief));
        let is_short = !SETS && belief.len() * V::LANES <= WORD_BITS;
        let agreed = visit.convex.filter(|_| is_short).and_then(|_| self.label_behind(visit, survey.labels));
        // Under a metric, a best label that the neighbours have stays the best. A branch spares the wait for their labels.
        survey.labels[own] = match agreed {
            Some(label) if bits_at_most(belief, level) >> label & 1 == 1 => label,
            _ => self.rounded::<S, V, SETS>(simd, visit, belief, row, lanes, survey.labels),
        };

        let limit = level + V::all(simd, survey.margin);
        if is_short {
            return survey.candidates[own] = bits_at_most(belief, limit);
        }
        let start = first_word(self.rows, visit.variable) - first_word(self.rows, self.variables.start);
        for (word, vectors) in survey.candidates[start..].iter_mut().zip(belief.chunks(WORD_BITS / V::LANES))
        {
            *word = bits_at_most(vectors, limit);
        }
    }

    /// The label of the neighbours behind, if there are any and they have the same.
    #[inline(always)]
    fn label_behind(&self, visit: Visit<'_>, labels: &[u16]) -> Option<u16> {
        let behind = &visit.links.all[visit.links.all.len() - visit.links.behind..];
        let mut labels = behind.iter().map(|&link| labels[visit.own(link).other - self.variables.start]);
        let label = labels.next()?;
        labels.all(|other| other == label).then_some(label)
    }

    /// The position of the best label, given the `labels` of the neighbours behind.
    #[inline(always)]
    fn rounded<S: Simd, V: Vector<S>, const SETS: bool>(
        &self,
        simd: S,
        visit: Visit<'_>,
        belief: &[V],
        row: &mut [V],
        lanes: &mut [f32],
        labels: &[u16],
    ) -> u16 {
        let (first, Visit { variable, links, .. }) = (self.variables.start, visit);
        let stride = belief.len() * V::LANES;
        row.copy_from_slice(belief);
        for &link in &links.all[links.all.len() - links.behind..] {
            let link = visit.own(link);
            let cost = self.edge_costs.at(link.edge);
            let chosen = usize::from(labels[link.other - first]);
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
        first_at_most(row, level_of(row)) as u16
    }
}
