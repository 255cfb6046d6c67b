//! From a model to the engines that minimise its energy.
//!
//! A model may first be [`presolved`] or split into [`parts`]. [`choice`] picks the first engine of each. The *compact* routes keep one message per edge, and hand over to the *general*
//! ones, which keep a factor graph, when they can do no more.

mod choice;
mod compact;
mod counts;
pub mod distributed;
mod edits;
pub(crate) mod factor_marginals;
mod forest;
mod general;
mod parts;
pub(crate) mod presolved;
mod regions;
mod trivial;

pub(crate) use counts::may_take_general_passes;

use crate::api::points::Points;
use crate::api::start::{Start, check_start};
use crate::driver::{Driver, Monitor, memory};
use crate::evidence;
use crate::shape::{self, Grouping};
use crate::{Algorithm, Error, Route, Settings, Solution, Solver, Status};
use choice::{Choice, choose};
use compact::Outcome;
use mrf_bounds::{Forest, Pairwise, Shifted};
use mrf_core::Model;
use mrf_core::plumbing::{Presolve, Sizes, grid, has_count_per_label, link_count};
use mrf_stop::{attempt, regardless};

/// A presolved model with no more messages is as quick as its source.
const FEW_MESSAGES: usize = 1 << 14;

pub(crate) fn solve(
    model: &Model,
    settings: &Settings,
    start: Option<Start<'_>>,
    custom: Option<&mut dyn Algorithm>,
    monitor: &Monitor<'_>,
) -> Result<Solution, Error> {
    if settings.factor_marginals {
        regardless(|| factor_marginals::check_room(model, &monitor.budget))?;
    }
    let driver = regardless(|| Driver::for_labels(model, settings, monitor));
    let solve = || {
        if custom.is_some() && has_count_per_label(model) {
            return Err(Error::Argument("an algorithm of your own cannot take a count per label".into()));
        } else if custom.is_none() && Presolve::is_needed(model) {
            let plan = presolved::plan(model, &monitor.budget)?;
            if is_presolved_first(model, &plan.0, settings) {
                return presolved::solve(model, plan, start, driver, |model, start, driver| {
                    solve_by_solver(model, start, None, driver).map(Some)
                });
            }
        }
        solve_by_solver(model, start, custom, driver).map(Some)
    };
    let mut solution =
        attempt(solve).unwrap_or(Ok(None))?.map_or_else(|| trivial::solve(model, start, driver), Ok)?;
    if settings.factor_marginals {
        solution.factor_marginals = regardless(|| factor_marginals::of_solution(model, &solution))?;
    }
    if settings.certificate {
        regardless(|| evidence::complete(model, &mut solution));
    }
    Ok(solution)
}

/// Only the route for counts and the compact one take a count per label as it is, which saves a row of messages for each label.
fn is_presolved_first(model: &Model, presolve: &Presolve<'_>, settings: &Settings) -> bool {
    match (settings.solver, settings.route) {
        (Solver::Auto, Some(Route::Counts)) => false,
        (Solver::Auto, Some(Route::Compact)) => !has_count_per_label(model),
        (Solver::Auto, None) => presolve.messages <= FEW_MESSAGES.max(Sizes::of(model).messages),
        _ => true,
    }
}

fn solve_by_solver(
    model: &Model,
    start: Option<Start<'_>>,
    custom: Option<&mut dyn Algorithm>,
    driver: Driver<'_>,
) -> Result<Solution, Error> {
    let solver = driver.settings.solver;
    let solve = || {
        if custom.is_none() && solver == Solver::Auto {
            return solve_auto(model, start, driver);
        }
        driver.monitor.begin(if custom.is_some() { "custom" } else { solver.name() }, "it was asked for");
        general::solve(model, start.and_then(Start::state), custom, None, driver)?
            .map_or_else(|| trivial::solve(model, start, driver), Ok)
    };
    attempt(solve).unwrap_or_else(|| trivial::solve(model, start, driver))
}

fn solve_auto(model: &Model, start: Option<Start<'_>>, driver: Driver<'_>) -> Result<Solution, Error> {
    let Driver { settings, monitor, .. } = driver;
    let begun;
    let start = match start {
        Some(Start::Points(Points::Compact(earlier))) => match edits::solve(model, earlier, driver)? {
            edits::Outcome::Solved(solution) => return Ok(*solution),
            edits::Outcome::Begun(points) => {
                begun = points;
                Some(Start::Points(&begun))
            }
            edits::Outcome::Declined => start,
        },
        _ => start,
    };
    // Clusters are those of one model, and so is a presolved form.
    let may_split = settings.route.is_none()
        && !settings.tighten
        && !has_count_per_label(model)
        && choice::may_gain_by_splitting(model);
    let grouping = if settings.exact { Grouping::Apart } else { Grouping::ByScale };
    let Some((split, reason)) = may_split.then(|| shape::split(model, grouping, &monitor.budget)).flatten()
    else {
        return solve_whole(model, start, driver);
    };
    if !matches!(start, Some(Start::Points(Points::Split(points))) if points.layout == *split.layout()) {
        start.and_then(Start::state).map_or(Ok(()), |state| check_start(model, state))?;
    }
    monitor.begin("parts", reason);
    parts::solve(model, &split, start, driver)
}

fn solve_whole(model: &Model, start: Option<Start<'_>>, driver: Driver<'_>) -> Result<Solution, Error> {
    let solution = attempt(|| solve_on_route(model, start, driver)).unwrap_or(Ok(None))?;
    solution.map_or_else(|| trivial::solve(model, start, driver), Ok)
}

/// `None` if the run is cut off before an engine has begun.
fn solve_on_route(
    model: &Model,
    start: Option<Start<'_>>,
    driver: Driver<'_>,
) -> Result<Option<Solution>, Error> {
    // The look at the model, which every route needs more than.
    let sizes = Sizes::of(model);
    let look =
        if link_count(model) < sizes.variables { sizes.written_bytes() + Forest::bytes(&sizes) } else { 0 };
    memory::require(&driver.monitor.budget, look.max(Pairwise::bytes(model)))?;
    if let Some((forest, reason)) = choice::as_forest(model, driver.settings.route)? {
        start.and_then(Start::state).map_or(Ok(()), |state| check_start(model, state))?;
        return forest::solve(model, &forest, reason, driver).map(Some);
    }
    let with_counts = match choice::for_cliques(model, driver.settings.route)? {
        Some(choice) => {
            let run =
                |pairwise| compact::solve(&Shifted::unchanged(model), pairwise, &choice, None, start, driver);
            choice.pairwise.as_ref().map(run)
        }
        None => choice::for_counts(model, driver.settings.route)?
            .map(|why| counts::solve(model, why, start, driver)),
    };
    if let Some(outcome) = with_counts {
        return match outcome? {
            Outcome::Solved(solution) => Ok(Some(*solution)),
            Outcome::HandedOver(earlier, why) => {
                let _room = driver.monitor.budget.hold(sizes.message_bytes() + sizes.label_bytes());
                hand_over(model, start, earlier, why, driver)
            }
        };
    }
    let has_constants = model.max_arity() == 2 && model.label_count(0) == 2 && Shifted::has_constants(model);
    let copy = if grid(model).is_some() { sizes.label_bytes() } else { sizes.copy_bytes() };
    memory::require_more(&driver.monitor.budget, if has_constants { copy } else { 0 })?;
    let shifted = has_constants.then(|| Shifted::without_constants(model)).flatten();
    let shifted = shifted.unwrap_or_else(|| Shifted::unchanged(model));
    let mut first = choose(shifted.model(), driver.settings.route, None)?;
    let convex = first.convex.take();
    let Some(pairwise) = &first.pairwise else {
        let first = Choice { pairwise: None, ..first };
        drop(shifted);
        return general::solve(model, start.and_then(Start::state), None, Some(first), driver);
    };
    let (earlier, why) = match compact::solve(&shifted, pairwise, &first, convex, start, driver)? {
        Outcome::Solved(solution) => return Ok(Some(*solution)),
        Outcome::HandedOver(earlier, why) => (earlier, why),
    };
    drop(first);
    drop(shifted);
    hand_over(model, start, earlier, why, driver)
}

/// Goes on with a general route, from an `earlier` solution or else from the run's own start.
fn hand_over(
    model: &Model,
    start: Option<Start<'_>>,
    earlier: Option<Box<Solution>>,
    why: &'static str,
    driver: Driver<'_>,
) -> Result<Option<Solution>, Error> {
    let budget = &driver.monitor.budget;
    let proved_bound = earlier.as_deref().filter(|_| driver.settings.exact).map(Solution::energy_lower_bound);
    let driver = Driver { proved_bound, ..driver };
    let general = |model: &Model, start: Option<Start<'_>>, driver: Driver<'_>| {
        general::solve(
            model,
            start.and_then(Start::state),
            None,
            Some(choose(model, None, Some(why))?),
            driver,
        )
    };
    let go_on = |start: Option<Start<'_>>| {
        if !has_count_per_label(model) {
            return general(model, start, driver);
        }
        budget.release();
        presolved::solve(model, presolved::plan(model, budget)?, start, driver, general)
    };
    let Some(mut earlier) = earlier else { return go_on(start) };
    attempt(|| earlier.points.write_out());
    let status = match attempt(|| go_on(Some(Start::Points(&earlier.points)))).unwrap_or(Ok(None)) {
        Ok(Some(later)) => return Ok(Some(later)),
        Ok(None) => driver.cut_off().status(),
        Err(Error::OutOfMemory { .. }) => {
            budget.note("the general route was skipped, and with it any clusters or exact search");
            Status::Stalled
        }
        Err(error) => return Err(error),
    };
    Ok(Some(driver.close(Solution { status, ..*earlier })))
}
