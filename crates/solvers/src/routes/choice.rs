//! The one place in which a model's route is chosen. docs/architecture.md has the same as a table.

use crate::{Error, Route};
use mrf_bounds::{Cliques, Forest, Pairwise, Refusal};
use mrf_core::plumbing::{
    edge_list, grid, has_large_factor, has_sparse_unaries, label_total, link_count, sole_costs,
};
use mrf_core::{Costs, Factor, Model};
use mrf_pairwise::{Convex, GridCut, MinCut};

/// With more than two labels, a model with fewer in all is solved as quickly by the general routes, and in `f64`.
const FEWEST_LABELS: usize = 1 << 14;
/// The same for a grid whose edges share a function, which the compact route sets up much sooner.
const FEWEST_GRID_LABELS: usize = 1 << 10;

/// The reason for a hand-over after which block ascent has nothing to add.
pub(super) const LOOSE_ALL_OVER: &str = "the relaxation is loose all over, and many edges do not attract";
const FORCED: &str = "it was forced";
/// A pass over a forest has a value for every label. With more in all, label sets are left to the compact route.
const MOST_SPARSE_LABELS: usize = 1 << 22;

/// A forest's labelling is read off a count in time quadratic in its arity.
const LONGEST_FOREST_COUNT: usize = 1 << 10;

pub(crate) struct Choice<'m> {
    pub(crate) route: Route,
    pub(crate) reason: String,
    /// The model as a compact route sees it.
    pub(crate) pairwise: Option<Pairwise<'m>>,
    /// What jump moves need to know, if that is the route.
    pub(crate) convex: Option<Convex>,
}

/// False for a model with two labels and one attracting Potts cost that has edges enough to be connected. One cut takes it
/// in any case and in any order, and sooner than it could be copied.
pub(crate) fn may_gain_by_splitting(model: &Model) -> bool {
    let attracts_with_two_labels = || match grid(model) {
        Some((edges, _)) => edges.weight_range()[0] >= 0.0 && model.label_count(0) == 2,
        None => {
            edge_list(model).is_some_and(|list| list.weights.iter().all(|&weight| weight >= 0.0))
                && (0..model.variable_count()).all(|variable| model.label_count(variable) == 2)
        }
    };
    let is_cut = sole_costs(model) == Some(Costs::POTTS) && attracts_with_two_labels();
    !(is_cut && link_count(model) >= model.variable_count())
}

/// The model as a forest and the reason, if that is its route.
pub(crate) fn as_forest(
    model: &Model,
    forced: Option<Route>,
) -> Result<Option<(Forest<'_>, &'static str)>, Error> {
    match forced {
        Some(Route::Forest) => match Forest::new(model) {
            Some(forest) => Ok(Some((forest, FORCED))),
            None => Err(closed(Route::Forest, "the model has a cycle")),
        },
        None if has_large_factor(model, |factor| {
            is_count(factor) && factor.scope().len() > LONGEST_FOREST_COUNT
        }) =>
        {
            Ok(None)
        }
        None if !(has_sparse_unaries(model) && label_total(model) > MOST_SPARSE_LABELS) => {
            Ok(Forest::new(model).map(|forest| (forest, merit(Route::Forest))))
        }
        _ => Ok(None),
    }
}

fn is_count(factor: &Factor<'_>) -> bool {
    factor.kind().counts().is_some()
}

/// The compact route, if that is the one for a model whose large factors are all cliques.
pub(crate) fn for_cliques(model: &Model, forced: Option<Route>) -> Result<Option<Choice<'_>>, Error> {
    let route = Route::Compact;
    let (pairwise, reason) = match forced {
        _ if !Cliques::may_have(model) => return Ok(None),
        Some(Route::Compact) => (Some(view(model, route).map_err(|why| closed(route, why))?), FORCED),
        Some(_) => return Ok(None),
        None => (
            worthwhile_view(model, route).ok(),
            "the model is large, and pairwise but for cliques or label costs",
        ),
    };
    Ok(pairwise.map(|own| Choice { route, reason: reason.into(), pairwise: Some(own), convex: None }))
}

/// The reason, if the route of any other model that is no forest is that for counts.
pub(crate) fn for_counts(model: &Model, forced: Option<Route>) -> Result<Option<&'static str>, Error> {
    match (forced, has_large_factor(model, is_count)) {
        (Some(Route::Counts), true) => Ok(Some(FORCED)),
        (Some(Route::Counts), false) => Err(closed(Route::Counts, "the model has no large count")),
        (None, true) => Ok(Some(merit(Route::Counts))),
        _ => Ok(None),
    }
}

fn closed(route: Route, why: &str) -> Error {
    Error::Argument(format!("route {route} is closed: {why}"))
}

/// The first other route that suits a model, or the `forced` one if it can take the model at all. After a hand-over, for
/// the reason `after`, only general routes are left.
pub(crate) fn choose<'m>(
    model: &'m Model,
    forced: Option<Route>,
    after: Option<&'static str>,
) -> Result<Choice<'m>, Error> {
    // A grid's variables all have as many labels.
    let looked_at = if grid(model).is_some() { 1 } else { model.variable_count() };
    let is_binary = (0..looked_at).all(|variable| model.label_count(variable) <= 2);
    let compact = if is_binary && model.max_arity() <= 2 { Route::MinCut } else { Route::Compact };
    let general = if is_binary && model.max_arity() <= 2 { Route::RoofDuality } else { Route::BlockAscent };
    if let Some(route) = forced {
        let pairwise = match route {
            Route::GridCut | Route::MinCut | Route::JumpMoves | Route::Compact => {
                view(model, route).map(Some)
            }
            Route::RoofDuality if general != route => Err("the model is not pairwise with two labels"),
            Route::Forest | Route::Counts | Route::RoofDuality | Route::BlockAscent | Route::DenseGrid => {
                Ok(None)
            }
        };
        let closed = |why| closed(route, why);
        let pairwise = pairwise.map_err(closed)?;
        let convex = pairwise.as_ref().filter(|_| route == Route::JumpMoves).map(Convex::find);
        let convex =
            convex.map(|found| found.ok_or_else(|| closed("the costs are not convex"))).transpose()?;
        return Ok(Choice { route, reason: FORCED.into(), pairwise, convex });
    }
    Ok(match after.map_or_else(|| worthwhile_view(model, compact), Err) {
        Ok(pairwise) => {
            let has_cliques = !pairwise.edges().cliques().is_empty();
            let convex =
                (compact == Route::Compact && !has_cliques).then(|| Convex::find(&pairwise)).flatten();
            let route = match compact {
                Route::MinCut if is_plain_grid(&pairwise) => Route::GridCut,
                _ if convex.is_some() => Route::JumpMoves,
                _ => compact,
            };
            Choice { route, reason: merit(route).into(), pairwise: Some(pairwise), convex }
        }
        Err(LOOSE_ALL_OVER) if general == Route::BlockAscent => {
            Choice { route: Route::DenseGrid, reason: LOOSE_ALL_OVER.into(), pairwise: None, convex: None }
        }
        Err(why) => Choice {
            route: general,
            reason: format!("{why}; {}", merit(general)),
            pairwise: None,
            convex: None,
        },
    })
}

fn merit(route: Route) -> &'static str {
    match route {
        Route::Forest => "one pass solves a model without cycles",
        Route::Counts => "the model has counts, whose messages are all taken at once",
        Route::GridCut => "one minimum cut solves an attracting grid with two labels",
        Route::MinCut => "one minimum cut solves a model with two labels whose edges all attract",
        Route::JumpMoves => {
            "the model is large, and its costs are convex in the labels and in their differences"
        }
        Route::Compact => "the model is large and pairwise",
        Route::RoofDuality => "one maximum flow solves the relaxation of a pairwise model with two labels",
        Route::BlockAscent | Route::DenseGrid => "block ascent takes any model",
    }
}

fn is_plain_grid(pairwise: &Pairwise<'_>) -> bool {
    grid(pairwise.model()).is_some() && GridCut::takes(pairwise)
}

/// The model as a compact route sees it, or why that route cannot take it.
fn view(model: &Model, route: Route) -> Result<Pairwise<'_>, &'static str> {
    match if route == Route::JumpMoves { Pairwise::leaving_out(model, false) } else { Pairwise::new(model) } {
        Ok(pairwise) if route != Route::Compact && !pairwise.edges().cliques().is_empty() => {
            Err("the model has cliques")
        }
        Ok(pairwise) if route == Route::GridCut && !is_plain_grid(&pairwise) => Err(
            "the model is no grid with two labels and one attracting Potts cost, or its mask leaves too little",
        ),
        Ok(pairwise) if route == Route::MinCut && !is_plain_grid(&pairwise) && !MinCut::takes(&pairwise) => {
            Err("an edge repels or forbids a pair, or not all variables have two labels")
        }
        Ok(pairwise) => Ok(pairwise),
        Err(Refusal::Infeasible) => Err("some variable or edge allows nothing"),
        Err(Refusal::Shape(why)) => Err(why),
    }
}

/// The same, unless a general route would be as fast.
fn worthwhile_view(model: &Model, route: Route) -> Result<Pairwise<'_>, &'static str> {
    let fewest = if grid(model).is_some() { FEWEST_GRID_LABELS } else { FEWEST_LABELS };
    if route == Route::Compact && label_total(model) < fewest {
        return Err("the model is small");
    }
    view(model, route)
}
