//! What the variables and factors of a lifted model stand for.

use crate::clusters::{Clusters, Cycle, Pair};
use mrf_core::Model;
use smallvec::SmallVec;
use std::collections::{BTreeMap, BTreeSet};

pub(super) type Scope = SmallVec<[u32; 4]>;
pub(super) type Tuple = SmallVec<[usize; 4]>;

/// What a variable of the lifted model stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Node {
    /// The source's variable of this number.
    Source(u32),
    /// The classes of a pair.
    Link(Pair),
    /// The allowed tuples of the source's factor of this number, which has links and three or more variables.
    /// In one table, each link would multiply its size.
    Tuples(usize),
}

/// What a factor of the lifted model stands for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum LiftedFactor {
    /// The source's factor of this number, with its link if it is pairwise and has one.
    Factor(usize),
    /// Ties the [tuples](Node::Tuples) of that factor to one of its variables or links.
    Tie(usize),
    /// Ties a link to its two variables, if no factor does.
    Chord(Pair),
    /// A cluster.
    Cycle(Cycle),
}

/// A model with links and cycles, whose labellings are those of its source.
#[derive(Debug)]
pub struct Lifted<'m> {
    pub(super) source: &'m Model,
    pub(super) clusters: Clusters,
    /// The variables after the source's, in increasing order.
    pub(super) added: Vec<Node>,
    /// The links whose cycles all have two classes per variable. They say only whether the pair's classes differ.
    /// With the node marginals that fixes the pair's, so the polytope is the same, and the tables are far smaller.
    pub(super) parities: BTreeSet<Pair>,
    /// By factor of the source: the labels of its variable of tuples, in increasing order.
    pub(super) tuples: BTreeMap<usize, Vec<Tuple>>,
    pub(super) terms: Vec<LiftedFactor>,
    pub(super) model: Model,
}

impl<'m> Lifted<'m> {
    /// The model that was lifted.
    pub fn source(&self) -> &'m Model {
        self.source
    }

    /// The lifted model. Its first variables are the source's.
    pub fn model(&self) -> &Model {
        &self.model
    }

    /// The clusters.
    pub fn clusters(&self) -> &Clusters {
        &self.clusters
    }

    /// What each of the model's factors stands for.
    pub fn terms(&self) -> &[LiftedFactor] {
        &self.terms
    }

    /// What one of the model's variables stands for.
    pub fn node(&self, variable: u32) -> Node {
        (variable as usize)
            .checked_sub(self.source.variable_count())
            .map_or(Node::Source(variable), |at| self.added[at])
    }

    /// The model's variable for a node, if it has one.
    pub fn variable(&self, node: Node) -> Option<u32> {
        match node {
            Node::Source(variable) => Some(variable),
            _ => Some((self.source.variable_count() + self.added.binary_search(&node).ok()?) as u32),
        }
    }

    /// The tuples that the labels of [`Node::Tuples`] stand for.
    pub fn tuples(&self, factor: usize) -> impl Iterator<Item = &[usize]> {
        self.tuples.get(&factor).into_iter().flatten().map(|tuple| &tuple[..])
    }

    /// A node's label, given those of the source's variables that it stands for. A forbidden tuple has none of its
    /// own, and gets one that disagrees.
    pub fn label(&self, node: Node, label_of: impl Fn(u32) -> usize) -> usize {
        match node {
            Node::Source(variable) => label_of(variable),
            Node::Link(pair) => {
                self.link_label(pair, pair.map(|variable| self.clusters.class(variable, label_of(variable))))
            }
            Node::Tuples(index) => {
                let tuple: Tuple =
                    self.source.factor(index).scope().iter().map(|&member| label_of(member)).collect();
                self.tuples[&index].binary_search(&tuple).unwrap_or(0)
            }
        }
    }

    /// A node's label under a tuple of the source's variables in `scope`, which must include its own.
    pub fn label_under(&self, node: Node, scope: &[u32], tuple: &[usize]) -> usize {
        self.label(node, |variable| tuple[scope.partition_point(|&other| other < variable)])
    }

    /// A labelling of the source as one of the lifted model.
    pub fn extend(&self, labels: &[usize]) -> Vec<usize> {
        let added = self.added.iter().map(|&node| self.label(node, |variable| labels[variable as usize]));
        labels.iter().copied().chain(added).collect()
    }

    pub(super) fn link_label(&self, pair: Pair, [first, second]: [usize; 2]) -> usize {
        if self.parities.contains(&pair) {
            first ^ second
        } else {
            first * self.clusters.class_count(pair[1]) + second
        }
    }

    pub(super) fn size(&self, node: Node) -> usize {
        match node {
            Node::Source(variable) => self.source.label_count(variable as usize),
            Node::Link(pair) if self.parities.contains(&pair) => 2,
            Node::Link(pair) => pair.iter().map(|&variable| self.clusters.class_count(variable)).product(),
            Node::Tuples(index) => self.tuples[&index].len(),
        }
    }

    pub(super) fn entries(&self, scope: &[u32]) -> usize {
        scope.iter().fold(1, |entries, &variable| entries.saturating_mul(self.size(self.node(variable))))
    }
}
