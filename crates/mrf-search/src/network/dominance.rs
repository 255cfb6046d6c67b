//! Dead-end elimination, by Goldstein's rule: a label goes if another is no worse whatever the neighbours take.
//!
//! Label `a` dominates `b` if `unary(b) - unary(a) + sum_t min_y [table_t(b, y) - table_t(a, y)] >= 0`.
//! Source: Goldstein (1994), "Efficient rotamer elimination applied to protein side-chains and related spin glasses".

use super::dense::{LARGEST_CUTOFF, Network};
use mrf_elim::Table;

impl Network {
    /// Forbids the labels that each variable's preferred label dominates. Some best labelling remains.
    pub(crate) fn forbid_dominated(&mut self, preferred_labels: &[usize]) {
        for (variable, tables) in self.incidence().iter().enumerate() {
            let preferred_label = preferred_labels[variable];
            if self.unaries[variable][preferred_label].is_infinite() {
                continue;
            }
            for label in self.live_labels(variable).into_iter().filter(|&label| label != preferred_label) {
                let unary = &self.unaries[variable];
                let changes = tables
                    .iter()
                    .map(|&table| self.least_change(&self.tables[table], variable, preferred_label, label));
                let total: Option<i128> =
                    changes.chain([unary[label] - unary[preferred_label]]).map(whole_change).sum();
                if total.is_some_and(|total| total >= 0) {
                    self.unaries[variable][label] = f64::INFINITY;
                }
            }
        }
    }

    /// The least that a table's cost rises when a variable goes `from` one label `to` another.
    fn least_change(&self, table: &Table, variable: usize, from: usize, to: usize) -> f64 {
        let stride = self.stride(table, variable);
        let mut least = f64::INFINITY;
        for chunk in table.values.chunks_exact(stride * self.size(variable)) {
            for (before, after) in chunk[from * stride..][..stride].iter().zip(&chunk[to * stride..]) {
                // Two forbidden tuples give NaN, which lowers nothing.
                least = if after - before < least { after - before } else { least };
            }
        }
        least
    }
}

/// At most a change, in a type whose sums are exact. `None` for a fall that no labelling below a cutoff makes up for.
fn whole_change(change: f64) -> Option<i128> {
    (change >= -LARGEST_CUTOFF).then_some(change.min(LARGEST_CUTOFF) as i128)
}
