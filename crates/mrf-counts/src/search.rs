//! The moves on a labelling, and when each is made.

use crate::ascent::Ascent;
use crate::candidates::Candidates;
use crate::chains::Chains;
use crate::count::Curvature;
use crate::expansion::Expansion;
use crate::greedy::Greedy;
use crate::labelling::{Change, Energy, Labelling};
use crate::multipliers::best_count;
use crate::terms::Terms;
use fastrand::Rng;
use mrf_simd::rows::argmin;
use mrf_stop::Stop;
use std::cmp::Reverse;

/// The noise of a region's labels in typical costs, and its number of variables. Each is drawn evenly on a log scale.
const NOISES: [f64; 2] = [0.01, 0.3];
const REGION_SIZES: [f64; 2] = [40.0, 1200.0];
/// The first expansions take the labels within this many typical costs of a variable's own, in at most so many cycles.
const NEAR_TIE: f64 = 0.1;
const NEAR_CYCLES: usize = 2;
/// A region takes no more members of one count, or variables of one factor, at a time.
const MOST_NEIGHBOURS: usize = 64;
/// Between two looks for the variables' alternatives, moves take this many times as long as one.
const SURVEY_SPACING: usize = 4;
/// What making a change and taking it back take.
const CHANGE_WORK: usize = 400;
const SORTING_WORK: usize = 40;
/// Where there are ejection chains, they get up to this share of the work.
const CHAINS_SHARE: f64 = 0.75;
/// Shorter counts are met by the regions.
const SHORTEST_RECOUNTED: usize = 7;

/// The best labelling so far, which may violate counts, and the moves that improve it.
#[derive(Debug)]
pub struct Search<'g> {
    terms: &'g Terms<'g>,
    labelling: Labelling<'g>,
    greedy: Greedy<'g>,
    expansion: Expansion<'g>,
    candidates: Candidates<'g>,
    chains: Chains<'g>,
    rng: Rng,
    /// The number of the last region that each variable was in.
    regions: Vec<u64>,
    region_count: u64,
    /// What has been gained since the start.
    gain: Energy,
    /// The label that was last expanded in turn, how many in a row have not gained, and the gain after that.
    next_label: usize,
    idle_labels: usize,
    last_expanded: Energy,
    work: usize,
}

impl<'g> Search<'g> {
    /// From these labels, or from each variable's best if there are none.
    pub fn new(ascent: &Ascent<'g>, start: &[usize]) -> Self {
        let terms = ascent.terms();
        let model = terms.graph.model();
        let label = |variable: usize| {
            let own = &ascent.reduced_costs[model.label_range(variable)];
            mrf_stop::count(own.len());
            start
                .get(variable)
                .copied()
                .filter(|&label| own[label].is_finite())
                .unwrap_or_else(|| argmin(own))
        };
        Self {
            terms,
            labelling: Labelling::new(terms, (0..model.variable_count()).map(label).collect()),
            greedy: Greedy::new(terms),
            expansion: Expansion::new(terms),
            candidates: Candidates::new(terms),
            chains: Chains::new(terms),
            rng: Rng::with_seed(0),
            regions: mrf_stop::filled(0, model.variable_count()),
            region_count: 0,
            gain: Energy::default(),
            next_label: 0,
            idle_labels: 0,
            last_expanded: Energy::default(),
            work: 0,
        }
    }

    /// The labelling.
    pub fn labels(&self) -> &[usize] {
        &self.labelling.labels
    }

    fn work(&self) -> usize {
        self.work + self.greedy.work + self.expansion.work + self.candidates.work + self.chains.work
    }

    /// Takes from some variables with a label each what helps.
    pub fn fuse(&mut self, changes: Vec<Change>) {
        self.work += CHANGE_WORK
            * changes.iter().filter(|&&(variable, label)| self.labelling.labels[variable] != label).count();
        self.gain = self.gain - self.labelling.fuse(changes);
    }

    /// Rounds the messages, and fuses that with the labelling.
    pub fn round(&mut self, ascent: &Ascent<'_>) {
        self.rebuild(ascent, (0..self.regions.len()).collect(), 0.0);
        (0..self.terms.counts.len()).for_each(|number| self.recount(ascent, number));
    }

    /// Moves for about so much work.
    pub fn improve(&mut self, ascent: &Ascent<'_>, work: usize, stop: &Stop) {
        let end = self.work().saturating_add(work);
        let has_regions = self.terms.counts.iter().any(|count| !count.is_concave());
        if !self.terms.has_other_factors
            && self.terms.counts.iter().all(|count| count.curvature == Curvature::Convex)
        {
            let share = (CHAINS_SHARE * work as f64) as usize;
            self.gain = self.gain - self.chains.improve(ascent, &mut self.labelling, share, stop);
        }
        if !has_regions || self.terms.counts.iter().any(|count| count.members > MOST_NEIGHBOURS) {
            let end = if has_regions { end - work / 2 } else { end };
            self.expand_near_ties(ascent, end, stop);
            self.expand_in_turn(ascent, end, stop);
        }
        while has_regions && self.work() < end && !stop.is_set() {
            self.rebuild_region(ascent);
        }
    }

    /// Whether that gains.
    fn expand(&mut self, ascent: &Ascent<'_>, changes: &[Change]) -> bool {
        let (before, changes) = (self.gain, self.expansion.choose(ascent, &self.labelling, changes));
        self.fuse(changes);
        self.gain > before
    }

    /// Expands each label over the variables at which its reduced cost is near that of theirs. Where the messages are good, that
    /// finds most of what there is to gain.
    fn expand_near_ties(&mut self, ascent: &Ascent<'_>, end: usize, stop: &Stop) {
        let (model, margin) = (self.terms.graph.model(), NEAR_TIE * self.terms.typical_cost);
        for _ in 0..NEAR_CYCLES {
            let (mut gains, mut candidates) = (false, Vec::new());
            for variable in 0..model.variable_count() {
                let own = &ascent.reduced_costs[model.label_range(variable)];
                mrf_stop::count(own.len());
                self.work += 8 + own.len();
                candidates.resize(candidates.len().max(own.len()), Vec::new());
                let most = own[self.labelling.labels[variable]] + margin;
                (0..own.len())
                    .filter(|&label| own[label] <= most)
                    .for_each(|label| candidates[label].push((variable, label)));
            }
            for mut changes in candidates.into_iter().take_while(|_| !stop.is_set()) {
                changes.retain(|&(variable, label)| self.labelling.labels[variable] != label);
                gains |= self.expand(ascent, &changes);
            }
            if !gains || self.work() >= end {
                return;
            }
        }
    }

    /// Expands the next labels over all variables that may gain by them, until none has gained in a whole cycle.
    fn expand_in_turn(&mut self, ascent: &Ascent<'_>, end: usize, stop: &Stop) {
        let labels = self.candidates.label_count;
        self.idle_labels = if self.gain > self.last_expanded { 0 } else { self.idle_labels };
        let mut surveyed = None;
        while self.idle_labels < labels && self.work() < end && !stop.is_set() {
            if surveyed.is_none_or(|(gain, work)| {
                self.gain > gain && self.work() > work + SURVEY_SPACING * self.candidates.survey_work()
            }) {
                while self.drop_counts() && !stop.is_set() {}
                surveyed = Some((self.gain, self.work()));
            }
            self.next_label = (self.next_label + 1) % labels;
            let changes = self.candidates.for_label(&self.labelling, self.next_label);
            self.idle_labels = if self.expand(ascent, &changes) { 1 } else { self.idle_labels + 1 };
        }
        self.last_expanded = self.gain;
    }

    /// Empties the concave counts whose members are better off elsewhere. Returns whether there were any.
    fn drop_counts(&mut self) -> bool {
        let before = self.gain;
        self.candidates.survey(&self.labelling);
        for mut changes in self.candidates.drops(&self.labelling) {
            self.work += CHANGE_WORK * changes.len();
            self.gain = self.gain - self.labelling.attempt(&mut changes);
        }
        self.gain > before
    }

    /// Takes the labels off some variables around one, and fuses new ones that are drawn with noise.
    fn rebuild_region(&mut self, ascent: &Ascent<'_>) {
        let [noise, size] =
            [NOISES, REGION_SIZES].map(|[least, most]| least * (most / least).powf(self.rng.f64()));
        let noise = noise * self.terms.typical_cost;
        let region = self.grow_region(ascent, size as usize, noise);
        self.rebuild(ascent, region, noise);
    }

    /// Beside other factors, each variable is labelled next to those before it. Otherwise the surest come first.
    fn rebuild(&mut self, ascent: &Ascent<'_>, mut region: Vec<usize>, noise: f64) {
        if !self.terms.has_other_factors {
            let mut keyed = mrf_stop::mapped(region.len(), |at| {
                let lead = ascent.lead(region[at]) + noise * self.rng.f64();
                (Reverse(lead.to_bits()), region[at])
            });
            self.work += SORTING_WORK * keyed.len();
            mrf_stop::sort(&mut keyed);
            region = keyed.into_iter().map(|own| own.1).collect();
        }
        let changes = self.greedy.propose(ascent, &mut self.labelling, &region, noise, &mut self.rng);
        self.fuse(changes);
    }

    /// Breadth first from a random variable, through those that have another label within a margin of theirs.
    fn grow_region(&mut self, ascent: &Ascent<'_>, size: usize, margin: f64) -> Vec<usize> {
        let Self { terms, labelling, regions, rng, work, .. } = self;
        let (model, mut region, mut next) = (terms.graph.model(), Vec::new(), 0);
        self.region_count += 1;
        let mut visit = |variable: usize, region: &mut Vec<usize>| {
            *work += 8;
            mrf_stop::count(8);
            let is_loose = -ascent.excess(variable, labelling.place(variable)) <= margin;
            if is_loose && std::mem::replace(&mut regions[variable], self.region_count) != self.region_count {
                region.push(variable);
            }
        };
        visit(rng.usize(..model.variable_count()), &mut region);
        let mut some = |len: usize| {
            let first = rng.usize(..len.max(1));
            (first..first + len.min(MOST_NEIGHBOURS)).map(move |at| at % len)
        };
        while next < region.len() && region.len() < size {
            let variable = region[next];
            for (edge, _) in terms.other_edges(variable) {
                let scope = model.factor(edge.factor()).scope();
                some(scope.len()).for_each(|at| visit(scope[at] as usize, &mut region));
            }
            let most = ascent.reduced_costs[labelling.place(variable)] + margin;
            for place in model.label_range(variable).filter(|&place| ascent.reduced_costs[place] <= most) {
                for &count in terms.raised_by(place) {
                    let entries = &terms.entries[terms.counts[count as usize].entries.clone()];
                    some(entries.len()).for_each(|at| visit(entries[at].variable as usize, &mut region));
                }
            }
            next += 1;
        }
        region
    }

    /// Chooses anew which members of a long count raise it, as if they did not depend on each other. Rounding cannot find a count
    /// that no price leads to, nor split a tie.
    fn recount(&mut self, ascent: &Ascent<'_>, number: usize) {
        let (terms, labelling) = (self.terms, &mut self.labelling);
        let (count, tally) = (&terms.counts[number], labelling.tallies[number]);
        let is_at_price = (count.slope(tally)..=count.slope(tally + 1)).contains(&ascent.prices[number]);
        let is_settled =
            count.is_concave() || (count.curvature == Curvature::Convex && (is_at_price || count.most == 1));
        if is_settled || count.members < SHORTEST_RECOUNTED {
            return;
        }
        let mut members = Vec::new();
        for member in terms.members_of(count) {
            let variable = member[0].variable as usize;
            let (own, places) = (labelling.labels[variable], terms.graph.model().label_range(variable));
            let counts =
                |place: usize| member.binary_search_by_key(&place, |entry| entry.place as usize).is_ok();
            let (is_in, first) = (counts(places.start + own), places.start);
            let cheaper =
                |a: &usize, b: &usize| ascent.reduced_costs[*a].total_cmp(&ascent.reduced_costs[*b]);
            let other = match is_in {
                true => places.filter(|&place| !counts(place)).min_by(cheaper),
                false => member.iter().map(|entry| entry.place as usize).min_by(cheaper),
            };
            let other = other.map_or(own, |place| place - first);
            let before = labelling.cost_of_count(number);
            let change = labelling.set(variable, other) - (labelling.cost_of_count(number) - before);
            labelling.set(variable, own);
            let change = if change.violations > 0 { f64::MAX.sqrt() } else { change.cost };
            members.push(if is_in {
                (-change, variable, [other, own])
            } else {
                (change, variable, [own, other])
            });
        }
        self.work += 200 * members.len();
        mrf_stop::count(64 * members.len());
        members.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        // Those that cannot leave would swamp the sums.
        let staying = members.partition_point(|member| member.0 <= -f64::MAX.sqrt());
        let losses =
            members.iter().enumerate().map(|(rank, member)| if rank < staying { 0.0 } else { member.0 });
        let best = best_count(count, losses).max(staying);
        let changes =
            members.iter().enumerate().map(|(rank, member)| (member.1, member.2[usize::from(rank < best)]));
        self.fuse(changes.collect());
    }
}
