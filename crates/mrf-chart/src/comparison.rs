//! The paper's plot: the bounds of several solvers against time.

use crate::{Panel, Series};
use std::error::Error;
use std::path::Path;

/// The left panel shows this many times the median distance from the best lower bound, since first points lie far off.
const SHOWN_DISTANCES: f64 = 3.0;

/// A solver's bounds at one time.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Moment {
    pub seconds: f64,
    pub lower: f64,
    /// The value of the latest projected point, which need not be the best.
    pub projected: f64,
    pub gap: f64,
    pub energy: f64,
}

/// Draws each named run's lower bound and projected points, the best labelling of all, and beside those each run's gap.
pub fn write_comparison(path: &Path, runs: &[(&str, Vec<Moment>)]) -> Result<(), Box<dyn Error>> {
    let moments = || runs.iter().flat_map(|run| &run.1);
    let (mut bounds, mut gaps) = (Vec::new(), Vec::new());
    for (colour, (name, own)) in runs.iter().enumerate() {
        let series = |name: &str, dashed, value: fn(&Moment) -> f64| {
            let points = own.iter().map(|at| (at.seconds, value(at))).collect();
            Series { name: name.to_owned(), colour, dashed, points }
        };
        bounds.extend([series("", false, |at| at.lower), series("", true, |at| at.projected)]);
        gaps.push(series(name, false, |at| at.gap.max(1e-16)));
    }
    let least = |value: fn(&Moment) -> f64| moments().map(value).fold(f64::INFINITY, f64::min);
    let (energy, lower, end) = (least(|at| at.energy), -least(|at| -at.lower), -least(|at| -at.seconds));
    let points = vec![(0.0, energy), (end, energy)];
    bounds.push(Series { name: "best labelling".to_owned(), colour: runs.len(), dashed: true, points });

    let values = moments().flat_map(|at| [at.lower, at.projected]).filter(|value| value.is_finite());
    let mut distances: Vec<f64> = values.map(|value| (value - lower).abs()).collect();
    distances.sort_by(f64::total_cmp);
    let usual = SHOWN_DISTANCES * distances.get(distances.len() / 2).unwrap_or(&0.0);
    let shown = usual.max(if energy.is_finite() { 1.5 * (energy - lower) } else { 0.0 });
    let y_range = (shown > 0.0).then_some((lower - shown, lower + shown));
    let panel = |title: &str, series| Panel {
        title: title.to_owned(),
        x_label: "seconds",
        series,
        ..Panel::default()
    };
    let left = Panel { y_range, ..panel("Dual (solid) and projected primal (dashed)", bounds) };
    crate::write(path, &[left, Panel { log_y: true, ..panel("Certified gap", gaps) }])
}
