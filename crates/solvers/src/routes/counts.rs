//! The route of a model with counts. Each pass takes time linear in their scopes.

use super::compact::Outcome;
use super::{regions, trivial};
use crate::api::points::Points;
use crate::api::progress::Snapshot;
use crate::api::start::{Start, check_start, is_fractional};
use crate::driver::effort::{Effort, MOST_WORK, is_decided};
use crate::driver::minimize::Minimizer;
use crate::driver::{Driver, Ending, Engine, Frame, memory};
use crate::{Bounds, Error, Route, Settings, Solution, Step};
use mrf_bounds::{Certificate, Claims, FactorGraph, Shifted};
use mrf_core::plumbing::{Kind, Sizes, shape_of};
use mrf_core::{Factor, Model, SolverState};
use mrf_counts::{Ascent, Search, Terms};

const HANDED_OVER: &str = "block ascent on the counts has left a gap";
/// A general route takes a count's messages one by one. Unless a proof or clusters are wanted, it is not worth waiting for
/// passes that take more than this.
const LONGEST_GENERAL_PASS: f64 = 1e8;
/// Between two projections, moves get as much work as the sweeps. They get only this share of it while the bound rises by over
/// that share of the gap, since better messages will soon show more.
const EARLY_SHARE: f64 = 0.125;
const FAST_RISE: f64 = 0.1;
/// A projection takes about as long as four sweeps, so at least this many lie between two.
const FEWEST_SWEEPS: usize = 8;
/// The engine is done once so many projections in a row have each closed less than this share of the gap.
const IDLE_PROJECTIONS: u32 = 3;
const LEAST_PROGRESS: f64 = 0.05;
/// In exact mode, regions are searched once the bound rises by less than this share of the gap, and again whenever the sweeps have
/// grown by this factor.
const SLOW_RISE: f64 = 0.2;
const REGIONS_SPACING: f64 = 1.5;
/// The last moves get the work of so many sweeps at the default effort.
const LAST_SWEEPS: f64 = 20.0;
/// The engine's messages with those for its momentum, the certificate's copy, and those of a warm start.
const MESSAGE_ARRAYS: usize = 3;
const START_ARRAYS: usize = 2;

fn general_pass(model: &Model) -> f64 {
    let of_factor = |factor: Factor<'_>| {
        let counts = if let Kind::CountPerLabel(counts) = factor.kind() { counts.shape[0] } else { 1 };
        (factor.scope().len() * counts) as f64 * shape_of(model, &factor).iter().sum::<usize>() as f64
    };
    model.factors().filter(|factor| factor.kind().counts().is_some()).map(of_factor).sum()
}

/// Whether a general route may go on where a faster one has left a gap.
pub(super) fn may_hand_over(model: &Model, settings: &Settings) -> bool {
    settings.exact || settings.tighten || may_take_general_passes(model)
}

/// Whether taking each count's messages one by one is affordable.
pub(crate) fn may_take_general_passes(model: &Model) -> bool {
    general_pass(model) <= LONGEST_GENERAL_PASS
}

pub(super) fn solve(
    model: &Model,
    reason: &str,
    start: Option<Start<'_>>,
    driver: Driver<'_>,
) -> Result<Outcome, Error> {
    let Driver { settings, monitor, .. } = driver;
    let (sizes, none) = (Sizes::of(model), SolverState::default());
    let arrays = MESSAGE_ARRAYS + if start.is_some() { START_ARRAYS } else { 0 };
    let indices = (sizes.written_bytes() + sizes.graph_bytes() + Terms::bytes(model))
        .saturating_sub(memory::SMALL_INDICES);
    memory::require(&monitor.budget, indices + arrays * sizes.message_bytes())?;
    let start = start.and_then(Start::state).unwrap_or(&none);
    check_start(model, start)?;
    let may_hand_over = may_hand_over(model, settings);
    if may_hand_over && is_fractional(start) {
        return Ok(Outcome::HandedOver(None, "the warm start is a fractional point"));
    }
    monitor.begin(Route::Counts.name(), reason);
    let graph = FactorGraph::new(model)?;
    if !graph.is_feasible() {
        return Ok(Outcome::Solved(Box::new(Solution::infeasible(monitor.close()))));
    }
    let (shifted, terms) = (Shifted::unchanged(model), Terms::new(&graph));
    let mut certificate = Certificate::new(&shifted);
    certificate.offer_labels(&start.labels[..]);
    let mut ascent = Ascent::new(&terms, &start.messages);
    let is_warm =
        !start.messages.is_empty() && certificate.offer_messages(&graph, ascent.messages(), true).is_finite();
    if is_warm && graph.lower_bound(&graph.zero_messages()) > certificate.claims().lower {
        ascent = Ascent::new(&terms, &[]);
    }
    let search = Search::new(&ascent, &start.labels);
    let schedule = Schedule {
        sweeps: 0,
        gap: f64::INFINITY,
        idle: 0,
        tolerance: 0.0,
        has_begun: false,
        rounds: 0,
        next_round: 0.0,
    };
    let engine = &mut Counting {
        graph: &graph,
        terms: &terms,
        ascent,
        search,
        certificate,
        driver,
        may_hand_over,
        schedule,
    };
    Ok(match driver.minimize(engine)? {
        Ending::HandedOver => Outcome::HandedOver(
            Some(Box::new(driver.solution_with_evidence(engine, Ending::HandedOver))),
            HANDED_OVER,
        ),
        ending => Outcome::Solved(Box::new(driver.finish(engine, ending))),
    })
}

/// What decides when to project, to search regions and to give up.
struct Schedule {
    has_begun: bool,
    /// The sweeps since the last projection, and the distance of the energy from the bound at that one.
    sweeps: usize,
    gap: f64,
    /// The projections in a row that have gained little.
    idle: u32,
    tolerance: f64,
    /// How often regions were searched, and the iteration from which they may be again.
    rounds: u32,
    next_round: f64,
}

struct Counting<'a> {
    graph: &'a FactorGraph<'a>,
    terms: &'a Terms<'a>,
    ascent: Ascent<'a>,
    search: Search<'a>,
    certificate: Certificate<'a>,
    driver: Driver<'a>,
    may_hand_over: bool,
    schedule: Schedule,
}

impl Counting<'_> {
    fn gap(&self) -> f64 {
        let claims = self.certificate.claims();
        claims.energy - claims.lower
    }

    fn is_open(&self) -> bool {
        !is_decided(&self.certificate) && self.gap() > self.schedule.tolerance
    }

    fn search_regions(&mut self) {
        let (monitor, round) = (self.driver.monitor, self.schedule.rounds);
        let now = monitor.iterations() as f64;
        if now < self.schedule.next_round
            || is_decided(&self.certificate)
            || !regions::suit(self.graph, round)
        {
            return;
        }
        (self.schedule.rounds, self.schedule.next_round) = (round + 1, REGIONS_SPACING * now);
        monitor.begin("regions", "a proof was asked for, and the relaxation of a large model is loose");
        for changes in
            regions::search(self.graph, &mut self.certificate, round, &monitor.budget).unwrap_or_default()
        {
            self.search.fuse(changes);
        }
        self.certificate.offer_labels(self.search.labels());
    }

    fn make_moves(&mut self, sweeps: f64) {
        let work = ((sweeps * self.terms.work() as f64) as usize).min(MOST_WORK);
        if self.is_open() && work > 0 {
            self.search.improve(&self.ascent, work, &self.driver.monitor.budget.stop);
            self.certificate.offer_labels(self.search.labels());
        }
    }
}

impl Snapshot for Counting<'_> {
    fn snapshot(&self) -> Option<SolverState> {
        trivial::snapshot_of(&self.certificate)
    }
}

impl Engine for Counting<'_> {
    fn claims(&self, frame: Frame) -> Claims {
        frame.of(&self.certificate)
    }

    fn points_so_far(&self) -> Option<&dyn Snapshot> {
        Some(self)
    }

    fn step(&mut self, _: &Bounds, tolerance: f64) -> Step {
        self.schedule.tolerance = tolerance;
        if self.schedule.idle >= IDLE_PROJECTIONS {
            return Step::Stalled;
        } else if !std::mem::replace(&mut self.schedule.has_begun, true)
            && let Some(labels) = self.ascent.assign()
        {
            self.certificate.offer_labels(labels);
            self.schedule.idle = IDLE_PROJECTIONS;
            return Step::Ready;
        }
        self.ascent.sweep();
        self.schedule.sweeps += 1;
        if self.schedule.sweeps < FEWEST_SWEEPS { Step::Hold } else { Step::Continue }
    }

    fn offer(&mut self, _: bool) -> Result<(), Error> {
        let before = self.certificate.claims().lower;
        let rise = self.certificate.offer_messages(self.graph, self.ascent.messages(), true) - before;
        if self.is_open() {
            self.search.round(&self.ascent);
            self.certificate.offer_labels(self.search.labels());
        }
        if self.driver.halted().is_none() {
            let is_early = rise.is_finite() && rise > FAST_RISE * self.gap() && !self.ascent.guides_early();
            self.make_moves(
                if is_early { EARLY_SHARE } else { 1.0 }
                    * self.driver.settings.effort.min(1.0)
                    * self.schedule.sweeps as f64,
            );
        }
        let is_slow = self.gap().is_finite() && rise < SLOW_RISE * self.gap() && self.schedule.sweeps > 0;
        if self.driver.settings.exact && is_slow && self.is_open() && self.driver.halted().is_none() {
            self.search_regions();
        }
        let (gap, schedule) = (self.gap(), &mut self.schedule);
        let gains = gap < (1.0 - LEAST_PROGRESS) * schedule.gap || !self.ascent.is_cold(schedule.tolerance);
        let has_swept = std::mem::take(&mut schedule.sweeps) > 0;
        (schedule.idle, schedule.gap) =
            (if gains && has_swept { 0 } else { schedule.idle + u32::from(has_swept) }, gap);
        Ok(())
    }

    fn must_hand_over(&self) -> bool {
        self.may_hand_over && self.schedule.idle >= IDLE_PROJECTIONS
    }
}

impl Minimizer for Counting<'_> {
    fn certificate(&self) -> &Certificate<'_> {
        &self.certificate
    }

    fn improve(&mut self, effort: Effort) {
        self.schedule.tolerance = effort.tolerance;
        self.make_moves(effort.scale * LAST_SWEEPS);
    }

    fn offer_trivial_points(&mut self) {
        self.certificate.offer_trivial_points();
    }

    fn may_lose_messages(&self) -> bool {
        false
    }

    fn take_points(&mut self) -> Points {
        trivial::points_of(&mut self.certificate, None)
    }
}
