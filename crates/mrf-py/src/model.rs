//! Building, reading and writing models.

use crate::bad;
use mrf_core::plumbing;
use mrflp::io::{self, Format, Limits, Reader};
use mrflp::{Costs, GridWeights, ModelBuilder, ModelError};
use numpy::{
    IntoPyArray, PyArray1, PyReadonlyArray1, PyReadonlyArray2, PyReadonlyArrayDyn, PyUntypedArrayMethods,
};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use std::path::PathBuf;

/// A table, or the name of a structured cost with its parameters.
#[derive(FromPyObject)]
enum GivenCosts<'py> {
    Table(PyReadonlyArrayDyn<'py, f64>),
    Named(String, Vec<f64>),
}

impl GivenCosts<'_> {
    fn get(&self) -> PyResult<Costs<'_>> {
        match self {
            GivenCosts::Table(table) => Ok(Costs::Table { shape: table.shape(), values: table.as_slice()? }),
            GivenCosts::Named(name, parameters) => plumbing::NAMED
                .iter()
                .find(|named| named.name == name && named.defaults.len() == parameters.len())
                .map(|named| (named.make)(parameters))
                .ok_or_else(|| bad(name)("there is no such kind of costs")),
        }
    }
}

/// An array in one of the types that images come in, so that no copy in `f64` is made of it.
#[derive(FromPyObject)]
enum GivenArray<'py> {
    Whole(PyReadonlyArrayDyn<'py, i32>),
    Narrow(PyReadonlyArrayDyn<'py, f32>),
    Wide(PyReadonlyArrayDyn<'py, f64>),
}

/// One weight for all edges of a grid, or an array for each of its steps.
#[derive(FromPyObject)]
enum GivenWeights<'py> {
    Uniform(f64),
    Whole(Vec<PyReadonlyArrayDyn<'py, i32>>),
    Wide(Vec<PyReadonlyArrayDyn<'py, f64>>),
}

fn add_weighted_grid<T: numpy::Element + Copy + Into<f64>>(
    builder: &mut ModelBuilder,
    neighbours: usize,
    costs: Costs<'_>,
    arrays: &[PyReadonlyArrayDyn<'_, T>],
) -> Result<(), ModelError> {
    let views: Vec<_> = arrays.iter().map(|array| array.as_array()).collect();
    plumbing::add_weighted_grid(builder, neighbours, costs, &views)
}

#[pyfunction]
pub(crate) fn grid_steps(dimensions: usize, neighbours: usize) -> PyResult<Vec<Vec<isize>>> {
    mrflp::grid_steps(dimensions, neighbours).map_err(bad("neighbours"))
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

    #[staticmethod]
    fn grid(
        unaries: GivenArray<'_>,
        costs: GivenCosts<'_>,
        weights: GivenWeights<'_>,
        neighbours: usize,
        maximize: bool,
    ) -> PyResult<Self> {
        let mut builder = match unaries {
            GivenArray::Whole(array) => plumbing::grid_builder(array.as_array()),
            GivenArray::Narrow(array) => plumbing::grid_builder(array.as_array()),
            GivenArray::Wide(array) => plumbing::grid_builder(array.as_array()),
        }
        .map_err(bad("unaries"))?;
        if maximize {
            builder = builder.maximizing();
        }
        let costs = costs.get()?;
        match weights {
            GivenWeights::Whole(arrays) => add_weighted_grid(&mut builder, neighbours, costs, &arrays),
            GivenWeights::Wide(arrays) => add_weighted_grid(&mut builder, neighbours, costs, &arrays),
            GivenWeights::Uniform(weight) => {
                builder.add_grid_neighbours(neighbours, costs, GridWeights::Uniform(weight))
            }
        }
        .map_err(|error| bad("pairwise and weights")(cause_of(error)))?;
        Ok(Self(Some(builder)))
    }

    /// What is added from here on are scores.
    fn maximize(&mut self) {
        self.0 = self.0.take().map(ModelBuilder::maximizing);
    }

    /// One factor per row of `scopes`. A table with one axis too many holds one table per factor.
    fn add(
        &mut self,
        argument: &str,
        scopes: PyReadonlyArray2<'_, usize>,
        costs: GivenCosts<'_>,
        weights: PyReadonlyArray1<'_, f64>,
    ) -> PyResult<()> {
        let (builder, costs, arity) =
            (self.0.as_mut().ok_or_else(already_built)?, costs.get()?, scopes.shape()[1]);
        let factors = scopes.as_slice()?.chunks_exact(arity.max(1)).zip(weights.as_slice()?).enumerate();
        let place = |row: usize| {
            if scopes.shape()[0] > 1 { format!("{argument}[{row}]") } else { argument.to_owned() }
        };
        match costs {
            Costs::Table { shape: [count, shape @ ..], mut values }
                if shape.len() == arity && *count == scopes.shape()[0] =>
            {
                for (row, (scope, &weight)) in factors {
                    let values = values.split_off(..shape.iter().product()).unwrap_or_default();
                    builder
                        .add_factor(scope, weight, Costs::Table { shape, values })
                        .map_err(|error| bad(&place(row))(cause_of(error)))?;
                }
            }
            _ => {
                let shared = builder.share(costs).map_err(bad(&format!("the costs of {argument}")))?;
                for (row, (scope, &weight)) in factors {
                    builder
                        .add_shared(scope, weight, shared)
                        .map_err(|error| bad(&place(row))(cause_of(error)))?;
                }
            }
        }
        Ok(())
    }

    fn build(&mut self) -> PyResult<Model> {
        self.0.take().ok_or_else(already_built)?.build().map(Model).map_err(bad(""))
    }
}

/// The builder's factor numbers mean nothing to a caller who passed arrays.
fn cause_of(error: ModelError) -> String {
    match error {
        ModelError::Factor { scope, cause, .. } => format!("over variables {scope:?}: {cause}"),
        error => error.to_string(),
    }
}

fn file_error(error: io::Error) -> PyErr {
    match &error {
        io::Error::Io { cause, .. } if cause.kind() != std::io::ErrorKind::Other => {
            std::io::Error::new(cause.kind(), error.to_string()).into()
        }
        _ => bad("")(error),
    }
}

#[pyclass(frozen, module = "mrflp._native")]
pub(crate) struct Model(pub(crate) mrflp::Model);

#[pymethods]
impl Model {
    /// From the bytes of `__getnewargs__`.
    #[new]
    fn new(bytes: &[u8]) -> PyResult<Self> {
        let mut limits = Limits::default();
        (limits.variables, limits.arity, limits.entries, limits.bytes) =
            (usize::MAX, usize::MAX, usize::MAX, usize::MAX);
        Reader::default()
            .format(Format::Native)
            .limits(limits)
            .model_from(bytes, "pickle")
            .map(Self)
            .map_err(file_error)
    }

    fn __getnewargs__(&self) -> PyResult<(Vec<u8>,)> {
        let mut bytes = Vec::new();
        io::write_to(&mut bytes, Format::Native, &self.0)?;
        Ok((bytes,))
    }

    fn label_counts<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<i64>> {
        (0..self.0.variable_count())
            .map(|variable| self.0.label_count(variable) as i64)
            .collect::<Vec<_>>()
            .into_pyarray(py)
    }

    fn largest_label_count(&self) -> usize {
        (0..self.0.variable_count()).map(|variable| self.0.label_count(variable)).max().unwrap_or(0)
    }

    fn factor_count(&self) -> usize {
        self.0.factor_count()
    }

    fn grid_shape(&self) -> Option<Vec<usize>> {
        self.0.grid_shape().map(<[usize]>::to_vec)
    }

    fn energy(&self, labels: PyReadonlyArray1<'_, usize>) -> PyResult<f64> {
        let energy = self.0.energy(labels.as_slice()?).map_err(bad("labels"))?;
        Ok(if self.0.energy_limit().is_some_and(|limit| energy >= limit) { f64::INFINITY } else { energy })
    }

    fn energy_limit(&self) -> Option<f64> {
        self.0.energy_limit()
    }

    fn maximizes(&self) -> bool {
        self.0.maximizes()
    }

    /// Per variable: its name, and those of its labels. Empty if there are no names at all.
    fn names(&self) -> Vec<(Option<&str>, Option<Vec<String>>)> {
        let named = 0..if self.0.has_names() { self.0.variable_count() } else { 0 };
        named
            .map(|variable| {
                (self.0.variable_name(variable), self.0.label_names(variable).map(<[String]>::to_vec))
            })
            .collect()
    }

    fn with_unaries(&self, unaries: PyReadonlyArray1<'_, f64>) -> PyResult<Self> {
        let (mut model, unaries) = (self.0.clone(), unaries.as_slice()?);
        let set = |variable| {
            model.set_unary(variable, unaries.get(self.0.label_range(variable)).unwrap_or_default())
        };
        (0..self.0.variable_count()).try_for_each(set).map_err(bad("unaries"))?;
        Ok(Self(model))
    }

    fn with_evidence(&self, evidence: Vec<[usize; 2]>) -> PyResult<Self> {
        let mut model = self.0.clone();
        evidence
            .into_iter()
            .try_for_each(|[variable, label]| model.observe(variable, label))
            .map_err(bad("evidence"))?;
        Ok(Self(model))
    }

    fn write(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        py.detach(|| io::write(path, &self.0)).map_err(file_error)
    }
}

/// Returns the model and the warnings. `limits` are those on variables, arity, entries and bytes.
#[pyfunction]
pub(crate) fn read(
    py: Python<'_>,
    path: PathBuf,
    evidence: Option<PathBuf>,
    format: Option<&str>,
    limits: [Option<usize>; 4],
    table_order: Option<&str>,
    group: Option<&str>,
) -> PyResult<(Model, Vec<String>)> {
    let mut all = Limits::default();
    for (limit, given) in
        [&mut all.variables, &mut all.arity, &mut all.entries, &mut all.bytes].into_iter().zip(limits)
    {
        *limit = given.unwrap_or(*limit);
    }
    // A limit at its default also asks a file to back up its size, which one that was given must not.
    all.entries += usize::from(limits[2] == Some(Limits::default().entries));
    all.bytes += usize::from(limits[3] == Some(Limits::default().bytes));
    let table_order = table_order.map(str::parse).transpose().map_err(bad::<String>(""))?;
    let format = format.map(str::parse).transpose().map_err(bad::<String>(""))?;
    let reader = format.into_iter().fold(Reader::default().limits(all), Reader::format);
    let mut reader =
        group.into_iter().fold(table_order.into_iter().fold(reader, Reader::table_order), Reader::group);
    let model = py.detach(|| {
        let mut model = reader.model(&path)?;
        evidence.as_ref().map_or(Ok(()), |evidence| reader.evidence(evidence, &mut model)).map(|()| model)
    });
    let beside = evidence.is_none().then(|| io::evidence_beside(&path)).flatten();
    let note = beside.map(|beside| {
        format!("{} lies beside the model but is not used; pass it as evidence", beside.display())
    });
    Ok((
        Model(model.map_err(file_error)?),
        reader.notes().iter().chain(reader.warnings()).cloned().chain(note).collect(),
    ))
}
