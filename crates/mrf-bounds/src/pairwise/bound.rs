//! The dual optimizing projection from one message per edge.

use super::completion::Completion;
use super::edges::Neighbour;
use super::messages::EdgeMessages;
use super::model::Pairwise;
use super::vectors::{self, LANES};
use crate::error_bound::{COST_ERROR, MAX_MESSAGE, ROUNDOFF};
use mrf_simd::fearless_simd::{f64x4, prelude::*};
use mrf_simd::{ExactSum, Level, Simd, dispatch};
use rayon::prelude::*;
use std::ops::Range;

/// The labels of all variables in one parallel task.
const TASK_LABELS: usize = 1 << 16;
/// The ranges of such a task, where they are short.
const TASK_RANGES: usize = 1 << 10;
/// The vectors of the variables of a run that are worked on at once, and stay in the nearest cache.
const CHUNK_VECTORS: usize = 128;

/// Room for the rows of those variables.
struct Rows<'a, S: Simd> {
    costs: &'a mut [f64x4<S>],
    terms: &'a mut [f64x4<S>],
    magnitudes: &'a mut [f64x4<S>],
    summands: &'a mut [f64x4<S>],
}

impl Pairwise<'_> {
    /// With the model's constant, it is a lower bound on the relaxation of the stored costs. It is NaN if a message is, or is far
    /// too large.
    pub(crate) fn all_terms(&self, messages: &dyn EdgeMessages) -> ExactSum {
        let task = (TASK_LABELS * self.edges.variables()).div_ceil(self.costs.len());
        let mut sum = self.sum_parts(task, |variables| self.terms_in_turn(&[variables], messages));
        sum.merge(&self.edges.cliques().minima(messages, self.edges.edge_numbers()));
        if self.agrees_on_messages(messages) { sum } else { f64::NAN.into() }
    }

    /// The part of that sum for some variables. Each one's term is the same number, whichever others are among them.
    pub(super) fn terms(&self, variables: &[Range<usize>], messages: &dyn EdgeMessages) -> ExactSum {
        let parts: Vec<ExactSum> =
            variables.par_chunks(TASK_RANGES).map(|own| self.terms_in_turn(own, messages)).collect();
        parts.iter().flat_map(ExactSum::words).collect()
    }

    fn terms_in_turn(&self, variables: &[Range<usize>], messages: &dyn EdgeMessages) -> ExactSum {
        if self.has_flows() && !self.is_shared() {
            return self.flow_terms(variables, messages);
        }
        dispatch!(Level::new(), simd => self.bound_part(simd, variables, messages))
    }

    /// That of its messages; see [`ErrorBound::raise`](crate::ErrorBound). Flows need none.
    pub(crate) fn raise(&self) -> usize {
        if self.has_flows() { 0 } else { self.edges.functions.error_bound.raise() }
    }

    /// The edges' terms are nowhere negative under the messages of a [`Completion`], so only the variables' are left.
    #[inline(always)]
    fn bound_part<S: Simd>(&self, simd: S, ranges: &[Range<usize>], messages: &dyn EdgeMessages) -> ExactSum {
        let (edges, longest) = (&*self.edges, self.edges.labels().div_ceil(LANES));
        let chunk = if self.sets.are_complete() { (CHUNK_VECTORS / longest).max(1) } else { 1 };
        let mut completion = Completion::new(edges, &self.sets, messages);
        let mut room = [(); 4].map(|()| vec![f64x4::splat(simd, 0.0); chunk * longest]);
        let (mut minima, mut links) = (Vec::with_capacity(ranges.iter().map(Range::len).sum()), Vec::new());
        let (mut ranges, mut variables) = (ranges.iter().filter(|range| !range.is_empty()), 0..0);
        while let Some(Range { start, end }) =
            Some(variables).filter(|rest| !rest.is_empty()).or_else(|| ranges.next().cloned())
        {
            variables = edges.run_end(start).min(end).min(start + chunk)..end;
            let end = variables.start;
            links.clear();
            edges.for_each_at(start, |edge| links.push(edge));
            let vectors = self.sets.count(start).div_ceil(LANES);
            let [costs, terms, magnitudes, summands] =
                room.each_mut().map(|rows| &mut rows[..(end - start) * vectors]);
            if !self.lower_terms(
                simd,
                start,
                &links,
                &mut completion,
                Rows { costs, terms, magnitudes, summands },
            ) {
                return f64::NAN.into();
            }
            for at in 0..end - start {
                minima.push(vectors::least(&terms[at * vectors..][..vectors]));
            }
        }
        let mut bound = ExactSum::default();
        bound.add_all(&minima);
        bound
    }

    /// Writes at most the terms of some variables of a run, from the `first` on, whose `links` these are. False if a
    /// message is faulty.
    ///
    /// A term is a sum of `degree + 1` values, and so is off by `degree u` of their magnitudes; lowering it by that
    /// rounds twice more. A completed message lies above the value that is summed here by at most `3g + u` of its
    /// magnitude at an edge's first variable, and by `g + u` at its second. That of a clique is summed as it is.
    #[inline(always)]
    fn lower_terms<S: Simd>(
        &self,
        simd: S,
        first: usize,
        links: &[Neighbour],
        completion: &mut Completion<'_>,
        Rows { costs, terms, magnitudes, summands }: Rows<'_, S>,
    ) -> bool {
        let (count, share) = (self.sets.count(first), self.edges.functions.error_bound.share);
        let error = (links.len() + self.edges.cliques().most_at_variable() + 2) as f64 * ROUNDOFF;
        let [of_first, of_second] = [3.0 * share, share].map(|share| error + share + 2.0 * ROUNDOFF);
        vectors::load(simd, &self.costs[self.sets.range(first).start..], [count; 2], 1.0, costs);
        for ((term, magnitude), &cost) in terms.iter_mut().zip(&mut *magnitudes).zip(&*costs) {
            (*term, *magnitude) = (cost, f64x4::splat(simd, 0.0));
        }
        for &edge in links {
            let [sign, weight] = if edge.other > first {
                completion.read_run(simd, edge.edge, count, summands);
                [-1.0, 1.0]
            } else {
                completion.transform_run(simd, first, edge, summands);
                [1.0, of_second / of_first]
            };
            for ((term, magnitude), &summand) in terms.iter_mut().zip(&mut *magnitudes).zip(&*summands) {
                *term += summand * sign;
                *magnitude += summand.abs() * weight;
            }
        }
        if !self.edges.cliques().is_empty() {
            let vectors = count.div_ceil(LANES);
            let rows = terms.chunks_exact_mut(vectors).zip(magnitudes.chunks_exact_mut(vectors));
            for ((terms, magnitudes), variable) in rows.zip(first..) {
                for &member in self.edges.cliques().at(variable) {
                    completion.read_run(simd, self.edges.message_of(member), count, &mut summands[..vectors]);
                    for ((term, magnitude), &message) in
                        terms.iter_mut().zip(&mut *magnitudes).zip(&*summands)
                    {
                        *term -= message;
                        *magnitude += message.abs();
                    }
                }
            }
        }
        let mut is_sound = true;
        for ((term, &magnitude), &cost) in terms.iter_mut().zip(&*magnitudes).zip(&*costs) {
            let allowance = magnitude * of_first + cost.abs() * (error + COST_ERROR);
            *term = cost.simd_lt(f64::INFINITY).select(*term - allowance, cost);
            is_sound &= magnitude.simd_lt(MAX_MESSAGE).all_true();
        }
        is_sound
    }
}
