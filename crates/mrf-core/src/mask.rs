//! The cells of a grid that hold a variable.

/// Marks a cell without a variable.
pub(crate) const OUTSIDE: u32 = u32::MAX;

/// Variables are numbered row by row, and skip the cells outside.
#[derive(Debug, PartialEq)]
pub(crate) struct Mask {
    pub(crate) is_inside: Vec<bool>,
    /// Per variable: its cell.
    pub(crate) cells: Vec<u32>,
    /// Per cell: its variable.
    pub(crate) variables: Vec<u32>,
}

impl Mask {
    /// There must be fewer than 2^32 cells.
    pub(crate) fn new(is_inside: Vec<bool>) -> Self {
        let (mut cells, mut variables) = (Vec::new(), vec![OUTSIDE; is_inside.len()]);
        for cell in (0..is_inside.len()).filter(|&cell| is_inside[cell]) {
            variables[cell] = cells.len() as u32;
            cells.push(cell as u32);
        }
        Self { is_inside, cells, variables }
    }
}
