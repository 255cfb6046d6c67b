//! The three projection kernels.

use crate::{bad, in_pool};
use numpy::{IntoPyArray, PyArray2, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

type Matrix<'py> = Bound<'py, PyArray2<f64>>;

#[pyfunction]
pub(crate) fn project_simplex<'py>(
    py: Python<'py>,
    points: PyReadonlyArray2<'py, f64>,
) -> PyResult<Matrix<'py>> {
    let mut points = points.as_array().to_owned();
    in_pool(py, || simplex_proj::project_rows(points.view_mut()))?.map_err(bad("points"))?;
    Ok(points.into_pyarray(py))
}

#[pyfunction]
pub(crate) fn transport<'py>(
    py: Python<'py>,
    costs: PyReadonlyArray2<'py, f64>,
    supply: PyReadonlyArray1<'py, f64>,
    demand: PyReadonlyArray1<'py, f64>,
) -> PyResult<(Matrix<'py>, f64, Vec<f64>, Vec<f64>)> {
    let (costs, supply, demand) = (costs.as_array().to_owned(), supply.to_vec()?, demand.to_vec()?);
    let solution = py
        .detach(|| transport_lp::solve(costs.view(), &supply, &demand))
        .map_err(bad("costs, supply and demand"))?;
    let (rows, columns) = solution.potentials();
    Ok((PyArray2::from_array(py, &solution.plan()), solution.cost(), rows.to_vec(), columns.to_vec()))
}

#[pyfunction]
pub(crate) fn entropic_transport<'py>(
    py: Python<'py>,
    costs: PyReadonlyArray2<'py, f64>,
    supply: PyReadonlyArray1<'py, f64>,
    demand: PyReadonlyArray1<'py, f64>,
    rho: f64,
) -> PyResult<Matrix<'py>> {
    let (costs, supply, demand) = (costs.as_array().to_owned(), supply.to_vec()?, demand.to_vec()?);
    let plan = py.detach(|| entropy_proj::solve(costs.view(), &supply, &demand, rho));
    Ok(plan.map_err(bad("costs, supply, demand and rho"))?.into_pyarray(py))
}
