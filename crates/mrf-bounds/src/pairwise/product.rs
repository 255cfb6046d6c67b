//! The mean-field bound of a pairwise model, without a factor graph. For any distribution q,
//! `-ln Z <= E_q[energy] - H(q)`.

use super::edges::Neighbour;
use super::model::Pairwise;
use super::sparse::TASK;
use crate::error_bound::{COST_ERROR, ENTROPIC_TERM_ERROR, ROUNDOFF};
use crate::parts::total;
use crate::primal::project_node;
use mrf_core::plumbing::CostFunction;
use mrf_core::{Costs, for_kind};
use mrf_simd::{ExactSum, Lanes, Level, Simd, Total, dispatch, for_lanes, rows};
use std::ops::Range;

impl Pairwise<'_> {
    /// Adds to each label of a variable the mean cost of an edge at it, under the other variable's marginals. It is
    /// infinite where a forbidden pair has mass. Rows must hold all labels.
    #[inline(always)]
    pub fn add_mean_costs<S: Simd>(
        &self,
        simd: S,
        variable: usize,
        edge: Neighbour,
        marginals: &[f64],
        means: &mut [f64],
    ) {
        let (factor, masses) = (self.edges.factor(edge), &marginals[self.sets.range(edge.other)]);
        if let Some([equal, unequal]) =
            factor.kind().potts().map(|[equal, unequal]| [edge.weight * equal, edge.weight * unequal])
            && equal.is_finite()
            && unequal.is_finite()
            && masses.len() == means.len()
        {
            for_lanes!(simd, means.len(), |l, at| {
                let mass = l.load(masses, at);
                l.store(
                    means,
                    at,
                    l.load(means, at) + (l.splat(equal) * mass + l.splat(unequal) * (l.splat(1.0) - mass)),
                );
            });
            return;
        } else if let Costs::Table { values, .. } = factor.costs()
            && self.edges.extremes(self.edges.function(edge.edge))[1].is_finite()
        {
            if variable < edge.other {
                for (mean, row) in means.iter_mut().zip(values.chunks_exact(masses.len())) {
                    let mut sum = Total::new(simd);
                    for_lanes!(simd, row.len(), |l, at| {
                        l.add_to(&mut sum, l.load(masses, at) * l.load(row, at))
                    });
                    *mean += edge.weight * sum.get();
                }
            } else {
                for (&mass, row) in masses.iter().zip(values.chunks_exact(means.len())) {
                    rows::add_scaled(simd, means, edge.weight * mass, row);
                }
            }
            return;
        }
        for_kind!(factor.kind(), kind => for (other, &mass) in masses.iter().enumerate().filter(|(_, mass)| **mass > 0.0) {
            for (own, mean) in means.iter_mut().enumerate() {
                let cost = if variable < edge.other { kind.at_pair(own, other) } else { kind.at_pair(other, own) };
                *mean += mass * (edge.weight * cost);
            }
        });
    }

    /// Projects node marginals in place, and gives `E[energy] - H` of their product, rounded up.
    pub(crate) fn product_value(&self, marginals: &mut [f64]) -> f64 {
        let project =
            |variable| project_node(&mut marginals[self.sets.range(variable)], self.unary(variable)).is_ok();
        if !self.has_all_labels() || !(0..self.edges.variables()).all(project) {
            return f64::INFINITY;
        }
        let part = |variables| dispatch!(Level::new(), simd => self.product_part(simd, variables, marginals));
        Some(total(self.model, &[self.sum_parts(TASK, part)]).up())
            .filter(|value| !value.is_nan())
            .unwrap_or(f64::INFINITY)
    }

    /// An edge's mean is a sum of sums, whose terms' magnitudes add up to at most the mean plus twice its most negative
    /// cost.
    #[inline(always)]
    fn product_part<S: Simd>(&self, simd: S, variables: Range<usize>, marginals: &[f64]) -> ExactSum {
        let (mut value, mut means, mut later) = (ExactSum::default(), Vec::new(), Vec::new());
        for variable in variables {
            let (masses, unary) = (&marginals[self.sets.range(variable)], self.unary(variable));
            later.clear();
            self.edges.for_each_later(variable, |edge| later.push(edge));
            means.clear();
            means.resize(masses.len(), 0.0);
            let (mut negative, mut roundings) = (0.0, masses.len() + 4);
            for &edge in &later {
                self.add_mean_costs(simd, variable, edge, marginals, &mut means);
                let least = self.edges.least_cost(edge);
                negative += (-least).max(0.0);
                roundings += self.sets.count(edge.other) + 3;
            }
            let (mut sum, mut magnitude) = (Total::new(simd), Total::new(simd));
            for_lanes!(simd, masses.len(), |l, at| {
                let (mass, zero) = (l.load(masses, at), l.splat(0.0));
                let (cost, mean, log) = (l.load(unary, at), l.load(&means, at), l.ln(mass));
                l.add_to(&mut sum, l.if_less(zero, mass, mass * (cost + mean + log), zero));
                l.add_to(
                    &mut magnitude,
                    l.if_less(zero, mass, mass * (l.abs(cost) + l.abs(mean) - log), zero),
                );
            });
            value.add(sum.get());
            value.add(
                (ENTROPIC_TERM_ERROR + COST_ERROR + roundings as f64 * ROUNDOFF)
                    * (magnitude.get() + 2.0 * negative),
            );
        }
        value
    }
}
