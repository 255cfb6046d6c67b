//! Bounds on the least energy with each label.

use crate::buckets::{eliminate, for_each_row, joined};
use crate::network::{Limits, Network, Table, Terms};
use mrf_bounds::{Excesses, Shifted};
use mrf_core::Model;
use mrf_core::plumbing::{Budget, label_total, unary};

const LARGEST_TABLE: f64 = (1 << 24) as f64;

impl Terms for Excesses<'_> {
    fn of_label(&self, variable: usize, label: usize) -> f64 {
        self.label_excess(variable, label)
    }

    fn of_tuple(&self, factor: usize, tuple: &[usize]) -> f64 {
        self.tuple_excess(factor, tuple)
    }
}

/// A lower and an upper bound for each label of the given model, which differ by rounding alone. `None` if that takes over so many entries or
/// does not fit, or if the run is stopped. Every term must allow something.
pub fn by_elimination(shifted: &Shifted<'_>, entries: f64, budget: &Budget) -> Option<[Vec<f64>; 2]> {
    let model = shifted.model();
    let count = model.variable_count() + model.factor_count();
    let _room = budget.try_hold(size_of::<f64>() * (3 * count + label_total(model)))?;
    let terms = Excesses::new(shifted)?;
    let is_allowed = |variable, label| unary(model, variable).at(label).is_finite();
    let limits = Limits { entries, largest_table: LARGEST_TABLE.min(entries), must_be_narrow: true };
    let mut network = Network::new(model, &terms, is_allowed, limits, budget)?;
    Some(terms.bounds(&both_ways(model, &mut network, budget)?))
}

/// The least excess with each label.
fn both_ways<'b>(model: &Model, network: &mut Network<'b>, budget: &'b Budget) -> Option<Vec<f64>> {
    let sent = eliminate(network, f64::INFINITY, budget)?;
    let least = network.constant + sent.iter().map(|own| own.constant).sum::<f64>();
    let mut excesses = mrf_stop::filled(f64::INFINITY, label_total(model));
    if least == f64::INFINITY {
        return Some(excesses);
    }
    network
        .labels
        .iter()
        .enumerate()
        .for_each(|(variable, label)| excesses[model.label_range(variable).start + label] = least);
    let mut senders = vec![Vec::new(); sent.len()];
    for (depth, own) in sent.iter().enumerate() {
        own.messages.iter().for_each(|&[next, place]| senders[next].push((depth, place)));
    }
    // By depth: the least that all other buckets add to each tuple of its message.
    let (mut outside, mut ranks) = (vec![Vec::new(); sent.len()], vec![0; sent.len()]);
    for depth in 0..sent.len() {
        let entries: usize =
            senders[depth].iter().map(|&(_, place)| network.tables[depth][place].values.len()).sum();
        network.hold(size_of::<f64>() * entries, budget).filter(|()| !budget.stop.is_set())?;
        let (tables, sizes): (Vec<&Table>, _) = (network.tables[depth].iter().collect(), &network.sizes);
        let own = if sent[depth].messages.is_empty() {
            vec![least - sent[depth].constant]
        } else {
            std::mem::take(&mut outside[depth])
        };
        let (mut own, mut by_rank) = (own.into_iter(), vec![f64::INFINITY; sizes[depth]]);
        senders[depth].iter().for_each(|&(sender, place)| {
            outside[sender] = mrf_stop::filled(f64::INFINITY, tables[place].values.len())
        });
        let lower = |least: &mut [f64], row: &[f64]| {
            least.iter_mut().zip(row).for_each(|(least, sum)| *least = least.min(*sum))
        };
        for_each_row(sizes, &joined(tables.iter().copied()), &tables, &mut ranks, |ranks, row| {
            let more = own.next().unwrap_or(f64::INFINITY);
            row.iter_mut().for_each(|sum| *sum += more);
            lower(&mut by_rank, row);
            senders[depth].iter().for_each(|&(sender, place)| {
                lower(&mut outside[sender][tables[place].start(sizes, ranks)..], row)
            });
        });
        for &(sender, place) in &senders[depth] {
            let pairs = outside[sender].iter_mut().zip(&tables[place].values);
            pairs.filter(|(least, _)| least.is_finite()).for_each(|(least, message)| *least -= message);
        }
        let own = &mut excesses[model.label_range(network.variables[depth])];
        network.domains[depth].iter().zip(by_rank).for_each(|(&label, excess)| own[label] = excess);
    }
    Some(excesses)
}
