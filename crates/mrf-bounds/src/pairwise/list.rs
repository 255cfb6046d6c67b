//! The edges of a model that is no grid, in compressed rows.

use mrf_core::{Model, plumbing};

#[derive(Debug)]
pub(super) struct List {
    /// Edges are numbered in the order of their scopes, so those to later variables follow each other.
    pub(super) later_starts: Vec<u32>,
    pub(super) seconds: Vec<u32>,
    pub(super) weights: Vec<f64>,
    pub(super) earlier_starts: Vec<u32>,
    /// Edge and first variable.
    pub(super) earlier: Vec<[u32; 2]>,
    pub(super) longest_edge: usize,
}

impl List {
    pub(super) fn largest_degree(&self) -> usize {
        let pairs = self.later_starts.windows(2).zip(self.earlier_starts.windows(2));
        pairs
            .map(|(later, earlier)| (later[1] - later[0] + earlier[1] - earlier[0]) as usize)
            .max()
            .unwrap_or(0)
    }

    pub(super) fn new(model: &Model) -> Self {
        let variables = model.variable_count();
        let list = plumbing::edge_list(model).unwrap_or_default();
        let scopes = || list.scopes.iter().copied().inspect(|_| mrf_stop::count(2));
        let weights = mrf_stop::copied(list.weights);
        let mut later_starts = vec![0u32; variables + 1];
        let mut earlier_starts = vec![0u32; variables + 1];
        for [first, second] in scopes() {
            later_starts[first as usize + 1] += 1;
            earlier_starts[second as usize + 1] += 1;
        }
        for variable in 0..variables {
            later_starts[variable + 1] += later_starts[variable];
            earlier_starts[variable + 1] += earlier_starts[variable];
        }
        let mut earlier = vec![[0; 2]; weights.len()];
        let mut next = earlier_starts.clone();
        for ([first, second], edge) in scopes().zip(0..) {
            earlier[next[second as usize] as usize] = [edge, first];
            next[second as usize] += 1;
        }
        let seconds = list.scopes.iter().map(|scope| scope[1]).collect();
        let longest_edge =
            list.scopes.iter().map(|[first, second]| second - first).max().unwrap_or(0) as usize;
        Self { longest_edge, later_starts, seconds, weights, earlier_starts, earlier }
    }
}
