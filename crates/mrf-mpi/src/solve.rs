//! One solve, as each rank sees it. Whatever can fail on one rank is agreed on before any goes on.

use crate::checkpoint::{Layout, Saver};
use crate::grid::Arrays;
use crate::labels;
use crate::ranks::Ranks;
use crate::shared_file::SharedFile;
use mrf_bounds::{Exchange, Pairwise, Slab};
use mrf_cli::arguments::Solve;
use mrf_cli::output::{check_targets, suffix_among};
use mrf_cli::report::{self, SolveReport};
use mrf_cli::watch::{Console, Trace, solve_line};
use mrf_cli::{Outcome, tell};
use mrf_core::Model;
use solvers::{Settings, Solution, distributed};
use std::num::NonZero;
use std::path::Path;
use std::sync::Arc;

pub(crate) fn solve(arguments: &Solve) -> Outcome {
    let (ranks, console) = (Ranks::all(), Console::start()?);
    let console = if ranks.is_first() { console } else { console.hidden() };
    ranks.once(|| check_outputs(arguments))?;
    let arrays = ranks.agree(Arrays::open(&arguments.input))?;
    let shapes = ranks.gather(format!("{:?} {}", arrays.cut.shape, arrays.labels).as_bytes());
    if shapes.iter().any(|shape| *shape != shapes[0]) {
        return Err(format!(
            "{}: the ranks find arrays of different shapes there",
            arguments.input.model.display()
        )
        .into());
    }
    let working = ranks.ranks().min(Slab::most_ranks(arrays.cut.slices()));
    if working < ranks.ranks() && ranks.is_first() {
        let slices = arrays.cut.slices();
        tell(
            "note",
            format_args!(
                "each rank needs two of the {slices} slices, so only {working} of {} work",
                ranks.ranks()
            ),
        );
    }
    ranks
        .on_first(working, |ranks| Job { arguments, ranks, arrays, console, history: Trace::default() }.run())
}

/// Where the labels or the report go.
fn output_with<'a>(arguments: &'a Solve, suffix: &str) -> Option<&'a Path> {
    arguments
        .output
        .as_deref()
        .filter(|path| path.extension().is_some_and(|own| own.eq_ignore_ascii_case(suffix)))
}

fn check_outputs(arguments: &Solve) -> Outcome {
    let Solve { input, output, trace, plot, checkpoint, .. } = arguments;
    check_targets(input, &[output, trace, plot, checkpoint])?;
    if let Some(path) =
        output.as_ref().filter(|_| output_with(arguments, "npy").or(output_with(arguments, "json")).is_none())
    {
        return Err(format!("{}: the suffix must be .npy or .json", path.display()).into());
    }
    plot.iter().try_for_each(|path| suffix_among(path, &[".svg"]).map(drop))
}

/// A rank that has a slab.
struct Job<'a> {
    arguments: &'a Solve,
    ranks: Ranks,
    arrays: Arrays<'a>,
    console: Console,
    history: Trace,
}

impl Job<'_> {
    fn run(mut self) -> Outcome {
        let (ranks, cut) = (self.ranks, &self.arrays.cut);
        let open = |path: Option<&Path>| path.map(|path| SharedFile::new(ranks, path)).transpose();
        let (labels_file, checkpoint) =
            (open(output_with(self.arguments, "npy"))?, open(self.arguments.checkpoint.as_deref())?);
        let slab = Slab::new(Arc::new(ranks), cut.slices(), cut.slice()).ok_or("there are too many ranks")?;
        let model = ranks.agree(self.arrays.model(&slab))?;
        let (solution, saved) = match distributed::view(&model, &slab)? {
            Ok(pairwise) => self.solve(&pairwise, checkpoint)?,
            Err(infeasible) => (*infeasible, Ok(())),
        };
        let written = match (labels_file, solution.labels()) {
            (Some(file), Some(found)) => {
                file.write(|file| labels::write(file, &self.arrays.cut, &slab, found))
            }
            (Some(_), None) if ranks.is_first() => {
                tell("warning", "the labels are not written, since nothing feasible was found");
                Ok(())
            }
            _ => Ok(()),
        };
        saved.and(written).and(if ranks.is_first() { self.report(&model, &solution) } else { Ok(()) })
    }

    /// Without flags, the ranks on one machine share its cores and its memory evenly.
    fn settings(&self) -> Settings {
        let (budget, neighbours) = (&self.arguments.budget, self.ranks.on_this_machine());
        let mut settings = budget.settings(mrf_cli::arguments::SOLVE_GAP).effort(self.arguments.effort);
        if budget.limits.threads.is_none() {
            // A rank that its launcher has bound to some cores sees only those, and one that is not sees them all.
            let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
            let is_bound = cores * neighbours <= machine_cores();
            settings = settings.threads(if is_bound { cores } else { (cores / neighbours).max(1) });
        }
        if budget.limits.max_memory.is_none() {
            settings = settings.max_memory(distributed::memory_share(neighbours));
        }
        settings
    }

    /// The solution, and whether its checkpoint was written.
    fn solve(
        &mut self,
        pairwise: &Pairwise<'_>,
        checkpoint: Option<SharedFile>,
    ) -> Outcome<(Solution, Outcome)> {
        let (settings, layout) =
            (self.settings(), Layout { ranks: self.ranks, cut: &self.arrays.cut, pairwise });
        let start = self.arguments.resume.as_ref().map(|path| layout.read(path)).transpose()?;
        let mut saver = checkpoint.map(|file| Saver::new(layout, file, self.arguments.checkpoint_every));
        let solution = distributed::solve(
            pairwise,
            &settings,
            start,
            saver.as_mut().map(|saver| saver as _),
            |progress| {
                self.history.record(progress);
                self.console.show(progress, solve_line)
            },
        )?;
        Ok((solution, saver.and_then(|saver| saver.failure).map_or(Ok(()), |failure| Err(failure.into()))))
    }

    fn report(self, model: &Model, solution: &Solution) -> Outcome {
        drop(self.console);
        let (arguments, report) =
            (self.arguments, SolveReport::new(model, solution, self.arguments).without_labels());
        let written = [
            output_with(arguments, "json").map_or(Ok(()), |path| {
                Ok(mrf_io::write_atomically(path, |file| report::json(file, &report))?)
            }),
            self.history.write(arguments),
        ];
        let printed = report.print(&mut std::io::stdout(), solution.status(), arguments);
        written.into_iter().collect::<Outcome>().and(printed.map_err(Into::into))
    }
}

/// The cores of the machine, whichever of them this rank may use.
fn machine_cores() -> usize {
    let listing = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    listing.lines().filter(|line| line.starts_with("processor")).count()
}
