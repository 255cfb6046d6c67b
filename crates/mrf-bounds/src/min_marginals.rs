//! Bounds on the least energy with each label.

use crate::error_bound::ROUNDOFF;
use crate::{FactorGraph, Shifted, factor_ranges, unary_ranges};
use mrf_core::Model;
use mrf_core::plumbing::{rounding_error, unary};
use mrf_simd::{ExactSum, add_down};
use smallvec::SmallVec;

/// A term is added on the way up and on the way down, and so is a message for it, which is also taken off once.
const ROUNDINGS_PER_TERM: f64 = 8.0;
/// Covers the roundings of a cost on its way into a model and out of it.
const READING_ERROR: f64 = 16.0 * ROUNDOFF;
/// A variable of a larger factor gets no bounds from single changes, which would take time quadratic in the arity.
const LARGEST_CHANGED: usize = 256;

/// The costs of a shifted model less their terms' minima. None is negative, so a sum of them is off by a share of itself.
#[derive(Debug)]
pub struct Excesses<'a> {
    shifted: &'a Shifted<'a>,
    /// Of the variables, and then of the factors.
    minima: Vec<f64>,
}

impl<'a> Excesses<'a> {
    /// `None` if some term allows nothing.
    pub fn new(shifted: &'a Shifted<'a>) -> Option<Self> {
        let model = shifted.model();
        let minima = unary_ranges(model).chain(factor_ranges(model)).map(|range| range.least).collect();
        Some(Self { shifted, minima }).filter(|excesses| excesses.magnitude().is_finite())
    }

    fn magnitude(&self) -> f64 {
        self.minima.iter().map(|least| least.abs()).sum()
    }

    /// That of a variable's label.
    #[inline]
    pub fn label_excess(&self, variable: usize, label: usize) -> f64 {
        unary(self.shifted.model(), variable).at(label) - self.minima[variable]
    }

    /// That of a factor's tuple.
    #[inline]
    pub fn tuple_excess(&self, factor: usize, tuple: &[usize]) -> f64 {
        let model = self.shifted.model();
        (model.factor(factor).cost(tuple) - self.minima[model.variable_count() + factor]).max(0.0)
    }

    /// Lower and upper bounds on energies of the given model, from the least sums of excesses that an elimination has found
    /// in one pass up and one down.
    pub fn bounds(&self, sums: &[f64]) -> [Vec<f64>; 2] {
        let constant: ExactSum =
            self.minima.iter().copied().chain([self.shifted.model().constant()]).collect();
        let share = ROUNDINGS_PER_TERM * self.minima.len() as f64 * ROUNDOFF + READING_ERROR;
        let fixed = READING_ERROR * self.magnitude();
        let bounds = |sign: f64, restore: &dyn Fn(ExactSum) -> f64| {
            mrf_stop::mapped(sums.len(), |at| match sums[at] {
                f64::INFINITY => f64::INFINITY,
                sum => restore(constant.plus(sum).plus(sign * (share * sum + fixed))),
            })
        };
        [
            bounds(-1.0, &|sum| self.shifted.restore_lower(sum.down())),
            bounds(1.0, &|sum| self.shifted.restore_upper(sum.up())),
        ]
    }
}

/// Lowers the upper bounds to the energies of a labelling with one label changed. `energy` is at least its own, and the graph has the model's scopes.
pub fn bound_by_single_changes(
    model: &Model,
    graph: &FactorGraph<'_>,
    labels: &[usize],
    energy: f64,
    upper: &mut [f64],
) {
    let (mut changes, mut magnitudes) = (Vec::new(), Vec::new());
    for (variable, &own) in labels.iter().enumerate() {
        let (edges, upper) = (graph.edges_at(variable), &mut upper[model.label_range(variable)]);
        if edges.iter().any(|edge| model.factor(edge.factor()).scope().len() > LARGEST_CHANGED) {
            continue;
        }
        changes.clear();
        changes.resize(upper.len(), 0.0);
        magnitudes.clone_from(&changes);
        let mut add = |cost: &mut dyn FnMut(usize) -> f64| {
            let before = cost(own);
            for (label, (change, magnitude)) in changes.iter_mut().zip(&mut magnitudes).enumerate() {
                let after = cost(label);
                (*change, *magnitude) = (*change + (after - before), *magnitude + after.abs() + before.abs());
            }
        };
        add(&mut |label| unary(model, variable).at(label));
        for edge in edges {
            let factor = model.factor(edge.factor());
            let mut tuple: SmallVec<[usize; 8]> =
                factor.scope().iter().map(|&member| labels[member as usize]).collect();
            add(&mut |label| {
                mrf_stop::count(4 * tuple.len());
                tuple[edge.position()] = label;
                factor.cost(&tuple)
            });
        }
        let share = READING_ERROR + (edges.len() + 4) as f64 * ROUNDOFF;
        for ((bound, change), magnitude) in upper.iter_mut().zip(&changes).zip(&magnitudes) {
            let raised = change + share * magnitude + 2.0 * rounding_error(model);
            *bound = bound.min(-add_down(-energy, -raised));
        }
    }
}
