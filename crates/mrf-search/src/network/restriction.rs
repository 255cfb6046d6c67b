//! Networks with fewer variables and labels.

use super::assembly::Assembly;
use super::dense::{Incidence, Network, Origin};
use mrf_elim::{Scope, Table, append_axis};

/// A variable of a smaller network: its number in the larger one, and its labels there, in increasing order.
pub(crate) struct Selected {
    pub(crate) variable: usize,
    pub(crate) domain: Scope,
}

/// How a smaller network lies in a larger one.
#[derive(Default)]
pub(crate) struct Selection {
    /// In increasing order.
    pub(crate) members: Vec<Selected>,
}

impl Selection {
    /// Writes a labelling of the smaller network into one of the larger.
    pub(crate) fn write(&self, inner: &[usize], labels: &mut [usize]) {
        for (Selected { variable, domain }, &label) in self.members.iter().zip(inner) {
            labels[*variable] = domain[label];
        }
    }

    /// A labelling of the larger network, whose labels must be selected, as one of the smaller.
    pub(crate) fn read(&self, labels: &[usize]) -> Vec<usize> {
        let rank =
            |Selected { variable, domain }: &Selected| domain.partition_point(|&l| l < labels[*variable]);
        self.members.iter().map(rank).collect()
    }
}

impl Network {
    /// The labels of a variable that are not forbidden.
    pub(crate) fn live_labels(&self, variable: usize) -> Scope {
        (0..self.size(variable)).filter(|&label| self.unaries[variable][label].is_finite()).collect()
    }

    /// Drops forbidden labels and the variables that have just one left, whose labels are returned last.
    pub(crate) fn shrink(&self, cutoff: f64) -> (Network, Selection, Vec<usize>) {
        self.shrink_to((0..self.len()).map(|variable| self.live_labels(variable)).collect(), cutoff)
    }

    /// Like [`shrink`](Self::shrink), for the labels in `domains`.
    pub(crate) fn shrink_to(&self, domains: Vec<Scope>, cutoff: f64) -> (Network, Selection, Vec<usize>) {
        let labels: Vec<usize> = domains.iter().map(|domain| domain.first().copied().unwrap_or(0)).collect();
        if domains.iter().any(Scope::is_empty) {
            return (Network { constant: f64::INFINITY, ..Network::default() }, Selection::default(), labels);
        }
        let mut constant = self.constant;
        let mut selection = Selection::default();
        let mut numbers = vec![None; self.len()];
        for (variable, domain) in domains.into_iter().enumerate() {
            if domain.len() > 1 {
                numbers[variable] = Some(selection.members.len());
                selection.members.push(Selected { variable, domain });
            } else {
                constant += self.unaries[variable][labels[variable]];
            }
        }
        let mut smaller = self.select(&selection, &labels, self.tables.iter(), |variable| numbers[variable]);
        smaller.network.constant += constant;
        (smaller.finish(cutoff), selection, labels)
    }

    /// The terms at the selected variables, with all others at their `labels`.
    pub(crate) fn around(&self, selection: &Selection, labels: &[usize], incidence: &Incidence) -> Network {
        let mut tables: Vec<usize> =
            selection.members.iter().flat_map(|member| &incidence[member.variable]).copied().collect();
        tables.sort_unstable();
        tables.dedup();
        let number =
            |variable| selection.members.binary_search_by_key(&variable, |member| member.variable).ok();
        self.select(selection, labels, tables.iter().map(|&index| &self.tables[index]), number)
            .finish(f64::INFINITY)
    }

    /// The selected labels with their parts of `tables`. `number` finds a variable in the selection.
    fn select<'t>(
        &self,
        selection: &Selection,
        labels: &[usize],
        tables: impl Iterator<Item = &'t Table>,
        number: impl Fn(usize) -> Option<usize>,
    ) -> Assembly {
        let mut smaller = Assembly::default();
        let mut offsets = Vec::new();
        for Selected { variable, domain } in &selection.members {
            let origin = &self.origins[*variable];
            let names = domain.iter().map(|&label| origin.labels[label]).collect();
            let costs = domain.iter().map(|&label| self.unaries[*variable][label]);
            smaller.add_variable(Origin { variable: origin.variable, labels: names }, costs);
        }
        for table in tables {
            let mut scope = Scope::new();
            let mut base = 0;
            offsets.clear();
            offsets.push(0);
            for &variable in &table.scope {
                let stride = self.stride(table, variable);
                if let Some(number) = number(variable) {
                    scope.push(number);
                    append_axis(
                        &mut offsets,
                        selection.members[number].domain.iter().map(|label| label * stride),
                    );
                } else {
                    base += labels[variable] * stride;
                }
            }
            let values = offsets.iter().map(|&offset| table.values[base + offset]);
            match scope[..] {
                [] => smaller.network.constant += table.values[base],
                [only] => {
                    for (sum, value) in smaller.network.unaries[only].iter_mut().zip(values) {
                        *sum += value;
                    }
                }
                _ => smaller.add(Table { scope, values: values.collect() }),
            }
        }
        smaller
    }
}
