//! When a lower bound proves a labelling optimal.

use crate::error_bound::EXACT_INTEGERS;
use mrf_core::plumbing::{self, is_whole, rounding_error};
use mrf_core::{Costs, Model};
use mrf_simd::{ExactSum, Level, dispatch};

/// The roundings that the proof of even the shortest sum needs: those of its costs and of one minimum.
const FEWEST_ROUNDINGS: usize = 16;
/// The errors of a long sum mostly cancel, so it is held to no more than this many.
const MOST_ROUNDINGS: usize = 1024;
/// The values that are checked between two looks at the result, in a loop that vectorises.
const CHUNK: usize = 256;

/// The resolution of a model's energies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Precision {
    /// Whether every finite cost is an integer.
    pub(crate) integral: bool,
    relative_error: f64,
}

impl Precision {
    pub(crate) fn new(model: &Model) -> Self {
        let terms = model.variable_count() + model.factor_count();
        Self::for_terms(terms, dispatch!(Level::new(), _simd => is_integral(model)))
    }

    pub(crate) fn for_terms(terms: usize, integral: bool) -> Self {
        Self {
            integral,
            relative_error: (terms + FEWEST_ROUNDINGS).min(MOST_ROUNDINGS) as f64 * f64::EPSILON,
        }
    }

    /// With further costs, which are integers or not.
    pub(crate) fn and_integral(self, integral: bool) -> Self {
        Self { integral: self.integral && integral, ..self }
    }

    /// How far two sums of a labelling's n terms can lie apart in `f64`, if their magnitudes add up to
    /// `magnitude`: each is off by up to `n u` of it.
    pub(crate) fn rounding(&self, magnitude: f64) -> f64 {
        self.relative_error * magnitude
    }

    /// Whether `f64` adds terms of this total magnitude without error.
    pub(crate) fn is_exact(&self, magnitude: f64) -> bool {
        self.integral && magnitude <= EXACT_INTEGERS
    }

    /// Turns a lower bound on every energy into the best one that `f64` holds.
    pub(crate) fn round_up(&self, bound: &ExactSum) -> f64 {
        let above = bound.up();
        // No integer of this size lies between a value and the next `f64`. Adding 0 clears the sign of a zero.
        if self.is_exact(above.abs()) { above.ceil() + 0.0 } else { bound.down() }
    }
}

/// Whether all factors are edges with whole weights and one whole function.
#[inline(always)]
fn has_whole_edges(model: &Model) -> bool {
    plumbing::edge_list(model).is_some_and(|list| {
        plumbing::sole_costs(model).is_some_and(|costs| costs.kind().is_whole(1.0))
            && list.weights.iter().fold(true, |whole, &weight| whole & is_whole(weight))
    })
}

#[inline(always)]
fn is_integral(model: &Model) -> bool {
    for chunk in plumbing::stored_unaries(model).into_iter().flat_map(|costs| costs.chunks(CHUNK)) {
        if !chunk.iter().fold(true, |whole, &cost| whole & is_whole(cost)) {
            return false;
        }
    }
    if rounding_error(model) > 0.0 || !is_whole(model.constant()) {
        return false;
    }
    match plumbing::grid(model) {
        Some((edges, Costs::POTTS)) => edges.all_weights(is_whole),
        Some((edges, costs)) if costs.kind().is_whole(1.0) && edges.all_weights(is_whole) => true,
        Some((edges, costs)) => edges.all_weights(|weight| weight == 0.0 || costs.kind().is_whole(weight)),
        None if has_whole_edges(model) => true,
        None => {
            // Per function: the last weight under which it was whole. Once that is 1, all whole weights are covered.
            let mut known = vec![f64::NAN; plumbing::library(model).len()];
            model.factors().all(|factor| {
                let (known, weight) = (&mut known[factor.costs_id()], factor.weight());
                if known.is_nan() && weight != 1.0 && is_whole(weight) && factor.kind().is_whole(1.0) {
                    *known = 1.0;
                }
                if *known == weight || (*known == 1.0 && is_whole(weight)) {
                    return true;
                }
                *known = weight;
                factor.kind().is_whole(weight)
            })
        }
    }
}
