//! The dual optimizing projection from one message per edge.

use super::edges::{Edges, Neighbour};
use super::messages::EdgeMessages;
use super::model::Pairwise;
use crate::error_bound::{COST_ERROR, ErrorBound, MAX_MESSAGE, ROUNDOFF};
use crate::kinds::{Scratch, pair_min_marginal};
use crate::parts::lower_total;

use mrf_core::plumbing::detached_factor;

use simd_math::{ExactSum, Level, Simd, dispatch, rows};
use std::ops::Range;

/// The labels of all variables in one parallel task.
const TASK_LABELS: usize = 1 << 16;

/// Turns one-sided messages into both of an edge's, such that its term is nowhere negative in exact arithmetic.
///
/// By [`ErrorBound`], `cost(a, b) + nu(a) + 2 g |nu(a)|` is at least the lowered `(T nu)(b)` as it is computed.
struct Completion<'a> {
    edges: &'a Edges,
    messages: &'a dyn EdgeMessages,
    error_bound: ErrorBound,
    given: Vec<f64>,
    scratch: Scratch,
    /// False once a message was NaN or far too large.
    is_sound: bool,
}

impl<'a> Completion<'a> {
    fn new(edges: &'a Edges, messages: &'a dyn EdgeMessages) -> Self {
        let error_bound = ErrorBound::for_pair(edges.distance(), edges.labels());
        Self {
            edges,
            messages,
            error_bound,
            given: vec![0.0; edges.labels()],
            scratch: Scratch::default(),
            is_sound: true,
        }
    }

    /// The message of the edge's first variable.
    #[inline(always)]
    fn first(&mut self, edge: usize, row: &mut [f64]) {
        self.messages.read(edge, row);
        let raise = 3.0 * self.error_bound.share;
        let mut is_sound = true;
        for message in row {
            is_sound &= message.abs() < MAX_MESSAGE;
            *message += raise * message.abs();
        }
        self.is_sound &= is_sound;
    }

    /// The message of the edge's second variable.
    #[inline(always)]
    fn second<S: Simd>(&mut self, simd: S, edge: Neighbour, row: &mut [f64]) {
        self.messages.read(edge.edge, &mut self.given);
        let factor = detached_factor(edge.weight, self.edges.distance());
        if edge.weight > 0.0 {
            pair_min_marginal(simd, &factor, 1, &self.given, row, &mut self.scratch);
        } else {
            row.fill(rows::min(simd, &self.given));
        }
        let lower = self.error_bound.share;
        for least in row.iter_mut() {
            *least = lower * least.abs() - *least;
        }
    }
}

impl Pairwise<'_> {
    /// A lower bound on the relaxation of the stored costs; `-inf` if a message is NaN or far too large.
    pub(crate) fn stored_lower_bound(&self, messages: &dyn EdgeMessages) -> f64 {
        let part = |variables| dispatch!(Level::new(), simd => self.bound_part(simd, variables, messages));
        let parts = match self.edges.flow_offsets().filter(|_| !self.is_shared()) {
            Some(offsets) => self.flow_bound(offsets, messages),
            None => vec![self.sum_parts(TASK_LABELS.div_ceil(self.edges.labels()), part)],
        };
        if self.agrees_on_messages(messages) { lower_total(self.model, &parts) } else { f64::NEG_INFINITY }
    }

    /// Only the variables' terms are left. Each is a sum of `degree + 1` values, and so is off by `degree u` of
    /// their magnitudes; lowering it by that rounds twice more.
    #[inline(always)]
    fn bound_part<S: Simd>(&self, simd: S, variables: Range<usize>, messages: &dyn EdgeMessages) -> ExactSum {
        let mut bound = ExactSum::default();
        let mut completion = Completion::new(&self.edges, messages);
        let mut term = vec![0.0; self.edges.labels()];
        let mut magnitudes = vec![0.0; self.edges.labels()];
        let mut row = vec![0.0; self.edges.labels()];
        let mut neighbours = Vec::new();
        for variable in variables {
            neighbours.clear();
            self.edges.for_each_at(variable, |neighbour| neighbours.push(neighbour));
            let unary = self.unary(variable);
            term.copy_from_slice(unary);
            magnitudes.fill(0.0);
            for &neighbour in &neighbours {
                if neighbour.other < variable {
                    completion.second(simd, neighbour, &mut row);
                } else {
                    completion.first(neighbour.edge, &mut row);
                }
                for ((term, magnitude), message) in term.iter_mut().zip(&mut magnitudes).zip(&row) {
                    *term -= message;
                    *magnitude += message.abs();
                }
            }
            let error = (neighbours.len() + 2) as f64 * ROUNDOFF;
            for ((term, magnitude), &cost) in term.iter_mut().zip(&magnitudes).zip(unary) {
                let lowered = *term - (error * magnitude + (error + COST_ERROR) * cost.abs());
                *term = if cost < f64::INFINITY { lowered } else { cost };
            }
            bound.add(rows::min(simd, &term));
        }
        if !completion.is_sound {
            bound.add(f64::NAN);
        }
        bound
    }
}

impl Edges {
    /// The offsets of a grid with two labels, whose messages are flows.
    fn flow_offsets(&self) -> Option<&[usize]> {
        self.grid_offsets().filter(|_| self.labels() == 2)
    }

    /// The messages of a [`FactorGraph`](crate::FactorGraph) that have the bound of these. `forbidden` holds the
    /// places of the forbidden labels, in increasing order.
    pub fn full_messages(&self, messages: &dyn EdgeMessages, forbidden: &[usize]) -> Vec<f64> {
        let mut completion = Completion::new(self, messages);
        let mut row = vec![0.0; self.labels()];
        let mut full = Vec::with_capacity(self.message_count());
        let mut neighbours = Vec::new();
        let mut forbidden = forbidden;
        for variable in 0..self.variables() {
            neighbours.clear();
            self.for_each_at(variable, |neighbour| neighbours.push(neighbour));
            let own = forbidden.iter().take_while(|&&place| place / self.labels() == variable).count();
            let own = forbidden.split_off(..own).unwrap_or_default();
            for &neighbour in &neighbours {
                let is_first = neighbour.other > variable;
                if let Some(directions) = self.flow_offsets().map(<[usize]>::len) {
                    let first = neighbour.edge / directions;
                    let direction = neighbour.edge % directions;
                    messages.read_flows(first, direction, directions, &mut row[1..]);
                    row[0] = 0.0;
                    row[1] = if is_first { row[1] } else { 0.0 - row[1] };
                } else if is_first {
                    completion.first(neighbour.edge, &mut row);
                } else {
                    dispatch!(Level::new(), simd => completion.second(simd, neighbour, &mut row));
                }
                for place in own.iter() {
                    row[place % self.labels()] = f64::INFINITY;
                }
                full.extend_from_slice(&row);
            }
        }
        full
    }
}
