//! Bounds on rounding errors. Each is a multiple of the magnitudes that were summed, and of nothing else.
//!
//! One operation in `f64` is off by at most `u = 2^-53` of its result. So a sum of k terms is off by at most
//! `(k - 1) u` times the sum of their magnitudes, to first order; a spare `u` covers the higher orders.
//! Products below 1e-292 underflow, and their errors of 1e-324 are not allowed for.

use crate::kinds::{Kernels, Roundings};
use mrf_core::plumbing::shape_of;
use mrf_core::{Costs, Factor, Model, for_kind};

/// `u`.
pub(crate) const ROUNDOFF: f64 = f64::EPSILON / 2.0;

/// How far a cost as the core reads it can be from the cost as given, as a share of itself. A table's entry
/// rounds when costs are summed, when its minimum is taken out and when it is weighted: `3u`. A linear or
/// quadratic one rounds when costs are summed (`u`), recognised (`2u`) and weighted (`3u`).
pub(crate) const COST_ERROR: f64 = 6.0 * ROUNDOFF;

/// A term `mass * cost` rounds in its cost and in the product.
pub(crate) const TERM_ERROR: f64 = COST_ERROR + 2.0 * ROUNDOFF;

/// A term `mass (cost + rho ln mass)` rounds in its cost, its logarithm, two products and a sum.
pub(crate) const ENTROPIC_TERM_ERROR: f64 = COST_ERROR + 6.0 * ROUNDOFF;

/// Sums of larger messages could overflow.
pub(crate) const MAX_MESSAGE: f64 = 1e295;

/// Up to here `f64` holds every integer.
pub(crate) const EXACT_INTEGERS: f64 = (1u64 << 53) as f64;

/// At most the cost that was given, for one as the core reads it.
#[inline(always)]
pub(crate) fn lower_cost(cost: f64) -> f64 {
    if cost.is_finite() { cost - (COST_ERROR + ROUNDOFF) * cost.abs() } else { cost }
}

/// What to allow for the minimum of a factor's term `t(x) = c(x) + sum_v nu_v(x_v)`, as a kernel computes it.
///
/// Let `g` be `u` times the roundings on the way to one entry, plus the cost's own error. The computed entry
/// is off by at most `g (|c| + sum |nu|) <= g (|t| + 2 sum |nu|)`, and the computed minimum `m` is at most
/// every computed entry. As `z - g |z|` rises with `z`, for every tuple
///
/// ```text
/// t(x) + 2 g sum |nu| >= m - g |m|.
/// ```
///
/// A tuple's error is thus charged to its own messages, and a huge one at an unused label costs nothing.
#[derive(Clone, Copy, Debug)]
pub struct ErrorBound {
    /// `g`.
    pub(crate) share: f64,
}

impl ErrorBound {
    /// For exact minima of any of the model's factors.
    pub(crate) fn for_minima(model: &Model) -> Self {
        Self::for_factors(model, |roundings| roundings.minimum)
    }

    /// The same if only the kernels take them. Those of counts round down, so their scopes loosen no other term.
    pub(crate) fn for_kernels(model: &Model) -> Self {
        let count = |factor: Factor<'_>| match factor.kind().counts() {
            Some(_) => 2,
            None => factor.scope().len() + roundings(model, &factor).minimum,
        };
        Self::for_roundings(model.factors().map(count).max().unwrap_or(0))
    }

    /// For their soft minima.
    pub(crate) fn for_soft_minima(model: &Model) -> Self {
        Self::for_factors(model, |roundings| roundings.soft_minimum)
    }

    /// For exact minima of these functions under weights of these signs, over two variables with at most this many
    /// labels.
    pub(crate) fn for_pairs<'a>(
        functions: impl Iterator<Item = Costs<'a>>,
        weights: &[f64],
        labels: usize,
    ) -> Self {
        let count = |costs: Costs<'_>| {
            let under =
                |&weight| for_kind!(costs.kind(), kind => kind.roundings(weight, &[labels; 2])).minimum;
            weights.iter().map(under).max()
        };
        Self::for_roundings(2 + functions.filter_map(count).max().unwrap_or(0))
    }

    fn for_factors(model: &Model, count: impl Fn(Roundings) -> usize) -> Self {
        let counts = model.factors().map(|factor| factor.scope().len() + count(roundings(model, &factor)));
        Self::for_roundings(counts.max().unwrap_or(0))
    }

    fn for_roundings(count: usize) -> Self {
        Self { share: COST_ERROR + (count + 1) as f64 * ROUNDOFF }
    }

    /// A message to compute with in place of `message`, so that the bound holds for `message` itself.
    /// The third `g` covers the rounding of this step.
    #[inline]
    pub fn lower_message(self, message: f64) -> f64 {
        if message.is_finite() { message - 3.0 * self.share * message.abs() } else { message }
    }

    /// The k for which the bound holds in exact arithmetic, on the stored costs, under the messages `nu + k u |nu|` rounded up.
    /// Those costs spare `3u` of `g`, so any share from `2g - 6u` to `2g` will do, and the rounding adds up to `2u`.
    pub(crate) fn raise(self) -> usize {
        (2.0 * self.share / ROUNDOFF) as usize - 4
    }

    /// `m - g |m|`.
    #[inline(always)]
    pub fn lower_minimum(self, minimum: f64) -> f64 {
        if minimum.is_finite() { minimum - self.share * minimum.abs() } else { minimum }
    }
}

#[inline]
pub(crate) fn roundings(model: &Model, factor: &Factor<'_>) -> Roundings {
    for_kind!(factor.kind(), kind => kind.roundings(factor.weight(), &shape_of(model, factor)))
}
