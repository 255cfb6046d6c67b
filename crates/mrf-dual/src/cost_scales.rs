//! The scales at which a model with wide costs is tried, lowest first.
//!
//! What matters is the size of the costs that the optimum pays. Far smaller ones are noise, and far larger ones
//! are constraints. Arc consistency gives a first guess from below. If that proves too low, the next cost scale is
//! tried.

use crate::graph::Graph;
use crate::survey::{COST_SCALE_SEPARATION, ORDERS, Survey, order, order_limit};
use mrf_bounds::Domains;
use mrf_core::Model;
use rustc_hash::FxHashSet;

/// Engines cope with costs up to this many times a cost scale's largest, so smaller ones are never treated as hard.
const LEAST_BIG_M: f64 = (1 << 21) as f64;
/// Nor are those below this many times the cost scale's largest per term of the model: a good labelling might pay one.
const PER_TERM: f64 = 16.0;

/// A guess at which costs matter.
#[derive(Clone, Copy, Debug)]
pub struct CostScale {
    /// Some cost of about this size must be paid, or no smaller one exists.
    paid: f64,
    /// Costs from here on are treated as hard; infinite if there are none.
    pub big_m: f64,
}

impl CostScale {
    /// The scale for engines, given the model with its big-M costs treated as hard.
    /// The model's sampled typical cost is kept if it is within `trusted_ratio` of what must be paid.
    pub fn typical_cost(&self, working: &Model, trusted_ratio: f64) -> f64 {
        let sampled = working.typical_cost();
        // The largest cost that any term must pay says less about the rest the more terms there are.
        let terms = (working.variable_count() + working.factor_count()) as f64;
        let trusted = self.paid / (trusted_ratio * terms.sqrt())..=self.paid * trusted_ratio;
        if trusted.contains(&sampled) || !Survey::of(working).is_wide { sampled } else { self.paid }
    }
}

/// The sizes of cost in a model whose terms each have a minimum of 0.
#[derive(Debug)]
pub struct CostScales {
    /// For each binary order that holds a cost, the power of two above it; increasing.
    limits: Vec<f64>,
    terms: usize,
}

impl CostScales {
    /// Looks at every cost.
    pub fn of(model: &Model) -> Self {
        let mut occupied = [false; ORDERS];
        let mut mark = |weight: f64, values: &[f64]| {
            let costs = values.iter().map(|value| (weight * value).abs());
            for cost in costs.filter(|cost| cost.is_normal()) {
                occupied[order(cost)] = true;
            }
        };
        mark(1.0, model.unaries());
        let mut seen = FxHashSet::default();
        for factor in model.factors() {
            let kind = factor.kind();
            if kind.table().is_none() || seen.insert((factor.costs_id(), order(factor.weight()))) {
                mark(factor.weight(), &kind.values(model.most_labels(&factor)));
            }
        }
        let limits = (0..ORDERS).filter(|&at| occupied[at]).map(order_limit).collect();
        Self { limits, terms: model.variable_count() + model.factor_count() }
    }

    /// The lowest cost scale whose own costs leave every variable a label; `None` if all costs are 0.
    pub fn first(&self, graph: &Graph<'_>) -> Option<CostScale> {
        let lowest = self.limits.partition_point(|&limit| !Domains::new(graph, limit).make_consistent(graph));
        self.limits.get(lowest).or(self.limits.last()).map(|&paid| self.paying(paid))
    }

    /// The cost scale that pays the least of what this one treats as hard.
    pub fn after(&self, cost_scale: CostScale) -> Option<CostScale> {
        self.limits.iter().find(|&&limit| limit > cost_scale.big_m).map(|&paid| self.paying(paid))
    }

    fn paying(&self, paid: f64) -> CostScale {
        let separation = (1u64 << COST_SCALE_SEPARATION) as f64;
        let largest_own =
            self.limits.iter().copied().rfind(|&limit| limit <= paid * separation).unwrap_or(paid);
        let big_m = largest_own * LEAST_BIG_M.max(PER_TERM * self.terms as f64);
        let any_big_m = self.limits.last().is_some_and(|&limit| limit > big_m);
        CostScale { paid, big_m: if any_big_m { big_m } else { f64::INFINITY } }
    }
}
