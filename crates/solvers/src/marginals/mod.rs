//! Tree-reweighted marginals: the smoothed dual of T forests at temperature 1 / T, maximised by L-BFGS.

mod quasi_newton;

use crate::progress::Monitor;
use crate::projection::{free_energy, project_nodes};
use crate::{Bounds, Settings, Status};
use mrf_dual::Graph;
use quasi_newton::QuasiNewton;
use std::time::{Duration, Instant};
use tree_dp::Decomposition;

/// Iterations before a run that improves neither bound counts as stalled.
const PATIENCE: u64 = 2000;

/// Approximate marginals of the distribution proportional to `exp(-energy)`, and a bound on its normaliser Z.
#[derive(Clone, Debug)]
pub struct Marginals {
    status: Status,
    bounds: Bounds,
    node_marginals: Option<Vec<f64>>,
    forests: usize,
    iterations: u64,
    seconds: f64,
}

impl Marginals {
    /// Why the run ended.
    pub fn status(&self) -> Status {
        self.status
    }

    /// An upper bound on the natural logarithm of Z, whatever the status.
    pub fn log_z_upper_bound(&self) -> f64 {
        0.0 - self.bounds.lower
    }

    /// The free-energy duality gap over `max(|log_z_upper_bound|, 1)`: how much the bound could still fall.
    /// It is not the distance to the true ln Z.
    pub fn gap(&self) -> f64 {
        self.bounds.gap
    }

    /// The marginals, laid out like the unary costs; `None` if the model is infeasible.
    pub fn node_marginals(&self) -> Option<&[f64]> {
        self.node_marginals.as_deref()
    }

    /// Whether the model has no cycle, which makes the marginals and ln Z exact.
    pub fn is_exact(&self) -> bool {
        self.forests == 1
    }

    /// The iterations of the quasi-Newton method.
    pub fn iterations(&self) -> u64 {
        self.iterations
    }

    /// The time for set-up, iterations and projections.
    pub fn seconds(&self) -> f64 {
        self.seconds
    }
}

pub(crate) fn compute(graph: &Graph<'_>, settings: &Settings, mut monitor: Monitor<'_>) -> Marginals {
    if !graph.is_feasible() {
        let (status, bounds) = (Status::Infeasible, Bounds::new(f64::INFINITY, f64::INFINITY, 1.0));
        return Marginals {
            status,
            bounds,
            node_marginals: None,
            forests: 0,
            iterations: 0,
            seconds: monitor.seconds(),
        };
    }
    let trees = Decomposition::forests(graph);
    let forests = trees.forest_count().unwrap_or(1);
    let mut ascent = QuasiNewton::new(&trees, 1.0 / forests as f64);
    let (mut best, mut upper, mut due) = (Vec::new(), f64::INFINITY, 0);
    let bounds =
        |ascent: &QuasiNewton<'_>, upper: f64| Bounds::new(ascent.bound(), upper.max(ascent.bound()), 1.0);
    let tolerance = |ascent: &QuasiNewton<'_>| settings.tolerance(ascent.bound().abs().max(1.0));
    let mut earlier_bound = f64::NEG_INFINITY;
    let status = loop {
        let mut ending = monitor.exhausted(settings);
        if ending.is_none() && forests > 1 {
            ending = (!ascent.step()).then_some(Status::Stalled);
            monitor.iterations += 1;
        }
        let projecting = ending.is_some() || monitor.iterations >= due;
        if projecting {
            let mut estimate = ascent.node_marginals().to_vec();
            // The last projection may run a little over the time limit, but not without end.
            let deadline = settings
                .time_limit
                .and_then(|limit| Instant::now().checked_add(limit / 4 + Duration::from_secs(1)));
            let value = match project_nodes(graph, &mut estimate) {
                Ok(()) if forests == 1 => ascent.bound(),
                Ok(()) => free_energy(graph, &estimate, forests, || {
                    deadline.is_some_and(|end| Instant::now() > end)
                }),
                Err(_) => f64::INFINITY,
            };
            let gain = ascent.bound() - std::mem::replace(&mut earlier_bound, ascent.bound());
            if monitor.iterations > PATIENCE && value >= upper && gain <= 1e-3 * tolerance(&ascent) {
                ending = ending.or(Some(Status::Stalled));
            }
            if value <= upper {
                (best, upper) = (estimate, value);
            }
            due = monitor.next_projection() + monitor.iterations / 4;
        }
        monitor.report(bounds(&ascent, upper), None, projecting);
        if upper - ascent.bound() <= tolerance(&ascent) {
            break Status::Converged;
        } else if let Some(status) = ending {
            break status;
        }
    };
    let (iterations, seconds) = (monitor.iterations, monitor.seconds());
    Marginals {
        status,
        bounds: bounds(&ascent, upper),
        node_marginals: Some(best),
        forests,
        iterations,
        seconds,
    }
}
