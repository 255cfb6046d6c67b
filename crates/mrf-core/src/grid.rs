//! Grids of any dimension from arrays.

use crate::grid_edges::{GridEdges, edge_shape};
use crate::model::Grid;
use crate::{Costs, Error, MAX_COST, ModelBuilder, next_tuple};
use ndarray::{ArrayView, ArrayViewD, Dimension};
use std::sync::{Arc, OnceLock};

/// The weights of a grid's edges.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum GridWeights<'a> {
    /// One weight for all.
    Uniform(f64),
    /// One array per axis, shaped like the grid but one shorter along that axis. On an image of shape
    /// (H, W) that is (H - 1, W) for the vertical edges, then (H, W - 1) for the horizontal ones.
    ///
    /// With diagonal neighbours: one array for each of the [`grid_steps`], one shorter along each axis of its step.
    /// The entry at (y, x) of the step (1, -1) joins (y, x + 1) to (y + 1, x).
    PerAxis(&'a [ArrayViewD<'a, f64>]),
}

/// [`GridWeights`] of any type.
#[derive(Clone, Copy)]
pub(crate) enum AnyWeights<'a, T> {
    Uniform(f64),
    PerStep(&'a [ArrayViewD<'a, T>]),
}

/// The steps from a variable to its later neighbours: first along each axis, and then the diagonals.
///
/// `neighbours` is twice the number of dimensions, or with diagonals 8 in two and 18 or 26 in three.
///
/// ```
/// assert_eq!(mrf_core::grid_steps(2, 8)?, [[1, 0], [0, 1], [1, 1], [1, -1]]);
/// # Ok::<(), mrf_core::Error>(())
/// ```
pub fn grid_steps(dimensions: usize, neighbours: usize) -> Result<Vec<Vec<isize>>, Error> {
    let axis_step = |axis| (0..dimensions).map(|at| isize::from(at == axis)).collect();
    let mut steps: Vec<Vec<isize>> = (0..dimensions).map(axis_step).collect();
    let face_diagonals = [[1, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1], [0, 1, 1], [0, 1, -1]];
    let body_diagonals = [[1, 1, 1], [1, 1, -1], [1, -1, 1], [1, -1, -1]];
    match (dimensions, neighbours) {
        _ if neighbours == 2 * dimensions => {}
        (2, 8) => steps.extend([vec![1, 1], vec![1, -1]]),
        (3, 18) => steps.extend(face_diagonals.map(Vec::from)),
        (3, 26) => steps.extend(face_diagonals.iter().chain(&body_diagonals).map(|step| step.to_vec())),
        _ => {
            let allowed = match dimensions {
                2 => "4 or 8".to_owned(),
                3 => "6, 18 or 26".to_owned(),
                _ => (2 * dimensions).to_string(),
            };
            let cause = format!("a grid with {dimensions} axes has {allowed} neighbours, not {neighbours}");
            return Err(Error::Invalid(cause));
        }
    }
    Ok(steps)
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
        Self::grid_of(unaries.into_dyn())
    }

    pub(crate) fn grid_of<T: Copy + PartialOrd + Into<f64>>(
        unaries: ArrayViewD<'_, T>,
    ) -> Result<Self, Error> {
        let Some((1.., shape @ [_, ..])) = unaries.shape().split_last() else {
            let shape = unaries.shape();
            return Err(Error::Invalid(format!("unaries of shape {shape:?} lack a grid axis or a label")));
        };
        let mut builder = Self::for_array(unaries.view())?;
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
        let dimensions = self.model.grid_shape().map_or(0, <[usize]>::len);
        self.add_grid_neighbours(2 * dimensions, costs, weights)
    }

    /// Like [`add_grid_edges`](Self::add_grid_edges), with diagonal [`neighbours`](grid_steps) too.
    ///
    /// ```
    /// use mrf_core::{Costs, GridWeights, ModelBuilder};
    ///
    /// let mut builder = ModelBuilder::grid(ndarray::Array3::zeros((3, 3, 2)).view())?;
    /// builder.add_grid_neighbours(8, Costs::POTTS, GridWeights::Uniform(1.0))?;
    /// assert_eq!(builder.build()?.energy(&[0, 0, 0, 0, 1, 0, 0, 0, 0])?, 8.0);
    /// # Ok::<(), mrf_core::Error>(())
    /// ```
    pub fn add_grid_neighbours(
        &mut self,
        neighbours: usize,
        costs: Costs<'_>,
        weights: GridWeights<'_>,
    ) -> Result<(), Error> {
        match weights {
            GridWeights::Uniform(weight) => {
                self.add_grid::<f64>(neighbours, costs, AnyWeights::Uniform(weight))
            }
            GridWeights::PerAxis(arrays) => self.add_grid(neighbours, costs, AnyWeights::PerStep(arrays)),
        }
    }

    pub(crate) fn add_grid<T: Copy + Into<f64>>(
        &mut self,
        neighbours: usize,
        costs: Costs<'_>,
        weights: AnyWeights<'_, T>,
    ) -> Result<(), Error> {
        let shape =
            self.model.grid_shape.clone().ok_or_else(|| Error::Invalid("the model is no grid".into()))?;
        let steps = grid_steps(shape.len(), neighbours)?;
        let edges = match weights {
            AnyWeights::Uniform(weight) => GridEdges::even(&shape, &steps, weight).map(|(edges, _)| edges),
            AnyWeights::PerStep(arrays) => {
                let needed: Vec<Vec<usize>> = steps.iter().map(|step| edge_shape(&shape, step)).collect();
                let given: Vec<&[usize]> = arrays.iter().map(|array| array.shape()).collect();
                if given != needed {
                    return Err(Error::Invalid(format!("the weights have shapes {given:?}, not {needed:?}")));
                }
                GridEdges::weighted(&shape, &steps, arrays)
            }
        };
        let shared = self.share(costs)?;
        let Some(edges) = edges else {
            // Too many axes for a grid of its own.
            return for_each_edge(&shape, |edge, axis, place| match weights {
                AnyWeights::Uniform(weight) => self.add_shared(&edge, weight, shared),
                AnyWeights::PerStep(arrays) => self.add_shared(&edge, arrays[axis][place].into(), shared),
            });
        };
        if self.can_stay_implicit(&edges, shared) {
            self.added += edges.count();
            self.model.grid = Some(Grid { edges: Arc::new(edges), function: shared.id });
            self.model.factors = OnceLock::new();
            return Ok(());
        }
        edges.iter().try_for_each(|(variable, direction)| {
            let scope = [variable, variable + edges.offsets()[direction]];
            self.add_shared(&scope, edges.weight(variable, direction), shared)
        })
    }

    /// Whether these are the only factors so far, and adding them one by one would neither fail nor change them.
    fn can_stay_implicit(&self, edges: &GridEdges, shared: crate::SharedCosts) -> bool {
        let (model, [least, largest]) = (&self.model, edges.weight_range());
        let (magnitude, forbids) = self.extents[shared.id as usize];
        edges.count() > 0
            && model.factor_count() == 0
            && shared.is_as_given()
            && (least.abs().max(largest.abs()) * magnitude <= MAX_COST
                && least.is_finite()
                && largest.is_finite())
            && (least > 0.0 || !forbids)
            && 2 * edges.count() <= crate::builder::MAX_COUNT
            && model.label_starts.windows(2).all(|pair| pair[1] - pair[0] == model.label_starts[1])
            && self.check_fit(&[0, 1], 1.0, model.library.get(shared.id), shared.pair_shape).is_ok()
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
