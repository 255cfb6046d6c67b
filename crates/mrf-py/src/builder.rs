//! Building models from arrays.

use crate::bad;
use crate::given::{GivenArray, GivenCosts, GivenWeights, for_array};
use crate::model::Model;
use mrf_core::plumbing::{self};
use mrflp::{Costs, GridWeights, ModelBuilder, ModelError};
use numpy::{
    IntoPyArray, PyArrayDyn, PyReadonlyArray1, PyReadonlyArray2, PyReadonlyArrayDyn, PyUntypedArrayMethods,
};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use rustc_hash::FxHashMap;

/// Of many tables, this many different ones are remembered as they were given, so that repeats cost only a comparison.
const REMEMBERED_TABLES: usize = 1 << 10;

fn add_weighted_grid<T: numpy::Element + Copy + Into<f64>>(
    builder: &mut ModelBuilder,
    steps: &[Vec<isize>],
    costs: Costs<'_>,
    arrays: &[PyReadonlyArrayDyn<'_, T>],
) -> Result<(), ModelError> {
    let views: Vec<_> = arrays.iter().map(|array| array.as_array()).collect();
    plumbing::add_weighted_grid(builder, steps, costs, &views)
}

#[pyfunction]
pub(crate) fn grid_steps(dimensions: usize, neighbours: usize) -> PyResult<Vec<Vec<isize>>> {
    mrflp::grid_steps(dimensions, neighbours).map_err(bad("neighbours"))
}

#[pyfunction]
pub(crate) fn channels_first_doubt(shape: Vec<usize>) -> Option<String> {
    plumbing::channels_first_doubt(&shape)
}

#[pyfunction]
pub(crate) fn flushes_to_zero() -> bool {
    plumbing::flushes_to_zero()
}

#[pyfunction]
pub(crate) fn contrast_weights<'py>(
    image: PyReadonlyArrayDyn<'py, f64>,
    weight: f64,
    steps: Vec<Vec<isize>>,
) -> PyResult<Vec<Bound<'py, PyArrayDyn<f64>>>> {
    let arrays = mrflp::contrast_weights(image.as_array(), weight, &steps).map_err(bad(""))?;
    Ok(arrays.into_iter().map(|array| array.into_pyarray(image.py())).collect())
}

#[pyclass(module = "mrflp._native")]
pub(crate) struct Builder(Option<ModelBuilder>);

fn already_built() -> PyErr {
    PyValueError::new_err("the model is already built")
}

#[pymethods]
impl Builder {
    #[new]
    fn new(label_counts: PyReadonlyArray1<'_, usize>, unaries: PyReadonlyArray1<'_, f64>) -> PyResult<Self> {
        let (label_counts, mut rest) = (label_counts.as_slice()?, unaries.as_slice()?);
        let mut builder = ModelBuilder::new(label_counts).map_err(bad("unaries"))?;
        for (variable, &count) in label_counts.iter().enumerate() {
            builder.add_unary(variable, rest.split_off(..count).unwrap_or_default()).map_err(|error| {
                match error {
                    ModelError::Factor { cause, .. } => {
                        bad("unaries")(format!("variable {variable}: {cause}"))
                    }
                    error => bad("unaries")(error.to_string()),
                }
            })?;
        }
        Ok(Self(Some(builder)))
    }

    /// Goes on from a copy of a model.
    #[staticmethod]
    fn from_model(model: &Model) -> Self {
        Self(Some(model.0.clone().into()))
    }

    /// From a row of costs for each variable.
    #[staticmethod]
    fn rows(unaries: GivenArray<'_>) -> PyResult<Self> {
        let builder = for_array!(unaries, array => plumbing::rows_builder(array.as_array()));
        Ok(Self(Some(builder.map_err(bad("unaries"))?)))
    }

    /// From compressed rows, of which only the stored labels are allowed.
    #[staticmethod]
    fn sparse(
        label_count: usize,
        starts: PyReadonlyArray1<'_, usize>,
        labels: PyReadonlyArray1<'_, usize>,
        costs: PyReadonlyArray1<'_, f64>,
    ) -> PyResult<Self> {
        let (starts, labels, costs) = (starts.as_slice()?, labels.as_slice()?, costs.as_slice()?);
        if !starts.is_sorted() || starts.last().is_none_or(|&end| end > labels.len().min(costs.len())) {
            return Err(bad("unaries")("the sparse array is damaged"));
        }
        let sets = starts.windows(2).map(|row| (row[0]..row[1]).map(|at| (labels[at], costs[at])));
        Ok(Self(Some(ModelBuilder::with_label_sets(label_count, sets).map_err(bad("unaries"))?)))
    }

    /// Without `costs` it has no edges yet.
    #[staticmethod]
    fn grid(
        unaries: GivenArray<'_>,
        costs: Option<GivenCosts<'_>>,
        weights: GivenWeights<'_>,
        steps: Vec<Vec<isize>>,
        mask: Option<PyReadonlyArrayDyn<'_, bool>>,
        maximize: bool,
    ) -> PyResult<Self> {
        let mask = mask.as_ref().map(|mask| mask.as_array());
        let mut builder = for_array!(unaries, array => plumbing::grid_builder(array.as_array(), mask))
            .map_err(bad("unaries"))?;
        if maximize {
            builder = builder.maximizing();
        }
        let Some(costs) = &costs else { return Ok(Self(Some(builder))) };
        costs.lend(&mut builder, (&[0], 2), "pairwise", |builder, costs| {
            match weights {
                GivenWeights::Whole(arrays) => add_weighted_grid(builder, &steps, costs, &arrays),
                GivenWeights::Wide(arrays) => add_weighted_grid(builder, &steps, costs, &arrays),
                GivenWeights::Uniform(weight) => {
                    builder.add_grid_steps(&steps, costs, GridWeights::Uniform(weight))
                }
            }
            .map_err(|error| bad("pairwise and weights")(cause_of(error)))
        })?;
        Ok(Self(Some(builder)))
    }

    /// What is added from here on are scores.
    fn maximize(&mut self) {
        self.0 = self.0.take().map(ModelBuilder::maximizing);
    }

    /// One factor per row of `scopes`.
    fn add(
        &mut self,
        argument: &str,
        scopes: PyReadonlyArray2<'_, usize>,
        costs: GivenCosts<'_>,
        weights: PyReadonlyArray1<'_, f64>,
    ) -> PyResult<()> {
        let builder = self.0.as_mut().ok_or_else(already_built)?;
        let place = format!("the costs of {argument}");
        let shared =
            costs.lend(builder, (scopes.as_slice()?, scopes.shape()[1]), &place, |builder, costs| {
                builder.share(costs).map_err(bad(&place))
            })?;
        if scopes.shape()[1] == 2 {
            let (edges, weights) = (scopes.as_slice()?.as_chunks().0, weights.as_slice()?);
            return plumbing::add_edges(builder, edges, weights, shared)
                .map_err(|(row, error)| bad_row(argument, row, weights.len(), error));
        }
        for_each_factor(argument, &scopes, weights.as_slice()?, |_, scope, weight| {
            builder.add_shared(scope, weight, shared)
        })
    }

    /// The same with a table for each, along the first axis of `tables`.
    fn add_tables(
        &mut self,
        argument: &str,
        scopes: PyReadonlyArray2<'_, usize>,
        tables: GivenArray<'_>,
        weights: PyReadonlyArray1<'_, f64>,
    ) -> PyResult<()> {
        let builder = self.0.as_mut().ok_or_else(already_built)?;
        for_array!(tables, tables => add_tables(builder, argument, &scopes, &tables, weights.as_slice()?))
    }

    fn add_label_costs(&mut self, costs: PyReadonlyArray1<'_, f64>) -> PyResult<()> {
        self.0
            .as_mut()
            .ok_or_else(already_built)?
            .add_label_costs(costs.as_slice()?)
            .map_err(bad("label_costs"))
    }

    /// Names the first variables, and their labels.
    fn name(&mut self, names: Vec<(String, Vec<String>)>) -> PyResult<()> {
        let builder = self.0.as_mut().ok_or_else(already_built)?;
        for (variable, (name, labels)) in names.iter().enumerate() {
            builder
                .name_variable(variable, name)
                .and_then(|()| builder.name_labels(variable, labels))
                .map_err(bad("names"))?;
        }
        Ok(())
    }

    /// A copy of a model with this builder's unary costs.
    fn build_like(&mut self, model: &Model) -> PyResult<Model> {
        let copy = plumbing::with_unaries_of(&model.0, self.build()?.0);
        copy.map(Model).ok_or_else(|| bad("unaries")("the label counts are not the model's"))
    }

    fn build(&mut self) -> PyResult<Model> {
        self.0.take().ok_or_else(already_built)?.build().map(Model).map_err(bad(""))
    }
}

/// Calls `add` with the number, the scope and the weight of each factor, and names the one at which it fails.
fn for_each_factor(
    argument: &str,
    scopes: &PyReadonlyArray2<'_, usize>,
    weights: &[f64],
    mut add: impl FnMut(usize, &[usize], f64) -> Result<(), ModelError>,
) -> PyResult<()> {
    for (row, (scope, &weight)) in
        scopes.as_slice()?.chunks_exact(scopes.shape()[1].max(1)).zip(weights).enumerate()
    {
        add(row, scope, weight).map_err(|error| bad_row(argument, row, weights.len(), error))?;
    }
    Ok(())
}

fn bad_row(argument: &str, row: usize, rows: usize, error: ModelError) -> PyErr {
    let place = if rows > 1 { format!("{argument}[{row}]") } else { argument.to_owned() };
    bad(&place)(cause_of(error))
}

fn add_tables<T: numpy::Element + bytemuck::Pod + Into<f64>>(
    builder: &mut ModelBuilder,
    argument: &str,
    scopes: &PyReadonlyArray2<'_, usize>,
    tables: &PyReadonlyArrayDyn<'_, T>,
    weights: &[f64],
) -> PyResult<()> {
    let (shape, all) = (tables.shape().get(1..).unwrap_or_default(), tables.as_slice()?);
    let (len, mut known, mut values) = (shape.iter().product(), FxHashMap::default(), Vec::new());
    for_each_factor(argument, scopes, weights, |row, scope, weight| {
        let given = all.get(row * len..).and_then(|rest| rest.get(..len)).unwrap_or_default();
        let bytes: &[u8] = bytemuck::cast_slice(given);
        if let Some(&shared) = known.get(bytes) {
            return builder.add_shared(scope, weight, shared);
        }
        values.clear();
        values.extend(given.iter().map(|&value| value.into()));
        let costs = Costs::Table { shape, values: &values };
        if known.len() < REMEMBERED_TABLES
            && let Ok(shared) = builder.share(costs)
        {
            known.insert(bytes, shared);
            if known.len() == REMEMBERED_TABLES && 2 * REMEMBERED_TABLES > row {
                // They mostly differ.
                plumbing::reserve_tables(builder, weights.len() - row, len);
            }
            return builder.add_shared(scope, weight, shared);
        }
        builder.add_factor(scope, weight, costs)
    })
}

/// The builder's factor numbers mean nothing to a caller who passed arrays.
fn cause_of(error: ModelError) -> String {
    match error {
        ModelError::Factor { scope, cause, .. } => format!("over variables {scope:?}: {cause}"),
        error => error.to_string(),
    }
}
