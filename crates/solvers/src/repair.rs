//! Moves node marginals off forbidden and huge tuples.
//!
//! The least error in an estimate can force mass onto a forbidden tuple. Without costs, the primal-dual method
//! finds a feasible point far sooner than an optimal one, and moves only about as far as the estimate is off.

use crate::algorithms::create;
use crate::projection::{HUGE, primal_value, project_nodes};
use crate::{Bounds, Solver, Step};
use mrf_core::{Costs, Error, Model, ModelBuilder, SolverState};
use mrf_dual::Graph;

/// A point near `estimate` with no mass on anything forbidden or huge, if `iterations` find one before `halted`.
pub(crate) fn repair(
    graph: &Graph<'_>,
    estimate: &[f64],
    iterations: u64,
    halted: &mut dyn FnMut() -> bool,
) -> Option<Vec<f64>> {
    let model = constraints(graph).ok()?;
    let graph = Graph::new(&model).ok().filter(Graph::is_feasible)?;
    let (mut start, mut point, bounds) =
        (SolverState::default(), estimate.to_vec(), Bounds::new(0.0, f64::INFINITY, 1.0));
    (start.messages, start.node_marginals) = (graph.zero_messages(), point.clone());
    let mut method = create(Solver::Pdhg, &graph, start).ok()?;
    (0..iterations).take_while(|_| !halted()).find(|_| {
        method.step(&bounds) == Step::Ready
            && method.node_marginals(&mut point)
            && project_nodes(&graph, &mut point).is_ok()
            && primal_value(&graph, &point).is_finite()
    })?;
    Some(point)
}

/// The model in which whatever is forbidden or huge is forbidden, and all else is free.
fn constraints(graph: &Graph<'_>) -> Result<Model, Error> {
    let (model, huge) = (graph.model(), HUGE * graph.model().typical_cost());
    let verdict = |cost: f64| if cost < huge { 0.0 } else { f64::INFINITY };
    let variables = 0..model.variable_count();
    let mut builder = ModelBuilder::new(
        &variables.clone().map(|variable| model.label_count(variable)).collect::<Vec<_>>(),
    )?;
    for variable in variables {
        builder
            .add_unary(variable, &graph.unary(variable).iter().copied().map(verdict).collect::<Vec<_>>())?;
    }
    for factor in model.factors() {
        let verdicts =
            |values: &[f64]| values.iter().map(|value| verdict(factor.weight() * value)).collect::<Vec<_>>();
        let values = match factor.costs() {
            Costs::Table { values, .. } => verdicts(values),
            Costs::Potts { equal, unequal } => verdicts(&[equal, unequal]),
            _ => continue,
        };
        if values.contains(&f64::INFINITY) {
            let costs = match factor.costs() {
                Costs::Table { shape, .. } => Costs::Table { shape, values: &values },
                _ => Costs::Potts { equal: values[0], unequal: values[1] },
            };
            builder.add_factor(
                &factor.scope().iter().map(|&variable| variable as usize).collect::<Vec<_>>(),
                1.0,
                costs,
            )?;
        }
    }
    builder.build()
}
