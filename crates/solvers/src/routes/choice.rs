//! The one place in which a model's route is chosen. docs/architecture.md has the same as a table.

use crate::{Error, Route};
use mrf_bounds::{Pairwise, Refusal};
use mrf_core::Model;
use mrf_core::plumbing::label_total;
use mrf_pairwise::Convex;

/// With more than two labels, a model with fewer in all is solved as quickly by the general routes, and in `f64`.
const FEWEST_LABELS: usize = 1 << 14;

pub(crate) struct Choice<'m> {
    pub(crate) route: Route,
    pub(crate) reason: String,
    /// The model as a compact route sees it.
    pub(crate) pairwise: Option<Pairwise<'m>>,
    /// What jump moves need to know, if that is the route.
    pub(crate) convex: Option<Convex>,
}

/// The first route that suits a model, or the `forced` one if it can take the model at all. After a hand-over, for
/// the reason `after`, only general routes are left.
pub(crate) fn choose<'m>(
    model: &'m Model,
    forced: Option<Route>,
    after: Option<&'static str>,
) -> Result<Choice<'m>, Error> {
    let is_binary = (0..model.variable_count()).all(|variable| model.label_count(variable) <= 2);
    let compact = if is_binary { Route::GridCut } else { Route::Compact };
    let general = if is_binary && model.max_arity() <= 2 { Route::RoofDuality } else { Route::BlockAscent };
    if let Some(route) = forced {
        let pairwise = match route {
            Route::GridCut | Route::JumpMoves | Route::Compact => view(model, route).map(Some),
            Route::RoofDuality if general != route => Err("the model is not pairwise with two labels"),
            Route::RoofDuality | Route::BlockAscent | Route::DenseGrid => Ok(None),
        };
        let closed = |why| Error::Argument(format!("route {route} is closed: {why}"));
        let pairwise = pairwise.map_err(closed)?;
        let convex = pairwise.as_ref().filter(|_| route == Route::JumpMoves).map(Convex::find);
        let convex =
            convex.map(|found| found.ok_or_else(|| closed("the costs are not convex"))).transpose()?;
        return Ok(Choice { route, reason: "it was forced".into(), pairwise, convex });
    }
    Ok(match after.map_or_else(|| worthwhile_view(model, compact), Err) {
        Ok(pairwise) => {
            let convex = (compact == Route::Compact).then(|| Convex::find(&pairwise)).flatten();
            let route = if convex.is_some() { Route::JumpMoves } else { compact };
            Choice { route, reason: merit(route).into(), pairwise: Some(pairwise), convex }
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
        Route::GridCut => "one minimum cut solves an attracting grid with two labels",
        Route::JumpMoves => {
            "the model is large, and its costs are convex in the labels and in their differences"
        }
        Route::Compact => "the model is large and pairwise",
        Route::RoofDuality => "one maximum flow solves the relaxation of a pairwise model with two labels",
        Route::BlockAscent | Route::DenseGrid => "block ascent takes any model",
    }
}

/// The model as a compact route sees it, or why that route cannot take it.
fn view(model: &Model, route: Route) -> Result<Pairwise<'_>, &'static str> {
    if route == Route::GridCut && (mrf_core::plumbing::grid(model).is_none() || model.label_count(0) != 2) {
        return Err("the model is no grid with two labels and one cost function");
    }
    match if route == Route::JumpMoves { Pairwise::leaving_out(model, false) } else { Pairwise::new(model) } {
        Ok(pairwise) if route == Route::GridCut && pairwise.flow_offsets().is_none() => {
            Err("an edge repels, or its costs are no Potts function")
        }
        Ok(pairwise) => Ok(pairwise),
        Err(Refusal::Infeasible) => Err("some variable or edge allows nothing"),
        Err(Refusal::Shape(why)) => Err(why),
    }
}

/// The same, unless a general route would be as fast.
fn worthwhile_view(model: &Model, route: Route) -> Result<Pairwise<'_>, &'static str> {
    if route == Route::Compact && label_total(model) < FEWEST_LABELS {
        return Err("the model is small");
    }
    view(model, route)
}
