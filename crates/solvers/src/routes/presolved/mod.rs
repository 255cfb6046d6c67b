//! Solving a model in its presolved form, which has the same energies and the same relaxation. So all claims carry over.

mod layout;
mod tabular;

pub(crate) use layout::Layout;
pub(crate) use tabular::Tabular;

use crate::api::points::{Points, PresolvedPoints};
use crate::api::start::{Start, check_start};
use crate::driver::{Driver, Whole, memory};
use crate::{Bounds, Error, Solution, evidence};
use mrf_core::plumbing::{Budget, Presolve, Sizes, stored_unaries};
use mrf_core::{Model, SolverState};
use mrf_stop::regardless;
use std::sync::Arc;

pub(crate) const REASON: &str =
    "counts per label are written as separate counts, and forbidden labels are dropped";
/// What the list of the labels that are kept takes while it grows, and what the layout takes for a message.
const LABEL_BYTES: usize = 12;
const ROW_BYTES: usize = 64;

impl Whole for Layout {
    fn bounds(&self, own: Bounds) -> Bounds {
        own
    }

    fn state(&self, own: SolverState) -> SolverState {
        self.restore_state(&own)
    }
}

/// The first look at a model, with the bytes for the rest.
pub(crate) fn plan<'m>(model: &'m Model, budget: &Budget) -> Result<(Presolve<'m>, usize), Error> {
    memory::check(budget, LABEL_BYTES * stored_unaries(model)[0].len())?;
    let (presolve, sizes) = (Presolve::new(model), Sizes::of(model));
    let bytes = presolve.bytes.saturating_add(ROW_BYTES * (sizes.ends + sizes.variables + presolve.ends));
    Ok((presolve, bytes))
}

/// `run` solves the presolved model, unless it is cut off before an engine has begun.
pub(super) fn solve(
    model: &Model,
    (presolve, bytes): (Presolve<'_>, usize),
    start: Option<Start<'_>>,
    driver: Driver<'_>,
    run: impl FnOnce(&Model, Option<Start<'_>>, Driver<'_>) -> Result<Option<Solution>, Error>,
) -> Result<Option<Solution>, Error> {
    let Driver { settings, monitor, .. } = driver;
    let start_bytes = if start.is_some() { 2 * size_of::<f64>() * presolve.messages } else { 0 };
    let _room = memory::require_for_now(&monitor.budget, bytes.saturating_add(start_bytes))?;
    monitor.begin("presolve", REASON);
    let (presolved, layout) = Layout::new(model, presolve.finish());
    let mut state = None;
    let start = match start {
        Some(Start::Points(Points::Presolved(points))) if *points.layout == layout => {
            Some(Start::Points(&points.own))
        }
        _ => match start.and_then(Start::state) {
            Some(given) => check_start(model, given)
                .map(|()| Some(Start::State(state.insert(layout.presolve_state(given)))))?,
            None => None,
        },
    };
    let found = monitor.for_part(&layout, monitor.iterations(), |monitor| {
        run(&presolved, start, Driver { monitor, ..driver })
    })?;
    let Some(mut solution) = found else { return Ok(None) };
    regardless(|| {
        if settings.certificate {
            evidence::complete_presolved(&presolved, &mut solution);
        }
        let points = Points::Presolved(Box::new(PresolvedPoints::new(Arc::new(layout), solution.points)));
        Ok(Some(driver.close(Solution { points, further_marginals: None, ..solution })))
    })
}
