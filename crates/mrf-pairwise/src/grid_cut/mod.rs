//! A grid with two labels and attracting edges, by one maximum flow.
//!
//! The source's side of the cut takes label 0. Capacities are whole multiples of a power of two, so that the trusted
//! core adds the flows without rounding.

mod band;
mod cells;
mod diffusion;
mod refinement;
mod whole;

use crate::layout::{FLOW_STEP_WORK, FlowOffers};
use band::Residuals;
use cells::{Cells, Span};
use max_flow::{Capacity, Grid};
use mrf_bounds::{Certificate, EdgeMessages, Pairwise, quantum_for};
use mrf_core::plumbing::{Budget, Step};
use mrf_simd::{Level, dispatch};
use mrf_stop::Stop;
use refinement::Refined;
use std::sync::Arc;
use whole::Whole;

/// The variables whose terminal capacities are worked out at once.
const CHUNK: usize = 1024;

/// A real weight gives up this share, so that a saturated edge loses nothing in the trusted core.
const WEIGHT_ERROR_BOUND: f64 = 8.0 * f64::EPSILON;

/// Sums up to this many times the largest terminal capacity are exact, which leaves room for a starting flow.
const HEADROOM: f64 = 8.0;
/// Whole costs get a quantum as fine as this if it fits, since diffusion divides them.
const FINE_QUANTUM: f64 = 1.0 / 256.0;

/// Within `-limit..=limit`, which NaN is put into too.
#[inline(always)]
fn limited(value: f64, limit: f64) -> f64 {
    let value = if value < limit { value } else { limit };
    if value > -limit { value } else { -limit }
}

/// A network whose edges have the same capacity both ways.
#[derive(Debug)]
struct Flow<C: Capacity> {
    network: Grid<C>,
    cells: Cells,
    quantum: f64,
}

impl<C: Whole> Flow<C> {
    #[inline(always)]
    fn along(&self, [forward, backward]: [C; 2]) -> f64 {
        (backward - forward).to_real() * (0.5 * self.quantum)
    }

    #[inline(always)]
    fn write_flows(&self, edges: &[[C; 2]], flows: &mut [f64]) {
        for (flow, &edge) in flows.iter_mut().zip(edges) {
            *flow = self.along(edge);
        }
    }
}

impl<C: Whole> EdgeMessages for Flow<C> {
    fn read(&self, edge: usize, row: &mut [f64]) {
        let directions = self.cells.offsets.len();
        let residuals = self.network.residuals(edge % directions)[self.cells.node_of(edge / directions)];
        row.copy_from_slice(&[0.0, self.along(residuals)]);
    }

    fn read_flows(&self, first: usize, direction: usize, _: usize, flows: &mut [f64]) {
        let edges = self.network.residuals(direction);
        for Span { variables, nodes } in self.cells.of_variables(first..first + flows.len()) {
            dispatch!(Level::new(), _simd => self.write_flows(&edges[nodes], &mut flows[variables.start - first..]));
        }
    }
}

/// A [`Flow`] of any type of capacities.
trait AnyFlow: EdgeMessages {
    /// Moves most of the flow, if the search has not begun.
    fn diffuse(&mut self, _stop: &Stop) {}

    /// Works for a while, and returns whether the flow is a maximum one.
    fn advance(&mut self) -> bool;

    /// A seed has more excess than its edges can carry away, so it is always on its own side.
    fn labels(&mut self, is_done: bool) -> Vec<usize>;
}

impl<C: Whole> AnyFlow for Flow<C> {
    fn diffuse(&mut self, stop: &Stop) {
        let (excesses, edges) = self.network.arrays_mut();
        diffusion::diffuse(Residuals { offsets: &self.cells.offsets, excesses, edges }, stop);
    }

    fn advance(&mut self) -> bool {
        self.network.advance(FLOW_STEP_WORK)
    }

    fn labels(&mut self, is_done: bool) -> Vec<usize> {
        self.cells.keep_variables(match is_done {
            true => self.network.take_sides(),
            false => self.network.sides().map(|with_source| usize::from(!with_source)).collect(),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Stage {
    Fresh,
    Searching,
    Maximal,
    /// The maximum flow and its cut have been offered to the certificate.
    Offered,
}

/// The engine for a grid with two labels.
#[derive(Debug)]
pub struct GridCut<'m> {
    pairwise: &'m Pairwise<'m>,
    /// It is shared only once it is offered for good.
    flow: Arc<dyn AnyFlow>,
    stage: Stage,
    offers: FlowOffers,
}

impl<'m> GridCut<'m> {
    /// Whether the model is a grid with two labels and one attracting Potts cost, and any mask leaves enough of it.
    pub fn takes(pairwise: &Pairwise<'_>) -> bool {
        pairwise.has_flows() && Cells::extent(pairwise.edges()).is_some()
    }

    /// What its flow and its labels take.
    pub fn bytes(pairwise: &Pairwise<'_>) -> usize {
        const NODE_BYTES: usize = 48;
        const EDGE_BYTES: usize = 16;
        let (offsets, nodes) = Cells::extent(pairwise.edges()).unwrap_or_default();
        (NODE_BYTES + EDGE_BYTES * offsets.len()) * nodes + diffusion::bytes(nodes, offsets)
    }

    /// Starts from the flow of `start` unless none is better. `None` if the model is no such grid, or is too large.
    pub fn new(
        pairwise: &'m Pairwise<'m>,
        has_integer_costs: bool,
        start: Option<&dyn EdgeMessages>,
    ) -> Option<Self> {
        let edges = pairwise.edges();
        let cells = &Cells::new(edges).filter(|_| pairwise.has_flows())?;
        // A terminal capacity above that of all a node's edges acts like any higher one. A starting flow can double it.
        let limit =
            (2 * cells.offsets.len() + 1) as f64 * (edges.largest_weight() * edges.attraction()?.abs());
        let whole = |least: f64| {
            let quantum = least.max(FINE_QUANTUM);
            (has_integer_costs && quantum <= 1.0).then(|| Units {
                quantum,
                limit: limit.max(1.0) / quantum,
                is_exact: true,
            })
        };
        let quantum = quantum_for(HEADROOM * limit);
        // Twice the limit is then at most 2^30.
        let flow = if let Some(units) = whole(quantum_for(limit * f64::from(1 << 24))) {
            first_flow::<i32>(pairwise, cells, units, start)
        } else if let Some(units) = whole(quantum) {
            first_flow::<i64>(pairwise, cells, units, start)
        } else {
            let units = Units { quantum, limit: (limit / quantum).max(1.0), is_exact: false };
            first_flow::<i64>(pairwise, cells, units, start)
        };
        Some(Self { pairwise, flow: flow?, stage: Stage::Fresh, offers: FlowOffers::new(edges) })
    }

    /// It stalls at a maximum flow.
    pub fn step(&mut self, stop: &Stop) -> Step {
        let Some(flow) = Arc::get_mut(&mut self.flow).filter(|_| self.stage < Stage::Maximal) else {
            return Step::Stalled;
        };
        if std::mem::replace(&mut self.stage, Stage::Searching) == Stage::Fresh {
            flow.diffuse(stop);
        }
        if !flow.advance() {
            return self.offers.after_step();
        }
        self.stage = Stage::Maximal;
        Step::Stalled
    }

    /// Offers the flow and its cut. Heavy edges make the quantum coarse; if that leaves a maximum flow short of a proof,
    /// a second flow makes up the rest.
    pub fn offer(&mut self, certificate: &mut Certificate<'_>, budget: &Budget) {
        let Some(flow) = Arc::get_mut(&mut self.flow).filter(|_| self.stage < Stage::Offered) else {
            return;
        };
        certificate.offer_labels(flow.labels(self.stage == Stage::Maximal));
        if self.stage < Stage::Maximal {
            certificate.offer_edge_messages(self.pairwise, self.messages());
            return;
        }
        self.stage = Stage::Offered;
        certificate.offer_shared_messages(self.pairwise, &(self.flow.clone() as _));
        let claims = certificate.shifted_claims();
        if !certificate.labels_optimal()
            && !self.pairwise.is_shared()
            && let Some(mut refined) =
                Refined::new(self.pairwise, self.messages(), claims.energy - claims.lower, budget)
        {
            certificate.offer_labels(refined.labels(true));
            self.flow = Arc::new(refined);
            certificate.offer_shared_messages(self.pairwise, &(self.flow.clone() as _));
        }
    }

    /// The flow.
    pub fn messages(&self) -> &dyn EdgeMessages {
        &*self.flow
    }

    /// The same, when the run has ended.
    pub fn into_messages(self) -> Arc<dyn EdgeMessages> {
        self.flow
    }
}

#[derive(Clone, Copy)]
struct Units {
    quantum: f64,
    /// The largest terminal capacity, in quanta.
    limit: f64,
    /// Whether every cost is a whole number of quanta.
    is_exact: bool,
}

fn first_flow<C: Whole>(
    pairwise: &Pairwise<'_>,
    cells: &Cells,
    units: Units,
    start: Option<&dyn EdgeMessages>,
) -> Option<Arc<dyn AnyFlow>> {
    let warm = start.and_then(|start| build::<C>(pairwise, cells, units, Some(start)));
    let network = warm.or_else(|| build(pairwise, cells, units, None))?;
    Some(Arc::new(Flow { network, cells: cells.clone(), quantum: units.quantum }))
}

/// The residual network of a starting flow; `None` if it is too large, or the flow gives a worse bound than none.
fn build<C: Whole>(
    pairwise: &Pairwise<'_>,
    cells: &Cells,
    units: Units,
    start: Option<&dyn EdgeMessages>,
) -> Option<Grid<C>> {
    let (edges, offsets) = (pairwise.edges(), &cells.offsets[..]);
    let per_cost = 1.0 / units.quantum;
    // Taking off half a quantum makes rounding to the nearest round down.
    let (share, rounding) = if units.is_exact { (1.0, 0.0) } else { (1.0 - WEIGHT_ERROR_BOUND, 0.5) };
    let conversion = Conversion { per_cost, per_weight: share * edges.attraction()? * per_cost, rounding };
    let mut weights = Vec::new();
    let mut flows = Vec::new();
    let fill = |first: usize, direction: usize, residuals: &mut [[C; 2]]| {
        for Span { variables, nodes } in cells.of_nodes(first..first + residuals.len()) {
            weights.resize(nodes.len(), 0.0);
            flows.resize(nodes.len(), 0.0);
            if let Some(start) = start {
                start.read_flows(variables.start, direction, offsets.len(), &mut flows);
            }
            dispatch!(Level::new(), _simd => {
                edges.read_grid_weights(variables.start, direction, &mut weights);
                write_residuals(&mut residuals[nodes.start - first..], &weights, &flows, conversion);
            });
        }
    };
    let mut network = Grid::with_offsets(cells.nodes(), offsets, fill).ok()?;
    let ((excesses, residuals), mut gain) = (network.arrays_mut(), 0);
    let unaries = pairwise.model().unaries().as_chunks::<2>().0;
    for (excesses, first) in excesses.chunks_mut(CHUNK).zip((0..).step_by(CHUNK)) {
        mrf_stop::count(CHUNK);
        for Span { variables, nodes } in cells.of_nodes(first..first + excesses.len()) {
            let (excesses, unaries) = (&mut excesses[nodes.start - first..], &unaries[variables]);
            dispatch!(Level::new(), _simd => write_terminals(excesses, unaries, per_cost, units.limit));
        }
        if start.is_some() {
            gain += dispatch!(Level::new(), _simd => gain_of_inflows(&residuals, offsets, first, excesses));
        }
    }
    (gain >= 0).then_some(network)
}

/// From costs and weights to quanta.
#[derive(Clone, Copy)]
struct Conversion {
    per_cost: f64,
    per_weight: f64,
    rounding: f64,
}

#[inline(always)]
fn write_residuals<C: Whole>(
    residuals: &mut [[C; 2]],
    weights: &[f64],
    flows: &[f64],
    conversion: Conversion,
) {
    let Conversion { per_cost, per_weight, rounding } = conversion;
    for ((residuals, weight), flow) in residuals.iter_mut().zip(weights).zip(flows) {
        let capacity = C::from_real(weight * per_weight - rounding);
        let flow = C::from_real(limited(flow * per_cost, capacity.to_real()));
        *residuals = [capacity - flow, capacity + flow];
    }
}

#[inline(always)]
fn write_terminals<C: Whole>(excesses: &mut [C], unaries: &[[f64; 2]], per_cost: f64, limit: f64) {
    for (excess, [zero, one]) in excesses.iter_mut().zip(unaries) {
        *excess = C::from_real(limited((one - zero) * per_cost, limit));
    }
}

/// Adds the inflows to the terminals, and returns twice what that raises the bound by: the bound is a constant less
/// half of the excesses' magnitudes.
#[inline(always)]
fn gain_of_inflows<C: Whole>(
    residuals: &[&mut [[C; 2]]],
    offsets: &[usize],
    first: usize,
    excesses: &mut [C],
) -> i128 {
    let before = total_excess(excesses);
    add_inflows(residuals, offsets, first, excesses);
    before - total_excess(excesses)
}

/// A chunk of magnitudes below 2^52 fits 64 bits.
#[inline(always)]
fn total_excess<C: Whole>(excesses: &[C]) -> i128 {
    excesses.iter().map(|&excess| Into::<i64>::into(excess).abs()).sum::<i64>().into()
}

#[inline(always)]
fn add_inflows<C: Whole>(residuals: &[&mut [[C; 2]]], offsets: &[usize], first: usize, excesses: &mut [C]) {
    for (edges, &offset) in residuals.iter().zip(offsets) {
        for (excess, &[forward, backward]) in excesses.iter_mut().zip(&edges[first..]) {
            *excess -= (backward - forward).half();
        }
        let heads = excesses.iter_mut().skip(offset.saturating_sub(first));
        for (excess, &[forward, backward]) in heads.zip(&edges[first.saturating_sub(offset)..]) {
            *excess += (backward - forward).half();
        }
    }
}
