//! Carrying a solver's point from one lifted model to the next.

use crate::point::Point;
use mrf_bounds::{FactorGraph, FactorSolver, Lifted, LiftedFactor, Node};
use mrf_core::SolverState;
use rustc_hash::FxHashMap;

/// A term by a name that is the same whether or not its factor has become a variable of tuples.
fn owner(term: &LiftedFactor) -> LiftedFactor {
    if let LiftedFactor::Tie(factor) = term { LiftedFactor::Factor(*factor) } else { term.clone() }
}

impl Point<'_> {
    /// The point for other clusters. Messages that both models have stay, and new ones are 0, so the bound does not
    /// fall but for the clusters that have gone.
    pub fn carry_to(&self, next: &Lifted<'_>, graph: &FactorGraph<'_>) -> SolverState {
        let mut state = SolverState::default();
        state.messages = self.messages_for(next, graph);
        state.node_marginals = self.marginals_for(next);
        state
    }

    fn messages_for(&self, next: &Lifted<'_>, graph: &FactorGraph<'_>) -> Vec<f64> {
        let mut known: FxHashMap<(LiftedFactor, Node), &[f64]> = FxHashMap::default();
        for (index, (term, factor)) in
            self.lifted.terms().iter().zip(self.graph.model().factors()).enumerate()
        {
            for (position, &variable) in factor.scope().iter().enumerate() {
                known.insert((owner(term), self.lifted.node(variable)), self.message(index, position));
            }
        }
        let mut messages = vec![0.0; graph.message_count()];
        for (index, (term, factor)) in next.terms().iter().zip(next.model().factors()).enumerate() {
            let starts = graph.factor_messages(index);
            for (&variable, &start) in factor.scope().iter().zip(starts) {
                let node = next.node(variable);
                let start = start as usize;
                match (node, known.get(&(owner(term), node))) {
                    (Node::Source(_), Some(old)) => messages[start..][..old.len()].copy_from_slice(old),
                    (Node::Link(pair), Some(old)) => for_each_class_pair(next, pair, |labels| {
                        messages[start + next.label_under(node, &pair, labels)] =
                            old[self.lifted.label_under(node, &pair, labels)];
                    }),
                    // The tie passes its other message on whole, and keeps nothing.
                    (Node::Tuples(source), _) => {
                        let member = next.node(factor.scope()[0]);
                        let scope = next.source().factor(source).scope();
                        for (at, tuple) in next.tuples(source).enumerate() {
                            messages[start + at] =
                                -messages[starts[0] as usize + next.label_under(member, scope, tuple)];
                        }
                    }
                    (_, None) => {}
                }
            }
        }
        graph.sanitize(&mut messages);
        messages
    }

    /// The source's node marginals stay. Another variable takes its masses from the marginal of a factor over its
    /// members, or failing that as if they were independent.
    fn marginals_for(&self, next: &Lifted<'_>) -> Vec<f64> {
        let source = next.source();
        let model = next.model();
        let mut marginals = self.marginals[..source.unaries().len()].to_vec();
        marginals.resize(model.unaries().len(), 0.0);
        let mut solver = FactorSolver::new(self.graph.model(), f64::INFINITY);
        for variable in source.variable_count() as u32..model.variable_count() as u32 {
            let node = next.node(variable);
            let masses = &mut marginals[model.label_range(variable as usize)];
            let same = self
                .lifted
                .variable(node)
                .map(|old| self.masses(old))
                .filter(|old| old.len() == masses.len());
            let members = match &node {
                Node::Link(pair) => &pair[..],
                Node::Tuples(index) => source.factor(*index).scope(),
                Node::Source(_) => continue,
            };
            let covers = |factor: &usize| members.iter().all(|member| self.members(*factor).contains(member));
            if let Some(old) = same {
                masses.copy_from_slice(old);
            } else if let Some(factor) =
                self.graph.edges_at(members[0] as usize).iter().map(|edge| edge.factor()).find(covers)
            {
                let scope = self.members(factor);
                self.for_each_tuple(factor, &mut solver, |tuple, mass| {
                    masses[next.label_under(node, scope, tuple)] += mass;
                });
            } else if let Node::Link(pair @ [u, v]) = node {
                for (a, &first) in self.masses(u).iter().enumerate().filter(|(_, mass)| **mass > 0.0) {
                    for (b, &second) in self.masses(v).iter().enumerate() {
                        masses[next.label_under(node, &pair, &[a, b])] += first * second;
                    }
                }
            }
        }
        marginals
    }
}

/// Visits one pair of labels for each pair of classes.
fn for_each_class_pair(lifted: &Lifted<'_>, pair: [u32; 2], mut visit: impl FnMut(&[usize])) {
    let [firsts, seconds] = pair.map(|variable| lifted.clusters().representatives(lifted.source(), variable));
    for &first in &firsts {
        for &second in &seconds {
            visit(&[first, second]);
        }
    }
}
