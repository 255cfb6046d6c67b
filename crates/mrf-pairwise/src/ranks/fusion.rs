//! Fusion across the border of two slabs.
//!
//! No edge joins two connected regions in which a proposal differs from the labelling, so each can take the proposal
//! by itself. A slab sees only *pieces* of a region that crosses its border. The earlier slab puts them together.

use mrf_bounds::{Neighbour, Pairwise, Side};
use mrf_core::plumbing::DisjointSets;

const NO_PIECE: u32 = u32::MAX;

/// The pieces that touch a slab's borders; those at the earlier border come first.
struct Pieces {
    of_variable: Vec<u32>,
    /// By how much each would raise the energy. It is infinite for one that touches both borders, which stays.
    changes: Vec<f64>,
}

struct Fusion<'a> {
    pairwise: &'a Pairwise<'a>,
    labels: &'a [u16],
    proposal: &'a [u16],
}

impl Fusion<'_> {
    fn differs(&self, variable: usize) -> bool {
        self.labels[variable] != self.proposal[variable]
    }

    fn add_pieces(&self, side: Side, pieces: &mut Pieces) {
        let slab = self.pairwise.slab();
        let mut open = Vec::new();
        for first in slab.border(side).filter(|&variable| self.differs(variable)) {
            if pieces.of_variable[first] != NO_PIECE {
                continue;
            }
            let piece = pieces.changes.len() as u32;
            let mut change = 0.0;
            pieces.of_variable[first] = piece;
            open.push(first);
            while let Some(variable) = open.pop() {
                let old = self.labels[variable];
                let new = self.proposal[variable];
                let unary = self.pairwise.unary(variable);
                change += unary[usize::from(new)] - unary[usize::from(old)];
                if side == Side::Earlier && slab.border(Side::Later).contains(&variable) {
                    change = f64::INFINITY;
                }
                self.pairwise.edges().for_each_at(variable, |edge @ Neighbour { other, .. }| {
                    // An edge within the region counts at its first variable.
                    if other > variable || !self.differs(other) {
                        change += edge_change(self.pairwise, variable, edge, self.labels, self.proposal);
                    }
                    if self.differs(other)
                        && slab.own().contains(&other)
                        && pieces.of_variable[other] == NO_PIECE
                    {
                        pieces.of_variable[other] = piece;
                        open.push(other);
                    }
                });
            }
            pieces.changes.push(change);
        }
    }
}

/// Takes the proposal in each region at a border in which that lowers the energy.
pub(super) fn fuse_across(pairwise: &Pairwise<'_>, labels: &mut [u16], proposal: &[u16]) {
    let slab = pairwise.slab();
    let fusion = Fusion { pairwise, labels, proposal };
    let mut pieces = Pieces { of_variable: vec![NO_PIECE; labels.len()], changes: Vec::new() };
    fusion.add_pieces(Side::Earlier, &mut pieces);
    let lent = pieces.changes.len();
    fusion.add_pieces(Side::Later, &mut pieces);

    let own = pieces.changes.len();
    let beyond = slab.pass(Side::Earlier, &pieces.of_variable[slab.border(Side::Earlier)]);
    let borrowed = slab.pass(Side::Earlier, &pieces.changes[..lent]);
    pieces.changes.extend(borrowed);
    let mut regions = DisjointSets::new(pieces.changes.len());
    for (&here, there) in pieces.of_variable[slab.border(Side::Later)].iter().zip(beyond) {
        if here != NO_PIECE && there != NO_PIECE {
            regions.join(here, own as u32 + there);
        }
    }
    let roots: Vec<usize> =
        (0..pieces.changes.len() as u32).map(|piece| regions.root(piece) as usize).collect();
    let mut totals = vec![0.0; roots.len()];
    for (&root, change) in roots.iter().zip(&pieces.changes) {
        totals[root] += change;
    }
    let mut moves: Vec<u8> = roots.iter().map(|&root| u8::from(totals[root] < 0.0)).collect();
    let decided = slab.pass(Side::Later, &moves[own..]);
    moves[..lent].copy_from_slice(&decided);

    for variable in
        slab.own().filter(|&variable| moves.get(pieces.of_variable[variable] as usize) == Some(&1))
    {
        labels[variable] = proposal[variable];
    }
    slab.refresh(labels, |variable| variable);
}

/// By how much the slab's part of the energy rises if it takes the proposal.
pub(super) fn change(pairwise: &Pairwise<'_>, labels: &[u16], proposal: &[u16]) -> f64 {
    let mut change = 0.0;
    for variable in pairwise.slab().own() {
        let old = labels[variable];
        let new = proposal[variable];
        let unary = pairwise.unary(variable);
        change += if old == new { 0.0 } else { unary[usize::from(new)] - unary[usize::from(old)] };
        pairwise.edges().for_each_later(variable, |edge| {
            change += edge_change(pairwise, variable, edge, labels, proposal)
        });
    }
    change
}

/// The same for an edge of a variable.
fn edge_change(
    pairwise: &Pairwise<'_>,
    variable: usize,
    edge: Neighbour,
    labels: &[u16],
    proposal: &[u16],
) -> f64 {
    let scope = [variable.min(edge.other), variable.max(edge.other)];
    let [before, after] = [labels, proposal]
        .map(|labels| scope.map(|variable| pairwise.sets().label(variable, labels[variable].into())));
    let cost = |[a, b]: [usize; 2]| pairwise.edges().factor(edge).pair_cost(a, b);
    if before == after { 0.0 } else { cost(after) - cost(before) }
}
