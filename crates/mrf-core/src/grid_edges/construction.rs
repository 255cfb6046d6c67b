//! Makes a grid's edges from steps and arrays of weights, or from another grid's.

use super::{GridEdges, MAX_DIRECTIONS, WORD, Weights};
use crate::mask::{Mask, OUTSIDE};
use crate::model::VISIT_WORK;
use crate::steps::{edge_shape, ends, ends_along};
use mrf_simd::{Level, dispatch};
use ndarray::{ArrayView, ArrayViewD, ArrayViewMut, ArrayViewMutD, Zip};
use std::sync::{Arc, OnceLock};

/// The first variables of a step's edges, within an array that has a value per variable.
fn first_ends<'a, T>(values: &'a mut [T], shape: &[usize], step: &[isize]) -> ArrayViewMutD<'a, T> {
    let mut view = ArrayViewMut::from_shape(shape, values).expect("there is a value per variable");
    view.slice_each_axis_inplace(|axis| ends_along(axis.len, step[axis.axis.index()], true));
    view
}

/// The variables at the starts and at the ends of a step's edges, where [`OUTSIDE`] means that there is no edge.
fn masked_ends<'a>(mask: &'a Mask, shape: &[usize], step: &[isize]) -> [ArrayViewD<'a, u32>; 2] {
    ends(&ArrayView::from_shape(shape, &mask.variables).expect("there is an entry per cell"), step)
}

#[inline(always)]
fn extend(range: [f64; 2], weight: f64) -> [f64; 2] {
    let [least, largest] = range;
    [
        if weight < least || weight.is_nan() { weight } else { least },
        if weight > largest { weight } else { largest },
    ]
}

/// What must be known of the weights to store them.
#[derive(Clone, Copy)]
struct Summary {
    range: [f64; 2],
    /// Whether `f32` holds each exactly.
    is_narrow: bool,
}

impl Summary {
    #[inline(always)]
    fn add_all<T: Copy + Into<f64>>(&mut self, weights: &[T]) {
        dispatch!(Level::new(), _simd => self.add(weights))
    }

    /// Its folds have no early exit and no branch, so they vectorise.
    #[inline(always)]
    fn add<T: Copy + Into<f64>>(&mut self, weights: &[T]) {
        // With its other bits flipped where it is negative, a float orders like an integer.
        let ordered = |bits: i64| bits ^ ((bits >> 63) as u64 >> 1) as i64;
        let (mut least, mut largest, mut is_narrow, mut has_nan) = (i64::MAX, i64::MIN, true, false);
        for weight in weights.iter().map(|&weight| -> f64 { weight.into() }) {
            let bits = weight.to_bits() as i64;
            (least, largest) = (least.min(ordered(bits)), largest.max(ordered(bits)));
            // Flush-to-zero would lose a subnormal one.
            is_narrow &= (f64::from(weight as f32) == weight)
                & ((bits << 1 == 0) | (weight.abs() >= f32::MIN_POSITIVE.into()));
            has_nan |= weight.is_nan();
        }
        let extremes =
            [least, largest].map(|key| if has_nan { f64::NAN } else { f64::from_bits(ordered(key) as u64) });
        self.range = extremes.into_iter().filter(|_| !weights.is_empty()).fold(self.range, extend);
        self.is_narrow &= is_narrow;
    }
}

impl GridEdges {
    /// The edges of these steps, all of one weight, and the step of each direction. Steps must differ and lead forwards,
    /// and those without edges are left out. `None` if there are too many.
    pub(crate) fn even(
        shape: &[usize],
        mask: Option<&Arc<Mask>>,
        steps: &[Vec<isize>],
        weight: f64,
    ) -> Option<(Self, Vec<usize>)> {
        let count_of = |step: usize| edge_shape(shape, &steps[step]).iter().product::<usize>();
        let offset_of = |step: usize| {
            shape.iter().zip(&steps[step]).fold(0, |offset, (&size, step)| offset * size as isize + step)
                as usize
        };
        let mut used: Vec<usize> = (0..steps.len()).filter(|&step| count_of(step) > 0).collect();
        used.sort_by_key(|&step| offset_of(step));
        (used.len() <= MAX_DIRECTIONS).then_some(())?;
        let variables = mask.map_or_else(|| shape.iter().product(), |mask| mask.cells.len());
        let (mut flags, mut count) = (vec![0; used.len().div_ceil(WORD) * variables], 0);
        for (direction, &step) in used.iter().enumerate() {
            let (flags, bit) =
                (&mut flags[direction / WORD * variables..][..variables], 1 << (direction % WORD));
            if let Some(mask) = mask {
                let [firsts, seconds] = masked_ends(mask, shape, &steps[step]);
                Zip::from(firsts).and(seconds).for_each(|&first, &second| {
                    if first != OUTSIDE && second != OUTSIDE {
                        flags[first as usize] |= bit;
                        count += 1;
                    }
                });
            } else {
                first_ends(flags, shape, &steps[step]).map_inplace(|flags| *flags |= bit);
                count += count_of(step);
            }
        }
        let (offsets, weights) = (used.iter().copied().map(offset_of).collect(), Weights::Even(weight));
        let (mask, range, run_starts) = (mask.cloned(), [weight; 2], OnceLock::new());
        let (shape, steps) = (shape.to_vec(), used.iter().map(|&step| steps[step].clone()).collect());
        Some((
            Self { offsets, shape, steps, variables, mask, flags, weights, count, range, run_starts },
            used,
        ))
    }

    /// Like [`even`](Self::even), with an array of [`edge_shape`] for each step.
    pub(crate) fn weighted<T: Copy + Into<f64>>(
        shape: &[usize],
        mask: Option<&Arc<Mask>>,
        steps: &[Vec<isize>],
        arrays: &[ArrayViewD<'_, T>],
    ) -> Option<Self> {
        let (mut edges, used) = Self::even(shape, mask, steps, 0.0)?;
        let mut summary = Summary { range: [f64::INFINITY, f64::NEG_INFINITY], is_narrow: true };
        let used: Vec<_> = used.into_iter().map(|step| (&steps[step][..], &arrays[step])).collect();
        let narrow = edges.planes(shape, &used, |weights| summary.add_all(weights), |weight| weight as f32);
        edges.range = summary.range;
        edges.weights = if summary.is_narrow {
            Weights::Narrow(narrow)
        } else {
            Weights::Wide(edges.planes(shape, &used, |_| {}, |weight| weight))
        };
        Some(edges)
    }

    /// For each direction, given by its step and its array: each variable's weight as `store` makes it. `look` sees them all.
    fn planes<T: Copy + Into<f64>, W: Copy + Default>(
        &self,
        shape: &[usize],
        directions: &[(&[isize], &ArrayViewD<'_, T>)],
        mut look: impl FnMut(&[T]),
        store: impl Fn(f64) -> W,
    ) -> Vec<W> {
        let mut planes = vec![W::default(); directions.len() * self.variables];
        for (plane, &(step, array)) in planes.chunks_mut(self.variables.max(1)).zip(directions) {
            if let Some(mask) = &self.mask {
                let [firsts, seconds] = masked_ends(mask, shape, step);
                let mut seen = Vec::new();
                for ((firsts, seconds), row) in
                    firsts.rows().into_iter().zip(seconds.rows()).zip(array.rows())
                {
                    seen.clear();
                    Zip::from(firsts).and(seconds).and(row).for_each(|&first, &second, &weight| {
                        if first != OUTSIDE && second != OUTSIDE {
                            seen.push(weight);
                            plane[first as usize] = store(weight.into());
                        }
                    });
                    look(&seen);
                }
            } else {
                let (array, mut ends) = (array.as_standard_layout(), first_ends(plane, shape, step));
                let weights = array.as_slice().unwrap_or_default();
                look(weights);
                let rows = weights.chunks(array.shape().last().map_or(1, |&length| length.max(1)));
                for (mut stored, row) in ends.rows_mut().into_iter().zip(rows) {
                    let stored = stored.as_slice_mut().expect("a row is contiguous");
                    stored.iter_mut().zip(row).for_each(|(stored, &weight)| *stored = store(weight.into()));
                }
            }
        }
        planes
    }

    /// Sets the weights, given in the order of [`iter`](Self::iter).
    pub(crate) fn with_weights(mut self, weights: impl Iterator<Item = f64>) -> Self {
        let (variables, mut range) = (self.variables, [f64::INFINITY, f64::NEG_INFINITY]);
        let mut wide = vec![0.0; self.offsets.len() * variables];
        for ((variable, direction), weight) in self.iter().zip(weights) {
            wide[direction * variables + variable] = weight;
            range = extend(range, weight);
        }
        self.range = range;
        self.weights = if range[0] == range[1] { Weights::Even(range[0]) } else { Weights::Wide(wide) };
        self
    }

    /// The edges among some variables, which must increase, under the mask of their cells.
    pub(crate) fn among(&self, variables: &[u32]) -> Self {
        let cells = self.mask.as_ref().map_or(self.variables, |mask| mask.is_inside.len());
        let cell =
            |variable: usize| self.mask.as_ref().map_or(variable, |mask| mask.cells[variable] as usize);
        let (count, mut is_inside) = (variables.len(), vec![false; cells]);
        variables.iter().for_each(|&variable| is_inside[cell(variable as usize)] = true);
        let mut flags = vec![0; self.directions().div_ceil(WORD) * count];
        let (mut weights, mut edges, mut range) =
            (vec![0.0; self.directions() * count], 0, [f64::INFINITY, f64::NEG_INFINITY]);
        for (direction, offset) in self.offsets.iter().enumerate() {
            mrf_stop::count(VISIT_WORK * count);
            for (own, variable) in variables.iter().map(|&variable| variable as usize).enumerate() {
                if self.has_edge(variable, direction) && is_inside[cell(variable) + offset] {
                    flags[direction / WORD * count + own] |= 1 << (direction % WORD);
                    weights[direction * count + own] = self.weight(variable, direction);
                    (edges, range) = (edges + 1, extend(range, self.weight(variable, direction)));
                }
            }
        }
        let (mask, weights) = (Some(Arc::new(Mask::new(is_inside))), Weights::Wide(weights));
        Self {
            shape: self.shape.clone(),
            steps: self.steps.clone(),
            offsets: self.offsets.clone(),
            variables: count,
            mask,
            flags,
            weights,
            count: edges,
            range,
            run_starts: OnceLock::new(),
        }
    }
}
