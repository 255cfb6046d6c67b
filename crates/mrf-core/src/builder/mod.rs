//! The builder of models, which validates and stores what it is given.

mod placement;

use crate::changes::Earlier;
use crate::costs::OwnedCosts;
use crate::error::check_costs;
use crate::library::extent;
use crate::recognize::{Fit, recognize};
use crate::rounding::Entry;
use crate::tuples::tuple_count;
use crate::unaries::stored_unaries;
use crate::{Costs, Error, MAX_COST, Model};
use mrf_simd::ExactSum;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::collections::BTreeMap;
use std::sync::Arc;

/// Labels of all variables, and variables of all scopes, are counted in 32 bits.
pub(crate) const MAX_COUNT: usize = i32::MAX as usize;

/// The largest table that is made of functions that are none.
pub(crate) const LARGEST_MADE_TABLE: usize = 1 << 26;

type Axes = SmallVec<[usize; 4]>;

/// A cost function that one [`ModelBuilder`] has validated and stored.
#[derive(Clone, Copy, Debug)]
pub struct SharedCosts {
    /// The function as given is `scale * stored + offset`.
    pub(crate) id: u32,
    scale: f64,
    offset: f64,
    /// The shape of the table as given, where the stored function no longer has one.
    pub(crate) pair_shape: Option<[usize; 2]>,
    /// Whether recognising the structure moved an entry, within its rounding.
    rounded: bool,
    /// The most by which tabulating a sum moved one.
    error: f64,
}

impl SharedCosts {
    /// A stored function as it is.
    pub(crate) fn stored(id: u32) -> Self {
        Self { id, scale: 1.0, offset: 0.0, pair_shape: None, rounded: false, error: 0.0 }
    }

    pub(crate) fn is_as_given(&self) -> bool {
        self.scale == 1.0 && self.offset == 0.0 && !self.rounded
    }
}

/// Collects costs and makes a [`Model`]. Adding to the same variables twice sums the costs, exactly,
/// and rounds the sum once.
#[derive(Clone, Debug)]
pub struct ModelBuilder {
    pub(crate) model: Model,
    pub(crate) constant: ExactSum,
    /// The labels whose summed cost `f64` cannot hold, by their place among all labels.
    pub(crate) summed_labels: BTreeMap<usize, Entry>,
    /// Whether the unary costs are known to be valid, which saves a pass over them.
    pub(crate) are_unaries_checked: bool,
    /// Whether some table was rounded into a linear or quadratic function.
    pub(crate) reshaped: bool,
    pub(crate) keeps_tables: bool,
    pub(crate) keeps_sparse_edges: bool,
    pub(crate) added: usize,
    /// Stored functions by their hashes, and how many of the latest it remembers at most.
    pub(crate) known: FxHashMap<u64, u32>,
    pub(crate) most_known: usize,
    /// Per stored function: its largest finite magnitude, and whether it forbids anything.
    pub(crate) extents: Vec<(f64, bool)>,
    /// Whether what is added is negated, and the entries that new tables of the builder's own may still have.
    pub(crate) takes_scores: bool,
    pub(crate) spare_entries: usize,
    /// What whoever set that limit adds to the error.
    pub(crate) advice: &'static str,
    pub(crate) earlier: Option<Earlier>,
    /// By function, order of its axes and new shape.
    transposed: FxHashMap<(u32, Axes, Axes), SharedCosts>,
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
        Ok(Self::for_model(Model::without_factors(label_starts, vec![0.0; total])))
    }

    /// Makes the model one that [maximises](Model::maximizes): all that is added from here on are scores, of which
    /// more is better and `-inf` forbids. What was added before stays a cost, so it counts against the value.
    ///
    /// ```
    /// let mut builder = mrf_core::ModelBuilder::new(&[2])?.maximizing();
    /// builder.add_unary(0, &[1.0, 3.0])?;
    /// assert_eq!(builder.build()?.energy(&[1])?, -3.0);
    /// # Ok::<(), mrf_core::Error>(())
    /// ```
    #[must_use]
    pub fn maximizing(mut self) -> Self {
        (self.model.maximizes, self.takes_scores) = (true, true);
        self
    }

    /// Calls `add` with a sign and a function whose product is the cost of what was given.
    fn with_costs<T>(&mut self, given: Costs<'_>, add: impl FnOnce(&mut Self, f64, Costs<'_>) -> T) -> T {
        let kind = given.kind();
        if self.takes_scores && kind.is_given_by_costs() {
            let costs: Vec<f64> = kind.parameters().iter().map(|score| 0.0 - score).collect();
            add(self, 1.0, kind.with_parameters(&costs))
        } else {
            add(self, self.sign(), given)
        }
    }

    /// Pays for a table that the builder makes by transposing or summing.
    pub(crate) fn spend(&mut self, shape: &[usize]) -> Result<(), String> {
        let entries = tuple_count(shape);
        let past = || format!("its table of {entries} entries is past the limit on entries{}", self.advice);
        self.spare_entries = self.spare_entries.checked_sub(entries).ok_or_else(past)?;
        Ok(())
    }

    pub(crate) fn for_model(model: Model) -> Self {
        Self {
            model,
            constant: ExactSum::default(),
            summed_labels: BTreeMap::new(),
            are_unaries_checked: false,
            reshaped: false,
            keeps_tables: false,
            keeps_sparse_edges: false,
            added: 0,
            known: FxHashMap::default(),
            most_known: usize::MAX,
            extents: Vec::new(),
            takes_scores: false,
            spare_entries: usize::MAX,
            advice: "",
            earlier: None,
            transposed: FxHashMap::default(),
        }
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
        let added = self.with_costs(costs, |builder, sign, costs| {
            costs.kind().check()?;
            if scope.len() < 2 && !costs.kind().names_labels() {
                builder
                    .check_fit(scope, weight, costs, None)
                    .and_then(|()| builder.fold(scope, weight, costs))
            } else {
                let shared = builder.store(costs);
                builder.place(scope, sign * weight, shared)
            }
        });
        self.number(scope, added)
    }

    /// Stores a cost function for many factors, so that adding each takes constant time.
    pub fn share(&mut self, costs: Costs<'_>) -> Result<SharedCosts, Error> {
        self.with_costs(costs, |builder, sign, costs| {
            costs.kind().check().map_err(Error::Invalid)?;
            let shared = builder.store(costs);
            Ok(SharedCosts { scale: sign * shared.scale, ..shared })
        })
    }

    /// Like [`add_factor`](Self::add_factor), for a function from this builder's [`share`](Self::share).
    pub fn add_shared(&mut self, scope: &[usize], weight: f64, costs: SharedCosts) -> Result<(), Error> {
        let added = self.place(scope, weight, costs);
        self.number(scope, added)
    }

    /// [`add_shared`](Self::add_shared) for each of some edges. An error comes with its edge's place among them.
    pub(crate) fn add_edges(
        &mut self,
        scopes: &[[usize; 2]],
        weights: &[f64],
        shared: SharedCosts,
    ) -> Result<(), (usize, Error)> {
        self.model.list_mut().reserve(scopes.len());
        let variables = self.model.variable_count();
        // The label counts of an edge that was stored as it was given. Others like it need only their weights checked.
        let mut known = None;
        for (place, (&[u, v], &weight)) in scopes.iter().zip(weights).enumerate() {
            let counts =
                (u != v && u.max(v) < variables).then(|| [u, v].map(|own| self.model.label_count(own)));
            if let Some((shape, is_symmetric)) = known
                && counts == Some(shape)
                && (u < v || is_symmetric)
                && self.is_plain_weight(weight, shared)
                && 2 + self.model.list().variables.len() <= MAX_COUNT
            {
                self.model.list_mut().push(&[u.min(v) as u32, u.max(v) as u32], weight, shared.id);
                self.added += 1;
                continue;
            }
            self.add_shared(&[u, v], weight, shared).map_err(|error| (place, error))?;
            let kind = self.model.library.get(shared.id).kind();
            let is_plain = shared.is_as_given() && shared.error == 0.0 && !kind.names_labels();
            known = counts.filter(|_| is_plain).map(|counts| (counts, kind.is_symmetric()));
        }
        Ok(())
    }

    /// Whether a weight neither fails nor changes a function.
    #[inline]
    fn is_plain_weight(&self, weight: f64, shared: SharedCosts) -> bool {
        let (magnitude, forbids) = self.extents[shared.id as usize];
        weight.abs() * magnitude <= MAX_COST && (weight > 0.0 || !forbids)
    }

    /// Sets [`Model::energy_limit`].
    pub fn set_energy_limit(&mut self, limit: f64) {
        self.model.energy_limit = Some(limit).filter(|limit| limit.is_finite());
    }

    /// Finishes the model.
    pub fn build(mut self) -> Result<Model, Error> {
        if self.model.grid.is_none() {
            self.merge_factors()?;
            self.model.recognize_grid();
        }
        self.finish_unaries();
        self.model.generations = self.earlier.take().and_then(|earlier| earlier.generations_of(&self.model));
        let unchecked = if self.are_unaries_checked { &[] } else { stored_unaries(&self.model)[0] };
        check_costs(&[self.model.constant]).and(check_costs(unchecked)).map_err(Error::Invalid)?;
        let forbids = |&id: &u32| self.extents[id as usize].1;
        self.model.forbids_tuples = match &self.model.grid {
            Some(grid) => extent(self.model.library.get(grid.function)).1,
            None => self.model.list().functions.iter().any(forbids),
        };
        Ok(self.model)
    }

    pub(crate) fn number(&mut self, scope: &[usize], added: Result<(), String>) -> Result<(), Error> {
        let index = self.added;
        self.added += 1;
        added.map_err(|cause| Error::Factor {
            index,
            scope: scope.to_vec(),
            cause: self.model.located(cause, scope),
        })
    }

    pub(crate) fn store(&mut self, costs: Costs<'_>) -> SharedCosts {
        let sorted = costs.kind().sorted(|position| position);
        let (mut stored, mut shared) =
            (sorted.as_ref().map_or(costs, OwnedCosts::costs), SharedCosts::stored(0));
        if let Costs::Table { shape, values } = costs
            && !self.keeps_tables
        {
            match recognize(shape, values) {
                Some(found) if found.fit == Fit::Loose => self.model.rounding.revised = true,
                Some(found) => {
                    stored = found.costs;
                    (shared.scale, shared.offset) = (found.scale, found.offset);
                    shared.pair_shape = Some([shape[0], shape[1]]);
                    shared.rounded = found.fit == Fit::Rounded;
                }
                None => {}
            }
        }
        if self.known.len() >= self.most_known {
            self.known.clear();
        }
        shared.id = Arc::make_mut(&mut self.model.library).intern(stored, &mut self.known);
        if shared.id as usize == self.extents.len() {
            self.extents.push(extent(stored));
        }
        shared
    }

    pub(crate) fn check_fit(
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
        // A table in which a structure was recognised still has its shape.
        let given = pair.as_ref().map_or(costs, |shape| Costs::Table { shape, values: &[] });
        match *scope {
            [u, v] => given.kind().check_shape(&[self.model.label_count(u), self.model.label_count(v)])?,
            _ => given.kind().check_shape(&self.shape(scope))?,
        }
        if weight.is_finite() { Ok(()) } else { Err(format!("the weight is {weight}")) }
    }

    pub(crate) fn shape(&self, scope: &[usize]) -> Axes {
        scope.iter().map(|&variable| self.model.label_count(variable)).collect()
    }
}
