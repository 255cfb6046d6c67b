//! The labelling, and the expansion and fusion moves that improve it.
//!
//! A move offers some variables another label each, and one minimum cut decides who takes it. The messages say
//! where a label can gain, so a move needs only a small part of the graph.
//!
//! Sources: Boykov, Veksler and Zabih (2001), "Fast approximate energy minimization via graph cuts"; Lempitsky, Rother,
//! Roth and Blake (2010), "Fusion moves for Markov random field optimization".

mod mover;
mod network;
mod tallies;

use crate::ascent::{Messages, Notes};
use crate::costs::{EdgeCosts, Side};
use crate::layout::split_among;
use crate::ranks::{Ranks, Turn};
use mover::{Mover, Offer};
use mrf_bounds::{Edges, Pairwise};
use mrf_core::plumbing::Budget;
use mrf_simd::rows::argmin;
use rayon::prelude::*;
use std::ops::Range;
use tallies::Tallies;

/// A block of expansions has about this many candidates. Smaller blocks feed more threads, but have more borders.
const BLOCK_CANDIDATES: usize = 1 << 16;
/// It has at least this many variables, however many candidates each has.
const LEAST_BLOCK_VARIABLES: usize = 1 << 12;
/// It is this many times as long as its border, which must rest.
const BLOCK_PER_BORDER: usize = 8;
/// The multiples of this spread evenly over the unit interval, and so the borders of successive rounds over a block.
const GOLDEN_RATIO: f64 = 0.618_033_988_749_895;
/// The margin of the first rounds, in which many labels are in doubt and a wider one would make the cuts large.
const FIRST_MARGIN: f64 = 0.25;
/// The margin once a round has moved on under half of the variables.
const SETTLED_MARGIN: f64 = 0.5;
/// The work for each variable in a cut, and for each that a pass looks at, in about nanoseconds per edge.
const TAKER_WORK: f64 = 130.0;
const PASS_WORK: f64 = 10.0;
/// The bytes for each variable, and for each edge of the largest cut.
const VARIABLE_BYTES: usize = 64;
const EDGE_BYTES: usize = 48;

pub(crate) struct Labelling<'m> {
    pairwise: &'m Pairwise<'m>,
    ranks: Ranks<'m>,
    unit: f64,
    /// By their positions; empty until there is a first proposal.
    pub(crate) labels: Vec<u16>,
    rounds: usize,
    /// A label is a candidate if its belief is within this many typical jumps of the best.
    pub(crate) margin: f64,
}

impl<'m> Labelling<'m> {
    /// The bytes that its moves need at most.
    pub(crate) fn bytes(edges: &Edges) -> usize {
        let cliques = Tallies::bytes(edges.cliques(), edges.labels(), EDGE_BYTES);
        VARIABLE_BYTES * edges.variables() + EDGE_BYTES * edges.edge_numbers() + cliques
    }

    pub(crate) fn new(pairwise: &'m Pairwise<'m>, ranks: Ranks<'m>, unit: f64, labels: Vec<u16>) -> Self {
        Self { pairwise, ranks, unit, labels, rounds: 0, margin: FIRST_MARGIN }
    }

    fn work(&self, takers: f64) -> f64 {
        self.ranks.edges * (PASS_WORK + TAKER_WORK * takers / self.ranks.variables as f64)
    }

    /// Takes from `proposal` what helps, and returns the work.
    pub(crate) fn fuse(&mut self, costs: &EdgeCosts, proposal: &[u16]) -> f64 {
        if self.labels.is_empty() {
            self.labels = proposal.to_vec();
            return 0.0;
        }

        let takers = self.ranks.fuse(&mut self.labels, proposal, |labels, proposal, variables| {
            let offer = |at: usize| Offer { own: at as u32, position: proposal[at] };
            let offers: Vec<Offer> = variables.filter(|&at| labels[at] != proposal[at]).map(offer).collect();
            let around =
                if self.pairwise.edges().cliques().is_empty() { Vec::new() } else { labels.to_vec() };
            Mover::new(self.pairwise, 0..proposal.len(), &around, costs, self.unit).cut(labels, &offers);
            offers.len()
        });
        self.work(takers)
    }

    /// Expands each label over the variables that have it as a candidate, or without a `guide` over all. Returns the work.
    pub(crate) fn expand(
        &mut self,
        costs: &EdgeCosts,
        guide: Option<(&Notes, &Messages)>,
        budget: &Budget,
    ) -> f64 {
        let (notes, messages) = guide.unzip();
        self.rounds += 1;
        let mut labels = std::mem::take(&mut self.labels);
        let takers = self.ranks.move_in_turns(&mut labels, |labels, variables| {
            let blocks =
                notes.map_or_else(|| vec![variables.clone()], |notes| self.blocks(variables.clone(), notes));
            let around = labels.to_vec();
            let parts = split_among(&blocks, labels, |variable| variable).into_par_iter().with_max_len(1);
            let expand = |(labels, block): (&mut [u16], &Range<usize>)| {
                let mut mover = Mover::new(self.pairwise, block.clone(), &around, costs, self.unit);
                mover.messages = messages;
                mover.multilevel = notes.is_none().then_some(self.rounds as u32);
                mover.expand(labels, notes, budget)
            };
            parts.zip(&blocks).map(expand).sum()
        });
        self.labels = labels;
        if takers < (self.ranks.variables / 2) as f64 {
            self.margin = SETTLED_MARGIN;
        }
        self.work(takers)
    }

    /// The position of each variable's cheapest label.
    pub(crate) fn cheapest(&self) -> Vec<u16> {
        (0..self.pairwise.edges().variables())
            .map(|variable| argmin(self.pairwise.unary(variable)) as u16)
            .collect()
    }

    /// Expands each label over all variables, from their cheapest labels if there are no others. Returns the work.
    pub(crate) fn expand_everywhere(&mut self, costs: &EdgeCosts, budget: &Budget) -> f64 {
        if self.labels.is_empty() {
            self.labels = self.cheapest();
        }
        self.expand(costs, None, budget)
    }

    /// Offers all variables the next label, and then the one before. Under convex costs, a labelling that neither
    /// move improves is optimal. Returns the work.
    pub(crate) fn shift(&mut self, costs: &EdgeCosts) -> f64 {
        let (sets, mut work) = (self.pairwise.sets(), 0.0);
        for step in [1, -1] {
            let shifted = |(variable, &position): (usize, &u16)| {
                let count = sets.count(variable) as i32;
                let next = i32::from(position) + step;
                (if costs.is_cyclic() { next.rem_euclid(count) } else { next.clamp(0, count - 1) }) as u16
            };
            let proposal: Vec<u16> = self.labels.iter().enumerate().map(shifted).collect();
            work += self.fuse(costs, &proposal);
        }
        work
    }

    /// The most that the labelling pays at one edge, without the cap.
    pub(crate) fn largest_cost(&self, costs: &EdgeCosts) -> f32 {
        let label = |variable| self.pairwise.sets().label(variable, usize::from(self.labels[variable]));
        let mut largest = 0f32;
        for variable in self.ranks.range(Turn::Own) {
            self.pairwise.edges().for_each_later(variable, |edge| {
                largest = largest.max(costs.at(edge.edge).uncapped(
                    Side::First,
                    label(variable),
                    label(edge.other),
                ));
            });
        }
        self.ranks.gather(&[largest.into()]).into_iter().fold(0.0, f64::max) as f32
    }

    /// Blocks of like work, whose borders lie elsewhere in each round. One block if they would touch too much.
    fn blocks(&self, variables: Range<usize>, notes: &Notes) -> Vec<Range<usize>> {
        if !self.pairwise.edges().cliques().is_empty() {
            return vec![variables];
        }
        let mut blocks = Vec::new();
        let mut start = variables.start;
        let mut filled = (BLOCK_CANDIDATES as f64 * (self.rounds as f64 * GOLDEN_RATIO).fract()) as usize;
        let shortest = LEAST_BLOCK_VARIABLES.max(BLOCK_PER_BORDER * self.pairwise.edges().longest_edge());
        for variable in variables.clone() {
            filled += notes.candidate_count(variable).saturating_sub(1);
            if filled >= BLOCK_CANDIDATES && variable - start >= shortest {
                blocks.push(start..variable);
                start = variable;
                filled = 0;
            }
        }
        blocks.push(start..variables.end);
        blocks
    }
}
