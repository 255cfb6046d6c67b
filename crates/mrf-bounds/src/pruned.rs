//! A model without what cannot matter to the marginals of some *targets*.
//!
//! A variable is *barren* if it is no target, lies in at most one factor, and its sum is the same whatever labels that factor's other
//! variables have. It goes with the factor, and its sum becomes a constant. In a Bayesian network that takes all but the ancestors
//! of the targets and the evidence. Of the rest, what only observed variables connect to a target is *far*: it adds to ln Z alone.

use crate::error_bound::{COST_ERROR, ROUNDOFF};
use crate::kinds::to_weights;
use crate::{Claims, Total};
use mrf_core::plumbing::{DisjointSets, Rewriter, library, shape_of, tabulate, tuple_count, unary};
use mrf_core::{Costs, Factor, Model};
use mrf_simd::{ExactSum, Level, dispatch, rows};

/// A factor that is no table is not searched for equal sums if it has more tuples.
const LARGEST_TABULATED: usize = 1 << 16;
/// Beside a sum of this much, the weights that underflow are less than rounding.
const LEAST_SUM: f64 = 1e-200;
/// The roundings of one weight: two exponentials, their product, and at last a logarithm.
const ROUNDINGS: f64 = 16.0;

/// Some of a model's variables, with the factors among them that belong to it.
#[derive(Debug)]
pub struct Submodel {
    /// It has no constant.
    pub model: Model,
    /// The source's, in increasing order.
    pub variables: Vec<u32>,
}

/// A model whose Z is that of the near part, times that of the far one, times a constant.
#[derive(Debug)]
pub struct Pruned {
    /// It holds the targets.
    pub near: Submodel,
    /// The rest, if there is any.
    pub far: Option<Model>,
    /// Bounds on minus the logarithm of the constant.
    pub constant: Total,
    /// No probability of the targets' labels has changed by more than a factor of `exp(spread)`, rounding apart.
    pub spread: f64,
}

/// Minus the logarithms of a variable's largest and least sum, and how far rounding can have moved each.
#[derive(Clone, Copy)]
struct Sums {
    least: f64,
    most: f64,
    error: f64,
}

/// Turns costs into weights of at most 1, and returns the least cost.
fn to_relative_weights(costs: &mut [f64]) -> f64 {
    mrf_stop::count(4 * costs.len());
    dispatch!(Level::new(), simd => {
        let least = rows::normalize(simd, costs);
        to_weights(simd, costs, 0.0, 1.0);
        least
    })
}

/// Over a variable with these costs, in a table in which its labels lie `stride` apart. `None` if one may be 0.
fn sums(mut own: Vec<f64>, mut table: Vec<f64>, stride: usize) -> Option<Sums> {
    let minima = [to_relative_weights(&mut own), to_relative_weights(&mut table)];
    let (mut smallest, mut largest) = (f64::INFINITY, 0f64);
    for block in table.chunks_exact(own.len() * stride) {
        for first in 0..stride {
            let sum: f64 =
                own.iter().enumerate().map(|(label, own)| own * block[first + label * stride]).sum();
            (smallest, largest) = (smallest.min(sum), largest.max(sum));
        }
    }
    (smallest >= LEAST_SUM).then_some(())?;
    // The mean cost under a sum's weights is at most minus its logarithm plus the entropy.
    let magnitude = minima[0].abs() + minima[1].abs() + smallest.ln().abs() + 2.0 * (own.len() as f64).ln();
    let error = (COST_ERROR + 4.0 * ROUNDOFF) * magnitude + (ROUNDINGS + own.len() as f64) * ROUNDOFF;
    let cost = |sum: f64| minima[0] + minima[1] - sum.ln();
    Some(Sums { least: cost(largest), most: cost(smallest), error })
}

fn sums_in(model: &Model, variable: usize, factor: Option<Factor<'_>>) -> Option<Sums> {
    let own = || (0..model.label_count(variable)).map(|label| unary(model, variable).at(label));
    let Some(factor) = factor else { return sums(own().collect(), vec![0.0; own().len()], 1) };
    let position = factor.scope().partition_point(|&own| (own as usize) < variable);
    let is_table = matches!(factor.costs(), Costs::Table { .. });
    // Each of a long factor's variables asks, so the answer must not take a pass over its scope.
    (is_table || factor.scope().len() <= LARGEST_TABULATED.ilog2() as usize).then_some(())?;
    let find = || {
        let shape = shape_of(model, &factor);
        let table = match factor.costs() {
            Costs::Table { values, .. } => mrf_stop::mapped(values.len(), |at| factor.weight() * values[at]),
            _ if tuple_count(&shape) > LARGEST_TABULATED => return None,
            _ => tabulate(&shape, |tuple| factor.cost(tuple)),
        };
        sums(own().collect(), table, tuple_count(&shape[position + 1..]))
    };
    // Only a table has one shape wherever it is used.
    if !is_table || own().any(|cost| cost != 0.0) {
        return find();
    }
    let key = (factor.costs_id(), factor.weight().to_bits(), position);
    if let Some(known) = library(model).sums().get(&key) {
        return known.map(|[least, most, error]| Sums { least, most, error });
    }
    let found = find();
    library(model).sums().insert(key, found.map(|own| [own.least, own.most, own.error]));
    found
}

/// Which part a factor belongs to.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    Gone,
    Near,
    Far,
}

struct Pruning<'m> {
    model: &'m Model,
    /// By factor, and by variable.
    places: Vec<Place>,
    is_gone: Vec<bool>,
    lower: ExactSum,
    upper: ExactSum,
    spread: f64,
}

impl Pruning<'_> {
    fn drop_barren(&mut self, is_kept: &[bool], tolerance: f64) {
        let model = self.model;
        // The numbers of a variable's factors are added up, which gives the last one that is left.
        let (mut degrees, mut numbers) = (vec![0usize; is_kept.len()], vec![0usize; is_kept.len()]);
        for (number, factor) in
            model.factors().enumerate().filter(|(number, _)| self.places[*number] != Place::Gone)
        {
            for &variable in factor.scope() {
                degrees[variable as usize] += 1;
                numbers[variable as usize] += number;
            }
        }
        let mut leaves: Vec<usize> = (0..degrees.len()).filter(|&variable| degrees[variable] <= 1).collect();
        while let Some(leaf) = leaves.pop() {
            if is_kept[leaf] || self.is_gone[leaf] {
                continue;
            }
            let (number, factor) = (numbers[leaf], (degrees[leaf] == 1).then(|| model.factor(numbers[leaf])));
            let Some(Sums { least, most, error }) = sums_in(model, leaf, factor) else {
                continue;
            };
            // An error that is large itself, as huge costs make it, must not hide a difference.
            let spread = if most - least <= (2.0 * error).min(Pruned::ROUNDING) { 0.0 } else { most - least };
            if spread > tolerance {
                continue;
            }
            (self.is_gone[leaf], self.spread) = (true, self.spread + spread);
            [least, -error].into_iter().for_each(|term| self.lower.add(term));
            [most, error].into_iter().for_each(|term| self.upper.add(term));
            for &variable in factor.iter().flat_map(Factor::scope) {
                self.places[number] = Place::Gone;
                degrees[variable as usize] -= 1;
                numbers[variable as usize] -= number;
                leaves.extend((degrees[variable as usize] <= 1).then_some(variable as usize));
            }
        }
    }

    /// Marks the factors that are far. Returns which variables belong to the near part, and which to the far one.
    fn separate(&mut self, is_kept: &[bool], is_free: &[bool]) -> [Vec<bool>; 2] {
        let (model, count) = (self.model, is_kept.len());
        let free =
            |number: usize| model.factor(number).scope().iter().copied().filter(|&own| is_free[own as usize]);
        let live: Vec<usize> =
            (0..self.places.len()).filter(|&number| self.places[number] != Place::Gone).collect();
        // One more member stands for the targets.
        let mut sets = DisjointSets::new(count + 1);
        (0..count).filter(|&own| is_kept[own]).for_each(|own| sets.join_either(count as u32, own as u32));
        for &number in &live {
            free(number)
                .zip(free(number).skip(1))
                .for_each(|(first, second)| sets.join_either(first, second));
        }
        let root = sets.root(count as u32);
        let is_connected: Vec<bool> = (0..count as u32).map(|own| sets.root(own) == root).collect();
        let (mut is_near, mut is_far) = (is_connected.clone(), vec![false; count]);
        for number in live {
            let is_own = free(number).any(|own| is_connected[own as usize]);
            self.places[number] = if is_own { Place::Near } else { Place::Far };
            let marks = if is_own { &mut is_near } else { &mut is_far };
            model.factor(number).scope().iter().for_each(|&own| marks[own as usize] = true);
        }
        for variable in 0..count {
            if is_near[variable] && is_far[variable] {
                // It is observed, and both parts pay for its label.
                let cost = unary(model, variable).least();
                (self.lower, self.upper) = (self.lower.plus(-cost), self.upper.plus(-cost));
            }
            is_far[variable] |= !is_near[variable] && !self.is_gone[variable];
        }
        [is_near, is_far]
    }

    fn submodel(&self, is_member: &[bool], place: Place) -> Submodel {
        let model = self.model;
        let variables: Vec<u32> =
            (0..is_member.len() as u32).filter(|&own| is_member[own as usize]).collect();
        let mut numbers = vec![0; is_member.len()];
        variables.iter().zip(0..).for_each(|(&variable, number)| numbers[variable as usize] = number);
        let (mut rewriter, mut stored) =
            (Rewriter::of_variables(model, &variables), vec![None; library(model).len()]);
        for (factor, _) in model.factors().zip(&self.places).filter(|(_, own)| **own == place) {
            let function = *stored[factor.costs_id()].get_or_insert_with(|| rewriter.store(factor.costs()));
            let scope: Vec<u32> = factor.scope().iter().map(|&own| numbers[own as usize]).collect();
            rewriter.push_over(&scope, factor.weight(), function);
        }
        Submodel { model: rewriter.finish(), variables }
    }
}

impl Pruned {
    /// Logarithms of sums that differ by no more than this may differ by rounding alone.
    const ROUNDING: f64 = 1e-11;

    /// Sums count as equal if their logarithms are within `tolerance`. `None` if nothing can go, as under a limit on the total.
    pub fn new(model: &Model, targets: &[usize], tolerance: f64) -> Option<Self> {
        model.energy_limit().is_none().then_some(())?;
        let count = model.variable_count();
        let allowed = mrf_stop::mapped(count, |own| unary(model, own).allowed(model.label_count(own)));
        let mut is_kept: Vec<bool> = allowed.iter().map(|&labels| labels == 0).collect();
        targets.iter().for_each(|&target| is_kept[target] = true);
        let place = |factor: Factor<'_>| if factor.weight() == 0.0 { Place::Gone } else { Place::Near };
        let mut pruning = Pruning {
            model,
            places: model.factors().map(place).collect(),
            is_gone: vec![false; count],
            lower: model.constant().into(),
            upper: model.constant().into(),
            spread: 0.0,
        };
        pruning.drop_barren(&is_kept, tolerance);
        let is_free: Vec<bool> = allowed.iter().map(|&labels| labels != 1).collect();
        let [is_near, is_far] = pruning.separate(&is_kept, &is_free);
        is_near.contains(&false).then_some(())?;

        let (lower, upper) = (pruning.lower.down(), pruning.upper.up());
        let claims = Claims {
            lower,
            upper: lower,
            feasibility_error: 0.0,
            energy: upper,
            energy_lower: lower,
            projected: lower,
        };
        Some(Self {
            near: pruning.submodel(&is_near, Place::Near),
            far: is_far.contains(&true).then(|| pruning.submodel(&is_far, Place::Far).model),
            constant: Total::default().plus(&claims),
            spread: pruning.spread,
        })
    }
}
