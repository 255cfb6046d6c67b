//! The lower bound of a model with two labels and one attracting Potts cost, from a flow.
//!
//! A flow f along an edge stands for the messages `(0, f)` at its first variable and `(0, -f)` at its second.
//! With weight w, the edge's term then has the minimum `min(0, w - |f|)`.

use super::messages::EdgeMessages;
use super::model::Pairwise;
use crate::error_bound::{COST_ERROR, MAX_MESSAGE, ROUNDOFF};
use mrf_core::plumbing::GridEdges;
use mrf_simd::{ExactSum, Level, dispatch, two_sum};
use std::ops::Range;

/// The variables that are worked on at once, as rows that stay in the cache.
const CHUNK: usize = 512;

/// A cost is lowered by its own error and by the rounding of that step.
const LOWERING: f64 = COST_ERROR + 2.0 * ROUNDOFF;

/// Per variable of a chunk.
struct Rows {
    /// The flow into it, less that out of it.
    inflows: [f64; CHUNK],
    /// The magnitudes of the rounding errors in that sum.
    errors: [f64; CHUNK],
    /// The magnitudes of its own edges' minima.
    overflows: [f64; CHUNK],
    flows: [f64; CHUNK],
    weights: [f64; CHUNK],
}

impl Rows {
    /// Adds the first so many `flows` to the inflows.
    #[inline(always)]
    fn add_flows(&mut self, sign: f64, count: usize) {
        for ((inflow, error), flow) in self.inflows.iter_mut().zip(&mut self.errors).zip(&self.flows[..count])
        {
            add_flow(inflow, error, sign * flow);
        }
    }
}

#[inline(always)]
fn add_flow(inflow: &mut f64, error: &mut f64, flow: f64) {
    let (sum, lost) = two_sum(*inflow, flow);
    *inflow = sum;
    *error += lost.abs();
}

/// At least the magnitude of the minimum of an edge's term, if it charges so much for two labels.
#[inline(always)]
fn overflow_of(flow: f64, charge: f64) -> f64 {
    let excess = flow.abs() - (1.0 - LOWERING) * charge;
    if excess > 0.0 { excess } else { 0.0 }
}

impl Pairwise<'_> {
    /// Whether its edges all [attract](super::Edges::attraction), so that its messages are flows.
    pub fn has_flows(&self) -> bool {
        self.sets.are_complete() && self.edges.cliques().is_empty() && self.edges.attraction().is_some()
    }

    /// The sum of some variables' terms, each with those of its edges to later ones.
    pub(super) fn flow_terms(&self, variables: &[Range<usize>], flows: &dyn EdgeMessages) -> ExactSum {
        let (zeros, mut bound) = ([0.0; CHUNK], ExactSum::default());
        let mut rows = Rows { inflows: zeros, errors: zeros, overflows: zeros, flows: zeros, weights: zeros };
        for &Range { mut start, end } in variables {
            while start < end {
                let run_end =
                    if self.edges.masked_cells().is_some() { self.edges.run_end(start) } else { end };
                let chunk = start..run_end.min(end).min(start + CHUNK);
                start = chunk.end;
                mrf_stop::count(chunk.len());
                dispatch!(Level::new(), _simd => self.add_chunk(flows, chunk, &mut rows, &mut bound));
            }
        }
        bound
    }

    /// Sums the flows at some variables, which under a mask are of one run. False if a flow is faulty.
    #[inline(always)]
    fn gather_grid(
        &self,
        grid: &GridEdges,
        flows: &dyn EdgeMessages,
        chunk: Range<usize>,
        rows: &mut Rows,
    ) -> bool {
        let (first, count, directions) = (chunk.start, chunk.len(), grid.directions());
        let (far, mut is_sound) = (self.edges.attraction().unwrap_or(f64::NAN), true);
        for direction in 0..directions {
            // Without a mask, a missing edge counts at both ends as one of weight 0.
            if grid.offsets().is_some() || grid.has_edge(first, direction) {
                flows.read_flows(first, direction, directions, &mut rows.flows[..count]);
                grid.read_weights(first, direction, &mut rows.weights[..count]);
                rows.add_flows(-1.0, count);
                for ((overflow, &flow), weight) in
                    rows.overflows.iter_mut().zip(&rows.flows[..count]).zip(&rows.weights)
                {
                    *overflow += overflow_of(flow, weight * far);
                    is_sound &= flow.abs() < MAX_MESSAGE;
                }
            }
            let (missing, earlier) = match grid.offsets().map(|offsets| offsets[direction]) {
                Some(offset) => (offset.saturating_sub(first).min(count), first.saturating_sub(offset)),
                None => grid.earlier(first, direction).map_or((count, 0), |earlier| (0, earlier)),
            };
            rows.flows[..missing].fill(0.0);
            flows.read_flows(earlier, direction, directions, &mut rows.flows[missing..count]);
            rows.add_flows(1.0, count);
        }
        is_sound
    }

    /// The same in a list of edges.
    #[inline(always)]
    fn gather_list(&self, flows: &dyn EdgeMessages, chunk: Range<usize>, rows: &mut Rows) -> bool {
        let (far, mut is_sound) = (self.edges.attraction().unwrap_or(f64::NAN), true);
        for (at, variable) in chunk.enumerate() {
            let [mut inflow, mut error, mut overflow] = [0.0; 3];
            self.edges.for_each_at(
                variable,
                #[inline(always)]
                |edge| {
                    let flow = flows.flow(edge.edge);
                    if edge.other > variable {
                        overflow += overflow_of(flow, edge.weight * far);
                        is_sound &= flow.abs() < MAX_MESSAGE;
                    }
                    add_flow(&mut inflow, &mut error, if edge.other > variable { -flow } else { flow });
                },
            );
            (rows.inflows[at], rows.errors[at], rows.overflows[at]) = (inflow, error, overflow);
        }
        is_sound
    }

    /// A sum of flows is exact but for the errors that two-sum finds, and those are taken off twice over, which
    /// covers the rounding of their own sum. So flows that are multiples of one power of two lose nothing to rounding.
    #[inline(always)]
    fn add_chunk(
        &self,
        flows: &dyn EdgeMessages,
        chunk: Range<usize>,
        rows: &mut Rows,
        bound: &mut ExactSum,
    ) {
        let (first, count) = (chunk.start, chunk.len());
        for row in [&mut rows.inflows, &mut rows.errors, &mut rows.overflows] {
            row[..count].fill(0.0);
        }
        let is_sound = match self.edges.grid() {
            Some(grid) => self.gather_grid(grid, flows, chunk, rows),
            None => self.gather_list(flows, chunk, rows),
        };
        let Rows { inflows, errors, overflows, flows: buffer, .. } = rows;
        let [inflows, errors, overflows, buffer] =
            [inflows, errors, overflows, buffer].map(|row| &mut row[..count]);
        let unaries = self.costs[2 * first..][..2 * count].as_chunks::<2>().0;
        // The roundings of an overflow's sum, and of taking it off.
        let overflow_error = 1.0 + (self.edges.largest_degree() + 6) as f64 * ROUNDOFF;
        for (at, (least, &[zero, one])) in buffer.iter_mut().zip(unaries).enumerate() {
            let (sum, lost) = two_sum(one, inflows[at]);
            let one =
                sum - (2.0 * (errors[at] + lost.abs()) + LOWERING * one.abs() + 2.0 * ROUNDOFF * sum.abs());
            let zero = zero - LOWERING * zero.abs();
            // A forbidden label's cost has become NaN.
            let own = if one < zero || zero.is_nan() { one } else { zero };
            let lowered = own - (overflow_error * overflows[at] + 2.0 * ROUNDOFF * own.abs());
            *least = if overflows[at] > 0.0 { lowered } else { own };
        }
        bound.add_all(buffer);
        bound.add(if is_sound { 0.0 } else { f64::NAN });
    }
}
