//! The engines with one message per edge, as the driver sees them.

use crate::algorithms::suits_dense_grid;
use crate::api::points::{CompactPoints, Points, state_of};
use crate::api::progress::Snapshot;
use crate::driver::effort::{Effort, eliminate};
use crate::driver::minimize::Minimizer;
use crate::driver::{Engine, Frame, Monitor, memory};
use crate::{Bounds, Error, Settings, Step};
use mrf_bounds::{Certificate, Claims, EdgeMessages, Pairwise};
use mrf_core::SolverState;
use mrf_core::plumbing::{Sizes, is_full_grid};
use mrf_dual::Graph;
use mrf_pairwise::{Frustration, GridCut, JumpMoves, ManyLabels, MinCut, WarmStart};
use mrf_search::Incumbent;

/// A start with a smaller gap stays in `f64`, since narrowing it could lose its bound.
pub(super) const FINEST_START: f64 = 1e-6;
/// With at most this many edges times labels, local search may build the factor graph at the default effort.
const SMALL_MODEL: f64 = 5e5;
/// No elimination has a table of more than 2 to this power entries.
const WIDEST_BITS: f64 = 32.0;
/// A frustrated model is loose all over if block ascent slows with this share of its costs in doubt.
const LOOSE_GAP: f64 = 0.01;
/// The dense grid pays from a smaller share on, and from the second one on without waiting for block ascent to slow.
const LOOSE_GRID_GAP: f64 = 0.005;
const FIRST_LOOSE_GRID_GAP: f64 = 0.015;

pub(crate) enum Method<'a> {
    Cut(GridCut<'a>),
    MinCut(Box<MinCut<'a>>),
    Jumps(Box<JumpMoves<'a>>),
    Rounds(Box<ManyLabels<'a>>),
}

impl Method<'_> {
    fn messages(&self) -> &dyn EdgeMessages {
        match self {
            Method::Cut(cut) => cut.messages(),
            Method::MinCut(cut) => cut.messages(),
            Method::Jumps(jumps) => jumps.messages(),
            Method::Rounds(rounds) => rounds.messages(),
        }
    }
}

pub(crate) struct Compact<'a> {
    pairwise: &'a Pairwise<'a>,
    /// `None` once its messages are taken.
    method: Option<Method<'a>>,
    certificate: Certificate<'a>,
    monitor: &'a Monitor<'a>,
    /// They matter only if the run ends before the method has better ones.
    pub(super) start_labels: &'a [usize],
    pub(super) is_exhausted: bool,
    /// Whether that is because it is loose all over.
    pub(super) is_loose: bool,
    /// The run's settings, if it may leave for a faster route.
    pub(super) unforced: Option<&'a Settings>,
}

impl<'a> Compact<'a> {
    pub(crate) fn new(
        pairwise: &'a Pairwise<'a>,
        method: Method<'a>,
        certificate: Certificate<'a>,
        monitor: &'a Monitor<'a>,
    ) -> Self {
        Self {
            pairwise,
            method: Some(method),
            certificate,
            monitor,
            start_labels: &[],
            is_exhausted: false,
            is_loose: false,
            unforced: None,
        }
    }

    /// Whether the model is whole and has only edges, as the searches need.
    fn has_plain_model(&self) -> bool {
        !self.pairwise.is_shared() && self.pairwise.edges().cliques().is_empty()
    }

    /// Whether the model is a grid that elimination could not take. Finding that out by an order
    /// takes longer than solving a small one.
    fn is_wide_grid(&self) -> bool {
        let (model, edges) = (self.pairwise.model(), self.pairwise.edges());
        let width = edges.longest_edge().min(edges.variables() / edges.longest_edge().max(1));
        is_full_grid(model)
            && !self.pairwise.forbids_labels()
            && (width as f64) * (edges.labels() as f64).log2() > WIDEST_BITS
    }

    /// Whether the primal-dual method would work on most variables. The general one is then 1.5 times as fast, and far faster
    /// on a dense grid, or on repelling edges with many labels.
    fn is_loose_all_over(&self) -> bool {
        let (Some(Method::Rounds(rounds)), Some(settings)) = (&self.method, self.unforced) else {
            return false;
        };
        let Some(Frustration { share, has_slowed }) = rounds.frustration() else { return false };
        let model = self.pairwise.model();
        let is_loose_grid = || {
            share > if has_slowed { LOOSE_GRID_GAP } else { FIRST_LOOSE_GRID_GAP } && suits_dense_grid(model)
        };
        ((has_slowed && share > LOOSE_GAP) || is_loose_grid())
            && self.monitor.budget.admits(2 * memory::general_bytes(model, settings))
    }

    /// If jump moves have ended with a gap that single precision can close: goes on from their points, if that fits
    /// beside so many other bytes.
    pub(super) fn go_on_in_rounds(&mut self, other_bytes: usize) -> bool {
        let (Claims { lower, upper, .. }, budget) = (self.certificate.shifted_claims(), &self.monitor.budget);
        let Some(Method::Jumps(jumps)) = &self.method else { return false };
        let bytes = ManyLabels::bytes(self.pairwise).saturating_add(other_bytes);
        if upper - lower < FINEST_START * upper.abs() || memory::require(budget, bytes).is_err() {
            return false;
        }
        let labels = self.certificate.labels().unwrap_or_default().to_vec();
        let start = WarmStart { messages: Some(jumps.messages()), labels: &labels, point: None };
        let rounds = ManyLabels::new(self.pairwise, Some(start), budget, &mut self.certificate);
        (self.method, self.is_exhausted) = (Some(Method::Rounds(Box::new(rounds))), false);
        true
    }

    /// The points of the bounds as they are after this call, which certifies the engine's latest messages.
    pub(crate) fn certified_points(&mut self) -> Option<(WarmStart<'_>, Claims)> {
        let messages = self.method.as_ref()?.messages();
        self.certificate.offer_edge_messages(self.pairwise, messages);
        Some((self.points()?, self.certificate.claims()))
    }

    /// Its points so far.
    pub(crate) fn points(&self) -> Option<WarmStart<'_>> {
        let (labels, point) =
            (self.certificate.labels().unwrap_or_default(), self.certificate.sparse_point());
        Some(WarmStart { messages: Some(self.method.as_ref()?.messages()), labels, point })
    }
}

impl Snapshot for Compact<'_> {
    fn snapshot(&self) -> Option<SolverState> {
        let messages = self.pairwise.message_layout().full_messages(self.method.as_ref()?.messages());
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

    fn expected_gap(&self) -> f64 {
        if let Some(Method::Rounds(rounds)) = &self.method { rounds.gap() } else { f64::INFINITY }
    }

    fn step(&mut self, _: &Bounds, tolerance: f64) -> Step {
        let step = match &mut self.method {
            Some(Method::Cut(cut)) => cut.step(&self.monitor.budget.stop),
            Some(Method::MinCut(cut)) => cut.step(),
            Some(Method::Jumps(jumps)) => jumps.step(),
            Some(Method::Rounds(rounds)) => rounds.step(tolerance),
            None => Step::Stalled,
        };
        self.is_loose = self.is_loose_all_over();
        self.is_exhausted = step == Step::Stalled || self.is_loose;
        if self.is_exhausted { Step::Ready } else { step }
    }

    fn offer(&mut self, last: bool) -> Result<(), Error> {
        match &mut self.method {
            Some(Method::Cut(cut)) => cut.offer(&mut self.certificate, &self.monitor.budget),
            Some(Method::MinCut(cut)) => cut.offer(&mut self.certificate),
            Some(Method::Jumps(jumps)) => jumps.offer(&mut self.certificate, last || self.is_exhausted),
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

    fn eliminate(&mut self, passes: f64, monitor: &Monitor<'_>) {
        if self.has_plain_model() && !self.is_wide_grid() {
            eliminate(&mut self.certificate, passes, 0.0, monitor);
        }
    }

    /// Graph-cut moves suit these models, and need no factor graph. The rest is for those where one is cheap.
    fn improve(&mut self, effort: Effort) {
        let has_plain_model = self.has_plain_model();
        let Some(method) = &mut self.method else { return };
        let model = self.pairwise.model();
        if let Method::Rounds(rounds) = method {
            rounds.polish(&mut self.certificate);
        }
        let is_small =
            (model.factor_count() * self.pairwise.edges().labels()) as f64 <= effort.scale * SMALL_MODEL;
        if is_small
            && has_plain_model
            && effort.is_called_for(&self.certificate)
            && let sizes = Sizes::of(model)
            && let Some(_room) = memory::hold_for_search(
                &self.monitor.budget,
                &sizes,
                sizes.written_bytes() + sizes.graph_bytes(),
            )
            && let Ok(graph) = Graph::new(model)
        {
            let graph = graph.with_budget(&self.monitor.budget);
            let mut incumbent = Incumbent::default();
            let messages = self.pairwise.message_layout().full_messages(method.messages());
            if let Some(labels) = self.certificate.labels() {
                incumbent.offer(&graph, labels.to_vec());
            }
            effort.spend(self.monitor, &graph, &messages, &mut incumbent, &mut self.certificate);
        }
    }

    fn offer_trivial_points(&mut self) {
        self.certificate.offer_trivial_points();
        self.certificate.offer_labels(self.start_labels);
    }

    fn take_points(&mut self) -> Points {
        let Some(method) = self.method.take() else { return Points::Full(SolverState::default()) };
        let (layout, is_convex) = (self.pairwise.message_layout(), matches!(method, Method::Jumps(_)));
        let messages = match method {
            Method::Cut(cut) => cut.into_messages(),
            Method::MinCut(cut) => cut.into_messages(),
            Method::Jumps(jumps) => jumps.into_messages(),
            Method::Rounds(rounds) => rounds.into_messages(),
        };
        // Sweeps on a region would lose what jump moves prove.
        Points::Compact(Box::new(match is_convex {
            true => CompactPoints::new(layout, messages, &mut self.certificate),
            false => CompactPoints::editable(self.pairwise, layout, messages, &mut self.certificate),
        }))
    }
}
