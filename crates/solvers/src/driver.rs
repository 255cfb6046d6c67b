//! The one loop that runs every algorithm.

use crate::certificate::Certificate;
use crate::progress::Monitor;
use crate::{Algorithm, Bounds, Error, Settings, Solution, Status, Step};
use mrf_dual::Graph;

/// Forests that the last local search re-optimises. Each costs about one iteration of block ascent.
const POLISH_ROUNDS: u64 = 8;

/// The most iterations before the exact search begins.
const OPENING_ITERATIONS: u64 = 20_000;

pub(crate) struct Driver<'a, 'o> {
    pub(crate) graph: &'a Graph<'a>,
    pub(crate) settings: &'a Settings,
    pub(crate) algorithm: &'a mut dyn Algorithm,
    pub(crate) certificate: Certificate<'a>,
    pub(crate) monitor: Monitor<'o>,
}

impl Driver<'_, '_> {
    pub(crate) fn solve(mut self) -> Result<Solution, Error> {
        let settings = self.settings;
        let mut status = if settings.exact { self.solve_exactly()? } else { self.iterate(settings)? };
        if !settings.exact && !self.labels_optimal() {
            self.certificate
                .incumbent
                .polish(self.graph, (1 + self.monitor.iterations / 50).min(POLISH_ROUNDS) as usize);
        }
        if self.certificate.is_infeasible() {
            status = Status::Infeasible;
        } else if !settings.exact && self.meets(settings) {
            status = Status::Converged;
        }
        let (bounds, labels_optimal) = (self.certificate.bounds(), self.labels_optimal());
        self.monitor.report(bounds, Some(&self.certificate), true);
        let state = self.certificate.into_state(|| self.algorithm.take_messages());
        Ok(Solution {
            status,
            bounds,
            labels_optimal,
            iterations: self.monitor.iterations,
            seconds: self.monitor.seconds(),
            state,
        })
    }

    /// Solves the relaxation well but within reason, searches, and then finishes the relaxation if need be.
    fn solve_exactly(&mut self) -> Result<Status, Error> {
        let settings = self.settings;
        let mut opening = settings.clone().gap(settings.gap.min(1e-5)).abs_gap(0.0);
        opening.time_limit = settings.time_limit.map(|limit| limit / 4);
        opening.max_iterations = Some(settings.max_iterations.unwrap_or(u64::MAX).min(OPENING_ITERATIONS));
        self.iterate(&opening)?;
        self.certificate.incumbent.polish(self.graph, POLISH_ROUNDS as usize);
        if !self.labels_optimal()
            && !self.certificate.is_infeasible()
            && self.monitor.halted(settings).is_none()
        {
            let (mut incumbent, mut reported) =
                (self.certificate.incumbent.clone(), self.certificate.bounds());
            let messages = self.certificate.best_messages().to_vec();
            let Self { certificate, monitor, .. } = self;
            let bound = mrf_search::prove(self.graph, messages, &mut incumbent, &mut |incumbent, bound| {
                if incumbent.energy() < certificate.incumbent.energy() {
                    certificate.incumbent.clone_from(incumbent);
                }
                certificate.energy_lower = bound;
                let bounds = certificate.bounds();
                monitor.report(bounds, Some(certificate), std::mem::replace(&mut reported, bounds) != bounds);
                monitor.halted(settings).is_none()
            });
            (certificate.incumbent, certificate.energy_lower) = (incumbent, bound);
        }
        match self.monitor.halted(settings) {
            Some(status) if !self.labels_optimal() => Ok(status),
            _ => match self.iterate(settings)? {
                Status::Converged if !self.labels_optimal() => Ok(Status::Stalled),
                status => Ok(status),
            },
        }
    }

    fn meets(&self, goal: &Settings) -> bool {
        self.certificate.is_within(goal.tolerance(self.certificate.size()))
    }

    fn labels_optimal(&self) -> bool {
        let bounds = self.certificate.bounds();
        self.certificate.precision.meets(bounds.energy, bounds.energy_lower)
    }

    /// Iterates until the gap of `goal` is met, or one of its limits or the run's.
    fn iterate(&mut self, goal: &Settings) -> Result<Status, Error> {
        let (mut bounds, mut due) = (self.certificate.bounds(), self.monitor.next_projection());
        let mut last_gain = self.monitor.iterations;
        loop {
            if self.certificate.is_infeasible() {
                return Ok(Status::Infeasible);
            } else if self.meets(goal) {
                return Ok(Status::Converged);
            }
            let mut ending = self.monitor.exhausted(goal);
            if ending.is_none() {
                let step = self.algorithm.step(&bounds);
                self.monitor.iterations += 1;
                if step == Step::Stalled || self.monitor.iterations > 100_000 + 20 * last_gain {
                    ending = Some(Status::Stalled);
                } else if step == Step::Hold || (step == Step::Continue && self.monitor.iterations < due) {
                    self.monitor.report(bounds, Some(&self.certificate), false);
                    continue;
                }
            }
            self.certificate.update(self.algorithm, self.monitor.iterations, ending.is_some())?;
            if ending.is_none() && !self.meets(goal) {
                let monitor = &mut self.monitor;
                self.certificate.repair(monitor.iterations, &mut || {
                    monitor.report(bounds, None, false);
                    monitor.halted(goal).is_some()
                });
            }
            let Bounds { lower, energy, .. } = self.certificate.bounds();
            if !self.meets(goal) && energy - lower <= 2.0 * goal.tolerance(self.certificate.size()) {
                // A little local search may be all that is missing.
                self.certificate.incumbent.polish(self.graph, 2);
            }
            let before = std::mem::replace(&mut bounds, self.certificate.bounds());
            if bounds.gap < 0.999 * before.gap || (bounds.gap.is_infinite() && bounds.lower > before.lower) {
                last_gain = self.monitor.iterations;
            }
            self.monitor.report(bounds, Some(&self.certificate), true);
            due = self.monitor.next_projection();
            if let Some(status) = ending {
                return Ok(if self.meets(goal) { Status::Converged } else { status });
            }
        }
    }
}
