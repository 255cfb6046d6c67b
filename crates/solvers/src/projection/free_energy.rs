//! The optimizing projection for the tree-reweighted free energy.

use super::factor::Support;
use entropy_proj::Entropic;
use mrf_dual::Graph;
use rayon::prelude::*;
use simd_math::Sum;
use std::ops::Range;

/// The least `<costs, mu> - sum_v H(mu_v) + sum_f I(mu_f) / forests` with these node marginals, where
/// `I(mu_f) = sum_{v in f} H(mu_v) - H(mu_f)`. Infinite if there is no such point, or `give_up` says so.
pub(crate) fn free_energy(
    graph: &Graph<'_>,
    marginals: &[f64],
    forests: usize,
    give_up: impl Fn() -> bool + Sync,
) -> f64 {
    let (model, rho) = (graph.model(), 1.0 / forests as f64);
    let part = |chunk: &Range<usize>| {
        let (mut value, mut support, mut entropic) =
            (Sum::default(), Support::default(), Entropic::default());
        for variable in chunk.clone() {
            let (ends, masses) = (graph.ends(variable), &marginals[model.label_range(variable)]);
            for (mass, cost) in masses.iter().zip(graph.unary(variable)).filter(|(mass, _)| **mass > 0.0) {
                value.add(mass * (cost + (1.0 - rho * ends.len() as f64) * mass.ln()));
            }
            for factor in ends.iter().filter(|end| end.slot() == 0).map(|end| model.factor(end.factor())) {
                support.load(model, &factor, marginals);
                (!give_up() && support.tabulate(&factor)).then_some(())?;
                let fractional = support.fractional();
                value.add(if fractional.is_empty() {
                    support.costs[0]
                } else {
                    entropic.solve(&support.costs, &fractional, rho).ok()?
                });
            }
        }
        Some(value.get())
    };
    let parts: Option<Vec<f64>> = graph.chunks().par_iter().map(part).collect();
    parts.map_or(f64::INFINITY, |parts| parts.into_iter().chain([model.constant()]).collect::<Sum>().get())
}
