//! The engines of `auto` on a factor graph, and the hand-overs between them.
//!
//! Block ascent is cheap and finishes tight models, but can stop below the optimum. The primal-dual method converges
//! on any model, and is fast once few labels are in question. A run only moves down the list of [`Active`].

use super::dense_grid::{DenseGridSteps, suits_dense_grid};
use super::rounds::Rounds;
use crate::api::start::is_fractional;
use crate::driver::Monitor;
use crate::{Algorithm, Bounds, Route, Settings, Step};
use mrf_core::SolverState;
use mrf_dual::Graph;
use mrf_pairwise::RoofDuality;
use mrf_pdhg::PrimalDual;

/// With a larger gap than this where block ascent stalls, too many labels are in question for a working set to pay.
const LOOSE_GAP: f64 = 0.003;

enum Active<'g> {
    /// One maximum flow, on the route of that name.
    RoofDuality(Box<RoofDuality<'g>>),
    /// Block ascent in rounds, unless the start is fractional.
    Ascent(Box<Rounds<'g>>),
    /// The primal-dual method on all labels, if block ascent leaves a grid with a few labels loose.
    DenseGrid(Box<DenseGridSteps<'g>>),
    /// The primal-dual method on a working set.
    PrimalDual(Box<PrimalDual<'g>>),
}

pub(super) struct Auto<'g> {
    graph: &'g Graph<'g>,
    monitor: Option<&'g Monitor<'g>>,
    /// The gap at which the run ends, and the route if it is forced.
    goal: f64,
    forced: Option<Route>,
    active: Active<'g>,
    /// Whether the primal-dual method was due, and did not fit.
    has_ended: bool,
}

impl<'g> Auto<'g> {
    pub(super) fn new(
        graph: &'g Graph<'g>,
        mut start: SolverState,
        settings: &Settings,
        route: Option<(Route, &str)>,
        monitor: Option<&'g Monitor<'g>>,
    ) -> Self {
        let (route, reason) = route.unwrap_or((Route::BlockAscent, ""));
        let idle = Self::ascent(graph, SolverState::default());
        let mut auto = Self {
            graph,
            monitor,
            goal: settings.gap,
            forced: settings.route,
            active: idle,
            has_ended: false,
        };
        let may_skip_ascent =
            route == Route::DenseGrid && settings.route.is_none() && suits_dense_grid(graph.model());
        if may_skip_ascent && let Some(method) = DenseGridSteps::new(graph, &mut start.messages, auto.goal) {
            auto.begin(Active::DenseGrid(Box::new(method)), reason);
            return auto;
        }
        let room = (route == Route::RoofDuality).then(|| graph.budget().try_hold(RoofDuality::bytes(graph)));
        if let Some(None) = room {
            graph.budget().note("block ascent ran in place of a maximum flow");
        }
        match room.flatten().map(|room| RoofDuality::new(graph, mrf_stop::copied(&start.messages), room)) {
            Some(Some(flow)) => auto.begin(Active::RoofDuality(Box::new(flow)), reason),
            // Block ascent has nothing to add to a fractional point, and would disturb its messages.
            _ if is_fractional(&start) => auto.begin_primal_dual(start, "the start is a fractional point"),
            Some(None) => auto.begin(Self::ascent(graph, start), "the capacities of a flow would overflow"),
            None => auto.begin(Self::ascent(graph, start), reason),
        }
        auto
    }

    fn ascent(graph: &'g Graph<'g>, start: SolverState) -> Active<'g> {
        Active::Ascent(Box::new(Rounds::new(graph, start)))
    }

    fn begin(&mut self, active: Active<'g>, reason: &str) {
        let name = match active {
            Active::RoofDuality(_) => Route::RoofDuality.name(),
            Active::Ascent(_) => Route::BlockAscent.name(),
            Active::DenseGrid(_) => Route::DenseGrid.name(),
            Active::PrimalDual(_) => "primal-dual",
        };
        self.monitor.inspect(|monitor| monitor.begin(name, reason));
        self.active = active;
    }

    fn begin_primal_dual(&mut self, start: SolverState, reason: &str) {
        // The last engine's arrays are freed before the working set's are made.
        self.active = Self::ascent(self.graph, SolverState::default());
        match PrimalDual::on_working_set(self.graph, start) {
            Ok(method) => self.begin(Active::PrimalDual(Box::new(method)), reason),
            Err(start) => (self.active, self.has_ended) = (Self::ascent(self.graph, start), true),
        }
    }

    fn hand_over_if_due(&mut self, bounds: &Bounds) {
        match &mut self.active {
            Active::RoofDuality(flow) if flow.is_maximum() => {
                let mut start = SolverState::default();
                start.messages = std::mem::take(flow.messages());
                self.begin(Self::ascent(self.graph, start), "the rounding of the flow has left a gap");
            }
            Active::Ascent(rounds) if rounds.has_ended_round() => {
                let is_loose = rounds.has_stalled(bounds)
                    && bounds.gap > LOOSE_GAP
                    && suits_dense_grid(self.graph.model());
                if self.forced.map_or(is_loose, |route| route == Route::DenseGrid)
                    && let Some(method) = DenseGridSteps::new(self.graph, rounds.messages_mut(), self.goal)
                {
                    self.begin(
                        Active::DenseGrid(Box::new(method)),
                        "the grid has few labels, and is loose all over",
                    );
                }
            }
            Active::DenseGrid(dense_grid) if dense_grid.is_done(bounds) => {
                let state = dense_grid.take_state(self.graph);
                self.begin_primal_dual(state, "the rest of the gap is sooner closed on a working set");
            }
            _ => {}
        }
    }

    fn algorithm(&mut self) -> &mut dyn Algorithm {
        match &mut self.active {
            Active::RoofDuality(flow) => &mut **flow,
            Active::Ascent(rounds) => &mut **rounds,
            Active::DenseGrid(dense_grid) => &mut **dense_grid,
            Active::PrimalDual(method) => &mut **method,
        }
    }
}

impl Algorithm for Auto<'_> {
    fn step(&mut self, bounds: &Bounds) -> Step {
        self.hand_over_if_due(bounds);
        if self.has_ended {
            return Step::Stalled;
        }
        let step = self.algorithm().step(bounds);
        match &mut self.active {
            Active::Ascent(rounds) if step == Step::Stalled => {
                let state = rounds.take_state();
                self.begin_primal_dual(state, "block ascent has stalled short of the gap");
                Step::Ready
            }
            _ => step,
        }
    }

    fn messages(&mut self) -> &[f64] {
        self.algorithm().messages()
    }

    fn node_marginals(&mut self, estimate: &mut [f64]) -> bool {
        self.algorithm().node_marginals(estimate)
    }

    fn never_lowers_bound(&self) -> bool {
        matches!(self.active, Active::Ascent(_))
    }

    fn take_messages(&mut self) -> Vec<f64> {
        self.algorithm().take_messages()
    }
}

#[doc(hidden)]
impl Algorithm for RoofDuality<'_> {
    fn step(&mut self, _: &Bounds) -> Step {
        self.step()
    }

    fn messages(&mut self) -> &[f64] {
        self.messages()
    }

    fn node_marginals(&mut self, estimate: &mut [f64]) -> bool {
        RoofDuality::node_marginals(self, estimate);
        true
    }
}
