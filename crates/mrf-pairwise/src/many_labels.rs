//! The engine for more than two labels: rounds of block ascent or of the primal-dual method, each followed by moves.
//!
//! A round is a list of [`Task`]s, and a step performs one. The [`Schedule`] chooses each round's phase. Margins are
//! measured in *jumps*: what a typical edge charges for a typical change of label.

use crate::ascent::Ascent;
use crate::moves::Labelling;
use crate::relaxed::Relaxed;
use crate::schedule::{Phase, Schedule};
use crate::start::WarmStart;
use mrf_bounds::{Certificate, EdgeMessages, Pairwise};
use mrf_core::plumbing::{Budget, Step};
use mrf_simd::rows::argmin;
use std::collections::VecDeque;
use std::sync::Arc;

/// `f32` cannot close a gap below this share of the values that it sums.
const RESOLUTION: f64 = 6e-8;
/// The pairs of sweeps of the first round, and those that take in the primal-dual method's duals.
const FEWEST_SWEEP_PAIRS: usize = 4;
/// The first round may sweep for this long for each edge, in about nanoseconds, if its rounding is more than so many tolerances
/// from the bound. Moves would take longer, and not end the run.
const FIRST_ROUND_WORK: f64 = 160.0;
const FAR_TOLERANCES: f64 = 16.0;
/// The first rounding has nearly met the gap if it is within this many tolerances of the bound.
const NEAR_TOLERANCES: f64 = 3.0;
/// More epochs spread the cost of building a network, and fewer renew its working set sooner.
const EPOCHS_PER_ROUND: usize = 3;
/// Expansions are left out while they have had more than this share of the work.
const MOST_MOVES: f64 = 0.4;
/// Cycles of expansions over all variables go on while one takes this share off the energy.
const GOOD_CYCLE: f64 = 0.002;
/// The cap is raised when this many rounds in a row have left a labelling that pays it, and then by this factor.
const CAPPED_ROUNDS: u32 = 2;
const CAP_GROWTH: f32 = 32.0;
/// After this many raises, a labelling that still pays it is left to double precision.
const MOST_RAISES: u32 = 4;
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

/// If more than this share of the edges do not attract, a wide gap is taken for frustration.
const MOST_NOT_ATTRACTING: f64 = 0.1;

/// Shifts are tried on costs that still grow at this distance, since they are nearly convex.
const SMOOTH_DISTANCE: usize = 8;
/// When the run ends, they go on while one closes this share of the gap.
const GOOD_SHIFT: f64 = 0.01;
/// The bound is certified whenever the work has grown by this factor, and otherwise only if it may meet the gap.
const CERTIFYING_GROWTH: f64 = 5.0;
/// Within this many tolerances, a run is likely to end before that. Its first bound is then that of no messages.
const SOON_TOLERANCES: f64 = 16.0;

#[derive(Clone, Copy, Debug)]
enum Task {
    /// An advance of block ascent.
    Advance,
    /// Up to so many more, while the gap is wide and each raises the last `bound` by the tolerance.
    Prolong { left: usize, bound: f64 },
    /// One that also notes a rounding, and the labels within this many jumps of the best.
    Survey { margin: f64 },
    /// The first, whose rounding is offered as it is: an easy model needs no more, and a run that ends at once has labels.
    FirstSurvey,
    /// One more pair of sweeps and its rounding, if the first has nearly met the gap.
    SecondSurvey,
    /// Fusion with that rounding, expansions over those labels, and shifts.
    Moves,
    /// An expansion of every label over all variables, for when the messages are no guide yet. They go on while they gain
    /// on the energy `before` the last.
    Expansions { before: Option<f64> },
    /// Sets up the primal-dual method on those labels.
    Build,
    /// Runs it to its next restart.
    Epoch,
    /// Turns its duals into messages, and its masses into a point and a proposal.
    ReadOut,
}

/// See [`ManyLabels::frustration`].
#[derive(Clone, Copy, Debug)]
pub struct Frustration {
    /// What is left to close, as a share of what the edges and labels cost beyond their minima.
    pub share: f64,
    /// Whether block ascent has slowed, so that the primal-dual method is next.
    pub has_slowed: bool,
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
    last_task: Option<Task>,
    /// What a typical edge charges for a typical change of label.
    jump: f64,
    /// The latest rounds whose labellings paid the cap, and how often that was raised.
    capped_rounds: u32,
    raises: u32,

    /// The margin of the working set, in jumps.
    margin: f64,
    /// The gap of the last network, in costs, until the next working set is chosen.
    network_gap: Option<f64>,
    last_moves_work: f64,
    all_moves_work: f64,
    has_first_rounding: bool,
    has_new_labels: bool,
    has_new_point: bool,
    upper: f64,
    /// The value of the primal-dual method's last point.
    projected: f64,
    tolerance: f64,
    certified: Option<Certified>,
}

impl<'m> ManyLabels<'m> {
    /// The bytes that it cannot do without.
    pub fn bytes(pairwise: &Pairwise<'_>) -> usize {
        Ascent::bytes(pairwise).saturating_add(Labelling::bytes(pairwise.edges()))
    }

    /// It needs its [`bytes`](Self::bytes) reserved. A start is offered at once.
    pub fn new(
        pairwise: &'m Pairwise<'m>,
        start: Option<WarmStart<'_>>,
        budget: &'m Budget,
        certificate: &mut Certificate<'_>,
    ) -> Self {
        let ascent = Ascent::new(pairwise, |bytes| budget.reserve(bytes));
        let (ranks, scale, has_momentum) = (ascent.ranks, ascent.scale, ascent.has_momentum());
        if !has_momentum {
            budget.note("block ascent ran without momentum, and the primal-dual phase was skipped");
        }
        let position = |(variable, &label): (usize, &usize)| {
            pairwise.sets().position(variable, label).unwrap_or_else(|| argmin(pairwise.unary(variable)))
                as u16
        };
        let labels: Vec<u16> =
            start.iter().flat_map(|start| start.labels).enumerate().map(position).collect();
        let mut engine = Self {
            pairwise,
            budget,
            ascent,
            has_first_rounding: false,
            has_new_labels: !labels.is_empty(),
            labelling: Labelling::new(pairwise, ranks, scale.unit, labels),
            has_new_point: start.as_ref().is_some_and(|start| start.point.is_some()),
            relaxed: Relaxed::new(&scale, start.as_ref().and_then(|start| start.point.cloned())),
            may_relax: has_momentum,
            schedule: Schedule::new(scale.has_weak_data),
            agenda: VecDeque::new(),
            last_task: None,
            jump: scale.jump,
            capped_rounds: 0,
            raises: 0,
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
            if let Some(messages) = start.messages {
                engine.ascent.adopt(messages, |messages| certificate.offer_edge_messages(pairwise, messages));
            }
            engine.offer(certificate, false);
        }
        if scale.has_weak_data {
            engine.agenda.push_back(Task::Expansions { before: None });
        }
        engine.agenda.push_back(Task::FirstSurvey);
        engine.plan_ascent(engine.fewest_advances() - 1);
        let advances = (FIRST_ROUND_WORK * ranks.edges / engine.ascent.work()) as usize;
        let left = advances.saturating_sub(engine.fewest_advances());
        engine.agenda.insert(engine.agenda.len() - 2, Task::Prolong { left, bound: f64::NEG_INFINITY });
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

    /// The gap that a round has left, if so many edges do not attract that moves are unlikely to close it.
    pub fn frustration(&self) -> Option<Frustration> {
        let has_slowed = matches!(self.agenda.front(), Some(Task::Build));
        let is_frustrated = self.ascent.edge_costs.share_not_attracting > MOST_NOT_ATTRACTING;
        let share = (self.gap() - self.tolerance) / (self.upper - self.ascent.offset());
        (is_frustrated && (has_slowed || self.agenda.is_empty())).then_some(Frustration { share, has_slowed })
    }

    /// The labels at these positions.
    fn labels(&self, positions: &[u16]) -> Vec<usize> {
        let label =
            |(variable, &position): (usize, &u16)| self.pairwise.sets().label(variable, position.into());
        positions.iter().enumerate().map(label).collect()
    }

    /// Raises the cap if the labelling keeps paying it. False if that has not helped.
    fn adapt_cap(&mut self) -> bool {
        let costs = &mut self.ascent.edge_costs;
        let is_paid = costs.is_capped && self.labelling.largest_cost(costs) > costs.cap;
        self.capped_rounds = if is_paid { self.capped_rounds + 1 } else { 0 };
        if self.capped_rounds >= CAPPED_ROUNDS {
            costs.cap *= CAP_GROWTH;
            self.raises += 1;
        }
        self.raises <= MOST_RAISES
    }

    /// Whether good labellings have slopes, so that shifts are worth trying.
    fn is_smooth(&self) -> bool {
        self.ascent.ranks.any(self.ascent.edge_costs.grows_at(SMOOTH_DISTANCE))
    }

    /// Between the best point that it has offered and its best messages, which it may not have offered.
    pub fn gap(&self) -> f64 {
        self.upper - (self.ascent.bound - self.certified.map_or(0.0, |last| last.overstated))
    }

    fn fewest_advances(&self) -> usize {
        FEWEST_SWEEP_PAIRS / self.ascent.turns()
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
        let is_resolved = gap.is_finite() && gap <= RESOLUTION * magnitude;
        let phase = self.schedule.end_round(gap, self.projected - self.ascent.bound, self.tolerance);
        match phase.filter(|_| !is_resolved && self.adapt_cap()) {
            None => return false,
            Some(Phase::PrimalDual) if self.may_relax => {
                self.agenda.extend([Task::Survey { margin: self.margin }, Task::Build]);
                self.agenda.extend(std::iter::repeat_n(Task::Epoch, EPOCHS_PER_ROUND));
                self.agenda.push_back(Task::ReadOut);
                self.plan_ascent(self.fewest_advances());
            }
            Some(_) => {
                let work = self.schedule.ascent_work(gap - self.tolerance).max(self.last_moves_work);
                self.plan_ascent(self.fewest_advances().max((work / self.ascent.work()) as usize));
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
            Task::Prolong { left, .. } => {
                self.agenda.push_front(Task::Prolong { left: left - 1, bound: self.ascent.bound });
                self.perform(Task::Advance)
            }
            Task::Survey { margin } => {
                self.ascent.advance(Some(margin * self.jump), &self.budget.stop);
                if self.ascent.is_behind() {
                    // Messages that have overshot are a poor guide.
                    self.agenda.push_front(task);
                }
                self.ascent.work()
            }
            Task::FirstSurvey => {
                self.has_first_rounding = true;
                // A block has one label, which is a poor guide to a slope.
                let coarse_work = if self.is_smooth() { None } else { self.ascent.start_coarse(self.budget) };
                coarse_work.unwrap_or(0.0) + self.perform(Task::Survey { margin: 0.0 })
            }
            Task::SecondSurvey => {
                self.has_first_rounding = true;
                self.ascent.sweep_again(&self.budget.stop);
                self.ascent.work() / self.ascent.turns() as f64
            }
            Task::Moves => self.move_labels(),
            Task::Expansions { before } => {
                let gains = |before| before - self.upper > GOOD_CYCLE * (self.upper - self.ascent.offset());
                if !before.is_none_or(gains) {
                    return 0.0;
                }
                self.agenda.push_front(Task::Expansions { before: Some(self.upper) });
                self.has_new_labels = true;
                self.labelling.expand_everywhere(&self.ascent.edge_costs, self.budget)
            }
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
            best.and_then(|(_, &label)| self.pairwise.sets().position(variable, label)).unwrap_or(0) as u16
        };
        self.has_new_labels = true;
        self.labelling.fuse(
            &self.ascent.edge_costs,
            &(0..self.pairwise.edges().variables()).map(heaviest).collect::<Vec<_>>(),
        )
    }

    fn move_labels(&mut self) -> f64 {
        let mut work = self.labelling.fuse(&self.ascent.edge_costs, &self.ascent.notes.labels);
        if self.all_moves_work <= MOST_MOVES * self.schedule.work {
            work += self.labelling.expand(
                &self.ascent.edge_costs,
                Some((&self.ascent.notes, self.ascent.latest())),
                self.budget,
            );
        }
        if self.is_smooth() {
            work += self.labelling.shift(&self.ascent.edge_costs);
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
        if self.certified.is_none() && self.gap() <= tolerance {
            return Step::Ready;
        }
        if let Some(&Task::Prolong { left, bound }) = self.agenda.front()
            && (left == 0
                || self.gap() <= FAR_TOLERANCES * tolerance
                || self.ascent.bound - bound <= tolerance)
        {
            self.agenda.pop_front();
        }
        if self.agenda.is_empty() && !self.plan_round() {
            return Step::Stalled;
        }
        if matches!(self.last_task, Some(Task::FirstSurvey))
            && self.gap() <= NEAR_TOLERANCES * tolerance
            && !self.ascent.is_behind()
        {
            self.agenda.push_front(Task::SecondSurvey);
        }
        self.last_task = self.agenda.pop_front();
        if let Some(task) = self.last_task {
            let work = self.perform(task);
            self.schedule.work += work;
        }
        let may_meet_gap = self.certified.is_some() && self.gap() <= tolerance;
        if self.has_first_rounding || self.has_new_labels || self.has_new_point || may_meet_gap {
            Step::Ready
        } else {
            Step::Hold
        }
    }

    /// Offers its current points. Unless it is the last time, it may leave out messages that cannot meet the gap.
    pub fn offer(&mut self, certificate: &mut Certificate<'_>, is_last: bool) {
        if std::mem::take(&mut self.has_new_labels) {
            certificate.offer_labels(self.labels(&self.labelling.labels));
        }
        let is_first = std::mem::take(&mut self.has_first_rounding);
        if is_last || is_first {
            certificate.offer_labels(self.labels(&self.ascent.notes.labels));
        }
        if is_last && certificate.labels().is_none() {
            certificate.offer_labels(self.labels(&self.labelling.cheapest()));
        }
        if std::mem::take(&mut self.has_new_point)
            && let Some(point) = &self.relaxed.point
        {
            self.projected = certificate.offer_sparse_point(self.pairwise, point);
        }
        self.upper = certificate.shifted_claims().upper;
        let is_due = !is_first
            && self.certified.is_none_or(|last| self.schedule.work >= CERTIFYING_GROWTH * last.work);
        // The messages that are handed out must be those of the bound, so a gap that is met is certified afresh.
        let meets_gap = self.gap().min(self.upper - certificate.shifted_claims().lower) <= self.tolerance;
        let ends_soon = self.certified.is_none() && self.gap() <= SOON_TOLERANCES * self.tolerance;
        if is_due && ends_soon && !is_last && !meets_gap && !self.pairwise.is_shared() {
            certificate.offer_trivial_points();
            self.certified = Some(Certified { work: self.schedule.work, overstated: 0.0 });
        } else if is_last || is_due || meets_gap {
            let lower = certificate.offer_shared_messages(self.pairwise, &(self.ascent.best().clone() as _));
            self.certified =
                Some(Certified { work: self.schedule.work, overstated: self.ascent.bound - lower });
        }
    }

    /// Offers better labellings, if shifts find any.
    pub fn polish(&mut self, certificate: &mut Certificate<'_>) {
        let mut gains = self.is_smooth() && !self.labelling.labels.is_empty();
        while gains && !self.ascent.ranks.any(self.budget.stop.is_set()) {
            let before = certificate.shifted_claims();
            self.labelling.shift(&self.ascent.edge_costs);
            certificate.offer_labels(self.labels(&self.labelling.labels));
            let gain = before.energy - certificate.shifted_claims().energy;
            gains = gain > 0.0 && gain > GOOD_SHIFT * (before.energy - before.lower);
        }
    }

    /// Its best messages.
    pub fn messages(&self) -> &dyn EdgeMessages {
        &**self.ascent.best()
    }

    /// The same, when the run has ended.
    pub fn into_messages(self) -> Arc<dyn EdgeMessages> {
        self.ascent.into_best()
    }
}
