//! The one seam between the engine and the other processes that share a grid, its *ranks*.
//!
//! The engine's kernels work on ranges of variables, and know of no ranks. Its phases come here for those ranges, to
//! exchange what they have changed, and for the sums on which they decide. So all ranks take the same steps. A rank
//! that is alone owns everything and exchanges nothing.

mod fusion;

use bytemuck::Pod;
use mrf_bounds::{Pairwise, Side, Slab};
use std::ops::Range;

/// Work alternates between two sets of borders, so that no edge rests for good.
#[derive(Clone, Copy)]
pub(crate) enum Turn {
    /// Each rank works on the [`staggered`](Slab::staggered) range of its slab.
    Staggered,
    /// Each works on its own.
    Own,
}

#[derive(Clone, Copy)]
pub(crate) struct Ranks<'m> {
    pairwise: &'m Pairwise<'m>,
    slab: &'m Slab,
    /// The variables and the numbers for edges of the whole model.
    pub(crate) variables: usize,
    pub(crate) edges: f64,
}

impl<'m> Ranks<'m> {
    pub(crate) fn new(pairwise: &'m Pairwise<'m>) -> Self {
        let (slab, edges) = (pairwise.slab(), pairwise.edges());
        let own_edges = edges.first_edge(slab.own().end) - edges.first_edge(slab.own().start);
        let variables = slab.sum(slab.own().len() as f64) as usize;
        Self { pairwise, slab, variables, edges: slab.sum(own_edges as f64) }
    }

    /// The variables that this rank works on.
    pub(crate) fn range(self, turn: Turn) -> Range<usize> {
        match turn {
            Turn::Staggered => self.slab.staggered(),
            Turn::Own => self.slab.own(),
        }
    }

    /// Its own variables that the rank before has edges to, and the next rank's that it has edges to.
    pub(crate) fn borders(self) -> [Range<usize>; 2] {
        [self.slab.border(Side::Earlier), self.slab.beyond(Side::Later)]
    }

    pub(crate) fn sum(self, value: f64) -> f64 {
        self.slab.sum(value)
    }

    pub(crate) fn any(self, holds: bool) -> bool {
        self.slab.any(holds)
    }

    pub(crate) fn gather(self, values: &[f64]) -> Vec<f64> {
        self.slab.gather(values)
    }

    /// After a turn's work: brings the values up to date that others have changed. `start_of` says where a
    /// variable's begin.
    pub(crate) fn exchange<T: Pod>(self, turn: Turn, values: &mut [T], start_of: impl Fn(usize) -> usize) {
        match turn {
            Turn::Staggered => self.slab.return_overlap(values, start_of),
            Turn::Own => self.slab.refresh(values, start_of),
        }
    }

    /// Sends to the next rank, and returns what the one before has sent.
    pub(crate) fn pass_on(self, values: &[f32]) -> Vec<f32> {
        self.slab.pass(Side::Later, values)
    }

    /// The other way.
    pub(crate) fn pass_back(self, values: &[f32]) -> Vec<f32> {
        self.slab.pass(Side::Earlier, values)
    }

    /// Lets `make_moves` change the labels of the slab, and then those around its border. Variables with an edge to
    /// one before their range must rest, since another rank may be moving that. Returns the sum of its results.
    pub(crate) fn move_in_turns(
        self,
        labels: &mut [u16],
        make_moves: impl Fn(&mut [u16], Range<usize>) -> usize,
    ) -> f64 {
        let mut count = make_moves(labels, self.slab.own());
        if self.slab.is_shared() {
            self.slab.refresh(labels, |variable| variable);
            count += make_moves(labels, self.slab.seam());
            self.slab.return_overlap(labels, |variable| variable);
            self.slab.refresh(labels, |variable| variable);
        }
        self.sum(count as f64)
    }

    /// Like [`move_in_turns`](Self::move_in_turns), where `cut` fuses a range of the labels with a proposal.
    pub(crate) fn fuse(
        self,
        labels: &mut Vec<u16>,
        proposal: &[u16],
        cut: impl Fn(&mut [u16], &[u16], Range<usize>) -> usize,
    ) -> f64 {
        // No cut spans several slabs, so a region that does can change only if the better labelling is the base.
        let is_better =
            self.slab.is_shared() && self.sum(fusion::change(self.pairwise, labels, proposal)) < 0.0;
        let former = is_better.then(|| std::mem::replace(labels, proposal.to_vec()));
        let proposal = former.as_deref().unwrap_or(proposal);
        let count = self.move_in_turns(labels, |labels, range| {
            cut(
                labels,
                proposal,
                if range.start > 0 { range.start + self.slab.slice() } else { 0 }..range.end,
            )
        });
        if self.slab.is_shared() {
            fusion::fuse_across(self.pairwise, labels, proposal);
        }
        count
    }
}
