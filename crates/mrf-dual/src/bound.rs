//! The dual optimizing projection, and what each label costs under a dual point.

use crate::kernels::Scratch;
use crate::{Graph, split_by};
use rayon::prelude::*;
use simd_math::{Lanes, Level, Simd, Sum, Total, dispatch, for_lanes, rows};
use std::ops::Range;

impl Graph<'_> {
    /// The sum of the minima of all reparametrised terms, less a bound on its rounding error.
    ///
    /// It is a lower bound on the relaxation for any messages at all; NaN or `-inf` among them gives `-inf`.
    pub fn lower_bound(&self, messages: &[f64]) -> f64 {
        let bound_part = for_label_count!(self, Self::bound_part);
        let part = |chunk: &Range<usize>| bound_part(self, chunk.clone(), messages);
        let mut bound = Sum::default();
        bound.add(self.model().constant());
        self.chunks().par_iter().map(part).collect::<Vec<_>>().into_iter().for_each(|part| bound.merge(part));
        let bound = bound.get() - f64::EPSILON * bound.get().abs();
        if bound.is_finite() { bound } else { f64::NEG_INFINITY }
    }

    fn bound_part<const K: usize>(&self, variables: Range<usize>, messages: &[f64]) -> Sum {
        dispatch!(Level::new(), simd => self.bound_part_with::<_, K>(simd, variables, messages))
    }

    /// A factor's computed minimum is at most its true minimum under slightly larger messages, plus a
    /// sliver of itself. So the variables' terms are taken under those larger messages.
    #[inline(always)]
    fn bound_part_with<S: Simd, const K: usize>(
        &self,
        simd: S,
        variables: Range<usize>,
        messages: &[f64],
    ) -> Sum {
        let (mut bound, mut scratch) = (Sum::default(), Scratch::default());
        let (mut term, mut best) = (Vec::new(), Vec::new());
        let factor_error = f64::EPSILON * self.roundings as f64;
        let mut faults = Total::new(simd);
        for variable in variables {
            self.prefetch_after(simd, messages, variable);
            let (unary, ends) = (self.unary(variable), self.ends(variable));
            let (labels, error) =
                (if K > 0 { K } else { unary.len() }, factor_error + f64::EPSILON * ends.len() as f64);
            term.resize(labels, 0.0);
            best.resize(labels, 0.0);
            let (term, best, unary) = (&mut term[..labels], &mut best[..labels], &unary[..labels]);
            for_lanes!(simd, labels, |l, at| {
                let cost = l.load(unary, at);
                l.store(term, at, cost - l.splat(error) * l.abs(cost));
            });
            for (end, message) in ends.iter().zip(self.messages_at(variable, messages).chunks_exact(labels)) {
                for_lanes!(simd, labels, |l, at| {
                    let message = l.load(message, at);
                    l.add_to(&mut faults, l.if_less(l.splat(f64::MIN), message, l.splat(0.0), l.splat(1.0)));
                    l.store(term, at, l.load(term, at) - (message + l.splat(error) * l.abs(message)));
                });
                if end.slot() == 0 {
                    self.min_marginal(simd, end, messages, best, &mut scratch);
                    let least = rows::min_of_sum(simd, best, 1.0, message);
                    bound.add(least - factor_error * least.abs());
                }
            }
            for_lanes!(simd, labels, |l, at| {
                l.store(term, at, l.if_finite(l.load(unary, at), l.load(term, at)))
            });
            bound.add(rows::min(simd, term));
        }
        if faults.get() > 0.0 {
            bound.add(f64::NAN);
        }
        bound
    }

    /// A variable's reparametrised costs, infinite for dead labels.
    pub fn node_term(&self, variable: usize, messages: &[f64], term: &mut [f64]) {
        let unary = self.unary(variable);
        term.copy_from_slice(unary);
        for message in self.messages_at(variable, messages).chunks_exact(unary.len()) {
            term.iter_mut()
                .zip(message)
                .for_each(|(cost, message)| *cost = if cost.is_finite() { *cost - message } else { *cost });
        }
    }

    /// For every label: how much the terms at its variable must rise if it replaces the variable's best.
    pub fn label_slacks(&self, messages: &[f64], slacks: &mut [f64]) {
        let parts = split_by(self.chunks(), slacks, |variable| self.label_start(variable));
        self.chunks().par_iter().zip(parts).for_each(|(chunk, mut rest)| {
            let (mut best, mut scratch) = (Vec::new(), Scratch::default());
            dispatch!(Level::new(), simd => for variable in chunk.clone() {
                let unary = self.unary(variable);
                let slack = rest.split_off_mut(..unary.len()).unwrap_or_default();
                slack.copy_from_slice(unary);
                best.resize(unary.len(), 0.0);
                for end in self.ends(variable) {
                    self.min_marginal(simd, end, messages, &mut best, &mut scratch);
                    rows::add_scaled(simd, slack, 1.0, &best);
                }
                rows::normalize(simd, slack);
            });
        });
    }
}
