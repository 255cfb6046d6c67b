//! What each label costs under a dual point, and moving that reduced cost around.

use crate::ascent::Ascent;
use crate::graph::Graph;
use crate::schedule::Direction;
use mrf_bounds::kinds::Scratch;
use mrf_bounds::split_by;
use mrf_simd::{Level, Simd, dispatch, rows};
use rayon::prelude::*;
use std::ops::Range;

/// The sweeps, there and back, that spread reduced cost. More spread it further, and take longer.
const SPREADING_SWEEPS: usize = 6;
/// The share of its belief that a variable keeps in them. More leaves less for the terms further on.
const RETAINED: f64 = 0.3;

impl Graph<'_> {
    /// Leaves every term part of the reduced cost around it, so that a sure label is strictly best in all its terms.
    pub fn spread_reduced_cost(&self, messages: &mut [f64]) {
        for direction in [Direction::Forward, Direction::Backward].repeat(SPREADING_SWEEPS) {
            self.ascend(messages, direction, Ascent { retained: RETAINED, ..Ascent::default() });
        }
    }

    /// Shifts each message to 0 at a labelling of finite energy. The bound stays, and the terms of that labelling
    /// become the costs themselves, which keeps their rounding errors as small as they can be.
    pub fn centre_on(&self, labels: &[usize], messages: &mut [f64]) {
        for (variable, &label) in labels.iter().enumerate() {
            let own = &mut messages[self.message_start(variable)..self.message_start(variable + 1)];
            mrf_stop::count(own.len());
            for message in own.chunks_exact_mut(self.model().label_count(variable)) {
                let centre = message[label];
                for value in message.iter_mut() {
                    *value -= centre;
                }
            }
        }
    }

    /// Turns each variable's reduced costs into equal masses on its labels that are nearly tied for the best.
    pub fn spread_over_ties(&self, reduced_costs: &mut [f64], tie: f64) {
        for variable in 0..self.model().variable_count() {
            let row = &mut reduced_costs[self.model().label_range(variable)];
            let mass = 1.0 / row.iter().filter(|&&reduced_cost| reduced_cost <= tie).count() as f64;
            for reduced_cost in row.iter_mut() {
                *reduced_cost = if *reduced_cost <= tie { mass } else { 0.0 };
            }
        }
    }

    /// A variable's reparametrised costs, infinite for dead labels.
    pub fn node_term(&self, variable: usize, messages: &[f64], term: &mut [f64]) {
        let unary = self.unary(variable);
        term.copy_from_slice(unary);
        for message in self.messages_at(variable, messages).chunks_exact(unary.len()) {
            for (cost, message) in term.iter_mut().zip(message) {
                *cost = if cost.is_finite() { *cost - message } else { *cost };
            }
        }
    }

    /// For every label: how much the terms at its variable must rise if it replaces the variable's best.
    pub fn label_reduced_costs(&self, messages: &[f64], reduced_costs: &mut [f64]) {
        let parts = split_by(self.chunks(), reduced_costs, |variable| self.label_start(variable));
        self.chunks().par_iter().zip(parts).for_each(|(chunk, part)| {
            dispatch!(Level::new(), simd => self.chunk_reduced_costs(simd, chunk.clone(), messages, part));
        });
    }

    #[inline(always)]
    fn chunk_reduced_costs<S: Simd>(
        &self,
        simd: S,
        variables: Range<usize>,
        messages: &[f64],
        mut reduced_costs: &mut [f64],
    ) {
        let mut best = Vec::new();
        let mut scratch = Scratch::default();
        for variable in variables {
            let unary = self.unary(variable);
            let reduced_cost = reduced_costs.split_off_mut(..unary.len()).unwrap_or_default();
            reduced_cost.copy_from_slice(unary);
            best.resize(unary.len(), 0.0);
            for edge in self.edges_at(variable) {
                self.min_marginal(simd, edge, messages, &mut best, &mut scratch);
                rows::add_scaled(simd, reduced_cost, 1.0, &best);
            }
            rows::normalize(simd, reduced_cost);
        }
    }
}
