//! The rows and arcs of a patch, with duals from the messages and flows from an optimal plan for the masses.

use super::patch::{Arc, Node, Patch, Row, Shape};
use super::working_set::WorkingSet;
use crate::ascent::Messages;
use crate::layout::is_metric;
use mrf_bounds::{DistanceTransport, Masses, Neighbour, Pairwise};
use mrf_core::plumbing::detached_factor;
use std::num::NonZeroUsize;

/// Keeps a step finite in `f32` beside a cost that no one pays.
const MOST_COST: f64 = 1e20;
/// An arc of a band is kept if its reduced cost is at most that of this many single steps.
const ARC_REDUCED_COST: f64 = 3.0;

/// A row that may yet turn out not to be needed. Masses are given by their entries.
#[derive(Clone, Copy)]
struct DraftRow {
    label: usize,
    plus: Option<usize>,
    minus: Option<usize>,
    dual: f32,
    arcs: u32,
    /// Its number in the patch, once it is there.
    number: u32,
}

/// A part of an edge's plan: the mass that goes from one label to another.
struct Cell {
    from: usize,
    to: usize,
    mass: f32,
}

pub(super) struct Builder<'a> {
    pairwise: &'a Pairwise<'a>,
    messages: &'a Messages,
    set: &'a WorkingSet,
    number: usize,
    patch: Patch,
    /// The unweighted cost of each distance, in the messages' unit.
    costs: Vec<f64>,
    /// The rows and arcs of the edge in hand, and its plan.
    rows: Vec<DraftRow>,
    arcs: Vec<Arc>,
    plan: Vec<Cell>,
    transport: DistanceTransport,
    supports: [(Vec<usize>, Vec<f64>); 2],
}

impl<'a> Builder<'a> {
    pub(super) fn new(
        pairwise: &'a Pairwise<'a>,
        messages: &'a Messages,
        set: &'a WorkingSet,
        number: usize,
    ) -> Self {
        let edges = pairwise.edges();
        let costs = (0..edges.labels()).map(|apart| edges.cost(apart) / messages.unit).collect();
        Self {
            pairwise,
            messages,
            set,
            number,
            costs,
            patch: Patch::default(),
            rows: Vec::new(),
            arcs: Vec::new(),
            plan: Vec::new(),
            transport: DistanceTransport::default(),
            supports: Default::default(),
        }
    }

    /// `None` once `take` refuses the bytes that the patch has grown by.
    pub(super) fn patch(mut self, take: &impl Fn(usize) -> bool) -> Option<Patch> {
        let span = self.set.span(self.number);
        let mut taken = 0;
        self.patch.first_entry = span.start;
        self.patch.costs = vec![0.0; span.len()];
        self.patch.anchors = self.set.masses[span].to_vec();
        self.patch.shape = if is_metric(self.pairwise.edges()) { Shape::Chain } else { Shape::Band };
        for variable in self.set.patches[self.number].clone() {
            if self.set.entries(variable).len() > 1 && variable < self.set.own.end {
                self.add_variable(variable);
            }
            let bytes = self.patch.bytes();
            if !take(bytes - taken) {
                return None;
            }
            taken = bytes;
        }
        self.patch.prepare();
        Some(self.patch)
    }

    fn add_variable(&mut self, variable: usize) {
        let pairwise = self.pairwise;
        let set = self.set;
        let entries = self.set.entries(variable);
        let indices = entries.start - self.patch.first_entry..entries.end - self.patch.first_entry;
        let unary = pairwise.unary(variable);
        let labels = &set.labels[entries];
        let least = labels.iter().map(|&label| unary[usize::from(label)]).fold(f64::INFINITY, f64::min);
        for (cost, &label) in self.patch.costs[indices.clone()].iter_mut().zip(labels) {
            *cost = ((unary[usize::from(label)] - least) / self.messages.unit).min(MOST_COST) as f32;
        }
        let mut free_neighbours = 0;
        let add_edge = |edge: Neighbour| match set.labels[set.entries(edge.other)] {
            [fixed] => {
                for (cost, &label) in self.patch.costs[indices.clone()].iter_mut().zip(labels) {
                    *cost += (edge.weight * self.costs[usize::from(label.abs_diff(fixed))]) as f32;
                }
            }
            _ if edge.weight > 0.0 => {
                free_neighbours += 1;
                if edge.other > variable {
                    self.add_network(variable, edge);
                }
            }
            _ => {}
        };
        pairwise.edges().for_each_at(variable, add_edge);
        let entries = indices.start as u32..indices.end as u32;
        let step = 1.0 / free_neighbours.max(1) as f32;
        self.patch.nodes.push(Node { entries, step });
    }

    fn add_network(&mut self, variable: usize, edge: Neighbour) {
        self.rows.clear();
        self.arcs.clear();
        let far = self.costs[self.costs.len() - 1];
        if self.costs[1] < far {
            self.find_plan([variable, edge.other]);
        }
        if self.patch.shape == Shape::Band {
            self.draft_band(variable, edge, far);
        } else {
            self.draft_chain(variable, edge, far);
        }
        self.commit(edge, (edge.weight * far) as f32);
    }

    fn find_plan(&mut self, variables: [usize; 2]) {
        for ((labels, masses), variable) in self.supports.iter_mut().zip(variables) {
            labels.clear();
            masses.clear();
            for entry in self.set.entries(variable).filter(|&entry| self.set.masses[entry] > 0.0) {
                labels.push(usize::from(self.set.labels[entry]));
                masses.push(f64::from(self.set.masses[entry]));
            }
        }
        let marginals = self.supports.each_ref().map(|(labels, masses)| Masses { labels, masses });
        self.plan.clear();
        self.transport.plan(
            &detached_factor(1.0, self.pairwise.edges().distance()),
            marginals,
            |from, to, mass| {
                self.plan.push(Cell {
                    from: marginals[0].labels[from],
                    to: marginals[1].labels[to],
                    mass: mass as f32,
                });
            },
        );
        self.plan.sort_unstable_by_key(|cell| (cell.from, cell.to));
    }

    /// Drafts a row for each entry of both variables, and returns how many the first has.
    fn draft_rows(&mut self, variable: usize, edge: Neighbour) -> usize {
        let message = self.messages.row(edge.edge);
        for (side, variable) in [variable, edge.other].into_iter().enumerate() {
            self.rows.extend(self.set.entries(variable).map(|entry| {
                let label = usize::from(self.set.labels[entry]);
                let plus = (side == 0).then_some(entry);
                let minus = (side == 1).then_some(entry);
                DraftRow { label, plus, minus, dual: message[label], arcs: 0, number: 0 }
            }));
        }
        self.set.entries(variable).len()
    }

    fn draft_arc(&mut self, [tail, head]: [usize; 2], cost: f32, flow: f32) {
        self.rows[tail].arcs += 1;
        self.rows[head].arcs += 1;
        self.arcs.push(Arc { tail: tail as u32, head: head as u32, cost, anchor: flow });
    }

    /// For a metric: one row per label of either variable, and an arc to the next unless the hub is as cheap.
    fn draft_chain(&mut self, variable: usize, edge: Neighbour, far: f64) {
        self.draft_rows(variable, edge);
        self.rows.sort_by_key(|row| row.label);
        self.rows.dedup_by(|second, first| {
            first.minus = if second.label == first.label { second.minus } else { first.minus };
            second.label == first.label
        });
        for head in 1..self.rows.len() {
            let [below, above] = [head - 1, head].map(|row| self.rows[row].label);
            if self.costs[above - below] < far {
                let along = self.plan.iter().filter(|cell| self.costs[cell.from.abs_diff(cell.to)] < far);
                let flow = along
                    .map(|&Cell { from, to, mass }| {
                        mass * (f32::from(from <= below) - f32::from(to <= below))
                    })
                    .sum();
                self.draft_arc([head - 1, head], (edge.weight * self.costs[above - below]) as f32, flow);
            }
        }
    }

    /// For quadratic costs: the arcs within the band that carry mass, or cost little more than the best.
    fn draft_band(&mut self, variable: usize, edge: Neighbour, far: f64) {
        let tails = self.draft_rows(variable, edge);
        let beyond_band = self.costs.partition_point(|&cost| cost < far);
        let reduced_cost = (ARC_REDUCED_COST * edge.weight * self.costs[1]) as f32;
        for head in tails..self.rows.len() {
            let label = self.rows[head].label;
            let band = self.rows[..tails].partition_point(|row| row.label + beyond_band <= label)
                ..self.rows[..tails].partition_point(|row| row.label < label + beyond_band);
            let cost_from = |builder: &Self, tail: usize| {
                (edge.weight * builder.costs[builder.rows[tail].label.abs_diff(label)]) as f32
            };
            let dual =
                band.clone().map(|tail| self.rows[tail].dual - cost_from(self, tail)).fold(0.0, f32::max);
            self.rows[head].dual = dual;
            for tail in band {
                let cost = cost_from(self, tail);
                let from = self.rows[tail].label;
                let cell = self.plan.binary_search_by_key(&(from, label), |cell| (cell.from, cell.to));
                let flow = cell.map_or(0.0, |cell| self.plan[cell].mass);
                if flow > 0.0 || cost - self.rows[tail].dual + dual <= reduced_cost {
                    self.draft_arc([tail, head], cost, flow);
                }
            }
        }
    }

    /// Adds the drafts to the patch. A row with nothing but one mass has its dual at a limit of the box.
    fn commit(&mut self, edge: Neighbour, highest_dual: f32) {
        let Self { patch, set, rows, arcs, .. } = self;
        let empty_index = patch.anchors.len();
        let others_patch = set.patch_of(edge.other);
        for row in &mut *rows {
            let summands = row.arcs + u32::from(row.plus.is_some()) + u32::from(row.minus.is_some());
            let plus = row.plus.map_or(empty_index, |entry| entry - patch.first_entry);
            if summands == 1 {
                if let Some(cost) = patch.costs.get_mut(plus) {
                    *cost += highest_dual;
                }
                continue;
            }
            let minus = match row.minus.map(|entry| entry - set.span(others_patch).start) {
                None => empty_index,
                Some(index) if others_patch == self.number => index,
                Some(index) => {
                    patch.copies.push([others_patch as u32, index as u32]);
                    empty_index + patch.copies.len()
                }
            };
            let is_message = row.plus.is_some() || patch.shape == Shape::Chain;
            patch.places.push(
                NonZeroUsize::new(edge.edge * self.messages.stride + row.label + 1).filter(|_| is_message),
            );
            row.number = patch.rows.len() as u32;
            let anchor = row.dual.min(highest_dual);
            let step = 1.0 / summands as f32;
            patch.rows.push(Row { plus: plus as u32, minus: minus as u32, anchor, highest_dual, step });
        }
        let number = |row: u32| rows[row as usize].number;
        patch.arcs.extend(arcs.drain(..).map(|arc| Arc {
            tail: number(arc.tail),
            head: number(arc.head),
            ..arc
        }));
        patch.end_edge();
    }
}
