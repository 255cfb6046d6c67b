//! The one loop that runs every algorithm.

use crate::certificate::Certificate;
use crate::progress::Monitor;
use crate::{Algorithm, Error, Settings, Solution, Status, Step};
use mrf_dual::Graph;

/// Forests that the last local search re-optimises. Each costs about one iteration of block ascent.
const POLISH_ROUNDS: u64 = 8;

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
        let mut status = self.iterate(settings)?;
        if !self.labels_optimal() {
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
