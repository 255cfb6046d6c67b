//! The size of a model's ordinary edges, from a sample. It sets units and margins, and no claim rests on it.

use crate::ranks::Ranks;
use mrf_bounds::{Neighbour, Pairwise};
use mrf_core::plumbing::{sample_size, spread_sample};
use mrf_simd::rows::argmin;

/// An edge is read at all labels this near its first variable's cheapest, and at doubling distances beyond.
const NEAR_LABELS: usize = 16;
/// A cost this many times the one below it stands for a ban.
const GULF: f64 = 64.0;
/// Costs within this share of each other differ by rounding alone.
const NOISE: f64 = 1e-6;
/// A jump counts up to this many levels of cost, so that a high truncation does not widen every margin.
const LONGEST_JUMP: usize = 8;
/// An edge with this many times the ordinary step is an outlier.
const OUTLIER: f64 = 16.0;
/// Edges are first capped at this many steps, at which `f32` still resolves 1e-4 of one, or at this many reaches.
const CAP_STEPS: f64 = 1024.0;
const CAP_REACHES: f64 = 4.0;

/// A variable is all but free if its labels cost less than this share of a step beyond its cheapest, on average.
const WEAK_DATA: f64 = 0.1;

/// What one edge charges for changes of label.
#[derive(Clone, Copy)]
struct Sample {
    /// The least, the second least, that of a long jump, and the most short of a ban.
    step: f64,
    second: f64,
    long: f64,
    reach: f64,
    weight: f64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Scale {
    /// What a typical edge charges for a typical change of label.
    pub(crate) jump: f64,
    /// The most that it charges, in *steps*: what it charges for the least change.
    pub(crate) reach: f64,
    /// A power of two near the step: the cost of 1 in the engine's rows.
    pub(crate) unit: f64,
    /// A typical magnitude of a weight.
    pub(crate) weight: f64,
    /// Costs above this are as good as forbidden.
    pub(crate) cap: f64,
    /// Whether two least changes mostly cost no less than the second least.
    pub(crate) is_metric: bool,
    /// Whether most variables that have a choice are all but free, as in a photomontage.
    pub(crate) has_weak_data: bool,
}

/// `None` if the edge charges the same for all that it allows.
fn sample(
    pairwise: &Pairwise<'_>,
    variable: usize,
    edge: Neighbour,
    levels: &mut Vec<f64>,
) -> Option<Sample> {
    let (sets, factor) = (pairwise.sets(), pairwise.edges().factor(edge));
    let own = sets.label(variable, argmin(pairwise.unary(variable)));
    let count = sets.model_range(edge.other).len();
    let doubling = std::iter::successors((count > NEAR_LABELS).then_some(NEAR_LABELS), |apart| {
        (*apart < count).then_some(2 * apart)
    });
    let near = own.saturating_sub(NEAR_LABELS - 1).min(count - 1)..count.min(own + NEAR_LABELS);
    let others = near.chain(doubling.flat_map(|apart| [own.saturating_sub(apart), own + apart]));
    levels.clear();
    levels.extend(
        others.map(|other| factor.pair_cost(own, other.min(count - 1))).filter(|cost| cost.is_finite()),
    );
    levels.sort_unstable_by(f64::total_cmp);
    let least = *levels.first()?;
    let noise = NOISE * (levels[levels.len() / 2] - least).min(least.abs().max(f64::MIN_POSITIVE));
    levels.iter_mut().for_each(|level| *level -= least);
    levels.dedup_by(|higher, lower| *higher - *lower <= noise.max(NOISE * *lower));
    let rises = levels.get(1..)?;
    let ordinary =
        &rises[..rises.windows(2).take_while(|pair| pair[1] <= GULF * pair[0]).count() + rises.len().min(1)];
    let level = |rank: usize| ordinary[rank.min(ordinary.len()) - 1];
    let (step, weight) = (*ordinary.first()?, edge.weight.abs());
    Some(Sample { step, second: level(2), long: level(LONGEST_JUMP), reach: level(usize::MAX), weight })
}

/// The value that this many tenths of the samples stay below.
fn tenths(samples: &[Sample], tenths: usize, key: impl Fn(&Sample) -> f64) -> f64 {
    let mut values: Vec<f64> = samples.iter().map(key).collect();
    let rank = values.len() * tenths / 10;
    *values.select_nth_unstable_by(rank, f64::total_cmp).1
}

/// A high value, unless it lies beyond a gulf.
fn ordinary(samples: &[Sample], key: impl Fn(&Sample) -> f64) -> f64 {
    tenths(samples, 9, &key).min(GULF * tenths(samples, 5, &key))
}

/// What the other labels cost beyond the cheapest, on average over those within the cap. `None` if there are none.
fn mean_excess(unary: &[f64], cap: f64) -> Option<f64> {
    let least = unary[argmin(unary)];
    let excesses = unary.iter().map(|cost| cost - least).filter(|&excess| excess < cap);
    let others = excesses.clone().count().saturating_sub(1);
    (others > 0).then(|| excesses.sum::<f64>() / others as f64)
}

impl Scale {
    pub(crate) fn new(pairwise: &Pairwise<'_>, ranks: Ranks<'_>) -> Self {
        let edges = pairwise.edges();
        let (mut own, mut levels) = (Vec::new(), Vec::new());
        let sampled = spread_sample(edges.variables(), sample_size(edges.variables()));
        for variable in sampled.clone() {
            let mut taken = 0;
            edges.for_each_later(variable, |edge| {
                taken += 1;
                let found =
                    (taken <= NEAR_LABELS).then(|| sample(pairwise, variable, edge, &mut levels)).flatten();
                own.extend(found.iter().flat_map(|at| [at.step, at.second, at.long, at.reach, at.weight]));
            });
        }
        let all = ranks.gather(&std::mem::take(&mut own));
        let unpacked =
            |&[step, second, long, reach, weight]: &[f64; 5]| Sample { step, second, long, reach, weight };
        let mut samples: Vec<Sample> = all.as_chunks().0.iter().map(unpacked).collect();
        drop(all);
        samples.retain(|at| at.step.is_normal());
        if samples.is_empty() {
            // The edges only forbid, or nearly all have no weight.
            let step = ranks.gather(&[pairwise.model().typical_cost()])[0].max(f64::MIN_POSITIVE);
            samples.push(Sample { step, second: step, long: step, reach: step, weight: 1.0 });
        }
        let highest = OUTLIER * ordinary(&samples, |at| at.step);
        samples.retain(|at| at.step <= highest);
        let step = samples.iter().map(|at| at.step / samples.len() as f64).sum::<f64>();
        let cap = (CAP_STEPS * step).max(CAP_REACHES * ordinary(&samples, |at| at.reach));
        let excesses = sampled.filter_map(|variable| mean_excess(pairwise.unary(variable), cap));
        let votes = excesses.map(|excess| if excess < WEAK_DATA * step { 1.0 } else { -1.0 });
        Self {
            has_weak_data: ranks.sum(votes.sum()) > 0.0,
            jump: step * tenths(&samples, 5, |at| at.long / at.step).sqrt(),
            reach: tenths(&samples, 5, |at| at.reach / at.step),
            unit: step.log2().round().exp2(),
            weight: tenths(&samples, 5, |at| at.weight),
            cap,
            is_metric: tenths(&samples, 5, |at| at.second / at.step) <= 2.0 + NOISE,
        }
    }
}
