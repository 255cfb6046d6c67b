//! The edges at each variable: those of a grid without a record for each, and others in compressed rows.

use mrf_core::plumbing::{self, GridEdges, as_distance};
use mrf_core::{Costs, Model};
use std::sync::Arc;

/// An edge as one of its variables sees it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Neighbour {
    /// The edge's number, below [`Edges::edge_numbers`].
    pub edge: usize,
    /// Its other variable.
    pub other: usize,
    /// What multiplies [`Edges::distance`].
    pub weight: f64,
}

#[derive(Debug)]
struct List {
    /// Edges are numbered in the order of their scopes, so those to later variables follow each other.
    later_starts: Vec<u32>,
    seconds: Vec<u32>,
    weights: Vec<f64>,
    earlier_starts: Vec<u32>,
    /// Edge and first variable.
    earlier: Vec<[u32; 2]>,
}

#[derive(Debug)]
enum Layout {
    /// Edge `v * directions + d` leaves variable v in direction d. Some numbers have no edge.
    Grid(Arc<GridEdges>),
    List(List),
}

/// The factors of a [`Pairwise`](crate::Pairwise) model. It borrows nothing, so a solution can keep it.
#[derive(Debug)]
pub struct Edges {
    variables: usize,
    labels: usize,
    distance: Costs<'static>,
    /// What a Potts function charges, which multiplies the stored weights.
    scale: f64,
    largest_weight: f64,
    largest_degree: usize,
    layout: Layout,
}

/// Why a model is not [`Pairwise`](crate::Pairwise).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Some variable has no allowed label, or the constant is infinite. Only this says anything of feasibility.
    Infeasible,
    /// What the model lacks, as a clause.
    Shape(&'static str),
}

const NO_DISTANCE: Refusal = Refusal::Shape("the edges do not share one Potts, linear or quadratic cost");
const REPELS: Refusal = Refusal::Shape("an edge repels");

impl Edges {
    /// The bounds assume that an edge is symmetric, is nowhere negative, and costs nothing for equal labels.
    pub(super) fn of(model: &Model) -> Result<Self, Refusal> {
        let variables = model.variable_count();
        if model.max_arity() != 2 {
            return Err(Refusal::Shape("the model has no edges, or has larger factors"));
        }
        let labels = model.label_count(0);
        let grid = plumbing::grid(model);
        if labels < 2
            || (grid.is_none() && (0..variables).any(|variable| model.label_count(variable) != labels))
        {
            return Err(Refusal::Shape("the variables do not all have the same two or more labels"));
        }
        let costs = grid.map_or_else(|| model.factor(0).costs(), |(_, costs)| costs);
        let (mut constant, mut scale, distance) = as_distance(costs).ok_or(NO_DISTANCE)?;
        let edges = if let Some((grid, _)) = grid {
            let [first, second] = grid.weight_range().map(|weight| scale * weight);
            (first.min(second) >= 0.0).then_some(()).ok_or(REPELS)?;
            let layout = Layout::Grid(grid.clone());
            let (largest_weight, largest_degree) = (first.max(second), 2 * grid.offsets().len());
            Self { largest_degree, variables, labels, distance, scale, largest_weight, layout }
        } else {
            let (mut id, mut weights) =
                (model.factor(0).costs_id(), Vec::with_capacity(model.factor_count()));
            for factor in model.factors() {
                if std::mem::replace(&mut id, factor.costs_id()) != id {
                    let own =
                        as_distance(factor.costs()).filter(|own| own.2 == distance).ok_or(NO_DISTANCE)?;
                    (constant, scale) = (constant.abs() + own.0.abs(), own.1);
                }
                weights.push(Some(scale * factor.weight()).filter(|&weight| weight >= 0.0).ok_or(REPELS)?);
            }
            let scopes = || model.factors().map(|factor| [factor.scope()[0], factor.scope()[1]]);
            Self::listed(variables, labels, distance, List::new(variables, scopes, weights))
        };
        if constant == 0.0 { Ok(edges) } else { Err(Refusal::Shape("an edge charges for equal labels")) }
    }

    fn listed(variables: usize, labels: usize, distance: Costs<'static>, list: List) -> Self {
        let degree = |starts: &[u32], variable: usize| (starts[variable + 1] - starts[variable]) as usize;
        let degrees = (0..variables).map(|v| degree(&list.later_starts, v) + degree(&list.earlier_starts, v));
        let largest_degree = degrees.max().unwrap_or(0);
        let largest_weight = list.weights.iter().copied().fold(0.0, f64::max);
        Self {
            variables,
            labels,
            distance,
            scale: 1.0,
            largest_weight,
            largest_degree,
            layout: Layout::List(list),
        }
    }

    /// At least the number of edges at any variable.
    pub fn largest_degree(&self) -> usize {
        self.largest_degree
    }

    /// The number of variables.
    #[inline(always)]
    pub fn variables(&self) -> usize {
        self.variables
    }

    /// The label count of every variable.
    #[inline(always)]
    pub fn labels(&self) -> usize {
        self.labels
    }

    /// [`Costs::POTTS`], or linear or quadratic costs.
    #[inline(always)]
    pub fn distance(&self) -> Costs<'static> {
        self.distance
    }

    /// The unweighted cost of labels that lie this far apart.
    #[inline(always)]
    pub fn cost(&self, apart: usize) -> f64 {
        plumbing::detached_factor(1.0, self.distance).pair_cost(0, apart)
    }

    /// The largest weight.
    pub fn largest_weight(&self) -> f64 {
        self.largest_weight
    }

    /// One more than the highest number that an edge can have.
    pub fn edge_numbers(&self) -> usize {
        self.first_edge(self.variables)
    }

    /// The edges from a variable to later ones are numbered from here to before the next variable's.
    #[inline(always)]
    pub fn first_edge(&self, variable: usize) -> usize {
        match &self.layout {
            Layout::Grid(grid) => variable * grid.offsets().len(),
            Layout::List(list) => list.later_starts[variable] as usize,
        }
    }

    /// The offset of each direction, if the edges are a grid's.
    pub fn grid_offsets(&self) -> Option<&[usize]> {
        match &self.layout {
            Layout::Grid(grid) => Some(grid.offsets()),
            Layout::List(_) => None,
        }
    }

    /// For a grid: writes the weights in one direction of the variables from `first` on; 0 where there is no edge.
    #[inline(always)]
    pub fn read_grid_weights(&self, first: usize, direction: usize, out: &mut [f64]) {
        if let Layout::Grid(grid) = &self.layout {
            grid.read_weights(first, direction, out);
            for weight in out.iter_mut() {
                *weight *= self.scale;
            }
        }
    }

    /// Visits all of a variable's edges, in the order of their scopes.
    #[inline(always)]
    pub fn for_each_at(&self, variable: usize, mut visit: impl FnMut(Neighbour)) {
        self.for_each_earlier(variable, &mut visit);
        self.for_each_later(variable, visit);
    }

    /// Visits a variable's edges to later variables, in the order of their scopes.
    #[inline(always)]
    pub fn for_each_later(&self, variable: usize, mut visit: impl FnMut(Neighbour)) {
        match &self.layout {
            Layout::Grid(grid) => {
                for (direction, &offset) in grid.offsets().iter().enumerate() {
                    if grid.has_edge(variable, direction) {
                        let edge = variable * grid.offsets().len() + direction;
                        let weight = grid.weight(variable, direction);
                        visit(Neighbour { edge, other: variable + offset, weight: self.scale * weight });
                    }
                }
            }
            Layout::List(list) => {
                for edge in list.later_starts[variable] as usize..list.later_starts[variable + 1] as usize {
                    visit(Neighbour { edge, other: list.seconds[edge] as usize, weight: list.weights[edge] });
                }
            }
        }
    }

    /// Visits a variable's edges to earlier variables, in the order of their scopes.
    #[inline(always)]
    pub fn for_each_earlier(&self, variable: usize, mut visit: impl FnMut(Neighbour)) {
        match &self.layout {
            Layout::Grid(grid) => {
                for (direction, &offset) in grid.offsets().iter().enumerate().rev() {
                    if offset <= variable && grid.has_edge(variable - offset, direction) {
                        let other = variable - offset;
                        let edge = other * grid.offsets().len() + direction;
                        let weight = grid.weight(other, direction);
                        visit(Neighbour { edge, other, weight: self.scale * weight });
                    }
                }
            }
            Layout::List(list) => {
                let own = list.earlier_starts[variable] as usize..list.earlier_starts[variable + 1] as usize;
                for &[edge, other] in &list.earlier[own] {
                    visit(Neighbour {
                        edge: edge as usize,
                        other: other as usize,
                        weight: list.weights[edge as usize],
                    });
                }
            }
        }
    }

    /// Whether messages for the edges of one mean the same for those of the other.
    pub fn has_same_scopes(&self, other: &Edges) -> bool {
        (self.variables, self.labels) == (other.variables, other.labels)
            && match (&self.layout, &other.layout) {
                (Layout::Grid(a), Layout::Grid(b)) => Arc::ptr_eq(a, b) || a.has_same_edges(b),
                (Layout::List(a), Layout::List(b)) => {
                    (&a.later_starts, &a.seconds) == (&b.later_starts, &b.seconds)
                }
                _ => false,
            }
    }

    /// The number of messages of a [`FactorGraph`](crate::FactorGraph) with these edges.
    pub fn message_count(&self) -> usize {
        let edges = match &self.layout {
            Layout::Grid(grid) => grid.count(),
            Layout::List(list) => list.seconds.len(),
        };
        2 * edges * self.labels
    }
}

impl List {
    /// `scopes` yields them in sorted order.
    fn new<I: Iterator<Item = [u32; 2]>>(
        variables: usize,
        scopes: impl Fn() -> I,
        weights: Vec<f64>,
    ) -> Self {
        let mut later_starts = vec![0u32; variables + 1];
        let mut earlier_starts = vec![0u32; variables + 1];
        for [first, second] in scopes() {
            later_starts[first as usize + 1] += 1;
            earlier_starts[second as usize + 1] += 1;
        }
        for variable in 0..variables {
            later_starts[variable + 1] += later_starts[variable];
            earlier_starts[variable + 1] += earlier_starts[variable];
        }
        let mut earlier = vec![[0; 2]; weights.len()];
        let mut next = earlier_starts.clone();
        for ([first, second], edge) in scopes().zip(0..) {
            earlier[next[second as usize] as usize] = [edge, first];
            next[second as usize] += 1;
        }
        let seconds = scopes().map(|[_, second]| second).collect();
        Self { later_starts, seconds, weights, earlier_starts, earlier }
    }
}
