//! The rows and arcs of a patch, with duals from the messages and flows from an optimal plan for the masses.

use super::lists::{Arc, Row};
use super::patch::{EMPTY_INDICES, Node, Patch, Shape};
use super::working_set::WorkingSet;
use crate::ascent::{Ascent, Messages, PriceRange};
use crate::costs::{EdgeCost, EdgeCosts, Kernel, Side};
use mrf_bounds::{FactorSolver, Masses, Member, Neighbour, Pairwise, SparsePoint};
use std::num::NonZeroUsize;
use std::ops::Range;

/// The budget, which all threads share, is asked for so many bytes at a time.
const ASKED_BYTES: usize = 1 << 12;
/// Keeps a step finite in `f32` beside a cost that no one pays.
const MOST_COST: f64 = 1e20;
/// An arc between two labels is kept if its reduced cost is at most that of this many least changes of label.
const ARC_REDUCED_COST: f32 = 3.0;

/// A row that may yet turn out not to be needed. Masses are given by their entries.
#[derive(Clone, Copy)]
struct DraftRow {
    label: usize,
    /// That of the label in the first variable's set, if the dual is a message.
    position: Option<usize>,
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
    costs: &'a EdgeCosts,
    set: &'a WorkingSet,
    /// The masses as they were before they were rounded for the working set.
    point: Option<&'a SparsePoint>,
    number: usize,
    patch: Patch,
    /// The rows and arcs of the edge in hand, and its plan.
    rows: Vec<DraftRow>,
    arcs: Vec<Arc>,
    plan: Vec<Cell>,
    transport: FactorSolver<'a>,
}

impl<'a> Builder<'a> {
    pub(super) fn new(
        pairwise: &'a Pairwise<'a>,
        ascent: &'a Ascent<'a>,
        set: &'a WorkingSet,
        point: Option<&'a SparsePoint>,
        number: usize,
    ) -> Self {
        Self {
            pairwise,
            messages: ascent.latest(),
            costs: &ascent.edge_costs,
            set,
            point,
            number,
            patch: Patch::default(),
            rows: Vec::new(),
            arcs: Vec::new(),
            plan: Vec::new(),
            transport: FactorSolver::new(pairwise.model(), f64::INFINITY),
        }
    }

    fn label(&self, variable: usize, entry: usize) -> usize {
        self.pairwise.sets().label(variable, usize::from(self.set.labels[entry]))
    }

    /// `None` once `take` refuses the bytes that the patch has grown by, with so many to spare.
    pub(super) fn patch(mut self, take: &impl Fn(usize, usize) -> bool) -> Option<Patch> {
        let span = self.set.span(self.number);
        let mut taken = 0;
        let mut fits = |patch: &Patch| {
            let bytes = patch.bytes();
            if bytes < taken + ASKED_BYTES {
                return true;
            }
            take(bytes - std::mem::replace(&mut taken, bytes), patch.growing_bytes())
        };
        self.patch.first_entry = span.start;
        self.patch.costs = vec![0.0; span.len()];
        self.patch.anchors = self.set.masses[span].to_vec();
        for variable in self.set.patches[self.number].clone() {
            if self.set.entries(variable).len() > 1 && variable < self.set.own.end {
                self.add_variable(variable, &mut fits)?;
            } else if let Some(switch) = self.set.switches.get(variable.wrapping_sub(self.set.own.end)) {
                let first = self.set.entries(variable).start - self.patch.first_entry;
                self.patch.costs[first + 1] = switch.cost;
                self.patch
                    .nodes
                    .push(Node { entries: first as u32..first as u32 + 2, step: 1.0 / switch.degree as f32 });
            }
        }
        take(self.patch.bytes() - taken, 0).then_some(())?;
        self.patch.prepare();
        Some(self.patch)
    }

    fn add_variable(&mut self, variable: usize, fits: &mut impl FnMut(&Patch) -> bool) -> Option<()> {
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
        let (mut free_neighbours, mut has_room) = (0, true);
        let add_edge = |edge: Neighbour| {
            let (cost, others) = (self.costs.at(edge.edge), set.entries(edge.other));
            if others.len() == 1 {
                let (side, fixed) = (Side::of(edge.other, variable), self.label(edge.other, others.start));
                for (index, entry) in indices.clone().zip(set.entries(variable)) {
                    self.patch.costs[index] += cost.of(side, fixed, self.label(variable, entry));
                }
            } else if cost.far > 0.0 {
                free_neighbours += 1;
                if edge.other > variable && has_room {
                    self.add_network(variable, edge, cost);
                    has_room = fits(&self.patch);
                }
            }
        };
        pairwise.edges().for_each_at(variable, add_edge);
        let members = pairwise.edges().cliques().at(variable);
        for &member in members {
            has_room.then(|| self.add_member(variable, member))?;
            has_room = fits(&self.patch);
        }
        let entries = indices.start as u32..indices.end as u32;
        let step = 1.0 / (free_neighbours + members.len()).max(1) as f32;
        self.patch.nodes.push(Node { entries, step });
        has_room.then_some(())
    }

    fn add_member(&mut self, variable: usize, member: Member) {
        let (edges, number) = (self.pairwise.edges(), self.pairwise.edges().message_of(member));
        let clique = &edges.cliques().all()[member.clique as usize];
        for entry in self.set.entries(variable) {
            let label = usize::from(self.set.labels[entry]);
            let range = PriceRange::new(
                edges.cliques().lines(clique, label),
                clique.members.len(),
                self.messages.unit,
            );
            self.patch.costs[entry - self.patch.first_entry] += range.low;
            let Some(switch) = self.set.switch_of([member.clique as usize, label]) else { continue };
            let (plus, minus) = (Some(entry), Some(self.set.entries(switch).start + 1));
            let dual = (self.messages.row(number)[label] - range.low).max(0.0);
            self.rows.clear();
            self.rows.push(DraftRow { label, position: Some(label), plus, minus, dual, arcs: 0, number: 0 });
            self.commit(number, switch, range.width());
            self.patch.least_prices.push((self.messages.rows.of_edge(number) + label, range.low));
        }
    }

    fn add_network(&mut self, variable: usize, edge: Neighbour, cost: EdgeCost<'_>) {
        self.rows.clear();
        self.arcs.clear();
        self.plan.clear();
        let tails = self.draft_rows(variable, edge);
        let (shape, band) = match cost.kernel() {
            Kernel::Passes { is_linear: true, band, .. } => (Shape::Chain, band as usize),
            Kernel::Passes { band, .. } => (Shape::Pairs, band as usize),
            _ if self.is_potts(tails, cost) => (Shape::Chain, 0),
            _ => (Shape::Pairs, self.pairwise.edges().labels()),
        };
        if band > 0 {
            self.find_plan(variable, edge);
        }
        match shape {
            Shape::Chain => self.draft_chain(tails, cost, band),
            Shape::Pairs => self.draft_pairs(tails, cost, band),
        }
        self.patch.begin_edge(shape);
        self.commit(edge.edge, edge.other, cost.far);
    }

    /// Whether the drafted labels cost nothing if they are equal, and the most otherwise.
    fn is_potts(&self, tails: usize, cost: EdgeCost<'_>) -> bool {
        let (own, others) = self.rows.split_at(tails);
        let fits = |a: usize, b: usize| cost.of(Side::First, a, b) == if a == b { 0.0 } else { cost.far };

        own.iter().all(|a| others.iter().all(|b| fits(a.label, b.label)))
    }

    fn find_plan(&mut self, variable: usize, edge: Neighbour) {
        let heaviest = |variable| {
            let entry = self.set.entries(variable).find(|&entry| self.set.masses[entry] > 0.0);
            [self.label(variable, entry.unwrap_or(self.set.entries(variable).start))]
        };
        let labels = [variable, edge.other].map(heaviest);
        let ends = match self.point {
            Some(point) => [point.of(variable), point.of(edge.other)],
            None => labels.each_ref().map(|labels| Masses { labels, masses: &[1.0] }),
        };
        let factor = self.pairwise.edges().factor(edge);
        self.transport
            .edge_plan(&factor, ends, |from, to, mass| self.plan.push(Cell { from, to, mass: mass as f32 }));
        self.plan.sort_unstable_by_key(|cell| (cell.from, cell.to));
    }

    /// Drafts a row for each entry of both variables, and returns how many the first has.
    fn draft_rows(&mut self, variable: usize, edge: Neighbour) -> usize {
        let (message, sets) = (self.messages.row(edge.edge), self.pairwise.sets());
        for (side, owner) in [variable, edge.other].into_iter().enumerate() {
            for entry in self.set.entries(owner) {
                let label = self.label(owner, entry);
                let position = if side == 0 {
                    Some(self.set.labels[entry].into())
                } else {
                    sets.position(variable, label)
                };
                let (plus, minus) = ((side == 0).then_some(entry), (side == 1).then_some(entry));
                let dual = position.map_or(0.0, |position| message[position]);
                self.rows.push(DraftRow { label, position, plus, minus, dual, arcs: 0, number: 0 });
            }
        }
        self.set.entries(variable).len()
    }

    /// The least dual of a label of the second variable that the first's in these rows allow.
    fn dual_of_head(&self, tails: Range<usize>, label: usize, cost: EdgeCost<'_>) -> f32 {
        self.rows[tails]
            .iter()
            .map(|tail| tail.dual - cost.of(Side::First, tail.label, label))
            .fold(0.0, f32::max)
    }

    fn draft_arc(&mut self, [tail, head]: [usize; 2], cost: f32, flow: f32) {
        self.rows[tail].arcs += 1;
        self.rows[head].arcs += 1;
        self.arcs.push(Arc { tail: tail as u32, head: head as u32, cost, anchor: flow });
    }

    /// For Potts and linear costs: one row per label of either variable, and an arc to the next within the band.
    fn draft_chain(&mut self, tails: usize, cost: EdgeCost<'_>, band: usize) {
        for head in tails..self.rows.len() {
            if self.rows[head].position.is_none() {
                self.rows[head].dual = self.dual_of_head(0..tails, self.rows[head].label, cost);
            }
        }
        self.rows.sort_by_key(|row| row.label);
        self.rows.dedup_by(|second, first| {
            first.minus = if second.label == first.label { second.minus } else { first.minus };
            second.label == first.label
        });
        for head in 1..self.rows.len() {
            let [below, above] = [head - 1, head].map(|row| self.rows[row].label);
            if above - below <= band {
                let along = self.plan.iter().filter(|cell| cell.from.abs_diff(cell.to) <= band);
                let flow = along
                    .map(|&Cell { from, to, mass }| {
                        mass * (f32::from(from <= below) - f32::from(to <= below))
                    })
                    .sum();
                self.draft_arc([head - 1, head], cost.of(Side::First, below, above), flow);
            }
        }
    }

    /// For any other costs: an arc for each pair that is cheaper than the hub, if it carries mass or costs little more
    /// than the best. None lies outside the band.
    fn draft_pairs(&mut self, tails: usize, cost: EdgeCost<'_>, band: usize) {
        let least_change =
            if let Kernel::Passes { .. } = cost.kernel() { cost.of(Side::First, 0, 1) } else { 0.0 };
        let reduced_cost = ARC_REDUCED_COST * if least_change > 0.0 { least_change } else { 1.0 };
        for head in tails..self.rows.len() {
            let label = self.rows[head].label;
            let near = self.rows[..tails].partition_point(|row| row.label + band < label)
                ..self.rows[..tails].partition_point(|row| row.label <= label + band);
            let dual = self.dual_of_head(near.clone(), label, cost);
            (self.rows[head].dual, self.rows[head].position) = (dual, None);
            for tail in near {
                let from = self.rows[tail].label;
                let own = cost.of(Side::First, from, label);
                let cell = self.plan.binary_search_by_key(&(from, label), |cell| (cell.from, cell.to));
                let flow = cell.map_or(0.0, |cell| self.plan[cell].mass);
                if own < cost.far && (flow > 0.0 || own - self.rows[tail].dual + dual <= reduced_cost) {
                    self.draft_arc([tail, head], own, flow);
                }
            }
        }
    }

    /// Adds the drafts to the patch, for the message of this number and the `other` variable. A row with nothing but one mass has its dual at a limit of the box.
    fn commit(&mut self, message: usize, other: usize, highest_dual: f32) {
        let Self { patch, set, rows, arcs, .. } = self;
        let others_patch = set.patch_of(other);
        patch.make_room(rows.len(), arcs.len());
        for row in &mut *rows {
            let empty_index = patch.anchors.len() + patch.rows.len() % EMPTY_INDICES;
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
                    patch.anchors.len() + EMPTY_INDICES + patch.copies.len() - 1
                }
            };
            let start = self.messages.rows.of_edge(message);
            patch.places.push(row.position.and_then(|position| NonZeroUsize::new(start + position + 1)));
            row.number = patch.rows.len() as u32;
            let anchor = row.dual.min(highest_dual);
            let step = 1.0 / summands as f32;
            patch.rows.push(Row { plus: plus as u32, minus: minus as u32, anchor, highest_dual, step });
        }
        let number = |row: u32| rows[row as usize].number;
        for arc in arcs.drain(..) {
            patch.arcs.push(Arc { tail: number(arc.tail), head: number(arc.head), ..arc });
        }
    }
}
