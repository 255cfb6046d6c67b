//! Rows of labels as whole vectors of `f32`.

use crate::rows::Rows;
use mrf_simd::Simd;
use mrf_simd::fearless_simd::{f32x4, f32x8, f32x16, prelude::*};
use std::cell::Cell;
use std::ops::{Add, Deref, DerefMut, Mul, Sub};

/// The cost of padding and of forbidden labels. It is finite, so that no NaN arises, and many of it add up.
pub(crate) const FORBIDDEN: f32 = 1e30;

/// The lanes in one word of bits.
pub(crate) const WORD_BITS: usize = u64::BITS as usize;

/// Four, eight or sixteen lanes. The last is one register with AVX-512, and otherwise several.
pub(crate) trait Vector<S: Simd>:
    Copy + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self>
{
    const LANES: usize;
    /// A value for each lane.
    type Array<T>: AsRef<[T]>;

    fn arrays<T>(values: &[T]) -> &[Self::Array<T>];
    fn get(simd: S, cells: &Self::Array<Cell<f32>>) -> Self;
    fn set(self, cells: &Self::Array<Cell<f32>>);
    fn all(simd: S, value: f32) -> Self;
    /// The vector at this index of a row.
    fn load(simd: S, row: &[f32], index: usize) -> Self;
    fn store(self, row: &mut [f32], index: usize);
    fn lesser(self, other: Self) -> Self;
    fn greater(self, other: Self) -> Self;
    /// `then` in the lanes that are below the other's, and `otherwise` in the rest.
    fn if_below(self, other: Self, then: Self, otherwise: Self) -> Self;
    /// The least lane, in every lane.
    fn least(self) -> Self;
    fn first(self) -> f32;
    fn squared_plus(self, other: Self) -> Self;
    /// A bit for each lane that is at most the other's.
    fn at_most(self, other: Self) -> u64;
    /// The same for those below it.
    fn below(self, other: Self) -> u64;
    /// The lanes `apart` before and after this one's, which is a power of two up to their number.
    fn shifted(self, before: Self, after: Self, apart: usize) -> [Self; 2];
}

/// Implements [`Vector`] for a type with so many lanes. Each pair is a distance, and the lanes less that.
macro_rules! vector {
    ($type:ident, $lanes:literal, $least:ident, $(($apart:literal, $rest:literal)),*) => {
        impl<S: Simd> Vector<S> for $type<S> {
            const LANES: usize = $lanes;
            type Array<T> = [T; $lanes];

            #[inline(always)]
            fn arrays<T>(values: &[T]) -> &[[T; $lanes]] {
                values.as_chunks().0
            }
            #[inline(always)]
            fn get(simd: S, cells: &[Cell<f32>; $lanes]) -> Self {
                let mut lanes = [0.0; $lanes];
                lanes.iter_mut().zip(cells).for_each(|(lane, cell)| *lane = cell.get());
                Self::from_slice(simd, &lanes)
            }
            #[inline(always)]
            fn set(self, cells: &[Cell<f32>; $lanes]) {
                cells.iter().zip(<[f32; $lanes]>::from(self)).for_each(|(cell, lane)| cell.set(lane));
            }
            #[inline(always)]
            fn all(simd: S, value: f32) -> Self {
                Self::splat(simd, value)
            }
            #[inline(always)]
            fn load(simd: S, row: &[f32], index: usize) -> Self {
                Self::from_slice(simd, &row[index * $lanes..][..$lanes])
            }
            #[inline(always)]
            fn store(self, row: &mut [f32], index: usize) {
                self.store_slice(&mut row[index * $lanes..][..$lanes]);
            }
            #[inline(always)]
            fn lesser(self, other: Self) -> Self {
                self.min(other)
            }
            #[inline(always)]
            fn greater(self, other: Self) -> Self {
                self.max(other)
            }
            #[inline(always)]
            fn if_below(self, other: Self, then: Self, otherwise: Self) -> Self {
                self.simd_lt(other).select(then, otherwise)
            }
            #[inline(always)]
            fn least(self) -> Self {
                $least(self)
            }
            #[inline(always)]
            fn first(self) -> f32 {
                self[0]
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
                    $($apart => [before.slide::<$rest>(self), self.slide::<$apart>(after)],)*
                    _ => [before, after],
                }
            }
        }
    };
}

vector!(f32x4, 4, least_of_four, (1, 3), (2, 2));
vector!(f32x8, 8, least_of_eight, (1, 7), (2, 6), (4, 4));
vector!(f32x16, 16, least_of_sixteen, (1, 15), (2, 14), (4, 12), (8, 8));

// Rotations leave the minimum in every lane, which saves a sweep's chain of dependent steps a broadcast.
#[inline(always)]
fn least_of_four<S: Simd>(vector: f32x4<S>) -> f32x4<S> {
    let pairs = vector.min(vector.slide::<2>(vector));
    pairs.min(pairs.slide::<1>(pairs))
}

#[inline(always)]
fn least_of_eight<S: Simd>(vector: f32x8<S>) -> f32x8<S> {
    let (low, high) = vector.split();
    let halves = vector.min(high.combine(low));
    let pairs = halves.min(halves.slide_within_blocks::<2>(halves));
    pairs.min(pairs.slide_within_blocks::<1>(pairs))
}

#[inline(always)]
fn least_of_sixteen<S: Simd>(vector: f32x16<S>) -> f32x16<S> {
    let (low, high) = vector.split();
    let least = least_of_eight(low.min(high));
    least.combine(least)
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
    let level = mrf_simd::Level::new();
    match rows.stride {
        _ if rows.is_ragged() => {
            mrf_simd::dispatch!(level, simd => kernel.run::<_, f32x8<_>, 0, true>(simd))
        }
        8 if rows.has_sets => mrf_simd::dispatch!(level, simd => kernel.run::<_, f32x8<_>, 1, true>(simd)),
        16 if rows.has_sets => mrf_simd::dispatch!(level, simd => kernel.run::<_, f32x8<_>, 2, true>(simd)),
        32 if rows.has_sets => mrf_simd::dispatch!(level, simd => kernel.run::<_, f32x8<_>, 4, true>(simd)),
        4 => mrf_simd::dispatch!(level, simd => kernel.run::<_, f32x4<_>, 1, false>(simd)),
        8 => mrf_simd::dispatch!(level, simd => kernel.run::<_, f32x8<_>, 1, false>(simd)),
        16 => mrf_simd::dispatch!(level, simd => wide::<_, _, 1>(simd, kernel)),
        24 => mrf_simd::dispatch!(level, simd => kernel.run::<_, f32x8<_>, 3, false>(simd)),
        32 => mrf_simd::dispatch!(level, simd => wide::<_, _, 2>(simd, kernel)),
        48 => mrf_simd::dispatch!(level, simd => wide::<_, _, 3>(simd, kernel)),
        64 => mrf_simd::dispatch!(level, simd => wide::<_, _, 4>(simd, kernel)),
        80 => mrf_simd::dispatch!(level, simd => wide::<_, _, 5>(simd, kernel)),
        96 => mrf_simd::dispatch!(level, simd => wide::<_, _, 6>(simd, kernel)),
        _ => mrf_simd::dispatch!(level, simd => wide::<_, _, 0>(simd, kernel)),
    }
}

/// The least lane of a row.
#[inline(always)]
pub(crate) fn least_of<S: Simd, V: Vector<S>>(row: &[V]) -> f32 {
    level_of(row).first()
}

/// The same in every lane.
#[inline(always)]
pub(crate) fn level_of<S: Simd, V: Vector<S>>(row: &[V]) -> V {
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
#[derive(Clone, Debug, Default)]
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
