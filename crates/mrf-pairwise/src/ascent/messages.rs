//! The messages of block ascent, a row per edge.

use super::prices::PriceRange;
use crate::costs::EdgeCosts;
use crate::rows::Rows;
use crate::vector::Aligned;
use mrf_bounds::{EdgeMessages, Edges, NarrowMessages, Pairwise};
use mrf_simd::{Level, dispatch};
use rayon::prelude::*;
use std::sync::Arc;

/// The values of one parallel task of a simple pass.
const TASK: usize = 1 << 16;
/// The values in a page of memory.
const PAGE: usize = 1 << 10;
/// A sweep's own rows may exceed their range by the rounding of `f32`, and must be loaded as they are.
const RANGE_ROUNDING: f64 = 1.0 + 4.0 * f32::EPSILON as f64;

/// For each edge: what it adds to its first variable's costs. After a sweep, a row lies between 0 and the edge's
/// largest cost. The [prices](super::prices) of the cliques' members follow.
#[derive(Clone, Debug)]
pub(crate) struct Messages {
    pub(crate) values: Aligned,
    pub(crate) rows: Arc<Rows>,
    /// The cost of 1 in a row: a power of two near the weights.
    pub(crate) unit: f64,
}

impl EdgeMessages for Messages {
    fn read(&self, edge: usize, row: &mut [f64]) {
        let values = &self.values[self.rows.of_edge(edge)..][..row.len()];
        row.iter_mut().zip(values).for_each(|(message, &value)| *message = -self.unit * f64::from(value));
    }

    fn as_narrow(&self) -> Option<NarrowMessages<'_>> {
        let narrow = NarrowMessages { values: &self.values, stride: self.rows.stride, scale: -self.unit };
        (!self.rows.is_ragged()).then_some(narrow)
    }
}

impl Messages {
    pub(super) fn bytes(edges: &Edges, rows: &Rows) -> usize {
        if rows.fits() { rows.of_edge(edges.message_numbers()) * size_of::<f32>() } else { usize::MAX / 4 }
    }

    pub(super) fn zeros(edges: &Edges, rows: Arc<Rows>, unit: f64) -> Self {
        Self { values: Aligned::zeros(rows.of_edge(edges.message_numbers())), rows, unit }
    }

    /// For before the first use of zeros: a page that is zeroed lazily would fault on reading, and again on writing.
    pub(super) fn touch(&mut self) {
        self.values
            .par_chunks_mut(PAGE)
            .with_min_len(PAGE)
            .for_each(|page| page[0] = std::hint::black_box(0.0));
    }

    pub(crate) fn row(&self, edge: usize) -> &[f32] {
        &self.values[self.rows.of_edge(edge)..self.rows.of_edge(edge + 1)]
    }

    /// Takes any messages. Each row is brought within its edge's range of costs, or its clique's of prices, which lowers no bound.
    pub(super) fn load(&mut self, pairwise: &Pairwise<'_>, edge_costs: &EdgeCosts, start: &dyn EdgeMessages) {
        let (edges, mut given) = (pairwise.edges(), Vec::new());
        for variable in 0..edges.variables() {
            given.resize(pairwise.sets().count(variable), 0.0);
            edges.for_each_later(variable, |edge| {
                start.read(edge.edge, &mut given);
                let least = given.iter().copied().fold(f64::INFINITY, f64::min);
                let range = self.unit * f64::from(edge_costs.at(edge.edge).far) * RANGE_ROUNDING;
                let largest = given.iter().copied().fold(least, f64::max).min(least + range);
                for (value, &message) in self.values[self.rows.of_edge(edge.edge)..].iter_mut().zip(&given) {
                    *value = (((largest - message) / self.unit) as f32).max(0.0);
                }
            });
        }
        for clique in edges.cliques().all() {
            let range = |label| {
                PriceRange::new(edges.cliques().lines(clique, label), clique.members.len(), self.unit)
            };
            let ranges: Vec<PriceRange> = (0..edges.labels()).map(range).collect();
            for number in clique.members.clone().map(|member| edges.edge_numbers() + member) {
                mrf_stop::count(given.len());
                start.read(number, &mut given);
                let prices = self.values[self.rows.of_edge(number)..].iter_mut();
                for ((price, message), range) in prices.zip(&given).zip(&ranges) {
                    *price = ((-message / self.unit) as f32).max(range.low).min(range.high);
                }
            }
        }
    }

    pub(super) fn copy_from(&mut self, other: &Self) {
        self.values
            .par_chunks_mut(TASK)
            .zip(other.values.par_chunks(TASK))
            .for_each(|(own, other)| own.copy_from_slice(other));
    }

    /// Goes on from `earlier` through these messages by this share of their difference. `earlier` becomes these.
    pub(super) fn extrapolate(&mut self, earlier: &mut Self, momentum: f32) {
        self.values.par_chunks_mut(TASK).zip(earlier.values.par_chunks_mut(TASK)).for_each(
            |(own, earlier)| {
                dispatch!(Level::new(), _simd => extrapolate_values(own, earlier, momentum));
            },
        );
    }
}

#[inline(always)]
fn extrapolate_values(own: &mut [f32], earlier: &mut [f32], momentum: f32) {
    for (own, earlier) in own.iter_mut().zip(earlier) {
        let now = *own;
        *own = now + momentum * (now - *earlier);
        *earlier = now;
    }
}
