//! The entry points.

use crate::api::start::{Start, with_added_factors};
use crate::driver::Monitor;
use crate::driver::clock::{Clock, WorkClock};
use crate::driver::threads::{self, Watchers};
use crate::marginals::at_once;
use crate::{
    Algorithm, Error, Labellings, MarginalMap, Marginals, MinMarginals, Progress, Samples, Selection,
    Settings, Solution, answers, routes,
};
use mrf_core::plumbing::check_flushing;
use mrf_core::{Model, SolverState};
use std::ops::ControlFlow;
use std::sync::Arc;

/// Minimises a model's energy and certifies the answer.
pub fn solve(model: &Model, settings: &Settings) -> Result<Solution, Error> {
    Run::new(model, settings).solve()
}

/// Computes marginals, exactly where that is affordable, with bounds on both sides of ln Z. Of the settings, the
/// method, the gaps, the limits, the threads, the targets and the wish for factor marginals apply. Where no exact sum fits,
/// a time limit is used to its end.
///
/// ```
/// let chain = mrf_core::generate::random_grid(&[100], 3, 1)?;
/// let marginals = solvers::marginals(&chain, &solvers::Settings::default())?;
/// assert!(marginals.is_exact());
/// # Ok::<(), solvers::Error>(())
/// ```
pub fn marginals(model: &Model, settings: &Settings) -> Result<Marginals, Error> {
    Run::new(model, settings).marginals()
}

/// Lists the best labellings. The limits of the settings bound the whole run, and their gaps its solves.
///
/// ```
/// let model = mrf_core::generate::random_grid(&[6, 6], 3, 1)?;
/// let list = solvers::best(&model, &solvers::Selection::default().count(5), &solvers::Settings::default())?;
/// assert!(list.is_complete() && list.labels().len() == 5 && list.energies().is_sorted());
/// # Ok::<(), solvers::Error>(())
/// ```
pub fn best(model: &Model, selection: &Selection, settings: &Settings) -> Result<Labellings, Error> {
    Run::new(model, settings).best(selection)
}

/// Bounds the least energy with each label: exactly where elimination is affordable, and otherwise from a solve with these settings.
///
/// ```
/// let chain = mrf_core::generate::random_grid(&[100], 3, 1)?;
/// let found = solvers::min_marginals(&chain, &solvers::Settings::default())?;
/// assert!(found.is_exact() && found.upper()[7] - found.lower()[7] < 1e-9);
/// # Ok::<(), solvers::Error>(())
/// ```
pub fn min_marginals(model: &Model, settings: &Settings) -> Result<MinMarginals, Error> {
    Run::new(model, settings).min_marginals()
}

/// Draws labellings from the distribution: exactly where a junction tree fits the limits of the settings, and otherwise with importance
/// weights. The same seed and settings give the same draws.
///
/// ```
/// let model = mrf_core::generate::random_grid(&[4, 4], 3, 1)?;
/// let samples = solvers::sample(&model, 100, 7, &solvers::Settings::default())?;
/// assert!(samples.is_exact() && samples.labels().len() == 100);
/// # Ok::<(), solvers::Error>(())
/// ```
pub fn sample(model: &Model, count: usize, seed: u64, settings: &Settings) -> Result<Samples, Error> {
    Run::new(model, settings).sample(count, seed)
}

/// Finds the labels of some variables that are most probable once all others are summed out. It ends with a proof, at the time limit of
/// the settings, or without one after about ten seconds' work.
///
/// ```
/// let model = mrf_core::generate::random_grid(&[4, 4], 3, 1)?;
/// let found = solvers::marginal_map(&model, &[0, 15], &solvers::Settings::default())?;
/// assert!(found.labels_optimal() && found.energy() - found.energy_lower_bound() < 1e-9);
/// # Ok::<(), solvers::Error>(())
/// ```
pub fn marginal_map(model: &Model, query: &[usize], settings: &Settings) -> Result<MarginalMap, Error> {
    Run::new(model, settings).marginal_map(query)
}

/// A run with an observer, a warm start or an algorithm of your own.
///
/// ```
/// use solvers::{Run, Settings, Status};
/// use std::ops::ControlFlow;
///
/// let mut model = mrf_core::generate::random_grid(&[16, 16], 4, 1)?;
/// let settings = Settings::default();
/// let first = Run::new(&model, &settings)
///     .observer(|progress| {
///         if progress.bounds().gap < 0.01 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
///     })
///     .solve()?;
/// model.set_unary(0, &[0.0, 1.0, 1.0, 1.0])?;
/// let second = Run::new(&model, &settings).warm_start(first.state()).solve()?;
/// assert_eq!(second.status(), Status::Converged);
/// # Ok::<(), solvers::Error>(())
/// ```
#[must_use]
pub struct Run<'a> {
    model: &'a Model,
    settings: &'a Settings,
    watchers: Watchers<'a>,
    start: Option<Start<'a>>,
    algorithm: Option<&'a mut dyn Algorithm>,
    clock: Option<Arc<dyn WorkClock>>,
}

impl<'a> Run<'a> {
    /// Prepares a run.
    pub fn new(model: &'a Model, settings: &'a Settings) -> Self {
        Self { model, settings, watchers: Watchers::default(), start: None, algorithm: None, clock: None }
    }

    /// Reports progress to `observer`, on one of the run's threads or the caller's. `Break` ends the run as
    /// interrupted.
    pub fn observer(self, observer: impl FnMut(&Progress<'_>) -> ControlFlow<()> + Send + 'a) -> Self {
        Self { watchers: Watchers { observer: Some(Box::new(observer)), ..self.watchers }, ..self }
    }

    /// Asks on the caller's thread, about a hundred times a second, whether the run is interrupted.
    #[doc(hidden)]
    pub fn interruption(self, is_interrupted: impl FnMut() -> bool + Send + 'a) -> Self {
        Self {
            watchers: Watchers { is_interrupted: Some(Box::new(is_interrupted)), ..self.watchers },
            ..self
        }
    }

    /// Starts [`solve`](Self::solve) from the state of a model with the same variables and scopes, or of one from which this
    /// was [built on](mrf_core::ModelBuilder::from). Costs may differ.
    /// Messages that give a worse bound than none are dropped. A plain labelling is a state too: `&labels.into()`.
    pub fn warm_start(self, state: &'a SolverState) -> Self {
        Self { start: Some(Start::State(state)), ..self }
    }

    /// Like [`warm_start`](Self::warm_start) from a solution's state, without writing that state out.
    pub fn resume(self, solution: &'a Solution) -> Self {
        Self { start: Some(Start::Points(&solution.points)), ..self }
    }

    /// Makes [`solve`](Self::solve) drive this algorithm in place of the settings' solver.
    pub fn algorithm(self, algorithm: &'a mut dyn Algorithm) -> Self {
        Self { algorithm: Some(algorithm), ..self }
    }

    /// Measures all time by counted work.
    #[doc(hidden)]
    pub fn clock(self, clock: Arc<dyn WorkClock>) -> Self {
        Self { clock: Some(clock), ..self }
    }

    /// See [`solve`].
    pub fn solve(mut self) -> Result<Solution, Error> {
        let (model, settings, start, algorithm) =
            (self.model, self.settings, self.start, self.algorithm.take());
        let may_search_long = settings.exact || settings.effort > 1.0 || model.energy_limit().is_some();
        let stack = if may_search_long { threads::SEARCH_STACK } else { threads::LOCAL_SEARCH_STACK };
        self.finish(stack, |monitor| {
            let widened = start.and_then(|start| mrf_stop::regardless(|| with_added_factors(model, start)));
            routes::solve(model, settings, widened.as_ref().map(Start::State).or(start), algorithm, monitor)
        })
    }

    /// See [`marginals`].
    pub fn marginals(mut self) -> Result<Marginals, Error> {
        let Self { model, settings, .. } = self;
        if self.clock.is_none() && at_once::is_suited(model, settings) && check_flushing(model).is_ok() {
            let work =
                |monitor: &Monitor<'_>| at_once::compute(model, crate::marginals::driver(settings, monitor));
            if let Some(found) = threads::run_briefly(settings, &mut self.watchers, work) {
                return Ok(found);
            }
        }
        // What is left of a time limit may go to a search.
        let stack = if settings.time_limit.is_some() { threads::SEARCH_STACK } else { threads::PLAIN_STACK };
        self.finish(stack, |monitor| crate::marginals::compute(model, settings, monitor))
    }

    /// See [`best`].
    pub fn best(self, selection: &Selection) -> Result<Labellings, Error> {
        selection.validate()?;
        let Self { model, settings, .. } = self;
        self.finish(threads::SEARCH_STACK, |monitor| answers::best(model, selection, settings, monitor))
    }

    /// See [`min_marginals`].
    pub fn min_marginals(self) -> Result<MinMarginals, Error> {
        let Self { model, settings, .. } = self;
        self.finish(threads::SEARCH_STACK, |monitor| answers::min_marginals(model, settings, monitor))
    }

    /// See [`sample`].
    pub fn sample(self, count: usize, seed: u64) -> Result<Samples, Error> {
        let Self { model, settings, .. } = self;
        self.finish(threads::PLAIN_STACK, |monitor| {
            crate::marginals::sample(model, count, seed, settings, monitor)
        })
    }

    /// See [`marginal_map`].
    pub fn marginal_map(self, query: &[usize]) -> Result<MarginalMap, Error> {
        let Self { model, settings, .. } = self;
        self.finish(threads::SEARCH_STACK, |monitor| {
            crate::marginals::marginal_map(model, query, settings, monitor)
        })
    }

    fn finish<T: Send>(
        self,
        stack: usize,
        work: impl FnOnce(&Monitor<'_>) -> Result<T, Error> + Send,
    ) -> Result<T, Error> {
        check_flushing(self.model)?;
        threads::run(self.settings, self.watchers, None, stack, Clock::start(self.clock), |monitor| {
            monitor.expect(self.model);
            work(monitor)
        })
    }
}
