//! Grids of any dimension from arrays.

use crate::error::check_costs;
use crate::{Costs, Error, ModelBuilder, next_tuple};
use ndarray::{ArrayView, ArrayViewD, Dimension};

/// The weights of a grid's edges.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum GridWeights<'a> {
    /// One weight for all.
    Uniform(f64),
    /// One array per axis, shaped like the grid but one shorter along that axis. On an image of shape
    /// (H, W) that is (H - 1, W) for the vertical edges, then (H, W - 1) for the horizontal ones.
    PerAxis(&'a [ArrayViewD<'a, f64>]),
}

impl ModelBuilder {
    /// Starts a grid from unary costs whose last axis is the label, such as (H, W, L) or (D, H, W, L).
    ///
    /// Variables are numbered row by row.
    ///
    /// ```
    /// use mrf_core::{Costs, GridWeights, ModelBuilder};
    ///
    /// let unaries = ndarray::Array3::<f64>::zeros((2, 3, 4));
    /// let mut builder = ModelBuilder::grid(unaries.view())?;
    /// builder.add_grid_edges(Costs::Linear { truncation: 2.0 }, GridWeights::Uniform(10.0))?;
    /// assert_eq!(builder.build()?.energy(&[0, 0, 3, 0, 0, 3])?, 40.0);
    /// # Ok::<(), mrf_core::Error>(())
    /// ```
    pub fn grid<D: Dimension>(unaries: ArrayView<'_, f64, D>) -> Result<Self, Error> {
        let Some((&labels @ 1.., shape @ [_, ..])) = unaries.shape().split_last() else {
            let shape = unaries.shape();
            return Err(Error::Invalid(format!("unaries of shape {shape:?} lack a grid axis or a label")));
        };
        let mut builder = Self::new(&vec![labels; unaries.len() / labels])?;
        match unaries.as_slice() {
            Some(flat) => builder.model.unaries.copy_from_slice(flat),
            None => builder.model.unaries.iter_mut().zip(&unaries).for_each(|(cost, &given)| *cost = given),
        }
        for (index, costs) in builder.model.unaries.chunks_exact(labels).enumerate() {
            check_costs(costs).map_err(|cause| Error::Variable { index, cause })?;
        }
        builder.set_grid_shape(shape)?;
        Ok(builder)
    }

    /// Declares that the variables lie in a grid of this shape, row by row.
    pub fn set_grid_shape(&mut self, shape: &[usize]) -> Result<(), Error> {
        let variables = self.model.variable_count();
        if shape.iter().try_fold(1usize, |len, &size| len.checked_mul(size)) != Some(variables) {
            return Err(Error::Invalid(format!(
                "a grid of shape {shape:?} cannot hold {variables} variables"
            )));
        }
        self.model.grid_shape = Some(shape.to_vec());
        Ok(())
    }

    /// Joins each variable of a grid to its next neighbour along every axis. The earlier one indexes rows.
    pub fn add_grid_edges(&mut self, costs: Costs<'_>, weights: GridWeights<'_>) -> Result<(), Error> {
        let shape =
            self.model.grid_shape.clone().ok_or_else(|| Error::Invalid("the model is no grid".into()))?;
        if let GridWeights::PerAxis(arrays) = weights {
            let shorter = |axis| {
                shape.iter().enumerate().map(move |(at, size)| size.saturating_sub(usize::from(at == axis)))
            };
            let needed: Vec<Vec<usize>> = (0..shape.len()).map(|axis| shorter(axis).collect()).collect();
            let given: Vec<&[usize]> = arrays.iter().map(|array| array.shape()).collect();
            if given != needed {
                return Err(Error::Invalid(format!("the weights have shapes {given:?}, not {needed:?}")));
            }
        }
        let shared = self.share(costs)?;
        for_each_edge(&shape, |edge, axis, place| match weights {
            GridWeights::Uniform(weight) => self.add_shared(&edge, weight, shared),
            GridWeights::PerAxis(arrays) => self.add_shared(&edge, arrays[axis][place], shared),
        })
    }
}

/// Visits a grid's edges in sorted order, each with its axis and the place of its first variable.
pub(crate) fn for_each_edge(
    shape: &[usize],
    mut visit: impl FnMut([usize; 2], usize, &[usize]) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut place = vec![0; shape.len()];
    for variable in 0..shape.iter().product() {
        let mut stride = 1;
        for axis in (0..shape.len()).rev() {
            if place[axis] + 1 < shape[axis] {
                visit([variable, variable + stride], axis, &place)?;
            }
            stride *= shape[axis];
        }
        next_tuple(&mut place, shape);
    }
    Ok(())
}
