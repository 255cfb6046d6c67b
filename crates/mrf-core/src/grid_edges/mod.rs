//! The edges of a grid, without a record for each.

mod construction;

use crate::mask::{Mask, OUTSIDE};
use crate::model::VISIT_WORK;
use bytemuck::cast_slice;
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

impl GridEdges {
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
