//! Models, and their files.

use crate::bad;

use mrflp::Costs;
use mrflp::io::{self, Format, Limits, Reader};
use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use std::path::PathBuf;

pub(crate) fn file_error(error: io::Error) -> PyErr {
    match &error {
        io::Error::Io { cause, .. } if cause.kind() != std::io::ErrorKind::Other => {
            std::io::Error::new(cause.kind(), error.to_string()).into()
        }
        _ => bad("")(error),
    }
}

/// The name of a kind of costs, the whole numbers that describe a function of it, and the real ones.
type Function<'py> = (&'static str, Bound<'py, PyArray1<usize>>, Bound<'py, PyArray1<f64>>);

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

    /// Whether the solver of this name takes it.
    fn suits(&self, solver: &str) -> PyResult<bool> {
        let solver: mrflp::Solver = solver.parse().map_err(bad::<mrflp::Error>("solvers"))?;
        Ok(solver.takes(&self.0))
    }

    fn label_counts<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<i64>> {
        (0..self.0.variable_count())
            .map(|variable| self.0.label_count(variable) as i64)
            .collect::<Vec<_>>()
            .into_pyarray(py)
    }

    pub(crate) fn largest_label_count(&self) -> usize {
        (0..self.0.variable_count()).map(|variable| self.0.label_count(variable)).max().unwrap_or(0)
    }

    fn factor_count(&self) -> usize {
        self.0.factor_count()
    }

    fn unaries<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<f64>> {
        PyArray1::from_slice(py, self.0.unaries())
    }

    fn constant(&self) -> f64 {
        self.0.constant()
    }

    /// Each one's scope and weight, and a number that it shares with those that have the same function.
    fn factors(&self) -> Vec<(Vec<u32>, f64, usize)> {
        self.0.factors().map(|factor| (factor.scope().to_vec(), factor.weight(), factor.costs_id())).collect()
    }

    fn function<'py>(&self, py: Python<'py>, index: usize) -> PyResult<Function<'py>> {
        let factor = self.0.factor(index);
        let (indices, values): (&[usize], &[f64]) = match factor.costs() {
            Costs::Table { shape, values } => (shape, values),
            Costs::Potts { equal, unequal } => (&[], &[equal, unequal]),
            Costs::Linear { truncation } | Costs::Quadratic { truncation } => (&[], &[truncation]),
            Costs::Count { counted, costs } => (counted.as_flattened(), costs),
            Costs::Sparse { tuples, costs } => (tuples, costs),
            Costs::CountPerLabel { shape, costs } => (shape, costs),
            _ => return Err(bad(factor.kind().name())("Python has no form for this kind of costs")),
        };
        Ok((factor.kind().name(), PyArray1::from_slice(py, indices), PyArray1::from_slice(py, values)))
    }

    fn scaled(&self, factor: f64) -> PyResult<Self> {
        self.0.scaled(factor).map(Self).map_err(bad("factor"))
    }

    fn grid_shape(&self) -> Option<Vec<usize>> {
        self.0.grid_shape().map(<[usize]>::to_vec)
    }

    fn grid_mask<'py>(&self, py: Python<'py>) -> Option<Bound<'py, PyArray1<bool>>> {
        self.0.grid_mask().map(|mask| PyArray1::from_slice(py, mask))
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

    fn has_names(&self) -> bool {
        self.0.has_names()
    }

    /// In a model with any names, a number in words stands for a variable that has none.
    fn variable_named(&self, name: &str) -> Option<usize> {
        let is_unnamed = |&variable: &usize| {
            self.0.has_names()
                && variable < self.0.variable_count()
                && self.0.variable_name(variable).is_none()
        };
        self.0.variable_named(name).or_else(|| name.parse().ok().filter(is_unnamed))
    }

    /// The same for a label.
    fn label_named(&self, variable: usize, name: &str) -> Option<usize> {
        match self.0.label_names(variable) {
            Some(names) => names.iter().position(|own| own == name),
            None => name.parse().ok().filter(|_| self.0.has_names()),
        }
    }

    /// A variable's name, unless the model has none, and those of its labels. Numbers stand in for the missing ones.
    fn names_of(&self, variable: usize) -> (Option<String>, Vec<String>) {
        let name = || self.0.variable_name(variable).map_or_else(|| variable.to_string(), str::to_owned);
        let numbers = || (0..self.0.label_count(variable)).map(|label| label.to_string()).collect();
        (self.0.has_names().then(name), self.0.label_names(variable).map_or_else(numbers, <[String]>::to_vec))
    }

    fn label_start(&self, variable: usize) -> usize {
        self.0.label_range(variable).start
    }

    fn with_evidence(&self, evidence: Vec<(usize, Vec<usize>)>) -> PyResult<Self> {
        let mut model = self.0.clone();
        evidence
            .into_iter()
            .try_for_each(|(variable, labels)| model.observe_among(variable, &labels))
            .map_err(bad("evidence"))?;
        Ok(Self(model))
    }

    fn with_likelihoods(&self, likelihoods: Vec<(usize, Vec<f64>)>) -> PyResult<Self> {
        let rows: Vec<(usize, &[f64])> =
            likelihoods.iter().map(|(variable, weights)| (*variable, &weights[..])).collect();
        self.0.with_likelihoods(&rows).map(Self).map_err(bad("likelihoods"))
    }

    /// Returns a warning, if there is one.
    fn write(&self, py: Python<'_>, path: PathBuf) -> PyResult<Option<String>> {
        py.detach(|| io::write(&path, &self.0).map(|()| io::write_warning(&path, &self.0)))
            .map_err(file_error)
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
