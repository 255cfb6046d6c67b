//! The reduced costs of a dual point, and where a labelling leaves them *loose*, that is, above 0.

use mrf_bounds::{ReducedCosts, factor_ranges, unary_ranges};
use mrf_core::Model;
use mrf_dual::Graph;
use mrf_elim::Scope;

/// Messages are kept within this many times the energy's excess over the terms' minima. Larger ones could not
/// raise the bound further, and would take the digits of the costs that they are added to.
const MESSAGE_ROOM: f64 = 4.0;
/// Without a labelling, they are kept within this many typical costs.
const BLIND_MESSAGE_ROOM: f64 = 1e4;
/// Sums in an extraction stay below this many times the energy and the largest message.
const SUM_ROOM: f64 = 1024.0;
/// A search takes in the variables this many steps from a loose term. More give it room, and a larger network.
const RIM: usize = 2;

/// About the sum of the terms' minima.
pub(crate) fn least_energy(model: &Model) -> f64 {
    let minima = unary_ranges(model).chain(factor_ranges(model)).map(|range| range.least);
    minima.sum::<f64>() + model.constant()
}

/// The reduced costs under messages that are as small as they can be near a labelling, which lies `excess` above the
/// terms' minima.
pub(crate) fn reduced_costs_near<'a>(
    graph: &'a Graph<'a>,
    mut messages: Vec<f64>,
    labels: Option<&[usize]>,
    excess: f64,
    integral: bool,
) -> ReducedCosts<'a> {
    let mut limit = BLIND_MESSAGE_ROOM * graph.typical_cost();
    if let Some(labels) = labels {
        graph.centre_on(labels, &mut messages);
        limit = MESSAGE_ROOM * excess.max(0.0);
    }
    let mut largest = 0f64;
    for message in messages.iter_mut().filter(|message| message.is_finite()) {
        *message = message.clamp(-limit, limit);
        largest = largest.max(message.abs());
    }
    ReducedCosts::new(graph, messages, integral.then_some(SUM_ROOM * (excess + largest)))
}

/// For each variable: the reduced cost that a labelling leaves in the terms at it.
pub(crate) fn reduced_costs_under(
    graph: &Graph<'_>,
    reduced_costs: &ReducedCosts<'_>,
    labels: &[usize],
) -> Vec<f64> {
    let mut sums: Vec<f64> =
        labels.iter().enumerate().map(|(v, &label)| reduced_costs.of_variable(v)[label]).collect();
    for (index, factor) in graph.model().factors().enumerate() {
        let tuple: Scope = factor.scope().iter().map(|&variable| labels[variable as usize]).collect();
        let reduced_cost = reduced_costs.of_tuple(index, &tuple);
        for &variable in factor.scope() {
            sums[variable as usize] += reduced_cost;
        }
    }
    sums
}

/// Adds the `loose` variables and those near them to `core`.
pub(crate) fn surround(graph: &Graph<'_>, loose: &[bool], core: &mut [bool]) {
    let mut rim: Vec<usize> = (0..loose.len()).filter(|&variable| loose[variable]).collect();
    for &variable in &rim {
        core[variable] = true;
    }
    for _ in 0..RIM {
        let neighbours = rim
            .iter()
            .flat_map(|&variable| graph.edges_at(variable))
            .flat_map(|edge| graph.model().factor(edge.factor()).scope());
        rim = neighbours
            .map(|&variable| variable as usize)
            .filter(|&variable| !std::mem::replace(&mut core[variable], true))
            .collect();
    }
}
