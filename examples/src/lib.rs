//! What the two experiments share. The manual's Rust code is tested here too.

use mrflp::{Bounds, Error, Model, Run, Settings};
use std::ops::ControlFlow;

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct Readme;

#[cfg(doctest)]
#[doc = include_str!("../../docs/rust.md")]
struct Guide;

/// The time, the iteration and the bounds of each projection of a run.
pub fn trace(model: &Model, settings: &Settings) -> Result<Vec<(f64, u64, Bounds)>, Error> {
    let mut points: Vec<(f64, u64, Bounds)> = Vec::new();
    let observer = |progress: &mrflp::Progress<'_>| {
        if progress.bounds().lower.is_finite()
            && points.last().is_none_or(|last| last.2 != *progress.bounds())
        {
            points.push((progress.seconds(), progress.iterations(), *progress.bounds()));
        }
        ControlFlow::Continue(())
    };
    Run::new(model, settings).observer(observer).solve()?;
    Ok(points)
}

/// A command-line argument by its place, or a default.
pub fn argument<T: std::str::FromStr>(place: usize, default: T) -> Result<T, String> {
    std::env::args().nth(place).map_or(Ok(default), |text| {
        text.parse().map_err(|_| format!("argument {place} is not valid: {text}"))
    })
}
