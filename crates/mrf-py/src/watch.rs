//! Runs with their observer on the calling thread, since Python delivers signals only to its main one.

use crate::bad;
use mrflp::{Bounds, Progress, Run};
use pyo3::exceptions::PyBaseException;
use pyo3::prelude::*;
use std::ops::ControlFlow;
use std::sync::mpsc;

/// A run's result, and the exception that ended it early, if any.
type Ended<T> = (Result<T, mrflp::Error>, Option<PyErr>);

/// Seconds, iterations and bounds.
struct News(f64, u64, Bounds);

impl News {
    fn of(progress: &Progress<'_>) -> Self {
        Self(progress.seconds(), progress.iterations(), *progress.bounds())
    }

    /// Returns whether the observer wants to stop.
    fn tell(self, observer: &Bound<'_, PyAny>) -> PyResult<bool> {
        let Self(seconds, iterations, Bounds { lower, upper, gap, energy, energy_lower, projected, .. }) =
            self;
        observer.call1((seconds, iterations, projected, lower, upper, gap, energy, energy_lower))?.is_truthy()
    }
}

pub(crate) fn watch<T: Send>(
    py: Python<'_>,
    run: Run<'_>,
    finish: impl FnOnce(Run<'_>) -> Result<T, mrflp::Error> + Send,
    observer: &Bound<'_, PyAny>,
) -> PyResult<(T, Option<Py<PyBaseException>>)> {
    let tell = if observer.getattr("is_live")?.is_truthy()? { tell_at_once } else { tell_afterwards };
    let (result, failure) = tell(py, run, finish, observer);
    Ok((result.map_err(bad(""))?, failure.map(|error| error.into_value(py))))
}

/// For an observer that only keeps the trace. Waking this thread for each report would double the time of a small model.
fn tell_afterwards<T: Send>(
    py: Python<'_>,
    run: Run<'_>,
    finish: impl FnOnce(Run<'_>) -> Result<T, mrflp::Error> + Send,
    observer: &Bound<'_, PyAny>,
) -> Ended<T> {
    let ((report, reports), (fail, failures)) = (mpsc::channel(), mpsc::channel());
    let run = run.observer(move |progress| {
        report.send(News::of(progress)).ok();
        ControlFlow::Continue(())
    });
    let run = run.interruption(move || {
        Python::attach(|py| py.check_signals()).map_err(|error| fail.send(error)).is_err()
    });
    let result = py.detach(|| finish(run));
    let failure = reports.try_iter().find_map(|news| news.tell(observer).err());
    (result, failures.try_recv().ok().or(failure))
}

/// The run gets a thread of its own. This one waits without the GIL for progress, checks for Ctrl-C, and asks the observer
/// whether to stop.
fn tell_at_once<T: Send>(
    py: Python<'_>,
    run: Run<'_>,
    finish: impl FnOnce(Run<'_>) -> Result<T, mrflp::Error> + Send,
    observer: &Bound<'_, PyAny>,
) -> Ended<T> {
    let ((ask, mut questions), (answer, answers)) = (mpsc::channel(), mpsc::channel());
    let run = run.observer(move |progress| {
        ask.send(News::of(progress)).ok();
        if answers.recv().unwrap_or(true) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    let mut failure = None;
    let result = std::thread::scope(|scope| {
        let worker = scope.spawn(move || finish(run));
        while let Ok(news) = py.detach({
            let questions = &mut questions;
            move || questions.recv()
        }) {
            let call = || py.check_signals().and_then(|()| news.tell(observer));
            let stop = failure.is_some() || call().unwrap_or_else(|error| failure.replace(error).is_none());
            answer.send(stop).ok();
        }
        worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    });
    (result, failure)
}
