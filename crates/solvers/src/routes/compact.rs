//! The routes that keep one message per edge. They never build a factor graph.

use super::choice::{Choice, LOOSE_ALL_OVER};
use super::counts;
use crate::algorithms::suits_dense_grid;
use crate::api::points::{CompactPoints, Points, Start, has_fitting_points, is_fractional, state_of};
use crate::api::progress::Snapshot;
use crate::driver::effort::{Effort, eliminate};
use crate::driver::minimize::Minimizer;
use crate::driver::{Driver, Ending, Engine, Frame, Monitor, memory};
use crate::{Bounds, Error, Route, Settings, Solution, Step};
use mrf_bounds::{Certificate, Claims, EdgeMessages, OneSided, Pairwise, Shifted};
use mrf_core::SolverState;
use mrf_core::plumbing::{Sizes, grid, is_full_grid, stored_unaries};
use mrf_dual::{Graph, Survey};
use mrf_pairwise::{Convex, Frustration, GridCut, JumpMoves, ManyLabels, MinCut, WarmStart};
use mrf_search::Incumbent;
use mrf_stop::attempt;

/// How far a compact route got.
pub(super) enum Outcome {
    Solved(Box<Solution>),
    /// A general route must go on, from this solution or else from the run's own start, for this reason.
    HandedOver(Option<Box<Solution>>, &'static str),
}

/// How many times larger than for a flow an offset may be before it is taken out of the model.
const HARMLESS_OFFSETS: f64 = 64.0;
/// A start with a smaller gap stays in `f64`, since narrowing it could lose its bound.
const FINEST_START: f64 = 1e-6;
/// With at most this many edges times labels, local search may build the factor graph at the default effort.
const SMALL_MODEL: f64 = 5e5;
/// No elimination has a table of more than 2 to this power entries.
const WIDEST_BITS: f64 = 32.0;
/// A frustrated model is loose all over if block ascent slows with this share of its costs in doubt.
const LOOSE_GAP: f64 = 0.01;
/// The dense grid pays from a smaller share on, and from the second one on without waiting for block ascent to slow.
const LOOSE_GRID_GAP: f64 = 0.005;
const FIRST_LOOSE_GRID_GAP: f64 = 0.015;
const NEEDS_GRAPH: &str = "clusters and the exact search need a factor graph";

/// `pairwise` is that of `shifted`, from which no offsets have been taken unless its edges had constants.
pub(super) fn solve(
    shifted: &Shifted<'_>,
    pairwise: &Pairwise<'_>,
    choice: &Choice<'_>,
    convex: Option<Convex>,
    start: Option<Start<'_>>,
    driver: Driver<'_>,
) -> Result<Outcome, Error> {
    let (model, settings, budget) = (shifted.given(), driver.settings, &driver.monitor.budget);
    let is_cut = matches!(choice.route, Route::GridCut | Route::MinCut);
    let is_convex = convex.is_some();
    let bytes = |pairwise: &Pairwise<'_>| {
        if choice.route == Route::MinCut {
            MinCut::bytes(pairwise.edges())
        } else if is_cut {
            GridCut::bytes(pairwise)
        } else if is_convex {
            JumpMoves::bytes(pairwise)
        } else {
            ManyLabels::bytes(pairwise)
        }
    };
    // Block ascent takes out the minima itself; only the bounds need a copy without them, if they are huge.
    let is_huge = |offset: f64| {
        shifted.is_unchanged()
            && Survey::has_offsets(model, offset / if is_cut { 1.0 } else { HARMLESS_OFFSETS })
    };
    let [in_unaries, in_edges] = pairwise.largest_offsets().map(is_huge);
    let in_edges = in_edges && pairwise.largest_offsets()[1] > 0.0;
    let is_copied = in_unaries || in_edges || !shifted.is_unchanged();
    let copied = match grid(model) {
        _ if !is_copied => 0,
        Some(_) if !in_edges => size_of_val(stored_unaries(model)[0]),
        _ => Sizes::of(model).copy_bytes() + Sizes::of(model).written_bytes() + Pairwise::bytes(model),
    };
    let copied = copied + Pairwise::bytes(model);
    memory::require(budget, bytes(pairwise).saturating_add(copied))?;
    let copy = in_edges.then(|| Shifted::without_minima(model));
    let copy = copy.or_else(|| in_unaries.then(|| Shifted::without_unary_minima(model)));
    let leaves_out = !pairwise.sets().are_complete();
    let view = copy.as_ref().and_then(|copy| Pairwise::leaving_out(copy.model(), leaves_out).ok());
    let (shifted, pairwise) = copy.as_ref().zip(view.as_ref()).unwrap_or((shifted, pairwise));
    if view.is_some() {
        // The copy may have a function for each edge.
        let copied = copied + Sizes::of(shifted.model()).copy_bytes() * usize::from(in_edges);
        memory::require(budget, bytes(pairwise).saturating_add(copied))?;
    }
    let convex = if view.is_some() { convex.and_then(|_| Convex::find(pairwise)) } else { convex };

    let is_start_wide = matches!(
        start,
        Some(
            Start::State(_)
                | Start::Points(
                    Points::Full(_) | Points::Split(_) | Points::Presolved(_) | Points::Trivial(_)
                )
        )
    );
    let one_sided;
    let point;
    let start = match start {
        Some(Start::Points(Points::Compact(points))) if points.layout.has_scopes_of(pairwise) => {
            point = points.sparse_point.as_ref().and_then(|old| {
                pairwise
                    .project_nodes(|v| old.of(v).labels.iter().copied().zip(old.of(v).masses.iter().copied()))
            });
            one_sided = (points.layout.sets() != pairwise.sets())
                .then(|| OneSided::relabelled(pairwise, &points.layout, &*points.messages));
            let messages = Some(one_sided.as_ref().map_or(&*points.messages, |own| own as _));
            Some(WarmStart { messages, labels: &points.labels, point: point.as_ref() })
        }
        _ => match start.and_then(Start::state) {
            None => None,
            Some(state) => {
                one_sided = OneSided::of_full(pairwise, &state.messages);
                // A general route says what is wrong with it.
                if (one_sided.is_none() && !state.messages.is_empty()) || !has_fitting_points(model, state) {
                    return Ok(Outcome::HandedOver(None, "the warm start does not fit"));
                }
                let messages = one_sided.as_ref().map(|own| own as _);
                let masses =
                    |variable| state.node_marginals[model.label_range(variable)].iter().copied().enumerate();
                point = is_fractional(state).then(|| pairwise.project_nodes(masses)).flatten();
                Some(WarmStart { messages, labels: &state.labels, point: point.as_ref() })
            }
        },
    };
    let are_flows = |messages| JumpMoves::can_start_from(pairwise, messages);
    let is_start_bent = convex.is_some()
        && !start.and_then(|start| start.messages).is_none_or(are_flows)
        && memory::require(budget, ManyLabels::bytes(pairwise).saturating_add(copied)).is_ok();
    let mut certificate = Certificate::new(shifted);
    let method = if choice.route == Route::MinCut {
        MinCut::new(pairwise, start.and_then(|start| start.messages)).map(|cut| Method::MinCut(Box::new(cut)))
    } else if is_cut {
        GridCut::new(pairwise, certificate.has_integer_costs(), start.and_then(|start| start.messages))
            .map(Method::Cut)
    } else if let Some(convex) = convex.filter(|_| !is_start_bent) {
        Some(Method::Jumps(Box::new(JumpMoves::new(pairwise, convex, start, &mut certificate))))
    } else {
        Some(Method::Rounds(Box::new(ManyLabels::new(pairwise, start, budget, &mut certificate))))
    };
    let Some(method) = method else {
        return Ok(Outcome::HandedOver(None, "the model is too large for one cut"));
    };
    let Claims { lower, upper, .. } = certificate.shifted_claims();
    let is_start_too_fine = is_start_wide && upper - lower < FINEST_START * upper.abs();
    let may_hand_over = pairwise.edges().cliques().is_empty() || counts::may_hand_over(model, settings);
    if is_start_too_fine && may_hand_over && budget.admits(memory::general_bytes(model, settings)) {
        return Ok(Outcome::HandedOver(None, "the warm start is finer than single precision"));
    }
    if is_start_bent {
        driver.monitor.begin(Route::Compact.name(), "jump moves would lose the warm start's messages");
    } else {
        driver.monitor.begin(choice.route.name(), &choice.reason);
    }
    let start_labels = start.map_or(&[][..], |start| start.labels);
    let unforced = (settings.route.is_none() && may_hand_over).then_some(settings);
    let engine = &mut Compact {
        start_labels,
        unforced,
        ..Compact::new(pairwise, method, certificate, driver.monitor)
    };
    let mut ending = driver.minimize(engine)?;
    if ending == Ending::HandedOver {
        match attempt(|| engine.go_on_in_rounds(copied)) {
            Some(true) => {
                driver.monitor.begin(Route::Compact.name(), "some costs are not convex");
                ending = driver.minimize(engine)?;
            }
            Some(false) => {}
            None => ending = driver.cut_off(),
        }
    }
    if ending == Ending::HandedOver && may_hand_over {
        // The state that is handed over is as large again as a general route's own.
        if memory::require(budget, 2 * memory::general_bytes(model, settings)).is_ok() {
            let why = if engine.is_loose {
                LOOSE_ALL_OVER
            } else if engine.is_exhausted {
                "the rest of the gap needs double precision"
            } else {
                NEEDS_GRAPH
            };
            return Ok(Outcome::HandedOver(Some(Box::new(driver.solution_of(engine, ending))), why));
        }
        budget
            .note("the phases in double precision were skipped, and with them any clusters or exact search");
    }
    Ok(Outcome::Solved(Box::new(driver.finish(engine, ending))))
}

pub(super) enum Method<'a> {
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

pub(super) struct Compact<'a> {
    pairwise: &'a Pairwise<'a>,
    /// `None` once its messages are taken.
    method: Option<Method<'a>>,
    certificate: Certificate<'a>,
    monitor: &'a Monitor<'a>,
    /// They matter only if the run ends before the method has better ones.
    start_labels: &'a [usize],
    is_exhausted: bool,
    /// Whether that is because it is loose all over.
    is_loose: bool,
    /// The run's settings, if it may leave for a faster route.
    unforced: Option<&'a Settings>,
}

impl<'a> Compact<'a> {
    pub(super) fn new(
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
    fn go_on_in_rounds(&mut self, other_bytes: usize) -> bool {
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
    pub(super) fn certified_points(&mut self) -> Option<(WarmStart<'_>, Claims)> {
        let messages = self.method.as_ref()?.messages();
        self.certificate.offer_edge_messages(self.pairwise, messages);
        Some((self.points()?, self.certificate.claims()))
    }

    /// Its points so far.
    pub(super) fn points(&self) -> Option<WarmStart<'_>> {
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
