//! What mrflp's other crates need of a model, and users do not. It may change in any release.

pub use crate::budget::{Budget, Held};
pub use crate::changes::generations;
pub use crate::connectivity::{breadth_first, components, for_each_weighted, is_full_grid, link_count};
pub use crate::costs::*;
pub use crate::disjoint_sets::DisjointSets;
pub use crate::edge_list::{EdgeList, edge_list, sole_costs, sole_costs_id};
pub use crate::energy::{add_cost, are_valid, exact_energy};
pub use crate::grid_edges::GridEdges;
pub use crate::grid_errors::channels_first_doubt;
pub use crate::grid_recognition::grid_of_factors;
pub use crate::library::Library;
pub use crate::model::VISIT_WORK;
pub use crate::presolve::{KeptLabels, Origin, Presolve, Presolved};
pub use crate::recognize::as_distance;
pub use crate::rewriter::{Rewriter, among, without_unary_minima};
pub use crate::scale::{sample_size, spread_sample};
pub use crate::sizes::Sizes;
pub use crate::step::Step;
pub use crate::tuples::{for_each_tuple, tabulate, tuple_count, tuple_place};
pub use crate::unaries::{
    FEWEST_SPARSE_LABELS, SPARSE_OVERHEAD, Unary, has_sparse_unaries, label_total, shared_unaries,
    stored_unaries, unary, with_unaries_of,
};

pub use mrf_simd::flushes_to_zero;

use crate::grid::AnyWeights;
use crate::model::Factors;
use crate::unaries;
use crate::{Error, Factor, Model, ModelBuilder};
use mrf_simd::is_flushed;
use ndarray::ArrayViewD;
use smallvec::SmallVec;
use std::sync::Arc;

/// The hashes of so many tables stay in the cache.
const LATEST_TABLES: usize = 1 << 13;

/// The edges and the cost function of a model whose factors are a grid's. All its variables have one label count.
pub fn grid(model: &Model) -> Option<(&Arc<GridEdges>, Costs<'_>)> {
    model.grid.as_ref().map(|grid| (&grid.edges, model.library.get(grid.function)))
}

/// The model's cost functions, by their [numbers](Factor::costs_id). Some may be of no factor.
pub fn library(model: &Model) -> &Arc<Library> {
    &model.library
}

/// Whether some factor passes a test. Only those whose functions [name labels](Kind::names_labels) are tried, so most models
/// need no pass over their factors.
pub fn has_large_factor(model: &Model, test: impl Fn(&Factor<'_>) -> bool) -> bool {
    model.grid.is_none()
        && model.library.has(|kind| kind.names_labels())
        && model.factors().any(|factor| factor.kind().names_labels() && test(&factor))
}

/// Whether some factor is a count per label.
pub fn has_count_per_label(model: &Model) -> bool {
    has_large_factor(model, |factor| matches!(factor.kind(), Kind::CountPerLabel(_)))
}

/// A model's factors over two variables, as a grid if they are one. It has no unary costs, but forbids every label.
pub fn edges_alone(model: &Model) -> Model {
    let (mut factors, mut unaries) = (Factors::new(), unaries::Sparse::new());
    for factor in model.factors().filter(|factor| factor.scope().len() == 2) {
        factors.push(factor.scope(), factor.weight(), factor.costs_id() as u32);
    }
    unaries.add_empty_rows(model.variable_count());
    let mut edges = Model {
        factors: factors.into(),
        library: model.library.clone(),
        grid_shape: model.grid_shape.clone(),
        mask: model.mask.clone(),
        ..Model::without_factors(model.label_starts.clone(), unaries)
    };
    edges.recognize_grid();
    edges
}

/// The scopes of all factors end to end, and where each starts, with their total length last.
pub fn flat_scopes(model: &Model) -> (&[u32], &[u32]) {
    (&model.list().variables, &model.list().starts)
}

/// The label counts of a factor's variables.
#[inline]
pub fn shape_of(model: &Model, factor: &Factor<'_>) -> SmallVec<[usize; 4]> {
    mrf_stop::count(factor.scope().len());
    factor.scope().iter().map(|&variable| model.label_count(variable as usize)).collect()
}

/// Each factor with what `summarize` makes of its function's [values](CostFunction::values). A function that
/// several factors share is seldom summarised twice.
pub fn summaries<T: Copy>(
    model: &Model,
    summarize: impl Fn(&[f64]) -> T,
) -> impl Iterator<Item = (Factor<'_>, T)> {
    let mut known: Vec<Option<(usize, T)>> = vec![None; model.library.len()];
    model.factors().map(move |factor| {
        let labels = model.most_labels(&factor);
        let entry = &mut known[factor.costs_id()];
        entry.take_if(|(own, _)| *own != labels);
        (factor, entry.get_or_insert_with(|| (labels, summarize(&factor.kind().values(labels)))).1)
    })
}

/// A pairwise factor that belongs to no model.
#[inline(always)]
pub fn detached_factor(weight: f64, costs: Costs<'_>) -> Factor<'_> {
    Factor::detached(weight, costs)
}

/// [`ModelBuilder::grid`] or [`ModelBuilder::masked_grid`] for unary costs of any type, without a copy in `f64`.
pub fn grid_builder<T: Copy + PartialOrd + Into<f64>>(
    unaries: ArrayViewD<'_, T>,
    mask: Option<ArrayViewD<'_, bool>>,
) -> Result<ModelBuilder, Error> {
    ModelBuilder::grid_of(unaries, mask)
}

/// [`ModelBuilder::set_grid_shape`] with a [mask](Model::grid_mask).
pub fn set_masked_shape(
    builder: &mut ModelBuilder,
    shape: &[usize],
    is_inside: Vec<bool>,
) -> Result<(), Error> {
    builder.set_cells(shape, Some(is_inside))
}

/// The same for a model that is no grid, with a row of costs for each variable.
pub fn rows_builder<T: Copy + PartialOrd + Into<f64>>(
    unaries: ArrayViewD<'_, T>,
) -> Result<ModelBuilder, Error> {
    ModelBuilder::for_array(unaries, None)
}

/// The costs of [`ModelBuilder::add_all_different`], as that builder takes them.
pub fn all_different(
    builder: &ModelBuilder,
    scope: &[usize],
    except: Option<usize>,
) -> Result<OwnedCosts, String> {
    builder.all_different(scope, except)
}

/// The largest label count among those of these variables that a builder has, and at least 1.
pub fn most_labels(builder: &ModelBuilder, variables: &[usize]) -> usize {
    builder.most_labels(variables)
}

/// Makes a builder store tables as they are, and look for no structure in them.
pub fn keep_tables(builder: &mut ModelBuilder) {
    builder.keeps_tables = true;
}

/// The same for sparse tables over two variables.
pub fn keep_sparse_edges(builder: &mut ModelBuilder) {
    builder.keeps_sparse_edges = true;
}

/// A model that was rewritten from another, with that one's limit on the energy and its rounding error.
pub fn with_limit_of(model: Model, source: &Model) -> Model {
    Model { energy_limit: source.energy_limit, rounding: source.rounding, ..model }
}

/// Makes room for this many more different tables of this length, so that adding them moves nothing. Only the
/// latest are then searched for an equal one, since a search among all would wait for memory.
pub fn reserve_tables(builder: &mut ModelBuilder, tables: usize, len: usize) {
    std::sync::Arc::make_mut(&mut builder.model.library).reserve(tables, len);
    builder.most_known = LATEST_TABLES;
}

/// [`ModelBuilder::add_grid_steps`] for arrays of any type, without a copy in `f64`.
pub fn add_weighted_grid<'a, T: Copy + Into<f64>>(
    builder: &mut ModelBuilder,
    steps: &[Vec<isize>],
    costs: Costs<'_>,
    weights: &'a [ArrayViewD<'a, T>],
) -> Result<(), Error> {
    builder.add_grid(steps, costs, AnyWeights::PerStep(weights))
}

/// Lets a builder make tables of only this many entries more, by transposing and summing those that it is given.
/// The error for more ends with `advice`.
pub fn limit_new_entries(builder: &mut ModelBuilder, entries: usize, advice: &'static str) {
    (builder.spare_entries, builder.advice) = (entries, advice);
}

/// What is left of that limit.
pub fn spare_entries(builder: &ModelBuilder) -> usize {
    builder.spare_entries
}

/// The absolute part of how far the stored costs of any labelling can be from those that were given.
/// The rest is at most `3u` of each cost's excess over its term's least, with `u = 2^-53`.
pub fn rounding_error(model: &Model) -> f64 {
    model.rounding.error
}

/// An error if this thread would take a factor's weight or one of its costs for 0, since their product need not be small.
pub fn check_flushing(model: &Model) -> Result<(), Error> {
    let is_lost = || {
        model.library.has(|kind| kind.parameters().iter().copied().any(is_flushed))
            || match &model.grid {
                Some(grid) => !grid.edges.all_weights(|weight| !is_flushed(weight)),
                None => model.list().weights.iter().copied().any(is_flushed),
            }
    };
    if flushes_to_zero() && is_lost() {
        let cause =
            "another library has set flush-to-zero, and a factor has a subnormal weight or cost; make that 0";
        return Err(Error::Invalid(cause.into()));
    }
    Ok(())
}

/// Whether the first release, which rounded more, stored other costs for the same input.
pub fn is_revised(model: &Model) -> bool {
    model.rounding.revised
}

/// Multiplies the typical cost of a model, and of those rewritten from it, to test that no claim rests on it.
pub fn misjudge_typical_cost(model: &mut Model, factor: f64) {
    model.misjudgement = factor;
}

/// [`ModelBuilder::add_shared`] for each of some edges, but faster. An error comes with its edge's place among them.
pub fn add_edges(
    builder: &mut ModelBuilder,
    scopes: &[[usize; 2]],
    weights: &[f64],
    costs: crate::SharedCosts,
) -> Result<(), (usize, Error)> {
    builder.add_edges(scopes, weights, costs)
}
