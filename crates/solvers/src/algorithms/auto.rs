//! Block ascent while it gains, then the primal-dual method on a working set.

use super::primal_dual::{PrimalDual, knob};
use super::trws;
use crate::{Algorithm, Bounds, Step};
use mrf_core::SolverState;
use mrf_dual::Graph;

pub(super) struct Auto<'g> {
    graph: &'g Graph<'g>,
    start: SolverState,
    sweeps: u64,
    /// The sweep after which the bounds are next looked at, and the lower bound at the last look.
    due: u64,
    earlier_bound: f64,
    second_phase: Option<PrimalDual<'g>>,
}

impl<'g> Auto<'g> {
    pub(super) fn new(graph: &'g Graph<'g>, start: SolverState) -> Self {
        Self {
            graph,
            start,
            sweeps: 0,
            due: knob("FIRST", 4.0) as u64,
            earlier_bound: f64::NEG_INFINITY,
            second_phase: None,
        }
    }
}

impl Algorithm for Auto<'_> {
    fn step(&mut self, bounds: &Bounds) -> Step {
        if let Some(method) = &mut self.second_phase {
            return method.step(bounds);
        }
        if self.sweeps == self.due {
            let gain = bounds.lower - std::mem::replace(&mut self.earlier_bound, bounds.lower);
            if gain <= knob("SWITCH", 0.3) * (bounds.upper - bounds.lower) && gain.is_finite()
                || self.sweeps >= knob("MAXSWEEPS", 64.0) as u64
            {
                self.second_phase =
                    Some(PrimalDual::on_working_set(self.graph, std::mem::take(&mut self.start), gain));
                return Step::Ready;
            }
            self.due *= 2;
        }
        trws::sweep(self.graph, &mut self.start.messages);
        self.sweeps += 1;
        if self.sweeps == self.due { Step::Ready } else { Step::Hold }
    }

    fn messages(&mut self) -> &[f64] {
        self.second_phase.as_mut().map_or(&self.start.messages, |method| method.messages())
    }

    fn node_marginals(&mut self, estimate: &mut [f64]) -> bool {
        self.second_phase.as_mut().is_some_and(|method| method.node_marginals(estimate))
    }

    fn take_messages(&mut self) -> Vec<f64> {
        self.second_phase
            .as_mut()
            .map_or(std::mem::take(&mut self.start.messages), |method| method.take_messages())
    }
}
