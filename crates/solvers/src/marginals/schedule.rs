//! Which phases a run takes. Work is counted in nanoseconds of one thread, so no choice rests on the clock.

use super::beliefs::Beliefs;
use super::elimination::{Cliques, Exact};
use super::findings::{Findings, Phase};
use super::mean_field::{MeanField, likely_labels};
use super::trw::Trw;
use crate::frame::Frame;
use crate::monitor::Context;
use crate::{Bounds, Error, Method, Status};

use mrf_elim::{Order, Plan, Simplified};
use tree_dp::Decomposition;

/// The work that a run allows itself without a time limit, and the share of a limit that it plans for.
const DEFAULT_WORK: f64 = 30e9;
const PLANNED_SHARE: f64 = 0.8;
/// An exact sum of less work than this is done whatever the time limit.
const QUICK_WORK: f64 = 2e7;
/// Within that work, a stopped run takes up to this many steps for its estimate, and for its lower bound.
const LATE_STEPS: usize = 20;
/// An exact sum of more work than this may well be stopped, so a first estimate and first bounds come before it.
const LONG_WORK: f64 = 2e9;
/// They get this share of its work, which delays it little.
const PREVIEW_SHARE: f64 = 0.02;
/// The search for an order plans for a sum of at most this much work, so that it ends even without a limit.
const MOST_ORDERED_WORK: f64 = 10.0 * DEFAULT_WORK;
const WORK_PER_SECOND: f64 = 1e9;
/// The shares of the work for belief propagation on factors, mean field, cliques, and the tree-reweighted bound.
const BELIEF_SHARE: f64 = 0.06;
const MEAN_FIELD_SHARE: f64 = 0.02;
const CLIQUE_SHARE: f64 = 0.6;
const TRW_SHARE: f64 = 0.05;
/// How those shares become iterations.
const BELIEF_SWEEPS: Iterations = Iterations { cost: 5.0, least: 4, most: 400 };
const MEAN_FIELD_SWEEPS: Iterations = Iterations { cost: 4.0, least: 1, most: 30 };
const TRW_STEPS: Iterations = Iterations { cost: 8.0, least: 2, most: u64::MAX };
/// A graph's work is that of minima. A sum over linear or quadratic costs has no such short cut, and takes this
/// share more.
const DISTANCE_SURCHARGE: f64 = 1.0;
/// What an entry of a dense table takes, in work and in bytes.
const ENTRY_WORK: f64 = 30.0;
const ENTRY_BYTES: usize = 40;
/// The first cliques are this many times the largest table, and no smaller than a size that is cheap on any model.
/// Smaller ones would add little to belief propagation on factors.
const FIRST_CLIQUE_RATIO: f64 = 64.0;
const LEAST_CLIQUE_ENTRIES: f64 = 1024.0;
/// A model without cycles is summed along its own factors, unless tables take no more than this many times as long.
const FOREST_RATIO: f64 = 50.0;

/// How many iterations a phase makes.
struct Iterations {
    /// What one costs, per unit of the graph's work.
    cost: f64,
    /// Fewer would give no usable answer, and more would gain little.
    least: u64,
    most: u64,
}

pub(super) struct Schedule<'a, 'f, 'c, 'o> {
    pub(super) findings: &'a mut Findings<'f>,
    pub(super) context: &'a mut Context<'c, 'o>,
}

impl Schedule<'_, '_, '_, '_> {
    /// The work that the settings allow.
    fn allowed(&self) -> f64 {
        self.context
            .settings
            .time_limit
            .map_or(DEFAULT_WORK, |limit| PLANNED_SHARE * WORK_PER_SECOND * limit.as_secs_f64())
    }

    fn iterations(&self, work: f64, Iterations { cost, least, most }: Iterations) -> u64 {
        let graph = self.findings.graph;
        let model = self.findings.graph.model();
        let distances = model.factors().filter(|factor| factor.kind().distance().is_some()).count();
        let surcharge = DISTANCE_SURCHARGE * distances as f64 / model.factor_count().max(1) as f64;
        ((work / (cost * (1.0 + surcharge) * graph.work() as f64)) as u64).clamp(least, most)
    }

    fn halted(&self) -> Option<Status> {
        self.context.monitor.halted(self.context.settings)
    }

    fn bounds(&self) -> Bounds {
        Bounds::from_claims(self.findings.claims(Frame::Given), self.context.gap_scale)
    }

    /// A run that has been stopped still takes a few steps of a phase that it needs, if they are quick.
    fn complete_briefly(&mut self, phase: &mut impl Phase, iterations: Option<u64>) -> Result<Status, Error> {
        let steps = self.halted().map_or(0, |_| {
            ((QUICK_WORK / BELIEF_SWEEPS.cost) as usize / self.findings.graph.work().max(1)).min(LATE_STEPS)
        });
        for _ in 0..steps {
            phase.step(self.findings, &|| false);
        }
        self.findings.complete(phase, iterations, self.context)
    }

    /// The paper's method alone, with a quick lower bound.
    pub(super) fn trw(&mut self, trees: &Decomposition<'_>) -> Result<Status, Error> {
        let settings = self.context.settings;
        let mut trw = Trw::new(trees, settings)?;
        let status = if trw.has_cycles() {
            self.findings.run(&mut trw, settings, self.context)?
        } else {
            Status::Converged
        };
        if !self.findings.is_infeasible() {
            let estimate = trw.estimate(self.findings);
            let iterations = self.context.monitor.iterations;
            self.findings.estimate = Some(estimate);
            self.mean_field(self.allowed().min(DEFAULT_WORK))?;
            // The iterations that a report gives, and that a limit counts, are the method's own.
            self.context.monitor.iterations = iterations;
        }
        Ok(status)
    }

    /// Any other method. `None` if the model has no cycle, and is better summed along its own factors.
    pub(super) fn run(&mut self, is_forest: bool) -> Result<Option<Status>, Error> {
        let graph = self.findings.graph;
        let method = self.context.settings.method;
        let affordable = match method {
            _ if is_forest => QUICK_WORK.max(FOREST_RATIO * graph.work() as f64).min(self.allowed()),
            Method::Exact => f64::INFINITY,
            _ => self.allowed(),
        };
        let affordable = affordable.max(QUICK_WORK);
        let fits = |entries: usize| {
            ENTRY_WORK * entries as f64 <= affordable
                && graph.budget().admits(entries.saturating_mul(ENTRY_BYTES))
        };
        let simplified = Simplified::new(graph, fits);
        let order = simplified.as_ref().map(|simplified| {
            let halted = self.context.monitor.shared_poll(
                Bounds::from_claims(self.findings.claims(Frame::Given), 1.0),
                self.context.settings,
            );
            simplified.problem().interactions().best_order(affordable.min(MOST_ORDERED_WORK), &|| !halted())
        });
        let tables = simplified.as_ref().zip(order.as_ref());
        let plan = tables.and_then(|(simplified, order)| {
            Plan::new(simplified.problem(), order, |bytes| graph.budget().admits(bytes))
        });
        match (&simplified, plan.filter(|plan| method != Method::Bp && plan.work <= affordable)) {
            (Some(simplified), Some(plan)) => {
                let status = self.exact(simplified, &plan)?;
                let has_lost_digits = status == Status::Stalled;
                Ok((!(is_forest && has_lost_digits)).then_some(status))
            }
            _ if is_forest => Ok(None),
            _ if method == Method::Exact => Err(Error::Argument(
                "method exact: the model is too wide to be summed in this memory; use auto".into(),
            )),
            _ => self.approximate(self.allowed(), tables).map(Some),
        }
    }

    fn exact(&mut self, simplified: &Simplified<'_>, plan: &Plan<'_>) -> Result<Status, Error> {
        if plan.work > LONG_WORK {
            self.approximate(PREVIEW_SHARE * plan.work.min(DEFAULT_WORK), None)?;
        }
        if plan.is_conditioned() {
            self.findings.graph.budget().note("the sum was taken case by case");
        }
        let exact = &mut Exact { simplified, plan };
        if plan.work <= QUICK_WORK {
            exact.step(self.findings, &|| false);
        } else if !self.findings.is_infeasible() {
            self.findings.complete(exact, None, self.context)?;
        }
        match &self.findings.estimate {
            Some(estimate) if estimate.is_exact => Ok(Status::Converged),
            Some(estimate) if estimate.method == Method::Exact => Ok(Status::Stalled),
            Some(_) => Ok(self.halted().unwrap_or(Status::Stalled)),
            None => self.approximate(0.0, None),
        }
    }

    /// An estimate and both bounds, with about `work`, and with cliques if there are tables.
    fn approximate(&mut self, work: f64, tables: Option<(&Simplified<'_>, &Order)>) -> Result<Status, Error> {
        let graph = self.findings.graph;
        let settings = self.context.settings;
        let mut beliefs = Beliefs::new(graph, self.iterations(BELIEF_SHARE * work, BELIEF_SWEEPS));
        self.complete_briefly(&mut beliefs, settings.max_iterations)?;
        let labels = self.mean_field(work)?;
        if let Some((simplified, order)) = tables {
            let limit =
                (FIRST_CLIQUE_RATIO * simplified.problem().largest_table() as f64).max(LEAST_CLIQUE_ENTRIES);
            let mut cliques = Cliques {
                simplified,
                order,
                labels: labels.as_deref(),
                limit,
                work_left: CLIQUE_SHARE * work,
            };
            self.findings.complete(&mut cliques, settings.max_iterations, self.context)?;
        }
        let trees = Decomposition::forests(graph);
        let mut trw = Trw::new(&trees, settings)?;
        let last =
            self.context.monitor.iterations.saturating_add(self.iterations(TRW_SHARE * work, TRW_STEPS));
        let goal = settings.clone().max_iterations(last.min(settings.max_iterations.unwrap_or(u64::MAX)));
        trw.limit_gap_checks(TRW_SHARE * work);
        let status = self.findings.run(&mut trw, &goal, self.context)?;
        Ok(self.halted().unwrap_or(status))
    }

    /// Bounds ln Z from below, near the estimate. Returns the labelling that it began with.
    fn mean_field(&mut self, work: f64) -> Result<Option<Vec<usize>>, Error> {
        let graph = self.findings.graph;
        let work = MEAN_FIELD_SHARE * work;
        let sweeps = self.iterations(work, MEAN_FIELD_SWEEPS);
        let bounds = self.bounds();
        let labels = self.findings.estimate.as_ref().and_then(|estimate| {
            likely_labels(
                graph,
                &estimate.node_marginals,
                work,
                &self.context.monitor.shared_poll(bounds, self.context.settings),
            )
        });
        if let Some(labels) = &labels {
            self.complete_briefly(&mut MeanField::new(graph, labels, sweeps), None)?;
        }
        Ok(labels)
    }
}
