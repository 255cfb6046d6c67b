//! Validation and canonical form.

use crate::costs::{recognize, tabulate};
use crate::error::check_costs;
use crate::library::Library;
use crate::model::Factors;
use crate::{Costs, Error, MAX_COST, Model};
use rustc_hash::FxHashMap;
use simd_math::Sum;
use smallvec::SmallVec;

/// Labels of all variables, and variables of all scopes, are counted in 32 bits.
const MAX_COUNT: usize = i32::MAX as usize;
/// The largest table that summing structured factors over one scope may create.
const MAX_SUMMED_TABLE: usize = 1 << 26;

/// A cost function that one [`ModelBuilder`] has validated and stored.
#[derive(Clone, Copy, Debug)]
pub struct SharedCosts {
    /// The function as given is `scale * stored + offset`.
    id: u32,
    scale: f64,
    offset: f64,
    /// The shape of the table as given, where the stored function no longer has one.
    pair_shape: Option<[usize; 2]>,
}

/// Collects costs and makes a [`Model`]. Adding to the same variables twice sums the costs.
#[derive(Clone, Debug)]
pub struct ModelBuilder {
    pub(crate) model: Model,
    constant: Sum,
    added: usize,
    known: FxHashMap<u64, u32>,
    /// Per stored function: its largest finite magnitude, and whether it forbids anything.
    extents: Vec<(f64, bool)>,
    transposed: FxHashMap<(u32, SmallVec<[usize; 4]>), SharedCosts>,
}

impl ModelBuilder {
    /// Starts a model with these label counts, in which every labelling costs 0.
    pub fn new(label_counts: &[usize]) -> Result<Self, Error> {
        let mut label_starts = Vec::with_capacity(label_counts.len() + 1);
        let mut total = 0usize;
        label_starts.push(0);
        for (index, &count) in label_counts.iter().enumerate() {
            total = total.saturating_add(count);
            if count == 0 || total > MAX_COUNT {
                let cause = if count == 0 { "it has no labels" } else { "the model has over 2^31 labels" };
                return Err(Error::Variable { index, cause: cause.to_owned() });
            }
            label_starts.push(total as u32);
        }
        let model = Model {
            label_starts,
            unaries: vec![0.0; total],
            constant: 0.0,
            factors: Factors::new(),
            library: Library::default(),
            forbids_tuples: false,
            grid_shape: None,
            energy_limit: None,
            typical_cost: Default::default(),
        };
        let (known, transposed) = Default::default();
        Ok(Self { model, constant: Sum::default(), added: 0, known, extents: Vec::new(), transposed })
    }

    /// Adds a cost to each label of a variable.
    pub fn add_unary(&mut self, variable: usize, costs: &[f64]) -> Result<(), Error> {
        self.add_factor(&[variable], 1.0, Costs::Table { shape: &[costs.len()], values: costs })
    }

    /// Adds a cost that every labelling pays.
    pub fn add_constant(&mut self, cost: f64) -> Result<(), Error> {
        self.add_factor(&[], 1.0, Costs::Table { shape: &[], values: &[cost] })
    }

    /// Adds `weight * costs` over the variables of `scope`, which may come in any order.
    ///
    /// A weight of 0 leaves forbidden tuples forbidden.
    pub fn add_factor(&mut self, scope: &[usize], weight: f64, costs: Costs<'_>) -> Result<(), Error> {
        let added = check_function(costs).and_then(|()| {
            if scope.len() < 2 {
                self.check_fit(scope, weight, costs, None).and_then(|()| self.fold(scope, weight, costs))
            } else {
                let shared = self.store(costs);
                self.place(scope, weight, shared)
            }
        });
        self.number(scope, added)
    }

    /// Stores a cost function for many factors, so that adding each takes constant time.
    pub fn share(&mut self, costs: Costs<'_>) -> Result<SharedCosts, Error> {
        check_function(costs).map_err(Error::Invalid)?;
        Ok(self.store(costs))
    }

    /// Like [`add_factor`](Self::add_factor), for a function from this builder's [`share`](Self::share).
    pub fn add_shared(&mut self, scope: &[usize], weight: f64, costs: SharedCosts) -> Result<(), Error> {
        let added = self.place(scope, weight, costs);
        self.number(scope, added)
    }

    /// Sets [`Model::energy_limit`].
    pub fn set_energy_limit(&mut self, limit: f64) {
        self.model.energy_limit = Some(limit).filter(|limit| limit.is_finite());
    }

    /// Finishes the model.
    pub fn build(mut self) -> Result<Model, Error> {
        let count = self.model.factor_count();
        if !(1..count).all(|at| self.model.factors.scope(at - 1) < self.model.factors.scope(at)) {
            let unsorted = std::mem::replace(&mut self.model.factors, Factors::new());
            let mut order: Vec<usize> = (0..count).collect();
            order.sort_by_key(|&at| unsorted.scope(at));
            for group in order.chunk_by(|&a, &b| unsorted.scope(a) == unsorted.scope(b)) {
                self.place_sum(&unsorted, group).map_err(|cause| {
                    Error::Invalid(format!(
                        "the sum of the factors over {:?}: {cause}",
                        unsorted.scope(group[0])
                    ))
                })?;
            }
        }
        self.model.constant = self.constant.get();
        check_costs(&[self.model.constant]).and(check_costs(&self.model.unaries)).map_err(Error::Invalid)?;
        self.model.forbids_tuples =
            self.model.factors.functions.iter().any(|&id| self.extents[id as usize].1);
        Ok(self.model)
    }

    fn number(&mut self, scope: &[usize], added: Result<(), String>) -> Result<(), Error> {
        let index = self.added;
        self.added += 1;
        added.map_err(|cause| Error::Factor { index, scope: scope.to_vec(), cause })
    }

    fn store(&mut self, costs: Costs<'_>) -> SharedCosts {
        let (mut stored, mut scale, mut offset, mut pair_shape) = (costs, 1.0, 0.0, None);
        if let Costs::Table { shape, values } = costs
            && let Some(found) = recognize(shape, values)
        {
            ((stored, scale, offset), pair_shape) = (found, Some([shape[0], shape[1]]));
        }
        let id = self.model.library.intern(stored, &mut self.known);
        if id as usize == self.extents.len() {
            let extent = |values: &[f64]| {
                let finite = values.iter().map(|value| if value.is_finite() { value.abs() } else { 0.0 });
                (finite.fold(0.0, f64::max), values.contains(&f64::INFINITY))
            };
            self.extents.push(match stored {
                Costs::Table { values, .. } => extent(values),
                Costs::Potts { equal, unequal } => extent(&[equal, unequal]),
                _ => (stored.at_pair(0, MAX_COUNT), false),
            });
        }
        SharedCosts { id, scale, offset, pair_shape }
    }

    fn check_fit(
        &self,
        scope: &[usize],
        weight: f64,
        costs: Costs<'_>,
        pair: Option<[usize; 2]>,
    ) -> Result<(), String> {
        let variables = self.model.variable_count();
        if let Some(variable) = scope.iter().find(|&&variable| variable >= variables) {
            return Err(format!("there is no variable {variable} among {variables}"));
        }
        let sizes = || scope.iter().map(|&variable| self.model.label_count(variable));
        let shape = match (costs, &pair) {
            (Costs::Table { shape, .. }, _) => Some(shape),
            (_, Some(shape)) => Some(&shape[..]),
            (Costs::Linear { .. } | Costs::Quadratic { .. }, _) if scope.len() != 2 => {
                return Err("linear and quadratic costs need two variables".to_owned());
            }
            _ => None,
        };
        match shape {
            Some(shape) if !sizes().eq(shape.iter().copied()) => {
                Err(format!("the table has shape {shape:?}, not {:?}", sizes().collect::<Vec<_>>()))
            }
            _ if !weight.is_finite() => Err(format!("the weight is {weight}")),
            _ => Ok(()),
        }
    }

    /// Adds a function of no or one variable to the constant or the unaries.
    fn fold(&mut self, scope: &[usize], weight: f64, costs: Costs<'_>) -> Result<(), String> {
        let sums = match scope.first() {
            None => &mut [0.0][..],
            Some(&variable) => {
                let range = self.model.label_range(variable);
                &mut self.model.unaries[range]
            }
        };
        let cost = |label: usize| {
            weigh(weight, if let Costs::Table { values, .. } = costs { values[label] } else { costs.at(&[]) })
        };
        if weight != 1.0 {
            check_costs(&(0..sums.len()).map(cost).collect::<Vec<_>>())?;
        }
        sums.iter_mut().enumerate().for_each(|(label, sum)| *sum += cost(label));
        if scope.is_empty() {
            self.constant.add(sums[0]);
        }
        Ok(())
    }

    fn shape(&self, scope: &[usize]) -> SmallVec<[usize; 4]> {
        scope.iter().map(|&variable| self.model.label_count(variable)).collect()
    }

    fn place(&mut self, scope: &[usize], mut weight: f64, mut shared: SharedCosts) -> Result<(), String> {
        if shared.id as usize >= self.model.library.len() {
            return Err("its costs were shared by another builder".to_owned());
        }
        let costs = self.model.library.get(shared.id);
        self.check_fit(scope, weight, costs, shared.pair_shape)?;
        if scope.len() < 2 {
            let shape = self.shape(scope);
            let values = tabulate(&shape, |labels| costs.at(labels));
            return self.fold(scope, weight, Costs::Table { shape: &shape, values: &values });
        }
        let mut sorted: SmallVec<[u32; 4]> = scope.iter().map(|&variable| variable as u32).collect();
        if !scope.is_sorted_by(|a, b| a < b) {
            sorted.sort_unstable();
            if let Some(pair) = sorted.windows(2).find(|pair| pair[0] == pair[1]) {
                return Err(format!("it names variable {} twice", pair[0]));
            }
            shared = self.transpose(scope, shared);
        }
        let (magnitude, forbids) = self.extents[shared.id as usize];
        if forbids && weight < 0.0 {
            return Err("a negative weight turns its forbidden tuples into -inf".to_owned());
        } else if forbids && weight == 0.0 {
            (shared, weight) = (self.constraints_of(shared.id), 1.0);
        } else if (weight * shared.scale).abs() * magnitude > MAX_COST {
            return Err(format!("its weighted costs exceed {MAX_COST:e}"));
        }
        if self.model.factors.variables.len() + scope.len() > MAX_COUNT {
            return Err("the scopes hold over 2^31 variables in all".to_owned());
        }
        self.constant.add(weight * shared.offset);
        self.model.factors.push(&sorted, weight * shared.scale, shared.id);
        Ok(())
    }

    /// The same function of the sorted scope.
    fn transpose(&mut self, scope: &[usize], shared: SharedCosts) -> SharedCosts {
        let costs @ Costs::Table { shape, .. } = self.model.library.get(shared.id) else { return shared };
        let mut axes: SmallVec<[usize; 4]> = (0..scope.len()).collect();
        axes.sort_unstable_by_key(|&axis| scope[axis]);
        if let Some(&known) = self.transposed.get(&(shared.id, axes.clone())) {
            return known;
        }
        let shape: Vec<usize> = axes.iter().map(|&axis| shape[axis]).collect();
        let mut original = vec![0; axes.len()];
        let values = tabulate(&shape, |labels| {
            axes.iter().zip(labels).for_each(|(&axis, &label)| original[axis] = label);
            costs.at(&original)
        });
        let transposed = self.store(Costs::Table { shape: &shape, values: &values });
        self.transposed.insert((shared.id, axes), transposed);
        transposed
    }

    /// The function with every finite cost set to 0.
    fn constraints_of(&mut self, id: u32) -> SharedCosts {
        match self.model.library.get(id) {
            Costs::Table { shape, values } => {
                let (shape, values): (_, Vec<f64>) =
                    (shape.to_vec(), values.iter().map(|&cost| weigh(0.0, cost)).collect());
                self.store(Costs::Table { shape: &shape, values: &values })
            }
            costs => self.store(weighted_potts([(0.0, costs)].into_iter())),
        }
    }

    /// Adds one factor for a group of `source`'s factors with the same scope.
    fn place_sum(&mut self, source: &Factors, group: &[usize]) -> Result<(), String> {
        let first = group[0];
        if group.len() == 1 {
            self.model.factors.push(source.scope(first), source.weights[first], source.functions[first]);
            return Ok(());
        }
        let scope: Vec<usize> = source.scope(first).iter().map(|&variable| variable as usize).collect();
        let terms =
            || group.iter().map(|&at| (source.weights[at], self.model.library.get(source.functions[at])));
        let (weight, sum) = if group.iter().all(|&at| source.functions[at] == source.functions[first]) {
            let same = SharedCosts { id: source.functions[first], scale: 1.0, offset: 0.0, pair_shape: None };
            (terms().map(|(weight, _)| weight).sum(), same)
        } else if terms().all(|(_, costs)| matches!(costs, Costs::Potts { .. })) {
            (1.0, self.store(weighted_potts(terms())))
        } else {
            let shape = self.shape(&scope);
            let dense = terms().any(|(_, costs)| matches!(costs, Costs::Table { .. }));
            if !dense && shape.iter().fold(1usize, |len, &size| len.saturating_mul(size)) > MAX_SUMMED_TABLE {
                return Err(format!("it needs a table of over {MAX_SUMMED_TABLE} entries"));
            }
            let values =
                tabulate(&shape, |labels| terms().map(|(weight, costs)| weight * costs.at(labels)).sum());
            (1.0, self.store(Costs::Table { shape: &shape, values: &values }))
        };
        self.place(&scope, weight, sum)
    }
}

/// `weight * cost`, except that a weight of 0 keeps an infinity.
fn weigh(weight: f64, cost: f64) -> f64 {
    if weight == 0.0 && cost == f64::INFINITY { cost } else { weight * cost }
}

fn weighted_potts<'a>(terms: impl Iterator<Item = (f64, Costs<'a>)>) -> Costs<'static> {
    let (equal, unequal) = terms.fold((0.0, 0.0), |(equal, unequal), (weight, costs)| {
        (equal + weigh(weight, costs.at_pair(0, 0)), unequal + weigh(weight, costs.at_pair(0, 1)))
    });
    Costs::Potts { equal, unequal }
}

fn check_function(costs: Costs<'_>) -> Result<(), String> {
    match costs {
        Costs::Table { shape, values } => {
            if shape.iter().try_fold(1usize, |len, &size| len.checked_mul(size)) != Some(values.len()) {
                return Err(format!("a table of shape {shape:?} cannot have {} entries", values.len()));
            }
            check_costs(values)
        }
        Costs::Potts { equal, unequal } => check_costs(&[equal, unequal]),
        Costs::Linear { truncation } | Costs::Quadratic { truncation } if truncation >= 0.0 => Ok(()),
        _ => Err("the truncation is negative or NaN".to_owned()),
    }
}
