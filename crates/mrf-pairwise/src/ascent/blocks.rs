//! Ranges of variables that are worked on at once. They depend on the model alone, and so results do not depend on
//! the thread count.

use mrf_bounds::Edges;
use std::ops::Range;

/// A block has at least about this many values in its variables' rows.
const BLOCK_VALUES: usize = 1 << 19;
/// More blocks feed more threads, but leave more edges at rest.
const MAX_BLOCKS: usize = 64;
/// At most this share of the edges may join blocks, since reduced cost crosses a border slowly: twice as many doubled
/// the iterations on stereo pairs.
const MOST_CUT: f64 = 0.005;
/// A second thread is worth a larger share.
const MOST_CUT_OF_TWO: f64 = 0.02;
/// The borders of the two partitions lie this share of a block apart.
const SHIFT: f64 = 0.2;

/// Two partitions to use in turns, so that no edge rests for good.
pub(crate) struct Partitions {
    pub(crate) staggered: Partition,
    pub(crate) own: Partition,
}

/// Blocks that follow each other. The edges between them rest.
#[derive(Debug)]
pub(crate) struct Partition {
    pub(crate) blocks: Vec<Range<usize>>,
    pub(crate) inbound: Vec<Vec<Inbound>>,
}

/// An edge from an earlier block.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Inbound {
    pub(crate) edge: usize,
    /// Its variables.
    pub(crate) from: usize,
    pub(crate) to: usize,
}

impl Partition {
    /// Covers `variables`, with inner borders that are spaced over `own`.
    fn new(edges: &Edges, variables: Range<usize>, own: Range<usize>, count: usize, shift: f64) -> Self {
        let border = |at: usize| match at {
            0 => variables.start,
            _ if at == count => variables.end,
            _ => own.start + ((at as f64 + shift) / count as f64 * own.len() as f64) as usize,
        };
        let blocks: Vec<Range<usize>> = (0..count).map(|at| border(at)..border(at + 1)).collect();
        let inbound = |block: &Range<usize>| {
            let mut inbound = Vec::new();
            for variable in block.clone().take(if block.start == 0 { 0 } else { edges.longest_edge() }) {
                edges.for_each_earlier(variable, |edge| {
                    inbound.extend((edge.other < block.start).then_some(Inbound {
                        edge: edge.edge,
                        from: edge.other,
                        to: variable,
                    }));
                });
            }
            inbound
        };
        Self { inbound: blocks.iter().map(inbound).collect(), blocks }
    }
}

impl Partitions {
    /// They cover these two ranges, of variables whose rows have this many values in all.
    pub(crate) fn new(edges: &Edges, [first, second]: [Range<usize>; 2], values: usize) -> Self {
        let mut count = 1 << (values / BLOCK_VALUES).clamp(1, MAX_BLOCKS).ilog2();
        loop {
            let staggered = Partition::new(edges, first.clone(), second.clone(), count, -0.5 * SHIFT);
            let own = Partition::new(edges, second.clone(), second.clone(), count, 0.5 * SHIFT);
            let cut: usize = staggered.inbound[1..].iter().map(Vec::len).sum();
            let most_cut = if count == 2 { MOST_CUT_OF_TWO } else { MOST_CUT };
            // An edge across both borders of a block would never be worked on.
            let rests_for_good = own.inbound.iter().zip(&staggered.blocks).skip(1).any(|(inbound, block)| {
                inbound.iter().any(|inbound| inbound.edge < edges.first_edge(block.start))
            });
            if count == 1 || (cut as f64 <= most_cut * edges.edge_numbers() as f64 && !rests_for_good) {
                return Self { staggered, own };
            }
            count /= 2;
        }
    }
}
