//! The transport problem of one factor, over the labels that have mass.

use super::{HUGE, MAX_TABLE, NEGLIGIBLE_MASS};
use mrf_core::{Costs, Factor, Model, next_tuple};
use smallvec::SmallVec;
use transport_lp::{MultiTransport, Transport, closed_form};

/// Above this many masses a multi-marginal problem is too slow to solve.
const MAX_MASSES: usize = 2048;

/// The labels with mass of each variable of a scope, and the costs of their tuples.
#[derive(Default)]
pub(super) struct Support {
    shape: Vec<usize>,
    labels: Vec<usize>,
    masses: Vec<f64>,
    pub(super) costs: Vec<f64>,
}

impl Support {
    pub(super) fn load(&mut self, model: &Model, factor: &Factor<'_>, marginals: &[f64]) {
        self.shape.clear();
        self.labels.clear();
        self.masses.clear();
        for &variable in factor.scope() {
            let before = self.labels.len();
            for (label, &mass) in marginals[model.label_range(variable as usize)].iter().enumerate() {
                if mass > 0.0 {
                    self.labels.push(label);
                    self.masses.push(mass);
                }
            }
            self.shape.push(self.labels.len() - before);
        }
    }

    /// Fills `costs`; false if the problem is too large.
    pub(super) fn tabulate(&mut self, factor: &Factor<'_>) -> bool {
        self.costs.clear();
        if self.shape.iter().fold(1usize, |len, &size| len.saturating_mul(size)) > MAX_TABLE {
            return false;
        }
        if let [height, _] = self.shape[..] {
            let (rows, columns) = self.labels.split_at(height);
            rows.iter().for_each(|&a| self.costs.extend(columns.iter().map(|&b| factor.pair_cost(a, b))));
            return true;
        }
        let mut ranks: SmallVec<[usize; 8]> = SmallVec::from_elem(0, self.shape.len());
        let mut tuple = ranks.clone();
        loop {
            let mut start = 0;
            for (slot, &size) in self.shape.iter().enumerate() {
                (tuple[slot], start) = (self.labels[start + ranks[slot]], start + size);
            }
            self.costs.push(factor.cost(&tuple));
            if !next_tuple(&mut ranks, &self.shape) {
                return self.masses.len() <= MAX_MASSES;
            }
        }
    }

    /// The marginals that are not point masses. Leaving the others out changes no position in `costs`.
    pub(super) fn fractional(&self) -> SmallVec<[&[f64]; 4]> {
        let mut rest = &self.masses[..];
        self.shape
            .iter()
            .filter_map(|&size| rest.split_off(..size))
            .filter(|masses| masses.len() > 1)
            .collect()
    }

    fn decode(&self, mut position: usize, tuple: &mut [usize]) {
        let mut start = self.labels.len();
        for (label, &size) in tuple.iter_mut().zip(&self.shape).rev() {
            start -= size;
            (*label, position) = (self.labels[start + position % size], position / size);
        }
    }
}

/// A workspace for the factors of one model.
pub(crate) struct FactorSolver<'m> {
    model: &'m Model,
    typical_cost: f64,
    support: Support,
    /// The last plan: position among the support's tuples, mass and cost.
    cells: Vec<(usize, f64, f64)>,
    order: Vec<(f64, usize)>,
    transport: Transport,
    multi: MultiTransport,
}

impl<'m> FactorSolver<'m> {
    pub(crate) fn new(model: &'m Model) -> Self {
        let (support, cells, order, transport, multi) = Default::default();
        Self { model, typical_cost: model.typical_cost(), support, cells, order, transport, multi }
    }

    /// The least cost of a plan between the marginals of the factor's variables.
    pub(crate) fn value(&mut self, factor: &Factor<'_>, marginals: &[f64]) -> f64 {
        if let Costs::Potts { equal, unequal } = factor.costs() {
            let (equal, unequal) = (factor.weight() * equal, factor.weight() * unequal);
            let rows: SmallVec<[&[f64]; 4]> =
                factor.scope().iter().map(|&v| &marginals[self.model.label_range(v as usize)]).collect();
            let (least, most) = closed_form::diagonal_mass(&rows);
            let agreeing = if equal <= unequal { most } else { least }.min(1.0);
            self.cells.clear();
            self.cells.extend([(0, agreeing, equal), (0, 1.0 - agreeing, unequal)]);
            self.price(0.0)
        } else {
            self.solve(factor, marginals).map_or(f64::INFINITY, |unmatched| self.price(unmatched))
        }
    }

    /// Visits the tuples of an optimal plan with their masses; none if the problem is too large.
    pub(crate) fn for_each_tuple(
        &mut self,
        factor: &Factor<'_>,
        marginals: &[f64],
        mut visit: impl FnMut(&[usize], f64),
    ) {
        self.solve(factor, marginals);
        let mut tuple: SmallVec<[usize; 8]> = SmallVec::from_elem(0, factor.scope().len());
        for &(position, mass, _) in self.cells.iter().filter(|cell| cell.1 > 0.0) {
            self.support.decode(position, &mut tuple);
            visit(&tuple, mass);
        }
    }

    /// The plan behind [`value`](Self::value) as a dense table.
    pub(super) fn table(&mut self, factor: &Factor<'_>, marginals: &[f64]) -> Option<Vec<f64>> {
        let shape: Vec<usize> = factor.scope().iter().map(|&v| self.model.label_count(v as usize)).collect();
        let len = shape
            .iter()
            .try_fold(1usize, |len, &size| len.checked_mul(size).filter(|&len| len <= MAX_TABLE))?;
        let (mut table, huge) = (vec![0.0; len], HUGE * self.typical_cost);
        self.for_each_tuple(factor, marginals, |tuple, mass| {
            if mass > NEGLIGIBLE_MASS || factor.cost(tuple) < huge {
                table[shape.iter().zip(tuple).fold(0, |position, (size, label)| position * size + label)] =
                    mass;
            }
        });
        Some(table)
    }

    /// The cost of `cells`. Negligible mass that fits nowhere, or only on huge costs, pays a penalty instead.
    fn price(&self, unmatched: f64) -> f64 {
        let (mut value, mut largest, mut huge_mass, mut huge_value) = (0.0, 0f64, 0.0, 0.0);
        for &(_, mass, cost) in self.cells.iter().filter(|cell| cell.1 > 0.0) {
            if cost < HUGE * self.typical_cost {
                value += mass * cost;
                largest = if cost.abs() > largest { cost.abs() } else { largest };
            } else {
                (huge_mass, huge_value) = (huge_mass + mass, huge_value + mass * cost);
            }
        }
        let (dropped, huge_value) =
            if huge_mass > NEGLIGIBLE_MASS { (0.0, huge_value) } else { (huge_mass, 0.0) };
        let penalty = (unmatched + dropped) * (largest + 100.0 * self.typical_cost);
        let rounding = f64::EPSILON * self.cells.len() as f64 * largest;
        if unmatched > NEGLIGIBLE_MASS { f64::INFINITY } else { value + huge_value + penalty + rounding }
    }

    /// Fills `cells` and returns the mass that they leave unmatched.
    fn solve(&mut self, factor: &Factor<'_>, marginals: &[f64]) -> Option<f64> {
        let Self { support, cells, .. } = self;
        cells.clear();
        support.load(self.model, factor, marginals);
        let convex = match factor.costs() {
            Costs::Linear { truncation } | Costs::Quadratic { truncation } => truncation.is_infinite(),
            _ => false,
        };
        if convex && factor.weight() >= 0.0 {
            let ((rows, columns), (supply, demand)) =
                (support.labels.split_at(support.shape[0]), support.masses.split_at(support.shape[0]));
            closed_form::monge_plan(supply, demand, |a, b, mass| {
                cells.push((a * demand.len() + b, mass, factor.pair_cost(rows[a], columns[b])))
            });
            return Some(0.0);
        }
        support.tabulate(factor).then_some(())?;
        let finite = support.costs.iter().all(|cost| cost.is_finite());
        let mut put = |position: usize, mass: f64| cells.push((position, mass, support.costs[position]));
        match support.fractional()[..] {
            [] => put(0, 1.0),
            [masses] => masses.iter().enumerate().for_each(|(position, &mass)| put(position, mass)),
            [&[first, _], demand] if finite => {
                let rows = support.costs.split_at(demand.len()).into();
                closed_form::two_row_plan(rows, first, demand, &mut self.order, |a, b, mass| {
                    put(a * demand.len() + b, mass)
                });
            }
            [supply, &[first, _]] if finite => {
                let column = |b: usize| {
                    support.costs.iter().skip(b).step_by(2).copied().collect::<SmallVec<[f64; 8]>>()
                };
                closed_form::two_row_plan(
                    [&column(0), &column(1)],
                    first,
                    supply,
                    &mut self.order,
                    |b, a, mass| put(a * 2 + b, mass),
                );
            }
            [supply, demand] => {
                self.transport.solve(&support.costs, supply, demand).ok()?;
                self.transport.plan().for_each(|(a, b, mass)| put(a * demand.len() + b, mass));
            }
            ref several => {
                // Huge costs would swamp the others in the duals, so they are a last resort.
                let huge = HUGE * self.typical_cost;
                let is_huge = |cost: &f64| (huge..f64::INFINITY).contains(cost);
                let mut matched = false;
                if support.costs.iter().any(is_huge) {
                    let ordinary: Vec<f64> = support
                        .costs
                        .iter()
                        .map(|cost| if is_huge(cost) { f64::INFINITY } else { *cost })
                        .collect();
                    matched = self.multi.solve(&ordinary, several).is_ok()
                        && self.multi.unmatched() <= NEGLIGIBLE_MASS;
                }
                if !matched {
                    self.multi.solve(&support.costs, several).ok()?;
                }
                self.multi.plan().for_each(|(position, mass)| put(position, mass));
                return Some(self.multi.unmatched());
            }
        }
        Some(0.0)
    }
}
