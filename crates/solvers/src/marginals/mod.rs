//! Marginals and ln Z: exact where that is affordable, and otherwise an estimate between true bounds.

mod beliefs;
mod elimination;
mod findings;
mod limit;
mod mean_field;
mod quasi_newton;
mod result;
mod schedule;
mod trw;

pub use result::Marginals;

use crate::driver::{Driver, Frame, Monitor};
use crate::routes::factor_marginals;
use crate::{Bounds, Error, Method, Settings, Status};
use findings::Findings;
use mrf_bounds::{Normalizer, Shifted, factor_ranges, unary_ranges};
use mrf_core::Model;
use mrf_dual::Graph;
use schedule::Planner;
use tree_dp::Decomposition;

/// Sums of costs up to this size keep the eleven digits after the point that exact marginals need.
const ORDINARY_COST: f64 = 1e4;

pub(crate) fn compute(model: &Model, settings: &Settings, monitor: &Monitor<'_>) -> Result<Marginals, Error> {
    let budget = &monitor.budget;
    if settings.factor_marginals {
        factor_marginals::check_room(model, budget)?;
    }
    let driver = Driver { settings, monitor, gap_scale: 1.0, energy_limit: f64::INFINITY };
    let shifted = Shifted::without_minima(model);
    let graph = at_unit_temperature(shifted.model())?.with_budget(budget);
    let mut findings = start(&shifted, &graph, settings);
    if !graph.is_feasible() {
        return finish(findings, Status::Infeasible, driver);
    }
    if settings.method != Method::Trw
        && let Some(status) = (Planner { findings: &mut findings, driver }).run(is_forest(&graph))?
    {
        return finish(findings, status, driver);
    }
    let trees = Decomposition::forests(&graph);
    if trees.forest_count() != Some(1) || !may_pay_huge_costs(&trees) {
        return along_forests(&shifted, &trees, driver);
    }
    // In `f64`, huge costs that every labelling pays would swamp the small ones that decide the marginals.
    let Some(recentred) = Shifted::along_forest(&*Graph::new(model)?, &trees.rooted_forests()[0]) else {
        return Ok(Marginals { exact: false, ..along_forests(&shifted, &trees, driver)? });
    };
    let graph = at_unit_temperature(recentred.model())?.with_budget(budget);
    along_forests(&recentred, &Decomposition::forests(&graph), driver)
}

fn start<'a>(shifted: &'a Shifted<'a>, graph: &'a Graph<'a>, settings: &Settings) -> Findings<'a> {
    let normalizer = Normalizer::new(shifted);
    Findings {
        graph,
        normalizer,
        free_energy: f64::INFINITY,
        estimate: None,
        wants_factors: settings.factor_marginals,
    }
}

fn along_forests(
    shifted: &Shifted<'_>,
    trees: &Decomposition<'_>,
    driver: Driver<'_>,
) -> Result<Marginals, Error> {
    let mut findings = start(shifted, trees.graph(), driver.settings);
    let status = Planner { findings: &mut findings, driver }.trw(trees)?;
    finish(findings, status, driver)
}

fn finish(mut findings: Findings<'_>, status: Status, driver: Driver<'_>) -> Result<Marginals, Error> {
    let is_limited = status != Status::Infeasible && findings.is_limit_felt();
    let (status, heeds_limit) =
        if is_limited { findings.apply_limit(status, driver)? } else { (status, true) };
    let is_infeasible = status == Status::Infeasible || findings.is_infeasible();
    let bounds = match is_infeasible {
        true => Bounds::new(f64::INFINITY, f64::INFINITY, 1.0),
        false => Bounds::from_claims(findings.claims(Frame::Given), 1.0),
    };
    driver.monitor.report(bounds, None, true);
    let mut marginals = Marginals {
        status: if is_infeasible { Status::Infeasible } else { status },
        method: if driver.settings.method == Method::Auto { Method::Exact } else { driver.settings.method },
        bounds,
        log_z: f64::NEG_INFINITY,
        node_marginals: None,
        factor_marginals: None,
        exact: false,
        account: driver.monitor.close(),
    };
    marginals.account.notes.extend((!heeds_limit).then(|| limit::IGNORED.to_owned()));
    if let Some(estimate) = findings.estimate.filter(|_| !is_infeasible) {
        let log_z = -findings.normalizer.shifted().restore_estimate(-estimate.log_z);
        marginals.log_z = log_z.max(marginals.log_z_lower_bound()).min(marginals.log_z_upper_bound());
        marginals.method = estimate.method;
        marginals.exact = estimate.is_exact;
        marginals.node_marginals = Some(estimate.node_marginals);
        marginals.factor_marginals = estimate.factor_marginals;
    }
    Ok(marginals)
}

/// Whether the factor graph has no cycle: then its variables and factors can be taken off as leaves, one by one.
fn is_forest(graph: &Graph<'_>) -> bool {
    let model = graph.model();
    let mut degrees: Vec<usize> =
        (0..model.variable_count()).map(|variable| graph.edges_at(variable).len()).collect();
    let mut arities: Vec<usize> = model.factors().map(|factor| factor.scope().len()).collect();
    let mut leaves: Vec<usize> = (0..degrees.len()).filter(|&variable| degrees[variable] == 1).collect();
    while let Some(leaf) = leaves.pop() {
        let Some(edge) =
            graph.edges_at(leaf).iter().find(|edge| arities[edge.factor()] > 1 && degrees[leaf] == 1)
        else {
            continue;
        };
        degrees[leaf] = 0;
        arities[edge.factor()] -= 1;
        let members = model.factor(edge.factor()).scope().iter().map(|&other| other as usize);
        let last = members.take_while(|_| arities[edge.factor()] == 1).find(|&other| degrees[other] > 0);
        if let Some(last) = last {
            degrees[last] -= 1;
            leaves.extend((degrees[last] == 1).then_some(last));
        }
    }
    arities.iter().all(|&arity| arity == 1)
}

/// The scale of a distribution's costs is its temperature, whatever their sizes.
fn at_unit_temperature(model: &Model) -> Result<Graph<'_>, Error> {
    Ok(Graph::new(model)?.with_typical_cost(1.0))
}

fn may_pay_huge_costs(forest: &Decomposition<'_>) -> bool {
    let model = forest.graph().model();
    let mut ranges = unary_ranges(model).chain(factor_ranges(model));
    // A negative minimum is one that could not be taken out.
    ranges.any(|range| range.largest - range.least > ORDINARY_COST)
        && (factor_ranges(model).any(|range| range.least < -ORDINARY_COST)
            || forest.value(&vec![0.0; forest.dimension()], 0.0) > ORDINARY_COST)
}
