//! Finding a grid in a list of factors.

use crate::grid_edges::GridEdges;
use crate::model::{Grid, Model};
use crate::{Costs, grid_steps};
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

/// The first variable is a corner, so its neighbours give away the strides and the neighbourhood.
fn grid_of_scopes(model: &Model) -> Option<GridEdges> {
    let (factors, variables) = (model.list(), model.variable_count());
    let scopes = || (0..model.factor_count()).map(|index| factors.scope(index));
    let corner: Vec<usize> =
        scopes().take_while(|scope| scope[0] == 0).map(|scope| scope[1] as usize).collect();
    let mut strides = vec![*corner.first().filter(|&&first| first == 1)?];
    for &offset in &corner[1..] {
        strides.extend(offset.is_multiple_of(*strides.last()?).then_some(offset));
    }
    variables.is_multiple_of(*strides.last()?).then_some(())?;
    strides.push(variables);
    let shape: Vec<usize> = strides.windows(2).rev().map(|pair| pair[1] / pair[0]).collect();
    let neighbours = match (shape.len(), corner.len()) {
        (2, 3) => 8,
        (3, 6) => 18,
        (3, 7) => 26,
        (dimensions, _) => 2 * dimensions,
    };
    let (edges, _) = GridEdges::even(&shape, &grid_steps(shape.len(), neighbours).ok()?, 0.0)?;
    let matches = |((variable, direction), scope): ((usize, usize), &[u32])| {
        *scope == [variable as u32, (variable + edges.offsets()[direction]) as u32]
    };
    let is_grid = edges.count() == model.factor_count()
        && (1..variables).all(|variable| model.label_count(variable) == model.label_count(0))
        && edges.iter().zip(scopes()).all(matches);
    is_grid.then_some(edges)
}
