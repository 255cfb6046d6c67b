//! Finding a grid in a list of factors.

use crate::grid_edges::{GridEdges, MAX_DIRECTIONS};
use crate::model::{Grid, Model};
use crate::{Costs, grid_steps};
use rustc_hash::FxHashSet;
use std::sync::{Arc, OnceLock};

impl Model {
    /// Gives the model a grid if its sorted factors are exactly one's edges, with one cost function up to a weight.
    pub(crate) fn recognize_grid(&mut self) {
        let Some(edges) = grid_of_scopes(self) else { return };
        let factors = self.list();
        let function = factors.functions[0];
        if factors.functions.iter().all(|&other| other == function) {
            let edges = Arc::new(edges.with_weights(factors.weights.iter().copied()));
            // The list can be made again.
            (self.grid, self.factors) = (Some(Grid { edges, function }), OnceLock::new());
            return;
        }
        // Files of tables hold a Potts weight within each table.
        let potts_weight = |factor: crate::Factor<'_>| match factor.kind().potts()? {
            [0.0, unequal] if factor.weight() == 1.0 && unequal.is_finite() => Some(unequal),
            _ => None,
        };
        if self.factors().all(|factor| potts_weight(factor).is_some()) {
            let edges = Arc::new(edges.with_weights(self.factors().filter_map(potts_weight)));
            let function = Arc::make_mut(&mut self.library).intern(Costs::POTTS, &mut Default::default());
            self.grid = Some(Grid { edges, function });
        }
    }
}

/// The edges of a model whose scopes are exactly a grid's, with its factors' weights, whatever their functions.
pub fn grid_of_factors(model: &Model) -> Option<GridEdges> {
    Some(grid_of_scopes(model)?.with_weights(model.list().weights.iter().copied()))
}

fn grid_of_scopes(model: &Model) -> Option<GridEdges> {
    let (factors, variables) = (model.list(), model.variable_count());
    (1..variables).all(|variable| model.label_count(variable) == model.label_count(0)).then_some(())?;
    let with_steps = |(shape, steps): (Vec<usize>, Vec<Vec<isize>>)| {
        let (edges, _) = GridEdges::even(&shape, model.mask.as_ref(), &steps, 0.0)?;
        let matches = |(index, (variable, direction))| {
            *factors.scope(index) == [variable as u32, edges.later(variable, direction) as u32]
        };
        (edges.count() == model.factor_count() && edges.iter().enumerate().all(matches)).then_some(edges)
    };
    steps_of_corner(model).and_then(with_steps).or_else(|| steps_in_shape(model).and_then(with_steps))
}

/// If the first variable is a corner, its neighbours give away the shape and the usual neighbourhoods.
fn steps_of_corner(model: &Model) -> Option<(Vec<usize>, Vec<Vec<isize>>)> {
    let scopes = (0..model.factor_count()).map(|index| model.list().scope(index));
    let corner: Vec<usize> =
        scopes.take_while(|scope| scope[0] == 0).map(|scope| scope[1] as usize).collect();
    let mut strides = vec![*corner.first().filter(|&&first| first == 1 && model.mask.is_none())?];
    for &offset in &corner[1..] {
        strides.extend(offset.is_multiple_of(*strides.last()?).then_some(offset));
    }
    model.variable_count().is_multiple_of(*strides.last()?).then_some(())?;
    strides.push(model.variable_count());
    let shape: Vec<usize> = strides.windows(2).rev().map(|pair| pair[1] / pair[0]).collect();
    let neighbours = match (shape.len(), corner.len()) {
        (2, 3) => 8,
        (3, 6) => 18,
        (3, 7) => 26,
        (dimensions, _) => 2 * dimensions,
    };
    let steps = grid_steps(shape.len(), neighbours).ok()?;
    Some((shape, steps))
}

/// The steps that the factors take, if the model has a shape and they are few.
fn steps_in_shape(model: &Model) -> Option<(Vec<usize>, Vec<Vec<isize>>)> {
    let shape = model.grid_shape.clone().filter(|_| model.factor_count() > 0)?;
    let cell = |variable: u32| model.mask.as_ref().map_or(variable, |mask| mask.cells[variable as usize]);
    let (mut steps, mut step) = (FxHashSet::default(), vec![0; shape.len()]);
    for index in 0..model.factor_count() {
        let &[first, second] = model.list().scope(index) else { return None };
        let (mut from, mut to) = (cell(first), cell(second));
        for (length, size) in step.iter_mut().zip(shape.iter().map(|&size| size as u32)).rev() {
            *length = (to % size) as isize - (from % size) as isize;
            (from, to) = (from / size, to / size);
        }
        if !steps.contains(&step) {
            (steps.len() < MAX_DIRECTIONS).then(|| steps.insert(step.clone()))?;
        }
    }
    let mut steps: Vec<Vec<isize>> = steps.into_iter().collect();
    steps.sort_unstable();
    Some((shape, steps))
}
