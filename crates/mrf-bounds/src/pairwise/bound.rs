//! The dual optimizing projection from one message per edge.

use super::completion::Completion;
use super::messages::EdgeMessages;
use super::model::Pairwise;
use crate::error_bound::{COST_ERROR, MAX_MESSAGE, ROUNDOFF};
use crate::parts::lower_total;
use simd_math::{ExactSum, Lanes, Least, Level, Simd, Total, dispatch, for_lanes};
use std::ops::Range;

/// The labels of all variables in one parallel task.
const TASK_LABELS: usize = 1 << 16;

impl Pairwise<'_> {
    /// A lower bound on the relaxation of the stored costs; `-inf` if a message is NaN or far too large.
    pub(crate) fn stored_lower_bound(&self, messages: &dyn EdgeMessages) -> f64 {
        let part = |variables| dispatch!(Level::new(), simd => self.bound_part(simd, variables, messages));
        let parts = match self.flow_offsets().filter(|_| !self.is_shared()) {
            Some(offsets) => self.flow_bound(offsets, messages),
            None => {
                vec![self.sum_parts((TASK_LABELS * self.edges.variables()).div_ceil(self.costs.len()), part)]
            }
        };
        if self.agrees_on_messages(messages) { lower_total(self.model, &parts) } else { f64::NEG_INFINITY }
    }

    /// Only the variables' terms are left. Each is a sum of `degree + 1` values, and so is off by `degree u` of
    /// their magnitudes; lowering it by that rounds twice more.
    #[inline(always)]
    fn bound_part<S: Simd>(&self, simd: S, variables: Range<usize>, messages: &dyn EdgeMessages) -> ExactSum {
        let mut bound = ExactSum::default();
        let mut completion = Completion::new(&self.edges, &self.sets, messages);
        let [mut term, mut magnitudes, mut row] = std::array::from_fn(|_| vec![0.0; self.edges.labels()]);
        let (mut neighbours, mut faults) = (Vec::new(), Total::new(simd));
        for variable in variables {
            neighbours.clear();
            self.edges.for_each_at(variable, |neighbour| neighbours.push(neighbour));
            let unary = self.unary(variable);
            let count = unary.len();
            let (term, magnitudes, row) = (&mut term[..count], &mut magnitudes[..count], &mut row[..count]);
            for_lanes!(simd, count, |l, at| {
                l.store(term, at, l.load(unary, at));
                l.store(magnitudes, at, l.splat(0.0));
            });
            for &neighbour in &neighbours {
                completion.message(simd, variable, neighbour, row);
                for_lanes!(simd, count, |l, at| {
                    let message = l.load(row, at);
                    l.store(term, at, l.load(term, at) - message);
                    l.store(magnitudes, at, l.load(magnitudes, at) + l.abs(message));
                });
            }
            let error = (neighbours.len() + 2) as f64 * ROUNDOFF;
            let mut least = Least::new(simd);
            for_lanes!(simd, count, |l, at| {
                let (cost, magnitude) = (l.load(unary, at), l.load(magnitudes, at));
                l.add_to(&mut faults, l.if_less(magnitude, l.splat(MAX_MESSAGE), l.splat(0.0), l.splat(1.0)));
                let allowance = l.splat(error) * magnitude + l.splat(error + COST_ERROR) * l.abs(cost);
                l.lower(&mut least, l.if_finite(cost, l.load(term, at) - allowance));
            });
            bound.add(least.get());
        }
        if faults.get() > 0.0 {
            bound.add(f64::NAN);
        }
        bound
    }
}
