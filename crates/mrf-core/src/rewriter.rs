//! Models that are made from others.

use crate::costs::Kind;
use crate::library::extent;
use crate::model::Grid;
use crate::unaries::{gathered, less_minima};
use crate::{Costs, Factor, Model};
use mrf_simd::ExactSum;
use rustc_hash::FxHashMap;
use std::sync::{Arc, OnceLock};

/// The model without its constant and its variables' least costs, and the sum of those. It has no limit and no
/// rounding error either.
pub fn without_unary_minima(model: &Model) -> (Model, ExactSum) {
    let (unaries, minima) = less_minima(model);
    let shifted = Model {
        unaries,
        factors: model.factors.clone(),
        grid: model.grid.clone(),
        library: model.library.clone(),
        forbids_tuples: model.forbids_tuples,
        ..Rewriter::new(model, Vec::new()).finish()
    };
    (shifted, minima.plus(model.constant))
}

/// Some variables, which must increase and have as many labels each, with other unary costs and the factors among them. What is
/// left of a grid stays one, unless it has no edges.
pub fn among(model: &Model, variables: &[u32], unaries: Vec<f64>) -> Model {
    let labels = unaries.len() / variables.len().max(1);
    let starts = (0..=variables.len()).map(|variable| (variable * labels) as u32).collect();
    let mut own = Model {
        library: model.library.clone(),
        forbids_tuples: model.forbids_tuples,
        ..Model::without_factors(starts, unaries)
    };
    if let Some(Grid { edges, function }) = &model.grid {
        let edges = Some(Arc::new(edges.among(variables))).filter(|edges| edges.count() > 0);
        if let Some(edges) = edges {
            (own.grid, own.factors) = (Some(Grid { edges, function: *function }), OnceLock::new());
        }
        return own;
    }
    let (mut numbers, mut scope) = (vec![None; model.variable_count()], Vec::new());
    variables.iter().zip(0u32..).for_each(|(&variable, number)| numbers[variable as usize] = Some(number));
    for factor in model.factors() {
        scope.clear();
        scope.extend(factor.scope().iter().map_while(|&variable| numbers[variable as usize]));
        if scope.len() == factor.scope().len() {
            own.list_mut().push(&scope, factor.weight(), factor.costs_id() as u32);
        }
    }
    own
}

/// Makes a model from another: with its variables and scopes, and so the same layout of messages, but other
/// costs, or with more or fewer variables. Costs are stored as they are, without validation or recognition.
#[derive(Debug)]
pub struct Rewriter {
    model: Model,
    known: FxHashMap<u64, u32>,
    forbids: Vec<bool>,
}

impl Rewriter {
    /// Starts with these unary costs, no constant and no factors.
    pub fn new(source: &Model, unaries: Vec<f64>) -> Self {
        let model = Model {
            grid_shape: source.grid_shape.clone(),
            mask: source.mask.clone(),
            misjudgement: source.misjudgement,
            ..Model::without_factors(source.label_starts.clone(), unaries)
        };
        Self { model, known: FxHashMap::default(), forbids: Vec::new() }
    }

    /// Starts with the source's constant and unary costs, and further variables with these costs.
    /// Their labels must fit in `u32` with the source's.
    pub fn extending(source: &Model, further: impl IntoIterator<Item = Vec<f64>>) -> Self {
        let (mut starts, mut unaries) = (source.label_starts.clone(), source.unaries().to_vec());
        for costs in further {
            mrf_stop::count(8 + costs.len());
            unaries.extend(costs);
            starts.push(unaries.len() as u32);
        }
        Self::relabelling(source, starts, unaries)
    }

    /// Starts with the unary costs of some of the source's variables in this order, and with its whole rounding error.
    pub fn of_variables(source: &Model, variables: &[u32]) -> Self {
        let (starts, unaries) = gathered(source, variables);
        let model = Model {
            rounding: source.rounding,
            misjudgement: source.misjudgement,
            ..Model::without_factors(starts, unaries)
        };
        Self { model, known: FxHashMap::default(), forbids: Vec::new() }
    }

    /// Starts with other labels and these unary costs, and with the source's constant.
    pub(crate) fn relabelling(source: &Model, starts: Vec<u32>, unaries: Vec<f64>) -> Self {
        let mut rewriter = Self::of_rows(source, starts, unaries);
        rewriter.model.constant = source.constant;
        rewriter
    }

    /// The same without the constant.
    pub fn of_rows(source: &Model, starts: Vec<u32>, unaries: Vec<f64>) -> Self {
        let model = Model { misjudgement: source.misjudgement, ..Model::without_factors(starts, unaries) };
        Self { model, known: FxHashMap::default(), forbids: Vec::new() }
    }

    /// Stores a cost function and returns its number.
    pub fn store(&mut self, costs: Costs<'_>) -> u32 {
        let id = Arc::make_mut(&mut self.model.library).intern(costs, &mut self.known);
        if id as usize == self.forbids.len() {
            self.forbids.push(extent(costs).1);
        }
        id
    }

    /// Stores a function that [lists its costs](crate::plumbing::CostFunction::lists_costs), with each one changed.
    pub fn store_changed(&mut self, kind: Kind<'_>, change: impl Fn(f64) -> f64) -> u32 {
        assert!(kind.lists_costs());
        let costs: Vec<f64> = kind.parameters().iter().copied().map(change).collect();
        self.store(kind.with_parameters(&costs))
    }

    /// Adds a factor over the scope of `like`. Factors must come in the source's order.
    pub fn push(&mut self, like: &Factor<'_>, weight: f64, function: u32) {
        self.push_over(like.scope(), weight, function);
    }

    /// Adds a factor over an increasing scope. Factors must come in the order of their scopes.
    pub fn push_over(&mut self, scope: &[u32], weight: f64, function: u32) {
        mrf_stop::count(8 * scope.len());
        self.model.forbids_tuples |= self.forbids[function as usize];
        self.model.list_mut().push(scope, weight, function);
    }

    /// The model, with the edges and the weights of `source`'s grid if it has one and no factor was added. They then
    /// have this function. Other factors become a grid if they can.
    pub fn finish_as_grid(mut self, source: &Model, function: u32) -> Model {
        match &source.grid {
            Some(grid) if self.model.factor_count() == 0 => {
                self.model.forbids_tuples = self.forbids[function as usize];
                self.model.grid = Some(Grid { edges: grid.edges.clone(), function });
                self.model.factors = OnceLock::new();
            }
            _ => self.model.recognize_grid(),
        }
        self.model
    }

    /// The model.
    pub fn finish(self) -> Model {
        self.model
    }
}
