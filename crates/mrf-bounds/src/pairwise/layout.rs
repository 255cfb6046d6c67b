//! Writing one message per edge out as the messages of a factor graph.

use super::completion::Completion;
use super::edges::{Edges, Incidence, Neighbour};
use super::label_sets::{EXTENSION, LabelSets};
use super::messages::EdgeMessages;
use super::model::Pairwise;
use mrf_simd::{Level, dispatch};
use std::ops::Range;
use std::sync::Arc;

/// The costs that are searched for a forbidden one at once.
const CHUNK: usize = 64;

/// What gives a model's [`EdgeMessages`] their meaning. It borrows nothing, so a solution can keep it.
#[derive(Clone, Debug)]
pub struct MessageLayout {
    pub(super) edges: Arc<Edges>,
    pub(super) sets: Arc<LabelSets>,
    /// The places of the forbidden labels among all rows, in increasing order.
    pub(super) forbidden: Vec<usize>,
    pub(super) has_flows: bool,
}

/// A variable of a factor. All but the last send it a message.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Sender {
    pub variable: usize,
    pub position: usize,
    pub arity: usize,
}

/// Its message.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub enum Sent<'a> {
    /// `slope * (centre - a)` at each label a.
    Line { centre: usize, slope: f64 },
    /// A value for each label of its set, and one for all others.
    Row { values: &'a [f64], rest: f64 },
}

impl Pairwise<'_> {
    /// That of its messages.
    pub fn message_layout(&self) -> MessageLayout {
        let costs = if self.forbids_labels { &self.costs[..] } else { &[] };
        // The fold has no early exit, so it vectorises.
        let forbids = |chunk: &[f64]| chunk.iter().fold(false, |any, &cost| any | (cost == f64::INFINITY));
        let chunks = costs.chunks(CHUNK).zip((0..).step_by(CHUNK)).filter(|chunk| forbids(chunk.0));
        let places = chunks.flat_map(|(chunk, first)| chunk.iter().zip(first..));
        MessageLayout {
            edges: self.edges.clone(),
            sets: self.sets.clone(),
            forbidden: places.filter(|&(&cost, _)| cost == f64::INFINITY).map(|place| place.1).collect(),
            has_flows: self.has_flows(),
        }
    }
}

impl MessageLayout {
    /// The labels of the rows.
    pub fn sets(&self) -> &LabelSets {
        &self.sets
    }

    pub(crate) fn is_of(&self, pairwise: &Pairwise<'_>) -> bool {
        Arc::ptr_eq(&self.edges, &pairwise.edges) && Arc::ptr_eq(&self.sets, &pairwise.sets)
    }

    /// Whether a model has the same edges, and variables with the same label counts.
    pub fn has_scopes_of(&self, pairwise: &Pairwise<'_>) -> bool {
        let is_alike = |variable| self.sets.model_range(variable) == pairwise.sets.model_range(variable);
        self.edges.has_same_scopes(&pairwise.edges)
            && (self.sets == pairwise.sets || (0..self.edges.variables()).all(is_alike))
    }

    /// The messages of a [`FactorGraph`](crate::FactorGraph) that have the bound of these.
    pub fn full_messages(&self, messages: &dyn EdgeMessages) -> Vec<f64> {
        let Self { edges, sets, .. } = self;
        let mut completion = Completion::new(edges, sets, messages);
        let mut full = Vec::with_capacity(sets.message_count(edges));
        let (mut row, mut factors) = (Vec::new(), Vec::new());
        let mut forbidden = &self.forbidden[..];
        for variable in 0..edges.variables() {
            factors.clear();
            edges.for_each_factor_at(variable, |factor| factors.push(factor));
            let places = sets.range(variable);
            let own = forbidden.iter().take_while(|place| places.contains(place)).count();
            let own = forbidden.split_off(..own).unwrap_or_default();
            row.resize(places.len(), 0.0);
            for &factor in &factors {
                match factor {
                    Incidence::Clique(member) => messages.read(edges.message_of(member), &mut row),
                    Incidence::Edge(edge) if self.has_flows => {
                        let flow = messages.flow(edge.edge);
                        row.copy_from_slice(&[0.0, if edge.other > variable { flow } else { 0.0 - flow }]);
                    }
                    Incidence::Edge(edge) => {
                        dispatch!(Level::new(), simd => completion.message(simd, variable, edge, &mut row));
                    }
                }
                own.iter().for_each(|place| row[place - places.start] = f64::INFINITY);
                match factor {
                    Incidence::Edge(edge) if !sets.are_complete() => {
                        self.spread(variable, edge, &row, &mut full)
                    }
                    _ => full.extend_from_slice(&row),
                }
            }
        }
        full
    }

    /// Whether some label of a set is forbidden.
    pub fn forbids_labels(&self) -> bool {
        !self.forbidden.is_empty()
    }

    /// Visits the senders of the factors that begin at some variables, in order, with their messages.
    pub fn for_each_sent(
        &self,
        messages: &dyn EdgeMessages,
        variables: Range<usize>,
        mut visit: impl FnMut(Sender, Sent<'_>),
    ) {
        let first_of_two = |variable| Sender { variable, position: 0, arity: 2 };
        if self.has_flows {
            for variable in variables {
                self.edges.for_each_later(variable, |edge| {
                    visit(first_of_two(variable), Sent::Line { centre: 0, slope: -messages.flow(edge.edge) });
                });
            }
            return;
        }
        let mut row = Vec::new();
        for variable in variables {
            row.resize(self.sets.count(variable), 0.0);
            self.edges.for_each_factor_at(variable, |factor| match factor {
                Incidence::Edge(edge) if edge.other < variable => {}
                Incidence::Edge(edge) => {
                    if let Some((centre, slope)) = messages.as_line(edge.edge) {
                        return visit(first_of_two(variable), Sent::Line { centre, slope });
                    }
                    messages.read(edge.edge, &mut row);
                    let rest = self.left_out(variable, edge, &row);
                    visit(first_of_two(variable), Sent::Row { values: &row, rest });
                }
                Incidence::Clique(member) => {
                    let clique = &self.edges.cliques().all()[member.clique as usize];
                    let scope = self.edges.cliques().variables(clique);
                    let senders = if scope[0] as usize == variable { scope.len() - 1 } else { 0 };
                    for (position, &own) in scope[..senders].iter().enumerate() {
                        messages.read(self.edges.message_of(member) + position, &mut row);
                        let sender = Sender { variable: own as usize, position, arity: scope.len() };
                        visit(sender, Sent::Row { values: &row, rest: f64::INFINITY });
                    }
                }
            });
        }
    }

    /// The value of a message at the labels that are not in its variable's set.
    fn left_out(&self, variable: usize, edge: Neighbour, row: &[f64]) -> f64 {
        self.sets
            .dominant(variable)
            .map_or(f64::INFINITY, |best| row[best] + EXTENSION * self.edges.range(edge))
    }

    /// Appends a message on a label set, with a value for every label.
    fn spread(&self, variable: usize, edge: Neighbour, row: &[f64], full: &mut Vec<f64>) {
        let start = full.len();
        full.resize(start + self.sets.model_range(variable).len(), self.left_out(variable, edge, row));
        for (&label, &message) in self.sets.listed(variable).iter().zip(row) {
            full[start + label as usize] = message;
        }
    }
}
