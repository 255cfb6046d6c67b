//! The steps from a cell of a grid to its neighbours, and weights along them.

use crate::Error;
use ndarray::{ArrayD, ArrayView, ArrayViewD, Axis, Dimension, Slice, Zip};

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

/// An error unless each step has a move for each axis, and goes somewhere.
pub(crate) fn check_steps(dimensions: usize, steps: &[Vec<isize>]) -> Result<(), Error> {
    for step in steps {
        if step.len() != dimensions {
            return Err(Error::Invalid(format!(
                "the step {step:?} does not fit a grid with {dimensions} axes"
            )));
        } else if step.iter().all(|&length| length == 0) {
            return Err(Error::Invalid(format!("the step {step:?} joins a variable to itself")));
        }
    }
    Ok(())
}

/// Whether a step leads to an earlier cell.
pub(crate) fn leads_back(step: &[isize]) -> bool {
    step.iter().find(|&&length| length != 0).is_some_and(|&length| length < 0)
}

/// How many edges a step has along each axis.
pub(crate) fn edge_shape(shape: &[usize], step: &[isize]) -> Vec<usize> {
    shape.iter().zip(step).map(|(size, step)| size.saturating_sub(step.unsigned_abs())).collect()
}

/// Along one axis: the cells from which a step's edges start, or else those at which they end.
pub(crate) fn ends_along(size: usize, step: isize, is_start: bool) -> Slice {
    let count = size.saturating_sub(step.unsigned_abs());
    Slice::from(if (step >= 0) == is_start { 0..count } else { size - count..size })
}

/// The values at the starts and at the ends of a step's edges. Axes beyond those of the step stay whole.
pub(crate) fn ends<'a, T>(values: &ArrayViewD<'a, T>, step: &[isize]) -> [ArrayViewD<'a, T>; 2] {
    [true, false].map(|is_start| {
        let mut view = values.clone();
        view.slice_each_axis_inplace(|axis| {
            ends_along(axis.len, step.get(axis.axis.index()).copied().unwrap_or(0), is_start)
        });
        view
    })
}

/// Weights that fall across an image's contours, as [`GridWeights::PerAxis`](crate::GridWeights::PerAxis) takes them.
///
/// An edge gets `weight * exp(-d / (2 m))`, where d is the squared distance between its two colours, and m is the mean
/// of d over the edges of all steps. The image has the steps' axes, and may have one more for its channels.
///
/// ```
/// let image = ndarray::array![[0.0, 0.0, 9.0]];
/// let weights = mrf_core::contrast_weights(image.view(), 2.0, &[vec![0, 1]])?;
/// assert_eq!(weights[0].as_slice().unwrap(), [2.0, 2.0 * (-1f64).exp()]);
/// # Ok::<(), mrf_core::Error>(())
/// ```
pub fn contrast_weights<D: Dimension>(
    image: ArrayView<'_, f64, D>,
    weight: f64,
    steps: &[Vec<isize>],
) -> Result<Vec<ArrayD<f64>>, Error> {
    let mut image = image.into_dyn();
    let dimensions = steps.first().map_or(image.ndim(), Vec::len);
    check_steps(dimensions, steps)?;
    if image.ndim() == dimensions {
        image.insert_axis_inplace(Axis(dimensions));
    } else if image.ndim() != dimensions + 1 {
        let shape = image.shape();
        return Err(Error::Invalid(format!(
            "an image of shape {shape:?} does not fit steps along {dimensions} axes"
        )));
    }
    if !weight.is_finite() {
        return Err(Error::Invalid(format!("the weight is {weight}")));
    } else if !image.iter().all(|value| value.is_finite()) {
        let fault = image.indexed_iter().find(|(_, value)| !value.is_finite());
        let fault = fault.map(|(place, value)| format!("{value} at {:?}", &place.slice()[..dimensions]));
        return Err(Error::Invalid(format!("the image holds {}", fault.unwrap_or_default())));
    }

    // In these units no square overflows.
    let unit = image.fold(f64::MIN_POSITIVE, |most, value| most.max(value.abs()));
    let distances = |step: &Vec<isize>| {
        let mut squares = ArrayD::zeros(edge_shape(image.shape(), step));
        for channel in image.axis_iter(Axis(dimensions)) {
            let [starts, ends] = ends(&channel, step);
            Zip::from(&mut squares)
                .and(starts)
                .and(ends)
                .for_each(|sum, a, b| *sum += (a / unit - b / unit).powi(2));
        }
        squares
    };
    let mut weights: Vec<ArrayD<f64>> = steps.iter().map(distances).collect();
    let total: f64 = weights.iter().map(|array| array.sum()).sum();
    let mean = (total / weights.iter().map(ArrayD::len).sum::<usize>() as f64).max(f64::MIN_POSITIVE);
    for array in &mut weights {
        array.mapv_inplace(|square| weight * (-square / (2.0 * mean)).exp());
    }
    Ok(weights)
}
