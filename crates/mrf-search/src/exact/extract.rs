//! From a dual point of the model to a network over some of its variables.

use super::network::{Assembly, Network, Scope, Selection, Table, least};
use mrf_core::next_tuple;
use mrf_dual::kernels::{self, Scratch};
use mrf_dual::{Ascent, Direction, Graph};
use rustc_hash::FxHashMap;
use simd_math::{Level, Sum, dispatch, rows};

/// The most table entries of a network.
const MAX_ENTRIES: usize = 1 << 25;

/// The model under messages, with every term's minimum taken out: an energy is `floor` plus slacks.
pub(super) struct Slacks<'a> {
    pub(super) graph: &'a Graph<'a>,
    messages: Vec<f64>,
    pub(super) floor: f64,
    /// What the floor allows for rounding. The slacks are no more accurate.
    pub(super) error: f64,
    node_minima: Vec<f64>,
    factor_minima: Vec<f64>,
    /// Per label: the least that a labelling with it exceeds the floor by.
    label_slacks: Vec<f64>,
}

/// What to do with a factor's variables that are not extracted.
#[derive(Clone, Copy)]
pub(super) enum Outside<'a> {
    /// Give them these labels. The network's energies are then true ones, up to a constant.
    Fixed(&'a [usize]),
    /// Let each factor choose them. The network's energies are then lower bounds.
    Free,
}

impl<'a> Slacks<'a> {
    pub(super) fn new(graph: &'a Graph<'a>, mut messages: Vec<f64>) -> Self {
        const SWEEPS: usize = 6;
        let model = graph.model();
        graph.sanitize(&mut messages);
        // Leave every variable part of its slack, so that sure ones show it.
        for direction in [Direction::Forward, Direction::Backward].repeat(SWEEPS) {
            graph.ascend(&mut messages, direction, Ascent { retained: 0.3, ..Ascent::default() });
        }
        // Huge messages would cancel in the slacks, and take the ordinary costs' digits with them.
        let limit = 1e4 * model.typical_cost();
        messages
            .iter_mut()
            .filter(|message| message.is_finite())
            .for_each(|message| *message = message.clamp(-limit, limit));
        let (mut node_minima, mut factor_minima) = (Vec::new(), vec![0.0; model.factor_count()]);
        let (mut row, mut scratch, mut label_slacks) =
            (Vec::new(), Scratch::default(), vec![0.0; model.unaries().len()]);
        dispatch!(Level::new(), simd => for variable in 0..model.variable_count() {
            row.resize(model.label_count(variable), 0.0);
            graph.node_term(variable, &messages, &mut row);
            node_minima.push(least(&row));
            for (end, message) in graph.ends(variable).iter().zip(graph.messages_at(variable, &messages).chunks_exact(row.len())) {
                if end.slot() == 0 {
                    graph.min_marginal(simd, end, &messages[..], &mut row, &mut scratch);
                    factor_minima[end.factor()] = rows::min_of_sum(simd, &row, 1.0, message);
                }
            }
        });
        graph.label_slacks(&messages, &mut label_slacks);
        let (floor, minima) =
            (graph.lower_bound(&messages), node_minima.iter().chain(&factor_minima).copied());
        let error = minima.chain([model.constant(), -floor]).collect::<Sum>().get();
        Self { graph, floor, error, messages, node_minima, factor_minima, label_slacks }
    }

    fn node_slacks(&self, variable: usize) -> Vec<f64> {
        let mut term = vec![0.0; self.graph.model().label_count(variable)];
        self.graph.node_term(variable, &self.messages, &mut term);
        term.iter().map(|cost| cost - self.node_minima[variable]).collect()
    }

    /// Marks the variables of every term that a labelling leaves more than `tolerance` above its minimum.
    pub(super) fn mark_loose(&self, labels: &[usize], tolerance: f64, marked: &mut [bool]) {
        let model = self.graph.model();
        (0..labels.len()).for_each(|variable| {
            marked[variable] |= self.node_slacks(variable)[labels[variable]] > tolerance
        });
        for (index, factor) in model.factors().enumerate() {
            let ends = factor.scope().iter().zip(self.graph.factor_messages(index));
            let moved: f64 =
                ends.map(|(&variable, &at)| self.messages[at as usize + labels[variable as usize]]).sum();
            if factor.cost_in(labels) + moved - self.factor_minima[index] > tolerance {
                factor.scope().iter().for_each(|&variable| marked[variable as usize] = true);
            }
        }
    }

    /// The slacks of the terms at some variables, in increasing order, without the labels whose slack alone
    /// reaches `gap`; a fixed labelling's own labels stay. `None` if that takes too much memory.
    pub(super) fn extract(
        &self,
        variables: &[usize],
        outside: Outside<'_>,
        gap: f64,
    ) -> Option<(Network, Selection)> {
        let (graph, model) = (self.graph, self.graph.model());
        let (mut assembly, mut selection) = (Assembly::default(), Selection::new());
        let numbers: FxHashMap<usize, usize> = variables.iter().copied().zip(0..).collect();
        for &variable in variables {
            let (slacks, costs) =
                (&self.label_slacks[model.label_range(variable)], self.node_slacks(variable));
            let stays = |&label: &usize| {
                slacks[label] < gap.max(f64::MIN_POSITIVE)
                    || matches!(outside, Outside::Fixed(labels) if labels[variable] == label)
            };
            let domain: Scope = (0..slacks.len()).filter(stays).collect();
            assembly.add_variable(variable, domain.iter().map(|&label| costs[label]));
            selection.push((variable, domain));
        }
        let mut entries = 0usize;
        for (number, &variable) in variables.iter().enumerate() {
            for end in graph.ends(variable) {
                let inside = model
                    .factor(end.factor())
                    .scope()
                    .iter()
                    .filter_map(|&other| numbers.get(&(other as usize)).copied());
                let scope: Scope = inside.collect();
                if scope[0] == number {
                    entries = entries.saturating_add(
                        scope.iter().fold(1usize, |len, &at| len.saturating_mul(selection[at].1.len())),
                    );
                    (entries <= MAX_ENTRIES).then_some(())?;
                    let values = self.tabulate(end.factor(), &scope, &selection, outside);
                    assembly.add(Table { scope, values, is_cluster: false });
                }
            }
        }
        Some((assembly.finish(f64::INFINITY), selection))
    }

    /// A factor's slacks over the selected labels of `scope`, its extracted variables.
    fn tabulate(
        &self,
        index: usize,
        scope: &[usize],
        selection: &Selection,
        outside: Outside<'_>,
    ) -> Vec<f64> {
        let (model, factor) = (self.graph.model(), self.graph.model().factor(index));
        let ends = factor.scope().iter().zip(self.graph.factor_messages(index));
        let messages: Vec<&[f64]> =
            ends.map(|(&v, &at)| &self.messages[at as usize..][..model.label_count(v as usize)]).collect();
        let slots: Scope = scope
            .iter()
            .map(|&at| factor.scope().partition_point(|&v| (v as usize) < selection[at].0))
            .collect();
        let shape: Scope = scope.iter().map(|&at| selection[at].1.len()).collect();
        let fixed = |&variable: &u32| {
            if let Outside::Fixed(labels) = outside { labels[variable as usize] } else { 0 }
        };
        let (mut tuple, mut ranks): (Scope, Scope) =
            (factor.scope().iter().map(fixed).collect(), Scope::from_elem(0, scope.len()));
        let mut free = (matches!(outside, Outside::Free) && slots.len() < tuple.len())
            .then(|| self.free_inputs(factor.scope(), &messages));
        let (mut values, mut row, mut scratch) =
            (Vec::new(), vec![0.0; messages[slots[0]].len()], Scratch::default());
        loop {
            (0..scope.len()).for_each(|axis| tuple[slots[axis]] = selection[scope[axis]].1[ranks[axis]]);
            let cost = match &mut free {
                None => {
                    factor.cost(&tuple)
                        + messages.iter().zip(&tuple).map(|(message, &label)| message[label]).sum::<f64>()
                }
                Some(inputs) => {
                    if slots.len() > 1 || values.is_empty() {
                        for &slot in &slots[1..] {
                            inputs[slot].fill(f64::INFINITY);
                            inputs[slot][tuple[slot]] = messages[slot][tuple[slot]];
                        }
                        let inputs: Vec<&[f64]> = inputs.iter().map(Vec::as_slice).collect();
                        dispatch!(Level::new(), simd => kernels::min_marginal(simd, &factor, slots[0], &inputs, &mut row, &mut scratch));
                    }
                    row[tuple[slots[0]]] + messages[slots[0]][tuple[slots[0]]]
                }
            };
            values.push(cost - self.factor_minima[index]);
            if !next_tuple(&mut ranks, &shape) {
                return values;
            }
        }
    }

    /// Each variable's message, plus the factor's share of the variable's own slack.
    fn free_inputs(&self, scope: &[u32], messages: &[&[f64]]) -> Vec<Vec<f64>> {
        let input = |(&variable, message): (&u32, &&[f64])| {
            let degree = self.graph.ends(variable as usize).len() as f64;
            self.node_slacks(variable as usize)
                .iter()
                .zip(*message)
                .map(|(slack, message)| message + slack / degree)
                .collect()
        };
        scope.iter().zip(messages).map(input).collect()
    }
}
