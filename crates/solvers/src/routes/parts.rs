//! Solving the parts of a model, each on the route that suits it. The smaller ones run side by side, and the largest last.

use crate::api::points::{Points, SplitPoints};
use crate::api::solution::Account;
use crate::api::start::Start;
use crate::driver::{Driver, Monitor, Whole};
use crate::evidence;
use crate::{Bounds, Error, Settings, Solution, Status};
use mrf_bounds::{Claims, Split, Total};
use mrf_core::{Model, SolverState};
use mrf_stop::regardless;
use rayon::prelude::*;
use std::sync::{Mutex, PoisonError};

/// The second round aims this far below the tolerance, since the parts' gaps may not all fall.
const SPARE: f64 = 0.5;

struct Parts<'a> {
    model: &'a Model,
    split: &'a Split,
    driver: Driver<'a>,
    solutions: Vec<Option<Solution>>,
}

/// The whole as one part's run sees it.
struct Others<'a> {
    parts: &'a Parts<'a>,
    own: usize,
    total: Total,
}

impl Whole for Others<'_> {
    fn meets_gap(&self, own: Bounds) -> bool {
        self.parts.driver.meets(&self.bounds(own), self.parts.driver.settings)
    }

    fn bounds(&self, own: Bounds) -> Bounds {
        Bounds::from_claims(self.total.plus(&own.claims()).claims(None), self.parts.driver.gap_scale)
    }

    fn state(&self, own: SolverState) -> SolverState {
        let none = SolverState::default();
        let others =
            self.parts.solutions.iter().map(|solution| solution.as_ref().map_or(&none, Solution::state));
        let states: Vec<&SolverState> =
            others.enumerate().map(|(part, state)| if part == self.own { &own } else { state }).collect();
        self.parts.split.layout().join_states(&states)
    }
}

/// Each part first gets the run's gap, and its share of the time. Those that ran out of time go on with what the others
/// have left. So do all, towards a smaller gap, if their energies cancel.
pub(super) fn solve(
    model: &Model,
    split: &Split,
    start: Option<Start<'_>>,
    driver: Driver<'_>,
) -> Result<Solution, Error> {
    let settings = driver.settings;
    let mut parts = Parts { model, split, driver, solutions: split.parts().iter().map(|_| None).collect() };
    let first_goal = |part: &Model, _: Option<&Solution>| {
        let share = part.variable_count() as f64 / model.variable_count() as f64;
        Some(Settings { abs_gap: share * settings.abs_gap, ..settings.clone() })
    };
    parts.round(start, first_goal)?;

    let bounds = parts.bounds(None);
    let (gap, tolerance) = (bounds.upper - bounds.lower, driver.tolerance(&bounds, settings));
    let are_converged = parts.solutions.iter().flatten().all(|own| own.status == Status::Converged);
    let has_ended_at_proof = parts.has_ended_at_proof();
    let second_goal = |part: &Model, own: Option<&Solution>| match own? {
        _ if driver.halted().is_some() || bounds.energy_lower == f64::INFINITY => None,
        own if own.status == Status::TimeLimit && (gap > tolerance || settings.exact) => {
            first_goal(part, None)
        }
        own if are_converged && gap > tolerance && !has_ended_at_proof => {
            let aim = SPARE * (own.bounds.upper - own.bounds.lower) * tolerance / gap;
            (own.gap() > Settings::FINEST_GAP).then(|| settings.clone().gap(0.0).abs_gap(aim))
        }
        _ => None,
    };
    parts.round(None, second_goal)?;
    Ok(regardless(|| parts.finish()))
}

fn claims_of(solution: Option<&Solution>) -> Claims {
    solution.map_or(Bounds::new(f64::NEG_INFINITY, f64::INFINITY, 1.0), |own| own.bounds).claims()
}

impl Parts<'_> {
    /// Runs each part that has a goal, from its last solution or else from its share of the start.
    fn round(
        &mut self,
        start: Option<Start<'_>>,
        goal: impl Fn(&Model, Option<&Solution>) -> Option<Settings>,
    ) -> Result<(), Error> {
        let (models, monitor) = (self.split.parts(), self.driver.monitor);
        let with_goal = |own: usize| Some((own, goal(&models[own], self.solutions[own].as_ref())?));
        let jobs: Vec<(usize, Settings)> = (0..models.len()).filter_map(with_goal).collect();
        let mut left = Vec::new();
        for ((own, goal), found) in jobs.iter().zip(self.run_side_by_side(&jobs, start)) {
            let Some(solution) = found else {
                left.push((*own, goal));
                continue;
            };
            monitor.absorb(&solution.account);
            if self.solutions[*own].insert(solution).status == Status::Infeasible {
                return Ok(());
            }
        }

        let mut waiting = left.iter().map(|&(own, _)| models[own].variable_count()).sum();
        for (own, goal) in left {
            let add = |total: Total, part: usize| total.plus(&claims_of(self.solutions[part].as_ref()));
            let total = (0..models.len())
                .filter(|&part| part != own)
                .fold(Total::of_constant(self.model.constant()), add);
            let (others, goal) =
                (Others { parts: self, own, total }, self.with_time(own, goal, &mut waiting, 1));
            let solution = monitor
                .for_part(&others, self.iterations(own), |monitor| self.run(own, start, &goal, monitor))?;
            if self.solutions[own].insert(solution).status == Status::Infeasible {
                break;
            }
        }
        Ok(())
    }

    /// A solution for each job, but for the last and those that need all of the memory. None begins after one is infeasible.
    fn run_side_by_side(
        &self,
        jobs: &[(usize, Settings)],
        start: Option<Start<'_>>,
    ) -> Vec<Option<Solution>> {
        let count = jobs.len().saturating_sub(1);
        let workers = rayon::current_num_threads().min(count);
        let waiting = jobs.iter().map(|&(own, _)| self.split.parts()[own].variable_count()).sum();
        let queue = Mutex::new((0..count, waiting));
        let queue = || queue.lock().unwrap_or_else(PoisonError::into_inner);
        let next = || {
            let (numbers, waiting) = &mut *queue();
            numbers.next().map(|job| (job, self.with_time(jobs[job].0, &jobs[job].1, waiting, workers)))
        };
        let run = |(job, goal): (usize, Settings)| {
            let own = jobs[job].0;
            let run = |monitor: &Monitor<'_>| self.run(own, start, &goal, monitor);
            let solution = self.driver.monitor.aside(&goal, self.iterations(own), workers, run).ok()?;
            if solution.status == Status::Infeasible {
                queue().0 = 0..0;
            }
            (!solution.lacked_memory()).then_some((job, solution))
        };
        let work = |_| std::iter::from_fn(next).filter_map(run).collect::<Vec<_>>();
        let mut found: Vec<Option<Solution>> = jobs.iter().map(|_| None).collect();
        for (job, solution) in (0..workers).into_par_iter().flat_map_iter(work).collect::<Vec<_>>() {
            found[job] = Some(solution);
        }
        found
    }

    /// A part's goal with its share of the time, which goes by the variables that are `waiting` for so many workers.
    fn with_time(&self, own: usize, goal: &Settings, waiting: &mut usize, workers: usize) -> Settings {
        let (now, size) = (self.driver.monitor.elapsed(), self.split.parts()[own].variable_count());
        let share = (workers * size) as f64 / (*waiting + (workers - 1) * size) as f64;
        *waiting -= size;
        let time_limit =
            goal.time_limit.map(|limit| limit.min(now + limit.saturating_sub(now).mul_f64(share)));
        Settings { time_limit, ..goal.clone() }
    }

    fn iterations(&self, own: usize) -> u64 {
        self.solutions[own].as_ref().map_or(0, Solution::iterations)
    }

    fn run(
        &self,
        own: usize,
        start: Option<Start<'_>>,
        goal: &Settings,
        monitor: &Monitor<'_>,
    ) -> Result<Solution, Error> {
        let (part, last, mut share) = (&self.split.parts()[own], self.solutions[own].as_ref(), None);
        let start = match (last, start) {
            (Some(last), _) => Some(Start::Points(&last.points)),
            (_, Some(Start::Points(Points::Split(points)))) if points.layout == *self.split.layout() => {
                Some(Start::Points(&points.parts[own]))
            }
            _ => start
                .and_then(Start::state)
                .map(|whole| Start::State(share.insert(self.split.layout().state_of(own, whole)))),
        };
        super::solve_whole(part, start, regardless(|| Driver::for_labels(part, goal, monitor)))
    }

    /// `energy` is that of the joined labelling, if it is known.
    fn bounds(&self, energy: Option<f64>) -> Bounds {
        let add = |total: Total, own: &Option<Solution>| total.plus(&claims_of(own.as_ref()));
        let total = self.solutions.iter().fold(Total::of_constant(self.model.constant()), add);
        Bounds::from_claims(total.claims(energy), self.driver.gap_scale)
    }

    /// Whether all have converged, and some by a proof that has left its gap open.
    fn has_ended_at_proof(&self) -> bool {
        let (settings, solutions) = (self.driver.settings, || self.solutions.iter().flatten());
        settings.may_end_at_proof()
            && solutions().all(|own| own.status == Status::Converged)
            && solutions().any(|own| own.labels_optimal && own.gap() > settings.gap)
    }

    fn finish(self) -> Solution {
        let Driver { settings, monitor, .. } = self.driver;
        let solutions: Vec<&Solution> = self.solutions.iter().flatten().collect();
        let labels: Vec<&[usize]> = self
            .solutions
            .iter()
            .map(|own| own.as_ref().and_then(Solution::labels).unwrap_or_default())
            .collect();
        let labels = self.split.layout().join_labels(&labels);
        let bounds = self.bounds(self.model.energy(&labels).ok());
        let evidence = settings.certificate.then(|| evidence::join(self.model, self.split, &self.solutions));
        // A part without a labelling may still have a relaxation, and then the whole may too.
        let is_infeasible = solutions.iter().any(|own| own.status == Status::Infeasible);
        if bounds.lower == f64::INFINITY {
            return Solution { evidence, ..Solution::infeasible(monitor.close()) };
        }
        let labels_optimal = solutions.iter().all(|own| own.labels_optimal);
        let is_met = self.driver.meets(&bounds, settings) || self.has_ended_at_proof();
        let unfinished = solutions.iter().map(|own| own.status).find(|&status| status != Status::Converged);
        let status = match (is_met && (labels_optimal || !settings.exact), self.driver.halted()) {
            _ if is_infeasible => Status::Infeasible,
            (true, _) => Status::Converged,
            (_, halted) => halted.or(unfinished).unwrap_or(Status::Stalled),
        };

        let points_of =
            |own: Option<Solution>| own.map_or(Points::Full(SolverState::default()), |own| own.points);
        let parts = self.solutions.into_iter().map(points_of).collect();
        let points = Points::Split(Box::new(SplitPoints::new(
            self.split.layout().clone(),
            parts,
            labels,
            bounds.upper < bounds.energy,
        )));
        self.driver.close(Solution {
            status,
            bounds,
            labels_optimal,
            points,
            evidence,
            ..Solution::infeasible(Account::default())
        })
    }
}
