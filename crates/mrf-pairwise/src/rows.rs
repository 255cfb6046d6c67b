//! Where the rows of variables and of edges lie. A row has a lane for each label of a set, and padding.

use mrf_bounds::Pairwise;
use simd_math::{Simd, prefetch};

/// Rows are whole multiples of this many lanes.
pub(crate) const LANES: usize = 8;
/// Rows of up to this many labels are padded to eight lanes, since sixteen would waste too much of them.
const MOST_NARROW_LABELS: usize = 24;
/// Sets that are this large on average are padded to sixteen lanes, so that loops over them are of like lengths.
const LARGE_SET: usize = 6;

/// The starts of rows of different lengths, in multiples of [`LANES`].
#[derive(Debug)]
struct Ragged {
    variables: Vec<u32>,
    /// An edge's row is as long as the longer of its variables', since it holds the message to either.
    edges: Vec<u32>,
}

#[derive(Debug)]
pub(crate) struct Rows {
    /// The length of every row, or else of the longest.
    pub(crate) stride: usize,
    ragged: Option<Ragged>,
}

/// The length of a row of this many labels, if all rows have as many.
pub(crate) fn stride_for(labels: usize) -> usize {
    labels.next_multiple_of(if labels <= MOST_NARROW_LABELS { LANES } else { 2 * LANES })
}

impl Rows {
    pub(crate) fn new(pairwise: &Pairwise<'_>) -> Self {
        let (edges, sets) = (pairwise.edges(), pairwise.sets());
        if sets.are_complete() {
            return Self { stride: stride_for(edges.labels()), ragged: None };
        }
        let padding = if sets.total() >= LARGE_SET * edges.variables() { 2 * LANES } else { LANES };
        let vectors = |variable| (sets.count(variable).next_multiple_of(padding) / LANES) as u32;
        let mut ragged = Ragged { variables: vec![0], edges: vec![0; edges.edge_numbers() + 1] };
        for variable in 0..edges.variables() {
            let own = vectors(variable);
            ragged.variables.push(ragged.variables[variable] + own);
            edges.for_each_later(variable, |edge| ragged.edges[edge.edge + 1] = own.max(vectors(edge.other)));
        }
        for edge in 0..edges.edge_numbers() {
            // So many would not fit into memory, as `bytes` then says.
            ragged.edges[edge + 1] = ragged.edges[edge + 1].saturating_add(ragged.edges[edge]);
        }
        let stride = LANES * (0..edges.variables()).map(vectors).max().unwrap_or(1) as usize;
        Self { stride, ragged: Some(ragged) }
    }

    pub(crate) fn is_ragged(&self) -> bool {
        self.ragged.is_some()
    }

    /// Whether its starts can be counted.
    pub(crate) fn fits(&self) -> bool {
        self.ragged.as_ref().is_none_or(|ragged| ragged.edges.last() != Some(&u32::MAX))
    }

    /// Where a variable's row starts.
    #[inline(always)]
    pub(crate) fn of_variable(&self, variable: usize) -> usize {
        self.ragged
            .as_ref()
            .map_or(variable * self.stride, |ragged| LANES * ragged.variables[variable] as usize)
    }

    /// Asks for the starts of the rows of an edge and of a variable.
    #[inline(always)]
    pub(crate) fn prefetch<S: Simd>(&self, simd: S, edge: usize, variable: usize) {
        if let Some(ragged) = &self.ragged {
            prefetch(simd, &ragged.edges[edge..=edge]);
            prefetch(simd, &ragged.variables[variable..=variable]);
        }
    }

    /// Its length.
    #[inline(always)]
    pub(crate) fn len(&self, variable: usize) -> usize {
        self.of_variable(variable + 1) - self.of_variable(variable)
    }

    /// Where the row of an edge number starts.
    #[inline(always)]
    pub(crate) fn of_edge(&self, edge: usize) -> usize {
        self.ragged.as_ref().map_or(edge * self.stride, |ragged| LANES * ragged.edges[edge] as usize)
    }
}
