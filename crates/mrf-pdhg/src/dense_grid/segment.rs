//! A run of variables with their edges to later ones, sixteen to a vector, and the two halves of a step on it.

use crate::restart::{Blend, SquaredDistances};
use mrf_simd::fearless_simd::{f32x16, prelude::*};
use mrf_simd::{Simd, prefetch};

pub(super) const LANES: usize = 16;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub(super) struct Lane(pub(super) [f32; LANES]);

/// A mass or a message, and its value at the last restart.
#[derive(Clone, Copy, Default)]
pub(super) struct Value {
    pub(super) now: Lane,
    pub(super) anchor: Lane,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Column {
    pub(super) cost: Lane,
    pub(super) mass: Value,
}

#[derive(Clone, Copy)]
pub(super) struct Steps {
    /// The ratio of dual to primal steps.
    pub(super) weight: f32,
    pub(super) blend: Blend,
}

/// The edges that join each variable to the one `stride` later. All arrays go vector by vector.
pub(super) struct Edges {
    pub(super) stride: usize,
    pub(super) tuples: Vec<Column>,
    /// The first variable's labels, and then the second's.
    pub(super) messages: Vec<Value>,
    /// 1 where there is an edge. Elsewhere all values stay 0.
    pub(super) exists: Vec<Lane>,
    /// The second variables' messages, at those variables' places in a plane.
    pub(super) sent: Vec<f32>,
}

/// It is as long as the largest stride at least. A *plane* has a label's values for it and for the next segment.
pub(super) struct Segment {
    pub(super) labels: Vec<Column>,
    pub(super) degrees: Vec<Lane>,
    pub(super) edges: Vec<Edges>,
    /// Twice the last step's mass less the mass before, in planes.
    pub(super) reflected: Vec<f32>,
}

#[inline(always)]
fn load<S: Simd>(simd: S, lane: &Lane) -> f32x16<S> {
    f32x16::load_array_ref(simd, &lane.0)
}

#[inline(always)]
fn load_at<S: Simd>(simd: S, values: &[f32], at: usize) -> f32x16<S> {
    f32x16::from_slice(simd, &values[at..at + LANES])
}

impl Value {
    pub(super) fn set(&mut self, lane: usize, value: f64) {
        self.now.0[lane] = value as f32;
        self.anchor.0[lane] = value as f32;
    }

    /// Moves on, given the step's result, and returns the reflection.
    #[inline(always)]
    fn advance<S: Simd>(&mut self, simd: S, stepped: f32x16<S>, blend: Blend) -> f32x16<S> {
        let now = load(simd, &self.now);
        self.now.0 = stepped
            .mul_add(blend.stepped, now.mul_add(blend.current, load(simd, &self.anchor) * blend.anchor))
            .to_array();
        stepped + (stepped - now)
    }

    /// Makes the value its anchor, and returns the square of how far each lane has come.
    #[inline(always)]
    fn restart<S: Simd>(&mut self, simd: S) -> f32x16<S> {
        let moved = load(simd, &self.now) - load(simd, &std::mem::replace(&mut self.anchor, self.now));
        moved * moved
    }
}

/// The level above which the values add up to 1: the largest `(sum of the k largest - 1) / k`.
///
/// A few labels sort in registers without a branch. The packed kernel iterates instead, since its label count is
/// known only at run time and each of its labels has a lower limit of its own.
#[inline(always)]
fn simplex_level<S: Simd, const K: usize>(simd: S, mut values: [f32x16<S>; K]) -> f32x16<S> {
    let mut sum = f32x16::splat(simd, -1.0);
    let mut level = f32x16::splat(simd, f32::MIN);
    for rank in 0..K {
        for other in rank + 1..K {
            let larger = values[rank].max(values[other]);
            values[other] = values[rank].min(values[other]);
            values[rank] = larger;
        }
        sum += values[rank];
        level = level.max(sum * (1.0 / (rank + 1) as f32));
    }
    level
}

impl Segment {
    fn len(&self) -> usize {
        LANES * self.degrees.len()
    }

    /// A projected gradient step on the variables, which have `K` labels.
    #[inline(always)]
    pub(super) fn step_nodes<S: Simd, const K: usize>(
        &mut self,
        simd: S,
        before: Option<&Segment>,
        steps: Steps,
    ) {
        let len = self.len();
        let zero = f32x16::splat(simd, 0.0);
        for (vector, columns) in self.labels.as_chunks_mut::<K>().0.iter_mut().enumerate() {
            let mut descents = [zero; K];
            for (at, edges) in self.edges.iter().enumerate() {
                let first = &edges.messages[2 * K * vector..][..K];
                for label in 0..K {
                    let place = 2 * len * label + LANES * vector;
                    descents[label] += load(simd, &first[label].now) + load_at(simd, &edges.sent, place);
                    if let Some(before) = before.filter(|_| LANES * vector < edges.stride) {
                        descents[label] += load_at(simd, &before.edges[at].sent, place + len);
                    }
                }
            }
            let step = f32x16::splat(simd, 1.0) / (load(simd, &self.degrees[vector]) * steps.weight);
            let mut targets = descents;
            for (target, column) in targets.iter_mut().zip(&*columns) {
                *target = (*target - load(simd, &column.cost)).mul_add(step, load(simd, &column.mass.now));
            }
            let level = simplex_level(simd, targets);
            for (label, (column, target)) in columns.iter_mut().zip(targets).enumerate() {
                let reflected = column.mass.advance(simd, (target - level).max(zero), steps.blend);
                reflected.store_slice(&mut self.reflected[2 * len * label + LANES * vector..][..LANES]);
            }
        }
    }

    /// A step on the tuples, and then one on the messages.
    #[inline(always)]
    pub(super) fn step_edges<S: Simd, const K: usize>(
        &mut self,
        simd: S,
        after: Option<&Segment>,
        steps: Steps,
    ) {
        let len = self.len();
        let zero = f32x16::splat(simd, 0.0);
        for (own, next) in self
            .reflected
            .chunks_exact_mut(2 * len)
            .zip(after.iter().flat_map(|after| after.reflected.chunks_exact(2 * len)))
        {
            own[len..].copy_from_slice(&next[..len]);
        }
        // A message's step is one over the squared norm of the constraints in its direction. Where messages add up to 0, rows and
        // columns are orthogonal, and it is K / 2 + 1. Their mean moves all tuples and no variable's masses, so there it is K.
        let tuple_step = -0.5 / steps.weight;
        let row_step = steps.weight / (0.5 * K as f32 + 1.0);
        let of_total = (steps.weight / K as f32 / row_step - 1.0) / K as f32;
        for Edges { stride, tuples, messages, exists, sent } in &mut self.edges {
            for (vector, (messages, exists)) in messages.chunks_exact_mut(2 * K).zip(&*exists).enumerate() {
                let (tuples, next) = tuples[vector * K * K..].split_at_mut(K * K);
                // Hardware prefetching stops at the end of each page, and a vector's tuples nearly fill one.
                for column in next.iter().take(K * K) {
                    prefetch(simd, std::slice::from_ref(column));
                }
                let mut sums = [[zero; K]; 2];
                let mut seconds = [zero; K];
                for b in 0..K {
                    seconds[b] = load(simd, &messages[K + b].now);
                }
                let mut column_sums = [zero; K];
                for (a, line) in tuples.as_chunks_mut::<K>().0.iter_mut().enumerate() {
                    let first = load(simd, &messages[a].now);
                    let mut row_sum = zero;
                    for (b, Column { cost, mass }) in line.iter_mut().enumerate() {
                        let reduced = load(simd, cost) + first + seconds[b];
                        let stepped = reduced.mul_add(tuple_step, load(simd, &mass.now)).max(zero);
                        let reflected = mass.advance(simd, stepped, steps.blend);
                        row_sum += reflected;
                        column_sums[b] += reflected;
                    }
                    sums[0][a] = row_sum;
                }
                sums[1] = column_sums;
                let mut surplus = f32x16::splat(simd, -1.0);
                for sum in column_sums {
                    surplus += sum;
                }
                let step = load(simd, exists) * row_step;
                for label in 0..K {
                    let place = 2 * len * label + LANES * vector;
                    for (side, place) in [place, place + *stride].into_iter().enumerate() {
                        let message = &mut messages[side * K + label];
                        let excess = surplus.mul_add(of_total, sums[side][label])
                            - load_at(simd, &self.reflected, place);
                        message.advance(simd, excess.mul_add(step, load(simd, &message.now)), steps.blend);
                    }
                    sent[place + *stride..][..LANES].copy_from_slice(&messages[K + label].now.0);
                }
            }
        }
    }

    /// Makes the iterate the anchor. Returns how far it is from the last.
    #[inline(always)]
    pub(super) fn restart<S: Simd>(&mut self, simd: S, labels: usize) -> SquaredDistances {
        let mut primal = f32x16::splat(simd, 0.0);
        let mut dual = f32x16::splat(simd, 0.0);
        for (at, column) in self.labels.iter_mut().enumerate() {
            primal += column.mass.restart(simd) * load(simd, &self.degrees[at / labels]);
        }
        for edges in &mut self.edges {
            for column in &mut edges.tuples {
                primal += column.mass.restart(simd) * 2.0;
            }
            for message in &mut edges.messages {
                dual += message.restart(simd) * (labels + 1) as f32;
            }
        }
        SquaredDistances { primal: f64::from(primal.reduce_sum()), dual: f64::from(dual.reduce_sum()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use mrf_simd::{available_levels, dispatch};
    use mrf_testkit::assert_close;

    #[inline(always)]
    fn levels<S: Simd, const K: usize>(simd: S, values: &[Lane; K]) -> [f32; LANES] {
        simplex_level(simd, values.each_ref().map(|lane| load(simd, lane))).to_array()
    }

    fn check_projection<const K: usize>(seed: u64) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let values = [(); K].map(|()| Lane([(); LANES].map(|()| 2.0 * rng.f32() - 0.7)));
        for instructions in available_levels() {
            let found = dispatch!(instructions, simd => levels(simd, &values));
            for (lane, level) in found.into_iter().enumerate() {
                let mut point = values.map(|value| f64::from(value.0[lane]));
                simplex_proj::project(&mut point).unwrap();
                for (value, mass) in values.iter().zip(point) {
                    assert_close(f64::from((value.0[lane] - level).max(0.0)), mass, 1e-5);
                }
            }
        }
    }

    #[test]
    fn the_level_gives_a_simplex_projection() {
        for seed in 0..20 {
            check_projection::<3>(seed);
            check_projection::<4>(seed);
        }
    }
}
