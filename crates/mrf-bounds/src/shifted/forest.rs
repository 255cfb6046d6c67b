//! Taking the least energy out of a forest.

use super::Shifted;
use crate::error_bound::COST_ERROR;
use crate::graph::FactorGraph;
use crate::log_z::ForestFactor;
use crate::primal::MAX_TABLE;
use crate::ranges::{factor_ranges, unary_ranges};
use mrf_core::plumbing::{Rewriter, for_each_tuple, rounding_error, shape_of, tuple_count};
use mrf_core::{Costs, Factor, Model};
use mrf_simd::ExactSum;
use std::borrow::Cow;

impl<'m> Shifted<'m> {
    /// Moves costs towards the roots of a forest in exact arithmetic, by the min-sum algorithm. The offset
    /// is then the least energy, even if that pays costs that dwarf the rest. `graph` must be feasible, and
    /// `links` must list each factor once, parents first. `None` if they do not, or the tables are too large.
    pub fn along_forest(graph: &FactorGraph<'m>, links: &[ForestFactor]) -> Option<Self> {
        let given = graph.model();
        if links.len() != given.factor_count() {
            return None;
        }
        let mut unaries: Vec<ExactSum> = graph.unaries().iter().map(|&cost| cost.into()).collect();
        let mut tables = vec![None; links.len()];
        let mut entries = 0usize;
        for link in links.iter().rev() {
            let factor = given.factor(link.factor);
            let size = tuple_count(&shape_of(given, &factor));
            entries = entries.checked_add(size).filter(|&entries| entries <= MAX_TABLE)?;
            let table = pass_to_parent(given, &factor, link.parent_position, &mut unaries);
            if tables[link.factor].replace(table).is_some() {
                return None;
            }
        }
        let mut offset = ExactSum::from(given.constant());
        let mut rest = Vec::new();
        for variable in 0..given.variable_count() {
            let own = &unaries[given.label_range(variable)];
            let least = own.iter().min_by(|a, b| difference(a, b).total_cmp(&0.0))?;
            rest.extend(own.iter().map(|cost| difference(cost, least)));
            offset.merge(least);
        }
        let mut rewriter = Rewriter::new(given, rest);
        for (factor, table) in given.factors().zip(tables) {
            let function = rewriter.store(Costs::Table { shape: &shape_of(given, &factor), values: &table? });
            rewriter.push(&factor, 1.0, function);
        }
        // The stored costs are off relative to their excess over their terms' minima, some of which is now offset.
        let minima = unary_ranges(given).chain(factor_ranges(given)).map(|range| range.least);
        let paid = difference(&offset, &minima.chain([given.constant()]).collect());
        let error = rounding_error(given) + COST_ERROR * paid.abs();
        error.is_finite().then(|| Self { given, model: Cow::Owned(rewriter.finish()), offset, error })
    }
}

/// `a - b`, rounded once; infinite if `a` is.
fn difference(a: &ExactSum, b: &ExactSum) -> f64 {
    let mut difference = a.clone();
    if a.nearest().is_finite() {
        difference.subtract(b);
    }
    difference.nearest()
}

/// Moves the children's costs into a factor, and the factor's minima on to the parent. Returns what is left.
fn pass_to_parent(
    model: &Model,
    factor: &Factor<'_>,
    parent_position: usize,
    unaries: &mut [ExactSum],
) -> Vec<f64> {
    let shape = shape_of(model, factor);
    let labels_of = |position: usize| model.label_range(factor.scope()[position] as usize);
    let children = || (0..shape.len()).filter(|&position| position != parent_position);

    let mut entries = Vec::new();
    let mut minima = vec![ExactSum::from(f64::INFINITY); shape[parent_position]];
    for_each_tuple(&shape, |tuple| {
        let mut entry = ExactSum::default();
        mrf_core::plumbing::add_cost(&mut entry, factor, tuple);
        for position in children() {
            entry.merge(&unaries[labels_of(position).start + tuple[position]]);
        }
        if difference(&entry, &minima[tuple[parent_position]]) < 0.0 {
            minima[tuple[parent_position]] = entry.clone();
        }
        entries.push((entry, tuple[parent_position]));
    });
    for position in children() {
        unaries[labels_of(position)].fill(ExactSum::default());
    }
    for (cost, minimum) in unaries[labels_of(parent_position)].iter_mut().zip(&minima) {
        cost.merge(minimum);
    }
    entries.iter().map(|(entry, label)| difference(entry, &minima[*label])).collect()
}
