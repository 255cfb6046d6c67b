//! Labels, marginals and ln Z as UAI result files or NumPy arrays.

use crate::error::Fault;
use crate::{Error, format, write_atomically};
use mrf_core::Model;
use ndarray::ArrayD;
use ndarray_npy::{WritableElement, WriteNpyExt};
use std::io;
use std::path::Path;

fn variable_shape(model: &Model) -> Vec<usize> {
    model.grid_shape().map_or(vec![model.variable_count()], <[usize]>::to_vec)
}

/// The values of the variables as those of a grid's cells, with `outside` where it has no variable.
fn in_cells<T: Copy>(model: &Model, mut values: impl Iterator<Item = T>, outside: T) -> Vec<T> {
    match model.grid_mask() {
        None => values.collect(),
        Some(mask) => mask
            .iter()
            .map(|&is_inside| is_inside.then(|| values.next()).flatten().unwrap_or(outside))
            .collect(),
    }
}

fn write_npy<T: WritableElement>(path: &Path, shape: Vec<usize>, values: Vec<T>) -> Result<(), Error> {
    write_atomically(path, |out| {
        ArrayD::from_shape_vec(shape, values)
            .map_err(io::Error::other)?
            .write_npy(out)
            .map_err(io::Error::other)
    })
}

/// Writes a UAI `MPE` file, or for the suffix `.npy` an `int64` array in the grid's shape, with -1 outside its
/// mask.
pub fn write_labels(path: impl AsRef<Path>, model: &Model, labels: &[usize]) -> Result<(), Error> {
    let path = path.as_ref();
    model.energy(labels).map_err(|cause| Fault::from(cause).at(path))?;
    if format::suffix(path) == "npy" {
        return write_npy(
            path,
            variable_shape(model),
            in_cells(model, labels.iter().map(|&label| label as i64), -1),
        );
    }
    write_atomically(path, |out| {
        write!(out, "MPE\n{}", labels.len())?;
        labels.iter().try_for_each(|label| write!(out, " {label}"))?;
        writeln!(out)
    })
}

/// Writes a UAI `MAR` file, or for the suffix `.npy` an array whose last axis is the label, padded with zeros.
pub fn write_marginals(path: impl AsRef<Path>, model: &Model, node_marginals: &[f64]) -> Result<(), Error> {
    let path = path.as_ref();
    if node_marginals.len() != model.unaries().len() {
        return Err(Fault::from("the marginals are not those of this model").at(path));
    }
    let mut rows = (0..model.variable_count()).map(|variable| &node_marginals[model.label_range(variable)]);
    if format::suffix(path) == "npy" {
        let width = rows.clone().map(<[f64]>::len).max().unwrap_or(0);
        let padded = in_cells(model, rows, &[])
            .into_iter()
            .flat_map(|row| row.iter().copied().chain(std::iter::repeat(0.0)).take(width));
        return write_npy(path, [variable_shape(model), vec![width]].concat(), padded.collect());
    }
    write_atomically(path, |out| {
        write!(out, "MAR\n{}", model.variable_count())?;
        rows.try_for_each(|row| {
            write!(out, " {}", row.len())
                .and_then(|()| row.iter().try_for_each(|mass| write!(out, " {mass:?}")))
        })?;
        writeln!(out)
    })
}

/// Writes a natural logarithm of Z as a UAI `PR` file, which holds it in base 10.
pub fn write_log_z(path: impl AsRef<Path>, log_z: f64) -> Result<(), Error> {
    write_atomically(path, |out| writeln!(out, "PR\n{:?}", log_z / std::f64::consts::LN_10))
}
