//! The primal-dual method on the labels that block ascent leaves in doubt, without any table.
//!
//! An edge is a small flow network between its variables' masses. Each *row* is a node of it, whose dual lies
//! between 0 and the edge's largest cost; that box stands for a hub that joins all labels at that cost. Potts costs
//! need a row per label and nothing else. Linear ones add *arcs* between neighbouring labels. Any others have a
//! row per label of each variable, and an arc for each pair that is cheaper than the hub. The iteration is a restarted
//! Halpern one.
//!
//! A clique's count is a further variable, its *switch*, whose mass y is that of its second line. Each member has a row for
//! `mass <= y`, whose dual is its price beyond the least.
//!
//! Source of the iteration: Lu and Yang (2024), "Restarted Halpern PDHG for linear programming".

mod builder;
mod lists;
mod patch;
mod steps;
mod working_set;

use crate::ascent::{Ascent, Messages};
use crate::ranks::{Ranks, Turn};
use crate::scale::Scale;
use builder::Builder;
use mrf_bounds::{Pairwise, SparsePoint};
use mrf_core::plumbing::Budget;
use mrf_pdhg::{Blend, SquaredDistances, next_weight};
use mrf_stop::Stop;
use patch::Patch;
use rayon::prelude::*;
use std::sync::atomic::{AtomicUsize, Ordering};
use steps::Iteration;
use working_set::{Thinning, WorkingSet};

/// An epoch has this many iterations, or this share of all so far if that is more.
const SHORTEST_EPOCH: usize = 32;
const EPOCH_SHARE: f64 = 0.2;
/// The first ratio of dual to primal steps, in the messages' unit.
const FIRST_WEIGHT: f64 = 0.5;
/// Its limits, so that neither kind of step vanishes. `f32` sets the least.
const LEAST_WEIGHT: f64 = 1e-3;
const MOST_WEIGHT: f64 = 1e3;
/// How often the candidates are halved to fit into memory.
const MOST_THINNING: u32 = 6;
/// Setting up a network and pricing its point take about as long as this many iterations.
const BUILDING_ITERATIONS: f64 = 45.0;
/// The iterations between two looks at the stop signal, on which all ranks must agree.
const POLL_INTERVAL: usize = 8;

/// What the method carries from one working set to the next.
pub(crate) struct Relaxed {
    /// The node marginals of the last round.
    pub(crate) point: Option<SparsePoint>,
    weight: f64,
    iterations: usize,
    rounds: u32,
    network: Option<(WorkingSet, Vec<Patch>)>,
}

impl Relaxed {
    pub(crate) fn new(scale: &Scale, point: Option<SparsePoint>) -> Self {
        // Duals have further to go under a higher truncation.
        let weight = FIRST_WEIGHT * scale.reach.sqrt();
        Self { point, weight, iterations: 0, rounds: 0, network: None }
    }

    /// Sets up the network of the last survey's candidates, or of as many as fit. The masses start at the last
    /// point, or else at `labels`. Returns the work, or `None` if nothing fits.
    pub(crate) fn begin(
        &mut self,
        pairwise: &Pairwise<'_>,
        ascent: &Ascent<'_>,
        labels: &[u16],
        budget: &Budget,
    ) -> Option<f64> {
        self.rounds += 1;
        let ranks = ascent.ranks;
        let variables = || [ranks.range(Turn::Own), ranks.borders()[1].clone()];
        for halvings in 0..=MOST_THINNING {
            let thinning = Thinning { halvings, round: self.rounds };
            let set = WorkingSet::select(
                variables(),
                (pairwise.sets(), &ascent.notes),
                self.point.as_ref(),
                labels,
                thinning,
                budget,
            );
            let set = set.and_then(|set| set.with_switches(pairwise, ascent.latest().unit, budget));
            let taken = AtomicUsize::new(set.as_ref().map_or(0, WorkingSet::bytes));
            let take =
                |bytes, spare| budget.admits(taken.fetch_add(bytes, Ordering::Relaxed) + bytes + spare);
            self.network = set.and_then(|set| {
                let build = |at| Builder::new(pairwise, ascent, &set, self.point.as_ref(), at).patch(&take);
                let patches = (0..set.patches.len()).into_par_iter().map(build).collect::<Option<_>>()?;
                Some((set, patches))
            });
            if ranks.any(self.network.is_none()) {
                self.network = None;
            } else if let Some((_, patches)) = &self.network {
                return Some(BUILDING_ITERATIONS * ranks.sum(patches.iter().map(Patch::work).sum()));
            }
            budget.note("the primal-dual phase worked on fewer labels, or on none");
        }
        None
    }

    fn epoch_length(&self) -> usize {
        SHORTEST_EPOCH.max((EPOCH_SHARE * self.iterations as f64) as usize)
    }

    /// The bytes that the next epoch reads and writes.
    pub(crate) fn traffic(&self) -> usize {
        self.epoch_length()
            * self.network.iter().flat_map(|(_, patches)| patches).map(Patch::traffic).sum::<usize>()
    }

    /// Iterates from an anchor to the next restart, and returns the work.
    pub(crate) fn run_epoch(&mut self, ranks: Ranks<'_>, stop: &Stop) -> f64 {
        let length = self.epoch_length();
        let Some((set, patches)) = &mut self.network else { return 0.0 };

        for step in 1..length {
            if step % POLL_INTERVAL == 0 && ranks.any(stop.is_set()) {
                break;
            }
            iterate(patches, ranks, set, self.weight as f32, Blend::halpern(step));
        }
        iterate(patches, ranks, set, self.weight as f32, Blend::PLAIN);
        self.iterations += length;
        let moved = SquaredDistances::total(&patches.par_iter_mut().map(Patch::restart).collect::<Vec<_>>());
        let moved = SquaredDistances { primal: ranks.sum(moved.primal), dual: ranks.sum(moved.dual) };
        self.weight = next_weight(self.weight, moved).clamp(LEAST_WEIGHT, MOST_WEIGHT);
        length as f64 * ranks.sum(patches.iter().map(Patch::work).sum())
    }

    /// Makes the masses the `point`, and writes the duals into the messages. Returns about how far the network is
    /// from its own optimum, in the messages' unit.
    pub(crate) fn end(&mut self, pairwise: &Pairwise<'_>, ranks: Ranks<'_>, messages: &mut Messages) -> f64 {
        let Some((mut set, mut patches)) = self.network.take() else { return 0.0 };
        patches.iter_mut().for_each(Patch::settle);
        share_adjoints(&mut patches, ranks);
        share_masses(&mut patches, ranks, &set);
        let gaps: Vec<f64> = patches.par_iter_mut().map(Patch::gap).collect();
        for patch in patches {
            patch.write(&mut set.masses, &mut messages.values);
        }
        ranks.exchange(Turn::Own, &mut set.masses, |variable| set.starts[variable] as usize);
        let rows = &*messages.rows;
        ranks.exchange(Turn::Own, &mut messages.values, |variable| {
            rows.of_edge(pairwise.edges().first_edge(variable))
        });
        let estimate = |variable| {
            let set = &set;
            set.entries(variable).map(move |at| {
                (pairwise.sets().label(variable, usize::from(set.labels[at])), f64::from(set.masses[at]))
            })
        };
        // The old point is freed first, so that memory never holds both.
        self.point = None;
        let point = pairwise.project_nodes(estimate);
        self.point = if ranks.any(point.is_none()) { None } else { point };
        ranks.sum(gaps.iter().sum())
    }
}

/// One step on the masses and then one on the duals. Patches hear of each other in between.
fn iterate(patches: &mut [Patch], ranks: Ranks<'_>, set: &WorkingSet, weight: f32, blend: Blend) {
    let iteration = Iteration { weight, blend };
    share_adjoints(patches, ranks);
    patches.par_iter_mut().for_each(|patch| patch.step_masses(iteration));
    share_masses(patches, ranks, set);
    patches.par_iter_mut().for_each(|patch| patch.step_duals(iteration));
}

/// The patch that stands in for the next rank's first variables, if there is such a rank.
fn stand_in<'p>(patches: &'p mut [Patch], ranks: Ranks<'_>) -> Option<&'p mut Patch> {
    patches.last_mut().filter(|_| !ranks.borders()[1].is_empty())
}

fn share_adjoints(patches: &mut [Patch], ranks: Ranks<'_>) {
    patch::gather_adjoints(patches);
    let received = ranks.pass_on(stand_in(patches, ranks).map_or(&[][..], |patch| patch.adjoints()));
    for (adjoint, more) in patches.iter_mut().flat_map(Patch::adjoints).zip(received) {
        *adjoint += more;
    }
}

fn share_masses(patches: &mut [Patch], ranks: Ranks<'_>, set: &WorkingSet) {
    let lent = patches.iter_mut().flat_map(Patch::reflected).take(set.count(ranks.borders()[0].clone()));
    let received = ranks.pass_back(&lent.map(|mass| *mass).collect::<Vec<_>>());
    if let Some(patch) = stand_in(patches, ranks) {
        patch.reflected().copy_from_slice(&received);
    }
    patch::spread_masses(patches);
}
