//! The labels that some best labelling may need.

use mrf_bounds::CostRange;
use mrf_core::Model;
use mrf_core::plumbing::{Unary, for_each_weighted, library, unary};

/// A label is left out if it costs more beyond its variable's cheapest than this many times what the variable's factors
/// could save. The excess covers all rounding.
const DOMINANCE: f64 = 1.0 + 1.0 / 16.0;
/// Costs may be off by less than this share of themselves.
const COST_DOUBT: f64 = 1e-14;

pub(super) struct Domains {
    starts: Vec<u32>,
    labels: Vec<u32>,
}

impl Domains {
    /// Each variable keeps a label at least, even a forbidden one.
    pub(super) fn new(model: &Model) -> Self {
        let most_labels =
            (0..model.variable_count()).map(|variable| model.label_count(variable)).max().unwrap_or(1);
        let (mut ranges, mut savings) =
            (vec![f64::NAN; library(model).len()], vec![0.0; model.variable_count()]);
        for_each_weighted(model, |scope, weight, function| {
            if ranges[function].is_nan() {
                let kind = library(model).get(function as u32).kind();
                let values = kind.values(most_labels);
                let CostRange { least, largest } = CostRange::of(&values);
                let range = largest - least + COST_DOUBT * (least.abs() + largest.abs());
                ranges[function] = if values.contains(&f64::INFINITY) { f64::INFINITY } else { range };
            }
            scope.iter().for_each(|&variable| savings[variable as usize] += weight.abs() * ranges[function]);
        });

        let mut domains = Self { starts: vec![0], labels: Vec::new() };
        for (variable, savings) in savings.into_iter().enumerate() {
            let own @ Unary { labels, costs, rest } = unary(model, variable);
            let (least, count) = (own.least(), model.label_count(variable));
            let limit = DOMINANCE * savings + COST_DOUBT * least.abs() + f64::MIN_POSITIVE;
            let is_needed = |cost: f64| cost < f64::INFINITY && cost - least <= limit;
            if least == f64::INFINITY {
                domains.labels.push(0);
            } else if costs.len() < count && is_needed(rest) {
                domains.labels.extend(0..count as u32);
            } else {
                let needed = (0..costs.len()).filter(|&at| is_needed(costs[at]));
                domains.labels.extend(needed.map(|at| labels.map_or(at as u32, |labels| labels[at])));
            }
            domains.starts.push(domains.labels.len() as u32);
        }
        domains
    }

    #[inline]
    pub(super) fn of(&self, variable: usize) -> &[u32] {
        &self.labels[self.starts[variable] as usize..self.starts[variable + 1] as usize]
    }
}
