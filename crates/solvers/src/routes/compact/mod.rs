//! The routes that keep one message per edge. They never build a factor graph.

mod engine;

pub(super) use engine::{Compact, Method};

use super::choice::{Choice, LOOSE_ALL_OVER};
use super::counts;
use crate::api::points::Points;
use crate::api::start::{Start, has_fitting_points, is_fractional};
use crate::driver::{Driver, Ending, memory};
use crate::{Error, Route, Solution};
use engine::FINEST_START;
use mrf_bounds::{Certificate, Claims, OneSided, Pairwise, Shifted};
use mrf_core::plumbing::{Sizes, grid, stored_unaries};
use mrf_dual::Survey;
use mrf_pairwise::{Convex, GridCut, JumpMoves, ManyLabels, MinCut, WarmStart};
use mrf_stop::attempt;

/// How far a compact route got.
pub(super) enum Outcome {
    Solved(Box<Solution>),
    /// A general route must go on, from this solution or else from the run's own start, for this reason.
    HandedOver(Option<Box<Solution>>, &'static str),
}

/// How many times larger than for a flow an offset may be before it is taken out of the model.
const HARMLESS_OFFSETS: f64 = 64.0;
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
    let engine = &mut Compact::new(pairwise, method, certificate, driver.monitor);
    (engine.start_labels, engine.unforced) = (start_labels, unforced);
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
