//! The points behind a solution's bounds. Large arrays are made only when they are asked for.

use crate::api::progress::Snapshot;
use crate::routes::presolved::Layout;
use mrf_bounds::{
    Certificate, Claims, EdgeMessages, Evaluation, MessageLayout, Pairwise, SparsePoint, SplitLayout,
};
use mrf_core::plumbing::{Sizes, label_total};
use mrf_core::{Model, SolverState};
use std::sync::{Arc, OnceLock};

#[derive(Clone, Debug)]
pub(crate) enum Points {
    Full(SolverState),
    Compact(Box<CompactPoints>),
    Split(Box<SplitPoints>),
    Presolved(Box<PresolvedPoints>),
    Trivial(Box<TrivialPoints>),
}

/// The points of a model that was solved in its presolved form.
#[derive(Clone, Debug)]
pub(crate) struct PresolvedPoints {
    pub(crate) layout: Arc<Layout>,
    pub(crate) own: Points,
    labels: Vec<usize>,
    marginals: OnceLock<Vec<f64>>,
    state: OnceLock<SolverState>,
}

impl PresolvedPoints {
    pub(crate) fn new(layout: Arc<Layout>, own: Points) -> Self {
        Self {
            labels: layout.restore_labels(own.labels()),
            layout,
            own,
            marginals: OnceLock::new(),
            state: OnceLock::new(),
        }
    }

    fn node_marginals(&self) -> &[f64] {
        self.marginals.get_or_init(|| self.layout.restore_masses(self.own.node_marginals()))
    }

    fn make_state(&self) -> SolverState {
        self.layout.restore_state(self.own.state())
    }
}

/// The points of a run that was cut off before it had messages of its own.
#[derive(Clone, Debug)]
pub(crate) struct TrivialPoints {
    labels: Vec<usize>,
    /// Where each variable's labels start, and their number last.
    label_starts: Vec<u32>,
    /// The messages are those of the warm start, or else so many zeros.
    start: Option<Points>,
    message_count: usize,
    marginals: OnceLock<Vec<f64>>,
    state: OnceLock<SolverState>,
}

impl TrivialPoints {
    pub(crate) fn new(
        model: &Model,
        labels: Vec<usize>,
        marginals: Option<Vec<f64>>,
        start: Option<Points>,
    ) -> Self {
        let ends = (0..model.variable_count()).map(|variable| model.label_range(variable).end as u32);
        Self {
            labels,
            label_starts: std::iter::once(0).chain(ends).collect(),
            start,
            message_count: Sizes::of(model).messages,
            marginals: marginals.map_or_else(OnceLock::new, OnceLock::from),
            state: OnceLock::new(),
        }
    }

    fn node_marginals(&self) -> &[f64] {
        let start = |variable: usize| self.label_starts[variable] as usize;
        self.marginals.get_or_init(|| indicators(&self.labels, start(self.labels.len()), start))
    }

    fn make_state(&self) -> SolverState {
        let mut state = SolverState::default();
        state.messages = match &self.start {
            Some(start) => start.state().messages.clone(),
            None => vec![0.0; self.message_count],
        };
        state.node_marginals = self.node_marginals().to_vec();
        state.labels = self.labels.clone();
        state
    }
}

/// The points of a model that was solved in parts.
#[derive(Clone, Debug)]
pub(crate) struct SplitPoints {
    pub(crate) layout: Arc<SplitLayout>,
    pub(crate) parts: Vec<Points>,
    labels: Vec<usize>,
    /// Whether the point of the upper bound is not the labelling.
    is_fractional: bool,
    marginals: OnceLock<Vec<f64>>,
    state: OnceLock<SolverState>,
}

impl SplitPoints {
    pub(crate) fn new(
        layout: Arc<SplitLayout>,
        parts: Vec<Points>,
        labels: Vec<usize>,
        is_fractional: bool,
    ) -> Self {
        Self { layout, parts, labels, is_fractional, marginals: OnceLock::new(), state: OnceLock::new() }
    }

    fn node_marginals(&self) -> &[f64] {
        self.marginals.get_or_init(|| match self.is_fractional {
            true => {
                self.layout.join_masses(&self.parts.iter().map(Points::node_marginals).collect::<Vec<_>>())
            }
            false => self.layout.indicators(&self.labels),
        })
    }

    fn make_state(&self) -> SolverState {
        let mut state = self.layout.join_states(&self.parts.iter().map(Points::state).collect::<Vec<_>>());
        self.node_marginals().clone_into(&mut state.node_marginals);
        state
    }
}

/// The points of a model with one message per edge.
#[derive(Clone, Debug)]
pub(crate) struct CompactPoints {
    pub(crate) layout: MessageLayout,
    pub(crate) messages: Arc<dyn EdgeMessages>,
    pub(crate) labels: Arc<Vec<usize>>,
    /// What a run on an edited model goes on from, with the claims of these points.
    pub(crate) evaluation: Option<(Arc<Evaluation>, Claims)>,
    /// `None` if the point is the labelling.
    pub(crate) sparse_point: Option<SparsePoint>,
    marginals: OnceLock<Vec<f64>>,
    state: OnceLock<SolverState>,
}

/// A state whose node marginals are the given ones, or else those of the labels.
pub(crate) fn state_of(
    model: &Model,
    messages: Vec<f64>,
    marginals: Option<Vec<f64>>,
    labels: Vec<usize>,
) -> SolverState {
    let mut state = SolverState::default();
    let start = |variable| model.label_range(variable).start;
    state.node_marginals = marginals.unwrap_or_else(|| indicators(&labels, label_total(model), start));
    state.messages = messages;
    state.labels = labels;
    state
}

/// The node marginals of a labelling; empty if the labels are.
pub(crate) fn indicators(labels: &[usize], len: usize, start: impl Fn(usize) -> usize) -> Vec<f64> {
    let mut marginals = vec![0.0; if labels.is_empty() { 0 } else { len }];
    for (variable, label) in labels.iter().enumerate() {
        marginals[start(variable) + label] = 1.0;
    }
    marginals
}

impl CompactPoints {
    /// Takes the other points from a certificate.
    pub(crate) fn new(
        layout: MessageLayout,
        messages: Arc<dyn EdgeMessages>,
        certificate: &mut Certificate<'_>,
    ) -> Self {
        let points = certificate.take_points();
        Self {
            layout,
            messages,
            labels: Arc::new(points.labels.unwrap_or_default()),
            evaluation: None,
            sparse_point: points.sparse_point,
            marginals: OnceLock::new(),
            state: OnceLock::new(),
        }
    }

    /// The same, with what an edit needs.
    pub(crate) fn editable(
        pairwise: &Pairwise<'_>,
        layout: MessageLayout,
        messages: Arc<dyn EdgeMessages>,
        certificate: &mut Certificate<'_>,
    ) -> Self {
        let evaluation = certificate.take_evaluation(pairwise, &layout, &messages);
        let points = Self::new(layout, messages, certificate);
        let Some(evaluation) = evaluation else { return points };
        Self {
            labels: evaluation.labels().clone(),
            evaluation: Some((Arc::new(evaluation), certificate.claims())),
            ..points
        }
    }

    fn node_marginals(&self) -> &[f64] {
        let range_of = |variable| self.layout.sets().model_range(variable);
        self.marginals.get_or_init(|| match (&self.sparse_point, self.labels.len().checked_sub(1)) {
            (Some(point), _) => point.to_dense(range_of),
            (None, Some(last)) => {
                indicators(&self.labels, range_of(last).end, |variable| range_of(variable).start)
            }
            (None, None) => Vec::new(),
        })
    }

    fn make_state(&self) -> SolverState {
        let mut state = SolverState::default();
        state.messages = self.layout.full_messages(&*self.messages);
        state.node_marginals = self.node_marginals().to_vec();
        state.labels = self.labels.to_vec();
        state
    }
}

impl Points {
    pub(crate) fn labels(&self) -> &[usize] {
        match self {
            Points::Full(state) => &state.labels,
            Points::Compact(points) => &points.labels,
            Points::Split(points) => &points.labels,
            Points::Presolved(points) => &points.labels,
            Points::Trivial(points) => &points.labels,
        }
    }

    pub(crate) fn node_marginals(&self) -> &[f64] {
        match self {
            Points::Full(state) => &state.node_marginals,
            Points::Compact(points) => points.node_marginals(),
            Points::Split(points) => points.node_marginals(),
            Points::Presolved(points) => points.node_marginals(),
            Points::Trivial(points) => points.node_marginals(),
        }
    }

    pub(crate) fn state(&self) -> &SolverState {
        match self {
            Points::Full(state) => state,
            Points::Compact(points) => points.state.get_or_init(|| points.make_state()),
            Points::Split(points) => points.state.get_or_init(|| points.make_state()),
            Points::Presolved(points) => points.state.get_or_init(|| points.make_state()),
            Points::Trivial(points) => points.state.get_or_init(|| points.make_state()),
        }
    }

    pub(crate) fn into_state(self) -> SolverState {
        match self {
            Points::Full(state) => state,
            Points::Compact(mut points) => points.state.take().unwrap_or_else(|| points.make_state()),
            Points::Split(mut points) => points.state.take().unwrap_or_else(|| points.make_state()),
            Points::Presolved(mut points) => points.state.take().unwrap_or_else(|| points.make_state()),
            Points::Trivial(mut points) => points.state.take().unwrap_or_else(|| points.make_state()),
        }
    }

    /// Makes them [`Full`](Self::Full). If that is cut off, they stay as they are.
    pub(crate) fn write_out(&mut self) {
        self.state();
        *self = Points::Full(std::mem::replace(self, Points::Full(SolverState::default())).into_state());
    }
}

impl Snapshot for Points {
    fn snapshot(&self) -> Option<SolverState> {
        Some(self.state().clone())
    }
}
