//! Moving costs that every labelling pays out of a model, without losing a digit of them.

use crate::error_bound::COST_ERROR;
use crate::graph::FactorGraph;
use crate::log_z::ForestFactor;
use crate::primal::MAX_TABLE;
use crate::ranges::{CostRange, factor_ranges, least_by, unary_ranges};
use mrf_core::plumbing::{
    Rewriter, as_distance, for_each_tuple, grid, rounding_error, shape_of, sole_costs, tabulate, tuple_count,
    without_unary_minima,
};
use mrf_core::{Costs, Factor, Model};
use mrf_simd::{ExactSum, flushing_error};
use rustc_hash::FxHashMap;
use std::borrow::Cow;

/// The largest table that is written out to take the minimum from a formula, such as a repelling distance.
const MAX_SHIFTED_TABLE: usize = 1 << 8;

/// A model as an exact offset plus a *shifted model* with the same variables and scopes.
///
/// Each shifted cost is an exact difference that was rounded once. So error bounds on the shifted model are
/// relative to what labellings differ by, however large the offset is.
#[derive(Debug)]
pub struct Shifted<'m> {
    given: &'m Model,
    model: Cow<'m, Model>,
    offset: ExactSum,
    /// How far an energy can be off beyond the relative error of the shifted costs.
    error: f64,
}

impl<'m> Shifted<'m> {
    /// The model itself, with no offset.
    pub fn unchanged(given: &'m Model) -> Self {
        Self { given, model: Cow::Borrowed(given), offset: ExactSum::default(), error: rounding_error(given) }
    }

    /// Takes out the constant and each variable's least cost, and leaves the factors as they are.
    pub fn without_unary_minima(given: &'m Model) -> Self {
        let (model, offset) = without_unary_minima(given);
        if !offset.nearest().is_finite() {
            return Self::unchanged(given);
        }
        Self { given, model: Cow::Owned(model), offset, error: rounding_error(given) }
    }

    /// Takes out the constant and each term's least cost. Messages mean the same in both models.
    pub fn without_minima(given: &'m Model) -> Self {
        Self::without_minima_over(given, given.unaries(), f64::NEG_INFINITY)
    }

    /// The same over the labels that propagation has left, for each variable and for each factor with a cost below
    /// `reward`. Taking out a reward that cannot be had would round the other costs away.
    pub fn without_live_minima(graph: &FactorGraph<'m>, reward: f64) -> Self {
        Self::without_minima_over(graph.model(), graph.unaries(), reward)
    }

    /// `unaries` are the given ones, but for infinity at labels that no feasible point has.
    fn without_minima_over(given: &'m Model, unaries: &[f64], reward: f64) -> Self {
        let (mut offset, shifted) = shift_unaries(given, unaries);
        let mut shifter =
            Shifter { given, rewriter: Rewriter::new(given, shifted), known: FxHashMap::default() };
        for (factor, range) in given.factors().zip(factor_ranges(given)) {
            if !(range.least < reward && shifter.push_live(&factor, range.least, unaries, &mut offset)) {
                shifter.push(&factor, &mut offset);
            }
        }
        if !offset.nearest().is_finite() {
            return Self::unchanged(given);
        }
        Self { given, model: Cow::Owned(shifter.rewriter.finish()), offset, error: rounding_error(given) }
    }

    /// Whether every factor is a constant plus a multiple of a distance, and some constant is not 0.
    pub fn has_constants(model: &Model) -> bool {
        let constant = |costs| Some(as_distance(costs)?.0 != 0.0);
        if let Some(costs) = sole_costs(model) {
            return constant(costs) == Some(true);
        }
        let mut last = None;
        let mut changes =
            model.factors().filter(|factor| last.replace(factor.costs_id()) != Some(factor.costs_id()));
        changes.try_fold(false, |any, factor| Some(any | constant(factor.costs())?)) == Some(true)
    }

    /// Takes out the constant, each variable's least cost, and what each factor charges for labels 0. In a model that
    /// [has constants](Self::has_constants) and attracts, that is each term's least cost. A grid stays one.
    pub fn without_constants(given: &'m Model) -> Option<Self> {
        let (mut offset, unaries) = shift_unaries(given, given.unaries());
        let mut rewriter = Rewriter::new(given, unaries);
        let mut known = FxHashMap::default();
        let mut shift = |rewriter: &mut Rewriter, id: usize, costs: Costs<'_>, weight: f64| {
            let (function, constant, scale) = *known.entry(id).or_insert_with(|| {
                let (constant, scale, _) = as_distance(costs).unwrap_or((f64::NAN, f64::NAN, Costs::POTTS));
                let shifted = constant != 0.0 && constant.is_finite();
                let function = if shifted {
                    rewriter.store_changed(costs.kind(), |cost| cost - constant)
                } else {
                    rewriter.store(costs)
                };
                (function, constant, scale)
            });
            offset.add_product(weight, constant);
            (weight * scale >= 0.0).then_some(function)
        };
        let mut function = 0;
        if let Some((edges, costs)) = grid(given) {
            for (variable, direction) in edges.iter() {
                function = shift(&mut rewriter, 0, costs, edges.weight(variable, direction))?;
            }
        } else {
            for factor in given.factors() {
                function = shift(&mut rewriter, factor.costs_id(), factor.costs(), factor.weight())?;
                rewriter.push(&factor, factor.weight(), function);
            }
        }
        let model = Cow::Owned(rewriter.finish_as_grid(given, function));
        offset.nearest().is_finite().then(|| Self { given, model, offset, error: rounding_error(given) })
    }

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
            let size = mrf_core::plumbing::tuple_count(&shape_of(given, &factor));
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

    /// The model as it was given.
    pub fn given(&self) -> &'m Model {
        self.given
    }

    /// The shifted model.
    pub fn model(&self) -> &Model {
        &self.model
    }

    /// Whether that is the given one.
    pub fn is_unchanged(&self) -> bool {
        matches!(self.model, Cow::Borrowed(_))
    }

    /// From a lower bound on the shifted model to one on the given one.
    pub fn restore_lower(&self, bound: f64) -> f64 {
        let lower = self.offset.plus(bound).plus(-self.error).down();
        lower - flushing_error(lower)
    }

    /// The least value whose [`restore_lower`](Self::restore_lower) is at least `bound`.
    pub fn shift_upper(&self, bound: f64) -> f64 {
        let mut shifted = ExactSum::from(bound).plus(self.error);
        shifted.subtract(&self.offset);
        shifted.up()
    }

    /// At most the reduced energy of any labelling whose given one is at least `bound`.
    pub(crate) fn shift_lower(&self, bound: f64) -> f64 {
        let mut shifted = ExactSum::from(bound.next_down()).plus(-self.error);
        shifted.subtract(&self.offset);
        shifted.down() - COST_ERROR * shifted.down().abs()
    }

    /// From a value for the shifted model that is no bound to one for the given one.
    pub fn restore_estimate(&self, value: f64) -> f64 {
        self.offset.plus(value).nearest()
    }

    /// From an upper bound on the shifted model to one on the given one.
    pub fn restore_upper(&self, bound: f64) -> f64 {
        let upper = self.offset.plus(bound).plus(self.error).up();
        upper + flushing_error(upper)
    }
}

/// The sum of the constant and the variables' minima, and the unary costs without those.
fn shift_unaries(given: &Model, unaries: &[f64]) -> (ExactSum, Vec<f64>) {
    let (mut offset, mut shifted) = (ExactSum::from(given.constant()), Vec::with_capacity(unaries.len()));
    for variable in 0..given.variable_count() {
        let own = &unaries[given.label_range(variable)];
        mrf_stop::count(own.len());
        let least = least_by(own, |cost| cost);
        shifted.extend(own.iter().map(|cost| cost - least));
        offset.add(least);
    }
    (offset, shifted)
}

/// Takes the minima out of factors. A function stays shared, and keeps its weight.
struct Shifter<'m> {
    given: &'m Model,
    rewriter: Rewriter,
    /// By function and sign of the weight: the shifted function, and what was taken from it.
    known: FxHashMap<(usize, bool), (u32, f64)>,
}

impl Shifter<'_> {
    /// Gives a factor a table of its own, if its `least` cost needs a label that is infinite in `unaries`.
    fn push_live(&mut self, factor: &Factor<'_>, least: f64, unaries: &[f64], offset: &mut ExactSum) -> bool {
        let (given, kind, weight, shape) =
            (self.given, factor.kind(), factor.weight(), shape_of(self.given, factor));
        let is_small = tuple_count(&shape) <= MAX_SHIFTED_TABLE;
        if !(kind.table().is_some() || (kind.lists_costs() && is_small)) {
            return false;
        }
        let is_live = |tuple: &[usize]| {
            let unary =
                |(&variable, &label): (&u32, &usize)| unaries[given.label_range(variable as usize)][label];
            factor.scope().iter().zip(tuple).map(unary).all(f64::is_finite)
        };
        let sign = weight.signum();
        let taken = sign
            * least_by(
                &tabulate(&shape, |tuple| if is_live(tuple) { sign * kind.at(tuple) } else { f64::INFINITY }),
                |cost| cost,
            );
        if !taken.is_finite() || weight * taken == least {
            return false;
        }
        // What is forbidden stays so, and both models are then lifted alike.
        let is_kept = |tuple: &[usize]| is_live(tuple) || kind.at(tuple).is_infinite();
        let values = tabulate(&shape, |tuple| if is_kept(tuple) { kind.at(tuple) - taken } else { 0.0 });
        let function = self.rewriter.store(Costs::Table { shape: &shape, values: &values });
        offset.add_product(weight, taken);
        self.rewriter.push(factor, weight, function);
        true
    }

    fn push(&mut self, factor: &Factor<'_>, offset: &mut ExactSum) {
        let weight = factor.weight();
        let rewriter = &mut self.rewriter;
        let kind = factor.kind();
        let range = || CostRange::of(&kind.values(self.given.most_labels(factor)));
        let extreme = || if weight < 0.0 { range().largest } else { range().least };
        let shape = shape_of(self.given, factor);
        if !kind.lists_costs() && tuple_count(&shape) <= MAX_SHIFTED_TABLE && extreme() != 0.0 {
            let least = weight * extreme();
            let values = tabulate(&shape, |labels| factor.cost(labels) - least);
            let function = rewriter.store(Costs::Table { shape: &shape, values: &values });
            offset.add(least);
            return rewriter.push(factor, 1.0, function);
        }
        let &mut (function, taken) =
            self.known.entry((factor.costs_id(), weight < 0.0)).or_insert_with(|| {
                if !kind.lists_costs() {
                    return (rewriter.store(factor.costs()), 0.0);
                }
                let taken = extreme();
                (rewriter.store_changed(kind, |cost| cost - taken), taken)
            });
        offset.add_product(weight, taken);
        rewriter.push(factor, weight, function);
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
