//! Min-marginals: by elimination where that is affordable, and otherwise between a dual point and a labelling.

use super::{MinMarginals, reduced_costs, shifted, solve_first};
use crate::driver::{Driver, Monitor, memory};
use crate::routes::presolved::Tabular;
use crate::{Error, Settings, Solution, Status};
use mrf_bounds::{Certificate, Shifted};
use mrf_core::Model;
use mrf_core::plumbing::{Sizes, label_total, unary};
use mrf_dual::Graph;
use mrf_stop::{attempt, regardless};

/// Elimination may make this many entries, which takes some seconds, or as many as a third of the time limit allows.
const MOST_ENTRIES: f64 = 2e8;
const ENTRIES_PER_SECOND: f64 = 1e7;
/// The bounds, and a copy of one.
const ANSWER_ARRAYS: usize = 3;

/// The lower bounds and the upper ones.
type Pair = [Vec<f64>; 2];

pub(crate) fn min_marginals(
    model: &Model,
    settings: &Settings,
    monitor: &Monitor<'_>,
) -> Result<MinMarginals, Error> {
    let driver = regardless(|| Driver::for_labels(model, settings, monitor));
    let _room = memory::require_for_now(&monitor.budget, ANSWER_ARRAYS * Sizes::of(model).label_bytes())?;
    let (exact, mut status) = (attempt(|| by_elimination(model, driver)).flatten(), Status::Converged);
    let mut is_exact = exact.is_some();
    let [mut lower, mut upper] = match exact {
        Some(bounds) => bounds,
        None => {
            let solution = solve_first(model, settings, None, monitor)?;
            let mut bounds = regardless(|| from_claims(model, &solution));
            status = solution.status;
            if status != Status::Infeasible
                && attempt(|| tighten(model, &solution, &mut bounds, driver)).is_none()
            {
                status = driver.cut_off().status();
            }
            bounds
        }
    };
    let limit = model.energy_limit().unwrap_or(f64::INFINITY);
    let is_whole = attempt(|| Certificate::new(&Shifted::unchanged(model)).has_integer_costs()) == Some(true);
    for (lower, upper) in lower.iter_mut().zip(&mut upper) {
        if is_whole {
            (*lower, *upper) = (lower.ceil() + 0.0, upper.floor() + 0.0);
        }
        // Whether such a label is allowed may depend on the rounding.
        is_exact &= (*lower < limit) == (*upper < limit);
        [lower, upper].into_iter().filter(|bound| **bound >= limit).for_each(|bound| *bound = f64::INFINITY);
    }
    if !lower.is_empty() && lower.iter().all(|&bound| bound == f64::INFINITY) {
        (status, is_exact) = (Status::Infeasible, true);
    }
    Ok(MinMarginals { lower, upper, is_exact, status, account: monitor.close() })
}

/// On a model with the same energies whose factors can all be tables.
fn by_elimination(model: &Model, driver: Driver<'_>) -> Option<Pair> {
    let Driver { settings, monitor, .. } = driver;
    let (tabular, budget) = (Tabular::new(model, monitor).ok()?, &monitor.budget);
    let (shifted, _room) = shifted(&tabular.model, budget)?;
    let entries = settings
        .time_limit
        .map_or(MOST_ENTRIES, |limit| MOST_ENTRIES.min(ENTRIES_PER_SECOND * limit.as_secs_f64()));
    let bounds = mrf_list::by_elimination(&shifted, entries, budget)?;
    monitor.begin("elimination", "the model is narrow");
    Some(bounds.map(|bounds| tabular.restore_values(bounds, f64::INFINITY)))
}

/// What the bound on the energy and the labelling say by themselves.
fn from_claims(model: &Model, solution: &Solution) -> Pair {
    let mut lower = Vec::with_capacity(label_total(model));
    let least =
        if solution.status == Status::Infeasible { f64::INFINITY } else { solution.energy_lower_bound() };
    for variable in 0..model.variable_count() {
        let own = unary(model, variable);
        lower.extend(
            (0..model.label_count(variable))
                .map(|label| if own.at(label).is_finite() { least } else { f64::INFINITY }),
        );
    }
    let mut upper = vec![f64::INFINITY; lower.len()];
    for (variable, label) in solution.labels().unwrap_or_default().iter().enumerate() {
        upper[model.label_range(variable).start + label] = solution.energy();
    }
    [lower, upper]
}

/// By the reduced costs of the solution's messages, and by changes of its labelling. Each bound is true at any moment.
fn tighten(model: &Model, solution: &Solution, [lower, upper]: &mut Pair, driver: Driver<'_>) {
    let budget = &driver.monitor.budget;
    let tightened = shifted(model, budget).and_then(|(shifted, _room)| {
        let graph = Graph::new(shifted.model()).ok()?.with_budget(budget);
        if !graph.is_feasible() {
            lower.fill(f64::INFINITY);
            return Some(());
        }
        if let Some(labels) = solution.labels() {
            mrf_bounds::bound_by_single_changes(model, &graph, labels, solution.energy().next_up(), upper);
        }
        // A long count's minima at each of its variables would take time quadratic in its arity.
        if !crate::routes::may_take_general_passes(model) {
            return Some(());
        }
        let (reduced_costs, _room) = reduced_costs(&graph, solution)?;
        let excesses = (0..model.variable_count()).flat_map(|variable| reduced_costs.of_labels(variable));
        for (bound, &excess) in lower.iter_mut().zip(excesses) {
            mrf_stop::count(32);
            *bound = bound.max(if excess.is_finite() {
                shifted.restore_lower(reduced_costs.constant().plus(excess).down())
            } else {
                excess
            });
        }
        Some(())
    });
    if tightened.is_none() {
        budget.note("the labels got no bounds of their own");
    }
}
