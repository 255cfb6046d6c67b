//! Moving costs that every labelling pays out of a model, without losing a digit of them.

mod forest;
mod minima;

use crate::error_bound::COST_ERROR;
use crate::ranges::least_by;
use mrf_core::plumbing::{Rewriter, as_distance, grid, rounding_error, sole_costs, without_unary_minima};
use mrf_core::{Costs, Model};
use mrf_simd::{ExactSum, flushing_error};
use rustc_hash::FxHashMap;
use std::borrow::Cow;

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
