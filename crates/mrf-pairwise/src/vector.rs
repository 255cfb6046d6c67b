//! Rows of labels as whole vectors of `f32`.

use crate::rows::Rows;
use simd_math::Simd;
use simd_math::fearless_simd::{f32x8, f32x16, prelude::*};
use std::ops::{Add, Deref, DerefMut, Mul, Sub};

/// The cost of padding and of forbidden labels. It is finite, so that no NaN arises, and many of it add up.
pub(crate) const FORBIDDEN: f32 = 1e30;

/// The lanes in one word of bits.
pub(crate) const WORD_BITS: usize = u64::BITS as usize;

/// Eight or sixteen lanes. The latter is one register with AVX-512, and otherwise several.
pub(crate) trait Vector<S: Simd>:
    Copy + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self>
{
    const LANES: usize;

    fn all(simd: S, value: f32) -> Self;
    /// The vector at this index of a row.
    fn load(simd: S, row: &[f32], index: usize) -> Self;
    fn store(self, row: &mut [f32], index: usize);
    fn lesser(self, other: Self) -> Self;
    fn least(self) -> f32;
    fn squared_plus(self, other: Self) -> Self;
    /// A bit for each lane that is at most the other's.
    fn at_most(self, other: Self) -> u64;
    /// The same for those below it.
    fn below(self, other: Self) -> u64;
    /// The lanes `apart` before and after this one's, which is 1, 2, 4 or 8.
    fn shifted(self, before: Self, after: Self, apart: usize) -> [Self; 2];
}

impl<S: Simd> Vector<S> for f32x8<S> {
    const LANES: usize = 8;

    #[inline(always)]
    fn all(simd: S, value: f32) -> Self {
        Self::splat(simd, value)
    }
    #[inline(always)]
    fn load(simd: S, row: &[f32], index: usize) -> Self {
        Self::from_slice(simd, &row[index * 8..][..8])
    }
    #[inline(always)]
    fn store(self, row: &mut [f32], index: usize) {
        self.store_slice(&mut row[index * 8..][..8]);
    }
    #[inline(always)]
    fn lesser(self, other: Self) -> Self {
        self.min(other)
    }
    #[inline(always)]
    fn least(self) -> f32 {
        self.reduce_min()
    }
    #[inline(always)]
    fn squared_plus(self, other: Self) -> Self {
        self.mul_add(self, other)
    }
    #[inline(always)]
    fn at_most(self, other: Self) -> u64 {
        self.simd_le(other).to_bitmask()
    }
    #[inline(always)]
    fn below(self, other: Self) -> u64 {
        self.simd_lt(other).to_bitmask()
    }
    #[inline(always)]
    fn shifted(self, before: Self, after: Self, apart: usize) -> [Self; 2] {
        match apart {
            1 => [before.slide::<7>(self), self.slide::<1>(after)],
            2 => [before.slide::<6>(self), self.slide::<2>(after)],
            4 => [before.slide::<4>(self), self.slide::<4>(after)],
            _ => [before.slide::<0>(self), self.slide::<8>(after)],
        }
    }
}

impl<S: Simd> Vector<S> for f32x16<S> {
    const LANES: usize = 16;

    #[inline(always)]
    fn all(simd: S, value: f32) -> Self {
        Self::splat(simd, value)
    }
    #[inline(always)]
    fn load(simd: S, row: &[f32], index: usize) -> Self {
        Self::from_slice(simd, &row[index * 16..][..16])
    }
    #[inline(always)]
    fn store(self, row: &mut [f32], index: usize) {
        self.store_slice(&mut row[index * 16..][..16]);
    }
    #[inline(always)]
    fn lesser(self, other: Self) -> Self {
        self.min(other)
    }
    #[inline(always)]
    fn least(self) -> f32 {
        self.reduce_min()
    }
    #[inline(always)]
    fn squared_plus(self, other: Self) -> Self {
        self.mul_add(self, other)
    }
    #[inline(always)]
    fn at_most(self, other: Self) -> u64 {
        self.simd_le(other).to_bitmask()
    }
    #[inline(always)]
    fn below(self, other: Self) -> u64 {
        self.simd_lt(other).to_bitmask()
    }
    #[inline(always)]
    fn shifted(self, before: Self, after: Self, apart: usize) -> [Self; 2] {
        match apart {
            1 => [before.slide::<15>(self), self.slide::<1>(after)],
            2 => [before.slide::<14>(self), self.slide::<2>(after)],
            4 => [before.slide::<12>(self), self.slide::<4>(after)],
            _ => [before.slide::<8>(self), self.slide::<8>(after)],
        }
    }
}

/// A computation on rows of `N` vectors; `N` is 0 if that number is known only at run time. `SETS` says that
/// variables list their labels; with an `N` of 0, their rows then differ in length.
pub(crate) trait RowKernel {
    type Output;

    fn run<S: Simd, V: Vector<S>, const N: usize, const SETS: bool>(self, simd: S) -> Self::Output;
}

/// Runs a kernel on the best instruction set, with rows of up to 96 labels in registers.
pub(crate) fn run_kernel<K: RowKernel>(rows: &Rows, kernel: K) -> K::Output {
    #[inline(always)]
    fn wide<S: Simd, K: RowKernel, const N: usize>(simd: S, kernel: K) -> K::Output {
        kernel.run::<S, f32x16<S>, N, false>(simd)
    }
    let level = simd_math::Level::new();
    match rows.stride {
        _ if rows.is_ragged() => {
            simd_math::dispatch!(level, simd => kernel.run::<_, f32x8<_>, 0, true>(simd))
        }
        8 if rows.has_sets => simd_math::dispatch!(level, simd => kernel.run::<_, f32x8<_>, 1, true>(simd)),
        16 if rows.has_sets => simd_math::dispatch!(level, simd => kernel.run::<_, f32x8<_>, 2, true>(simd)),
        32 if rows.has_sets => simd_math::dispatch!(level, simd => kernel.run::<_, f32x8<_>, 4, true>(simd)),
        8 => simd_math::dispatch!(level, simd => kernel.run::<_, f32x8<_>, 1, false>(simd)),
        16 => simd_math::dispatch!(level, simd => wide::<_, _, 1>(simd, kernel)),
        24 => simd_math::dispatch!(level, simd => kernel.run::<_, f32x8<_>, 3, false>(simd)),
        32 => simd_math::dispatch!(level, simd => wide::<_, _, 2>(simd, kernel)),
        48 => simd_math::dispatch!(level, simd => wide::<_, _, 3>(simd, kernel)),
        64 => simd_math::dispatch!(level, simd => wide::<_, _, 4>(simd, kernel)),
        80 => simd_math::dispatch!(level, simd => wide::<_, _, 5>(simd, kernel)),
        96 => simd_math::dispatch!(level, simd => wide::<_, _, 6>(simd, kernel)),
        _ => simd_math::dispatch!(level, simd => wide::<_, _, 0>(simd, kernel)),
    }
}

/// The least lane of a row.
#[inline(always)]
pub(crate) fn least_of<S: Simd, V: Vector<S>>(row: &[V]) -> f32 {
    let mut least = row[0];
    for &vector in &row[1..] {
        least = least.lesser(vector);
    }
    least.least()
}

/// A bit for each of up to 64 lanes that is at most the limit.
#[inline(always)]
pub(crate) fn bits_at_most<S: Simd, V: Vector<S>>(vectors: &[V], limit: V) -> u64 {
    let mut bits = 0;
    for (at, vector) in vectors.iter().enumerate() {
        bits |= vector.at_most(limit) << (at * V::LANES);
    }
    bits
}

/// The first such lane.
#[inline(always)]
pub(crate) fn first_at_most<S: Simd, V: Vector<S>>(row: &[V], limit: V) -> usize {
    let mut first = 0;
    for (word, vectors) in row.chunks(WORD_BITS / V::LANES).enumerate().rev() {
        let bits = bits_at_most(vectors, limit);
        first = if bits != 0 { WORD_BITS * word + bits.trailing_zeros() as usize } else { first };
    }
    first
}

/// Zeros that start on a cache line.
#[derive(Debug, Default)]
pub(crate) struct Aligned {
    values: Vec<f32>,
    range: std::ops::Range<usize>,
}

impl Aligned {
    pub(crate) fn zeros(len: usize) -> Self {
        const LINE: usize = 64;
        let values = vec![0.0; len + LINE / size_of::<f32>()];
        let start = values.as_ptr().addr().wrapping_neg() % LINE / size_of::<f32>();
        Self { values, range: start..start + len }
    }
}

impl Deref for Aligned {
    type Target = [f32];

    #[inline(always)]
    fn deref(&self) -> &[f32] {
        &self.values[self.range.clone()]
    }
}

impl DerefMut for Aligned {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [f32] {
        &mut self.values[self.range.clone()]
    }
}
