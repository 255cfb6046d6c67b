//! The one loop that runs every engine.

pub(crate) mod clock;
pub(crate) mod effort;
mod engine;
pub(crate) mod memory;
pub(crate) mod minimize;
mod monitor;
mod stall;
pub(crate) mod system;
pub(crate) mod threads;
mod whole;

pub(crate) use engine::{Engine, Frame};
pub(crate) use monitor::Monitor;
pub(crate) use whole::Whole;

use crate::api::progress::Snapshot;
use crate::{Bounds, Error, Settings, Status, Step};
use mrf_core::Model;
use stall::Stall;
use std::time::Duration;

/// Projections are this many times the square root of the iterations apart. That weighs their cost against the
/// iterations that are wasted after the gap could have been met.
const PROJECTION_SPACING: u64 = 4;
/// If the shifted model's bounds are within this share of the tolerance and the given one's are not, the rest is
/// the rounding of the model's own costs.
const RESOLVED: f64 = 1e-3;
/// A labelling within this many tolerances of the bound gets this many forests re-optimised, which may end the run.
const NEAR_TOLERANCES: f64 = 2.0;
const NEAR_POLISH_ROUNDS: usize = 2;
const LEFT_AT_PROOF: &str =
    "Elimination proved the best labelling before the relaxation was solved; set a gap to solve that too.";

/// The iterations until the next projection: few at first, and then a falling share of the run.
pub(crate) fn projection_interval(iterations: u64) -> u64 {
    iterations.min(PROJECTION_SPACING * iterations.isqrt())
}

/// How an engine's part of a run ended.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ending {
    Finished(Status),
    /// Another engine must go on.
    HandedOver,
    /// The run was so late that the engine was left in the middle of its work.
    CutOff(Status),
}

impl Ending {
    /// Where there is no other engine.
    pub(crate) fn status(self) -> Status {
        if let Ending::Finished(status) | Ending::CutOff(status) = self { status } else { Status::Stalled }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Driver<'a> {
    pub(crate) settings: &'a Settings,
    pub(crate) monitor: &'a Monitor<'a>,
    /// The least size against which the gap is measured.
    pub(crate) gap_scale: f64,
    /// A bound on the energy that proves the model infeasible.
    pub(crate) energy_limit: f64,
    /// One that an earlier engine of the run has proved, which may exceed that of its messages.
    pub(crate) proved_bound: Option<f64>,
}

impl<'a> Driver<'a> {
    /// For minimising a model's energy.
    pub(crate) fn for_labels(model: &Model, settings: &'a Settings, monitor: &'a Monitor<'a>) -> Self {
        let energy_limit = model.energy_limit().unwrap_or(f64::INFINITY);
        Self { settings, monitor, gap_scale: model.typical_cost().min(1.0), energy_limit, proved_bound: None }
    }

    /// Why the run must stop, if it must.
    pub(crate) fn halted(&self) -> Option<Status> {
        self.monitor.halted(self.settings)
    }

    /// The ending of work that was cut off.
    pub(crate) fn cut_off(&self) -> Ending {
        Ending::CutOff(self.halted().unwrap_or(Status::TimeLimit))
    }

    fn bounds(&self, engine: &dyn Engine, frame: Frame) -> Bounds {
        Bounds::from_claims(engine.claims(frame), self.gap_scale)
    }

    pub(crate) fn tolerance(&self, bounds: &Bounds, goal: &Settings) -> f64 {
        let size = [bounds.lower, bounds.upper].into_iter().find(|bound| bound.is_finite()).unwrap_or(0.0);
        goal.tolerance(size.abs().max(self.gap_scale))
    }

    pub(crate) fn meets(&self, bounds: &Bounds, goal: &Settings) -> bool {
        bounds.lower.is_finite() && bounds.upper - bounds.lower <= self.tolerance(bounds, goal)
    }

    fn is_infeasible(&self, engine: &dyn Engine) -> bool {
        engine.claims(Frame::Given).energy_lower >= self.energy_limit
    }

    fn report(&self, engine: &dyn Engine, news: bool) {
        self.report_bounds(self.bounds(engine, Frame::Given), engine.points_so_far(), news);
    }

    fn report_bounds(&self, bounds: Bounds, points: Option<&dyn Snapshot>, news: bool) {
        if self.monitor.whole_meets_gap(bounds).unwrap_or_else(|| self.meets(&bounds, self.settings)) {
            let now = self.monitor.elapsed().as_secs_f64();
            self.monitor.record(|account| account.seconds_to_gap = account.seconds_to_gap.or(Some(now)));
        }
        self.monitor.report(bounds, points, news);
    }

    /// Iterates until the gap of `goal` is met, or one of its limits or the run's.
    pub(crate) fn iterate(
        &self,
        engine: &mut dyn Engine,
        goal: &Settings,
        frame: Frame,
    ) -> Result<Ending, Error> {
        self.monitor.within(goal, Duration::ZERO, || {
            let mut stall = Stall::new(self.monitor.iterations());
            let mut last = None;
            loop {
                if let Some(ending) = self.verdict(engine, goal, frame, last) {
                    self.report(engine, false);
                    return Ok(ending);
                } else if goal.may_end_at_proof() && engine.take_shortcut(self.monitor.iterations()) {
                    self.monitor.record(|account| account.note(LEFT_AT_PROOF));
                    self.report(engine, true);
                    return Ok(Ending::Finished(Status::Converged));
                }
                last = self.step_until_due(engine, goal, frame, &stall);
                self.project(engine, goal, frame, last)?;
                let Bounds { lower, upper, .. } = self.bounds(engine, Frame::Working);
                stall.record(self.monitor.iterations(), lower, upper);
                self.report(engine, true);
            }
        })
    }

    /// How the iterations end, if they do. `last` is why the latest projection had to be the last.
    fn verdict(
        &self,
        engine: &dyn Engine,
        goal: &Settings,
        frame: Frame,
        last: Option<Status>,
    ) -> Option<Ending> {
        let bounds = self.bounds(engine, frame);
        if self.is_infeasible(engine) {
            return Some(Ending::Finished(Status::Infeasible));
        } else if self.meets(&bounds, goal) {
            return Some(Ending::Finished(Status::Converged));
        } else if engine.must_hand_over() && self.monitor.exhausted(goal).is_none() {
            return Some(Ending::HandedOver);
        }
        let Bounds { lower, upper, .. } =
            self.bounds(engine, if frame == Frame::Given { Frame::Shifted } else { frame });
        let is_resolved = lower.is_finite() && upper - lower <= RESOLVED * self.tolerance(&bounds, goal);
        last.or(is_resolved.then_some(Status::Stalled)).map(Ending::Finished)
    }

    /// Steps until a projection is due. Returns why it must be the last, if it must.
    fn step_until_due(
        &self,
        engine: &mut dyn Engine,
        goal: &Settings,
        frame: Frame,
        stall: &Stall,
    ) -> Option<Status> {
        let [working, reported] = [Frame::Working, Frame::Given].map(|frame| self.bounds(engine, frame));
        // A relative gap is measured against the lower bound, of which the certified one may be a small part.
        let proved = self.bounds(engine, frame);
        let lower = proved.lower.max(proved.upper - engine.expected_gap());
        let tolerance = self.tolerance(&Bounds { lower, ..proved }, goal);
        let mut iterations = self.monitor.iterations();
        let due = iterations + projection_interval(iterations).max(1);
        loop {
            self.monitor.confer(goal);
            if let Some(status) = self.monitor.exhausted(goal) {
                return Some(status);
            }
            let step = engine.step(&working, tolerance);
            iterations += 1;
            self.monitor.record(|account| account.iterations = iterations);
            if step == Step::Stalled || stall.is_reached(iterations) {
                return Some(Status::Stalled);
            } else if step == Step::Ready || (step == Step::Continue && iterations >= due) {
                return None;
            }
            self.monitor.report(reported, engine.points_so_far(), false);
        }
    }

    fn project(
        &self,
        engine: &mut dyn Engine,
        goal: &Settings,
        frame: Frame,
        last: Option<Status>,
    ) -> Result<(), Error> {
        let began = self.monitor.elapsed();
        self.monitor.even_if_late(goal, || engine.offer(last.is_some()))?;
        self.monitor.note_projection(self.monitor.elapsed() - began);
        self.monitor.confer(goal);
        if self.monitor.is_hurried(goal) || self.meets(&self.bounds(engine, frame), goal) {
            return Ok(());
        }
        if matches!(last, None | Some(Status::Stalled)) && !self.is_infeasible(engine) {
            engine.seek_feasibility(last.is_some());
        }
        let bounds = self.bounds(engine, frame);
        let is_near = bounds.energy - bounds.lower <= NEAR_TOLERANCES * self.tolerance(&bounds, goal);
        if goal.effort > 0.0 && is_near && !self.meets(&bounds, goal) {
            engine.polish(NEAR_POLISH_ROUNDS);
        }
        Ok(())
    }
}
