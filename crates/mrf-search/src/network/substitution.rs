//! Removing variables whose label follows from another's, as in an equality or a duplex link of radio channels.
//!
//! If a table allows only `x_v = f(x_u)`, every term at `v` becomes a term at its *master* `u`, through `f`.

use super::backfill::{Backfill, Choice};
use super::dense::Network;
use mrf_elim::{Scope, Table, append_axis};

/// A variable's label as a function of its master's.
#[derive(Clone)]
struct Dependence {
    master: usize,
    labels: Vec<u16>,
}

impl Network {
    /// Writes each dependent variable's costs in terms of its master. `None` if there is no such variable.
    pub(crate) fn substitute(&self, cutoff: f64) -> Option<(Network, Backfill)> {
        let dependences = self.dependences();
        if dependences.iter().all(Option::is_none) {
            return None;
        }
        let remaining: Vec<usize> = (0..self.len()).filter(|&v| dependences[v].is_none()).collect();
        let master_of = |v: usize| dependences[v].as_ref().map_or(v, |dependence| dependence.master);
        let label_of = |v: usize, label: usize| {
            dependences[v].as_ref().map_or(label, |dependence| usize::from(dependence.labels[label]))
        };
        let mut rest = self.keep_variables(&remaining);
        let mut add = |scope: &[usize], values: &[f64]| {
            let mut masters: Scope = scope.iter().map(|&variable| master_of(variable)).collect();
            masters.sort_unstable();
            masters.dedup();
            let mut offsets = vec![0];
            for &master in &masters {
                let offset = |label: usize| {
                    let own = |v: usize| if master_of(v) == master { label_of(v, label) } else { 0 };
                    scope.iter().fold(0, |position, &v| position * self.size(v) + own(v))
                };
                let axis: Vec<usize> = (0..self.size(master)).map(offset).collect();
                append_axis(&mut offsets, axis.iter().copied());
            }
            let scope = masters.iter().map(|master| remaining.partition_point(|v| v < master)).collect();
            rest.add(Table { scope, values: offsets.iter().map(|&offset| values[offset]).collect() });
        };
        for table in &self.tables {
            add(&table.scope, &table.values);
        }
        let mut choices = Vec::new();
        for (variable, dependence) in dependences.iter().enumerate() {
            if let Some(Dependence { master, labels }) = dependence {
                add(&[variable], &self.unaries[variable]);
                choices.push(Choice { variable, scope: [*master][..].into(), labels: labels.clone() });
            }
        }
        Some((rest.finish(cutoff), Backfill::new(self, remaining, choices)))
    }

    /// No master depends on another, and none has more labels than its dependant, so no table grows.
    fn dependences(&self) -> Vec<Option<Dependence>> {
        let mut dependences: Vec<Option<Dependence>> = vec![None; self.len()];
        let mut is_master = vec![false; self.len()];
        for table in self.tables.iter().filter(|table| table.scope.len() == 2) {
            for position in 0..2 {
                let master = table.scope[position];
                let dependant = table.scope[1 - position];
                let is_free = dependences[master].is_none() && dependences[dependant].is_none();
                if is_free
                    && !is_master[dependant]
                    && self.size(master) <= self.size(dependant)
                    && let Some(labels) = self.function_of(table, position)
                {
                    is_master[master] = true;
                    dependences[dependant] = Some(Dependence { master, labels });
                }
            }
        }
        dependences
    }

    /// For each label at `position` of a pairwise table: the one label that it allows at the other, or any if none.
    fn function_of(&self, table: &Table, position: usize) -> Option<Vec<u16>> {
        let width = self.size(table.scope[1 - position]);
        let mut entries = self.rows_of(table, position);
        let sole_label = |_| {
            let mut allowed = entries.by_ref().take(width).enumerate().filter(|(_, cost)| cost.is_finite());
            let label = allowed.next().map_or(0, |(label, _)| label);
            u16::try_from(label).ok().filter(|_| allowed.next().is_none())
        };
        (0..self.size(table.scope[position])).map(sole_label).collect()
    }
}
