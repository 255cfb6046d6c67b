//! The tuples of labels of a table.

/// Steps `labels` to the next entry of a table of this shape. After the last, resets them and returns false.
#[inline]
pub fn next_tuple(labels: &mut [usize], shape: &[usize]) -> bool {
    for (label, &size) in labels.iter_mut().zip(shape).rev() {
        *label += 1;
        if *label < size {
            return true;
        }
        *label = 0;
    }
    false
}

/// The table of `cost` over a shape.
pub fn tabulate(shape: &[usize], mut cost: impl FnMut(&[usize]) -> f64) -> Vec<f64> {
    let mut labels = vec![0; shape.len()];
    let mut values = vec![cost(&labels)];
    while next_tuple(&mut labels, shape) {
        values.push(cost(&labels));
    }
    values
}
