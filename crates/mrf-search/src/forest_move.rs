//! Exact re-optimisation of an induced forest, with all other labels fixed.

use crate::rounding::Scorer;
use mrf_dual::kernels::{self, Scratch};
use mrf_dual::{End, Graph};
use simd_math::{Level, dispatch, rows};

/// Improves a labelling of finite energy on a forest drawn from `seed`; false if no label changes.
pub(crate) fn improve(graph: &Graph<'_>, labels: &mut [usize], seed: u64) -> bool {
    let model = graph.model();
    let (members, inside) = grow_forest(graph, seed);
    let (mut costs, mut row) = (vec![0.0; model.unaries().len()], Vec::new());
    let (mut scorer, mut scratch) = (Scorer::default(), Scratch::default());
    dispatch!(Level::new(), simd => for &(variable, up) in members.iter().rev() {
        scorer.start(graph.unary(variable));
        for end in graph.ends(variable).iter().filter(|end| !end.partner().is_some_and(|(other, _)| inside[other])) {
            scorer.add_fixed(graph, end, |other| labels[other]);
        }
        let own = &mut costs[model.label_range(variable)];
        rows::add_scaled(simd, own, 1.0, &scorer.scores);
        rows::normalize(simd, own);
        if let Some((end, (parent, _))) = up.and_then(|end| Some((end, end.partner()?))) {
            row.resize(model.label_count(parent), 0.0);
            kernels::pair_min_marginal(simd, &model.factor(end.factor()), 1 - end.slot(), own, &mut row, &mut scratch);
            rows::add_scaled(simd, &mut costs[model.label_range(parent)], 1.0, &row);
        }
    });
    let mut changed = false;
    for (variable, up) in members {
        scorer.start(&costs[model.label_range(variable)]);
        up.iter().for_each(|end| scorer.add_fixed(graph, end, |parent| labels[parent]));
        let best = rows::argmin(&scorer.scores);
        if scorer.scores[best] < scorer.scores[labels[variable]] {
            (labels[variable], changed) = (best, true);
        }
    }
    changed
}

/// Variables, parents first, each with the edge to its parent. One joins if it meets at most one member.
fn grow_forest<'g>(graph: &'g Graph<'_>, seed: u64) -> (Vec<(usize, Option<&'g End>)>, Vec<bool>) {
    let (model, mut rng) = (graph.model(), fastrand::Rng::with_seed(seed));
    let count = model.variable_count();
    let (mut members, mut inside, first) = (Vec::new(), vec![false; count], rng.usize(..=count));
    for at in (first..count).chain(0..first) {
        let variable = if seed.is_multiple_of(2) { at } else { count - 1 - at };
        let mut joined = graph.ends(variable).iter().filter(|end| match end.partner() {
            Some((other, _)) => inside[other],
            None => model.factor(end.factor()).scope().iter().any(|&other| inside[other as usize]),
        });
        let up = joined.next();
        if joined.next().is_none() && up.is_none_or(|end| end.partner().is_some()) && rng.u8(..16) > 0 {
            members.push((variable, up));
            inside[variable] = true;
        }
    }
    (members, inside)
}
