//! The size of a model's ordinary costs.

use crate::{Factor, Model};
use rustc_hash::FxHashSet;
use std::iter::StepBy;
use std::ops::Range;

const SAMPLED_TERMS: usize = 512;
const SAMPLED_ENTRIES: usize = 128;
/// Costs this many binary orders above all smaller ones stand in for infinity.
const GULF: usize = 20;
/// A gulf counts only if one in this many of the sampled costs lies below it.
const ORDINARY_SHARE: usize = 20;
/// A difference below this share of a term's least cost is rounding noise.
const NOISE: f64 = 1e-14;

/// About so many numbers below `count`, evenly spread. Their distance is odd, so that it does not follow a grid's columns.
pub fn spread_sample(count: usize, about: usize) -> StepBy<Range<usize>> {
    (0..count).step_by((count / about) | 1)
}

/// How many of so many like things to sample, so that a small model does not notice it.
pub fn sample_size(count: usize) -> usize {
    const SAMPLED_SHARE: usize = 64;
    const FEWEST_SAMPLED: usize = 32;
    (count / SAMPLED_SHARE).clamp(FEWEST_SAMPLED, SAMPLED_TERMS)
}

impl Model {
    /// The median range of a unary or factor's costs, leaving out stand-ins for infinity; 1 if all are flat.
    ///
    /// It is an estimate from a sample. It steers the solvers, and no bound depends on it.
    pub fn typical_cost(&self) -> f64 {
        self.misjudgement * self.typical_cost.get_or_init(|| typical_cost(self))
    }
}

fn typical_cost(model: &Model) -> f64 {
    let terms = model.variable_count() + model.factor_count();
    let sample = spread_sample(terms, if model.grid.is_some() { sample_size(terms) } else { SAMPLED_TERMS });
    let sampled = median_range(model, sample, SAMPLED_ENTRIES);
    sampled.or_else(|| median_range(model, distinct_terms(model), usize::MAX)).unwrap_or(1.0)
}

/// All terms but the later users of a shared table.
fn distinct_terms(model: &Model) -> impl Iterator<Item = usize> {
    let mut seen = FxHashSet::default();
    let is_first = move |&term: &usize| match term.checked_sub(model.variable_count()) {
        Some(index) if model.grid.is_none() => {
            let factor = model.factor(index);
            factor.kind().table().is_none() || factor.weight() == 0.0 || seen.insert(factor.costs_id())
        }
        _ => true,
    };
    (0..model.variable_count() + model.factor_count()).filter(is_first)
}

fn median_range(model: &Model, terms: impl Iterator<Item = usize>, entries: usize) -> Option<f64> {
    let order = |excess: f64| (excess.to_bits() >> 52) as usize;
    let mut histogram = [0usize; 2048];
    // Neighbouring factors often have the same costs, which are then read once.
    let mut runs: Vec<(usize, usize)> = Vec::new();
    for term in terms {
        match runs.last_mut() {
            Some((first, count))
                if factor_of(model, *first)
                    .zip(factor_of(model, term))
                    .is_some_and(|(a, b)| are_alike(model, &a, &b)) =>
            {
                *count += 1
            }
            _ => runs.push((term, 1)),
        }
    }
    runs.iter().for_each(|&(term, count)| {
        excesses(model, term, entries, |excess| histogram[order(excess)] += count)
    });

    // The ordinary costs end at the first gulf that counts.
    let (total, mut below, mut highest) = (histogram.iter().sum::<usize>(), 0, 0);
    for (at, &count) in histogram.iter().enumerate().filter(|(_, count)| **count > 0) {
        if at > highest + GULF && below * ORDINARY_SHARE >= total {
            break;
        }
        (below, highest) = (below + count, at);
    }
    let range = |term| {
        let mut range = 0f64;
        excesses(model, term, entries, |excess| {
            range = if order(excess) <= highest { range.max(excess) } else { range }
        });
        range
    };
    let mut ranges: Vec<f64> = runs
        .iter()
        .flat_map(|&(term, count)| std::iter::repeat_n(range(term), count))
        .filter(|&range| range > 0.0)
        .collect();
    let middle = ranges.len().checked_sub(1)? / 2;
    Some(*ranges.select_nth_unstable_by(middle, f64::total_cmp).1)
}

/// Visits how far a term's finite costs lie above its least, where that is more than rounding noise.
fn excesses(model: &Model, term: usize, entries: usize, mut visit: impl FnMut(f64)) {
    let mut scan = |weight: f64, values: &[f64]| {
        let costs = spread_sample(values.len(), entries).map(|at| weight * values[at]);
        let least = costs.clone().fold(f64::INFINITY, f64::min);
        let excesses = costs.filter(|cost| cost.is_finite()).map(|cost| cost - least);
        excesses.filter(|&excess| excess > NOISE * least.abs()).for_each(&mut visit);
    };
    match factor_of(model, term) {
        None => scan(1.0, crate::unaries::unary(model, term).costs),
        Some(factor) => scan(factor.weight(), &factor.kind().values(model.most_labels(&factor))),
    }
}

/// `None` if the term is a variable's.
fn factor_of(model: &Model, term: usize) -> Option<Factor<'_>> {
    let index = term.checked_sub(model.variable_count())?;
    let Some(grid) = &model.grid else { return Some(model.factor(index)) };
    // An edge from about the same place in the grid.
    let variable = (index as u64 * model.variable_count() as u64 / grid.edges.count() as u64) as usize;
    Some(Factor::detached(
        grid.edges.weight(variable, index % grid.edges.directions()),
        model.library.get(grid.function),
    ))
}

fn are_alike(model: &Model, first: &Factor<'_>, second: &Factor<'_>) -> bool {
    let key = |factor: &Factor<'_>| (factor.costs_id(), factor.weight(), model.most_labels(factor));
    key(first) == key(second)
}
