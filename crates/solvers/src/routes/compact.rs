//! The routes that keep one message per edge. They never build a factor graph.

use super::choice::Choice;
use crate::api::points::{CompactPoints, Points, Start, has_fitting_points, is_fractional, state_of};
use crate::api::progress::Snapshot;
use crate::driver::effort::Effort;
use crate::driver::minimize::Minimizer;
use crate::driver::{Driver, Ending, Engine, Frame, Monitor, memory};
use crate::{Bounds, Error, Route, Solution, Step};
use mrf_bounds::{Certificate, Claims, EdgeMessages, OneSided, Pairwise, Shifted};
use mrf_core::SolverState;
use mrf_dual::{Graph, Survey};
use mrf_pairwise::{GridCut, ManyLabels, WarmStart};
use mrf_search::Incumbent;
use std::sync::OnceLock;

/// How far a compact route got.
pub(super) enum Outcome {
    Solved(Box<Solution>),
    /// A general route must go on, from these points or else from the run's own start, for this reason.
    HandedOver(Option<Points>, &'static str),
}

/// How many times larger than for a flow an offset may be before it is taken out of the model.
const HARMLESS_OFFSETS: f64 = 64.0;
/// A start with a smaller gap stays in `f64`, since narrowing it could lose its bound.
const FINEST_START: f64 = 1e-6;
/// With at most this many edges times labels, local search may build the factor graph at the default effort.
const SMALL_MODEL: f64 = 5e5;
const NEEDS_GRAPH: &str = "clusters and the exact search need a factor graph";
/// What a grid's flow and its labels take.
const CUT_BYTES_PER_VARIABLE: usize = 48;
const CUT_BYTES_PER_EDGE: usize = 16;

/// `pairwise` is that of `shifted`, from which no offsets have been taken unless its edges had constants.
pub(super) fn solve(
    shifted: &Shifted<'_>,
    pairwise: &Pairwise<'_>,
    choice: &Choice<'_>,
    start: Option<Start<'_>>,
    driver: Driver<'_>,
) -> Result<Outcome, Error> {
    let (model, settings, budget) = (shifted.given(), driver.settings, &driver.monitor.budget);
    let is_cut = choice.route == Route::GridCut;
    let bytes = if is_cut {
        CUT_BYTES_PER_VARIABLE * model.variable_count() + CUT_BYTES_PER_EDGE * model.factor_count()
    } else {
        ManyLabels::bytes(pairwise.edges())
    };
    // Block ascent takes out the minima itself; only the bounds need a copy without them, if they are huge.
    let offset = pairwise.largest_offset() / if is_cut { 1.0 } else { HARMLESS_OFFSETS };
    let has_offsets = shifted.is_unchanged() && Survey::has_offsets(model, offset);
    let is_copied = has_offsets || !shifted.is_unchanged();
    memory::require(budget, bytes + if is_copied { size_of_val(model.unaries()) } else { 0 })?;
    let copy = has_offsets.then(|| Shifted::without_unary_minima(model));
    let view = copy.as_ref().and_then(|copy| pairwise.shifted(copy));
    let (shifted, pairwise) = copy.as_ref().zip(view.as_ref()).unwrap_or((shifted, pairwise));

    let is_start_wide = matches!(start, Some(Start::State(_) | Start::Points(Points::Full(_))));
    let one_sided;
    let point;
    let start = match start {
        Some(Start::Points(Points::Compact(points))) if points.edges.has_same_scopes(pairwise.edges()) => {
            point = points.sparse_point.as_ref().and_then(|old| {
                pairwise
                    .project_nodes(|v| old.of(v).labels.iter().copied().zip(old.of(v).masses.iter().copied()))
            });
            Some(WarmStart { messages: &*points.messages, labels: &points.labels, point: point.as_ref() })
        }
        _ => match start.and_then(Start::state) {
            None => None,
            Some(state) => {
                one_sided = OneSided::new(pairwise.edges(), &state.messages);
                // A general route says what is wrong with it.
                let Some(messages) = one_sided.as_ref().filter(|_| has_fitting_points(model, state)) else {
                    return Ok(Outcome::HandedOver(None, "the warm start does not fit"));
                };
                let masses =
                    |variable| state.node_marginals[model.label_range(variable)].iter().copied().enumerate();
                point = is_fractional(state).then(|| pairwise.project_nodes(masses)).flatten();
                Some(WarmStart { messages, labels: &state.labels, point: point.as_ref() })
            }
        },
    };
    let mut certificate = Certificate::new(shifted);
    let method = if is_cut {
        GridCut::new(pairwise, certificate.has_integer_costs(), start.map(|start| start.messages))
            .map(Method::Cut)
    } else {
        Some(Method::Rounds(Box::new(ManyLabels::new(pairwise, start, budget, &mut certificate))))
    };
    let Some(method) = method else {
        return Ok(Outcome::HandedOver(None, "the grid is too large for one cut"));
    };
    let Claims { lower, upper, .. } = certificate.shifted_claims();
    let is_start_too_fine = is_start_wide && upper - lower < FINEST_START * upper.abs();
    if is_start_too_fine && budget.admits(memory::general_bytes(model, settings)) {
        return Ok(Outcome::HandedOver(None, "the warm start is finer than single precision"));
    }
    driver.monitor.begin(choice.route.name(), &choice.reason);
    let start_labels = start.map_or(&[][..], |start| start.labels);
    let engine = &mut Compact { start_labels, ..Compact::new(pairwise, method, certificate, driver.monitor) };
    let ending = driver.minimize(engine)?;
    if ending == Ending::HandedOver {
        // The state that is handed over is as large again as a general route's own.
        if memory::require(budget, 2 * memory::general_bytes(model, settings)).is_ok() {
            let why =
                if engine.is_exhausted { "the rest of the gap needs double precision" } else { NEEDS_GRAPH };
            return Ok(Outcome::HandedOver(Some(engine.take_points()), why));
        }
        budget
            .note("the phases in double precision were skipped, and with them any clusters or exact search");
    }
    Ok(Outcome::Solved(Box::new(driver.finish(engine, ending.status()))))
}

pub(super) enum Method<'a> {
    Cut(GridCut<'a>),
    Rounds(Box<ManyLabels<'a>>),
}

impl Method<'_> {
    fn messages(&self) -> &dyn EdgeMessages {
        match self {
            Method::Cut(cut) => cut.messages(),
            Method::Rounds(rounds) => rounds.messages(),
        }
    }
}

pub(super) struct Compact<'a> {
    pairwise: &'a Pairwise<'a>,
    /// `None` once its messages are taken.
    method: Option<Method<'a>>,
    certificate: Certificate<'a>,
    monitor: &'a Monitor<'a>,
    /// They matter only if the run ends before the method has better ones.
    start_labels: &'a [usize],
    is_exhausted: bool,
}

impl<'a> Compact<'a> {
    pub(super) fn new(
        pairwise: &'a Pairwise<'a>,
        method: Method<'a>,
        certificate: Certificate<'a>,
        monitor: &'a Monitor<'a>,
    ) -> Self {
        Self { pairwise, method: Some(method), certificate, monitor, start_labels: &[], is_exhausted: false }
    }

    /// The points of the bounds as they are after this call, which certifies the engine's latest messages.
    pub(super) fn certified_points(&mut self) -> Option<(WarmStart<'_>, Claims)> {
        let messages = self.method.as_ref()?.messages();
        self.certificate.offer_edge_messages(self.pairwise, messages);
        let labels = self.certificate.labels().unwrap_or_default();
        let point = self.certificate.sparse_point();
        Some((WarmStart { messages, labels, point }, self.certificate.claims()))
    }
}

impl Snapshot for Compact<'_> {
    fn snapshot(&self) -> Option<SolverState> {
        let forbidden = self.pairwise.forbidden_labels();
        let messages = self.pairwise.edges().full_messages(self.method.as_ref()?.messages(), &forbidden);
        let marginals = self.certificate.fractional_point();
        let labels = self.certificate.labels().unwrap_or(self.start_labels).to_vec();
        Some(state_of(self.pairwise.model(), messages, marginals, labels))
    }
}

impl Engine for Compact<'_> {
    fn claims(&self, frame: Frame) -> Claims {
        frame.of(&self.certificate)
    }

    fn points_so_far(&self) -> Option<&dyn Snapshot> {
        Some(self)
    }

    fn step(&mut self, _: &Bounds, tolerance: f64) -> Step {
        let step = match &mut self.method {
            Some(Method::Cut(cut)) => cut.step(),
            Some(Method::Rounds(rounds)) => rounds.step(tolerance),
            None => Step::Stalled,
        };
        self.is_exhausted = step == Step::Stalled;
        if self.is_exhausted { Step::Ready } else { step }
    }

    fn offer(&mut self, last: bool) -> Result<(), Error> {
        match &mut self.method {
            Some(Method::Cut(cut)) => cut.offer(&mut self.certificate),
            Some(Method::Rounds(rounds)) => rounds.offer(&mut self.certificate, last || self.is_exhausted),
            None => {}
        }
        if !self.certificate.labels_optimal() && !self.start_labels.is_empty() {
            self.certificate.offer_labels(std::mem::take(&mut self.start_labels));
        }
        Ok(())
    }

    fn must_hand_over(&self) -> bool {
        self.is_exhausted
    }
}

impl Minimizer for Compact<'_> {
    fn certificate(&self) -> &Certificate<'_> {
        &self.certificate
    }

    /// Graph-cut moves suit these models, and need no factor graph. The rest is for those where one is cheap.
    fn improve(&mut self, effort: Effort) {
        let Some(method) = &mut self.method else { return };
        let model = self.pairwise.model();
        if let Method::Rounds(rounds) = method {
            rounds.polish(&mut self.certificate);
        }
        let is_small = (model.factor_count() * model.label_count(0)) as f64 <= effort.scale * SMALL_MODEL;
        if is_small
            && !self.pairwise.is_shared()
            && effort.is_called_for(&self.certificate)
            && memory::admits_local_search(&self.monitor.budget, model)
            && let Ok(graph) = Graph::new(model)
        {
            let graph = graph.with_budget(&self.monitor.budget);
            let mut incumbent = Incumbent::default();
            let messages =
                self.pairwise.edges().full_messages(method.messages(), &self.pairwise.forbidden_labels());
            if let Some(labels) = self.certificate.labels() {
                incumbent.offer(&graph, labels.to_vec());
            }
            effort.spend(self.monitor, &graph, &messages, &mut incumbent, &mut self.certificate);
        }
    }

    fn take_points(&mut self) -> Points {
        let Some(method) = self.method.take() else { return Points::Full(SolverState::default()) };
        let points = self.certificate.take_points();
        Points::Compact(Box::new(CompactPoints {
            edges: self.pairwise.edges().clone(),
            messages: match method {
                Method::Cut(cut) => cut.into_messages(),
                Method::Rounds(rounds) => rounds.into_messages(),
            },
            forbidden: self.pairwise.forbidden_labels(),
            labels: points.labels.unwrap_or_default(),
            sparse_point: points.sparse_point,
            marginals: OnceLock::new(),
            state: OnceLock::new(),
        }))
    }
}
