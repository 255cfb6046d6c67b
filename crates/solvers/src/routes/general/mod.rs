//! The routes on a factor graph, which take any model.
//!
//! Offsets are taken out once. If the costs that remain come in very different sizes, the run goes through *stages*:
//! each treats the costs above one scale as hard, and gives way to the next if they turn out to be needed.

mod engine;
mod exact;
mod labelling;
mod projector;
mod tightening;

use super::choice::Choice;
use super::trivial;
use crate::algorithms::OnLowered;
use crate::api::start::check_start;
use crate::driver::{Driver, Ending, memory};
use crate::{Algorithm, Error, Solution, Solver, algorithms};
use engine::{Foreign, General};
use mrf_bounds::{Certificate, Shifted};
use mrf_core::plumbing::Sizes;
use mrf_core::{Model, SolverState};
use mrf_dual::{CostScales, Graph, Lowering, Survey, harden, without_offsets};
use mrf_search::Incumbent;
use mrf_stop::attempt;
use projector::{Projector, Stage};

/// How far the scale of a solver may be from the costs that must be paid. Step sizes suffer from a wrong scale.
const TRUSTED_RATIO: f64 = 64.0;
/// The paper's methods keep a scale that follows large stand-ins for infinity until those are treated as hard, since
/// its second experiment is about just that.
const PAPER_TRUSTED_RATIO: f64 = (1 << 22) as f64;

/// What propagation takes if it removes most labels, in arrays of all labels.
const REMOVAL_ARRAYS: usize = 10;

/// `choice` is the route of `auto`, if that is the solver. `None` if the run is cut off before an engine has begun.
pub(super) fn solve(
    model: &Model,
    start: Option<&SolverState>,
    mut custom: Option<&mut dyn Algorithm>,
    mut choice: Option<Choice<'_>>,
    driver: Driver<'_>,
) -> Result<Option<Solution>, Error> {
    let Driver { settings, monitor, .. } = driver;
    let budget = &monitor.budget;
    memory::require(budget, memory::general_bytes(model, settings))?;
    let survey = Survey::of(model);
    let sizes = Sizes::of(model);
    memory::require_more(budget, if survey.has_offsets || survey.is_wide { sizes.copy_bytes() } else { 0 })?;
    let shifted =
        if survey.has_offsets || survey.is_wide { without_offsets(model) } else { Shifted::unchanged(model) };
    let graph = Graph::new(shifted.model())?;
    if !graph.is_feasible() {
        return Ok(Some(Solution::infeasible(monitor.close())));
    }
    start.map_or(Ok(()), |state| check_start(model, state))?;
    let mut certificate = Certificate::new(&shifted).keeping_evidence(settings.certificate);
    driver.proved_bound.into_iter().for_each(|bound| certificate.accept_given_bound(bound));
    let mut incumbent = Incumbent::default();
    // An offset can hide how wide the costs beside it are.
    let is_wide = survey.is_wide || (survey.has_offsets && Survey::of(shifted.model()).is_wide);
    memory::require_more(budget, if is_wide { REMOVAL_ARRAYS * sizes.label_bytes() } else { 0 })?;
    let cost_scales = is_wide.then(|| CostScales::of(shifted.model()));
    let mut cost_scale = cost_scales.as_ref().and_then(|cost_scales| cost_scales.first(&graph));
    if cost_scale.is_some_and(|cost_scale| cost_scale.big_m.is_finite()) {
        // The working model with its graph, and the messages as they are lifted and kept.
        let arrays = 2 * sizes.message_bytes() + REMOVAL_ARRAYS * sizes.label_bytes();
        memory::require_more(budget, sizes.copy_bytes() + sizes.graph_bytes() + arrays)?;
    }
    let mut has_begun = false;
    let run_stages = || loop {
        let big_m = cost_scale.map_or(f64::INFINITY, |cost_scale| cost_scale.big_m);
        let working_model = big_m.is_finite().then(|| harden(shifted.model(), big_m));
        let working = working_model.as_ref().map_or_else(|| Ok(graph.clone()), Graph::new)?;
        if working.is_feasible() {
            let typical = cost_scale.map_or(working.typical_cost(), |cost_scale| {
                cost_scale.typical_cost(working.model(), trusted_ratio(settings.solver))
            });
            let full = graph.with_typical_cost(typical).with_budget(budget);
            let working = working.with_typical_cost(typical).with_budget(budget);
            let stage = Stage { full: &full, working: &working, big_m, is_custom: custom.is_some() };
            let driver = Driver { gap_scale: driver.gap_scale.max(typical).min(1.0), ..driver };
            let mut projector = Projector::new(stage, driver, &mut certificate, &mut incumbent);
            let start = projector.adopt(start);
            let lowering = (settings.solver == Solver::Auto && custom.is_none())
                .then(|| Lowering::new(&working))
                .flatten();
            let lowered = lowering.as_ref().and_then(Lowering::graph);
            let mut own;
            let algorithm: &mut dyn Algorithm = match (&mut custom, &choice) {
                (Some(algorithm), _) => &mut Foreign(&mut **algorithm),
                (None, choice) => {
                    let route = choice.as_ref().map(|choice| (choice.route, &choice.reason[..]));
                    let graph = lowered.as_ref().unwrap_or(&working);
                    let create = |start| algorithms::create(settings, graph, start, route, Some(monitor));
                    own = match lowering.as_ref().filter(|_| lowered.is_some()) {
                        Some(lowering) => Box::new(OnLowered::new(lowering, graph, start, create)?),
                        None => create(start)?,
                    };
                    &mut *own
                }
            };
            let engine = &mut General::new(algorithm, projector);
            let ending = driver.minimize(engine)?;
            if ending != Ending::HandedOver {
                return Ok(Some(driver.finish(engine, ending)));
            }
            has_begun = true;
            if let Some(choice) = &mut choice {
                choice.reason =
                    "costs that were treated as hard must be paid, so the run begins again".into();
            }
        }
        cost_scale = cost_scales
            .as_ref()
            .zip(cost_scale)
            .and_then(|(cost_scales, cost_scale)| cost_scales.after(cost_scale));
    };
    attempt(run_stages).unwrap_or_else(|| Ok(has_begun.then(|| trivial::conclude(certificate, driver))))
}

fn trusted_ratio(solver: Solver) -> f64 {
    use Solver::{Adlp, Admm, Adsal, Auto, Bundle, Fpd, Mplp, Nest, Pdhg, SgAve, SgWei, Trws};
    match solver {
        Auto | Pdhg => TRUSTED_RATIO,
        Fpd | SgAve | SgWei | Nest | Adsal | Bundle | Admm | Adlp | Trws | Mplp => PAPER_TRUSTED_RATIO,
    }
}
