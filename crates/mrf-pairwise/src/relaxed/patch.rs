//! A range of variables with their edges to later ones, and the primal-dual steps on it.
//!
//! The Lagrangian is `<costs, x> + sum cost f + sum dual (x[plus] - x[minus] - flow out + flow in)`.

use super::lists::{Arcs, Rows, grow};
use super::steps::{ARC_STEP, Iteration, positive_part};
use mrf_pdhg::SquaredDistances;
use mrf_simd::{Level, dispatch};
use std::ops::Range;

/// The rows between two turns from arcs to rows. They stay in the cache meanwhile.
const ROWS_AT_ONCE: usize = 1 << 10;

/// The work of an iteration for each variable, entry, and row or arc, in about nanoseconds.
const NODE_WORK: usize = 12;
const ENTRY_WORK: usize = 3;
const ROW_OR_ARC_WORK: usize = 2;

/// An entry has a cost, an anchor, a mass, its part of `A^T y` and a reflected mass.
const ENTRY_BYTES: usize = 5 * size_of::<f32>();
/// A copy has its origin, its part of `A^T y` and a reflected mass.
const COPY_BYTES: usize = size_of::<[u32; 2]>() + 2 * size_of::<f32>();
/// What changes of a row is its dual and its inflow. It also has a place of 64 bits.
const STATE_BYTES: usize = 2 * size_of::<f32>();
const ROW_BYTES: usize = size_of::<u64>() + STATE_BYTES;
/// The indices without a mass. Rows take turns with them, since adding to one place again and again would wait for each sum.
pub(super) const EMPTY_INDICES: usize = 8;

/// A variable that is not fixed.
pub(super) struct Node {
    pub(super) entries: Range<u32>,
    pub(super) step: f32,
}

/// The arcs of some edges of one shape, and the rows that they join.
#[derive(Clone, Default)]
struct Run {
    arcs: Range<usize>,
    rows: Range<usize>,
    shape: Shape,
}

/// The network of an edge.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Shape {
    /// A row per label, joined to the next by an arc whose flow may go either way.
    #[default]
    Chain,
    /// A row per label of each variable, with arcs from the first's to the second's.
    Pairs,
}

/// An *index* is one of the patch's entries, or one of the next few, which have no mass, or a copy of a later patch's entry.
#[derive(Default)]
pub(super) struct Patch {
    pub(super) first_entry: usize,
    pub(super) nodes: Vec<Node>,
    /// Per entry.
    pub(super) costs: Vec<f32>,
    pub(super) anchors: Vec<f32>,
    masses: Vec<f32>,
    /// Per copy: its patch and its index there.
    pub(super) copies: Vec<[u32; 2]>,
    pub(super) rows: Rows,
    /// Per row: the place in the messages that its dual is, counted from 1.
    pub(super) places: Vec<Option<std::num::NonZeroUsize>>,
    /// The places that are prices, with what they have beyond their duals.
    pub(super) least_prices: Vec<(usize, f32)>,
    duals: Vec<f32>,
    /// Per row: the reflected flow in, less that out.
    inflows: Vec<f32>,
    pub(super) arcs: Arcs,
    flows: Vec<f32>,
    /// That of the run that is being built.
    shape: Shape,
    runs: Vec<Run>,
    /// Per index: the sum of the duals at it, and twice the last step's mass less the mass before.
    adjoints: Vec<f32>,
    reflected: Vec<f32>,
    scratch: Vec<f32>,
}

impl Patch {
    /// Says that the next rows and arcs are those of another edge.
    pub(super) fn begin_edge(&mut self, shape: Shape) {
        let last = self.runs.last().cloned().unwrap_or_default();
        if self.rows.len() >= last.rows.end + ROWS_AT_ONCE
            || (shape != self.shape && self.arcs.len() > last.arcs.end)
        {
            self.end_run();
        }
        self.shape = shape;
    }

    fn end_run(&mut self) {
        let Run { arcs, rows, .. } = self.runs.last().cloned().unwrap_or_default();
        self.runs.push(Run {
            arcs: arcs.end..self.arcs.len(),
            rows: rows.end..self.rows.len(),
            shape: self.shape,
        });
    }

    /// Starts the iterate at the anchors, once it is built.
    pub(super) fn prepare(&mut self) {
        self.end_run();
        self.rows.shrink_to_fit();
        self.places.shrink_to_fit();
        self.arcs.shrink_to_fit();
        self.masses = self.anchors.clone();
        self.flows = self.arcs.anchors().to_vec();
        (self.duals, self.inflows) = (self.rows.anchors().to_vec(), vec![0.0; self.rows.len()]);
        let most_entries = self.nodes.iter().map(|node| node.entries.len()).max().unwrap_or(0);
        self.scratch = vec![0.0; most_entries.next_multiple_of(8)];
        let indices = self.masses.len() + EMPTY_INDICES + self.copies.len();
        self.adjoints = vec![0.0; indices];
        self.reflected = vec![0.0; indices];
        for (&[plus, minus], dual) in self.rows.ends.iter().zip(&self.duals) {
            self.adjoints[plus as usize] += dual;
            self.adjoints[minus as usize] -= dual;
        }
    }

    /// Its size when it is prepared.
    pub(super) fn bytes(&self) -> usize {
        let lists = size_of_val(&self.nodes[..]) + self.rows.bytes() + self.arcs.bytes();
        lists
            + ENTRY_BYTES * self.anchors.len()
            + COPY_BYTES * self.copies.len()
            + 3 * size_of_val(&self.least_prices[..])
            + ROW_BYTES * self.rows.len()
            + size_of::<f32>() * self.arcs.len()
    }

    /// For so many more rows and arcs.
    pub(super) fn make_room(&mut self, rows: usize, arcs: usize) {
        self.rows.grow(rows);
        grow(&mut self.places, rows);
        self.arcs.grow(arcs);
    }

    /// What it can take beyond its [`bytes`](Self::bytes) while it is built: the spare room of each list, and the old copy of one that moves.
    pub(super) fn growing_bytes(&self) -> usize {
        let lists = [self.rows.bytes(), size_of_val(&self.places[..]), self.arcs.bytes()];
        let doubling = size_of_val(&self.nodes[..]) + size_of_val(&self.copies[..]);
        let unmade = STATE_BYTES * self.rows.len() + size_of::<f32>() * self.arcs.len();
        lists.iter().sum::<usize>() / 2 + lists[0].max(lists[2]) + 2 * doubling - unmade
    }

    /// The bytes that an iteration reads and writes.
    pub(super) fn traffic(&self) -> usize {
        let lists = size_of_val(&self.nodes[..]) + self.rows.bytes() + self.arcs.bytes();
        lists
            + 2 * ENTRY_BYTES * self.masses.len()
            + 2 * (STATE_BYTES * self.rows.len() + size_of_val(&self.flows[..]))
    }

    /// The work of an iteration, in about nanoseconds.
    pub(super) fn work(&self) -> f64 {
        (NODE_WORK * self.nodes.len()
            + ENTRY_WORK * self.masses.len()
            + ROW_OR_ARC_WORK * (self.rows.len() + self.arcs.len())) as f64
    }

    /// A projected gradient step on each variable's distribution.
    pub(super) fn step_masses(&mut self, iteration: Iteration) {
        dispatch!(Level::new(), simd => for node in &self.nodes {
            let own = node.entries.start as usize..node.entries.end as usize;
            let fixed = [&self.costs[own.clone()], &self.adjoints[own.clone()], &self.anchors[own.clone()]];
            let changing = [&mut self.masses[own.clone()], &mut self.reflected[own], &mut self.scratch[..]];
            iteration.step_masses(simd, node.step, fixed, changing);
        });
    }

    /// A step on the flows, and then one on the duals.
    pub(super) fn step_duals(&mut self, iteration: Iteration) {
        mrf_stop::count(self.work() as usize);
        let Self { rows, duals, inflows, arcs, flows, adjoints, reflected, runs, .. } = self;
        adjoints.fill(0.0);
        dispatch!(Level::new(), simd => for run in &*runs {
            let most_backflow = if run.shape == Shape::Chain { f32::INFINITY } else { 0.0 };
            iteration.step_flows(simd, (arcs, run.arcs.clone(), most_backflow), duals, flows, inflows);
            iteration.step_duals((rows, run.rows.clone()), reflected, [duals, inflows, adjoints]);
        });
    }

    /// Makes the iterate the anchor. Returns how far that is from the last.
    pub(super) fn restart(&mut self) -> SquaredDistances {
        let moved = |anchor: &mut f32, now: f32, step: f32| {
            f64::from((now - std::mem::replace(anchor, now)).powi(2) / step)
        };
        let arcs = self.arcs.values[0].iter_mut().zip(&self.flows);
        let mut primal: f64 = arcs.map(|(anchor, &flow)| moved(anchor, flow, ARC_STEP)).sum();
        for node in &self.nodes {
            let entries = node.entries.start as usize..node.entries.end as usize;
            primal += entries.map(|at| moved(&mut self.anchors[at], self.masses[at], node.step)).sum::<f64>();
        }
        let [anchors, _, steps] = &mut self.rows.values;
        let rows = anchors.iter_mut().zip(&self.duals).zip(steps);
        let dual = rows.map(|((anchor, &dual), step)| moved(anchor, dual, *step)).sum();
        SquaredDistances { primal, dual }
    }

    /// Once all patches are settled and have heard of each other: what the masses and flows pay in reduced costs and in
    /// unmet rows.
    pub(super) fn gap(&mut self) -> f64 {
        let mut gap = 0.0;
        for node in &self.nodes {
            let entries = node.entries.start as usize..node.entries.end as usize;
            let slope = |at: usize| self.costs[at] + self.adjoints[at];
            let least = entries.clone().map(slope).fold(f32::INFINITY, f32::min);
            gap += f64::from(entries.map(|at| self.masses[at] * (slope(at) - least)).sum::<f32>());
        }
        for ((ends, cost), &flow) in self.arcs.ends.iter().zip(&self.arcs.values[1]).zip(&self.flows) {
            let [tail, head] = ends.map(|end| end as usize);
            gap += f64::from((cost * flow.abs() - (self.duals[tail] - self.duals[head]) * flow).abs());
            self.inflows[tail] -= flow;
            self.inflows[head] += flow;
        }
        for (row, (&[plus, minus], highest_dual)) in
            self.rows.ends.iter().zip(&self.rows.values[1]).enumerate()
        {
            let excess = self.reflected[plus as usize] - self.reflected[minus as usize] + self.inflows[row];
            gap += f64::from(highest_dual * positive_part(excess) - self.duals[row] * excess);
        }
        gap
    }

    /// Writes its part of all entries' masses, and of all messages.
    pub(super) fn write(self, masses: &mut [f32], messages: &mut [f32]) {
        masses[self.first_entry..][..self.masses.len()].copy_from_slice(&self.masses);
        for (&dual, place) in self.duals.iter().zip(self.places) {
            if let Some(place) = place {
                messages[place.get() - 1] = dual;
            }
        }
        self.least_prices.into_iter().for_each(|(place, least)| messages[place] += least);
    }

    /// Per entry.
    pub(super) fn adjoints(&mut self) -> &mut [f32] {
        &mut self.adjoints[..self.masses.len()]
    }

    /// Per entry.
    pub(super) fn reflected(&mut self) -> &mut [f32] {
        &mut self.reflected[..self.masses.len()]
    }

    /// Makes the reflected masses the masses themselves.
    pub(super) fn settle(&mut self) {
        self.reflected[..self.masses.len()].copy_from_slice(&self.masses);
    }
}

/// Moves the parts of `A^T y` at copies to the entries that they copy.
pub(super) fn gather_adjoints(patches: &mut [Patch]) {
    for_each_copy(patches, |own, copy, other, index| {
        other.adjoints[index] += std::mem::take(&mut own.adjoints[copy])
    });
}

/// Gives copies the reflected masses of their entries.
pub(super) fn spread_masses(patches: &mut [Patch]) {
    for_each_copy(patches, |own, copy, other, index| own.reflected[copy] = other.reflected[index]);
}

#[inline(always)]
fn for_each_copy(mut patches: &mut [Patch], mut visit: impl FnMut(&mut Patch, usize, &mut Patch, usize)) {
    let mut next = 0;
    while let Some(own) = patches.split_off_first_mut() {
        next += 1;
        for at in 0..own.copies.len() {
            let [patch, index] = own.copies[at];
            let copy = own.masses.len() + EMPTY_INDICES + at;
            visit(own, copy, &mut patches[patch as usize - next], index as usize);
        }
    }
}
