//! The transform between two variables that list their labels. Its work follows those.

use super::function::Kernel;
use super::transform::run_passes;
use super::{EdgeCost, Side};
use crate::vector::{FORBIDDEN, Vector, least_of};
use simd_math::Simd;

/// Looking up one cost takes about as long as a pass over this many labels.
const LOOKUP_LABELS: usize = 4;

/// Working memory for rows of up to some length, and for labels up to some number.
pub(crate) struct SetScratch<V> {
    given: Vec<f32>,
    /// A value per label, which is [`FORBIDDEN`] between two transforms.
    by_label: Vec<f32>,
    window: Vec<V>,
}

impl<V: Copy> SetScratch<V> {
    pub(crate) fn new(filler: V, lanes: usize, stride: usize, labels: usize) -> Self {
        let (given, by_label) = (vec![0.0; stride], vec![FORBIDDEN; labels + lanes]);
        Self { given, by_label, window: vec![filler; labels.div_ceil(lanes)] }
    }
}

/// The first label, if they follow each other.
#[inline(always)]
fn first_of_run(labels: &[u32]) -> Option<usize> {
    ((labels[labels.len() - 1] - labels[0]) as usize + 1 == labels.len()).then_some(labels[0] as usize)
}

impl EdgeCost<'_> {
    /// Like [`transform`](Self::transform), from the labels `from` in `input` to the labels `to` in `out`.
    #[inline(always)]
    pub(crate) fn transform_between<S: Simd, V: Vector<S>>(
        &self,
        simd: S,
        side: Side,
        [from, to]: [&[u32]; 2],
        input: &[V],
        out: &mut [f32],
        scratch: &mut SetScratch<V>,
    ) -> f32 {
        let least = least_of(input);
        for (at, &vector) in input.iter().enumerate() {
            (vector - V::all(simd, least)).store(&mut scratch.given, at);
        }
        let window = from[0].min(to[0]) as usize..from[from.len() - 1].max(to[to.len() - 1]) as usize + 1;
        match self.function.kernel {
            Kernel::Passes { first, count, .. }
                if count as usize * window.len() <= LOOKUP_LABELS * from.len() * to.len() =>
            {
                let SetScratch { given, by_label, window: vectors } = scratch;
                from.iter().zip(&*given).for_each(|(&label, &value)| by_label[label as usize] = value);
                let spread = &mut by_label[window.start..][..window.len().next_multiple_of(V::LANES)];
                if count > 0 {
                    let vectors = &mut vectors[..spread.len() / V::LANES];
                    vectors
                        .iter_mut()
                        .enumerate()
                        .for_each(|(at, vector)| *vector = V::load(simd, spread, at));
                    run_passes(
                        simd,
                        vectors,
                        &self.pool.passes[first as usize..][..count as usize],
                        self.weight,
                    );
                    vectors.iter().enumerate().for_each(|(at, vector)| vector.store(spread, at));
                }
                for (out, &label) in out.iter_mut().zip(to) {
                    let value = spread[label as usize - window.start];
                    *out = if value < self.far { value } else { self.far };
                }
                if count > 0 {
                    spread.fill(FORBIDDEN);
                } else {
                    from.iter().for_each(|&label| by_label[label as usize] = FORBIDDEN);
                }
            }
            _ => self.by_lookups::<S, V>(simd, side, [from, to], &scratch.given, out),
        }
        least
    }

    #[inline(always)]
    fn by_lookups<S: Simd, V: Vector<S>>(
        &self,
        simd: S,
        side: Side,
        [from, to]: [&[u32]; 2],
        given: &[f32],
        out: &mut [f32],
    ) {
        out.fill(self.far);
        let (run, weight) = (first_of_run(to), V::all(simd, self.weight));
        for (&label, &offset) in from.iter().zip(given).filter(|(_, offset)| **offset < self.far) {
            let entries = self.row(side, label as usize);
            if let Some(first) = run {
                for at in 0..out.len() / V::LANES {
                    let offer = V::all(simd, offset) + weight * V::load(simd, &entries[first..], at);
                    V::load(simd, out, at).lesser(offer).store(out, at);
                }
            } else {
                for (out, &other) in out.iter_mut().zip(to) {
                    let offer = offset + self.weight * entries[other as usize];
                    *out = if offer < *out { offer } else { *out };
                }
            }
        }
    }
}
