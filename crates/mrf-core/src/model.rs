//! The validated model.

use crate::costs::Kind;
use crate::edge_list::edge_list;
use crate::error::check_costs;
use crate::grid_edges::GridEdges;
use crate::library::Library;
use crate::mask::Mask;
use crate::names::Names;
use crate::rounding::Rounding;
use crate::unaries::Unaries;
use crate::{Costs, Error};
use smallvec::SmallVec;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

/// What is [counted](mrf_stop::count) for looking up a term or an edge. So every pass over a model can be cut off.
pub const VISIT_WORK: usize = 8;

/// Factors as flat arrays.
#[derive(Clone, Debug)]
pub(crate) struct Factors {
    pub(crate) starts: Vec<u32>,
    pub(crate) variables: Vec<u32>,
    pub(crate) weights: Vec<f64>,
    pub(crate) functions: Vec<u32>,
}

impl Factors {
    pub(crate) fn new() -> Self {
        Self { starts: vec![0], variables: Vec::new(), weights: Vec::new(), functions: Vec::new() }
    }

    #[inline(always)]
    pub(crate) fn scope(&self, factor: usize) -> &[u32] {
        &self.variables[self.starts[factor] as usize..self.starts[factor + 1] as usize]
    }

    /// Makes room for so many more over two variables.
    pub(crate) fn reserve(&mut self, edges: usize) {
        self.starts.reserve_exact(edges);
        self.variables.reserve_exact(2 * edges);
        self.weights.reserve_exact(edges);
        self.functions.reserve_exact(edges);
    }

    #[inline]
    pub(crate) fn push(&mut self, scope: &[u32], weight: f64, function: u32) {
        match *scope {
            // A copy of unknown length would be a call.
            [first, second] => self.variables.extend([first, second]),
            _ => self.variables.extend_from_slice(scope),
        }
        self.starts.push(self.variables.len() as u32);
        self.weights.push(weight);
        self.functions.push(function);
    }
}

/// Factors that are the edges of a grid: one cost function, and one label count for all variables.
#[derive(Clone, Debug)]
pub(crate) struct Grid {
    pub(crate) edges: Arc<GridEdges>,
    pub(crate) function: u32,
}

/// An energy to minimise: a constant, a cost per label, and factors over two or more variables.
///
/// Factors are sorted by scope, and only counts can share one with others. Values per label, such as unary
/// costs and node marginals, lie end to end in one slice; [`label_range`](Self::label_range) finds a variable's part.
/// Methods that return no `Result` panic, as slices do, on an index out of range.
#[derive(Clone, Debug)]
pub struct Model {
    pub(crate) label_starts: Vec<u32>,
    pub(crate) unaries: Unaries,
    pub(crate) constant: f64,
    /// A grid's are listed only when they are asked for.
    pub(crate) factors: OnceLock<Factors>,
    pub(crate) grid: Option<Grid>,
    pub(crate) library: Arc<Library>,
    pub(crate) forbids_tuples: bool,
    pub(crate) grid_shape: Option<Vec<usize>>,
    pub(crate) mask: Option<Arc<Mask>>,
    pub(crate) energy_limit: Option<f64>,
    pub(crate) maximizes: bool,
    pub(crate) names: Arc<Names>,
    pub(crate) typical_cost: OnceLock<f64>,
    /// What the typical cost is multiplied by: 1 outside tests.
    pub(crate) misjudgement: f64,
    pub(crate) rounding: Rounding,
    /// See [`generations`](crate::plumbing::generations).
    pub(crate) generations: Option<Arc<Vec<u32>>>,
}

impl Model {
    pub(crate) fn without_factors(label_starts: Vec<u32>, unaries: impl Into<Unaries>) -> Self {
        Self {
            label_starts,
            unaries: unaries.into(),
            constant: 0.0,
            factors: Factors::new().into(),
            grid: None,
            library: Arc::default(),
            forbids_tuples: false,
            grid_shape: None,
            mask: None,
            energy_limit: None,
            maximizes: false,
            names: Arc::default(),
            typical_cost: OnceLock::new(),
            misjudgement: 1.0,
            rounding: Rounding::default(),
            generations: None,
        }
    }

    #[inline(always)]
    pub(crate) fn list(&self) -> &Factors {
        self.factors.get_or_init(|| self.list_grid())
    }

    /// The list, for a change after which the factors may be no grid.
    #[inline]
    pub(crate) fn list_mut(&mut self) -> &mut Factors {
        self.list();
        self.grid = None;
        self.factors.get_mut().expect("the factors were just listed")
    }

    #[cold]
    fn list_grid(&self) -> Factors {
        let mut factors = Factors::new();
        if let Some(Grid { edges, function }) = &self.grid {
            factors.reserve(edges.count());
            for (variable, direction) in edges.iter() {
                let scope = [variable as u32, edges.later(variable, direction) as u32];
                factors.push(&scope, edges.weight(variable, direction), *function);
            }
        }
        factors
    }

    /// The number of variables.
    #[inline]
    pub fn variable_count(&self) -> usize {
        self.label_starts.len() - 1
    }

    /// The number of factors over two or more variables.
    #[inline]
    pub fn factor_count(&self) -> usize {
        self.grid.as_ref().map_or_else(|| self.list().weights.len(), |grid| grid.edges.count())
    }

    /// The number of labels of a variable.
    #[inline(always)]
    pub fn label_count(&self, variable: usize) -> usize {
        (self.label_starts[variable + 1] - self.label_starts[variable]) as usize
    }

    /// Where a variable's labels lie among all labels.
    #[inline(always)]
    pub fn label_range(&self, variable: usize) -> Range<usize> {
        self.label_starts[variable] as usize..self.label_starts[variable + 1] as usize
    }

    /// The cost that every labelling pays.
    pub fn constant(&self) -> f64 {
        self.constant
    }

    /// One factor. A grid makes its list of factors, of 24 bytes each, when one is first asked for.
    #[inline(always)]
    pub fn factor(&self, index: usize) -> Factor<'_> {
        mrf_stop::count(VISIT_WORK);
        let factors = self.list();
        let (scope, weight, function) =
            (factors.scope(index), factors.weights[index], factors.functions[index]);
        Factor { scope, weight, function, costs: self.library.get(function) }
    }

    /// All factors, in order.
    #[inline]
    pub fn factors(&self) -> impl ExactSizeIterator<Item = Factor<'_>> {
        (0..self.factor_count()).map(
            #[inline(always)]
            |index| self.factor(index),
        )
    }

    /// The most variables in one factor; 0 if there is no factor.
    pub fn max_arity(&self) -> usize {
        if self.grid.is_some() || edge_list(self).is_some_and(|list| !list.scopes.is_empty()) {
            return 2;
        }
        self.list().starts.windows(2).map(|pair| (pair[1] - pair[0]) as usize).max().unwrap_or(0)
    }

    /// The largest label count among a factor's variables.
    #[doc(hidden)]
    #[inline]
    pub fn most_labels(&self, factor: &Factor<'_>) -> usize {
        factor.scope.iter().map(|&variable| self.label_count(variable as usize)).max().unwrap_or(1)
    }

    /// Whether a factor forbids some combination of labels.
    pub fn forbids_tuples(&self) -> bool {
        self.forbids_tuples
    }

    /// The shape in which the variables lie, row by row, if the model is a grid.
    pub fn grid_shape(&self) -> Option<&[usize]> {
        self.grid_shape.as_deref()
    }

    /// If only some cells of that grid hold a variable: whether each does, row by row. Variables are numbered in that
    /// order, and skip the other cells.
    pub fn grid_mask(&self) -> Option<&[bool]> {
        self.mask.as_ref().map(|mask| &mask.is_inside[..])
    }

    /// The energy at or above which the model's source accepts no labelling, such as a wcsp file's bound.
    /// Solvers return no such labelling, and marginals leave them out. [`energy`](Self::energy) is just the sum.
    pub fn energy_limit(&self) -> Option<f64> {
        self.energy_limit
    }

    /// Whether the model was given as a value to maximise. That value is minus the energy, and all costs that the
    /// model shows are minus the scores that it was given.
    pub fn maximizes(&self) -> bool {
        self.maximizes
    }

    /// Replaces the unary costs of a variable.
    pub fn set_unary(&mut self, variable: usize, costs: &[f64]) -> Result<(), Error> {
        let fault = |cause| Error::Variable { index: variable, cause: self.located(cause, &[variable]) };
        self.checked_label(variable, 0)?;
        let range = self.label_range(variable);
        if costs.len() != range.len() {
            return Err(fault(format!("there are {} costs for {} labels", costs.len(), range.len())));
        }
        check_costs(costs).map_err(fault)?;
        self.unaries_mut()[range].copy_from_slice(costs);
        self.typical_cost = OnceLock::new();
        Ok(())
    }

    /// Conditions on evidence: forbids every other label of the variable.
    pub fn observe(&mut self, variable: usize, label: usize) -> Result<(), Error> {
        self.checked_label(variable, label)?;
        self.forbid_others(variable, label);
        self.typical_cost = OnceLock::new();
        Ok(())
    }

    #[inline]
    pub(crate) fn checked_label(&self, variable: usize, label: usize) -> Result<(), Error> {
        let cause = if variable >= self.variable_count() {
            format!("the model has only {} variables", self.variable_count())
        } else if label >= self.label_count(variable) {
            format!("label {label} is not among its {} labels", self.label_count(variable))
        } else {
            return Ok(());
        };
        Err(Error::Variable { index: variable, cause: self.located(cause, &[variable]) })
    }
}

/// Models are equal when their variables, costs and structure are.
impl PartialEq for Model {
    fn eq(&self, other: &Self) -> bool {
        let parts = |factor: Factor<'_>| (factor.scope.to_vec(), factor.weight);
        (&self.label_starts, self.unaries(), self.constant)
            == (&other.label_starts, other.unaries(), other.constant)
            && (&self.grid_shape, &self.mask, self.energy_limit)
                == (&other.grid_shape, &other.mask, other.energy_limit)
            && (self.maximizes, &self.names) == (other.maximizes, &other.names)
            && self.factor_count() == other.factor_count()
            && self.factors().zip(other.factors()).all(|(a, b)| parts(a) == parts(b) && a.costs == b.costs)
    }
}

/// A weighted cost function over two or more variables.
#[derive(Clone, Copy, Debug)]
pub struct Factor<'a> {
    scope: &'a [u32],
    weight: f64,
    function: u32,
    costs: Costs<'a>,
}

impl<'a> Factor<'a> {
    /// A pairwise factor that belongs to no model.
    #[inline(always)]
    pub(crate) fn detached(weight: f64, costs: Costs<'a>) -> Self {
        Self { scope: &[0, 1], weight, function: 0, costs }
    }

    /// The variables, in increasing order.
    #[inline(always)]
    pub fn scope(&self) -> &'a [u32] {
        self.scope
    }

    /// What the cost function is multiplied by. It is positive if the function forbids anything.
    #[inline(always)]
    pub fn weight(&self) -> f64 {
        self.weight
    }

    /// The cost function, without the weight.
    #[inline(always)]
    pub fn costs(&self) -> Costs<'a> {
        self.costs
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn kind(&self) -> Kind<'a> {
        self.costs.kind()
    }

    /// A number that the model's factors have in common exactly when they share a stored cost function.
    #[inline(always)]
    pub fn costs_id(&self) -> usize {
        self.function as usize
    }

    /// The weighted cost of one label for each variable of the scope.
    #[inline]
    pub fn cost(&self, labels: &[usize]) -> f64 {
        self.weight * self.kind().at(labels)
    }

    /// The weighted cost of two labels, for a factor over two variables.
    #[inline(always)]
    pub fn pair_cost(&self, first: usize, second: usize) -> f64 {
        self.weight * self.kind().at_pair(first, second)
    }

    /// The weighted cost under a labelling of the whole model.
    #[inline(always)]
    pub fn cost_in(&self, labelling: &[usize]) -> f64 {
        let label = |&variable: &u32| labelling[variable as usize];
        match self.scope {
            [u, v] => self.pair_cost(label(u), label(v)),
            scope => self.cost(&scope.iter().map(label).collect::<SmallVec<[usize; 8]>>()),
        }
    }
}
