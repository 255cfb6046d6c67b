//! The bounds of a model whose unary costs differ from an earlier one's in a few places, without a pass over it.
//!
//! The lower bound is an exact sum of a term for each variable, which depends only on its costs and its edges' messages. So
//! the terms that a change touches are evaluated before it and after it, and the others stay. The energy is kept likewise.

use super::completion::Completion;
use super::edges::{Edges, Neighbour};
use super::layout::MessageLayout;
use super::messages::EdgeMessages;
use super::model::Pairwise;
use super::patched::Patched;
use crate::precision::Precision;
use crate::slab::Slab;
use mrf_core::Model;
use mrf_core::plumbing::{add_cost, flushes_to_zero, is_whole, rounding_error, shared_unaries};
use mrf_simd::rows::argmin;
use mrf_simd::{ExactSum, Level, dispatch};
use rayon::prelude::*;
use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

/// The variables whose costs are compared at once, and those of one parallel task.
const COMPARED: usize = 64;
const TASK: usize = 1 << 16;
/// More than the share by which a sum of magnitudes can be off. Understating it only makes a proof stricter.
const MAGNITUDE_ERROR: f64 = 1e-6;

/// A model's costs with a labelling and messages, and what the core has found of them. None of it can change.
#[derive(Debug)]
pub struct Evaluation {
    pub(crate) costs: Arc<Vec<f64>>,
    pub(crate) constant: f64,
    pub(crate) layout: MessageLayout,
    pub(crate) precision: Precision,
    pub(crate) messages: Arc<dyn EdgeMessages>,
    /// The sum of the variables' terms under them, if it is known, and whether subnormal numbers were flushed in it.
    pub(crate) terms: Option<(ExactSum, bool)>,
    pub(crate) labels: Arc<Vec<usize>>,
    pub(crate) energy: ExactSum,
    pub(crate) magnitude: f64,
}

impl Evaluation {
    /// The labelling.
    pub fn labels(&self) -> &Arc<Vec<usize>> {
        &self.labels
    }

    /// The layout of the messages.
    pub fn layout(&self) -> &MessageLayout {
        &self.layout
    }

    /// The variables whose costs in `model` are others. `None` unless nothing else differs, and no more than `most` do.
    pub fn changes(&self, model: &Model, most: usize) -> Option<Vec<u32>> {
        let (edges, costs) = (&self.layout.edges, shared_unaries(model)?);
        let is_plain = !model.forbids_tuples() && model.energy_limit().is_none();
        let is_alike = (costs.len(), model.constant()) == (self.costs.len(), self.constant);
        (is_plain && is_alike && !Arc::ptr_eq(costs, &self.costs)).then_some(())?;
        let width = edges.labels();
        let part = |(task, (new, old)): (usize, (&[f64], &[f64]))| {
            let mut changed = Vec::new();
            let chunks = new.chunks(COMPARED * width).zip(old.chunks(COMPARED * width));
            for ((new, old), first) in chunks.zip((task * TASK..).step_by(COMPARED)) {
                mrf_stop::count(new.len());
                if dispatch!(Level::new(), _simd => differ(new, old)) {
                    let rows = new.chunks(width).zip(old.chunks(width)).zip(first as u32..);
                    changed.extend(rows.filter(|((new, old), _)| differ(new, old)).map(|row| row.1));
                }
                (changed.len() <= most).then_some(())?;
            }
            Some(changed)
        };
        let tasks = costs.par_chunks(TASK * width).zip(self.costs.par_chunks(TASK * width));
        let parts: Vec<Vec<u32>> = tasks.enumerate().map(part).collect::<Option<_>>()?;
        (parts.iter().map(Vec::len).sum::<usize>() <= most && edges.are_those_of(model))
            .then(|| parts.concat())
    }
}

#[inline(always)]
fn differ(new: &[f64], old: &[f64]) -> bool {
    new.iter().zip(old).fold(0, |bits, (new, old)| bits | (new.to_bits() ^ old.to_bits())) != 0
}

/// The places of the bits that are set, in order.
pub fn members(words: &[u64]) -> Vec<u32> {
    let mut members = Vec::with_capacity(words.iter().map(|word| word.count_ones() as usize).sum());
    for (mut word, first) in words.iter().copied().zip((0..).step_by(64)) {
        while word != 0 {
            members.push(first + word.trailing_zeros());
            word &= word - 1;
        }
    }
    members
}

/// Increasing variables as ranges.
fn ranges(variables: &[u32]) -> Vec<Range<usize>> {
    variables.chunk_by(|a, b| a + 1 == *b).map(|run| run[0] as usize..run[0] as usize + run.len()).collect()
}

/// The points of an [`Evaluation`] on an edited model, while an engine changes them. Their values are always up to date.
#[derive(Debug)]
pub struct Edit<'m> {
    pub(crate) pairwise: Pairwise<'m>,
    changed: Vec<u32>,
    pub(crate) layout: MessageLayout,
    pub(crate) precision: Precision,
    pub(crate) messages: Patched,
    pub(crate) terms: ExactSum,
    pub(crate) labels: Vec<usize>,
    pub(crate) energy: ExactSum,
    pub(crate) magnitude: f64,
}

impl<'m> Edit<'m> {
    /// A variable whose label is now forbidden gets its cheapest. `None` if there are no [`changes`](Evaluation::changes), or
    /// some variable allows nothing.
    pub fn new(model: &'m Model, earlier: &Evaluation, most_changes: usize) -> Option<Self> {
        let changed = earlier.changes(model, most_changes).filter(|changed| !changed.is_empty())?;
        let MessageLayout { edges, sets, forbidden, .. } = &earlier.layout;
        let costs = model.unaries();
        let places = || changed.iter().flat_map(|&variable| sets.range(variable as usize));
        let mut forbidden: Vec<usize> =
            forbidden.iter().copied().chain(places()).filter(|&at| costs[at] == f64::INFINITY).collect();
        mrf_stop::sort(&mut forbidden);
        forbidden.dedup();
        let pairwise = Pairwise {
            model,
            edges: edges.clone(),
            sets: sets.clone(),
            costs: Cow::Borrowed(costs),
            largest_offset: f64::NAN,
            forbids_labels: !forbidden.is_empty(),
            slab: Slab::whole(edges.variables()),
        };
        let before = Pairwise { costs: Cow::Borrowed(&earlier.costs[..]), ..pairwise.clone() };
        let messages = Patched::over(&earlier.messages, edges.labels(), edges.edge_numbers());
        let mut terms = match &earlier.terms {
            Some((terms, has_flushed)) if *has_flushed == flushes_to_zero() => terms.clone(),
            _ => before.all_terms(&messages),
        };
        let ranges = ranges(&changed);
        terms.subtract(&before.terms(&ranges, &messages));
        terms.merge(&pairwise.terms(&ranges, &messages));
        let is_integral = rounding_error(model) == 0.0 && places().all(|at| is_whole(costs[at]));
        let mut edit = Self {
            layout: MessageLayout { forbidden, ..earlier.layout.clone() },
            precision: earlier.precision.and_integral(is_integral),
            labels: mrf_stop::copied(&earlier.labels),
            energy: earlier.energy.clone(),
            magnitude: earlier.magnitude,
            changed: Vec::new(),
            pairwise,
            messages,
            terms,
        };
        for variable in changed.iter().map(|&variable| variable as usize) {
            let (own, label) = (&costs[sets.range(variable)], edit.labels[variable]);
            let allowed = [label, argmin(own)].into_iter().find(|&label| own[label].is_finite())?;
            edit.replace_label(variable, earlier.costs[sets.range(variable).start + label], allowed);
        }
        Some(Self { changed, ..edit })
    }

    /// The edited model. Its offsets are not known.
    pub fn pairwise(&self) -> &Pairwise<'m> {
        &self.pairwise
    }

    /// The variables whose costs have changed, in order.
    pub fn changed(&self) -> &[u32] {
        &self.changed
    }

    /// The messages so far.
    pub fn messages(&self) -> &Patched {
        &self.messages
    }

    /// The labelling so far, whose energy is finite.
    pub fn labels(&self) -> &[usize] {
        &self.labels
    }

    /// About the lower bound and the energy.
    pub fn estimates(&self) -> [f64; 2] {
        [self.terms.plus(self.pairwise.model.constant()).nearest(), self.energy.nearest()]
    }

    /// Gives a variable another label, unless that is forbidden.
    #[inline]
    pub fn relabel(&mut self, variable: usize, label: usize) {
        let costs = self.pairwise.unary(variable);
        if label != self.labels[variable] && costs[label].is_finite() {
            self.replace_label(variable, costs[self.labels[variable]], label);
        }
    }

    /// `paid` is the variable's cost in the energy so far.
    fn replace_label(&mut self, variable: usize, paid: f64, label: usize) {
        let Self { pairwise, labels, energy, .. } = self;
        let (old, cost) = (std::mem::replace(&mut labels[variable], label), pairwise.unary(variable)[label]);
        let [mut removed, mut added] = [paid.abs(), cost.abs()];
        energy.add(-paid);
        energy.add(cost);
        if old != label {
            pairwise.edges.for_each_at(
                variable,
                #[inline(always)]
                |edge| {
                    for (own, sign, magnitude) in [(old, -1.0, &mut removed), (label, 1.0, &mut added)] {
                        let factor = pairwise.edges.factor(Neighbour { weight: sign * edge.weight, ..edge });
                        let pair = edge.tuple(variable, own, labels[edge.other]);
                        let cost = factor.pair_cost(pair[0], pair[1]);
                        if cost != 0.0 {
                            add_cost(energy, &factor, &pair);
                            *magnitude += cost.abs();
                        }
                    }
                },
            );
        }
        self.magnitude = (self.magnitude - (1.0 + MAGNITUDE_ERROR) * removed).max(0.0) + added;
    }

    /// Replaces the messages of some edges, each given by its two variables. `write` is given a place in that list.
    pub fn rewrite(&mut self, edges: &[[u32; 2]], mut write: impl FnMut(usize, &mut [f64])) {
        let Self { pairwise, messages, terms, .. } = self;
        let mut is_touched = vec![0u64; pairwise.edges.variables().div_ceil(64)];
        edges.as_flattened().iter().for_each(|&end| is_touched[end as usize / 64] |= 1 << (end % 64));
        let (ranges, mut row) = (ranges(&members(&is_touched)), vec![0.0; pairwise.edges.labels()]);
        terms.subtract(&pairwise.terms(&ranges, messages));
        for (place, &[first, second]) in edges.iter().enumerate() {
            if let Some(edge) = pairwise.edges.number_of(first as usize, second as usize) {
                write(place, &mut row);
                messages.write(edge, &row);
            }
        }
        terms.merge(&pairwise.terms(&ranges, messages));
    }

    /// Visits each of some variables with its costs, less the messages of those of its edges that `count`.
    pub fn for_each_term(
        &self,
        variables: &[u32],
        counts: impl Fn(Neighbour) -> bool,
        mut visit: impl FnMut(usize, &[f64]),
    ) {
        let Pairwise { edges, sets, .. } = &self.pairwise;
        let mut completion = Completion::new(edges, sets, &self.messages);
        let [mut term, mut message] = [(); 2].map(|()| vec![0.0; edges.labels()]);
        for variable in variables.iter().map(|&variable| variable as usize) {
            term.copy_from_slice(self.pairwise.unary(variable));
            edges.for_each_at(variable, |edge| {
                if counts(edge) {
                    dispatch!(Level::new(), simd => completion.message(simd, variable, edge, &mut message));
                    term.iter_mut().zip(&message).for_each(|(term, message)| *term -= message);
                }
            });
            visit(variable, &term);
        }
    }
}

impl Edges {
    /// Whether a model has these variables and edges, with the same costs.
    fn are_those_of(&self, model: &Model) -> bool {
        if model.variable_count() != self.variables() || !self.cliques().is_empty() {
            return false;
        } else if let Some(((grid, costs), own)) = mrf_core::plumbing::grid(model).zip(self.grid()) {
            let has_function = self.sole_function().is_some_and(|function| self.costs(function) == costs);
            return has_function
                && model.label_count(0) == self.labels()
                && (Arc::ptr_eq(grid, own) || grid.is_same(own));
        }
        // The last two functions that were found equal, since the next are mostly those.
        let (mut factors, mut known, mut are_same) = (model.factors(), None, true);
        for variable in 0..self.variables() {
            are_same &= model.label_count(variable) == self.labels();
            self.for_each_later(variable, |edge| {
                are_same &= factors.next().is_some_and(|factor| {
                    let functions = (factor.costs_id(), self.function(edge.edge));
                    (factor.scope(), factor.weight())
                        == (&[variable as u32, edge.other as u32][..], edge.weight)
                        && (known.replace(functions) == Some(functions)
                            || factor.costs() == self.costs(functions.1))
                });
            });
        }
        are_same && factors.next().is_none()
    }
}
