//! The edges at the variables of a block, as a sweep comes to them.

use mrf_bounds::{Edges, Neighbour};
use std::ops::Range;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Direction {
    Forward,
    Backward,
}

/// An edge at the variable in hand.
#[derive(Clone, Copy, Default)]
pub(super) struct Link {
    /// Where its message starts among the block's.
    pub(super) start: usize,
    pub(super) edge: usize,
    pub(super) other: usize,
}

/// The edges at a variable: those that lie ahead of the sweep, those to later blocks, and those behind it. The nearest
/// neighbours come first and last, since one visit waits for the message of the one before.
#[derive(Clone, Copy)]
pub(super) struct Links<'a> {
    pub(super) all: &'a [Link],
    pub(super) ahead: usize,
    pub(super) behind: usize,
}

impl<'a> Links<'a> {
    /// Lists them in `all`, but for those to earlier blocks. `start_of` finds the message of an edge.
    #[inline(always)]
    pub(super) fn list(
        edges: &Edges,
        block: &Range<usize>,
        variable: usize,
        direction: Direction,
        start_of: impl Fn(usize) -> usize,
        all: &'a mut [Link],
    ) -> Self {
        let link = |edge: Neighbour| Link { start: start_of(edge.edge), edge: edge.edge, other: edge.other };
        let (mut count, mut later) = (0, 0);
        edges.for_each_later(
            variable,
            #[inline(always)]
            |edge| {
                all[count] = link(edge);
                count += 1;
                later += usize::from(edge.other < block.end);
            },
        );
        let first_earlier = count;
        edges.for_each_earlier(
            variable,
            #[inline(always)]
            |edge| {
                all[count] = link(edge);
                count += usize::from(edge.other >= block.start);
            },
        );
        let (all, earlier) = (&mut all[..count], count - first_earlier);
        if direction == Direction::Forward {
            return Self { all, ahead: later, behind: earlier };
        }
        all.reverse();
        Self { all, ahead: earlier, behind: later }
    }

    /// Whether a grid has so many directions, each has an edge either way within the block, and the nearest lead to the
    /// variables beside this one.
    #[inline(always)]
    pub(super) fn are_regular(&self, edges: &Edges, variable: usize, count: usize) -> bool {
        [self.ahead, self.behind, self.all.len(), edges.run_stride()] == [count, count, 2 * count, count]
            && [0, 2 * count - 1].iter().all(|&end| self.all[end].other.abs_diff(variable) == 1)
    }
}

/// Variables in a row that have the same edges.
#[derive(Clone, Copy)]
pub(super) struct Run {
    pub(super) start: u32,
    pub(super) length: u32,
    /// Whether the like run of the next row in the sweep's direction is swept with it.
    pub(super) has_partner: bool,
}

/// Those of a block, in the order of a sweep. A run is cut where an edge crosses the block's border and that of the variable before
/// it does not.
pub(super) fn runs(edges: &Edges, block: &Range<usize>, direction: Direction) -> Vec<Run> {
    let (mut runs, mut start) = (Vec::new(), block.start);
    while start < block.end {
        let mut end = edges.run_end(start).min(block.end);
        if start < block.start + edges.longest_edge() || end + edges.longest_edge() > block.end {
            edges.for_each_at(start, |edge| {
                let border = if edge.other < start { block.start } else { block.end };
                if edge.other < border {
                    end = end.min(start + (border - edge.other));
                }
            });
        }
        runs.push(Run { start: start as u32, length: (end - start) as u32, has_partner: false });
        start = end;
    }
    if direction == Direction::Backward {
        runs.reverse();
    }
    runs
}

/// Joins the insides of two rows of an image or a volume. The second row's first variable then comes before them, and the first
/// row's last one after them, which turns no edge around.
pub(super) fn pair_rows(edges: &Edges, block: &Range<usize>, runs: &mut Vec<Run>) {
    let Some(offsets @ [1, width, ..]) = edges.grid_offsets() else { return };
    let degree = |run: Run| {
        let mut degree = 0;
        edges.for_each_at(run.start as usize, |edge| degree += usize::from(block.contains(&edge.other)));
        degree
    };
    let is_inside =
        |run: Run| run.length as usize + 2 == *width && run.length > 1 && degree(run) == 2 * offsets.len();
    let are_apart = |a: Run, b: Run| {
        let mut are_apart = a.length == 1 && b.length == 1;
        edges.for_each_at(a.start as usize, |edge| are_apart &= edge.other != b.start as usize);
        are_apart
    };
    let (mut read, mut written) = (0, 0);
    while read < runs.len() {
        match runs[read..] {
            [own, last, first, partner, ..]
                if is_inside(own) && is_inside(partner) && are_apart(last, first) =>
            {
                runs[written..written + 3].copy_from_slice(&[first, Run { has_partner: true, ..own }, last]);
                (read, written) = (read + 4, written + 3);
            }
            _ => {
                runs[written] = runs[read];
                (read, written) = (read + 1, written + 1);
            }
        }
    }
    runs.truncate(written);
}
