//! More than one answer: lists of the best labellings, and min-marginals. Both begin with a solve, and go on from its dual point.

mod best;
mod min_marginals;
mod results;

pub(crate) use best::best;
pub(crate) use min_marginals::min_marginals;
pub use results::{Labellings, MarginalMap, MinMarginals, Samples, Selection};

use crate::api::start::Start;
use crate::driver::{Monitor, Whole};
use crate::{Bounds, Error, Settings, Solution, routes};
use mrf_bounds::{Forest, ReducedCosts, Shifted};
use mrf_core::plumbing::{Budget, Held, Sizes};
use mrf_core::{Model, SolverState};
use mrf_dual::{Graph, Survey, without_offsets};

/// The arrays of all messages and of all labels in a solution and in its reduced costs.
const MESSAGE_ARRAYS: usize = 4;
const LABEL_ARRAYS: usize = 8;
/// Reduced costs follow a forest's paths if no factor has more variables, since that takes time quadratic in the arity.
const LARGEST_FOLLOWED: usize = 64;

/// A run that goes on after its solve.
struct Unfinished;

impl Whole for Unfinished {
    fn bounds(&self, own: Bounds) -> Bounds {
        own
    }

    fn state(&self, own: SolverState) -> SolverState {
        own
    }
}

fn solve_first(
    model: &Model,
    settings: &Settings,
    earlier: Option<&Solution>,
    monitor: &Monitor<'_>,
) -> Result<Solution, Error> {
    let settings = settings.clone().certificate(false).factor_marginals(false).tighten(false);
    let start = earlier.map(|earlier| Start::Points(&earlier.points));
    monitor.for_part(&Unfinished, monitor.iterations(), |monitor| {
        routes::solve(model, &settings, start, None, monitor)
    })
}

/// The model without offsets that would take digits from its reduced costs, and the room for that. `None` if there is none.
fn shifted<'m, 'b>(model: &'m Model, budget: &'b Budget) -> Option<(Shifted<'m>, Held<'b>)> {
    let sizes = Sizes::of(model);
    let room = budget.try_hold(sizes.written_bytes() + sizes.copy_bytes() + sizes.graph_bytes())?;
    Some((
        if Survey::of(model).has_offsets { without_offsets(model) } else { Shifted::unchanged(model) },
        room,
    ))
}

/// Those under a solution's messages, and the room for them. `None` if there is none.
fn reduced_costs<'g>(graph: &'g Graph<'g>, solution: &Solution) -> Option<(ReducedCosts<'g>, Held<'g>)> {
    let (model, sizes) = (graph.model(), Sizes::of(graph.model()));
    let arrays = MESSAGE_ARRAYS * sizes.message_bytes() + LABEL_ARRAYS * sizes.label_bytes();
    let room = graph.budget().try_hold(arrays + Forest::bytes(&sizes))?;
    let given = &solution.state().messages;
    let mut messages =
        if given.len() == graph.message_count() { mrf_stop::copied(given) } else { graph.zero_messages() };
    graph.sanitize(&mut messages);
    let forest = (model.max_arity() <= LARGEST_FOLLOWED).then(|| Forest::new(model)).flatten();
    if forest.is_none() {
        graph.spread_reduced_cost(&mut messages);
    }
    solution.labels().into_iter().for_each(|labels| graph.centre_on(labels, &mut messages));
    let mut reduced_costs = ReducedCosts::new(graph, messages, None);
    forest.iter().for_each(|forest| reduced_costs.follow(forest));
    Some((reduced_costs, room))
}
