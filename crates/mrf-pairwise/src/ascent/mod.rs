//! Block ascent in `f32` with one message per edge, and with momentum.
//!
//! Plain sweeps move reduced cost across a flat region like a diffusion. So each advance starts from beyond the last
//! one's messages, as in Nesterov's method. The best messages are kept, and an advance that falls short starts from
//! them.

mod blocks;
mod fold;
mod messages;
mod notes;
mod sweep;

pub(crate) use messages::Messages;
pub(crate) use notes::Notes;

use crate::layout::{is_metric, split_among};
use crate::ranks::{Ranks, Turn};
use crate::transform::Transform;
use crate::vector::{Aligned, FORBIDDEN, run_kernel, stride_for};
use blocks::{Inbound, Partition, Partitions};
use fold::Fold;
use messages::LOAD_TASK;
use mrf_bounds::{EdgeMessages, Edges, Pairwise};
use mrf_core::plumbing::Stop;
use notes::WORD_BITS;
use rayon::prelude::*;
use simd_math::{Level, Simd, dispatch, rows};
use std::ops::Range;
use sweep::{Survey, Sweep};

/// Any more, and `f32` noise builds up along the directions in which the bound is flat.
const MOST_MOMENTUM: f32 = 0.95;
/// After k advances the momentum is `k / (k + delay)`.
const METRIC_DELAY: u32 = 1;
/// It comes later for costs that are no metric, whose messages leap when a contour moves.
const NON_METRIC_DELAY: u32 = 3;

/// How the messages in hand compare with those that are kept.
#[derive(Clone, Copy, PartialEq)]
enum Standing {
    /// They are the best, after so many advances that all gained.
    Ahead(u32),
    Behind,
    /// Another method has changed them, and they have not caught up yet.
    Replaced,
}

/// Block ascent on one message per edge.
pub struct Ascent<'m> {
    pairwise: &'m Pairwise<'m>,
    transform: Transform,
    partitions: Partitions,
    pub(crate) ranks: Ranks<'m>,
    /// Each variable's costs less their minimum, and the sum of all minima.
    costs: Aligned,
    offset: f64,
    weights: Vec<f32>,
    messages: Messages,
    /// `None` if memory is short. There is no momentum then.
    kept: Option<Messages>,
    standing: Standing,
    /// The bound of the best messages, as far as `f32` knows it.
    pub bound: f64,
    /// That of the latest.
    pub(crate) latest_bound: f64,
    pub(crate) notes: Notes,
}

/// Writes a variable's costs less their minimum, which it returns.
#[inline(always)]
fn load_costs<S: Simd>(simd: S, unary: &[f64], per_cost: f64, row: &mut [f32]) -> f64 {
    let least = rows::min(simd, unary);
    let (live, padding) = row.split_at_mut(unary.len());
    for (stored, &cost) in live.iter_mut().zip(unary) {
        let cost = ((cost - least) * per_cost) as f32;
        *stored = if cost < FORBIDDEN { cost } else { FORBIDDEN };
    }
    padding.fill(FORBIDDEN);
    least
}

/// Writes the rows of the variables from `first` on, and returns the sum of the minima of those in `own`.
#[inline(always)]
fn load_rows<S: Simd>(
    simd: S,
    pairwise: &Pairwise<'_>,
    own: Range<usize>,
    first: usize,
    unit: f64,
    stride: usize,
    rows: &mut [f32],
) -> f64 {
    let mut minima = 0.0;
    for (row, variable) in rows.chunks_exact_mut(stride).zip(first..) {
        let least = load_costs(simd, pairwise.unary(variable), 1.0 / unit, row);
        minima += if own.contains(&variable) { least } else { 0.0 };
    }
    minima
}

/// Takes what [`Fold`] has added back out of the rows of the block that starts at `first`.
#[inline(always)]
fn unfold<S: Simd>(
    simd: S,
    pairwise: &Pairwise<'_>,
    first: usize,
    inbound: &[Inbound],
    per_cost: f64,
    stride: usize,
    costs: &mut [f32],
) {
    for &Inbound { row, .. } in inbound {
        load_costs(simd, pairwise.unary(first + row), per_cost, &mut costs[row * stride..][..stride]);
    }
}

/// Per edge number: the weight in the rows' unit, or 0 if there is no such edge.
fn load_weights(edges: &Edges, unit: f64) -> Vec<f32> {
    let mut weights = vec![0.0; edges.edge_numbers()];
    let task = |first: usize| first..edges.variables().min(first + LOAD_TASK);
    let tasks: Vec<_> = (0..edges.variables()).step_by(LOAD_TASK).map(task).collect();
    let parts = split_among(&tasks, &mut weights, |variable| edges.first_edge(variable));
    parts.into_par_iter().zip(&tasks).for_each(|(weights, variables)| {
        let base = edges.first_edge(variables.start);
        for variable in variables.clone() {
            edges.for_each_later(variable, |edge| weights[edge.edge - base] = (edge.weight / unit) as f32);
        }
    });
    weights
}

impl<'m> Ascent<'m> {
    /// The bytes that it needs without momentum.
    pub(crate) fn bytes(edges: &Edges) -> usize {
        let stride = stride_for(edges.labels());
        let weights_and_costs = size_of::<f32>() * (edges.edge_numbers() + edges.variables() * stride);
        let notes = size_of::<u64>() * stride.div_ceil(WORD_BITS) + 2 * size_of::<u16>();
        Messages::bytes(edges, stride) + weights_and_costs + edges.variables() * notes
    }

    /// The bytes that momentum adds: a second copy of the messages.
    pub(crate) fn momentum_bytes(edges: &Edges) -> usize {
        Messages::bytes(edges, stride_for(edges.labels()))
    }

    /// Starts from zero messages. Rows hold costs in multiples of `unit`.
    pub fn new(pairwise: &'m Pairwise<'m>, unit: f64, has_momentum: bool) -> Self {
        let edges = pairwise.edges();
        let stride = stride_for(edges.labels());
        let ranks = Ranks::new(pairwise);
        let mut costs = Aligned::zeros(edges.variables() * stride);
        let load = |(task, rows): (usize, &mut [f32])| {
            let first = task * LOAD_TASK;
            dispatch!(Level::new(), simd => load_rows(simd, pairwise, ranks.range(Turn::Own), first, unit, stride, rows))
        };
        let minima: Vec<f64> = costs.par_chunks_mut(LOAD_TASK * stride).enumerate().map(load).collect();
        let offset = pairwise.model().constant() + ranks.sum(minima.iter().sum());
        let words = stride.div_ceil(WORD_BITS);
        Self {
            pairwise,
            weights: load_weights(edges, unit),
            transform: Transform::new(edges, stride),
            partitions: Partitions::new(
                edges,
                [Turn::Staggered, Turn::Own].map(|turn| ranks.range(turn)),
                stride,
            ),
            ranks,
            costs,
            offset,
            messages: Messages::zeros(edges, stride, unit),
            kept: has_momentum.then(|| Messages::zeros(edges, stride, unit)),
            standing: Standing::Ahead(0),
            bound: offset,
            latest_bound: offset,
            notes: Notes { labels: Vec::new(), candidates: vec![0; edges.variables() * words], words },
        }
    }

    /// The bound without any messages.
    pub(crate) fn offset(&self) -> f64 {
        self.offset
    }

    /// Starts from these messages, unless their bound, by `evaluate`, is worse than that of none.
    pub(crate) fn adopt(&mut self, start: &dyn EdgeMessages, evaluate: impl FnOnce(&Messages) -> f64) {
        self.messages.load(self.pairwise.edges(), start);
        match evaluate(&self.messages) {
            bound if bound >= self.offset => self.bound = bound,
            _ => self.messages.values.fill(0.0),
        }
    }

    /// The work of an advance, in about nanoseconds.
    pub(crate) fn work(&self) -> f64 {
        2.0 * self.ranks.edges * self.transform.work()
    }

    /// The bytes that an advance reads and writes: four sweeps, and the extrapolation of both copies.
    pub(crate) fn traffic(&self) -> usize {
        const SWEEPS: usize = 4;
        const COPIES: usize = 2;
        let read_only = size_of_val(&self.costs[..]) + size_of_val(&self.weights[..]);
        SWEEPS * read_only + 2 * (SWEEPS + COPIES) * size_of_val(&self.messages.values[..])
    }

    /// The messages of the last sweep, which need not be the best.
    pub(crate) fn latest(&self) -> &Messages {
        &self.messages
    }

    pub(crate) fn best(&self) -> &Messages {
        self.kept.as_ref().filter(|_| !matches!(self.standing, Standing::Ahead(_))).unwrap_or(&self.messages)
    }

    pub(crate) fn into_best(self) -> Messages {
        self.kept.filter(|_| !matches!(self.standing, Standing::Ahead(_))).unwrap_or(self.messages)
    }

    pub(crate) fn is_behind(&self) -> bool {
        self.standing == Standing::Behind
    }

    /// The latest messages for another method to change, if the best can be kept meanwhile.
    pub(crate) fn replace(&mut self) -> Option<&mut Messages> {
        let kept = self.kept.as_mut()?;
        if let Standing::Ahead(_) = std::mem::replace(&mut self.standing, Standing::Replaced) {
            kept.copy_from(&self.messages);
        }
        Some(&mut self.messages)
    }

    /// Sweeps there and back over each partition. With a `margin`, in costs, it takes `Notes`.
    pub fn advance(&mut self, margin: Option<f64>, stop: &Stop) {
        let delay = if is_metric(self.pairwise.edges()) { METRIC_DELAY } else { NON_METRIC_DELAY };
        let streak = match (&mut self.kept, self.standing) {
            (Some(kept), Standing::Ahead(streak)) => {
                self.messages.extrapolate(kept, (streak as f32 / (streak + delay) as f32).min(MOST_MOMENTUM));
                streak
            }
            (Some(kept), Standing::Behind) => {
                self.messages.copy_from(kept);
                0
            }
            _ => 0,
        };
        let bound =
            self.iterate(Turn::Staggered, None, stop).and_then(|_| self.iterate(Turn::Own, margin, stop));
        self.latest_bound = bound.unwrap_or(self.offset);
        // Plain sweeps from the best messages lower no bound, whatever its rounding says.
        let is_plain = streak == 0 && self.standing != Standing::Replaced;
        match bound {
            Some(bound) if is_plain || bound >= self.bound => {
                let streak = if self.standing == Standing::Replaced { 0 } else { streak + 1 };
                self.bound = bound;
                self.standing = Standing::Ahead(streak);
            }
            _ if self.standing == Standing::Replaced => {}
            _ => self.standing = Standing::Behind,
        }
    }

    /// Returns the bound, unless it was stopped between two blocks.
    fn iterate(&mut self, turn: Turn, margin: Option<f64>, stop: &Stop) -> Option<f64> {
        let Self { pairwise, transform, costs, weights, messages, notes, .. } = self;
        let edges = &**pairwise.edges();
        let Partition { blocks, inbound } = match turn {
            Turn::Staggered => &self.partitions.staggered,
            Turn::Own => &self.partitions.own,
        };
        let stride = messages.stride;
        let per_cost = 1.0 / messages.unit;
        let mut rows = split_among(blocks, costs, |variable| variable * stride);
        rows.par_iter_mut().zip(inbound).for_each(|(costs, inbound)| {
            run_kernel(stride, Fold { transform, labels: edges.labels(), messages, costs, inbound });
        });
        let mut labels = vec![0; if margin.is_some() { edges.variables() } else { 0 }];
        let surveys = split_among(blocks, &mut labels, |variable| margin.map_or(0, |_| variable))
            .into_iter()
            .zip(split_among(blocks, &mut notes.candidates, |variable| variable * notes.words))
            .map(|(labels, candidates)| {
                Some(Survey { labels, candidates, margin: (margin? * per_cost) as f32 })
            });
        let own_messages =
            split_among(blocks, &mut messages.values, |variable| edges.first_edge(variable) * stride);
        let parts: Vec<_> = surveys.zip(own_messages).zip(rows).collect();
        let parts = parts.into_par_iter().with_max_len(1).enumerate();
        let bounds = parts.map(|(at, ((survey, messages), costs))| {
            let (variables, inbound) = (blocks[at].clone(), &inbound[at]);
            let first = variables.start;
            let sweep = Sweep { edges, transform, stride, weights, variables, costs, messages, survey };
            let bound = (!stop.is_set()).then(|| run_kernel(stride, sweep));
            dispatch!(Level::new(), simd => unfold(simd, pairwise, first, inbound, per_cost, stride, costs));
            bound
        });
        let own_sum = bounds.collect::<Vec<_>>().into_iter().sum::<Option<f64>>();
        let ranks = self.ranks;
        ranks.exchange(turn, &mut messages.values, |variable| edges.first_edge(variable) * stride);
        let sum = Some(ranks.sum(own_sum.unwrap_or(f64::NAN))).filter(|sum| !sum.is_nan())?;
        if margin.is_some() {
            ranks.exchange(turn, &mut labels, |variable| variable);
            ranks.exchange(turn, &mut notes.candidates, |variable| variable * notes.words);
            notes.labels = labels;
        }
        Some(self.offset + messages.unit * sum)
    }
}
