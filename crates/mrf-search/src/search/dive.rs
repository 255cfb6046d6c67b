//! Depth-first branch and bound under soft arc consistency.
//!
//! Each step splits a variable's labels in two, and a branch ends once its constant term meets the cutoff. The variable
//! is the one of largest `tension * sqrt(1 + failures) / labels`, where a table's *tension* is its mean cost. For
//! counting failures, see Boussemart, Hemery, Lecoutre and Sais (2004), "Boosting systematic search by weighting
//! constraints".

use super::consistency::Consistency;
use super::node::{Decision, Node};
use super::outcome::Outcome;
use super::state::Search;
use super::store::Store;
use crate::network::Network;
use std::ops::RangeInclusive;

/// With more labels than this, a branch halves them. Otherwise it takes one, or leaves it out.
const MOST_UNSPLIT: usize = 10;
/// A dive that runs out of work leaves at most this many nodes, since each costs a simplification.
const MOST_CHILDREN: usize = 12;
/// The tension of a table in which every tuple fills the gap.
const FULL_TENSION: f64 = (1 << 24) as f64;
/// A trail of more changes than this ends the dive, for the sake of memory.
const LONGEST_TRAIL: usize = 1 << 25;
/// The work of setting up a dive, in passes over the network.
const SETUP_PASSES: usize = 12;
/// The work of choosing where to branch, per variable.
const CHOICE_WORK: usize = 4;

/// The labels of a branch that are being tried.
#[derive(Clone, Copy, PartialEq)]
enum Side {
    /// Those inside its range. The others are still to come.
    Inside,
    Outside,
}

/// A decision on the way to the node in hand.
struct Branch {
    variable: usize,
    labels: RangeInclusive<usize>,
    side: Side,
    /// The trail and the constant term before it.
    mark: usize,
    constant: i64,
}

struct Dive<'a> {
    network: &'a Network,
    consistency: Consistency<'a>,
    path: Vec<Branch>,
    /// Per variable: the failures that it has had a part in.
    failures: Vec<f32>,
    /// The variable of the last failed decision, which is branched on until it is settled.
    last_conflict: Option<usize>,
}

impl Search<'_> {
    /// Searches a network for about `length` units of work. What is left by then is in the outcome's children.
    pub(super) fn dive(&mut self, network: &Network, cutoff: f64, length: isize) -> Outcome {
        let gap = (cutoff - network.constant).ceil();
        let store = Store::new(network, &tensions(network, gap.min(self.scale.cap)));
        let mut dive = Dive {
            network,
            consistency: Consistency::new(network, store, gap as i64),
            path: Vec::new(),
            failures: network.origins.iter().map(|origin| self.failures.of(origin.variable)).collect(),
            last_conflict: None,
        };
        self.spend(SETUP_PASSES * network.work());
        let stop_at = self.work_left.saturating_sub(length);
        let mut outcome = Outcome::default();
        let mut is_alive = dive.consistency.propagate().is_ok();
        while is_alive || dive.backtrack() {
            let has_work =
                self.spend(std::mem::take(&mut dive.consistency.work) + CHOICE_WORK * network.len());
            let is_over = self.work_left <= stop_at || dive.consistency.store.mark() > LONGEST_TRAIL;
            if !has_work || (is_over && !dive.path.is_empty()) {
                outcome.children = dive.open_nodes();
                outcome.open = outcome.children.iter().map(|node| node.bound).reduce(f64::min);
                break;
            }
            is_alive = false;
            if let Some(variable) = dive.choose_variable() {
                is_alive = dive.branch(variable);
                continue;
            }
            let labels: Vec<usize> = (0..network.len()).map(|v| dive.consistency.store.label(v, 0)).collect();
            let energy = network.energy(&labels);
            if energy - network.constant < dive.consistency.cutoff as f64 {
                dive.consistency.cutoff = (energy - network.constant - self.scale.step) as i64;
                outcome.best = Some((energy, labels));
                outcome.doubt = self.passed_over();
            }
        }
        self.spend(dive.consistency.work);
        for (origin, &count) in network.origins.iter().zip(&dive.failures) {
            self.failures.set(origin.variable, count);
        }
        outcome
    }
}

/// Each table's mean cost, counting none above `cap`.
fn tensions(network: &Network, cap: f64) -> Vec<u32> {
    let tension = |values: &[f64]| {
        let total: f64 = values.iter().map(|&value| if value < cap { value } else { cap }).sum();
        1 + (FULL_TENSION * total / (cap * values.len() as f64)) as u32
    };
    network.tables.iter().map(|table| tension(&table.values)).collect()
}

impl Dive<'_> {
    /// The variable with most tension and failures per label.
    fn choose_variable(&self) -> Option<usize> {
        let store = &self.consistency.store;
        if let Some(variable) = self.last_conflict.filter(|&variable| store.size(variable) > 1) {
            return Some(variable);
        }
        let mut best = None;
        let mut best_merit = -1.0;
        for variable in (0..self.network.len()).filter(|&variable| store.size(variable) > 1) {
            let weight = store.tension(variable) as f32 * (1.0 + self.failures[variable]).sqrt();
            let merit = weight / store.size(variable) as f32;
            if merit > best_merit {
                best = Some(variable);
                best_merit = merit;
            }
        }
        best
    }

    /// The labels to try first: the one that arc consistency favours, or its half.
    fn choose_labels(&self, variable: usize) -> RangeInclusive<usize> {
        let store = &self.consistency.store;
        let preferred_label = self.consistency.existential_supports[variable];
        let labels = store.labels(variable).iter().map(|&label| label as usize);
        let first =
            labels.clone().min_by_key(|&label| (store.unary(variable, label), label != preferred_label));
        let first = first.unwrap_or(preferred_label);
        if store.size(variable) <= MOST_UNSPLIT {
            return first..=first;
        }
        let (low, high) = labels.fold((first, first), |(low, high), label| (low.min(label), high.max(label)));
        let middle = low.midpoint(high);
        if first <= middle { low..=middle } else { middle + 1..=high }
    }

    /// Goes down to the first half of a variable's labels. False if that fails at once.
    fn branch(&mut self, variable: usize) -> bool {
        let labels = self.choose_labels(variable);
        let store = &self.consistency.store;
        self.path.push(Branch {
            variable,
            labels,
            side: Side::Inside,
            mark: store.mark(),
            constant: store.constant(),
        });
        self.apply_last()
    }

    /// Goes on to the next half that does not fail at once. False if there is none.
    fn backtrack(&mut self) -> bool {
        while let Some(branch) = self.path.last_mut() {
            if branch.side == Side::Outside || branch.constant >= self.consistency.cutoff {
                self.path.pop();
                continue;
            }
            branch.side = Side::Outside;
            self.consistency.store.undo(branch.mark);
            if self.apply_last() {
                return true;
            }
        }
        false
    }

    fn apply_last(&mut self) -> bool {
        let Some(Branch { variable, labels, side, .. }) = self.path.last() else { return false };
        let is_inside = *side == Side::Inside;
        let is_alive =
            self.consistency.restrict(*variable, |label| labels.contains(&label) == is_inside).is_ok();
        if !is_alive {
            self.last_conflict = Some(*variable);
            for &culprit in &self.consistency.culprits {
                self.failures[culprit] += 1.0;
            }
        } else if self.consistency.store.size(*variable) == 1 {
            self.last_conflict = None;
        }
        is_alive
    }

    /// Nodes that cover all that has not been searched.
    fn open_nodes(&self) -> Vec<Node> {
        let mut nodes = Vec::new();
        let mut decisions = Vec::new();
        let mut constant = self.consistency.store.constant();
        for branch in &self.path {
            if branch.side == Side::Inside && nodes.len() + 1 == MOST_CHILDREN {
                constant = branch.constant;
                break;
            }
            let origin = &self.network.origins[branch.variable];
            let labels = origin.labels[*branch.labels.start()]..=origin.labels[*branch.labels.end()];
            let decision =
                |is_inside| Decision { variable: origin.variable, labels: labels.clone(), is_inside };
            if branch.side == Side::Inside {
                let decisions = decisions.iter().cloned().chain([decision(false)]).collect();
                nodes.push(Node { bound: self.network.constant + branch.constant as f64, decisions });
            }
            decisions.push(decision(branch.side == Side::Inside));
        }
        nodes.push(Node { bound: self.network.constant + constant as f64, decisions });
        nodes
    }
}
