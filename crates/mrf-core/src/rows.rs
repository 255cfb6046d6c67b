//! Starting a model from a row of unary costs for each variable.

use crate::builder::MAX_COUNT;
use crate::error::check_costs;
use crate::mask::spans;
use crate::scale::spread_sample;
use crate::unaries::{FEWEST_SPARSE_LABELS, SPARSE_OVERHEAD, Sparse, Unaries};
use crate::{Error, Model, ModelBuilder};
use mrf_simd::{Level, dispatch};
use ndarray::ArrayViewD;
use std::ops::Range;

/// The rows that decide whether an array is stored sparsely.
const SAMPLED_ROWS: usize = 256;
/// A row's largest cost stands for a ban if it lies this many times further above the least than any other.
const BAN_RATIO: f64 = 4.0;
/// Costs are checked while they are in the cache.
const CHECKED_AT_ONCE: usize = 1 << 11;

/// Whether most labels of a sample of the rows in these spans are banned by one large cost.
fn is_mostly_banned<T: Copy + Into<f64>>(spans: &[&[T]], labels: usize, variables: usize) -> bool {
    if labels < FEWEST_SPARSE_LABELS {
        return false;
    }
    let all = spans.iter().flat_map(|span| span.chunks_exact(labels));
    let sampled = spread_sample(variables, SAMPLED_ROWS).len() * labels;
    let rows = all.step_by((variables / SAMPLED_ROWS) | 1);
    let allowed = |row: &[T]| {
        let costs = row.iter().map(|&cost| cost.into());
        let (least, ban) = (costs.clone().fold(f64::MAX, f64::min), costs.clone().fold(f64::MIN, f64::max));
        let others = costs.filter(|&cost| cost < ban);
        let is_ban = ban - least > BAN_RATIO * (others.clone().fold(least, f64::max) - least);
        if is_ban { others.count() } else { labels }
    };
    SPARSE_OVERHEAD * rows.map(allowed).sum::<usize>() < sampled
}

impl ModelBuilder {
    /// Starts a model whose variables each may take only a few of `labels` labels. It is given, for each variable,
    /// its allowed labels with their costs. Time and memory then follow those.
    ///
    /// ```
    /// let sets = [vec![(7, 1.0), (250, 2.0)], vec![(250, 0.5)]];
    /// let mut builder = mrf_core::ModelBuilder::with_label_sets(300, sets)?;
    /// builder.add_factor(&[0, 1], 10.0, mrf_core::Costs::POTTS)?;
    /// let model = builder.build()?;
    /// assert_eq!((model.energy(&[250, 250])?, model.energy(&[7, 7])?), (2.5, f64::INFINITY));
    /// # Ok::<(), mrf_core::Error>(())
    /// ```
    pub fn with_label_sets<S: IntoIterator<Item = (usize, f64)>>(
        labels: usize,
        sets: impl IntoIterator<Item = S>,
    ) -> Result<Self, Error> {
        let (mut sparse, mut own) = (Sparse::new(), Vec::new());
        for (index, set) in sets.into_iter().enumerate() {
            check_size(index + 1, labels)?;
            own.clear();
            own.extend(set);
            own.sort_unstable_by_key(|entry| entry.0);
            let fault = |cause| Err(Error::Variable { index, cause });
            if let Some((label, _)) = own.last().filter(|last| last.0 >= labels) {
                return fault(format!("label {label} is not among its {labels} labels"));
            } else if let Some(pair) = own.windows(2).find(|pair| pair[0].0 == pair[1].0) {
                return fault(format!("label {} is given twice", pair[0].0));
            }
            sparse.labels.extend(own.iter().map(|entry| entry.0 as u32));
            sparse.costs.extend(own.iter().map(|entry| entry.1));
            sparse.end_row(f64::INFINITY)?;
        }
        Ok(Self::for_rows(sparse.rests.len(), labels, sparse.into()))
    }

    /// Starts a model from an array whose last axis, which must exist, is the label. It takes the rows that are inside, or
    /// all. An error has the number of a row among all.
    pub(crate) fn for_array<T: Copy + PartialOrd + Into<f64>>(
        array: ArrayViewD<'_, T>,
        is_inside: Option<&[bool]>,
    ) -> Result<Self, Error> {
        let (&labels, shape) = array.shape().split_last().unwrap_or((&1, &[]));
        let rows: Vec<Range<usize>> = is_inside.map_or_else(
            || std::iter::once(0..shape.iter().product()).collect(),
            |inside| spans(inside).collect(),
        );
        let variables = rows.iter().map(Range::len).sum();
        check_size(variables, labels)?;
        let flat = array.as_standard_layout();
        let flat = flat.as_slice().unwrap_or_default();
        let spans: Vec<&[T]> =
            rows.iter().map(|rows| &flat[labels * rows.start..labels * rows.end]).collect();
        let unaries = if is_mostly_banned(&spans, labels, variables) {
            sparse_rows(&spans, labels)
        } else {
            dense_rows(&spans, labels)
        };
        let unaries = unaries.map_err(|error| match error {
            Error::Variable { index, cause } => {
                Error::Variable { index: rows.into_iter().flatten().nth(index).unwrap_or(index), cause }
            }
            error => error,
        })?;
        Ok(Self::for_rows(variables, labels, unaries))
    }

    fn for_rows(variables: usize, labels: usize, unaries: Unaries) -> Self {
        let label_starts = (0..variables + 1).map(|variable| (variable * labels) as u32).collect();
        let mut builder = Self::for_model(Model::without_factors(label_starts, unaries));
        builder.are_unaries_checked = true;
        builder
    }
}

fn sparse_rows<T: Copy + PartialOrd + Into<f64>>(spans: &[&[T]], labels: usize) -> Result<Unaries, Error> {
    let mut sparse = Sparse::new();
    for row in spans.iter().flat_map(|span| span.chunks_exact(labels)) {
        dispatch!(Level::new(), _simd => sparse.push_row(row))?;
    }
    Ok(sparse.into())
}

fn dense_rows<T: Copy + Into<f64>>(spans: &[&[T]], labels: usize) -> Result<Unaries, Error> {
    let (mut costs, count) = (Vec::<f64>::new(), spans.iter().map(|span| span.len()).sum());
    costs
        .try_reserve_exact(count)
        .map_err(|_| Error::Invalid(format!("there is no memory for {count} costs")))?;
    let mut are_valid = true;
    for chunk in spans.iter().flat_map(|span| span.chunks(CHECKED_AT_ONCE)) {
        costs.extend(chunk.iter().map(|&cost| cost.into()));
        are_valid &= check_costs(&costs[costs.len() - chunk.len()..]).is_ok();
    }
    if !are_valid {
        for (index, costs) in costs.chunks_exact(labels).enumerate() {
            check_costs(costs).map_err(|cause| Error::Variable { index, cause })?;
        }
    }
    Ok(costs.into())
}

fn check_size(variables: usize, labels: usize) -> Result<(), Error> {
    if variables > 0 && labels == 0 {
        Err(Error::Variable { index: 0, cause: "it has no labels".to_owned() })
    } else if variables.saturating_mul(labels) > MAX_COUNT {
        Err(Error::Variable { index: MAX_COUNT / labels, cause: "the model has over 2^31 labels".to_owned() })
    } else {
        Ok(())
    }
}
