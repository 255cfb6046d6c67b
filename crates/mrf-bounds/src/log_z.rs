//! An upper bound on ln Z from any messages and any cover of the factors by T rooted forests.
//!
//! Along one forest, the entropy of a distribution is at most that of the roots plus that of each factor's
//! children given its parent. The mean of these T bounds is concave on the local polytope, and its dual gives
//!
//! ```text
//! -ln Z >= sum_v softmin_{k_v / T} t_v  +  sum_f min_{parent's label} softmin_{1 / T} t_f,
//! ```
//!
//! where `k_v` counts the forests in which v is a root, and `softmin_r t = -r ln sum exp(-t / r)`.
//!
//! Source: Wainwright, Jaakkola and Willsky (2005), "A new class of upper bounds on the log partition function".

use crate::error_bound::{COST_ERROR, ErrorBound, MAX_MESSAGE, ROUNDOFF};
use crate::graph::{FactorGraph, Rows};
use crate::kinds::{self, Scratch};
use crate::parts::lower_total;
use mrf_simd::{ExactSum, Level, Simd, dispatch, rows};
use rayon::prelude::*;
use smallvec::SmallVec;
use std::ops::Range;

/// A factor in a rooted forest.
#[derive(Clone, Copy, Debug)]
pub struct ForestFactor {
    /// The factor's number.
    pub factor: usize,
    /// The place in its scope of the variable that is nearest to the root.
    pub parent_position: usize,
}

/// A verified cover of a feasible graph's factors by rooted forests.
#[derive(Debug)]
pub struct Forests<'a> {
    pub(crate) graph: &'a FactorGraph<'a>,
    count: usize,
    parent_positions: Vec<usize>,
    /// Per variable: in how many forests it is a root.
    roots: Vec<usize>,
    error_bound: ErrorBound,
}

impl<'a> Forests<'a> {
    /// `None` unless there is a forest, each factor lies in one, and each link's children are new to its forest.
    pub fn new(graph: &'a FactorGraph<'a>, forests: &[Vec<ForestFactor>]) -> Option<Self> {
        let model = graph.model();
        let mut parent_positions = vec![None; model.factor_count()];
        let mut roots = vec![forests.len(); model.variable_count()];
        let mut last_forest = vec![usize::MAX; model.variable_count()];
        for (forest, links) in forests.iter().enumerate() {
            for link in links {
                let earlier_position = parent_positions.get_mut(link.factor)?.replace(link.parent_position);
                if earlier_position.is_some() {
                    return None;
                }
                let scope = model.factor(link.factor).scope();
                let parent = *scope.get(link.parent_position)?;
                for &variable in scope {
                    let seen = std::mem::replace(&mut last_forest[variable as usize], forest) == forest;
                    if variable != parent {
                        if seen {
                            return None;
                        }
                        roots[variable as usize] -= 1;
                    }
                }
            }
        }
        let parent_positions = parent_positions.into_iter().collect::<Option<_>>()?;
        let error_bound = ErrorBound::for_soft_minima(model);
        (!forests.is_empty()).then_some(Self {
            graph,
            count: forests.len(),
            parent_positions,
            roots,
            error_bound,
        })
    }

    /// At most `-ln Z` of the stored costs; `-inf` if a message is NaN or far too large.
    pub fn bound(&self, messages: &[f64]) -> f64 {
        let lowered = mrf_stop::mapped(messages.len(), |at| self.error_bound.lower_message(messages[at]));
        let part = |chunk: &Range<usize>| {
            let variables = chunk.clone();
            dispatch!(Level::new(), simd => self.bound_part(simd, variables, messages, &lowered))
        };
        let parts: Vec<ExactSum> = self.graph.chunks().par_iter().map(part).collect();
        lower_total(self.graph.model(), &parts)
    }

    #[inline(always)]
    fn bound_part<S: Simd>(
        &self,
        simd: S,
        variables: Range<usize>,
        messages: &[f64],
        lowered: &[f64],
    ) -> ExactSum {
        let graph = self.graph;
        let model = self.graph.model();
        let mut bound = ExactSum::default();
        let mut row = Vec::new();
        let mut scratch = Scratch::default();
        for variable in variables {
            let unary = graph.unary(variable);
            let own = graph.messages_at(variable, messages);
            row.clear();
            for (label, &cost) in unary.iter().enumerate() {
                let taken = own.iter().skip(label).step_by(unary.len());
                if !taken.clone().all(|&m| m > -MAX_MESSAGE && (m < MAX_MESSAGE || cost.is_infinite())) {
                    return f64::NAN.into();
                }
                let term = taken.map(|message| -message).chain([cost, -COST_ERROR * cost.abs()]);
                row.push(if cost.is_finite() { term.collect::<ExactSum>().down() } else { cost });
            }
            bound.add(match self.roots[variable] {
                0 => rows::min(simd, &row),
                roots => {
                    let rho = self.temperature(roots);
                    self.lower_soft_minimum(rows::soft_min(simd, &row, rho), rho, row.len() as f64, row.len())
                }
            });
            for edge in graph
                .edges_at(variable)
                .iter()
                .filter(|edge| edge.position() == self.parent_positions[edge.factor()])
            {
                let factor = model.factor(edge.factor());
                let rho = self.temperature(1);
                let inputs: SmallVec<[&[f64]; 8]> = graph.inputs(edge, lowered);
                kinds::soft_min_marginal(
                    simd,
                    &factor,
                    edge.position(),
                    &inputs,
                    rho,
                    &mut row,
                    &mut scratch,
                );
                let message =
                    lowered.row(graph.factor_messages(edge.factor())[edge.position()] as usize, row.len());
                let tuples = inputs.iter().map(|input| input.len().max(1) as f64).product();
                let additions = crate::error_bound::roundings(model, &factor).summed_weights;
                let least = rows::min_of_sum(simd, &row, 1.0, message);
                bound.add(self.lower_soft_minimum(least, rho, tuples, additions));
            }
        }
        bound
    }

    /// `share / T`, rounded up: a soft minimum falls as its temperature rises.
    fn temperature(&self, share: usize) -> f64 {
        let rho = share as f64 / self.count as f64;
        if self.count.is_power_of_two() { rho } else { rho.next_up() }
    }

    /// A soft minimum s of K entries moves by the mean of their errors under its own weights, and under those
    /// the mean of `|t|` is at most `|s| + 2 rho ln K`. That replaces `|m|` in [`ErrorBound`]. The exponentials,
    /// the logarithm and each step of a structured kernel are off by a few `u`, which `4 g` covers, and each
    /// addition of weights by one `u`. Those errors are relative to the sum of weights, so they count `rho` times.
    fn lower_soft_minimum(&self, value: f64, rho: f64, entries: f64, additions: usize) -> f64 {
        let log_entries = entries.ln().min(f64::from(u32::MAX));
        let spread = self.error_bound.share * (4.0 + 2.0 * log_entries) + additions as f64 * ROUNDOFF;
        self.error_bound.lower_minimum(value - rho * spread)
    }
}
