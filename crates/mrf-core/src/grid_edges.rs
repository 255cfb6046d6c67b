//! The edges of a grid, without a record for each.

use crate::mask::{Mask, OUTSIDE};
use crate::model::VISIT_WORK;
use crate::steps::{edge_shape, ends, ends_along};
use bytemuck::cast_slice;
use mrf_simd::{Level, dispatch};
use ndarray::{ArrayView, ArrayViewD, ArrayViewMut, ArrayViewMutD, Zip};
use std::sync::{Arc, OnceLock};

/// With more directions, each edge gets a record.
pub(crate) const MAX_DIRECTIONS: usize = 128;
/// The directions in one word of flags.
const WORD: usize = u16::BITS as usize;

/// Direction by direction, a value per variable; 0 where it has no edge.
#[derive(Clone, Debug, PartialEq)]
enum Weights {
    Even(f64),
    /// Where `f32` holds every weight exactly.
    Narrow(Vec<f32>),
    Wide(Vec<f64>),
}

/// Edges that join cell `c` to `c + offset`, for a few fixed offsets. Each offset is a *direction*. Without a mask,
/// cells and variables are the same.
///
/// In a *run* of variables, each has the edges of the one before it, and neighbours whose numbers are higher by one. So a
/// loop need look up only the first one's.
#[derive(Clone, Debug)]
pub struct GridEdges {
    /// Increasing.
    offsets: Vec<usize>,
    /// The shape of the cells, and each direction's move along each axis.
    shape: Vec<usize>,
    steps: Vec<Vec<isize>>,
    variables: usize,
    mask: Option<Arc<Mask>>,
    /// For each [`WORD`] directions, and there for each variable: a bit for each in which it has an edge.
    flags: Vec<u16>,
    weights: Weights,
    count: usize,
    /// The least and the largest weight; NaN if one is.
    range: [f64; 2],
    /// A bit for each variable that starts a run, and one after the last.
    run_starts: OnceLock<Vec<u64>>,
}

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

    /// The number of directions.
    #[inline(always)]
    pub fn directions(&self) -> usize {
        self.offsets.len()
    }

    /// By how much each direction raises a variable's number, in increasing order; `None` under a mask.
    #[inline(always)]
    pub fn offsets(&self) -> Option<&[usize]> {
        self.mask.is_none().then_some(&self.offsets)
    }

    /// The shape of the cells, and each direction's move along each axis.
    pub fn shape_and_steps(&self) -> (&[usize], &[Vec<isize>]) {
        (&self.shape, &self.steps)
    }

    /// Under a mask: each variable's cell, and by how much each direction raises a cell's number.
    pub fn cells(&self) -> Option<(&[u32], &[usize])> {
        self.mask.as_ref().map(|mask| (&mask.cells[..], &self.offsets[..]))
    }

    /// The most by which a direction raises a variable's number.
    pub fn longest_offset(&self) -> usize {
        self.offsets.last().copied().unwrap_or(0)
    }

    /// The number of edges.
    pub fn count(&self) -> usize {
        self.count
    }

    /// The number of those whose weight is not 0.
    pub(crate) fn weighted_count(&self) -> usize {
        match &self.weights {
            _ if self.range[0] > 0.0 || self.range[1] < 0.0 => self.count,
            Weights::Even(_) => 0,
            Weights::Narrow(weights) => weights.iter().filter(|&&weight| weight != 0.0).count(),
            Weights::Wide(weights) => weights.iter().filter(|&&weight| weight != 0.0).count(),
        }
    }

    /// The least and the largest weight.
    pub fn weight_range(&self) -> [f64; 2] {
        self.range
    }

    /// Whether a variable has an edge to a later one in this direction.
    #[inline(always)]
    pub fn has_edge(&self, variable: usize, direction: usize) -> bool {
        self.flags[direction / WORD * self.variables + variable] >> (direction % WORD) & 1 == 1
    }

    /// That later variable, if there is such an edge.
    #[inline(always)]
    pub fn later(&self, variable: usize, direction: usize) -> usize {
        let offset = self.offsets[direction];
        self.mask
            .as_ref()
            .map_or(variable + offset, |mask| mask.variables[mask.cells[variable] as usize + offset] as usize)
    }

    /// The variable whose edge in this direction leads to this one, if there is any.
    #[inline(always)]
    pub fn earlier(&self, variable: usize, direction: usize) -> Option<usize> {
        let offset = self.offsets[direction];
        let other = match &self.mask {
            None => variable.checked_sub(offset)?,
            Some(mask) => Some(mask.variables[(mask.cells[variable] as usize).checked_sub(offset)?])
                .filter(|&other| other != OUTSIDE)? as usize,
        };
        self.has_edge(other, direction).then_some(other)
    }

    /// The end of a variable's run.
    #[inline]
    pub fn run_end(&self, variable: usize) -> usize {
        let (starts, next) = (self.run_starts.get_or_init(|| self.find_run_starts()), variable + 1);
        let (mut word, mut bits) = (next / 64, starts[next / 64] & u64::MAX << (next % 64));
        while bits == 0 {
            word += 1;
            bits = starts[word];
        }
        64 * word + bits.trailing_zeros() as usize
    }

    /// Where the edges to later variables change, so do those at their other ends.
    #[cold]
    fn find_run_starts(&self) -> Vec<u64> {
        let mut starts = vec![0u64; self.variables / 64 + 1];
        let mut mark = |variable: usize| starts[variable / 64] |= 1 << (variable % 64);
        let mut change_at = |variable: usize| {
            mark(variable);
            for direction in 0..self.directions() {
                if variable < self.variables && self.has_edge(variable, direction) {
                    mark(self.later(variable, direction));
                }
                if variable > 0 && self.has_edge(variable - 1, direction) {
                    mark(self.later(variable - 1, direction) + 1);
                }
            }
        };
        change_at(0);
        change_at(self.variables);
        for flags in self.flags.chunks_exact(self.variables.max(1)) {
            flags
                .windows(2)
                .zip(1..)
                .filter(|(pair, _)| pair[0] != pair[1])
                .for_each(|(_, at)| change_at(at));
        }
        let cells = self.mask.as_ref().map_or(&[][..], |mask| &mask.cells);
        cells
            .windows(2)
            .zip(1..)
            .filter(|(pair, _)| pair[0] + 1 != pair[1])
            .for_each(|(_, at)| change_at(at));
        starts
    }

    /// The weight of an edge; 0 if there is none.
    #[inline(always)]
    pub fn weight(&self, variable: usize, direction: usize) -> f64 {
        match &self.weights {
            Weights::Even(weight) if self.has_edge(variable, direction) => *weight,
            Weights::Even(_) => 0.0,
            Weights::Narrow(weights) => f64::from(weights[direction * self.variables + variable]),
            Weights::Wide(weights) => weights[direction * self.variables + variable],
        }
    }

    /// Writes the [`weight`](Self::weight)s of the variables from `first` on.
    #[inline(always)]
    pub fn read_weights(&self, first: usize, direction: usize, out: &mut [f64]) {
        let start = direction * self.variables + first;
        match &self.weights {
            Weights::Even(weight) => {
                for (out, flags) in
                    out.iter_mut().zip(&self.flags[direction / WORD * self.variables + first..])
                {
                    *out = if flags >> (direction % WORD) & 1 == 1 { *weight } else { 0.0 };
                }
            }
            Weights::Narrow(weights) => {
                out.iter_mut().zip(&weights[start..]).for_each(|(out, &w)| *out = f64::from(w))
            }
            Weights::Wide(weights) => out.copy_from_slice(&weights[start..start + out.len()]),
        }
    }

    /// Whether a condition holds for every weight, and perhaps for 0.
    #[inline(always)]
    pub fn all_weights(&self, holds: impl Fn(f64) -> bool) -> bool {
        // A chunk has no early exit, so it vectorises.
        const CHUNK: usize = 256;
        match &self.weights {
            Weights::Even(weight) => holds(*weight),
            Weights::Narrow(weights) => weights
                .chunks(CHUNK)
                .all(|chunk| chunk.iter().fold(true, |all, &w| all & holds(f64::from(w)))),
            Weights::Wide(weights) => {
                weights.chunks(CHUNK).all(|chunk| chunk.iter().fold(true, |all, &w| all & holds(w)))
            }
        }
    }

    /// Whether two grids have the same edges, whatever their weights.
    pub fn has_same_edges(&self, other: &GridEdges) -> bool {
        (&self.offsets, &self.flags, &self.mask) == (&other.offsets, &other.flags, &other.mask)
    }

    /// Whether they have the same weights too, in the same form.
    pub fn is_same(&self, other: &GridEdges) -> bool {
        self.has_same_edges(other)
            && match (&self.weights, &other.weights) {
                // Bytes are compared in vector code.
                (Weights::Narrow(own), Weights::Narrow(others)) => {
                    cast_slice::<_, u8>(own) == cast_slice::<_, u8>(others)
                }
                (own, others) => own == others,
            }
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

    /// Visits the edges run by run and direction by direction: their first variables, the direction, and the second
    /// variable of the first edge.
    #[inline(always)]
    pub fn for_each_run(&self, mut visit: impl FnMut(std::ops::Range<usize>, usize, usize)) {
        let mut start = 0;
        while start < self.variables {
            let end = self.run_end(start);
            mrf_stop::count((end - start) * self.directions());
            for direction in (0..self.directions()).filter(|&direction| self.has_edge(start, direction)) {
                visit(start..end, direction, self.later(start, direction));
            }
            start = end;
        }
    }

    /// Each edge's first variable and direction, in the order of their scopes.
    pub fn iter(&self) -> impl Iterator<Item = (usize, usize)> + '_ {
        let directions = move |variable| (0..self.offsets.len()).map(move |direction| (variable, direction));
        (0..self.variables)
            .inspect(|_| mrf_stop::count(VISIT_WORK * self.directions()))
            .flat_map(directions)
            .filter(|&(variable, direction)| self.has_edge(variable, direction))
    }
}
