//! A model that is recognised as pairwise.

use super::cliques::Cliques;
use super::edges::{Edges, Refusal};
use super::functions::Functions;
use super::label_sets::LabelSets;
use crate::slab::Slab;
use mrf_core::Model;
use mrf_core::plumbing::{grid, label_total, library};
use mrf_simd::{Level, Simd, dispatch, rows};
use std::borrow::Cow;
use std::sync::Arc;

const TOO_MANY_LABELS: Refusal = Refusal::Shape("a variable has over 65,535 labels");

/// A model whose factors are over two variables or are [`Cliques`](super::Cliques), and in which every variable and every factor allows something.
#[derive(Clone, Debug)]
pub struct Pairwise<'m> {
    pub(super) model: &'m Model,
    pub(super) edges: Arc<Edges>,
    pub(super) sets: Arc<LabelSets>,
    /// The unary costs of the sets' labels.
    pub(super) costs: Cow<'m, [f64]>,
    pub(super) largest_offset: f64,
    pub(super) forbids_labels: bool,
    pub(super) slab: Slab,
}

impl<'m> Pairwise<'m> {
    /// Looks at every edge and every label. Where most labels are forbidden or dominated, it leaves those out.
    pub fn new(model: &'m Model) -> Result<Self, Refusal> {
        let edges = Edges::of(model)?;
        let leaves_out = LabelSets::pays_to_leave_out(model, &edges);
        Self::with_edges(model, edges, leaves_out)
    }

    /// Like [`new`](Self::new), but the caller says whether labels are left out.
    pub fn leaving_out(model: &'m Model, leaves_out: bool) -> Result<Self, Refusal> {
        Self::with_edges(model, Edges::of(model)?, leaves_out)
    }

    fn with_edges(model: &'m Model, edges: Edges, leaves_out: bool) -> Result<Self, Refusal> {
        // A clique can save more than the edges, so no label counts as dominated.
        let leaves_out = leaves_out && edges.cliques().is_empty();
        let (sets, costs) = if leaves_out || label_total(model) < edges.variables() * edges.labels() {
            let (sets, costs) = LabelSets::list(model, &edges, leaves_out).ok_or(TOO_MANY_LABELS)?;
            (sets, Cow::Owned(costs))
        } else if edges.labels() <= LabelSets::LONGEST {
            (LabelSets::complete(&edges), Cow::Borrowed(model.unaries()))
        } else {
            return Err(TOO_MANY_LABELS);
        };
        let (largest_offset, forbids_labels) =
            dispatch!(Level::new(), simd => scan(simd, &costs, &sets, &edges));
        if !(largest_offset.is_finite() && model.constant().is_finite()) {
            return Err(Refusal::Infeasible);
        }
        let (slab, edges, sets) = (Slab::whole(edges.variables()), Arc::new(edges), Arc::new(sets));
        Ok(Self { model, slab, edges, sets, costs, largest_offset, forbids_labels })
    }

    /// About the bytes of a pairwise model's view.
    pub fn bytes(model: &Model) -> usize {
        const EDGE_BYTES: usize = 32;
        const VARIABLE_BYTES: usize = 16;
        /// For an edge or a variable in the model without its cliques, whose lists grow by doubling.
        const COPY_BYTES: usize = 72;
        let edges = if grid(model).is_some() { 0 } else { model.factor_count() };
        let beside = if Cliques::may_have(model) {
            Cliques::bytes(model) + COPY_BYTES * (edges + model.variable_count())
        } else {
            0
        };
        EDGE_BYTES * edges
            + beside
            + VARIABLE_BYTES * model.variable_count()
            + Functions::bytes(library(model))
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

    /// The labels that its rows hold.
    #[inline(always)]
    pub fn sets(&self) -> &LabelSets {
        &self.sets
    }

    /// Whether its rows hold every label of one whole model without cliques, as a sum over labellings needs.
    pub(super) fn has_all_labels(&self) -> bool {
        self.costs.len() == label_total(self.model) && !self.is_shared() && self.edges.cliques().is_empty()
    }

    /// The unary costs of the labels in a variable's set.
    #[inline(always)]
    pub fn unary(&self, variable: usize) -> &[f64] {
        &self.costs[self.sets.range(variable)]
    }

    /// Whether some label in its rows is forbidden.
    pub fn forbids_labels(&self) -> bool {
        self.forbids_labels
    }

    /// About the largest magnitude of a variable's least cost, and that of an edge's.
    pub fn largest_offsets(&self) -> [f64; 2] {
        [self.largest_offset, self.edges.largest_offset()]
    }
}

/// The largest magnitude of a variable's least cost, and whether any label is forbidden.
#[inline(always)]
fn scan<S: Simd>(simd: S, unaries: &[f64], sets: &LabelSets, edges: &Edges) -> (f64, bool) {
    // Magnitudes order like their bits, and an integer maximum vectorises.
    let mut largest = 0;
    let mut forbids = false;
    if sets.are_complete() && edges.labels() == 2 {
        for &[a, b] in unaries.as_chunks().0 {
            largest = (if a < b { a } else { b }).abs().to_bits().max(largest);
            forbids |= (a == f64::INFINITY) | (b == f64::INFINITY);
        }
    } else {
        for row in (0..edges.variables()).map(|variable| &unaries[sets.range(variable)]) {
            largest = rows::min(simd, row).abs().to_bits().max(largest);
            forbids |= row.iter().fold(false, |forbids, &cost| forbids | (cost == f64::INFINITY));
        }
    }
    (f64::from_bits(largest), forbids)
}
