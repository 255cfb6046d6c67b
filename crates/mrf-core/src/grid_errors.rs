//! What errors and warnings say of a grid.

use crate::Model;

/// Where a cell lies, for an error.
pub(crate) fn pixel(shape: &[usize], cell: usize) -> String {
    let coordinate =
        |axis: usize| cell / shape[axis + 1..].iter().product::<usize>().max(1) % shape[axis].max(1);
    format!(
        "pixel [{}]",
        (0..shape.len()).map(|axis| coordinate(axis).to_string()).collect::<Vec<_>>().join(", ")
    )
}

impl Model {
    /// An error's cause with the pixels of the variables that it is about, if the model is a grid and they are few.
    pub(crate) fn located(&self, cause: String, variables: &[usize]) -> String {
        let are_known =
            (1..=2).contains(&variables.len()) && variables.iter().all(|&own| own < self.variable_count());
        let Some(shape) = self.grid_shape().filter(|_| are_known) else { return cause };
        let cell =
            |variable: usize| self.mask.as_ref().map_or(variable, |mask| mask.cells[variable] as usize);
        let pixels: Vec<String> = variables.iter().map(|&variable| pixel(shape, cell(variable))).collect();
        format!("{cause} (at {})", pixels.join(" and "))
    }
}

/// A warning if unary costs of this shape look like an image with a plane for each label, as networks give them: a short
/// axis is followed by two long ones of like length.
pub fn channels_first_doubt(shape: &[usize]) -> Option<String> {
    const LEAST_SIDE: usize = 16;
    const MOST_ASPECT: usize = 4;
    let &[.., height, width] = shape.get(1..)? else { return None };
    let side = height.min(width);
    let axis = [0, shape.len() - 3].into_iter().find(|&axis| (2..=side / 2).contains(&shape[axis]))?;
    (side >= LEAST_SIDE && height.max(width) <= MOST_ASPECT * side).then(|| {
        format!("unaries of shape {shape:?} have {width} labels; if the labels are along axis {axis}, move it last with np.moveaxis(unaries, {axis}, -1)")
    })
}
