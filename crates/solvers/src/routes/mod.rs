//! From a model to the engines that minimise its energy.
//!
//! [`choice`] picks the first engine. The *compact* routes keep one message per edge, and hand over to the *general*
//! ones, which keep a factor graph, when they can do no more.

mod choice;
mod compact;
pub mod distributed;
pub(crate) mod factor_marginals;
mod general;

use crate::api::points::Start;
use crate::driver::{Driver, Monitor, memory};
use crate::{Algorithm, Error, Settings, Solution, Solver};
use choice::{Choice, choose};
use compact::Outcome;
use mrf_bounds::Shifted;
use mrf_core::Model;

pub(crate) fn solve(
    model: &Model,
    settings: &Settings,
    start: Option<Start<'_>>,
    custom: Option<&mut dyn Algorithm>,
    monitor: &Monitor<'_>,
) -> Result<Solution, Error> {
    if settings.factor_marginals {
        factor_marginals::check_room(model, &monitor.budget)?;
    }
    let energy_limit = model.energy_limit().unwrap_or(f64::INFINITY);
    let driver = Driver { settings, monitor, gap_scale: model.typical_cost().min(1.0), energy_limit };
    let mut solution = if custom.is_none() && settings.solver == Solver::Auto {
        solve_auto(model, start, driver)?
    } else {
        monitor.begin(if custom.is_some() { "custom" } else { settings.solver.name() }, "it was asked for");
        general::solve(model, start.and_then(Start::state), custom, None, driver)?
    };
    if settings.factor_marginals {
        solution.factor_marginals = factor_marginals::of_solution(model, &solution)?;
    }
    Ok(solution)
}

fn solve_auto(model: &Model, start: Option<Start<'_>>, driver: Driver<'_>) -> Result<Solution, Error> {
    let has_constants = model.max_arity() == 2 && model.label_count(0) == 2 && Shifted::has_constants(model);
    memory::require(&driver.monitor.budget, if has_constants { size_of_val(model.unaries()) } else { 0 })?;
    let shifted = has_constants.then(|| Shifted::without_constants(model)).flatten();
    let shifted = shifted.unwrap_or_else(|| Shifted::unchanged(model));
    let mut first = choose(shifted.model(), driver.settings.route, None)?;
    let convex = first.convex.take();
    let Some(pairwise) = &first.pairwise else {
        let first = Choice { pairwise: None, ..first };
        drop(shifted);
        return general::solve(model, start.and_then(Start::state), None, Some(first), driver);
    };
    let (points, why) = match compact::solve(&shifted, pairwise, &first, convex, start, driver)? {
        Outcome::Solved(solution) => return Ok(*solution),
        Outcome::HandedOver(points, why) => (points, why),
    };
    drop(first);
    drop(shifted);
    let state = points.map(|points| points.into_state());
    let next = choose(model, None, Some(why))?;
    general::solve(model, state.as_ref().or_else(|| start?.state()), None, Some(next), driver)
}
