//! A network's costs as integers, and its live labels, with a trail that takes changes back.
//!
//! Tables are never written. A table's cost is its entry less what has *moved* from it to each of the labels.

use crate::network::Network;
use std::ops::Range;

/// A forbidden tuple. Cutoffs are at most 2^53, so it stays above them whatever has moved.
const FORBIDDEN: i64 = 1 << 60;
/// No more than this moves into a table at one label. What moves out is then bounded too.
const MOST_EXTENDED: i64 = 1 << 55;
/// The work of reading an entry of a table, with what has moved from it.
pub(super) const ENTRY_WORK: usize = 2;
/// The cell of the constant term.
const CONSTANT: usize = 0;

/// A pairwise table as one of its variables sees it.
#[derive(Clone, Copy, Default)]
pub(super) struct Arc {
    variable: u32,
    other: u32,
    twin: u32,
    /// The other variable's label count, and the start of the table, with one row for each own label.
    width: u32,
    rows: u32,
    /// The cells of what has moved to each variable's labels. Supports are kept at the same places.
    moved: u32,
    other_moved: u32,
    /// How much the table counts in the choice of a variable to branch on.
    tension: u32,
}

impl Arc {
    #[inline(always)]
    pub(super) fn variable(self) -> usize {
        self.variable as usize
    }

    #[inline(always)]
    pub(super) fn other(self) -> usize {
        self.other as usize
    }

    #[inline(always)]
    pub(super) fn moved_at(self) -> usize {
        self.moved as usize
    }
}

/// Where a variable's data lie.
#[derive(Clone, Default)]
struct Place {
    /// The cells of its labels' costs, and their places in `live` and `ranks`. Its own three cells come before.
    labels: usize,
    arcs: Range<usize>,
    large_tables: Vec<usize>,
}

/// How far before a variable's labels its own cells lie: its size, 1 once it is retired, and its tension.
const SIZE: usize = 1;
const RETIRED: usize = 2;
const TENSION: usize = 3;

pub(super) struct Store {
    /// Everything that changes.
    cells: Vec<i64>,
    trail: Vec<(u32, i64)>,
    places: Vec<Place>,
    /// Each variable's labels with the live ones first, and where each label stands there.
    live: Vec<u32>,
    ranks: Vec<u32>,
    arcs: Vec<Arc>,
    rows: Vec<i64>,
    /// For each label at an arc: the other variable's label at which its row was last least.
    supports: Vec<u32>,
    /// For each large table: the cells of what has moved to each of its variables.
    large_moved: Vec<Vec<usize>>,
}

#[inline(always)]
fn whole(cost: f64) -> i64 {
    (cost as i64).min(FORBIDDEN)
}

impl Store {
    /// `tensions` has one entry for each table.
    pub(super) fn new(network: &Network, tensions: &[u32]) -> Self {
        let mut cells = vec![0];
        let mut live = vec![0];
        let mut places = Vec::with_capacity(network.len());
        let mut arc_count = 0;
        for (unary, tables) in network.unaries.iter().zip(network.incidence()) {
            let tension = tables.iter().map(|&table| i64::from(tensions[table])).sum();
            cells.extend([tension, 0, unary.len() as i64]);
            live.resize(cells.len(), 0);
            let large_tables: Vec<usize> =
                tables.iter().copied().filter(|&table| network.tables[table].scope.len() > 2).collect();
            let first = arc_count;
            arc_count += tables.len() - large_tables.len();
            places.push(Place { labels: cells.len(), arcs: first..first, large_tables });
            cells.extend(unary.iter().map(|&cost| whole(cost)));
            live.extend(0..unary.len() as u32);
        }
        let mut arcs = vec![Arc::default(); arc_count];
        let mut rows = Vec::with_capacity(2 * network.work());
        let mut large_moved = vec![Vec::new(); network.tables.len()];
        for (index, table) in network.tables.iter().enumerate() {
            let mut new_cells = |variable: usize| {
                cells.resize(cells.len() + network.size(variable), 0);
                cells.len() - network.size(variable)
            };
            let &[u, v] = &table.scope[..] else {
                large_moved[index] = table.scope.iter().map(|&variable| new_cells(variable)).collect();
                continue;
            };
            let moved = [new_cells(u) as u32, new_cells(v) as u32];
            let numbers = [places[u].arcs.end, places[v].arcs.end];
            for (position, (variable, other)) in [(u, v), (v, u)].into_iter().enumerate() {
                arcs[numbers[position]] = Arc {
                    variable: variable as u32,
                    other: other as u32,
                    twin: numbers[1 - position] as u32,
                    width: network.size(other) as u32,
                    rows: rows.len() as u32,
                    moved: moved[position],
                    other_moved: moved[1 - position],
                    tension: tensions[index],
                };
                places[variable].arcs.end += 1;
                network.rows_of(table, position).for_each(|cost| rows.push(whole(cost)));
            }
        }
        let ranks = live.clone();
        let supports = vec![0; cells.len()];
        Self { cells, trail: Vec::new(), places, live, ranks, arcs, rows, supports, large_moved }
    }

    /// A point to which changes can be taken back.
    pub(super) fn mark(&self) -> usize {
        self.trail.len()
    }

    pub(super) fn undo(&mut self, mark: usize) {
        for (cell, value) in self.trail.drain(mark..).rev() {
            self.cells[cell as usize] = value;
        }
    }

    #[inline(always)]
    pub(super) fn add(&mut self, cell: usize, change: i64) {
        self.trail.push((cell as u32, self.cells[cell]));
        self.cells[cell] += change;
    }

    #[inline(always)]
    pub(super) fn constant(&self) -> i64 {
        self.cells[CONSTANT]
    }

    pub(super) fn raise_constant(&mut self, gain: i64) {
        self.add(CONSTANT, gain);
    }

    /// The number of live labels.
    #[inline(always)]
    pub(super) fn size(&self, variable: usize) -> usize {
        self.cells[self.places[variable].labels - SIZE] as usize
    }

    /// The live labels, in no order.
    #[inline(always)]
    pub(super) fn labels(&self, variable: usize) -> &[u32] {
        &self.live[self.places[variable].labels..][..self.size(variable)]
    }

    /// One of the live labels. Removing it disturbs none of lower rank.
    #[inline(always)]
    pub(super) fn label(&self, variable: usize, rank: usize) -> usize {
        self.live[self.places[variable].labels + rank] as usize
    }

    #[inline(always)]
    pub(super) fn is_live(&self, variable: usize, label: usize) -> bool {
        (self.ranks[self.places[variable].labels + label] as usize) < self.size(variable)
    }

    pub(super) fn remove(&mut self, variable: usize, label: usize) {
        let start = self.places[variable].labels;
        let last = self.size(variable) - 1;
        let rank = self.ranks[start + label] as usize;
        let moved = self.live[start + last] as usize;
        self.live.swap(start + rank, start + last);
        self.ranks.swap(start + label, start + moved);
        self.add(start - SIZE, -1);
    }

    #[inline(always)]
    pub(super) fn unary(&self, variable: usize, label: usize) -> i64 {
        self.cells[self.places[variable].labels + label]
    }

    #[inline(always)]
    pub(super) fn add_to_unary(&mut self, variable: usize, label: usize, change: i64) {
        self.add(self.places[variable].labels + label, change);
    }

    /// The least and the largest cost of a live label.
    pub(super) fn unary_range(&self, variable: usize) -> (i64, i64) {
        let costs = self.labels(variable).iter().map(|&label| self.unary(variable, label as usize));
        costs.fold((FORBIDDEN, 0), |(least, largest), cost| (least.min(cost), largest.max(cost)))
    }

    /// Whether the variable has one label left, and its pairwise tables have given all their costs away.
    #[inline(always)]
    pub(super) fn is_retired(&self, variable: usize) -> bool {
        self.cells[self.places[variable].labels - RETIRED] != 0
    }

    pub(super) fn retire(&mut self, variable: usize) {
        self.add(self.places[variable].labels - RETIRED, 1);
        for index in self.arcs_at(variable) {
            let arc = self.arcs[index];
            self.add(self.places[arc.other()].labels - TENSION, -i64::from(arc.tension));
        }
    }

    /// The tensions of a variable's tables, but for those to retired variables.
    pub(super) fn tension(&self, variable: usize) -> i64 {
        self.cells[self.places[variable].labels - TENSION]
    }

    #[inline(always)]
    pub(super) fn arcs_at(&self, variable: usize) -> Range<usize> {
        self.places[variable].arcs.clone()
    }

    #[inline(always)]
    pub(super) fn arc(&self, index: usize) -> Arc {
        self.arcs[index]
    }

    /// The same table as the other variable sees it.
    #[inline(always)]
    pub(super) fn twin(&self, index: usize) -> Arc {
        self.arcs[self.arcs[index].twin as usize]
    }

    /// The least cost in a label's row of an arc. `FULL` adds the other variable's own costs.
    #[inline(always)]
    pub(super) fn row_minimum<const FULL: bool>(&mut self, arc: Arc, label: usize) -> i64 {
        let width = arc.width as usize;
        let start = self.places[arc.other()].labels;
        let row = &self.rows[arc.rows as usize + label * width..][..width];
        let moved = &self.cells[arc.other_moved as usize..][..width];
        let unary = &self.cells[start..][..width];
        let entry = |other: usize| row[other] - moved[other] + if FULL { unary[other] } else { 0 };
        // The entry at which the table's cost is 0.
        let zero = self.cells[arc.moved_at() + label];
        let size = self.cells[start - SIZE] as usize;
        let support = &mut self.supports[arc.moved_at() + label];
        if entry(*support as usize) == zero && (self.ranks[start + *support as usize] as usize) < size {
            return 0;
        }
        let mut least = i64::MAX;
        for &other in &self.live[start..][..size] {
            let cost = entry(other as usize);
            if cost < least {
                least = cost;
                *support = other;
                if cost == zero {
                    break;
                }
            }
        }
        least - zero
    }

    /// Lists the labels whose [`row_minimum`](Self::row_minimum) is not 0, and returns the work of their rows.
    #[inline(always)]
    pub(super) fn unsupported_rows<const FULL: bool>(
        &mut self,
        arc: Arc,
        gains: &mut Vec<(usize, i64)>,
    ) -> usize {
        for rank in 0..self.size(arc.variable()) {
            let label = self.label(arc.variable(), rank);
            let least = self.row_minimum::<FULL>(arc, label);
            if least > 0 {
                gains.push((label, least));
            }
        }
        ENTRY_WORK * gains.len() * self.size(arc.other())
    }

    /// Moves just enough of the other variable's costs into the table for each row to give up its gain. Labels
    /// whose gain fills the `gap` are about to go, and need nothing. False if too much would have moved.
    pub(super) fn extend_for(&mut self, arc: Arc, gains: &[(usize, i64)], gap: i64) -> bool {
        let variable = arc.variable();
        let other = arc.other();
        let twin = self.arcs[arc.twin as usize];
        for rank in 0..self.size(other) {
            let label = self.label(other, rank);
            if self.unary(other, label) == 0 {
                continue;
            }
            let column = &self.rows[twin.rows as usize + label * twin.width as usize..];
            let moved = self.cells[twin.moved_at() + label];
            let staying = gains.iter().filter(|&&(own, gain)| self.unary(variable, own) + gain < gap);
            let lack =
                |&(own, gain): &(usize, i64)| gain - column[own] + self.cells[arc.moved_at() + own] + moved;
            let extension = staying.map(lack).max().unwrap_or(0);
            if extension <= 0 {
                continue;
            } else if moved - extension < -MOST_EXTENDED {
                return false;
            }
            self.add(twin.moved_at() + label, -extension);
            self.add_to_unary(other, label, -extension);
        }
        true
    }

    /// The tables over three or more variables at a variable.
    pub(super) fn large_tables(&self, variable: usize) -> &[usize] {
        &self.places[variable].large_tables
    }

    pub(super) fn large_moved_at(&self, table: usize, position: usize) -> usize {
        self.large_moved[table][position]
    }

    /// The cost of a large table at the live labels of these ranks.
    pub(super) fn large_cost(&self, network: &Network, index: usize, ranks: &[usize]) -> i64 {
        let table = &network.tables[index];
        let mut position = 0;
        let mut moved = 0;
        for ((&variable, &rank), cells) in table.scope.iter().zip(ranks).zip(&self.large_moved[index]) {
            let label = self.label(variable, rank);
            position = position * network.size(variable) + label;
            moved += self.cells[cells + label];
        }
        whole(table.values[position]) - moved
    }
}
