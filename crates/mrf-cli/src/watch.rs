//! Follows a run: the progress line, Ctrl-C, the trace and checkpoints.

use crate::report::number;
use crate::{Outcome, arguments, signals, tell};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use mrf_chart::{Panel, Series};
use mrflp::io::Checkpoints;
use mrflp::{Bounds, Progress};
use std::ops::ControlFlow;
use std::path::Path;
use std::time::{Duration, Instant};

/// The time between two checkpoints is at least this many times what one takes.
pub const PAUSE_PER_SAVE: u32 = 10;

/// The progress line, which shows only on a terminal, and Ctrl-C.
pub struct Console(ProgressBar);

impl Console {
    pub fn start() -> Outcome<Self> {
        signals::listen();
        Ok(Self(
            ProgressBar::new_spinner()
                .with_style(ProgressStyle::with_template("{spinner} {elapsed} {wide_msg}")?),
        ))
    }

    /// Shows nothing, for all processes of a run but one.
    pub fn hidden(self) -> Self {
        self.0.set_draw_target(ProgressDrawTarget::hidden());
        self
    }

    pub fn show(&self, progress: &Progress<'_>, line: impl Fn(&Bounds) -> String) -> ControlFlow<()> {
        if !self.0.is_hidden() {
            self.0.set_message(format!(
                "gap {:.1e}  {}  iteration {}",
                progress.bounds().gap,
                line(progress.bounds()),
                progress.iterations()
            ));
        }
        if signals::is_interrupted() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}

pub fn solve_line(bounds: &Bounds) -> String {
    format!("{} <= LP <= {}  energy {}", number(bounds.lower), number(bounds.upper), number(bounds.energy))
}

const COLUMNS: &str = "seconds,iterations,lower_bound,lp_upper_bound,gap,energy,energy_lower_bound";

fn cell(value: f64) -> String {
    if value.is_finite() { format!("{value:?}") } else { String::new() }
}

fn row(
    &(seconds, iterations, Bounds { lower, upper, gap, energy, energy_lower, .. }): &(f64, u64, Bounds),
) -> String {
    format!("{seconds:.6},{iterations},{}", [lower, upper, gap, energy, energy_lower].map(cell).join(","))
}

/// The bounds at each change, and at the end, with their time and iteration.
#[derive(Default)]
pub struct Trace(Vec<(f64, u64, Bounds)>);

impl Trace {
    pub fn record(&mut self, progress: &Progress<'_>) {
        let bounds = progress.bounds();
        if matches!(&self.0[..], [.., before, last] if before.2 == last.2) {
            self.0.pop();
        }
        if bounds.lower > f64::NEG_INFINITY {
            self.0.push((progress.seconds(), progress.iterations(), *bounds));
        }
    }

    /// Writes the trace and the plot, if they were asked for.
    pub fn write(&self, asked: &arguments::Solve) -> Outcome {
        let title = asked.input.model.file_name().unwrap_or_default().to_string_lossy();
        let traced = asked.trace.as_ref().map_or(Ok(()), |path| self.write_csv(path));
        traced.and(asked.plot.as_ref().map_or(Ok(()), |path| self.write_svg(path, &title)))
    }

    pub(crate) fn points(&self) -> &[(f64, u64, Bounds)] {
        &self.0
    }

    fn write_csv(&self, path: &Path) -> Outcome {
        Ok(mrflp::io::write_atomically(path, |out| {
            writeln!(out, "{COLUMNS}")?;
            self.0.iter().try_for_each(|point| writeln!(out, "{}", row(point)))
        })?)
    }

    /// The same for several runs, each with its name and its projected points.
    pub(crate) fn write_csv_of_runs(path: &Path, runs: &[(&str, Self)]) -> Outcome {
        Ok(mrflp::io::write_atomically(path, |out| {
            writeln!(out, "solver,{COLUMNS},projected")?;
            let mut points =
                runs.iter().flat_map(|(name, trace)| trace.0.iter().map(move |point| (name, point)));
            points.try_for_each(|(name, point)| {
                writeln!(out, "{name},{},{}", row(point), cell(point.2.projected))
            })
        })?)
    }

    fn write_svg(&self, path: &Path, title: &str) -> Outcome {
        let series = |name: &str, colour, dashed, value: fn(&Bounds) -> f64| {
            let points = self.0.iter().map(|(seconds, _, bounds)| (*seconds, value(bounds))).collect();
            Series { name: name.to_owned(), colour, dashed, points }
        };
        let bounds = vec![
            series("energy", 2, true, |bounds| bounds.energy),
            series("LP upper bound", 1, false, |bounds| bounds.upper),
            series("lower bound", 0, false, |bounds| bounds.lower),
        ];
        let gap = vec![series("", 4, false, |bounds| bounds.gap.max(1e-16))];
        let left = Panel { title: title.to_owned(), x_label: "seconds", series: bounds, ..Panel::default() };
        mrf_chart::write(
            path,
            &[
                left,
                Panel {
                    title: "Relative gap".to_owned(),
                    x_label: "seconds",
                    log_y: true,
                    series: gap,
                    ..Panel::default()
                },
            ],
        )
    }
}

/// Writes a checkpoint whenever the bounds have changed and the interval has passed.
pub(crate) struct Saver<'a> {
    pub(crate) checkpoints: Checkpoints,
    pub(crate) path: &'a Path,
    pub(crate) interval: Duration,
    pub(crate) last: Option<(Instant, Bounds)>,
}

impl Saver<'_> {
    pub(crate) fn offer(&mut self, progress: &Progress<'_>) {
        let (bounds, began) = (*progress.bounds(), Instant::now());
        if bounds.lower.is_finite()
            && self.last.is_none_or(|(time, saved)| saved != bounds && time.elapsed() >= self.interval)
            && let Some(state) = progress.state()
        {
            // A full disk should not end a run that can still report.
            self.checkpoints.write(self.path, &state).unwrap_or_else(|error| tell("warning", error));
            (self.interval, self.last) =
                (self.interval.max(PAUSE_PER_SAVE * began.elapsed()), Some((Instant::now(), bounds)));
        }
    }
}
