//! The algorithms. [`Solver`] states the mathematics of each.

mod adlp;
mod admm;
mod adsal;
mod auto;
mod bundle;
mod chains;

mod dense_grid;
mod edges;
mod lowered;
mod mplp;
mod nest;

mod rounds;
mod smoothing;
mod subgradient;
mod trws;
pub(crate) mod vectors;

pub(crate) use dense_grid::suits_dense_grid;
pub(crate) use lowered::OnLowered;

use crate::driver::Monitor;
use crate::{Algorithm, Bounds, Error, Route, Settings, Solver, Step};
use mrf_core::SolverState;
use mrf_dual::Graph;
use mrf_pdhg::{PrimalDual, Scheme};
use subgradient::{Averaging, Subgradient};

/// `auto` begins with a route, for a reason, and tells a monitor of its engines.
pub(crate) fn create<'g>(
    settings: &Settings,
    graph: &'g Graph<'g>,
    start: SolverState,
    route: Option<(Route, &str)>,
    monitor: Option<&'g Monitor<'g>>,
) -> Result<Box<dyn Algorithm + 'g>, Error> {
    let solver = settings.solver;
    if !solver.takes(graph.model()) {
        return Err(Error::Unsupported(solver, "takes only factors over two variables"));
    }
    let too_large =
        || Error::Unsupported(solver, "keeps a dense table per factor, and this model's are too large");
    Ok(match solver {
        Solver::Auto => Box::new(auto::Auto::new(graph, start, settings, route, monitor)),
        Solver::Pdhg => {
            Box::new(PrimalDual::on_whole_model(graph, start, Scheme::Halpern).ok_or_else(too_large)?)
        }
        Solver::Fpd => {
            Box::new(PrimalDual::on_whole_model(graph, start, Scheme::Plain).ok_or_else(too_large)?)
        }
        Solver::SgAve => Box::new(Subgradient::new(graph, start.messages, Averaging::Uniform)?),
        Solver::SgWei => Box::new(Subgradient::new(graph, start.messages, Averaging::ByStep)?),
        Solver::Nest => Box::new(nest::Nest::new(graph, start.messages)?),
        Solver::Adsal => Box::new(adsal::Adsal::new(graph, start.messages)?),
        Solver::Bundle => Box::new(bundle::Bundle::new(graph, start.messages)?),
        Solver::Admm => Box::new(admm::Admm::new(graph, start.messages).ok_or_else(too_large)?),
        Solver::Adlp => Box::new(adlp::Adlp::new(graph, start.messages).ok_or_else(too_large)?),
        Solver::Trws => Box::new(trws::BlockAscent::new(graph, start.messages, trws::sweep)),
        Solver::Mplp => Box::new(trws::BlockAscent::new(graph, start.messages, mplp::sweep)),
    })
}

#[doc(hidden)]
impl Algorithm for PrimalDual<'_> {
    fn step(&mut self, bounds: &Bounds) -> Step {
        self.step(bounds.lower..bounds.upper)
    }

    fn messages(&mut self) -> &[f64] {
        self.settle();
        PrimalDual::messages(self)
    }

    fn node_marginals(&mut self, estimate: &mut [f64]) -> bool {
        self.settle();
        estimate.copy_from_slice(PrimalDual::node_marginals(self));
        true
    }

    fn take_messages(&mut self) -> Vec<f64> {
        self.take_messages()
    }
}
