//! The least and the largest cost of each term.

use crate::error_bound::{COST_ERROR, ROUNDOFF, lower_cost};
use mrf_core::Model;
use mrf_core::plumbing::{Unary, grid, has_sparse_unaries, summaries, unary};
use mrf_simd::rows::{self, argmin};
use mrf_simd::{ExactSum, Level, dispatch};

/// The separate minima that let a loop vectorise.
const LANES: usize = 8;
/// The variables whose minima are added at once.
const ROWS_AT_ONCE: usize = 512;

/// The finite costs of a term. If it has none, `least` is `inf` and `largest` is `-inf`.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct CostRange {
    pub least: f64,
    pub largest: f64,
}

impl CostRange {
    /// The range of the finite values.
    pub fn of(values: &[f64]) -> Self {
        let least = least_by(values, |value| value);
        let largest = -least_by(values, |value| if value < f64::INFINITY { -value } else { f64::INFINITY });
        Self { least, largest }
    }

    /// The range under a weight.
    #[must_use]
    pub fn times(self, weight: f64) -> Self {
        let (least, largest) =
            if weight < 0.0 { (self.largest, self.least) } else { (self.least, self.largest) };
        Self { least: weight * least, largest: weight * largest }
    }
}

/// The range of each variable's unary costs.
pub fn unary_ranges(model: &Model) -> impl Iterator<Item = CostRange> {
    (0..model.variable_count()).map(|variable| {
        let own = unary(model, variable);
        let listed = CostRange::of(own.costs);
        CostRange { largest: if own.rest.is_finite() { own.rest } else { listed.largest }, ..listed }
    })
}

/// The range of each factor's weighted costs.
pub fn factor_ranges(model: &Model) -> impl Iterator<Item = CostRange> {
    summaries(model, CostRange::of).map(|(factor, range)| range.times(factor.weight()))
}

/// The ranges of all terms. A grid is not listed.
fn term_ranges(model: &Model) -> impl Iterator<Item = CostRange> {
    let factors: Box<dyn Iterator<Item = CostRange>> = match grid(model) {
        Some((edges, costs)) => {
            let range = CostRange::of(&costs.kind().values(model.label_count(0)));
            Box::new(
                edges.iter().map(move |(variable, direction)| range.times(edges.weight(variable, direction))),
            )
        }
        None => Box::new(factor_ranges(model)),
    };
    unary_ranges(model).chain(factors)
}

/// Whether the model is a grid with whole rows of costs, and each edge's least cost is 0.
fn has_free_edges(model: &Model) -> bool {
    grid(model).is_some_and(|(edges, costs)| {
        edges.weight_range()[0] >= 0.0
            && CostRange::of(&costs.kind().values(model.label_count(0))).least == 0.0
    }) && !has_sparse_unaries(model)
}

/// At most what any feasible point costs: the sum of every term's least cost.
pub(crate) fn floor(model: &Model) -> f64 {
    let mut least = ExactSum::from(model.constant());
    if has_free_edges(model) {
        let (labels, mut minima) = (model.label_count(0), Vec::with_capacity(ROWS_AT_ONCE));
        for chunk in model.unaries().chunks(ROWS_AT_ONCE * labels) {
            mrf_stop::count(chunk.len());
            minima.clear();
            dispatch!(Level::new(), simd => {
                for row in chunk.chunks_exact(labels) {
                    minima.push(lower_cost(rows::min(simd, row)));
                }
                least.add_all(&minima);
            });
        }
    } else {
        term_ranges(model).for_each(|range| least.add(lower_cost(range.least)));
    }
    // Not NaN.
    least.down().max(f64::NEG_INFINITY)
}

/// Each variable's label of least unary cost.
pub(crate) fn cheapest_labels(model: &Model) -> Vec<usize> {
    let cheapest = |variable| match unary(model, variable) {
        Unary { costs: [], .. } => 0,
        Unary { labels: Some(labels), costs, .. } => labels[argmin(costs)] as usize,
        Unary { costs, .. } => argmin(costs),
    };
    (0..model.variable_count()).map(cheapest).collect()
}

/// More than any feasible point of a feasible graph's model costs: the sum of every term's largest finite cost.
pub fn ceiling(model: &Model) -> f64 {
    let largest = term_ranges(model).map(|range| range.largest);
    let raised = largest.map(|cost| cost + (COST_ERROR + ROUNDOFF) * cost.abs());
    raised.chain([model.constant()]).collect::<ExactSum>().up().next_up()
}

/// The most by which the values of two points can differ.
pub fn total_range(model: &Model) -> f64 {
    unary_ranges(model).chain(factor_ranges(model)).map(|range| range.largest - range.least).sum()
}

/// The least `key` of the values; infinite if there are none.
#[inline(always)]
pub fn least_by(values: &[f64], key: impl Fn(f64) -> f64) -> f64 {
    let lesser = |least: f64, key: f64| if key < least { key } else { least };
    let (chunks, rest) = values.as_chunks::<LANES>();
    let least = rest.iter().map(|&value| key(value)).fold(f64::INFINITY, lesser);
    if chunks.is_empty() {
        return least;
    }
    let mut lanes = [least; LANES];
    for chunk in chunks {
        for (lane, &value) in lanes.iter_mut().zip(chunk) {
            *lane = lesser(*lane, key(value));
        }
    }
    lanes.into_iter().fold(least, lesser)
}
