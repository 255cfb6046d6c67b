//! The lower bound of a grid with two labels, from a flow.
//!
//! A flow f along an edge stands for the messages `(0, f)` at its first variable and `(0, -f)` at its second.
//! With weight w, the edge's term then has the minimum `min(0, w - |f|)`.

use super::messages::EdgeMessages;
use super::model::Pairwise;
use crate::error_bound::{COST_ERROR, MAX_MESSAGE, ROUNDOFF};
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

impl Pairwise<'_> {
    /// The offsets of an [attracting](super::Edges::attraction) grid, whose messages are flows.
    pub fn flow_offsets(&self) -> Option<&[usize]> {
        let is_plain = self.sets.are_complete() && self.edges.cliques().is_empty();
        self.edges.grid_offsets().filter(|_| is_plain && self.edges.attraction().is_some())
    }

    /// The sum of some variables' terms, each with those of its edges to later ones.
    pub(super) fn flow_terms(
        &self,
        offsets: &[usize],
        variables: &[Range<usize>],
        flows: &dyn EdgeMessages,
    ) -> ExactSum {
        let (zeros, mut bound) = ([0.0; CHUNK], ExactSum::default());
        let mut rows = Rows { inflows: zeros, errors: zeros, overflows: zeros, flows: zeros, weights: zeros };
        for range in variables {
            for chunk in range.clone().step_by(CHUNK).map(|first| first..range.end.min(first + CHUNK)) {
                mrf_stop::count(chunk.len());
                dispatch!(Level::new(), _simd => self.add_chunk(offsets, flows, chunk, &mut rows, &mut bound));
            }
        }
        bound
    }

    /// A sum of flows is exact but for the errors that two-sum finds, and those are taken off twice over, which
    /// covers the rounding of their own sum. So flows that are multiples of one power of two lose nothing to rounding.
    #[inline(always)]
    fn add_chunk(
        &self,
        offsets: &[usize],
        flows: &dyn EdgeMessages,
        chunk: Range<usize>,
        rows: &mut Rows,
        bound: &mut ExactSum,
    ) {
        let first = chunk.start;
        let count = chunk.len();
        let Rows { inflows, errors, overflows, flows: buffer, weights } = rows;
        let [inflows, errors, overflows, buffer, weights] =
            [inflows, errors, overflows, buffer, weights].map(|row| &mut row[..count]);
        let far = self.edges.attraction().unwrap_or(f64::NAN);
        inflows.fill(0.0);
        errors.fill(0.0);
        overflows.fill(0.0);
        let mut add_flows = |sign: f64, flows: &[f64]| {
            for ((inflow, error), flow) in inflows.iter_mut().zip(errors.iter_mut()).zip(flows) {
                let (sum, lost) = two_sum(*inflow, sign * flow);
                *inflow = sum;
                *error += lost.abs();
            }
        };
        let mut is_sound = true;
        for (direction, &offset) in offsets.iter().enumerate() {
            flows.read_flows(first, direction, offsets.len(), buffer);
            self.edges.read_grid_weights(first, direction, weights);
            add_flows(-1.0, buffer);
            for ((overflow, flow), weight) in overflows.iter_mut().zip(&*buffer).zip(&*weights) {
                let excess = flow.abs() - (1.0 - LOWERING) * (weight * far);
                *overflow += if excess > 0.0 { excess } else { 0.0 };
                is_sound &= flow.abs() < MAX_MESSAGE;
            }
            let (missing, present) = buffer.split_at_mut(offset.saturating_sub(first).min(count));
            missing.fill(0.0);
            flows.read_flows(first.saturating_sub(offset), direction, offsets.len(), present);
            add_flows(1.0, buffer);
        }
        let unaries = self.costs[2 * first..][..2 * count].as_chunks::<2>().0;
        // The roundings of an overflow's sum, and of taking it off.
        let overflow_error = 1.0 + (2 * offsets.len() + 6) as f64 * ROUNDOFF;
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
