//! What rounding does to costs on their way into a model.
//!
//! Costs that are given once are stored as they are. Two things round: summing the costs given for one scope,
//! and recognising a structure in a table. With `u = 2^-53`, an entry `c` of a term whose least entry is `m`
//! is off by at most `u (c - m)` from the first and `2u (c - m)` from the second. Whatever exceeds that, in
//! any entry, is added to one absolute error for the whole model.

use mrf_simd::ExactSum;

/// The unit roundoff: the largest relative error of one operation.
pub(crate) const ROUNDOFF: f64 = f64::EPSILON / 2.0;
/// From here on every `f64` is an integer.
const FIRST_COARSE: f64 = (1u64 << 53) as f64;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Rounding {
    /// The absolute error. It is positive whenever an entry below 2^53 was rounded, which may have made it an
    /// integer that it was not.
    pub(crate) error: f64,
    /// Whether the first release, which rounded more, stored other costs for the same input.
    pub(crate) revised: bool,
}

/// A sum of weighted costs.
#[derive(Clone, Debug, Default)]
pub(crate) struct Entry {
    pub(crate) exact: ExactSum,
    /// The sum as the first release took it: term by term, in `f64`.
    pub(crate) plain: f64,
    /// How far the terms themselves may be from those given.
    pub(crate) doubt: f64,
}

impl Entry {
    pub(crate) fn new(cost: f64) -> Self {
        Self { exact: cost.into(), plain: cost, doubt: 0.0 }
    }

    /// Adds `weight * cost`. A weight of 0 keeps an infinity.
    pub(crate) fn add(&mut self, weight: f64, cost: f64) {
        let weight = if weight == 0.0 && cost == f64::INFINITY { 1.0 } else { weight };
        self.exact.add_product(weight, cost);
        self.plain += weight * cost;
    }
}

impl Rounding {
    /// Rounds each entry of one term to the nearest `f64`.
    pub(crate) fn round_term(&mut self, entries: impl Iterator<Item = Entry>) -> Vec<f64> {
        let (mut values, mut worst) = (Vec::new(), None::<f64>);
        for entry in entries {
            let value = entry.exact.nearest();
            values.push(value);
            if !value.is_finite() {
                continue;
            }
            self.revised |= value != entry.plain;
            let error = entry.exact.plus(-value).nearest().abs() + entry.doubt;
            if error > 0.0 {
                self.add_error(0.0, value);
                worst = Some(worst.unwrap_or(f64::NEG_INFINITY).max(error - ROUNDOFF * value));
            }
        }
        // The most by which an error exceeds u (c - m).
        let least = values.iter().copied().fold(f64::INFINITY, f64::min);
        if let Some(excess) = worst.map(|worst| worst + ROUNDOFF * least).filter(|&excess| excess > 0.0) {
            self.add_error(excess, 0.0);
        }
        values
    }

    /// Notes an absolute error, from the rounding of an entry of this size.
    pub(crate) fn add_error(&mut self, error: f64, entry: f64) {
        if error > 0.0 || entry.abs() < FIRST_COARSE {
            self.error = (self.error + error.max(f64::MIN_POSITIVE)).next_up();
        }
    }
}
