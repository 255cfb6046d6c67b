//! Between values per copy, values per variable, and messages.

use crate::decomposition::Decomposition;
use mrf_dual::{Damper, Direction};

/// A copy keeps this share of a huge unary cost: far above a rounding error, so its sum does not cancel to noise.
const HELD_SHARE: f64 = 1e-9;

impl Decomposition<'_> {
    /// The mean over each variable's copies, laid out like the unary costs.
    pub fn mean(&self, per_copy: &[f64], means: &mut [f64]) {
        means.fill(0.0);
        for (variable, range) in self.copies() {
            let mean = &mut means[self.graph.model().label_range(variable)];
            for (mean, value) in mean.iter_mut().zip(&per_copy[range]) {
                *mean += self.shares[variable] * value;
            }
        }
    }

    /// Subtracts the mean over each variable's copies, and returns those means.
    pub fn center(&self, per_copy: &mut [f64]) -> Vec<f64> {
        let mut means = vec![0.0; self.graph.model().unaries().len()];
        self.mean(per_copy, &mut means);
        for (variable, range) in self.copies() {
            let mean = &means[self.graph.model().label_range(variable)];
            for (value, mean) in per_copy[range].iter_mut().zip(mean) {
                *value -= mean;
            }
        }
        means
    }

    /// Writes messages whose lower bound is at least `U(lambda)`.
    pub fn to_messages(&self, lambda: &[f64], messages: &mut [f64]) {
        self.to_soft_messages(lambda, 0.0, messages);
    }

    /// Writes the messages of the trees at temperature `rho`. Plumbing for the bound on ln Z.
    #[doc(hidden)]
    pub fn to_soft_messages(&self, lambda: &[f64], rho: f64, messages: &mut [f64]) {
        let (_, trees) = self.run(lambda, rho, Some(Damper::new(self.graph)), &mut [], |program, _| {
            // Each child hands its subtree's cost to the factor, which hands its minima on to the parent.
            let mut values = Vec::new();
            let mut places = Vec::new();
            let mut upward = &program.messages[..];
            for link in program.links().iter().rev() {
                for (position, &place) in self.graph.factor_messages(link.factor).iter().enumerate() {
                    let belief = &program.beliefs[program.range(link.copy(position))];
                    let start = values.len();
                    if position == link.position {
                        let message = upward.split_off(..belief.len()).unwrap_or_default();
                        values
                            .extend(message.iter().map(|&cost| if cost.is_finite() { -cost } else { cost }));
                    } else {
                        values.extend_from_slice(belief);
                    }
                    places.push((place as usize, start..values.len()));
                }
            }
            (values, places)
        });
        for (values, places) in trees {
            for (place, range) in places {
                messages[place..][..range.len()].copy_from_slice(&values[range]);
            }
        }
    }

    /// Multipliers whose `U` is at least the messages' lower bound.
    ///
    /// Each copy takes the messages of its own factors. What is left of the unary cost goes to the copies at
    /// which a sweep in direction `last` ends, or to all if there is none.
    pub fn from_messages(&self, messages: &[f64], last: Direction) -> Vec<f64> {
        let graph = self.graph;
        let model = self.graph.model();
        let mut lambda = vec![0.0; self.dimension()];
        let mut are_last = vec![true; self.variables.len()];
        let mut left: Vec<f64> =
            (0..model.variable_count()).flat_map(|variable| graph.unary(variable)).copied().collect();
        for link in &self.links {
            for (position, &place) in graph.factor_messages(link.factor).iter().enumerate() {
                let copy = link.copy(position);
                let variable = self.variables[link.copy(position)] as usize;
                let edge = (place as usize - graph.message_start(variable)) / model.label_count(variable);
                are_last[copy] &= !graph.is_ahead(variable, &graph.edges_at(variable)[edge], last);
                let targets = lambda[self.range(copy)].iter_mut().zip(&mut left[model.label_range(variable)]);
                for ((lambda, left), message) in targets.zip(&messages[place as usize..]) {
                    *lambda += message;
                    *left -= message;
                }
            }
        }
        let mut last_copies = vec![0.0; model.variable_count()];
        for (&variable, &is_last) in self.variables.iter().zip(&are_last) {
            last_copies[variable as usize] += f64::from(is_last);
        }
        for ((variable, range), is_last) in self.copies().zip(are_last) {
            let share = if last_copies[variable] > 0.0 {
                f64::from(is_last) / last_copies[variable]
            } else {
                self.shares[variable]
            };
            let sources = left[model.label_range(variable)].iter().zip(graph.unary(variable));
            for (lambda, (left, unary)) in lambda[range].iter_mut().zip(sources) {
                let moved = if unary.abs() > graph.huge_cost() { unary * (1.0 - HELD_SHARE) } else { *unary };
                let own_share = self.shares[variable] * moved;
                *lambda = if unary.is_finite() { *lambda + share * left - own_share } else { 0.0 };
            }
        }
        self.center(&mut lambda);
        lambda
    }
}
