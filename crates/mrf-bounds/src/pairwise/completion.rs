//! From the message of an edge's first variable to both of its messages.

use super::edges::{Edges, Neighbour};
use super::label_sets::LabelSets;
use super::messages::EdgeMessages;

use crate::kinds::{Kernels, Scratch, pair_min_marginal};
use mrf_core::{Factor, MAX_COST, for_kind};
use simd_math::{Lanes, Simd, for_lanes, rows};

/// Looking up one cost takes about as long as this many entries of a kernel that works on whole rows.
const LOOKUP_WORK: usize = 4;

/// Turns one-sided messages into both of an edge's, such that its term is nowhere negative in exact arithmetic.
///
/// By [`ErrorBound`](crate::ErrorBound), `cost(a, b) + nu(a) + 2 g |nu(a)|` is at least the lowered `(T nu)(b)` as it is
/// computed.
pub(super) struct Completion<'a> {
    edges: &'a Edges,
    sets: &'a LabelSets,
    messages: &'a dyn EdgeMessages,
    given: Vec<f64>,
    /// A row of each variable with all its labels.
    whole_rows: [Vec<f64>; 2],
    scratch: Scratch,
}

impl<'a> Completion<'a> {
    pub(super) fn new(edges: &'a Edges, sets: &'a LabelSets, messages: &'a dyn EdgeMessages) -> Self {
        let (given, whole_rows, scratch) = Default::default();
        Self { edges, sets, messages, given, whole_rows, scratch }
    }

    /// Writes the message of a variable along one of its edges, a value per position.
    #[inline(always)]
    pub(super) fn message<S: Simd>(&mut self, simd: S, variable: usize, edge: Neighbour, row: &mut [f64]) {
        let share = self.edges.functions.error_bound.share;
        if edge.other > variable {
            self.messages.read(edge.edge, row);

            for_lanes!(simd, row.len(), |l, at| {
                let message = l.load(row, at);
                l.store(row, at, message + l.splat(3.0 * share) * l.abs(message));
            });
        } else {
            self.given.resize(self.sets.count(edge.other), 0.0);
            self.messages.read(edge.edge, &mut self.given);
            self.transform(simd, variable, edge, row);
            for_lanes!(simd, row.len(), |l, at| {
                // Any lower value will do, and that of a label with only forbidden pairs must be finite.
                let least = l.load(row, at);
                let finite = l.if_less(l.splat(MAX_COST), least, l.splat(MAX_COST), least);
                l.store(row, at, l.splat(share) * l.abs(finite) - finite);
            });
        }
    }

    /// `T given`, for the edge's second variable.
    #[inline(always)]
    fn transform<S: Simd>(&mut self, simd: S, second: usize, edge: Neighbour, out: &mut [f64]) {
        let Self { edges, sets, given, whole_rows: [whole_given, whole_out], scratch, .. } = self;
        let factor = edges.factor(edge);
        if edge.weight == 0.0 {
            return out.fill(rows::min(simd, given));
        }
        let shape = [sets.model_range(edge.other).len(), sets.model_range(second).len()];
        if shape == [given.len(), out.len()] {
            return transform_whole(simd, edges, edge, &factor, given, out, scratch);
        }
        let (from, to) = (sets.listed(edge.other), sets.listed(second));
        if let Some([equal, unequal]) =
            factor.kind().potts().map(|costs| costs.map(|cost| edge.weight * cost))
            && equal <= unequal
        {
            let (anywhere, mut at) = (rows::min(simd, given) + unequal, 0);
            for (least, label) in out.iter_mut().zip(to) {
                at += from[at..].iter().take_while(|&other| other < label).count();
                *least = if from.get(at) == Some(label) { anywhere.min(given[at] + equal) } else { anywhere };
            }
        } else if LOOKUP_WORK * from.len() * to.len()
            <= for_kind!(factor.kind(), kind => kind.work(shape[1], &shape))
        {
            for (least, &b) in out.iter_mut().zip(to) {
                let offers =
                    from.iter().zip(&*given).map(|(&a, nu)| nu + factor.pair_cost(a as usize, b as usize));
                *least = offers.fold(f64::INFINITY, f64::min);
            }
        } else {
            whole_given.clear();
            whole_given.resize(shape[0], f64::INFINITY);
            whole_out.resize(shape[1], 0.0);
            from.iter().zip(&*given).for_each(|(&label, &nu)| whole_given[label as usize] = nu);
            transform_whole(simd, edges, edge, &factor, whole_given, whole_out, scratch);
            out.iter_mut().zip(to).for_each(|(least, &label)| *least = whole_out[label as usize]);
        }
    }
}

#[inline(always)]
fn transform_whole<S: Simd>(
    simd: S,
    edges: &Edges,
    edge: Neighbour,
    factor: &Factor<'_>,
    given: &[f64],
    out: &mut [f64],
    scratch: &mut Scratch,
) {
    match (edges.functions.bands(edges.function(edge.edge)), factor.costs()) {
        (Some(bands), mrf_core::Costs::Table { values, .. }) if edge.weight > 0.0 => {
            bands.min_by_column(simd, edge.weight, values, given, out)
        }
        _ => pair_min_marginal(simd, factor, 1, given, out, scratch),
    }
}
