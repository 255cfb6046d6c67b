//! The factors of a pairwise model as flat arrays, for passes that need no cost function.

use crate::Model;

/// The edges in the order of their scopes.
#[derive(Clone, Copy, Debug, Default)]
pub struct EdgeList<'m> {
    /// Their variables.
    pub scopes: &'m [[u32; 2]],
    /// Their weights.
    pub weights: &'m [f64],
    functions: &'m [u32],
}

impl EdgeList<'_> {
    /// The number of the cost function that all edges share, if there are any and they do.
    pub fn sole_function(&self) -> Option<u32> {
        let first = *self.functions.first()?;
        // The fold has no early exit, so it vectorises.
        self.functions.iter().fold(true, |same, &own| same & (own == first)).then_some(first)
    }
}

/// `None` if a factor is over more than two variables. It makes a grid list its edges.
pub fn edge_list(model: &Model) -> Option<EdgeList<'_>> {
    let list = model.list();
    (list.variables.len() == 2 * list.weights.len()).then(|| EdgeList {
        scopes: list.variables.as_chunks().0,
        weights: &list.weights,
        functions: &list.functions,
    })
}
