//! What a certificate leaves for a run on an edited model, and what it takes from one.

use super::{Certificate, Dual};
use crate::pairwise::{EdgeMessages, Edit, Evaluation, MessageLayout, Pairwise};
use crate::parts::lower_total;
use crate::shifted::Shifted;
use mrf_core::plumbing::{flushes_to_zero, shared_unaries};
use mrf_simd::ExactSum;
use std::sync::{Arc, Weak};

/// The last messages that were evaluated, and the sum of their terms. To change them, their owner must cut this link.
#[derive(Debug)]
pub(super) struct Evaluated(Weak<dyn EdgeMessages>, ExactSum);

impl<'a> Certificate<'a> {
    /// Starts a certificate for an edited model, which is `shifted`, unchanged.
    pub fn for_edit(shifted: &'a Shifted<'a>, edit: &Edit<'_>) -> Self {
        assert!(
            std::ptr::eq(edit.pairwise.model(), shifted.model()) && shifted.is_unchanged(),
            "the edit is another model's"
        );
        Self::with_precision(shifted, edit.precision)
    }

    /// [`offer_edge_messages`](Self::offer_edge_messages), for messages that an edit may start from.
    pub fn offer_shared_messages(
        &mut self,
        pairwise: &Pairwise<'_>,
        messages: &Arc<dyn EdgeMessages>,
    ) -> f64 {
        let terms = self.evaluate(pairwise, &**messages);
        self.evaluated = Some(Evaluated(Arc::downgrade(messages), terms));
        self.lower
    }

    /// Takes the bound and the labelling of an edit, and returns its messages.
    pub fn offer_edit(&mut self, edit: Edit<'_>) -> (MessageLayout, Arc<dyn EdgeMessages>) {
        self.expect_model(edit.pairwise.model());
        assert!(self.shifted.is_unchanged(), "an edit has its model's own costs");
        let messages: Arc<dyn EdgeMessages> = Arc::new(edit.messages);
        self.messages = None;
        let lower = lower_total(self.model(), std::slice::from_ref(&edit.terms));
        self.set_lower(lower, Dual::Offered { raise: edit.pairwise.raise() });
        self.evaluated = Some(Evaluated(Arc::downgrade(&messages), edit.terms));
        self.take_if_best(edit.labels, edit.energy, edit.magnitude);
        (edit.layout, messages)
    }

    /// Gives up the labelling, with what an edit needs besides. `None` if no edit could use that.
    pub fn take_evaluation(
        &mut self,
        pairwise: &Pairwise<'_>,
        layout: &MessageLayout,
        messages: &Arc<dyn EdgeMessages>,
    ) -> Option<Evaluation> {
        let model = self.shifted.model();
        let is_plain = self.shifted.is_unchanged() && self.shared.is_none() && !model.forbids_tuples();
        (is_plain && pairwise.sets().are_complete() && pairwise.edges().cliques().is_empty()).then_some(())?;
        // With two labels, an edit repairs a flow.
        (pairwise.edges().labels() != 2 || pairwise.has_flows()).then_some(())?;
        self.expect_model(pairwise.model());
        assert!(layout.is_of(pairwise), "the layout is another model's");
        let (costs, best) = (shared_unaries(model)?.clone(), self.best.as_mut()?);
        let is_of_these = |own: &Evaluated| own.0.upgrade().is_some_and(|own| Arc::ptr_eq(&own, messages));
        let terms = self.evaluated.take().filter(|own| is_of_these(own) && own.1.nearest().is_finite());
        (best.labels.len() == model.variable_count()).then(|| Evaluation {
            costs,
            constant: model.constant(),
            layout: layout.clone(),
            precision: self.precision,
            messages: messages.clone(),
            terms: terms.map(|own| (own.1, flushes_to_zero())),
            labels: Arc::new(std::mem::take(&mut best.labels)),
            energy: best.given_energy.clone(),
            magnitude: best.magnitude,
        })
    }
}
