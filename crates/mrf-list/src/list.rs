//! The best labellings so far, and which others could still join them.

use crate::energies::{Changes, Energies};
use mrf_bounds::FactorGraph;
use mrf_core::Model;
use mrf_core::plumbing::{Budget, Held, label_total};
use std::cmp::Ordering;
use std::collections::BTreeSet;

/// What a labelling takes beside its labels and its changes.
const ENTRY_BYTES: usize = 192;
/// A caller may copy each labelling once.
const COPIES: usize = 2;
/// Of the changes of one label, at most so many are offered. Each takes a pass over all variables.
const MOST_NEIGHBOURS: usize = 1000;
const CUT_SHORT: &str = "the list was cut short";

/// Which labellings are asked for.
#[derive(Clone, Copy, Debug)]
pub struct Wanted {
    /// The most.
    pub count: usize,
    /// By how much their energies may exceed the least.
    pub within: f64,
    /// In how many variables each must differ from all before it.
    pub min_distance: usize,
    /// The first so many variables are the caller's. The others follow from those.
    pub variables: usize,
}

#[derive(Debug)]
struct Entry {
    /// The energy, and what its rounding has lost.
    energy: [f64; 2],
    changes: Changes,
}

impl Ord for Entry {
    fn cmp(&self, other: &Self) -> Ordering {
        let by_part = |part: usize| self.energy[part].total_cmp(&other.energy[part]);
        by_part(0).then(by_part(1)).then_with(|| self.changes.cmp(&other.changes))
    }
}

impl PartialOrd for Entry {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Entry {}

/// Distinct labellings that are allowed, with their exact energies.
#[derive(Debug)]
pub struct List<'a> {
    pub(crate) wanted: Wanted,
    pub(crate) energies: Energies<'a>,
    limit: f64,
    budget: &'a Budget,
    /// With a least distance: those that are final. The next is the one that is open.
    settled: Vec<Entry>,
    open: BTreeSet<Entry>,
    /// The bytes of all, and the room that is held for them.
    bytes: usize,
    room: Option<Held<'a>>,
    is_cut_short: bool,
}

impl<'a> List<'a> {
    /// Labellings are kept as their differences from a `reference`, which should be a good one.
    pub fn new(model: &'a Model, wanted: Wanted, reference: Vec<usize>, budget: &'a Budget) -> Self {
        Self {
            wanted,
            energies: Energies::new(model, reference),
            limit: model.energy_limit().unwrap_or(f64::INFINITY),
            budget,
            settled: Vec::new(),
            open: BTreeSet::new(),
            bytes: 0,
            room: None,
            is_cut_short: false,
        }
    }

    /// Whether memory has allowed fewer than were asked for.
    pub fn is_cut_short(&self) -> bool {
        self.is_cut_short
    }

    /// The least energy so far.
    pub fn least_energy(&self) -> f64 {
        self.settled.first().or(self.open.first()).map_or(f64::INFINITY, |entry| entry.energy[0])
    }

    fn is_full(&self) -> bool {
        self.open.len() >= if self.wanted.min_distance > 1 { 1 } else { self.wanted.count }
    }

    /// The energy that a labelling must beat, if the list is full.
    pub(crate) fn worst_energy(&self) -> Option<f64> {
        self.open.last().filter(|_| self.is_full()).map(|entry| entry.energy[0])
    }

    /// No labelling with a higher energy is wanted.
    pub(crate) fn highest_energy(&self) -> f64 {
        (self.least_energy() + self.wanted.within).min(self.limit.next_down())
    }

    /// Offers the cheapest changes of one label in a labelling that is allowed. They fill the list where no search would.
    pub fn offer_neighbours(&mut self, graph: &FactorGraph<'_>, labels: &[usize]) {
        let (model, most) = (self.energies.model, self.wanted.count.min(MOST_NEIGHBOURS));
        let bytes = size_of::<f64>() * label_total(model);
        let Some(_room) = self.budget.try_hold(bytes).filter(|_| self.wanted.min_distance == 1) else {
            return;
        };
        let mut excesses = mrf_stop::filled(f64::INFINITY, label_total(model));
        mrf_bounds::bound_by_single_changes(model, graph, labels, 0.0, &mut excesses);
        let mut cheapest: Vec<(f64, usize, usize)> = Vec::new();
        for variable in 0..self.wanted.variables {
            for (label, &excess) in excesses[model.label_range(variable)].iter().enumerate() {
                mrf_stop::count(8);
                let place = cheapest.partition_point(|other| other.0 <= excess);
                let is_wanted = excess.is_finite() && excess <= self.wanted.within;
                if is_wanted && label != labels[variable] && place < most {
                    cheapest.insert(place, (excess, variable, label));
                    cheapest.truncate(most);
                }
            }
        }
        let mut changed = labels.to_vec();
        for (_, variable, label) in cheapest {
            mrf_stop::count(labels.len());
            changed[variable] = label;
            self.offer(graph, &changed, 0..labels.len());
            changed[variable] = labels[variable];
        }
    }

    fn bytes_of(&self, entry: &Entry) -> usize {
        ENTRY_BYTES + COPIES * size_of::<usize>() * self.wanted.variables + size_of_val(&entry.changes[..])
    }

    /// Takes a labelling that is allowed, if it keeps the distance and is good enough. Only the `doubtful` variables, in increasing order,
    /// may differ from the reference. The graph must have the model's scopes.
    pub fn offer(
        &mut self,
        graph: &FactorGraph<'_>,
        labels: &[usize],
        doubtful: impl Iterator<Item = usize>,
    ) {
        let changed = doubtful.filter(|&variable| labels[variable] != self.energies.reference[variable]);
        let changes: Changes = changed.map(|variable| [variable as u32, labels[variable] as u32]).collect();
        let exact = self.energies.of(graph, labels, &changes);
        let entry =
            Entry { energy: [exact.nearest() + 0.0, exact.plus(-exact.nearest()).nearest() + 0.0], changes };
        let is_far =
            |other: &Entry| self.distance(&entry.changes, &other.changes) >= self.wanted.min_distance;
        if entry.energy[0] > self.highest_energy() || !self.settled.iter().all(is_far) {
            return;
        }
        let (bytes, was_full) = (self.bytes_of(&entry), self.is_full());
        if !self.open.insert(entry) {
            return;
        }
        self.bytes += bytes;
        if was_full {
            self.drop_worst();
        }
        while self.open.last().is_some_and(|worst| worst.energy[0] > self.highest_energy()) {
            self.drop_worst();
        }
        self.room = None;
        // The best labelling is given under any limit, as that of a solve is.
        while !self.budget.admits(self.bytes)
            && self.settled.len() + self.open.len() > 1
            && !self.open.is_empty()
        {
            self.drop_worst();
            (self.wanted.count, self.is_cut_short) = (self.settled.len() + self.open.len(), true);
            self.budget.note(CUT_SHORT);
        }
        self.room = Some(self.budget.hold(self.bytes));
    }

    fn drop_worst(&mut self) {
        self.bytes -= self.open.pop_last().map_or(0, |worst| self.bytes_of(&worst));
    }

    /// The number of the caller's variables in which two labellings differ.
    fn distance(&self, first: &Changes, second: &Changes) -> usize {
        mrf_stop::count(8 * (first.len() + second.len()));
        let is_own = |change: &&[u32; 2]| (change[0] as usize) < self.wanted.variables;
        let differing = first.iter().filter(is_own).filter(|change| second.binary_search(change).is_err());
        let is_alone = |change: &&[u32; 2]| first.binary_search_by_key(&change[0], |own| own[0]).is_err();
        differing.count() + second.iter().filter(is_own).filter(is_alone).count()
    }

    /// For when nothing better than those that are open is left. Returns whether another labelling is to be looked for.
    pub(crate) fn settle(&mut self) -> bool {
        let goes_on = self.wanted.min_distance > 1
            && !self.open.is_empty()
            && self.settled.len() + 1 < self.wanted.count;
        if goes_on {
            self.settled.extend(self.open.pop_first());
        }
        goes_on
    }

    fn labels_of(&self, entry: &Entry) -> Vec<usize> {
        let mut labels = mrf_stop::copied(&self.energies.reference[..self.wanted.variables]);
        for &[variable, label] in
            entry.changes.iter().take_while(|change| (change[0] as usize) < self.wanted.variables)
        {
            labels[variable as usize] = label as usize;
        }
        labels
    }

    /// The labellings from which the next must keep its distance.
    pub(crate) fn settled(&self) -> impl Iterator<Item = Vec<usize>> {
        self.settled.iter().map(|entry| self.labels_of(entry))
    }

    /// All labellings of the caller's variables with their energies, from the best on.
    pub fn labellings(&self) -> Vec<(Vec<usize>, f64)> {
        let mut entries: Vec<&Entry> = self.settled.iter().chain(&self.open).collect();
        // Ties up to rounding may have been settled in any order.
        entries.sort_by(|a, b| a.energy[0].total_cmp(&b.energy[0]));
        let highest = entries.first().map_or(0.0, |best| best.energy[0] + self.wanted.within);
        entries.retain(|entry| entry.energy[0] <= highest);
        entries.into_iter().map(|entry| (self.labels_of(entry), entry.energy[0])).collect()
    }
}
