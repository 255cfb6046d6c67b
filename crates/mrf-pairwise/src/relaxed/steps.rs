//! The kernels of an iteration. Each gathers what its indices name, steps in vector code, and scatters the result.

use super::lists::{Arcs, Rows};
use mrf_pdhg::Blend;
use mrf_simd::Simd;
use mrf_simd::fearless_simd::{f32x8, prelude::*};
use std::ops::Range;

/// An arc lies in two rows.
pub(super) const ARC_STEP: f32 = 0.5;
/// The items between a gather and its scatter: a bit for each fills a word.
const CHUNK: usize = u64::BITS as usize;
const LANES: usize = 8;

/// What is the same for all items in an iteration.
#[derive(Clone, Copy)]
pub(super) struct Iteration {
    /// The ratio of dual to primal steps.
    pub(super) weight: f32,
    pub(super) blend: Blend,
}

/// Unlike `f32::min`, it is one instruction.
#[inline(always)]
fn lesser(a: f32, b: f32) -> f32 {
    if a < b { a } else { b }
}

#[inline(always)]
pub(super) fn positive_part(value: f32) -> f32 {
    if value > 0.0 { value } else { 0.0 }
}

#[inline(always)]
fn chunks(items: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    items.clone().step_by(CHUNK).map(move |start| start..items.end.min(start + CHUNK))
}

impl Iteration {
    #[inline(always)]
    fn blended(self, stepped: f32, now: f32, anchor: f32) -> f32 {
        self.blend.stepped * stepped + self.blend.current * now + self.blend.anchor * anchor
    }

    /// A projected gradient step on one variable's distribution. `scratch` has room for its entries in whole vectors.
    #[inline(always)]
    pub(super) fn step_masses<S: Simd>(
        self,
        simd: S,
        step: f32,
        [costs, adjoints, anchors]: [&[f32]; 3],
        [masses, reflected, scratch]: [&mut [f32]; 3],
    ) {
        let (step, count) = (step / self.weight, masses.len());
        let (costs, adjoints, anchors, reflected) =
            (&costs[..count], &adjoints[..count], &anchors[..count], &mut reflected[..count]);
        if count == 2 {
            let [first, second] = [0, 1].map(|at| masses[at] - step * (costs[at] + adjoints[at]));
            let share = lesser(positive_part(0.5 + 0.5 * (first - second)), 1.0);
            for (at, stepped) in [share, 1.0 - share].into_iter().enumerate() {
                (reflected[at], masses[at]) =
                    (2.0 * stepped - masses[at], self.blended(stepped, masses[at], anchors[at]));
            }
            return;
        }
        let padded = &mut scratch[..count.next_multiple_of(LANES)];
        padded.last_chunk_mut::<LANES>().into_iter().for_each(|last| *last = [f32::MIN; LANES]);
        for (at, stepped) in padded[..count].iter_mut().enumerate() {
            *stepped = masses[at] - step * (costs[at] + adjoints[at]);
        }
        let [largest, level] = simplex_level(simd, padded);
        for (at, stepped) in padded[..count].iter().enumerate() {
            let stepped = positive_part(stepped - largest - level);
            (reflected[at], masses[at]) =
                (2.0 * stepped - masses[at], self.blended(stepped, masses[at], anchors[at]));
        }
    }

    /// Steps some flows, and adds the reflected ones to the `inflows` of their rows. None goes below `-most_backflow`.
    #[inline(always)]
    pub(super) fn step_flows<S: Simd>(
        self,
        simd: S,
        (arcs, own, most_backflow): (&Arcs, Range<usize>, f32),
        duals: &[f32],
        flows: &mut [f32],
        inflows: &mut [f32],
    ) {
        let (step, mut values) = (ARC_STEP / self.weight, [0.0; CHUNK]);
        for chunk in chunks(own) {
            let ends = &arcs.ends[chunk.clone()];
            for (drop, &[tail, head]) in values.iter_mut().zip(ends) {
                *drop = duals[tail as usize] - duals[head as usize];
            }
            let fixed = arcs.values[0][chunk.clone()].iter().zip(&arcs.values[1][chunk.clone()]);
            for ((value, flow), (&anchor, &cost)) in values.iter_mut().zip(&mut flows[chunk]).zip(fixed) {
                let (pushed, toll) = (*flow + step * *value, step * cost);
                let stepped =
                    positive_part(pushed - toll) - lesser(positive_part(-pushed - toll), most_backflow);
                (*value, *flow) = (2.0 * stepped - *flow, self.blended(stepped, *flow, anchor));
            }
            // Most arcs carry nothing.
            let mut carrying = 0;
            for (at, lanes) in values.as_chunks::<LANES>().0.iter().enumerate() {
                carrying |= f32x8::from_slice(simd, lanes).abs().simd_gt(0.0).to_bitmask() << (LANES * at);
            }
            carrying &= u64::MAX >> (CHUNK - ends.len());
            while carrying != 0 {
                let at = carrying.trailing_zeros() as usize;
                carrying &= carrying - 1;
                inflows[ends[at][0] as usize] -= values[at];
                inflows[ends[at][1] as usize] += values[at];
            }
        }
    }

    /// Steps some duals, clears their `inflows`, and adds them to the `adjoints` of their masses.
    #[inline(always)]
    pub(super) fn step_duals(
        self,
        (rows, own): (&Rows, Range<usize>),
        reflected: &[f32],
        [duals, inflows, adjoints]: [&mut [f32]; 3],
    ) {
        let mut excesses = [0.0; CHUNK];
        for chunk in chunks(own) {
            let (ends, duals, inflows) =
                (&rows.ends[chunk.clone()], &mut duals[chunk.clone()], &mut inflows[chunk.clone()]);
            for (excess, &[plus, minus]) in excesses.iter_mut().zip(ends) {
                *excess = reflected[plus as usize] - reflected[minus as usize];
            }
            let [anchors, highest, steps] = &rows.values;
            let fixed = anchors[chunk.clone()].iter().zip(&highest[chunk.clone()]).zip(&steps[chunk]);
            for (((dual, inflow), excess), ((&anchor, &highest), &step)) in
                duals.iter_mut().zip(inflows).zip(&excesses).zip(fixed)
            {
                let stepped = lesser(positive_part(*dual + self.weight * step * (excess + *inflow)), highest);
                (*dual, *inflow) = (self.blended(stepped, *dual, anchor), 0.0);
            }
            for (&dual, &[plus, minus]) in duals.iter().zip(ends) {
                adjoints[plus as usize] += dual;
                adjoints[minus as usize] -= dual;
            }
        }
    }
}

/// The largest of some whole vectors of values, and the level beyond it above which they add up to 1, by Michelot's method.
#[inline(always)]
fn simplex_level<S: Simd>(simd: S, values: &[f32]) -> [f32; 2] {
    let (vectors, zeros) = (values.as_chunks::<LANES>().0, f32x8::splat(simd, 0.0));
    let mut largest = f32x8::splat(simd, f32::MIN);
    for lanes in vectors {
        largest = largest.max(f32x8::from_slice(simd, lanes));
    }
    let (largest, mut level, mut earlier_count) = (largest.reduce_max(), -1.0, u32::MAX);
    loop {
        let (mut sums, mut count) = (zeros, 0);
        for lanes in vectors {
            let shifted = f32x8::from_slice(simd, lanes) - largest;
            let is_above = shifted.simd_gt(level);
            sums += is_above.select(shifted, zeros);
            count += is_above.to_bitmask().count_ones();
        }
        if count >= earlier_count || count <= 1 {
            return [largest, if count <= 1 { -1.0 } else { level }];
        }
        (level, earlier_count) = ((sums.reduce_sum() - 1.0) / count as f32, count);
    }
}
