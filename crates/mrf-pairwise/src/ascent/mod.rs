//! Block ascent in `f32` with one message per edge, and with momentum.
//!
//! Plain sweeps move reduced cost across a flat region like a diffusion. So each advance starts from beyond the last
//! one's messages, as in Nesterov's method. The best messages are kept, and an advance that falls short starts from
//! them.

pub(crate) mod blocks;
mod coarse;
mod fold;
mod links;
mod messages;
mod notes;
mod prices;
mod regular;
mod sweep;

pub(crate) use messages::Messages;
pub(crate) use notes::Notes;
pub(crate) use prices::PriceRange;

use crate::costs::EdgeCosts;
use crate::layout::split_among;
use crate::ranks::{Ranks, Turn};
use crate::rows::Rows;
use crate::scale::Scale;
use crate::vector::{Aligned, FORBIDDEN, run_kernel};
use blocks::{Inbound, Partition, Partitions};
use fold::Fold;
use mrf_bounds::{EdgeMessages, Pairwise};
use mrf_simd::{Level, Simd, dispatch, rows};
use mrf_stop::Stop;
use notes::first_word;
use prices::Prices;
use rayon::prelude::*;
use std::ops::Range;
use std::sync::Arc;
use sweep::{Survey, Sweep};

/// What the rows of a sweep or of a bound take on each thread, for a label.
const SCRATCH_BYTES: usize = 96;
/// The variables of one parallel task of a simple pass.
const LOAD_TASK: usize = 1 << 12;
/// Any more, and `f32` noise builds up along the directions in which the bound is flat.
const MOST_MOMENTUM: f32 = 0.95;
/// Where the data are weak, reduced cost must travel across the whole image.
const MOST_WEAK_MOMENTUM: f32 = 0.97;
/// After k advances the momentum is `k / (k + delay)`.
const METRIC_DELAY: u32 = 1;
/// It comes later for costs that are no metric, whose messages leap when a contour moves.
const NON_METRIC_DELAY: u32 = 3;

/// What a variable keeps for the cliques, where each edge ahead gets 1. More starves the sweeps, and less the cliques.
const KEPT_SHARE: f32 = 0.5;
/// The work of a clique for each lane of a member's row, in about nanoseconds.
const PRICE_WORK: f64 = 2.0;
/// What an edge saves in a regular run, where its rows are not looked up.
const UNROLLED_SAVING: f64 = 18.0;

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
    pub(crate) scale: Scale,
    pub(crate) edge_costs: EdgeCosts,
    partitions: Partitions,
    pub(crate) ranks: Ranks<'m>,
    /// Each variable's costs less their minimum, and the sum of all terms' minima. With cliques, each turn adds their prices,
    /// and ends with the shares that the variables keep.
    costs: Aligned,
    offset: f64,
    /// The cliques' part of that sum.
    clique_minima: f64,
    prices: Prices,
    /// No one else has them, so changing them copies nothing. It only tells the trusted core that they have changed.
    messages: Arc<Messages>,
    /// `None` if memory is short. There is no momentum then.
    kept: Option<Arc<Messages>>,
    standing: Standing,
    advances: usize,
    /// Whether it was given messages.
    is_warm: bool,
    /// Whether it took them from a coarser grid.
    is_from_coarse: bool,

    /// The bound of the best messages, as far as `f32` knows it.
    pub bound: f64,
    /// That of the latest.
    pub(crate) latest_bound: f64,
    pub(crate) notes: Notes,
}

/// Writes a variable's costs less their minimum, which it returns.
#[inline(always)]
pub(crate) fn load_costs<S: Simd>(simd: S, unary: &[f64], per_cost: f64, row: &mut [f32]) -> f64 {
    let least = rows::min(simd, unary);
    let (live, padding) = row.split_at_mut(unary.len());
    for (stored, &cost) in live.iter_mut().zip(unary) {
        let cost = ((cost - least) * per_cost) as f32;
        *stored = if cost < FORBIDDEN { cost } else { FORBIDDEN };
    }
    padding.fill(FORBIDDEN);
    least
}

/// Writes the rows of some variables into `costs`, which starts with that of `first`. Returns the sum of the minima of
/// those in `counted`.
#[inline(always)]
fn load_rows<S: Simd>(
    simd: S,
    pairwise: &Pairwise<'_>,
    (rows, per_cost): (&Rows, f64),
    variables: impl Iterator<Item = usize>,
    counted: Range<usize>,
    first: usize,
    costs: &mut [f32],
) -> f64 {
    let mut minima = 0.0;
    for variable in variables {
        let row = &mut costs[rows.of_variable(variable) - rows.of_variable(first)..][..rows.len(variable)];
        let least = load_costs(simd, pairwise.unary(variable), per_cost, row);
        minima += if counted.contains(&variable) { least } else { 0.0 };
    }
    minima
}

/// Writes all rows of `costs`, with the prices among these messages. Returns the sum of the minima of this rank's variables.
fn load_all(pairwise: &Pairwise<'_>, ranks: Ranks<'_>, messages: &Messages, costs: &mut [f32]) -> f64 {
    let (edges, rows) = (pairwise.edges(), &*messages.rows);
    let task = |first| first..edges.variables().min(first + LOAD_TASK);
    let tasks: Vec<_> = (0..edges.variables()).step_by(LOAD_TASK).map(task).collect();
    let load = |(costs, task): (&mut [f32], &Range<usize>)| {
        let (own, per_cost) = (ranks.range(Turn::Own), 1.0 / messages.unit);
        dispatch!(Level::new(), simd => {
            let minima = load_rows(simd, pairwise, (rows, per_cost), task.clone(), own, task.start, costs);
            if !edges.cliques().is_empty() {
                for (variable, row) in task.clone().zip(costs.chunks_exact_mut(rows.stride)) {
                    for &member in edges.cliques().at(variable) {
                        mrf_stop::count(row.len());
                        row.iter_mut().zip(messages.row(edges.message_of(member))).for_each(|(cost, price)| *cost += price);
                    }
                }
            }
            minima
        })
    };
    let parts = split_among(&tasks, costs, |variable| rows.of_variable(variable));
    parts.into_par_iter().zip(&tasks).map(load).collect::<Vec<f64>>().iter().sum()
}

impl<'m> Ascent<'m> {
    /// The bytes that it needs without momentum.
    pub(crate) fn bytes(pairwise: &Pairwise<'_>) -> usize {
        let (edges, rows) = (pairwise.edges(), Rows::new(pairwise));
        // Sets have their labels beside their costs.
        let costs = size_of::<f32>() * rows.of_variable(edges.variables()) * (1 + usize::from(rows.has_sets));
        let notes = size_of::<u64>() * first_word(&rows, edges.variables())
            + 2 * size_of::<u16>() * edges.variables();
        let scratch = SCRATCH_BYTES * edges.labels() * rayon::current_num_threads();
        let prices = Prices::bytes(edges.cliques(), rows.stride);
        (Messages::bytes(edges, &rows) + costs + notes + scratch + prices)
            .saturating_add(EdgeCosts::bytes(edges))
    }

    /// Starts from zero messages. It has momentum if `reserve` grants the bytes of a second copy of them.
    pub fn new(pairwise: &'m Pairwise<'m>, reserve: impl FnOnce(usize) -> bool) -> Self {
        let (edges, ranks, rows) = (pairwise.edges(), Ranks::new(pairwise), Arc::new(Rows::new(pairwise)));
        let (variables, scale) = (edges.variables(), Scale::new(pairwise, ranks));
        let edge_costs = EdgeCosts::new(pairwise, ranks, &scale, &rows);
        let has_momentum = !ranks.any(!reserve(Messages::bytes(edges, &rows)));
        let mut messages = Messages::zeros(edges, rows.clone(), scale.unit);
        messages.touch();
        let mut costs = Aligned::zeros(rows.of_variable(variables));
        let minima = load_all(pairwise, ranks, &messages, &mut costs);
        let clique_minima = prices::sum_of_minima(edges.cliques(), edges.labels());
        let offset = pairwise.model().constant() + ranks.sum(minima) + edge_costs.offset + clique_minima;
        let turns = [Turn::Staggered, Turn::Own].map(|turn| ranks.range(turn));
        Self {
            pairwise,
            scale,
            edge_costs,
            partitions: Partitions::new(edges, turns, costs.len()),
            ranks,
            costs,
            offset,
            clique_minima,
            prices: Prices::new(edges.cliques(), edges.labels(), rows.stride, scale.unit),
            messages: Arc::new(messages),
            kept: has_momentum.then(|| Arc::new(Messages::zeros(edges, rows.clone(), scale.unit))),
            standing: Standing::Ahead(0),
            advances: 0,
            is_warm: false,
            is_from_coarse: false,
            bound: offset,
            latest_bound: offset,
            notes: Notes::new(rows, variables),
        }
    }

    pub(crate) fn has_momentum(&self) -> bool {
        self.kept.is_some()
    }

    /// The bound without any messages.
    pub(crate) fn offset(&self) -> f64 {
        self.offset
    }

    /// Starts from these messages, unless their bound, by `evaluate`, is worse than that of none.
    pub(crate) fn adopt(&mut self, start: &dyn EdgeMessages, evaluate: impl FnOnce(&Messages) -> f64) {
        self.is_warm = true;
        Arc::make_mut(&mut self.messages).load(self.pairwise, &self.edge_costs, start);
        match evaluate(&self.messages) {
            bound if bound >= self.offset => self.bound = bound,
            _ => Arc::make_mut(&mut self.messages).values.fill(0.0),
        }
    }

    /// The partitions that an advance sweeps: both, unless one block has all variables. Momentum after each of two
    /// different partitions is unstable.
    pub(crate) fn turns(&self) -> usize {
        if self.partitions.own.blocks.len() == 1 && !self.pairwise.is_shared() { 1 } else { 2 }
    }

    /// That of an edge in a pair of sweeps.
    fn edge_work(&self) -> f64 {
        let (edges, rows) = (self.pairwise.edges(), &self.messages.rows);
        let is_unrolled = self.edge_costs.sole_convex().is_some()
            && (2..=sweep::MOST_UNROLLED_DIRECTIONS).contains(&edges.run_stride())
            && !rows.has_sets
            && rows.stride <= sweep::LONGEST_UNROLLED;
        self.edge_costs.work - if is_unrolled { UNROLLED_SAVING } else { 0.0 }
    }

    /// The work of an advance, in about nanoseconds.
    pub(crate) fn work(&self) -> f64 {
        let prices = self.pairwise.edges().cliques().member_count() * self.messages.rows.stride;
        self.turns() as f64 * (self.ranks.edges * self.edge_work() + PRICE_WORK * prices as f64)
    }

    /// The bytes that an advance reads and writes: two sweeps a turn, and the extrapolation of both copies.
    pub(crate) fn traffic(&self) -> usize {
        const COPIES: usize = 2;
        let (sweeps, read_only) =
            (2 * self.turns(), size_of_val(&self.costs[..]) + self.edge_costs.traffic());
        sweeps * read_only + 2 * (sweeps + COPIES) * size_of_val(&self.messages.values[..])
    }

    /// The messages of the last sweep, which need not be the best.
    pub(crate) fn latest(&self) -> &Messages {
        &self.messages
    }

    pub(crate) fn best(&self) -> &Arc<Messages> {
        self.kept.as_ref().filter(|_| !matches!(self.standing, Standing::Ahead(_))).unwrap_or(&self.messages)
    }

    pub(crate) fn into_best(self) -> Arc<Messages> {
        self.kept.filter(|_| !matches!(self.standing, Standing::Ahead(_))).unwrap_or(self.messages)
    }

    pub(crate) fn is_behind(&self) -> bool {
        self.standing == Standing::Behind
    }

    /// The latest messages for another method to change, if the best can be kept meanwhile.
    pub(crate) fn replace(&mut self) -> Option<&mut Messages> {
        let kept = self.kept.as_mut()?;
        if let Standing::Ahead(_) = std::mem::replace(&mut self.standing, Standing::Replaced) {
            Arc::make_mut(kept).copy_from(&self.messages);
        }
        Some(Arc::make_mut(&mut self.messages))
    }

    /// Sweeps there and back over each partition. With a `margin`, in costs, it takes `Notes`.
    pub fn advance(&mut self, margin: Option<f64>, stop: &Stop) {
        let delay = if self.scale.is_metric { METRIC_DELAY } else { NON_METRIC_DELAY };
        let most = if self.scale.has_weak_data { MOST_WEAK_MOMENTUM } else { MOST_MOMENTUM };
        let messages = Arc::make_mut(&mut self.messages);
        let streak = match (self.kept.as_mut().map(Arc::make_mut), self.standing) {
            // Both copies still hold zeros.
            (Some(_), Standing::Ahead(0)) if self.advances == 0 && !self.is_warm => 0,
            (Some(kept), Standing::Ahead(streak)) => {
                if self.advances == usize::from(!self.is_warm) {
                    kept.touch();
                }
                // The copy does not hold a coarse start.
                let has_direction = !(self.is_from_coarse && self.advances == 1);
                let momentum = (streak as f32 / (streak + delay) as f32).min(most);
                messages.extrapolate(kept, if has_direction { momentum } else { 0.0 });
                streak
            }
            (Some(kept), Standing::Behind) => {
                messages.copy_from(kept);
                0
            }
            _ => 0,
        };
        self.advances += 1;
        let goes_on = self.turns() == 1 || self.iterate(Turn::Staggered, None, stop).is_some();
        let bound = if goes_on { self.iterate(Turn::Own, margin, stop) } else { None };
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

    /// After the first advance: half of one, without momentum and so without a copy of the messages. It takes `Notes`.
    pub(crate) fn sweep_again(&mut self, stop: &Stop) {
        if let Some(bound) = self.iterate(Turn::Own, Some(0.0), stop) {
            (self.bound, self.latest_bound) = (bound, bound);
        }
    }

    /// Returns the bound, unless it was stopped between two blocks.
    fn iterate(&mut self, turn: Turn, margin: Option<f64>, stop: &Stop) -> Option<f64> {
        let Self { pairwise, edge_costs, costs, messages, notes, .. } = self;
        let (edges, messages) = (&**pairwise.edges(), Arc::make_mut(messages));
        let kept_share = (!edges.cliques().is_empty()).then_some(KEPT_SHARE);
        if kept_share.is_some() {
            load_all(pairwise, self.ranks, messages, costs);
        }
        let Partition { blocks, inbound } = match turn {
            Turn::Staggered => &self.partitions.staggered,
            Turn::Own => &self.partitions.own,
        };
        let (sets, edge_costs, rows) = (pairwise.sets(), &*edge_costs, messages.rows.clone());
        let (rows, per_cost) = (&*rows, 1.0 / messages.unit);
        let first_message = |variable| rows.of_edge(edges.first_edge(variable));
        let first_word = |variable| first_word(rows, variable);
        let mut own_costs = split_among(blocks, costs, |variable| rows.of_variable(variable));
        own_costs.par_iter_mut().zip(inbound).zip(blocks).for_each(|((costs, inbound), block)| {
            run_kernel(rows, Fold { pairwise, edge_costs, messages, costs, first: block.start, inbound });
        });
        let mut labels = vec![0; if margin.is_some() { edges.variables() } else { 0 }];
        let surveys = split_among(blocks, &mut labels, |variable| margin.map_or(0, |_| variable))
            .into_iter()
            .zip(split_among(blocks, &mut notes.candidates, first_word))
            .map(|(labels, candidates)| {
                Some(Survey { labels, candidates, margin: (margin? * per_cost) as f32 })
            });
        let own_messages = split_among(blocks, &mut messages.values, first_message);
        let parts: Vec<_> = surveys.zip(own_messages).zip(own_costs).collect();
        let parts = parts.into_par_iter().with_max_len(1).enumerate();
        let bounds = parts.map(|(at, ((survey, messages), costs))| {
            let (variables, first) = (blocks[at].clone(), blocks[at].start);
            let sweep = Sweep { edges, sets, edge_costs, rows, variables, costs, messages, survey, kept_share };
            let bound = (!stop.is_set()).then(|| run_kernel(rows, sweep));
            // Takes what was folded back out, unless the rows now hold the shares.
            let folded = inbound[at].iter().filter(|_| kept_share.is_none()).map(|&Inbound { to, .. }| to);
            dispatch!(Level::new(), simd => load_rows(simd, pairwise, (rows, per_cost), folded, 0..0, first, costs));
            bound
        });
        let own_sum = bounds.collect::<Vec<_>>().into_iter().sum::<Option<f64>>();
        let ranks = self.ranks;
        ranks.exchange(turn, &mut messages.values, first_message);
        let sum = Some(ranks.sum(own_sum.unwrap_or(f64::NAN))).filter(|sum| !sum.is_nan())?;
        if margin.is_some() {
            ranks.exchange(turn, &mut labels, |variable| variable);
            ranks.exchange(turn, &mut notes.candidates, first_word);
            notes.labels = labels;
        }
        let mut bound = self.offset + messages.unit * sum;
        if kept_share.is_some() {
            let prices = &mut messages.values[rows.of_edge(edges.edge_numbers())..];
            bound += self.prices.update(edges.cliques(), costs, prices) - self.clique_minima;
        }
        Some(bound)
    }
}
