//! The `compare` command: several solvers on one model, one after the other.

use crate::output::{check_targets, suffix_among};
use crate::report::{self, number};
use crate::watch::{Console, Trace, solve_line};
use crate::{Outcome, arguments, signals};
use mrf_chart::Moment;
use mrflp::{Run, Solution, Solver};
use serde::Serialize;
use std::io::Write;
use std::time::Duration;

/// Some solvers would take hours to meet a gap.
const DEFAULT_TIME: Duration = Duration::from_secs(10);
/// Those of the paper's first experiment, and the default one.
const DEFAULT_SOLVERS: [Solver; 6] =
    [Solver::Fpd, Solver::Adsal, Solver::Nest, Solver::SgAve, Solver::SgWei, Solver::Auto];

#[derive(Serialize)]
struct Report {
    runs: Vec<RunReport>,
}

#[derive(Serialize)]
struct RunReport {
    solver: &'static str,
    status: &'static str,
    lower_bound: f64,
    lp_upper_bound: f64,
    gap: f64,
    feasibility_error: f64,
    energy: f64,
    iterations: u64,
    seconds: f64,
    seconds_to_gap: Option<f64>,
}

impl RunReport {
    fn new(solver: Solver, solution: &Solution) -> Self {
        Self {
            solver: solver.name(),
            status: solution.status().name(),
            lower_bound: solution.lower_bound(),
            lp_upper_bound: solution.lp_upper_bound(),
            gap: solution.gap(),
            feasibility_error: solution.feasibility_error(),
            energy: solution.energy(),
            iterations: solution.iterations(),
            seconds: solution.seconds(),
            seconds_to_gap: solution.seconds_to_gap(),
        }
    }
}

impl Report {
    fn plain(&self, out: &mut dyn Write) -> std::io::Result<()> {
        writeln!(
            out,
            "solver  status           seconds  iterations      gap      lower bound   LP upper bound           energy"
        )?;
        for RunReport {
            solver, status, seconds, iterations, gap, lower_bound, lp_upper_bound, energy, ..
        } in &self.runs
        {
            let [lower, upper, energy] = [lower_bound, lp_upper_bound, energy].map(|&value| number(value));
            writeln!(
                out,
                "{solver:7} {status:15} {seconds:8.3} {iterations:11} {gap:8.1e} {lower:>16} {upper:>16} {energy:>16}"
            )?;
        }
        self.runs.iter().filter(|run| run.feasibility_error > 0.0).try_for_each(|run| {
            writeln!(
                out,
                "The LP upper bound of {} is at a point that is feasible to {:.0e}.",
                run.solver, run.feasibility_error
            )
        })
    }
}

/// Those that were asked for, each once, or else the default ones that take the model.
fn solvers_for(model: &mrflp::Model, asked: &[Solver]) -> Outcome<Vec<Solver>> {
    let refuses = |solver: &Solver| !solver.takes(model);
    if let Some(solver) = asked.iter().find(|solver| refuses(solver)) {
        return Err(format!("--solvers: {solver} takes no factor over three or more variables").into());
    }
    let all = if asked.is_empty() { &DEFAULT_SOLVERS[..] } else { asked };
    Ok(all
        .iter()
        .enumerate()
        .filter(|&(at, solver)| !refuses(solver) && !all[..at].contains(solver))
        .map(|(_, &solver)| solver)
        .collect())
}

pub(crate) fn compare(arguments: &arguments::Compare, out: &mut dyn Write) -> Outcome {
    let arguments::Compare { input, budget, trace, plot, .. } = arguments;
    check_targets(input, &[trace, plot])?;
    plot.iter().try_for_each(|path| suffix_among(path, &[".svg"]).map(drop))?;
    let model = input.read()?;
    let mut settings = budget.settings(arguments::SOLVE_GAP).effort(0.0);
    if !budget.limits_length() {
        settings = settings.time_limit(DEFAULT_TIME);
    }
    let (console, mut runs, mut traces) = (Console::start()?, Vec::new(), Vec::new());
    for solver in solvers_for(&model, &arguments.solvers)? {
        let (settings, mut history) = (settings.clone().solver(solver), Trace::default());
        let run = Run::new(&model, &settings).observer(|progress| {
            history.record(progress);
            console.show(progress, |bounds| format!("{solver}  {}", solve_line(bounds)))
        });
        runs.push(RunReport::new(solver, &run.solve()?));
        traces.push((solver.name(), history));
        if signals::is_interrupted() {
            break;
        }
    }
    drop(console);

    let moments = |trace: &Trace| {
        let moment = |&(seconds, _, mrflp::Bounds { lower, projected, gap, energy, .. }): &_| Moment {
            seconds,
            lower,
            projected,
            gap,
            energy,
        };
        trace.points().iter().map(moment).collect()
    };
    let drawn: Vec<_> = traces.iter().map(|(name, trace)| (*name, moments(trace))).collect();
    let written = [
        trace.as_ref().map_or(Ok(()), |path| Trace::write_csv_of_runs(path, &traces)),
        plot.as_ref().map_or(Ok(()), |path| mrf_chart::write_comparison(path, &drawn)),
    ];
    let report = Report { runs };
    let printed = if arguments.json { report::json(out, &report) } else { report.plain(out) };
    written.into_iter().collect::<Outcome>().and(printed.map_err(Into::into))
}
