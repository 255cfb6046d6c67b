//! Where a grid's variables lie among the nodes of its network. Under a mask, the nodes between them have no edges.

use mrf_bounds::Edges;
use std::ops::Range;

/// With more nodes for each variable, a network that leaves the others out is as fast, and smaller.
const MOST_NODES_PER_VARIABLE: usize = 3;

/// Variables whose nodes follow each other.
#[derive(Clone, Debug)]
pub(super) struct Span {
    pub(super) variables: Range<usize>,
    pub(super) nodes: Range<usize>,
}

impl Span {
    fn part(&self, within: Range<usize>) -> Self {
        let shift = |range: &Range<usize>| range.start + within.start..range.start + within.end;
        Self { variables: shift(&self.variables), nodes: shift(&self.nodes) }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Cells {
    /// By how much each direction raises a node's number.
    pub(super) offsets: Vec<usize>,
    spans: Vec<Span>,
}

impl Cells {
    /// The offsets and the number of nodes. `None` if the model is no grid, or its mask leaves too little of it.
    pub(super) fn extent(edges: &Edges) -> Option<(&[usize], usize)> {
        let Some((cells, offsets)) = edges.masked_cells() else {
            return Some((edges.grid_offsets()?, edges.variables()));
        };
        let nodes = (cells.last()? - cells.first()?) as usize + 1;
        (nodes <= MOST_NODES_PER_VARIABLE * cells.len()).then_some((offsets, nodes))
    }

    pub(super) fn new(edges: &Edges) -> Option<Self> {
        let (offsets, nodes) = Self::extent(edges)?;
        let offsets = offsets.iter().map(|&offset| offset.min(nodes)).collect();
        let Some((cells, _)) = edges.masked_cells() else {
            return Some(Self { offsets, spans: vec![Span { variables: 0..nodes, nodes: 0..nodes }] });
        };
        let (mut spans, mut variable) = (Vec::new(), 0);
        for own in cells.chunk_by(|a, b| a + 1 == *b) {
            let node = (own[0] - cells[0]) as usize;
            spans.push(Span { variables: variable..variable + own.len(), nodes: node..node + own.len() });
            variable += own.len();
        }
        Some(Self { offsets, spans })
    }

    pub(super) fn nodes(&self) -> usize {
        self.spans.last().map_or(0, |span| span.nodes.end)
    }

    #[inline]
    pub(super) fn node_of(&self, variable: usize) -> usize {
        let span = &self.spans[self.spans.partition_point(|span| span.variables.end <= variable)];
        span.nodes.start + (variable - span.variables.start)
    }

    #[inline]
    pub(super) fn of_variables(&self, variables: Range<usize>) -> impl Iterator<Item = Span> {
        self.overlapping(variables, |span| &span.variables)
    }

    #[inline]
    pub(super) fn of_nodes(&self, nodes: Range<usize>) -> impl Iterator<Item = Span> {
        self.overlapping(nodes, |span| &span.nodes)
    }

    #[inline]
    fn overlapping(
        &self,
        Range { start, end }: Range<usize>,
        side: impl Fn(&Span) -> &Range<usize> + Copy,
    ) -> impl Iterator<Item = Span> {
        let spans = &self.spans[self.spans.partition_point(|span| side(span).end <= start)..];
        spans.iter().take_while(move |span| side(span).start < end).map(move |span| {
            let own = side(span);
            span.part(start.saturating_sub(own.start)..end.min(own.end) - own.start)
        })
    }

    /// From a value for each node to one for each variable.
    pub(super) fn keep_variables<T: Copy>(&self, mut values: Vec<T>) -> Vec<T> {
        for span in self.spans.iter().filter(|span| span.nodes != span.variables) {
            values.copy_within(span.nodes.clone(), span.variables.start);
        }
        values.truncate(self.spans.last().map_or(0, |span| span.variables.end));
        values
    }
}
