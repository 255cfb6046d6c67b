//! The factors of a pairwise model as flat arrays, for passes that need no cost function.

use crate::{Costs, Model};

/// The edges in the order of their scopes.
#[derive(Clone, Copy, Debug, Default)]
pub struct EdgeList<'m> {
    /// Their variables.
    pub scopes: &'m [[u32; 2]],
    /// Their weights.
    pub weights: &'m [f64],
}

/// `None` if a factor is over more than two variables. It makes a grid list its edges.
pub fn edge_list(model: &Model) -> Option<EdgeList<'_>> {
    let list = model.list();
    (list.variables.len() == 2 * list.weights.len())
        .then(|| EdgeList { scopes: list.variables.as_chunks().0, weights: &list.weights })
}

/// The number of the cost function that all factors share, if there are any, they are edges and they do. A grid lists no edges for it.
pub fn sole_costs_id(model: &Model) -> Option<usize> {
    if let Some(grid) = &model.grid {
        return Some(grid.function as usize);
    }
    let functions = edge_list(model).map(|_| &model.list().functions)?;
    let first = *functions.first()?;
    // The fold has no early exit, so it vectorises.
    functions.iter().fold(true, |same, &own| same & (own == first)).then_some(first as usize)
}

/// That function.
pub fn sole_costs(model: &Model) -> Option<Costs<'_>> {
    sole_costs_id(model).map(|id| model.library.get(id as u32))
}
