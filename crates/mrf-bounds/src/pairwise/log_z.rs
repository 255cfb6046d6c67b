//! An upper bound on ln Z from one message per edge, in one pass.
//!
//! A variable with k edges to later ones shares its term among them. By Hölder's inequality, the sum over its labels is
//! at most the product of k sums at the temperature 1 / k, each of which goes to the later variable of its edge. The
//! shares may be any, and the messages make them agree.
//!
//! Source: Liu and Ihler (2011), "Bounding the partition function using Hölder's inequality".

use super::messages::EdgeMessages;
use super::model::Pairwise;
use crate::error_bound::{MAX_MESSAGE, ROUNDOFF, lower_cost};
use crate::kinds::{SoftError, SoftPairs};
use crate::parts::lower_total;
use mrf_core::MAX_COST;
use mrf_simd::{ExactSum, Lanes, Least, Level, Simd, Total, dispatch, for_lanes, rows};
use mrf_stop::Stop;

impl Pairwise<'_> {
    /// At most `-ln Z` of the stored costs; `-inf` if labels were left out, or a message is NaN or far too large. Once it
    /// is stopped, edges pass on their least costs alone.
    pub(crate) fn stored_log_bound(&self, messages: &dyn EdgeMessages, stop: &Stop) -> f64 {
        if !self.has_all_labels() {
            return f64::NEG_INFINITY;
        }
        lower_total(self.model, &[dispatch!(Level::new(), simd => self.tempered_pass(simd, messages, stop))])
    }

    #[inline(always)]
    fn tempered_pass<S: Simd>(&self, simd: S, messages: &dyn EdgeMessages, stop: &Stop) -> ExactSum {
        // At most each variable's costs plus what it has been sent.
        let mut terms: Vec<f64> = self.costs.iter().copied().map(lower_cost).collect();
        let (mut bound, mut pairs, mut faults) =
            (ExactSum::default(), SoftPairs::default(), Total::new(simd));
        let (mut later, mut shares, mut out) = (Vec::new(), Vec::new(), Vec::new());
        for variable in 0..self.edges.variables() {
            later.clear();
            self.edges.for_each_later(variable, |edge| later.extend((edge.weight != 0.0).then_some(edge)));
            let term = &mut terms[self.sets.range(variable)];
            let count = term.len();
            if stop.is_set() {
                for edge in later.drain(..) {
                    bound.add(lower_cost(self.edges.least_cost(edge)));
                }
            }
            if later.is_empty() {
                bound.add(rows::normalize(simd, term));
                let (rest, error) = (rows::soft_min(simd, term, 1.0), SoftError::new(0.0, &[count], 1.0));
                bound.add(rest - (error.share * rest.abs() + error.fixed));
                continue;
            }

            shares.resize(later.len() * count, 0.0);
            for (edge, share) in later.iter().zip(shares.chunks_exact_mut(count)) {
                messages.read(edge.edge, share);
                for_lanes!(simd, count, |l, at| {
                    l.add_to(
                        &mut faults,
                        l.if_less(l.abs(l.load(share, at)), l.splat(MAX_MESSAGE), l.splat(0.0), l.splat(1.0)),
                    );
                });
            }
            bound.add(share_out(simd, term, &mut shares, &mut out));
            let rho = (1.0 / later.len() as f64).next_up();
            for (&edge, share) in later.iter().zip(shares.chunks_exact(count)) {
                let term = &mut terms[self.sets.range(edge.other)];
                out.resize(term.len(), 0.0);
                let factor = (&self.edges.factor(edge), self.edges.function(edge.edge));
                let error = pairs.soft_min(simd, factor, 1, share, rho, &mut out);
                for_lanes!(simd, term.len(), |l, at| {
                    // Any lower value will do, and that of a label with only forbidden pairs is kept finite.
                    let sent =
                        l.if_less(l.load(&out, at), l.splat(MAX_COST), l.load(&out, at), l.splat(MAX_COST));
                    let sum = l.load(term, at)
                        + (sent
                            - (l.splat(error.share + 2.0 * ROUNDOFF) * l.abs(sent) + l.splat(error.fixed)));
                    l.store(term, at, l.if_finite(sum, sum - l.splat(3.0 * ROUNDOFF) * l.abs(sum)));
                });
            }
        }
        if faults.get() > 0.0 { f64::NAN.into() } else { bound }
    }
}

/// Turns the messages of k edges into shares of a term, each with a least value of 0. Returns at most the least that is
/// left of the term: a sum of `k + 1` values, which lowering rounds twice more.
#[inline(always)]
#[allow(clippy::assign_op_pattern, reason = "lanes have no `+=`")]
fn share_out<S: Simd>(simd: S, term: &[f64], shares: &mut [f64], belief: &mut Vec<f64>) -> f64 {
    let (count, edges) = (term.len(), shares.len() / term.len());
    let error = (edges + 3) as f64 * ROUNDOFF;
    term.clone_into(belief);
    for message in shares.chunks_exact(count) {
        rows::add_scaled(simd, belief, -1.0, message);
    }
    for share in shares.chunks_exact_mut(count) {
        rows::add_scaled(simd, share, 1.0 / edges as f64, belief);
        rows::normalize(simd, share);
        // A huge cost keeps a little of itself, so that its rounding does not make it the least.
        for_lanes!(simd, count, |l, at| {
            l.store(share, at, l.splat(1.0 - 8.0 * error) * l.load(share, at))
        });
    }
    let mut least = Least::new(simd);
    for_lanes!(simd, count, |l, at| {
        let (own, mut taken) = (l.load(term, at), l.splat(0.0));
        for share in shares.chunks_exact(count) {
            taken = taken + l.load(share, at);
        }
        l.lower(&mut least, l.if_finite(own, own - taken - l.splat(error) * (l.abs(own) + taken)));
    });
    least.get()
}
