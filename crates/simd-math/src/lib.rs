#![doc = include_str!("../README.md")]

mod elementary;
mod lanes;
pub mod rows;
mod sum;

pub use fearless_simd::{self, Level, Simd, dispatch};
pub use lanes::{Lanes, Least, Narrow, Total, Wide};
pub use sum::Sum;

/// Every instruction set that this processor runs, best first, for tests and benchmarks.
pub fn available_levels() -> Vec<Level> {
    let best = Level::new();
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    let levels = [
        best.as_avx512().map(Level::Avx512),
        best.as_avx2().map(Level::Avx2),
        best.as_sse4_2().map(Level::Sse4_2),
        Some(Level::baseline()),
    ];
    #[cfg(not(any(target_arch = "x86", target_arch = "x86_64")))]
    let levels = [Some(best)];
    levels.into_iter().flatten().collect()
}
