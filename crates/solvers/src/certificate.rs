//! The best points so far. Every bound on the relaxation is computed here, in `f64` from the model's costs.

use crate::projection::{HUGE, primal_value, project_nodes};
use crate::repair::repair;
use crate::{Algorithm, Bounds, Error};
use mrf_core::{Costs, Model, SolverState};
use mrf_dual::Graph;
use mrf_search::{Incumbent, Precision};

/// Earlier estimates are too rough to be worth repairing.
const FIRST_REPAIR: u64 = 200;

#[derive(Debug)]
pub(crate) struct Certificate<'g> {
    graph: &'g Graph<'g>,
    pub(crate) precision: Precision,
    /// No feasible point costs more, so a lower bound above it proves infeasibility.
    ceiling: f64,
    lower: f64,
    /// The messages of `lower`, if they are kept.
    messages: Option<Vec<f64>>,
    relaxed_upper: f64,
    /// The point of `relaxed_upper`.
    marginals: Vec<f64>,
    estimate: Vec<f64>,
    projected: f64,
    pub(crate) incumbent: Incumbent,
    /// What the exact search has proved.
    pub(crate) energy_lower: f64,
    last_rounding: u64,
    /// Whether `estimate` is a projected point whose value comes from forbidden or huge tuples.
    blocked: bool,
    last_repair: u64,
}

impl<'g> Certificate<'g> {
    pub(crate) fn new(graph: &'g Graph<'g>, keep_messages: bool) -> Self {
        let model = graph.model();
        Self {
            graph,
            precision: Precision::new(model),
            ceiling: if model.forbids_tuples() { ceiling(model) } else { f64::INFINITY },
            lower: f64::NEG_INFINITY,
            messages: keep_messages.then(|| graph.zero_messages()),
            relaxed_upper: f64::INFINITY,
            marginals: Vec::new(),
            estimate: Vec::new(),
            projected: f64::INFINITY,
            incumbent: Incumbent::default(),
            energy_lower: f64::NEG_INFINITY,
            last_rounding: 0,
            blocked: false,
            last_repair: 0,
        }
    }

    /// The size against which the gap is measured.
    pub(crate) fn size(&self) -> f64 {
        self.lower.abs().max(self.graph.model().typical_cost().min(1.0)).min(f64::MAX)
    }

    pub(crate) fn bounds(&self) -> Bounds {
        let energy = self.incumbent.energy();
        // A point that is feasible only to 1e-10 may cost that much less than the optimum.
        let upper = self.relaxed_upper.max(self.lower).min(energy);
        let lower = if self.lower > self.ceiling { f64::INFINITY } else { self.lower.min(upper) };
        let energy_lower = self.precision.round_up(lower.max(self.energy_lower)).min(energy);
        Bounds { energy, energy_lower, projected: self.projected, ..Bounds::new(lower, upper, self.size()) }
    }

    pub(crate) fn is_infeasible(&self) -> bool {
        self.bounds().energy_lower >= self.graph.model().energy_limit().unwrap_or(f64::INFINITY)
    }

    pub(crate) fn is_within(&self, tolerance: f64) -> bool {
        let Bounds { lower, upper, .. } = self.bounds();
        lower.is_finite() && upper - lower <= tolerance
    }

    /// Recomputes the bounds of a state that has been checked against the model.
    pub(crate) fn adopt(&mut self, state: &SolverState, messages: &[f64]) {
        self.take_dual(messages);
        if !state.labels.is_empty() {
            self.incumbent.offer(self.graph, state.labels.clone());
        }
        if !state.node_marginals.is_empty() {
            self.estimate.clone_from(&state.node_marginals);
            if project_nodes(self.graph, &mut self.estimate).is_ok() {
                self.take_primal();
            }
        }
    }

    /// Projects and rounds an algorithm's current point.
    pub(crate) fn update(
        &mut self,
        algorithm: &mut dyn Algorithm,
        iteration: u64,
        last: bool,
    ) -> Result<(), Error> {
        let (messages, needed) =
            (algorithm.messages(), self.graph.message_start(self.graph.model().variable_count()));
        if messages.len() != needed {
            return Err(Error::Argument(format!(
                "the algorithm gave {} messages, not {needed}",
                messages.len()
            )));
        }
        self.take_dual(messages);
        self.blocked = false;
        self.estimate.resize(self.graph.model().unaries().len(), 0.0);
        let estimated = algorithm.node_marginals(&mut self.estimate)
            && project_nodes(self.graph, &mut self.estimate).is_ok();
        // While labellings give the best upper bound, round every time; otherwise at growing intervals.
        let energy = self.incumbent.energy();
        if last || iteration >= 2 * self.last_rounding || (energy.is_finite() && energy <= self.relaxed_upper)
        {
            self.last_rounding = iteration;
            self.incumbent.round(self.graph, algorithm.messages(), estimated.then_some(&self.estimate));
        }
        if estimated {
            self.take_primal();
        }
        Ok(())
    }

    /// If the last projection put mass on forbidden or huge tuples, looks for a point nearby that does not.
    /// Attempts come at doubling iteration counts, and each takes at most a fraction of the run so far.
    pub(crate) fn repair(&mut self, iteration: u64, halted: &mut dyn FnMut() -> bool) {
        if self.blocked && iteration >= (2 * self.last_repair).max(FIRST_REPAIR) {
            self.last_repair = iteration;
            // The repair works on all labels, and the algorithm perhaps only on those near its mass.
            let used =
                self.estimate.iter().filter(|&&mass| mass > 0.0).count() as f64 / self.estimate.len() as f64;
            let budget = (100 + iteration / 2) as f64 * (6.0 * used * used).min(1.0);
            if let Some(point) =
                (budget >= 32.0).then(|| repair(self.graph, &self.estimate, budget as u64, halted)).flatten()
            {
                self.estimate = point;
                let projected = self.projected;
                self.take_primal();
                self.projected = projected;
            }
        }
    }

    fn take_dual(&mut self, messages: &[f64]) {
        let lower = self.graph.lower_bound(messages);
        if lower > self.lower {
            self.lower = lower;
            self.messages.iter_mut().for_each(|kept| kept.copy_from_slice(messages));
        }
    }

    fn take_primal(&mut self) {
        self.projected = primal_value(self.graph, &self.estimate);
        let (model, excess) = (self.graph.model(), self.projected - self.lower);
        self.blocked =
            self.graph.largest_factor_cost() >= HUGE * model.typical_cost() && excess > self.size();
        if self.projected < self.relaxed_upper {
            self.relaxed_upper = self.projected;
            std::mem::swap(&mut self.marginals, &mut self.estimate);
            if self.blocked {
                self.estimate.clone_from(&self.marginals);
            }
        }
    }

    /// Empty unless messages are kept.
    pub(crate) fn best_messages(&self) -> &[f64] {
        self.messages.as_deref().unwrap_or_default()
    }

    pub(crate) fn snapshot(&self) -> Option<SolverState> {
        Some(self.state(self.messages.clone()?, self.marginals.clone()))
    }

    pub(crate) fn into_state(mut self, latest_messages: impl FnOnce() -> Vec<f64>) -> SolverState {
        let (messages, marginals) =
            (self.messages.take().unwrap_or_else(latest_messages), std::mem::take(&mut self.marginals));
        self.estimate = Vec::new();
        self.state(messages, marginals)
    }

    fn state(&self, messages: Vec<f64>, mut marginals: Vec<f64>) -> SolverState {
        let (model, mut state) = (self.graph.model(), SolverState::default());
        state.labels = self.incumbent.labels().unwrap_or_default().to_vec();
        if self.incumbent.energy().is_finite() && self.incumbent.energy() <= self.relaxed_upper {
            marginals.clear();
            marginals.resize(model.unaries().len(), 0.0);
            state
                .labels
                .iter()
                .enumerate()
                .for_each(|(v, label)| marginals[model.label_range(v).start + label] = 1.0);
        }
        (state.messages, state.node_marginals) = (messages, marginals);
        state
    }
}

/// The sum of every term's largest finite cost, with a margin for rounding.
fn ceiling(model: &Model) -> f64 {
    let largest = |weight: f64, values: &[f64]| {
        values.iter().map(|value| weight * value).filter(|cost| cost.is_finite()).fold(f64::MIN, f64::max)
    };
    let unaries = (0..model.variable_count())
        .map(|variable| largest(1.0, &model.unaries()[model.label_range(variable)]));
    let factors = model.factors().map(|factor| match factor.costs() {
        Costs::Table { values, .. } => largest(factor.weight(), values),
        Costs::Potts { equal, unequal } => largest(factor.weight(), &[equal, unequal]),
        _ => {
            factor.pair_cost(0, factor.scope().iter().map(|&v| model.label_count(v as usize)).sum()).max(0.0)
        }
    });
    let terms = unaries.chain(factors).chain([model.constant()]);
    terms.map(|cost| cost + 1e-6 * cost.abs()).sum::<f64>() + 1e-6 * model.typical_cost()
}
