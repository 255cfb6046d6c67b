//! Summing the costs that were given for the same variables.

use crate::builder::{LARGEST_MADE_TABLE, SharedCosts};
use crate::costs::Kind;
use crate::model::Factors;
use crate::rounding::{Entry, ROUNDOFF};
use crate::tuples::tuple_count;
use crate::{Costs, Error, ModelBuilder, next_tuple};
use mrf_simd::two_sum;
use std::collections::BTreeSet;

type Group = smallvec::SmallVec<[usize; 2]>;

/// A factor's number with its second variable, so that sorting seldom looks up its scope.
#[derive(Clone, Copy, Default)]
struct Key {
    second: u32,
    at: u32,
}

/// The factors' numbers by their scopes, and in their own order where those are equal. A counting sort by the first
/// variable leaves only short lists to compare.
fn order_of_scopes(factors: &Factors, variables: usize) -> Vec<Key> {
    let (count, mut ends) = (factors.weights.len(), vec![0u32; variables + 1]);
    let first = |at: usize| factors.scope(at)[0] as usize;
    (0..count).for_each(|at| ends[first(at) + 1] += 1);
    (0..variables).for_each(|variable| ends[variable + 1] += ends[variable]);
    let mut order = vec![Key::default(); count];
    for at in 0..count {
        order[ends[first(at)] as usize] = Key { second: factors.scope(at)[1], at: at as u32 };
        ends[first(at)] += 1;
    }
    let mut start = 0;
    for end in ends[..variables].iter().map(|&end| end as usize) {
        order[start..end].sort_unstable_by(|a, b| {
            let whole = |key: &Key| (factors.scope(key.at as usize), key.at);
            a.second.cmp(&b.second).then_with(|| whole(a).cmp(&whole(b)))
        });
        start = end;
    }
    order
}

impl ModelBuilder {
    /// Adds `weight * cost` to the label at this place among all labels.
    #[inline]
    pub(crate) fn add_to_label(&mut self, at: usize, weight: f64, cost: f64) {
        self.are_unaries_checked = false;
        let stored = &mut self.model.unaries_mut()[at];
        if let Some(entry) = self.summed_labels.get_mut(&at) {
            return entry.add(weight, cost);
        }
        let (sum, error) = two_sum(*stored, weight * cost);
        if error == 0.0 && (weight == 1.0 || weight.mul_add(cost, -weight * cost) == 0.0) {
            *stored = sum;
        } else if cost == f64::INFINITY || *stored == f64::INFINITY {
            *stored = f64::INFINITY;
        } else {
            self.summed_labels.entry(at).or_insert(Entry::new(*stored)).add(weight, cost);
        }
    }

    /// Rounds the constant and the summed unary costs, each once.
    pub(crate) fn finish_unaries(&mut self) {
        let model = &mut self.model;
        let constant = std::mem::take(&mut self.constant);
        let entry = Entry { plain: constant.nearest(), exact: constant, doubt: 0.0 };
        model.constant = model.rounding.round_term([entry].into_iter())[0];
        if self.summed_labels.is_empty() {
            return;
        }
        for variable in 0..model.variable_count() {
            let range = model.label_range(variable);
            if self.summed_labels.range(range.clone()).next().is_some() {
                let stored = model.unaries()[range.clone()].to_vec();
                let entry = |(at, cost)| self.summed_labels.remove(&at).unwrap_or_else(|| Entry::new(cost));
                let costs = model.rounding.round_term(range.clone().zip(stored).map(entry));
                model.unaries_mut()[range].copy_from_slice(&costs);
            }
        }
    }

    /// Sorts the factors by scope, and leaves one for each scope. Counts stay apart, unless a table is there to take a single one.
    pub(crate) fn merge_factors(&mut self) -> Result<(), Error> {
        let count = self.model.factor_count();
        if (1..count).all(|at| self.model.list().scope(at - 1) < self.model.list().scope(at)) {
            return Ok(());
        }
        let unsorted = std::mem::replace(self.model.list_mut(), Factors::new());
        self.model.list_mut().reserve(count);
        let order = order_of_scopes(&unsorted, self.model.variable_count());
        let is_same = |&a: &Key, &b: &Key| {
            a.second == b.second && unsorted.scope(a.at as usize).iter().eq(unsorted.scope(b.at as usize))
        };
        for group in order.chunk_by(is_same) {
            let scope = unsorted.scope(group[0].at as usize);
            if let [key] = group {
                let at = key.at as usize;
                self.model.list_mut().push(scope, unsorted.weights[at], unsorted.functions[at]);
                continue;
            }
            let group: Group = group.iter().map(|key| key.at as usize).collect();
            let kind = |at: &usize| self.model.library.get(unsorted.functions[*at]).kind();
            let has_table = group.iter().any(|at| kind(at).table().is_some());
            let stays_apart = |at: &usize| match kind(at) {
                Kind::Count(_) => !has_table,
                kind => matches!(kind, Kind::CountPerLabel(_)),
            };
            let (mut apart, mut summed): (Group, Group) = group.iter().copied().partition(stays_apart);
            if summed.len() < 2 {
                apart.insert_many(0, summed.drain(..));
            } else if let Err(cause) = self.place_sum(&unsorted, &summed) {
                return Err(Error::Invalid(format!("the sum of the factors over {scope:?}: {cause}")));
            }
            for at in apart {
                self.model.list_mut().push(scope, unsorted.weights[at], unsorted.functions[at]);
            }
        }
        Ok(())
    }

    /// Adds one factor for a group of `source`'s factors with the same scope.
    fn place_sum(&mut self, source: &Factors, group: &[usize]) -> Result<(), String> {
        let scope: Vec<usize> = source.scope(group[0]).iter().map(|&variable| variable as usize).collect();
        let function = source.functions[group[0]];
        if group.iter().all(|&at| source.functions[at] == function) {
            let weight = self.sum_weights(group.iter().map(|&at| source.weights[at]), function, &scope);
            return self.place(&scope, weight, SharedCosts::stored(function));
        }
        let shape = self.shape(&scope);
        let is_potts = |&at: &usize| self.model.library.get(source.functions[at]).kind().potts().is_some();
        let are_potts = group.iter().all(is_potts);
        let listed = self.listed_tuples(group.iter().map(|&at| source.functions[at]), &shape);
        if let Some(listed) = &listed {
            self.spend(&[listed.len(), shape.len()])?;
        } else if !are_potts {
            self.spend(&shape)?;
        }
        let (library, rounding) = (&self.model.library, &mut self.model.rounding);
        let terms = || group.iter().map(|&at| (source.weights[at], library.get(source.functions[at]).kind()));
        let sum_at = |labels: &[usize]| {
            let mut entry = Entry::default();
            for (weight, costs) in terms() {
                let cost = costs.at(labels);
                if !costs.lists_costs() {
                    entry.add(1.0, weight * cost);
                    // The five roundings that a recognised and weighted table can have.
                    entry.doubt += if self.reshaped { 5.0 * ROUNDOFF * (weight * cost).abs() } else { 0.0 };
                } else {
                    entry.add(weight, cost);
                }
            }
            entry
        };
        let sum = if are_potts {
            let values = rounding.round_term([sum_at(&[0, 0]), sum_at(&[0, 1])].into_iter());
            self.store(Costs::Potts { equal: values[0], unequal: values[1] })
        } else if let Some(listed) = listed {
            // No variable has these labels, so every term gives its default.
            let unlisted: Vec<usize> = (0..shape.len()).map(|position| usize::MAX - position).collect();
            let costs =
                rounding.round_term([&unlisted].into_iter().chain(&listed).map(|tuple| sum_at(tuple)));
            self.store(Costs::Sparse {
                tuples: &listed.into_iter().flatten().collect::<Vec<_>>(),
                costs: &costs,
            })
        } else {
            let dense = terms().any(|(_, costs)| costs.table().is_some());
            if !dense && tuple_count(&shape) > LARGEST_MADE_TABLE {
                return Err(format!("it needs a table of over {LARGEST_MADE_TABLE} entries"));
            }
            let mut labels = vec![0; shape.len()];
            let first = sum_at(&labels);
            let rest = std::iter::from_fn(|| next_tuple(&mut labels, &shape).then(|| sum_at(&labels)));
            let values = rounding.round_term([first].into_iter().chain(rest));
            self.store(Costs::Table { shape: &shape, values: &values })
        };
        self.place(&scope, 1.0, sum)
    }

    /// If some functions are sparse tables and any others Potts: the tuples at which one is not at its default.
    fn listed_tuples(
        &self,
        functions: impl Iterator<Item = u32>,
        shape: &[usize],
    ) -> Option<BTreeSet<Vec<usize>>> {
        let kinds: Vec<Kind<'_>> =
            functions.map(|function| self.model.library.get(function).kind()).collect();
        kinds.iter().any(|kind| matches!(kind, Kind::Sparse(_))).then_some(())?;
        let mut listed = BTreeSet::new();
        for kind in kinds {
            match kind {
                Kind::Sparse(sparse) => listed.extend(sparse.entries().map(|entry| entry.0.to_vec())),
                Kind::Potts(_) => {
                    listed.extend((0..*shape.iter().min()?).map(|label| vec![label; shape.len()]))
                }
                Kind::Table(_) | Kind::Distance(_) | Kind::Count(_) | Kind::CountPerLabel(_) => return None,
            }
        }
        Some(listed)
    }

    /// The sum of the weights of one function. Its rounding moves each entry `c` by `u |c| <= u (c - m) + u |m|`.
    fn sum_weights(&mut self, weights: impl Iterator<Item = f64>, function: u32, scope: &[usize]) -> f64 {
        let mut sum = Entry::default();
        weights.for_each(|weight| sum.add(1.0, weight));
        let weight = sum.exact.nearest();
        self.model.rounding.revised |= weight != sum.plain;
        if sum.exact.down() != sum.exact.up() {
            let kind = self.model.library.get(function).kind();
            let labels = self.shape(scope).into_iter().max().unwrap_or(1);
            let least = kind.values(labels).iter().map(|value| weight * value).fold(f64::MAX, f64::min);
            self.model.rounding.add_error(ROUNDOFF * least.abs().min(crate::MAX_COST), 0.0);
        }
        weight
    }
}
