//! Building a network, term by term.

use super::dense::{Network, Origin, normalize};
use mrf_elim::{Scope, Table};
use rustc_hash::FxHashMap;

/// Adds tables to a network, summing those over the same variables.
#[derive(Default)]
pub(crate) struct Assembly {
    pub(crate) network: Network,
    places: FxHashMap<Scope, usize>,
}

impl Assembly {
    pub(crate) fn add_variable(&mut self, origin: Origin, costs: impl Iterator<Item = f64>) {
        self.network.origins.push(origin);
        self.network.unaries.push(costs.collect());
    }

    pub(crate) fn add(&mut self, table: Table) {
        let Network { constant, unaries, tables, .. } = &mut self.network;
        let sum = match table.scope[..] {
            [] => std::slice::from_mut(constant),
            [variable] => &mut unaries[variable][..],
            _ => match *self.places.entry(table.scope.clone()).or_insert(tables.len()) {
                place if place == tables.len() => return tables.push(table),
                place => &mut tables[place].values[..],
            },
        };
        for (sum, value) in sum.iter_mut().zip(table.values) {
            *sum += value;
        }
    }

    /// Moves all minima to the constant term, and forbids whatever takes the energy to `cutoff` alone.
    pub(crate) fn finish(self, cutoff: f64) -> Network {
        let mut network = self.network;
        network.constant += network.terms().map(normalize).sum::<f64>();
        let gap = cutoff - network.constant;
        for term in network.terms() {
            for value in term {
                *value = if *value < gap { *value } else { f64::INFINITY };
            }
        }
        network
    }
}

impl Network {
    /// The constant term and these variables, without any table.
    pub(super) fn keep_variables(&self, variables: &[usize]) -> Assembly {
        let mut rest = Assembly::default();
        rest.network.constant = self.constant;
        for &variable in variables {
            rest.add_variable(self.origins[variable].clone(), self.unaries[variable].iter().copied());
        }
        rest
    }
}
