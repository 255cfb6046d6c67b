//! Node marginals that list their labels.

use super::edges::Edges;
use crate::kinds::Masses;

/// The variables of one parallel task.
pub(super) const TASK: usize = 1 << 12;

/// Node marginals without their zeros. Each variable's are exactly a distribution on allowed labels.
#[derive(Clone, Debug, Default)]
pub struct SparsePoint {
    /// Per variable: where its labels and masses end.
    pub(super) stops: Vec<usize>,
    pub(super) labels: Vec<usize>,
    pub(super) masses: Vec<f64>,
}

impl SparsePoint {
    /// A variable's labels and masses.
    pub fn of(&self, variable: usize) -> Masses<'_> {
        let range = variable.checked_sub(1).map_or(0, |before| self.stops[before])..self.stops[variable];
        Masses { labels: &self.labels[range.clone()], masses: &self.masses[range] }
    }

    /// The masses of all `labels` labels of each variable.
    pub fn to_dense(&self, labels: usize) -> Vec<f64> {
        let mut dense = vec![0.0; self.stops.len() * labels];
        for (variable, row) in dense.chunks_exact_mut(labels).enumerate() {
            let own = self.of(variable);
            for (&label, &mass) in own.labels.iter().zip(own.masses) {
                row[label] = mass;
            }
        }
        dense
    }

    pub(super) fn fits(&self, edges: &Edges) -> bool {
        self.stops.len() == edges.variables() && self.labels.iter().all(|&label| label < edges.labels())
    }

    pub(super) fn append(mut self, other: Self) -> Self {
        self.stops.extend(other.stops.iter().map(|stop| self.labels.len() + stop));
        self.labels.extend(other.labels);
        self.masses.extend(other.masses);
        self
    }
}
