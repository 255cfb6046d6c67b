//! Costs, arrays and weights in the forms that Python passes.

use crate::bad;
use mrf_core::plumbing::{self, OwnedCosts};
use mrflp::{Costs, ModelBuilder};
use numpy::{PyReadonlyArray1, PyReadonlyArrayDyn, PyUntypedArrayMethods};
use pyo3::prelude::*;

/// Evaluates an expression on the array of whichever type a [`GivenArray`] holds.
macro_rules! for_array {
    ($given:expr, $array:ident => $body:expr) => {
        match $given {
            GivenArray::Whole($array) => $body,
            GivenArray::Narrow($array) => $body,
            GivenArray::Wide($array) => $body,
        }
    };
}
pub(crate) use for_array;

/// A table, or the name of a kind with any labels that it names, and its parameters.
#[derive(FromPyObject)]
pub(crate) enum GivenCosts<'py> {
    Table(PyReadonlyArrayDyn<'py, f64>),
    Named(String, Vec<f64>),
    Listed(String, PyReadonlyArray1<'py, usize>, PyReadonlyArray1<'py, f64>),
}

impl GivenCosts<'_> {
    /// Lends the function to a builder, for factors of this arity among these variables.
    pub(crate) fn lend<T>(
        &self,
        builder: &mut ModelBuilder,
        (variables, arity): (&[usize], usize),
        argument: &str,
        add: impl FnOnce(&mut ModelBuilder, Costs<'_>) -> PyResult<T>,
    ) -> PyResult<T> {
        let GivenCosts::Named(name, parameters) = self else { return add(builder, self.get()?) };
        let made = match (name.as_str(), &parameters[..]) {
            ("all-different", except) => {
                plumbing::all_different(builder, variables, except.first().map(|&label| label as usize))
                    .map_err(bad(argument))?
            }
            ("robust-potts", &[cost, share]) => {
                OwnedCosts::robust_potts(arity, plumbing::most_labels(builder, variables), cost, share)
                    .map_err(bad(argument))?
            }
            _ => return add(builder, self.get()?),
        };
        add(builder, made.costs())
    }

    pub(crate) fn get(&self) -> PyResult<Costs<'_>> {
        match self {
            GivenCosts::Table(table) => Ok(Costs::Table { shape: table.shape(), values: table.as_slice()? }),
            GivenCosts::Listed(name, indices, costs) if name == "count" => {
                Ok(Costs::Count { counted: indices.as_slice()?.as_chunks().0, costs: costs.as_slice()? })
            }
            GivenCosts::Listed(name, shape, costs) if name == "count-per-label" => {
                Ok(Costs::CountPerLabel { shape: shape.as_slice()?, costs: costs.as_slice()? })
            }
            GivenCosts::Listed(_, tuples, costs) => {
                Ok(Costs::Sparse { tuples: tuples.as_slice()?, costs: costs.as_slice()? })
            }
            GivenCosts::Named(name, parameters) => plumbing::NAMED
                .iter()
                .find(|named| named.name == name && named.defaults.len() == parameters.len())
                .map(|named| (named.make)(parameters))
                .ok_or_else(|| bad(name)("there is no such kind of costs")),
        }
    }
}

/// An array in one of the types that images come in, so that no copy in `f64` is made of it.
pub(crate) enum GivenArray<'py> {
    Whole(PyReadonlyArrayDyn<'py, i32>),
    Narrow(PyReadonlyArrayDyn<'py, f32>),
    Wide(PyReadonlyArrayDyn<'py, f64>),
}

/// A derived one would word an error for each type that the array is not, which takes longer than a small grid's edges.
impl<'py> FromPyObject<'_, 'py> for GivenArray<'py> {
    type Error = PyErr;

    fn extract(given: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let narrow = given.extract().map(Self::Whole).or_else(|_| given.extract().map(Self::Narrow));
        narrow.or_else(|_| given.extract().map(Self::Wide))
    }
}

/// One weight for all edges of a grid, or an array for each of its steps.
pub(crate) enum GivenWeights<'py> {
    Uniform(f64),
    Whole(Vec<PyReadonlyArrayDyn<'py, i32>>),
    Wide(Vec<PyReadonlyArrayDyn<'py, f64>>),
}

impl<'py> FromPyObject<'_, 'py> for GivenWeights<'py> {
    type Error = PyErr;

    fn extract(given: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        if given.is_instance_of::<pyo3::types::PyFloat>() {
            return given.extract().map(Self::Uniform);
        }
        given.extract().map(Self::Whole).or_else(|_| given.extract().map(Self::Wide))
    }
}
