//! Unary costs: one per label, or only those of the few labels that a variable is meant to take.

use crate::error::check_costs;
use crate::model::VISIT_WORK;
use crate::{Error, Model};
use mrf_simd::ExactSum;
use std::sync::{Arc, OnceLock};

/// Shorter rows than this take no longer to work on whole than in part.
pub const FEWEST_SPARSE_LABELS: usize = 24;
/// Listing a label takes about as much time and room as this many labels of a whole row.
pub const SPARSE_OVERHEAD: usize = 4;
/// The labels that are tested at once, in a loop that vectorises.
const CHUNK: usize = 16;

/// A variable's unary costs as they are stored.
#[derive(Clone, Copy, Debug)]
pub struct Unary<'a> {
    /// The labels that are listed, in increasing order; `None` if all are.
    pub labels: Option<&'a [u32]>,
    /// Their costs.
    pub costs: &'a [f64],
    /// The cost of every other label. No listed one costs more, and it is infinite if none is listed.
    pub rest: f64,
}

impl Unary<'_> {
    /// The cost of a label.
    #[inline(always)]
    pub fn at(&self, label: usize) -> f64 {
        match self.labels {
            None => self.costs[label],
            Some(labels) => labels.binary_search(&(label as u32)).map_or(self.rest, |at| self.costs[at]),
        }
    }

    /// How many of its so many labels are allowed.
    pub fn allowed(&self, labels: usize) -> usize {
        let unlisted = if self.rest.is_finite() { labels - self.costs.len() } else { 0 };
        unlisted + self.costs.iter().filter(|cost| cost.is_finite()).count()
    }

    /// The least cost.
    pub fn least(&self) -> f64 {
        self.costs.iter().copied().fold(self.rest, f64::min)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Sparse {
    starts: Vec<u32>,
    pub(crate) labels: Vec<u32>,
    pub(crate) costs: Vec<f64>,
    pub(crate) rests: Vec<f64>,
}

impl Sparse {
    pub(crate) fn new() -> Self {
        Self { starts: vec![0], labels: Vec::new(), costs: Vec::new(), rests: Vec::new() }
    }

    /// Adds rows that allow nothing.
    pub(crate) fn add_empty_rows(&mut self, count: usize) {
        self.starts.resize(self.starts.len() + count, self.labels.len() as u32);
        self.rests.resize(self.rests.len() + count, f64::INFINITY);
    }

    /// Ends the row of the labels that were pushed since the last.
    pub(crate) fn end_row(&mut self, rest: f64) -> Result<(), Error> {
        let index = self.rests.len();
        let own = &self.costs[self.starts[index] as usize..];
        if check_costs(own).and(check_costs(&[rest])).is_err() {
            let labels = &self.labels[self.starts[index] as usize..];
            let mut row = vec![0.0; labels.last().map_or(1, |&last| last as usize + 1)];
            labels.iter().zip(own).for_each(|(&label, &cost)| row[label as usize] = cost);
            let fault = check_costs(&row).and(check_costs(&[rest]));
            fault.map_err(|cause| Error::Variable { index, cause })?;
        }
        self.starts.push(self.labels.len() as u32);
        self.rests.push(rest);
        Ok(())
    }

    /// Lists all but the row's largest cost, unless that is also its least.
    #[inline(always)]
    pub(crate) fn push_row<T: Copy + PartialOrd + Into<f64>>(&mut self, row: &[T]) -> Result<(), Error> {
        let rest = largest(row);
        let before = self.labels.len();
        for (chunk, first) in row.chunks(CHUNK).zip((0..).step_by(CHUNK)) {
            if chunk.iter().fold(false, |differs, &cost| differs | (cost != rest)) {
                for (&cost, label) in chunk.iter().zip(first..).filter(|(cost, _)| **cost != rest) {
                    self.labels.push(label);
                    self.costs.push(cost.into());
                }
            }
        }
        let rest: f64 = rest.into();
        if self.labels.len() == before && rest != f64::INFINITY {
            self.labels.extend(0..row.len() as u32);
            self.costs.resize(self.labels.len(), rest);
        }
        if check_costs(&[rest]).is_err() {
            let row: Vec<f64> = row.iter().map(|&cost| cost.into()).collect();
            check_costs(&row).map_err(|cause| Error::Variable { index: self.rests.len(), cause })?;
        }
        self.end_row(rest)
    }
}

#[inline(always)]
fn largest<T: Copy + PartialOrd>(row: &[T]) -> T {
    let greater = |a: T, b: T| if b > a { b } else { a };
    let (chunks, rest) = row.as_chunks::<CHUNK>();
    let mut lanes = [row[0]; CHUNK];
    for chunk in chunks {
        for (lane, &cost) in lanes.iter_mut().zip(chunk) {
            *lane = greater(*lane, cost);
        }
    }
    lanes.iter().chain(rest).copied().fold(row[0], greater)
}

/// The unary costs of a model. Sparse ones are written out only when they are asked for. Copies share them until one changes.
#[derive(Clone, Debug)]
pub(crate) struct Unaries {
    dense: OnceLock<Arc<Vec<f64>>>,
    sparse: Option<Arc<Sparse>>,
}

impl From<Vec<f64>> for Unaries {
    fn from(costs: Vec<f64>) -> Self {
        Self { dense: Arc::new(costs).into(), sparse: None }
    }
}

impl From<Sparse> for Unaries {
    fn from(sparse: Sparse) -> Self {
        Self { dense: OnceLock::new(), sparse: Some(Arc::new(sparse)) }
    }
}

impl Model {
    /// The cost of every label of every variable. A model with [label sets](crate::ModelBuilder::with_label_sets) writes
    /// them out when they are first asked for.
    #[inline]
    pub fn unaries(&self) -> &[f64] {
        self.unaries.dense.get_or_init(|| Arc::new(self.write_out_unaries()))
    }

    #[cold]
    fn write_out_unaries(&self) -> Vec<f64> {
        let mut dense = Vec::with_capacity(label_total(self));
        for variable in 0..self.variable_count() {
            let (Unary { labels, costs, rest }, range) = (unary(self, variable), self.label_range(variable));
            mrf_stop::count(range.len());
            dense.resize(range.end, rest);
            for (&label, &cost) in labels.unwrap_or_default().iter().zip(costs) {
                dense[range.start + label as usize] = cost;
            }
        }
        dense
    }

    #[inline]
    pub(crate) fn unaries_mut(&mut self) -> &mut [f64] {
        self.unaries();
        self.unaries.sparse = None;
        Arc::<Vec<f64>>::make_mut(self.unaries.dense.get_mut().expect("the costs were just written out"))
    }

    /// Changes each cost by a function that keeps their order, and keeps infinity.
    pub(crate) fn change_unaries(&mut self, change: impl Fn(f64) -> f64) {
        let Some(sparse) = self.unaries.sparse.as_mut().map(Arc::make_mut) else {
            return self.unaries_mut().iter_mut().for_each(|cost| *cost = change(*cost));
        };
        sparse.costs.iter_mut().chain(&mut sparse.rests).for_each(|cost| *cost = change(*cost));
        self.unaries.dense = OnceLock::new();
    }

    /// Forbids all labels of a variable but one.
    pub(crate) fn forbid_others(&mut self, variable: usize, label: usize) {
        let kept = unary(self, variable).at(label);
        let Some(sparse) = self.unaries.sparse.as_mut().map(Arc::make_mut) else {
            let range = self.label_range(variable);
            let costs = &mut self.unaries_mut()[range];
            costs.fill(f64::INFINITY);
            return costs[label] = kept;
        };
        let own = sparse.starts[variable] as usize..sparse.starts[variable + 1] as usize;
        let (labels, costs) = (&mut sparse.labels[own.clone()], &mut sparse.costs[own]);
        costs.fill(f64::INFINITY);
        if let Some(last) = labels.len().checked_sub(1) {
            // A label that was not listed takes the place of one beside it.
            let at = labels.partition_point(|&other| (other as usize) < label).min(last);
            (labels[at], costs[at]) = (label as u32, kept);
        }
        sparse.rests[variable] = f64::INFINITY;
        self.unaries.dense = OnceLock::new();
    }
}

/// A copy of a model with the unary costs of another. `None` unless their label counts are the same.
pub fn with_unaries_of(model: &Model, other: Model) -> Option<Model> {
    let copy = || Model {
        label_starts: model.label_starts.clone(),
        factors: model.factors.clone(),
        grid: model.grid.clone(),
        library: model.library.clone(),
        grid_shape: model.grid_shape.clone(),
        mask: model.mask.clone(),
        names: model.names.clone(),
        generations: model.generations.clone(),
        unaries: other.unaries,
        typical_cost: OnceLock::new(),
        ..*model
    };
    (model.label_starts == other.label_starts).then(copy)
}

/// The number of labels of all variables.
pub fn label_total(model: &Model) -> usize {
    model.label_starts[model.variable_count()] as usize
}

/// All costs that are stored for single labels.
pub fn stored_unaries(model: &Model) -> [&[f64]; 2] {
    model
        .unaries
        .sparse
        .as_ref()
        .map_or_else(|| [model.unaries(), &[]], |sparse| [&sparse.costs, &sparse.rests])
}

/// The cost of every label, for whoever keeps it longer than the model. `None` if only some are stored.
pub fn shared_unaries(model: &Model) -> Option<&Arc<Vec<f64>>> {
    model.unaries.dense.get().filter(|_| model.unaries.sparse.is_none())
}

/// A variable's unary costs.
#[inline(always)]
pub fn unary(model: &Model, variable: usize) -> Unary<'_> {
    mrf_stop::count(VISIT_WORK);
    let Some(sparse) = &model.unaries.sparse else {
        return Unary {
            labels: None,
            costs: &model.unaries()[model.label_range(variable)],
            rest: f64::INFINITY,
        };
    };
    let own = sparse.starts[variable] as usize..sparse.starts[variable + 1] as usize;
    Unary {
        labels: Some(&sparse.labels[own.clone()]),
        costs: &sparse.costs[own],
        rest: sparse.rests[variable],
    }
}

/// Writes the costs of these labels, which are those of the variables from `first` on.
pub(crate) fn read_unaries(model: &Model, first: usize, labels: &[usize], costs: &mut [f64]) {
    let dense = model.unaries.dense.get().map(|dense| &dense[..]);
    if let Some(dense) = dense.filter(|_| model.grid.is_some()) {
        let count = model.label_count(0);
        let rows = dense[first * count..].chunks_exact(count);
        return costs.iter_mut().zip(labels).zip(rows).for_each(|((cost, &label), row)| *cost = row[label]);
    }
    for (((cost, &label), &start), variable) in
        costs.iter_mut().zip(labels).zip(&model.label_starts[first..]).zip(first..)
    {
        *cost = dense.map_or_else(|| unary(model, variable).at(label), |dense| dense[start as usize + label]);
    }
}

/// The unary costs less each variable's least, and the sum of those minima.
pub(crate) fn less_minima(model: &Model) -> (Unaries, ExactSum) {
    let mut sparse = model.unaries.sparse.as_deref().cloned();
    let mut costs = stored_unaries(model)[0].to_vec();
    let (mut minima, mut rest) = (ExactSum::default(), &mut costs[..]);
    for variable in 0..model.variable_count() {
        let own = unary(model, variable);
        let least = own.least();
        let listed = rest.split_off_mut(..own.costs.len()).unwrap_or_default();
        listed
            .iter_mut()
            .chain(sparse.as_mut().map(|sparse| &mut sparse.rests[variable]))
            .for_each(|cost| *cost -= least);
        minima.add(least);
    }
    match sparse {
        Some(sparse) => (Sparse { costs, ..sparse }.into(), minima),
        None => (costs.into(), minima),
    }
}

/// Whether only some labels' costs are stored, so that [`Model::unaries`] would write them all out.
pub fn has_sparse_unaries(model: &Model) -> bool {
    model.unaries.sparse.is_some()
}

/// Where the labels of some variables start if they follow each other in this order, and their costs.
pub(crate) fn gathered(model: &Model, variables: &[u32]) -> (Vec<u32>, Unaries) {
    let mut starts = vec![0];
    for &variable in variables {
        starts.push(starts[starts.len() - 1] + model.label_count(variable as usize) as u32);
    }
    let rows = variables.iter().map(|&variable| unary(model, variable as usize));
    if !has_sparse_unaries(model) {
        let mut costs = Vec::with_capacity(starts[variables.len()] as usize);
        rows.for_each(|row| costs.extend_from_slice(row.costs));
        return (starts, costs.into());
    }
    let mut sparse = Sparse::new();
    for Unary { labels, costs, rest } in rows {
        sparse.labels.extend_from_slice(labels.unwrap_or_default());
        sparse.costs.extend_from_slice(costs);
        sparse.starts.push(sparse.labels.len() as u32);
        sparse.rests.push(rest);
    }
    (starts, sparse.into())
}
