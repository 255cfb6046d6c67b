//! Capacities that count quanta.

use max_flow::Capacity;
use std::ops::Shr;

/// Adding this to a magnitude below 2^51 leaves its nearest integer in the low bits. Unlike a cast, it vectorises.
const ROUNDER: f64 = (3u64 << 51) as f64;

/// A type of capacities that counts quanta. Magnitudes stay below 2^51.
pub(super) trait Whole: Capacity + Into<i64> + Shr<u32, Output = Self> + 'static {
    /// The nearest to a value that the type holds.
    fn from_real(quanta: f64) -> Self;
    fn to_real(self) -> f64;
    fn to_single(self) -> f32;

    #[inline(always)]
    fn half(self) -> Self {
        self >> 1
    }
}

impl Whole for i32 {
    #[inline(always)]
    fn from_real(quanta: f64) -> Self {
        (quanta + ROUNDER).to_bits() as i32
    }

    #[inline(always)]
    fn to_real(self) -> f64 {
        f64::from(self)
    }

    #[inline(always)]
    fn to_single(self) -> f32 {
        self as f32
    }
}

impl Whole for i64 {
    #[inline(always)]
    fn from_real(quanta: f64) -> Self {
        (quanta + ROUNDER).to_bits() as i64 - ROUNDER.to_bits() as i64
    }

    #[inline(always)]
    fn to_real(self) -> f64 {
        f64::from_bits(self.wrapping_add(ROUNDER.to_bits() as i64) as u64) - ROUNDER
    }

    #[inline(always)]
    fn to_single(self) -> f32 {
        self.to_real() as f32
    }
}
