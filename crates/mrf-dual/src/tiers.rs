//! The scales at which a model with wide costs is tried, lowest first.
//!
//! What matters is the size of the costs that the optimum pays. Far smaller ones are noise, and far larger ones
//! are constraints. Arc consistency gives a first guess from below. If that proves too low, the next tier is tried.

use crate::graph::Graph;
use crate::survey::{ORDERS, Survey, TIER_SEPARATION, order, order_limit};
use mrf_bounds::Domains;
use mrf_core::Model;
use rustc_hash::FxHashSet;

/// Engines cope with costs up to this many times a tier's largest, so smaller ones are never set aside.
const LEAST_DEAR: f64 = (1 << 21) as f64;
/// Nor are those below this many times the tier's largest per term of the model: a good labelling might pay one.
const PER_TERM: f64 = 16.0;

/// A guess at which costs matter.
#[derive(Clone, Copy, Debug)]
pub struct Tier {
    /// Some cost of about this size must be paid, or no smaller one exists.
    paid: f64,
    /// Costs from here on are set aside as forbidden; infinite if there are none.
    pub dear: f64,
}

impl Tier {
    /// The scale for engines, given the model with this tier's dear costs set aside.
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
pub struct Tiers {
    /// For each binary order that holds a cost, the power of two above it; increasing.
    limits: Vec<f64>,
    terms: usize,
}

impl Tiers {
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

    /// The lowest tier whose own costs leave every variable a label; `None` if all costs are 0.
    pub fn first(&self, graph: &Graph<'_>) -> Option<Tier> {
        let lowest = self.limits.partition_point(|&limit| !Domains::new(graph, limit).make_consistent(graph));
        self.limits.get(lowest).or(self.limits.last()).map(|&paid| self.paying(paid))
    }

    /// The tier that pays the least of what this one sets aside.
    pub fn after(&self, tier: Tier) -> Option<Tier> {
        self.limits.iter().find(|&&limit| limit > tier.dear).map(|&paid| self.paying(paid))
    }

    fn paying(&self, paid: f64) -> Tier {
        let separation = (1u64 << TIER_SEPARATION) as f64;
        let largest_own =
            self.limits.iter().copied().rfind(|&limit| limit <= paid * separation).unwrap_or(paid);
        let dear = largest_own * LEAST_DEAR.max(PER_TERM * self.terms as f64);
        let any_dear = self.limits.last().is_some_and(|&limit| limit > dear);
        Tier { paid, dear: if any_dear { dear } else { f64::INFINITY } }
    }
}
