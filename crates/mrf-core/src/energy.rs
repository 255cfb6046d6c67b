//! The energy of a labelling.

use crate::costs::CostFunction;
use crate::grid_edges::GridEdges;
use crate::model::Grid;
use crate::unaries::read_unaries;
use crate::{Error, Factor, Model, for_kind};
use mrf_simd::{ExactSum, Lanes, Level, Total, dispatch, for_lanes, product_error};

impl Model {
    /// The energy of a labelling, summed exactly and rounded once; infinite if it uses anything forbidden.
    pub fn energy(&self, labels: &[usize]) -> Result<f64, Error> {
        if labels.len() != self.variable_count() {
            let (given, needed) = (labels.len(), self.variable_count());
            return Err(Error::Invalid(format!("there are {given} labels for {needed} variables")));
        }
        for (variable, &label) in labels.iter().enumerate() {
            self.checked_label(variable, label)?;
        }
        Ok(exact_energy(self, labels).0.nearest())
    }
}

/// Whether there is a label for each variable, and each is one of its own.
pub fn are_valid(model: &Model, labels: &[usize]) -> bool {
    if model.grid.is_some() {
        let largest =
            dispatch!(Level::new(), _simd => labels.iter().fold(0, |largest, &label| label.max(largest)));
        return labels.len() == model.variable_count() && largest < model.label_count(0);
    }
    let counts =
        model.label_starts.iter().zip(&model.label_starts[1..]).map(|(start, end)| (end - start) as usize);
    labels.len() == model.variable_count()
        && labels.iter().zip(counts).fold(true, |valid, (&label, count)| valid & (label < count))
}

/// The terms that are added at once.
const CHUNK: usize = 1024;
/// The edges of a grid that are skipped at once if all their labels agree.
const SKIPPED: usize = 16;

/// An exact sum, with the sum of its terms' magnitudes.
struct Energy {
    sum: ExactSum,
    magnitude: f64,
}

impl Energy {
    fn add_all(&mut self, terms: &[f64]) {
        dispatch!(Level::new(), simd => {
            self.sum.add_all(terms);
            let mut total = Total::new(simd);
            for_lanes!(simd, terms.len(), |l, at| { l.add_to(&mut total, l.abs(l.load(terms, at))) });
            self.magnitude += total.get();
        });
    }

    fn add_grid(&mut self, edges: &GridEdges, function: impl CostFunction, count: usize, labels: &[usize]) {
        let agreeing_is_free = (0..count).all(|label| function.at_pair(label, label) == 0.0);
        let (is_exact, mut terms) = (function.is_given_by_costs(), Vec::with_capacity(CHUNK + SKIPPED));
        edges.for_each_run(|firsts, direction, second| {
            let chunks = labels[firsts.clone()].chunks(SKIPPED).zip(labels[second..].chunks(SKIPPED));
            for ((own, next), first) in chunks.zip(firsts.step_by(SKIPPED)) {
                if agreeing_is_free && own.iter().zip(next).fold(0, |bits, (a, b)| bits | (a ^ b)) == 0 {
                    continue;
                }
                terms.extend(own.iter().zip(next).zip(first..).map(|((&a, &b), variable)| {
                    let (weight, cost) = (edges.weight(variable, direction), function.at_pair(a, b));
                    // Products with 0 and 1 are exact. One test for both keeps the branch predictable.
                    if is_exact && weight != 1.0 && cost * (cost - 1.0) != 0.0 {
                        self.sum.add(product_error(weight, cost));
                    }
                    weight * cost
                }));
                if terms.len() >= CHUNK {
                    self.add_all(&terms);
                    terms.clear();
                }
            }
        });
        self.add_all(&terms);
    }
}

/// The energy of a valid labelling without any rounding, and the sum of its terms' magnitudes.
pub fn exact_energy(model: &Model, labels: &[usize]) -> (ExactSum, f64) {
    let mut energy = Energy { sum: model.constant.into(), magnitude: model.constant.abs() };
    let mut costs = [0.0; CHUNK];
    for (labels, first) in labels.chunks(CHUNK).zip((0..).step_by(CHUNK)) {
        read_unaries(model, first, labels, &mut costs[..labels.len()]);
        energy.add_all(&costs[..labels.len()]);
    }
    if let Some(Grid { edges, function }) = &model.grid {
        let kind = model.library.get(*function).kind();
        for_kind!(kind, function => energy.add_grid(edges, function, model.label_count(0), labels));
        return (energy.sum, energy.magnitude);
    }
    let mut tuple = Vec::new();
    for factor in model.factors() {
        let mut add = |cost: f64| {
            if cost != 0.0 {
                add_weighted(&mut energy.sum, &factor, cost);
                energy.magnitude += (factor.weight() * cost).abs();
            }
        };
        if let &[u, v] = factor.scope() {
            add(factor.kind().at_pair(labels[u as usize], labels[v as usize]));
        } else {
            tuple.clear();
            tuple.extend(factor.scope().iter().map(|&variable| labels[variable as usize]));
            for_kind!(factor.kind(), function => function.for_each_summand(&tuple, &mut add));
        }
    }
    (energy.sum, energy.magnitude)
}

/// Adds the cost of one of a factor's tuples without rounding.
pub fn add_cost(sum: &mut ExactSum, factor: &Factor<'_>, tuple: &[usize]) {
    let mut add = |cost| add_weighted(sum, factor, cost);
    for_kind!(factor.kind(), function => function.for_each_summand(tuple, &mut add));
}

#[inline(always)]
fn add_weighted(sum: &mut ExactSum, factor: &Factor<'_>, cost: f64) {
    if for_kind!(factor.kind(), function => function.is_given_by_costs()) {
        sum.add_product(factor.weight(), cost);
    } else {
        sum.add(factor.weight() * cost);
    }
}
