//! The distance transform `(T h)(b) = min_a h(a) + w cost(|a - b|)` on a row of vectors.
//!
//! It is a few passes, each of which offers every label the one a fixed distance away, and then the truncation.
//! For linear costs the distances double, so T labels take log T passes. For quadratic ones each pass moves by 1
//! at the next odd cost, since 1 + 3 + ... + (2d - 1) = d^2.
//!
//! Source of the min-convolution as a message update: Felzenszwalb and Huttenlocher (2012), "Distance transforms of
//! sampled functions". Their sequential passes are replaced here by ones that work on whole vectors.

use crate::vector::{FORBIDDEN, Vector, least_of};
use mrf_bounds::Edges;

use simd_math::Simd;

/// The work of an edge, in about nanoseconds: a fixed part, and for each `WORK_LANES` labels a part for loading and
/// storing and one for each pass.
const EDGE_WORK: usize = 24;
const WORK_LANES: usize = 16;
const VECTOR_WORK: usize = 8;
const PASS_WORK: usize = 4;

#[derive(Clone, Debug)]
pub(crate) struct Transform {
    /// How far each pass moves, and at what unweighted cost.
    passes: Vec<(usize, f32)>,
    /// The unweighted cost of the first label against the last.
    far: f32,
    /// The unweighted cost of labels `a` and `b` at `stride + b - a`.
    costs: Vec<f32>,
    stride: usize,
}

impl Transform {
    pub(crate) fn new(edges: &Edges, stride: usize) -> Self {
        let far = edges.cost(edges.labels() - 1);
        let band = (1..edges.labels()).take_while(|&apart| edges.cost(apart) < far).count();
        let passes = match edges.distance().kind().distance() {
            Some((2, _)) => (1..=band).map(|apart| (1, (2 * apart - 1) as f32)).collect(),
            _ => (0..)
                .map(|power| 1 << power)
                .take_while(|&apart| apart <= band)
                .map(|apart| (apart, apart as f32))
                .collect(),
        };
        let costs = (0..2 * stride).map(|at| edges.cost(at.abs_diff(stride)).min(far) as f32).collect();
        Self { passes, far: far as f32, costs, stride }
    }

    /// The work of sending a message along an edge and back, in about nanoseconds.
    pub(crate) fn work(&self) -> f64 {
        (EDGE_WORK + self.stride.div_ceil(WORK_LANES) * (VECTOR_WORK + PASS_WORK * self.passes.len())) as f64
    }

    /// The unweighted cost of each label against this one.
    #[inline(always)]
    pub(crate) fn costs_against(&self, label: usize) -> &[f32] {
        &self.costs[self.stride - label..][..self.stride]
    }

    /// Replaces a row by its transform less its minimum, and returns that minimum.
    #[inline(always)]
    pub(crate) fn apply<S: Simd, V: Vector<S>>(&self, simd: S, row: &mut [V], weight: f32) -> f32 {
        // The passes keep the minimum, so it is found beside them and not after them.
        let least = least_of(row);
        for &(apart, cost) in &self.passes {
            let cost = V::all(simd, weight * cost);
            match apart {
                1 => pass_within_vectors(simd, row, 1, cost),
                2 => pass_within_vectors(simd, row, 2, cost),
                4 => pass_within_vectors(simd, row, 4, cost),
                8 if V::LANES > 8 => pass_within_vectors(simd, row, 8, cost),
                _ => {
                    // One step of a vector at a time reaches every further distance at once.
                    pass_across_vectors(row, cost);
                    break;
                }
            }
        }
        let level = V::all(simd, least);
        let far = V::all(simd, weight * self.far);
        for vector in row {
            *vector = (*vector - level).lesser(far);
        }
        least
    }
}

#[inline(always)]
fn pass_within_vectors<S: Simd, V: Vector<S>>(simd: S, row: &mut [V], apart: usize, cost: V) {
    let padding = V::all(simd, FORBIDDEN);
    let mut before = padding;
    for at in 0..row.len() {
        let own = row[at];
        let after = if at + 1 < row.len() { row[at + 1] } else { padding };
        let [lower, higher] = own.shifted(before, after, apart);
        row[at] = own.lesser(lower.lesser(higher) + cost);
        before = own;
    }
}

#[inline(always)]
fn pass_across_vectors<S: Simd, V: Vector<S>>(row: &mut [V], cost: V) {
    for at in 1..row.len() {
        row[at] = row[at].lesser(row[at - 1] + cost);
    }
    for at in (1..row.len()).rev() {
        row[at - 1] = row[at - 1].lesser(row[at] + cost);
    }
}
