//! The engine for more than two labels: rounds of block ascent or of the primal-dual method, each followed by moves.
//!
//! A round is a list of [`Task`]s, and a step performs one. The [`Schedule`] chooses each round's phase. Margins are
//! measured in *jumps*: what a typical edge charges for a typical change of label.

use crate::ascent::Ascent;
use crate::moves::Labelling;
use crate::ranks::Ranks;
use crate::relaxed::Relaxed;
use crate::schedule::{Phase, Schedule};
use crate::start::WarmStart;
use mrf_bounds::{Certificate, EdgeMessages, Edges, Pairwise};
use mrf_core::plumbing::{Budget, Step};
use std::collections::VecDeque;
use std::sync::Arc;

/// The variables whose edges give the typical weight.
const SAMPLED_VARIABLES: usize = 1 << 10;
/// The ordinary weight is the one that this many tenths of the sample stay below, so a few outliers do not set it.
const ORDINARY_TENTHS: usize = 9;
/// `f32` cannot serve weights this many times the ordinary one.
const WIDEST_WEIGHTS: f64 = 4096.0;
/// Nor can it close a gap below this share of the values that it sums.
const RESOLUTION: f64 = 6e-8;
/// The advances of the first round, and those that take in the primal-dual method's duals.
const FEWEST_ADVANCES: usize = 2;
/// More epochs spread the cost of building a network, and fewer renew its working set sooner.
const EPOCHS_PER_ROUND: usize = 3;
/// Expansions are left out while they have had more than this share of the work.
const MOST_MOVES: f64 = 0.4;
/// A jump counts distances up to this one, so that a high truncation does not widen every margin.
const LONGEST_JUMP: usize = 8;

/// A label is in the first working set if its belief is within this many jumps of the best.
const FIRST_MARGIN: f64 = 0.04;
/// Later margins keep within these limits, so that a few rounds can undo any change.
const LEAST_MARGIN: f64 = 1e-3;
const MOST_MARGIN: f64 = 4.0;
/// The margin grows if the labels left out cost more than this share of the gap.
const HIGH_VIOLATION: f64 = 0.3;
const MARGIN_GROWTH: f64 = 2.0;
/// It shrinks below this share, and more slowly: too wide a margin only costs time, and too narrow a one stalls.
const LOW_VIOLATION: f64 = 0.03;
const MARGIN_DECAY: f64 = 0.7;

/// Shifts are tried on costs that still grow at this distance, since they are nearly convex.
const SMOOTH_DISTANCE: usize = 8;
/// They go on while one closes this share of the gap.
const GOOD_SHIFT: f64 = 0.01;
/// The bound is certified whenever the work has grown by this factor, and otherwise only if it may meet the gap.
const CERTIFYING_GROWTH: f64 = 5.0;

#[derive(Clone, Copy, Debug)]
enum Task {
    /// An advance of block ascent.
    Advance,
    /// One that also notes a rounding, and the labels within this many jumps of the best.
    Survey { margin: f64 },
    /// Fusion with that rounding, and expansions over those labels.
    Moves,
    /// Sets up the primal-dual method on those labels.
    Build,
    /// Runs it to its next restart.
    Epoch,
    /// Turns its duals into messages, and its masses into a point and a proposal.
    ReadOut,
}

/// The last time that the trusted core evaluated the messages.
#[derive(Clone, Copy, Debug)]
struct Certified {
    work: f64,
    /// By how much block ascent overstated their bound.
    overstated: f64,
}

/// The engine for more than two labels.
#[allow(missing_debug_implementations)]
pub struct ManyLabels<'m> {
    pairwise: &'m Pairwise<'m>,
    budget: &'m Budget,
    ascent: Ascent<'m>,
    labelling: Labelling<'m>,
    relaxed: Relaxed,
    /// False once the primal-dual phase did not fit.
    may_relax: bool,
    schedule: Schedule,
    /// What is left of this round.
    agenda: VecDeque<Task>,
    /// What a typical edge charges for a typical change of label.
    jump: f64,
    /// The margin of the working set, in jumps.
    margin: f64,
    /// The gap of the last network, in costs, until the next working set is chosen.
    network_gap: Option<f64>,
    last_moves_work: f64,
    all_moves_work: f64,
    has_new_labels: bool,
    has_new_point: bool,
    upper: f64,
    /// The value of the primal-dual method's last point.
    projected: f64,
    tolerance: f64,
    certified: Option<Certified>,
}

/// A sample of the positive weights.
fn sampled_weights(edges: &Edges) -> Vec<f64> {
    let mut weights = Vec::new();
    for variable in (0..edges.variables()).step_by((edges.variables() / SAMPLED_VARIABLES) | 1) {
        edges.for_each_later(variable, |edge| weights.extend((edge.weight > 0.0).then_some(edge.weight)));
    }
    weights
}

/// The mean of those of the sample that `f32` can serve together, and the largest weight that it can.
fn typical_weight(mut sample: Vec<f64>) -> Option<(f64, f64)> {
    sample.sort_unstable_by(f64::total_cmp);
    let widest = WIDEST_WEIGHTS * sample.get(sample.len() * ORDINARY_TENTHS / 10)?;
    sample.retain(|&weight| weight <= widest);
    Some((sample.iter().sum::<f64>() / sample.len() as f64, widest))
}

fn widened(labels: &[u16]) -> Vec<usize> {
    labels.iter().map(|&label| usize::from(label)).collect()
}

impl<'m> ManyLabels<'m> {
    /// Whether `f32` can serve these edges' weights together.
    pub fn takes(edges: &Edges) -> bool {
        typical_weight(sampled_weights(edges)).is_some_and(|(weight, widest)| {
            edges.largest_weight() <= widest && (weight * edges.cost(1)).is_normal()
        })
    }

    /// The bytes that it cannot do without.
    pub fn bytes(edges: &Edges) -> usize {
        Ascent::bytes(edges) + Labelling::bytes(edges)
    }

    /// On edges that it does not [`take`](Self::takes) it may stall. It needs at most 65,535 labels, and its
    /// [`bytes`](Self::bytes) reserved. A start is offered at once.
    pub fn new(
        pairwise: &'m Pairwise<'m>,
        start: Option<WarmStart<'_>>,
        budget: &'m Budget,
        certificate: &mut Certificate<'_>,
    ) -> Self {
        let edges = pairwise.edges();
        let ranks = Ranks::new(pairwise);
        let step =
            typical_weight(ranks.gather(&sampled_weights(edges))).map(|(weight, _)| weight * edges.cost(1));
        let step = step.filter(|step| step.is_normal()).unwrap_or(1.0);
        let unit = step.log2().round().exp2();
        // The geometric mean of the least change of label and the costliest.
        let costliest = edges.cost(edges.labels() - 1).min(edges.cost(LONGEST_JUMP));
        let jump = step * (costliest / edges.cost(1)).max(1.0).sqrt();
        let has_momentum = !ranks.any(!budget.reserve(Ascent::momentum_bytes(edges)));
        if !has_momentum {
            budget.note("block ascent ran without momentum, and the primal-dual phase was skipped");
        }
        let labels: Vec<u16> =
            start.iter().flat_map(|start| start.labels).map(|&label| label as u16).collect();
        let mut engine = Self {
            pairwise,
            budget,
            ascent: Ascent::new(pairwise, unit, has_momentum),
            has_new_labels: !labels.is_empty(),
            labelling: Labelling::new(pairwise, ranks, unit, labels),
            has_new_point: start.as_ref().is_some_and(|start| start.point.is_some()),
            relaxed: Relaxed::new(edges, start.as_ref().and_then(|start| start.point.cloned())),
            may_relax: has_momentum,
            schedule: Schedule::new(),
            agenda: VecDeque::new(),
            jump,
            margin: FIRST_MARGIN,
            network_gap: None,
            last_moves_work: 0.0,
            all_moves_work: 0.0,
            upper: f64::INFINITY,
            projected: f64::INFINITY,
            tolerance: 0.0,
            certified: None,
        };
        if let Some(start) = start {
            engine
                .ascent
                .adopt(start.messages, |messages| certificate.offer_edge_messages(pairwise, messages));
            engine.offer(certificate, false);
        }
        // A run that ends at once has the labels of this survey.
        engine.agenda.push_back(Task::Survey { margin: 0.0 });
        engine.plan_ascent(FEWEST_ADVANCES - 1);
        engine
    }

    /// For benchmarks: the phase of the next step and the bytes that it will move, if it is a plain one.
    pub fn next_traffic(&self) -> Option<(&'static str, usize)> {
        match self.agenda.front()? {
            Task::Advance => Some(("ascent", self.ascent.traffic())),
            Task::Epoch => Some(("primal_dual", self.relaxed.traffic())),
            _ => None,
        }
    }

    fn gap(&self) -> f64 {
        self.upper - (self.ascent.bound - self.certified.map_or(0.0, |last| last.overstated))
    }

    fn plan_ascent(&mut self, advances: usize) {
        self.agenda.extend(std::iter::repeat_n(Task::Advance, advances - 1));
        self.agenda.extend([Task::Survey { margin: self.labelling.margin }, Task::Moves]);
    }

    fn adapt_margin(&mut self, network_gap: f64, gap: f64) {
        // What the labels left out take from the network's own bound, as a share of the gap.
        let violation = (self.projected - network_gap - self.ascent.latest_bound) / gap;
        if violation > HIGH_VIOLATION {
            self.margin = (MARGIN_GROWTH * self.margin).min(MOST_MARGIN);
        } else if violation < LOW_VIOLATION && network_gap < gap {
            self.margin = (MARGIN_DECAY * self.margin).max(LEAST_MARGIN);
        }
    }

    /// False if no phase gains any more.
    fn plan_round(&mut self) -> bool {
        let gap = self.gap();
        if let Some(network_gap) = self.network_gap.take() {
            self.adapt_margin(network_gap, gap);
        }
        let magnitude = self.upper - self.ascent.offset() + self.jump * self.ascent.ranks.edges;
        let is_resolved = gap <= RESOLUTION * magnitude;
        let phase = self.schedule.end_round(gap, self.projected - self.ascent.bound, self.tolerance);
        match phase.filter(|_| !is_resolved) {
            None => return false,
            Some(Phase::PrimalDual) if self.may_relax => {
                self.agenda.extend([Task::Survey { margin: self.margin }, Task::Build]);
                self.agenda.extend(std::iter::repeat_n(Task::Epoch, EPOCHS_PER_ROUND));
                self.agenda.push_back(Task::ReadOut);
                self.plan_ascent(FEWEST_ADVANCES);
            }
            Some(_) => {
                let work = self.schedule.ascent_work(gap - self.tolerance).max(self.last_moves_work);
                self.plan_ascent(FEWEST_ADVANCES.max((work / self.ascent.work()) as usize));
            }
        }
        true
    }

    /// Returns the work.
    fn perform(&mut self, task: Task) -> f64 {
        match task {
            Task::Advance => {
                self.ascent.advance(None, &self.budget.stop);
                self.ascent.work()
            }
            Task::Survey { margin } => {
                self.ascent.advance(Some(margin * self.jump), &self.budget.stop);
                if self.ascent.is_behind() {
                    // Messages that have overshot are a poor guide.
                    self.agenda.push_front(task);
                }
                self.ascent.work()
            }
            Task::Moves => self.move_labels(),
            Task::Build => {
                let work =
                    self.relaxed.begin(self.pairwise, &self.ascent, &self.labelling.labels, self.budget);
                self.may_relax = work.is_some();
                work.unwrap_or(0.0)
            }
            Task::Epoch => self.relaxed.run_epoch(self.ascent.ranks, &self.budget.stop),
            Task::ReadOut => self.read_out(),
        }
    }

    fn read_out(&mut self) -> f64 {
        let ranks = self.ascent.ranks;
        let Some(messages) = self.ascent.replace().filter(|_| self.may_relax) else { return 0.0 };
        self.network_gap = Some(messages.unit * self.relaxed.end(self.pairwise, ranks, messages));
        self.has_new_point = true;
        let Some(point) = &self.relaxed.point else { return 0.0 };
        let heaviest = |variable| {
            let own = point.of(variable);
            let best = own.masses.iter().zip(own.labels).max_by(|a, b| a.0.total_cmp(b.0));
            best.map_or(0, |(_, &label)| label as u16)
        };
        self.has_new_labels = true;
        self.labelling.fuse(&(0..self.pairwise.edges().variables()).map(heaviest).collect::<Vec<_>>())
    }

    fn move_labels(&mut self) -> f64 {
        let mut work = self.labelling.fuse(&self.ascent.notes.labels);
        if self.all_moves_work <= MOST_MOVES * self.schedule.work {
            work += self.labelling.expand(&self.ascent.notes, &self.budget.stop);
        }
        self.last_moves_work = work;
        self.all_moves_work += work;
        self.has_new_labels = true;
        work
    }
}

impl ManyLabels<'_> {
    /// Does one task towards bounds that are `tolerance` apart.
    pub fn step(&mut self, tolerance: f64) -> Step {
        self.tolerance = tolerance;
        if self.agenda.is_empty() && !self.plan_round() {
            return Step::Stalled;
        }
        if let Some(task) = self.agenda.pop_front() {
            let work = self.perform(task);
            self.schedule.work += work;
        }
        let may_meet_gap = self.certified.is_some() && self.gap() <= tolerance;
        if self.has_new_labels || self.has_new_point || may_meet_gap { Step::Ready } else { Step::Hold }
    }

    /// Offers its current points. Unless it is the last time, it may leave out messages that cannot meet the gap.
    pub fn offer(&mut self, certificate: &mut Certificate<'_>, is_last: bool) {
        if std::mem::take(&mut self.has_new_labels) {
            certificate.offer_labels(widened(&self.labelling.labels));
        }
        if is_last {
            certificate.offer_labels(widened(&self.ascent.notes.labels));
        }
        if is_last && certificate.labels().is_none() {
            let cheapest = |variable| simd_math::rows::argmin(self.pairwise.unary(variable));
            certificate
                .offer_labels((0..self.pairwise.edges().variables()).map(cheapest).collect::<Vec<_>>());
        }
        if std::mem::take(&mut self.has_new_point)
            && let Some(point) = &self.relaxed.point
        {
            self.projected = certificate.offer_sparse_point(self.pairwise, point);
        }
        self.upper = certificate.shifted_claims().upper;
        let is_due = self.certified.is_none_or(|last| self.schedule.work >= CERTIFYING_GROWTH * last.work);
        // The messages that are handed out must be those of the bound, so a gap that is met is certified afresh.
        let meets_gap = self.gap().min(self.upper - certificate.shifted_claims().lower) <= self.tolerance;
        if is_last || is_due || meets_gap {
            let lower = certificate.offer_edge_messages(self.pairwise, self.ascent.best());
            self.certified =
                Some(Certified { work: self.schedule.work, overstated: self.ascent.bound - lower });
        }
    }

    /// Offers better labellings, if shifts find any.
    pub fn polish(&mut self, certificate: &mut Certificate<'_>) {
        let edges = self.pairwise.edges();
        let mut gains = edges.cost(SMOOTH_DISTANCE) > edges.cost(SMOOTH_DISTANCE - 1)
            && !self.labelling.labels.is_empty();
        while gains && !self.ascent.ranks.any(self.budget.stop.is_set()) {
            let before = certificate.shifted_claims();
            self.labelling.shift();
            certificate.offer_labels(widened(&self.labelling.labels));
            let gain = before.energy - certificate.shifted_claims().energy;
            gains = gain > 0.0 && gain > GOOD_SHIFT * (before.energy - before.lower);
        }
    }

    /// Its best messages.
    pub fn messages(&self) -> &dyn EdgeMessages {
        self.ascent.best()
    }

    /// The same, when the run has ended.
    pub fn into_messages(self) -> Arc<dyn EdgeMessages> {
        Arc::new(self.ascent.into_best())
    }
}
