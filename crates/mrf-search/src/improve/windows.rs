//! The parts of a model that local search works on: near the terms that a labelling leaves loose, and of a size
//! that the work can afford.

use crate::network::{TABLE_WORK, surround};
use mrf_bounds::ReducedCosts;
use mrf_dual::Graph;

/// Reduced cost below this share of the mean is what an unfinished relaxation leaves everywhere.
const LOOSE_SHARE: f64 = 0.1;
/// The labels of a variable are cut down to fit the work, but to no fewer than this.
const FEWEST_LABELS: usize = 8;
/// Each cut keeps this fraction of the labels, which about halves a pairwise table.
const KEPT_NUMERATOR: usize = 2;
const KEPT_DENOMINATOR: usize = 3;

pub(super) struct Window {
    /// Increasing.
    pub(super) variables: Vec<usize>,
    /// About the size of its network.
    pub(super) entries: usize,
}

pub(super) struct Windows {
    pub(super) windows: Vec<Window>,
    /// The most labels that a variable keeps.
    pub(super) most_labels: usize,
    /// The share of the model's variables that lie in a window.
    pub(super) share: f64,
}

impl Windows {
    /// `looseness` is the labelling's reduced cost at each variable, and `gap` its total. All windows together have
    /// about `entries` entries if fewer labels can achieve that, and none has more, or more than `most_entries`.
    pub(super) fn new(
        graph: &Graph<'_>,
        reduced_costs: &ReducedCosts<'_>,
        looseness: &[f64],
        gap: f64,
        entries: usize,
        most_entries: usize,
    ) -> Self {
        let count = looseness.len();
        let loose: Vec<bool> =
            looseness.iter().map(|&reduced_cost| reduced_cost > LOOSE_SHARE * gap / count as f64).collect();
        let mut core = vec![false; count];
        surround(graph, &loose, &mut core);
        let useful = |v: usize| {
            reduced_costs.of_labels(v).iter().filter(|&&reduced_cost| reduced_cost < gap).count().max(1)
        };
        let mut sizes: Vec<usize> = (0..count).map(|v| if core[v] { useful(v) } else { 1 }).collect();
        let mut most_labels = sizes.iter().copied().max().unwrap_or(1) + 1;
        let total = |sizes: &[usize]| {
            (0..count)
                .filter(|&v| core[v])
                .fold(0usize, |sum, v| sum.saturating_add(entries_at(graph, sizes, v)))
        };
        while most_labels > FEWEST_LABELS && total(&sizes) > entries {
            most_labels = (KEPT_NUMERATOR * most_labels / KEPT_DENOMINATOR).max(FEWEST_LABELS);
            for size in &mut sizes {
                *size = most_labels.min(*size);
            }
        }
        let share = core.iter().filter(|&&inside| inside).count() as f64 / count as f64;
        Self { windows: cover(graph, core, &sizes, entries.min(most_entries)), most_labels, share }
    }
}

/// A variable's share of the entries of its terms.
fn entries_at(graph: &Graph<'_>, sizes: &[usize], variable: usize) -> usize {
    let share = |scope: &[u32]| {
        scope.iter().fold(1usize, |len, &v| len.saturating_mul(sizes[v as usize])).saturating_add(TABLE_WORK)
            / scope.len()
    };
    let scopes = graph.edges_at(variable).iter().map(|edge| graph.model().factor(edge.factor()).scope());
    scopes.map(share).fold(TABLE_WORK, usize::saturating_add)
}

/// Cuts the `waiting` variables into windows, each grown breadth first until it is full.
fn cover(graph: &Graph<'_>, mut waiting: Vec<bool>, sizes: &[usize], most_entries: usize) -> Vec<Window> {
    let mut windows = Vec::new();
    let mut first = 0;
    loop {
        let mut window = Window { variables: Vec::new(), entries: 0 };
        let mut visited = 0;
        while window.entries < most_entries {
            if visited == window.variables.len() {
                let Some(skipped) = waiting[first..].iter().position(|&is_waiting| is_waiting) else { break };
                first += skipped;
                waiting[first] = false;
                window.variables.push(first);
            }
            let variable = window.variables[visited];
            visited += 1;
            window.entries =
                window.entries.saturating_add(entries_at(graph, sizes, variable).min(most_entries));
            let neighbours =
                graph.edges_at(variable).iter().flat_map(|edge| graph.model().factor(edge.factor()).scope());
            let found =
                neighbours.map(|&other| other as usize).filter(|&other| std::mem::take(&mut waiting[other]));
            window.variables.extend(found);
        }
        if visited == 0 {
            return windows;
        }
        for variable in window.variables.drain(visited..) {
            waiting[variable] = true;
        }
        window.variables.sort_unstable();
        windows.push(window);
    }
}
