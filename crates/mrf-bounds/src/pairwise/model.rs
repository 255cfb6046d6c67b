//! A model that is recognised as pairwise with one distance.

use super::edges::{Edges, Refusal};
use crate::shifted::Shifted;
use crate::slab::Slab;
use mrf_core::Model;
use simd_math::{Level, Simd, dispatch, rows};
use std::sync::Arc;

/// A model whose factors are weights times one cost of the distance of two labels, and in which every variable has
/// the same labels and an allowed one.
#[derive(Clone, Debug)]
pub struct Pairwise<'m> {
    pub(super) model: &'m Model,
    pub(super) edges: Arc<Edges>,
    largest_offset: f64,
    forbids_labels: bool,
    pub(super) slab: Slab,
}

impl<'m> Pairwise<'m> {
    /// Looks at every edge and every label.
    pub fn new(model: &'m Model) -> Result<Self, Refusal> {
        Self::with_edges(model, Arc::new(Edges::of(model)?))
    }

    /// The same edges for a model from [`Shifted::without_unary_minima`].
    pub fn shifted<'r>(&self, shifted: &'r Shifted<'_>) -> Option<Pairwise<'r>> {
        (std::ptr::eq(shifted.given(), self.model) && !self.is_shared())
            .then(|| Pairwise::with_edges(shifted.model(), self.edges.clone()).ok())?
    }

    fn with_edges(model: &'m Model, edges: Arc<Edges>) -> Result<Self, Refusal> {
        let (largest_offset, forbids_labels) =
            dispatch!(Level::new(), simd => scan(simd, model.unaries(), edges.labels()));
        let is_feasible = largest_offset.is_finite() && model.constant().is_finite();
        is_feasible
            .then_some(Self {
                model,
                slab: Slab::whole(edges.variables()),
                edges,
                largest_offset,
                forbids_labels,
            })
            .ok_or(Refusal::Infeasible)
    }

    /// The model.
    #[inline(always)]
    pub fn model(&self) -> &'m Model {
        self.model
    }

    /// Its edges.
    #[inline(always)]
    pub fn edges(&self) -> &Arc<Edges> {
        &self.edges
    }

    /// A variable's unary costs.
    #[inline(always)]
    pub fn unary(&self, variable: usize) -> &'m [f64] {
        &self.model.unaries()[variable * self.edges.labels()..][..self.edges.labels()]
    }

    /// The largest magnitude of a variable's least cost.
    pub fn largest_offset(&self) -> f64 {
        self.largest_offset
    }

    /// The places of the forbidden labels among all labels, in increasing order.
    pub fn forbidden_labels(&self) -> Vec<usize> {
        let unaries = if self.forbids_labels { self.model.unaries() } else { &[] };
        (0..unaries.len()).filter(|&at| unaries[at] == f64::INFINITY).collect()
    }
}

/// The largest magnitude of a variable's least cost, and whether any label is forbidden.
#[inline(always)]
fn scan<S: Simd>(simd: S, unaries: &[f64], labels: usize) -> (f64, bool) {
    // Magnitudes order like their bits, and an integer maximum vectorises.
    let mut largest = 0;
    let mut forbids = false;
    if labels == 2 {
        for &[a, b] in unaries.as_chunks().0 {
            largest = (if a < b { a } else { b }).abs().to_bits().max(largest);
            forbids |= (a == f64::INFINITY) | (b == f64::INFINITY);
        }
    } else {
        for row in unaries.chunks_exact(labels) {
            largest = rows::min(simd, row).abs().to_bits().max(largest);
            forbids |= row.iter().fold(false, |forbids, &cost| forbids | (cost == f64::INFINITY));
        }
    }
    (f64::from_bits(largest), forbids)
}
