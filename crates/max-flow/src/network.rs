//! A residual network, whatever way its arcs are found.

use crate::arcs::{Arcs, Residual};
use crate::capacity::{Capacity, least};
use crate::error::Error;
use crate::search::Search;

/// A [`Graph`](crate::Graph) or a [`Grid`](crate::Grid), with its flow so far.
///
/// The source and the sink are no nodes: each node has a capacity from the one and a capacity to the other.
#[derive(Clone, Debug)]
pub struct Network<C: Capacity, A> {
    pub(crate) residual: Residual<C, A>,
    /// `None` until a solve begins, and again after a change.
    pub(crate) search: Option<Search>,
}

impl<C: Capacity, A: Arcs> Network<C, A> {
    pub(crate) fn from_parts(nodes: usize, arcs: A, residuals: Vec<C>) -> Self {
        let excesses = vec![C::default(); nodes + 2 * arcs.padding()];
        let residual = Residual { arcs, residuals, nodes: Vec::new(), excesses, value: Default::default() };
        Self { residual, search: None }
    }

    /// The number of nodes.
    #[inline]
    pub fn node_count(&self) -> usize {
        self.residual.excesses.len() - 2 * self.residual.arcs.padding()
    }

    /// Adds to the capacity from the source to a node, and to that from the node to the sink.
    ///
    /// Either may be negative, to take back what was added before. The flow so far is kept for the next solve.
    #[inline]
    pub fn add_terminal(&mut self, node: usize, source: C, sink: C) -> Result<(), Error> {
        self.add_terminals(node, &[[source, sink]])
    }

    /// [`add_terminal`](Self::add_terminal) for the nodes from `first` on, each with its source's and its sink's
    /// capacity. On an error, those before the faulty one have been added.
    #[inline]
    pub fn add_terminals(&mut self, first: usize, capacities: &[[C; 2]]) -> Result<(), Error> {
        if first.saturating_add(capacities.len()) > self.node_count() {
            return Err(Error::NoSuchNode(first.max(self.node_count())));
        }
        self.search = None;
        let zero = C::default();
        let mut value = self.residual.value;
        let mut add = |excess: &mut C, [source, sink]: [C; 2]| {
            let source = source.finite_sum(if *excess > zero { *excess } else { zero })?;
            let sink = sink.finite_sum(if *excess < zero { -*excess } else { zero })?;
            *excess = source.finite_sum(-sink)?;
            value += least(source, sink).into();
            Some(())
        };
        let excesses = &mut self.residual.excesses[self.residual.arcs.padding() + first..];
        let fault =
            excesses.iter_mut().zip(capacities).position(|(excess, &pair)| add(excess, pair).is_none());
        self.residual.value = value;
        fault.map_or(Ok(()), |at| Err(Error::BadTerminal(first + at)))
    }

    /// Finds a maximum flow and returns its value, which is the capacity of a minimum cut.
    pub fn solve(&mut self) -> C::Total {
        while !self.advance(usize::MAX) {}
        self.residual.value
    }

    /// Does about `work` steps of a few nanoseconds each, and returns whether the flow is now a maximum one.
    /// Call it in a loop to watch the clock or a signal.
    pub fn advance(&mut self, work: usize) -> bool {
        let search = self.search.get_or_insert_with(|| Search::begin(&mut self.residual));
        search.advance(&mut self.residual, work)
    }

    /// The value of the flow so far.
    pub fn value(&self) -> C::Total {
        self.residual.value
    }

    /// Whether a node lies with the source in a minimum cut. Until a solve is done, it is a guess.
    ///
    /// # Panics
    ///
    /// If there is no such node.
    #[inline]
    pub fn is_on_source_side(&self, node: usize) -> bool {
        assert!(node < self.node_count(), "there is no node {node}");
        let node = node + self.residual.arcs.padding();
        match &self.search {
            None => self.residual.excesses[node] > C::default(),
            Some(search) => self.residual.nodes[node].label >= search.least_source_label(),
        }
    }

    /// [`is_on_source_side`](Self::is_on_source_side) for every node.
    #[inline]
    pub fn sides(&self) -> impl ExactSizeIterator<Item = bool> + '_ {
        let range = self.residual.arcs.padding()..self.residual.arcs.padding() + self.node_count();
        let least = self.search.as_ref().map(Search::least_source_label);
        range.map(move |node| {
            least.map_or_else(
                || self.residual.excesses[node] > C::default(),
                |least| self.residual.nodes[node].label >= least,
            )
        })
    }

    /// 0 for each node on the source's side, and 1 for the others. They take the memory of the search, which starts anew.
    #[doc(hidden)]
    pub fn take_sides(&mut self) -> Vec<usize> {
        let Some(search) = self.search.take() else {
            return self.sides().map(|side| usize::from(!side)).collect();
        };
        let (least, nodes) = (search.least_source_label(), std::mem::take(&mut self.residual.nodes));
        let own = nodes.into_iter().skip(self.residual.arcs.padding()).take(self.node_count());
        own.map(|node| usize::from(node.label < least)).collect()
    }
}
