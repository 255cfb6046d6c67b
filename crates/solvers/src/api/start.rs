//! What a run starts from, and whether that fits the model.

use crate::Error;
use crate::api::points::Points;
use mrf_bounds::MessagePlaces;
use mrf_core::plumbing::{Sizes, are_valid, generations, label_total};
use mrf_core::{Model, SolverState};

/// What a run starts from.
#[derive(Clone, Copy)]
pub(crate) enum Start<'a> {
    State(&'a SolverState),
    Points(&'a Points),
}

impl<'a> Start<'a> {
    /// `None` if the state is empty.
    pub(crate) fn state(self) -> Option<&'a SolverState> {
        let state = match self {
            Start::State(state) => state,
            Start::Points(points) => points.state(),
        };
        (*state != SolverState::default()).then_some(state)
    }
}

/// Whether a state's node marginals are those of no labelling.
pub(crate) fn is_fractional(state: &SolverState) -> bool {
    state.node_marginals.iter().any(|&mass| mass > 0.0 && mass < 1.0)
}

/// Whether a state's node marginals and labels are absent or are the model's.
pub(crate) fn has_fitting_points(model: &Model, state: &SolverState) -> bool {
    [0, label_total(model)].contains(&state.node_marginals.len())
        && (state.labels.is_empty() || are_valid(model, &state.labels))
}

/// An error unless a state's messages are absent or are as many as the model's, and the same for its other points.
pub(crate) fn check_start(model: &Model, state: &SolverState) -> Result<(), Error> {
    let fits = (state.messages.is_empty() || state.messages.len() == Sizes::of(model).messages)
        && has_fitting_points(model, state);
    let misfit =
        || Error::Argument("the warm start belongs to a model with other variables or factors".into());
    fits.then_some(()).ok_or_else(misfit)
}

/// If a start is that of a model to which this one has added factors: its state, with messages of 0 for those.
pub(crate) fn with_added_factors(model: &Model, start: Start<'_>) -> Option<SolverState> {
    let (generations, state) = (generations(model)?, start.state()?);
    let mut lengths = vec![0; *generations.iter().max()? as usize + 1];
    let mut rows = Vec::new();
    let places = MessagePlaces::new(model);
    for ((index, factor), &generation) in model.factors().enumerate().zip(generations) {
        for (&variable, &first) in factor.scope().iter().zip(places.of_factor(index)) {
            lengths[generation as usize] += model.label_count(variable as usize);
            rows.push((first, model.label_count(variable as usize), generation as usize));
        }
    }
    let latest = (0..lengths.len() - 1)
        .find(|&last| lengths[..=last].iter().sum::<usize>() == state.messages.len())?;
    rows.sort_unstable();
    let (mut widened, mut rest) = (SolverState::from(state.labels.clone()), &state.messages[..]);
    widened.node_marginals.clone_from(&state.node_marginals);
    widened.messages = vec![0.0; lengths.iter().sum()];
    for (first, length, _) in rows.into_iter().filter(|row| row.2 <= latest) {
        widened.messages[first..][..length].copy_from_slice(rest.split_off(..length)?);
    }
    Some(widened)
}
