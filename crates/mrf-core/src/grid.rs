//! Grids of any dimension from arrays.

use crate::builder::MAX_COUNT;
use crate::grid_edges::GridEdges;
use crate::grid_errors::pixel;
use crate::mask::{Mask, OUTSIDE};
use crate::model::Grid;
use crate::steps::{check_steps, edge_shape, ends, leads_back};
use crate::{Costs, Error, MAX_COST, ModelBuilder, SharedCosts, grid_steps, next_tuple};
use ndarray::{ArrayD, ArrayView, ArrayViewD, Dimension};
use rustc_hash::FxHashSet;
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
    /// With other [steps](grid_steps): one array for each, shorter along each axis by the length of its move there.
    /// The entry at (y, x) of the step (1, -1) joins (y, x + 1) to (y + 1, x).
    PerAxis(&'a [ArrayViewD<'a, f64>]),
}

/// [`GridWeights`] of any type.
#[derive(Clone, Copy)]
pub(crate) enum AnyWeights<'a, T> {
    Uniform(f64),
    PerStep(&'a [ArrayViewD<'a, T>]),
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
        Self::grid_of(unaries.into_dyn(), None)
    }

    /// Like [`grid`](Self::grid), with a variable only where `mask` is true. Costs and weights elsewhere are ignored.
    ///
    /// ```
    /// use mrf_core::{Costs, GridWeights, ModelBuilder};
    ///
    /// // Two sequences, of three steps and of two.
    /// let mask = ndarray::array![[true, true, true], [true, true, false]];
    /// let mut builder = ModelBuilder::masked_grid(ndarray::Array3::zeros((2, 3, 2)).view(), mask.view())?;
    /// builder.add_grid_steps(&[vec![0, 1]], Costs::POTTS, GridWeights::Uniform(1.0))?;
    /// assert_eq!(builder.build()?.energy(&[0, 0, 1, 0, 1])?, 2.0);
    /// # Ok::<(), mrf_core::Error>(())
    /// ```
    pub fn masked_grid<D: Dimension>(
        unaries: ArrayView<'_, f64, D>,
        mask: ArrayView<'_, bool, D::Smaller>,
    ) -> Result<Self, Error> {
        Self::grid_of(unaries.into_dyn(), Some(mask.into_dyn()))
    }

    pub(crate) fn grid_of<T: Copy + PartialOrd + Into<f64>>(
        unaries: ArrayViewD<'_, T>,
        mask: Option<ArrayViewD<'_, bool>>,
    ) -> Result<Self, Error> {
        let Some((1.., shape @ [_, ..])) = unaries.shape().split_last() else {
            let shape = unaries.shape();
            return Err(Error::Invalid(format!("unaries of shape {shape:?} lack a grid axis or a label")));
        };
        if let Some(given) = mask.as_ref().map(ArrayViewD::shape).filter(|&given| given != shape) {
            return Err(Error::Invalid(format!("the mask has shape {given:?}, not {shape:?}")));
        }
        let is_inside = mask.map(|mask| mask.as_standard_layout().as_slice().unwrap_or_default().to_vec());
        let is_inside = is_inside.filter(|is_inside| is_inside.contains(&false));
        let mut builder =
            Self::for_array(unaries.view(), is_inside.as_deref()).map_err(|error| match error {
                Error::Variable { index, cause } => {
                    Error::Variable { index, cause: format!("{cause} (at {})", pixel(shape, index)) }
                }
                error => error,
            })?;
        builder.set_cells(shape, is_inside)?;
        Ok(builder)
    }

    /// Declares that the variables lie in a grid of this shape, row by row.
    pub fn set_grid_shape(&mut self, shape: &[usize]) -> Result<(), Error> {
        self.set_cells(shape, None)
    }

    /// The same, where only some cells may hold one.
    pub(crate) fn set_cells(&mut self, shape: &[usize], is_inside: Option<Vec<bool>>) -> Result<(), Error> {
        let variables = self.model.variable_count();
        let cells = is_inside.as_ref().map_or(variables, Vec::len);
        if cells > MAX_COUNT {
            return Err(Error::Invalid(format!("a grid of shape {shape:?} has over 2^31 cells")));
        }
        let mask = is_inside.map(Mask::new);
        if shape.iter().try_fold(1usize, |len, &size| len.checked_mul(size)) != Some(cells)
            || mask.as_ref().is_some_and(|mask| mask.cells.len() != variables)
        {
            return Err(Error::Invalid(format!(
                "a grid of shape {shape:?} cannot hold {variables} variables"
            )));
        }
        (self.model.grid_shape, self.model.mask) = (Some(shape.to_vec()), mask.map(Arc::new));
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
        self.add_grid_steps(&grid_steps(self.shape_of_grid()?.len(), neighbours)?, costs, weights)
    }

    /// Joins each variable of a grid to those that lie these steps away, which are any moves along the axes. The one
    /// from which a step starts indexes rows.
    pub fn add_grid_steps(
        &mut self,
        steps: &[Vec<isize>],
        costs: Costs<'_>,
        weights: GridWeights<'_>,
    ) -> Result<(), Error> {
        match weights {
            GridWeights::Uniform(weight) => self.add_grid::<f64>(steps, costs, AnyWeights::Uniform(weight)),
            GridWeights::PerAxis(arrays) => self.add_grid(steps, costs, AnyWeights::PerStep(arrays)),
        }
    }

    fn shape_of_grid(&self) -> Result<Vec<usize>, Error> {
        self.model.grid_shape.clone().ok_or_else(|| Error::Invalid("the model is no grid".into()))
    }

    pub(crate) fn add_grid<T: Copy + Into<f64>>(
        &mut self,
        steps: &[Vec<isize>],
        costs: Costs<'_>,
        weights: AnyWeights<'_, T>,
    ) -> Result<(), Error> {
        let shape = self.shape_of_grid()?;
        check_steps(shape.len(), steps)?;
        if let AnyWeights::PerStep(arrays) = weights {
            let needed: Vec<Vec<usize>> = steps.iter().map(|step| edge_shape(&shape, step)).collect();
            let given: Vec<&[usize]> = arrays.iter().map(|array| array.shape()).collect();
            if given != needed {
                return Err(Error::Invalid(format!("the weights have shapes {given:?}, not {needed:?}")));
            }
        }
        let shared = self.share(costs)?;
        let mask = self.model.mask.as_ref();
        let edges = self.forward_steps(steps, shared).and_then(|steps| match weights {
            AnyWeights::Uniform(weight) => {
                GridEdges::even(&shape, mask, &steps, weight).map(|(edges, _)| edges)
            }
            AnyWeights::PerStep(arrays) => GridEdges::weighted(&shape, mask, &steps, arrays),
        });
        let Some(edges) = edges else { return self.list_steps(&shape, steps, shared, weights) };
        if self.can_stay_implicit(&edges, shared) {
            self.added += edges.count();
            self.model.grid = Some(Grid { edges: Arc::new(edges), function: shared.id });
            self.model.factors = OnceLock::new();
            return Ok(());
        }
        edges.iter().try_for_each(|(variable, direction)| {
            self.add_shared(
                &[variable, edges.later(variable, direction)],
                edges.weight(variable, direction),
                shared,
            )
        })
    }

    /// Steps to later cells that give the same edges; `None` if that would transpose a table, or two would be equal.
    fn forward_steps(&self, steps: &[Vec<isize>], shared: SharedCosts) -> Option<Vec<Vec<isize>>> {
        let is_symmetric = self.model.library.get(shared.id).kind().is_symmetric();
        let forward = |step: &Vec<isize>| match leads_back(step) {
            true => is_symmetric.then(|| step.iter().map(|length| length.saturating_neg()).collect()),
            false => Some(step.clone()),
        };
        let steps: Vec<Vec<isize>> = steps.iter().map(forward).collect::<Option<_>>()?;
        (steps.iter().collect::<FxHashSet<_>>().len() == steps.len()).then_some(steps)
    }

    /// Adds the edges of some steps one by one.
    fn list_steps<T: Copy + Into<f64>>(
        &mut self,
        shape: &[usize],
        steps: &[Vec<isize>],
        shared: SharedCosts,
        weights: AnyWeights<'_, T>,
    ) -> Result<(), Error> {
        let variables = self
            .model
            .mask
            .as_ref()
            .map_or_else(|| (0..self.model.variable_count() as u32).collect(), |mask| mask.variables.clone());
        let variables = ArrayD::from_shape_vec(shape, variables).expect("there is an entry per cell");
        for (number, step) in steps.iter().enumerate() {
            let [starts, ends] = ends(&variables.view(), step);
            let pairs = starts.indexed_iter().zip(&ends);
            for ((place, &start), &end) in
                pairs.filter(|((_, start), end)| **start != OUTSIDE && **end != OUTSIDE)
            {
                let weight = match weights {
                    AnyWeights::Uniform(weight) => weight,
                    AnyWeights::PerStep(arrays) => arrays[number][place].into(),
                };
                self.add_shared(&[start as usize, end as usize], weight, shared)?;
            }
        }
        Ok(())
    }

    /// Whether these are the only factors so far, and adding them one by one would neither fail nor change them.
    fn can_stay_implicit(&self, edges: &GridEdges, shared: SharedCosts) -> bool {
        let (model, [least, largest]) = (&self.model, edges.weight_range());
        let (magnitude, forbids) = self.extents[shared.id as usize];
        edges.count() > 0
            && model.factor_count() == 0
            && shared.is_as_given()
            && !model.library.get(shared.id).kind().names_labels()
            && (least.abs().max(largest.abs()) * magnitude <= MAX_COST
                && least.is_finite()
                && largest.is_finite())
            && (least > 0.0 || !forbids)
            && 2 * edges.count() <= MAX_COUNT
            && has_even_steps(&model.label_starts)
            && self.check_fit(&[0, 1], 1.0, model.library.get(shared.id), shared.pair_shape).is_ok()
    }
}

/// The fold has no early exit, so it vectorises.
fn has_even_steps(starts: &[u32]) -> bool {
    starts.iter().zip(&starts[1..]).fold(true, |even, (start, end)| even & (end - start == starts[1]))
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
