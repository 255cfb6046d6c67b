//! Sequential sweeps that run in parallel.
//!
//! Variables are cut into blocks, and blocks that share a factor get different colours. A sweep visits the
//! colours in turn and the blocks of one colour at once. That equals one fixed sequential order, so the
//! result does not depend on the thread count.

use crate::block::Block;
use mrf_bounds::{FactorGraph, partition, split_by};
use mrf_core::Model;
use rayon::prelude::*;
use std::ops::Range;

/// The work of a block, once there are several. Small blocks cut the chains along which ascent spreads information.
const BLOCK_WORK: usize = 1 << 21;
/// A set of blocks is one `u64`.
const MAX_BLOCKS: usize = 64;
/// With more colours, too few blocks would run at once, so fewer blocks are tried instead.
const COLOURS: u32 = 2;
/// The number of blocks is 1 or a multiple of this, so that each colour's can be shared evenly by two threads.
const BLOCK_MULTIPLE: usize = 4;

/// The way in which a sweep goes through the variables.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Direction {
    Forward,
    Backward,
}

/// Whether other variables of an edge's factor come earlier, and later, in a forward sweep.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Neighbours {
    pub(crate) earlier: bool,
    pub(crate) later: bool,
}

impl Neighbours {
    #[inline(always)]
    pub(crate) fn any_behind(self, direction: Direction) -> bool {
        match direction {
            Direction::Forward => self.earlier,
            Direction::Backward => self.later,
        }
    }

    #[inline(always)]
    pub(crate) fn any_ahead(self, direction: Direction) -> bool {
        match direction {
            Direction::Forward => self.later,
            Direction::Backward => self.earlier,
        }
    }
}

#[derive(Debug)]
pub(crate) struct SweepOrder {
    blocks: Vec<Range<usize>>,
    colours: Vec<u32>,
    /// Per end.
    pub(crate) neighbours: Vec<Neighbours>,
}

impl SweepOrder {
    pub(crate) fn new(graph: &FactorGraph<'_>, work: &[usize]) -> Self {
        let mut schedule = Self::colour_blocks(graph.model(), work);
        let ranks = schedule.ranks();
        let mut next_end: Vec<usize> =
            (0..ranks.len()).map(|variable| graph.edge_range(variable).start).collect();
        let edges = ranks.len().checked_sub(1).map_or(0, |last| graph.edge_range(last).end);
        schedule.neighbours = vec![Neighbours::default(); edges];
        for factor in graph.model().factors() {
            let scope = factor.scope().iter().map(|&variable| variable as usize);
            let (earliest, latest) =
                scope.clone().fold((u32::MAX, 0), |(low, high), v| (low.min(ranks[v]), high.max(ranks[v])));
            for variable in scope {
                schedule.neighbours[next_end[variable]] =
                    Neighbours { earlier: earliest < ranks[variable], later: latest > ranks[variable] };
                next_end[variable] += 1;
            }
        }
        schedule
    }

    /// Halves the number of blocks until the colours suffice.
    fn colour_blocks(model: &Model, work: &[usize]) -> Self {
        let round_down = |count: usize| count / BLOCK_MULTIPLE * BLOCK_MULTIPLE;
        let mut count = match work.iter().sum::<usize>() / BLOCK_WORK {
            0 => 0,
            count => round_down(count.clamp(BLOCK_MULTIPLE, MAX_BLOCKS)),
        };
        while count > 0 {
            let blocks = partition(work, count);
            let colours = colour(model, &blocks);
            if colours.iter().all(|&colour| colour < COLOURS) {
                return Self { blocks, colours, neighbours: Vec::new() };
            }
            count = round_down(count / 2);
        }
        Self { blocks: partition(work, 1), colours: vec![0], neighbours: Vec::new() }
    }

    /// Runs `visit` on every block of `data` in sweep order, and returns its results in variable order.
    pub(crate) fn sweep<T: Send + Sync, R: Send>(
        &self,
        data: &mut [T],
        start_of: impl Fn(usize) -> usize,
        direction: Direction,
        visit: impl Fn(Block<'_, T>) -> R + Sync,
    ) -> Vec<R> {
        let mut results = Vec::new();
        for turn in 0..COLOURS {
            let colour = if direction == Direction::Forward { turn } else { COLOURS - 1 - turn };
            let mut active = Vec::new();
            let mut resting = Vec::new();
            let parts = split_by(&self.blocks, data, &start_of);
            for ((block, &own), part) in self.blocks.iter().zip(&self.colours).zip(parts) {
                if own == colour {
                    active.push((block.clone(), start_of(block.start), part));
                } else {
                    resting.push((start_of(block.start), &*part));
                }
            }
            results.par_extend(active.into_par_iter().map(|(variables, start, own)| {
                (variables.start, visit(Block::new(variables, start, own, &resting)))
            }));
        }
        results.sort_by_key(|&(first, _)| first);
        results.into_iter().map(|(_, result)| result).collect()
    }

    /// Each variable's place in a forward sweep.
    fn ranks(&self) -> Vec<u32> {
        let mut ranks = vec![0; self.blocks.last().map_or(0, |block| block.end)];
        let coloured = |colour| self.blocks.iter().zip(&self.colours).filter(move |(_, own)| **own == colour);
        let order = (0..COLOURS).flat_map(coloured).flat_map(|(block, _)| block.clone());
        for (variable, rank) in order.zip(0..) {
            ranks[variable] = rank;
        }
        ranks
    }
}

/// Gives each block the first colour that no earlier block has with which it shares a factor.
fn colour(model: &Model, blocks: &[Range<usize>]) -> Vec<u32> {
    let owners: Vec<u8> =
        blocks.iter().zip(0..).flat_map(|(block, at)| block.clone().map(move |_| at)).collect();
    let mut neighbours = [0u64; MAX_BLOCKS];
    for factor in model.factors() {
        let owners = factor.scope().iter().map(|&variable| owners[variable as usize]);
        let touched = owners.clone().fold(0, |set, owner| set | 1 << owner);
        for owner in owners {
            neighbours[usize::from(owner)] |= touched;
        }
    }
    let mut colours: Vec<u32> = Vec::new();
    for touched in &neighbours[..blocks.len()] {
        let taken =
            colours.iter().enumerate().fold(0u64, |set, (at, colour)| set | (touched >> at & 1) << colour);
        colours.push(taken.trailing_ones());
    }
    colours
}
