//! The `best`, `min-marginals`, `sample` and `marginal-map` commands.

use crate::Outcome;
use crate::arguments::{Answers, Best, MarginalMap, MinMarginals, SOLVE_GAP, Sample};
use crate::output::{check_targets, save, suffix_among};
use crate::report::{self, ListReport, MarginalMapReport, MinMarginalsReport, SamplesReport};
use crate::watch::{Console, solve_line};
use mrflp::{Error, Model, Run, Selection, Settings};
use serde::Serialize;
use std::io::{self, Write};

pub(crate) fn best(asked: &Best, out: &mut dyn Write) -> Outcome {
    let selection = Selection::default().min_distance(asked.min_distance.get());
    let selection = asked.count.into_iter().map(usize::from).fold(selection, Selection::count);
    let selection = asked.within.into_iter().fold(selection, Selection::within);
    let model = read(&asked.answers, &[".json"])?;
    let list = run(&asked.limits.settings(), &model, |run| run.best(&selection))?;
    deliver(&asked.answers, &ListReport::new(&model, &list), ListReport::plain, out)
}

pub(crate) fn min_marginals(MinMarginals { budget, answers }: &MinMarginals, out: &mut dyn Write) -> Outcome {
    let model = read(answers, &[".json"])?;
    let found = run(&budget.settings(SOLVE_GAP), &model, |run| run.min_marginals())?;
    deliver(answers, &MinMarginalsReport::new(&model, &found), MinMarginalsReport::plain, out)
}

pub(crate) fn sample(Sample { count, seed, limits, answers }: &Sample, out: &mut dyn Write) -> Outcome {
    let model = read(answers, &[".json"])?;
    let found = run(&limits.settings(), &model, |run| run.sample(*count, *seed))?;
    deliver(answers, &SamplesReport::new(&model, &found), SamplesReport::plain, out)
}

pub(crate) fn marginal_map(
    MarginalMap { query, limits, answers }: &MarginalMap,
    out: &mut dyn Write,
) -> Outcome {
    if answers
        .output
        .as_ref()
        .and_then(|path| path.canonicalize().ok())
        .is_some_and(|path| query.canonicalize().is_ok_and(|own| own == path))
    {
        return Err(format!("{}: the command also reads it", query.display()).into());
    }
    let model = read(answers, &[".MMAP", ".json"])?;
    let query = answers.input.reader().query(query, &model)?;
    let found = run(&limits.settings(), &model, |run| run.marginal_map(&query))?;
    let report = MarginalMapReport::new(&model, &query, &found);
    let Some(path) = answers.output.as_deref().filter(|path| suffix_among(path, &[".MMAP"]).is_ok()) else {
        return deliver(answers, &report, MarginalMapReport::plain, out);
    };
    let written = save(path, found.labels(), |labels| {
        mrflp::io::write_atomically(path, |file| {
            write!(file, "MMAP\n{}", query.len())?;
            query.iter().zip(labels).try_for_each(|(variable, label)| write!(file, " {variable} {label}"))?;
            writeln!(file)
        })
    });
    let printed = if answers.json { report::json(out, &report) } else { report.plain(out) };
    written?;
    Ok(printed?)
}

/// The model, once it is known that the output can be written and has one of these suffixes.
fn read(asked: &Answers, suffixes: &[&'static str]) -> Outcome<Model> {
    check_targets(&asked.input, &[&asked.output])?;
    asked.output.as_deref().map(|path| suffix_among(path, suffixes)).transpose()?;
    asked.input.read()
}

fn run<T>(
    settings: &Settings,
    model: &Model,
    finish: impl FnOnce(Run<'_>) -> Result<T, Error>,
) -> Outcome<T> {
    let console = Console::start()?;
    Ok(finish(Run::new(model, settings).observer(|progress| console.show(progress, solve_line)))?)
}

/// The file is written first, but a failure there still lets the report out.
fn deliver<R: Serialize>(
    asked: &Answers,
    report: &R,
    plain: impl FnOnce(&R, &mut dyn Write) -> io::Result<()>,
    out: &mut dyn Write,
) -> Outcome {
    let written = asked
        .output
        .iter()
        .try_for_each(|path| mrflp::io::write_atomically(path, |file| report::json(file, report)));
    let printed = if asked.json { report::json(out, report) } else { plain(report, out) };
    written?;
    Ok(printed?)
}
