//! The edges at each variable: those of a grid without a record for each, and others in compressed rows.

use super::cliques::{Cliques, Member};
use super::functions::Functions;
use super::list::List;
use crate::error_bound::COST_ERROR;
use mrf_core::plumbing::{self, GridEdges};
use mrf_core::{Costs, Factor, Model};
use std::sync::Arc;

/// An edge as one of its variables sees it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Neighbour {
    /// The edge's number, below [`Edges::edge_numbers`].
    pub edge: usize,
    /// Its other variable.
    pub other: usize,
    /// What multiplies its cost function.
    pub weight: f64,
}

impl Neighbour {
    /// The labels of the `variable` at this edge and of the other one, in the order of the edge's scope.
    #[inline(always)]
    pub fn tuple(self, variable: usize, own: usize, other: usize) -> [usize; 2] {
        if variable < self.other { [own, other] } else { [other, own] }
    }
}

/// A factor at a variable.
#[derive(Clone, Copy)]
pub(super) enum Incidence {
    Edge(Neighbour),
    Clique(Member),
}

#[derive(Debug)]
enum Layout {
    /// Edge `v * directions + d` leaves variable v in direction d. Some numbers have no edge.
    Grid(Arc<GridEdges>),
    List(List),
}

#[derive(Debug)]
enum FunctionIds {
    One(usize),
    /// By edge number.
    Each(Vec<u32>),
}

/// The factors of a [`Pairwise`](crate::Pairwise) model. It borrows nothing, so a solution can keep it.
#[derive(Debug)]
pub struct Edges {
    variables: usize,
    labels: usize,
    pub(super) functions: Functions,
    ids: FunctionIds,
    /// The least and the largest.
    weight_range: [f64; 2],
    largest_degree: usize,
    longest_edge: usize,
    layout: Layout,
    cliques: Cliques,
}

/// Why a model is not [`Pairwise`](crate::Pairwise).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Some variable has no allowed label, some edge no allowed pair, or the constant is infinite. Only this says
    /// anything of feasibility.
    Infeasible,
    /// What the model lacks, as a clause.
    Shape(&'static str),
}

impl Edges {
    pub(super) fn of(model: &Model) -> Result<Self, Refusal> {
        if !Cliques::may_have(model) {
            return Self::of_pairs(model);
        }
        let cliques = Cliques::of(model).ok_or(Refusal::Shape(
            "the costs of some count per label are not two lines, or label counts differ",
        ))?;
        if plumbing::Presolve::has_sparse_edges(model) {
            return Err(Refusal::Shape("an edge has a sparse table"));
        }
        Ok(Self { cliques, ..Self::of_pairs(&plumbing::edges_alone(model))? })
    }

    fn of_pairs(model: &Model) -> Result<Self, Refusal> {
        let variables = model.variable_count();
        if model.max_arity() != 2 {
            return Err(Refusal::Shape("the model has no edges, or has larger factors"));
        }
        let grid = plumbing::grid(model).map(|(grid, _)| grid.clone());
        let layout = match grid.or_else(|| plumbing::grid_of_factors(model).map(Arc::new)) {
            Some(grid) => Layout::Grid(grid),
            None => Layout::List(List::new(model)),
        };
        let (labels, largest_degree, weight_range) = match &layout {
            Layout::Grid(grid) => (model.label_count(0), 2 * grid.directions(), grid.weight_range()),
            Layout::List(list) => {
                let labels = (0..variables).map(|variable| model.label_count(variable)).max().unwrap_or(0);
                let extend =
                    |[least, largest]: [f64; 2], &weight: &f64| [least.min(weight), largest.max(weight)];
                (labels, list.largest_degree(), list.weights.iter().fold([f64::MAX, f64::MIN], extend))
            }
        };
        let longest_edge = match &layout {
            Layout::Grid(grid) => grid.longest_offset(),
            Layout::List(list) => list.longest_edge,
        };
        let functions = Functions::new(plumbing::library(model), labels, weight_range[0] < 0.0);
        let ids = function_ids(model, &layout);
        let is_barred = |id: usize| functions.range(id)[0] == f64::INFINITY;
        let has_barred_edge = match &ids {
            FunctionIds::One(id) => is_barred(*id),
            FunctionIds::Each(ids) => ids.iter().any(|&id| is_barred(id as usize)),
        };
        let edges = Self {
            variables,
            labels,
            functions,
            ids,
            weight_range,
            largest_degree,
            longest_edge,
            layout,
            cliques: Cliques::default(),
        };
        if has_barred_edge { Err(Refusal::Infeasible) } else { Ok(edges) }
    }

    /// At least the number of edges at any variable.
    pub fn largest_degree(&self) -> usize {
        self.largest_degree
    }

    /// At least the difference between the numbers of any edge's variables.
    pub fn longest_edge(&self) -> usize {
        self.longest_edge
    }

    /// Whether each edge has a record, and so may lead anywhere.
    #[inline(always)]
    pub fn is_list(&self) -> bool {
        matches!(self.layout, Layout::List(_))
    }

    /// The number of variables.
    #[inline(always)]
    pub fn variables(&self) -> usize {
        self.variables
    }

    /// The largest label count.
    #[inline(always)]
    pub fn labels(&self) -> usize {
        self.labels
    }

    /// One more than the highest number of a cost function. Some numbers may be of no edge.
    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    /// The number of the cost function that all edges share, if they do.
    pub fn sole_function(&self) -> Option<usize> {
        if let FunctionIds::One(id) = self.ids { Some(id) } else { None }
    }

    /// The number of an edge's cost function.
    #[inline(always)]
    pub fn function(&self, edge: usize) -> usize {
        match &self.ids {
            FunctionIds::One(id) => *id,
            FunctionIds::Each(ids) => ids[edge] as usize,
        }
    }

    /// The cost function of this number. Its rows are the labels of an edge's earlier variable.
    #[inline(always)]
    pub fn costs(&self, function: usize) -> Costs<'_> {
        self.functions.costs(function)
    }

    /// Its least and its largest cost, which is infinite if it forbids a pair.
    #[inline(always)]
    pub fn extremes(&self, function: usize) -> [f64; 2] {
        self.functions.range(function)
    }

    /// An edge's weight and cost function.
    #[inline(always)]
    pub fn factor(&self, edge: Neighbour) -> Factor<'_> {
        plumbing::detached_factor(edge.weight, self.costs(self.function(edge.edge)))
    }

    /// The most by which two of an edge's weighted costs differ, with room for the rounding of each.
    #[inline(always)]
    pub fn range(&self, edge: Neighbour) -> f64 {
        let [least, largest] = self.extremes(self.function(edge.edge));
        edge.weight.abs() * (largest - least + COST_ERROR * (least.abs() + largest.abs()))
    }

    /// About the largest magnitude of an edge's least weighted cost.
    pub(super) fn largest_offset(&self) -> f64 {
        let [lowest, highest] = self.weight_range;
        let offset = |function| {
            let [least, largest] = self.extremes(function);
            let when_negative = if lowest < 0.0 { lowest * largest } else { 0.0 };
            Some((highest.max(0.0) * least).abs().max(when_negative.abs()))
                .filter(|offset| offset.is_finite())
        };
        let of_edges =
            (0..self.function_count()).filter(|&function| !self.costs(function).kind().names_labels());
        of_edges.filter_map(offset).fold(0.0, f64::max)
    }

    /// If all edges share a function that costs nothing for two equal labels, and no less for two others: what they
    /// charge for those per weight. It has the sign of the weights.
    pub fn attraction(&self) -> Option<f64> {
        let kind = self.costs(self.sole_function().filter(|_| self.labels == 2)?).kind();
        let apart = kind.at_pair(0, 1);
        let is_potts = [kind.at_pair(0, 0), kind.at_pair(1, 0), kind.at_pair(1, 1)] == [0.0, apart, 0.0];
        (is_potts && apart.is_finite() && self.weight_range.iter().all(|weight| weight * apart >= 0.0))
            .then_some(apart)
    }

    /// The least cost of an edge, as computed.
    #[inline]
    pub(crate) fn least_cost(&self, edge: Neighbour) -> f64 {
        edge.weight * self.extremes(self.function(edge.edge))[usize::from(edge.weight < 0.0)]
    }

    /// Whether any weight is negative.
    pub fn has_negative_weights(&self) -> bool {
        self.weight_range[0] < 0.0
    }

    /// The weight of all edges, if they have the same.
    pub fn sole_weight(&self) -> Option<f64> {
        (self.weight_range[0] == self.weight_range[1]).then_some(self.weight_range[0])
    }

    /// The largest magnitude of a weight.
    pub fn largest_weight(&self) -> f64 {
        self.weight_range[1].max(-self.weight_range[0])
    }

    /// One more than the highest number that an edge can have.
    pub fn edge_numbers(&self) -> usize {
        self.first_edge(self.variables)
    }

    /// The model's other factors.
    #[inline(always)]
    pub fn cliques(&self) -> &Cliques {
        &self.cliques
    }

    /// The numbers that messages can have: those of the edges, and then one for each member of a clique.
    pub fn message_numbers(&self) -> usize {
        self.edge_numbers() + self.cliques.member_count()
    }

    /// The edges from a variable to later ones are numbered from here to before the next variable's.
    #[inline(always)]
    pub fn first_edge(&self, variable: usize) -> usize {
        match &self.layout {
            Layout::Grid(grid) => variable * grid.directions(),
            Layout::List(list) => list.later_starts[variable] as usize,
        }
    }

    /// The offset of each direction, if the edges are those of a grid without a mask.
    pub fn grid_offsets(&self) -> Option<&[usize]> {
        match &self.layout {
            Layout::Grid(grid) => grid.offsets(),
            Layout::List(_) => None,
        }
    }

    /// That of the edge from a variable to a later one, if there is any.
    #[inline]
    pub(super) fn number_of(&self, first: usize, second: usize) -> Option<usize> {
        let place = match &self.layout {
            Layout::Grid(grid) => (0..grid.directions())
                .find(|&own| grid.has_edge(first, own) && grid.later(first, own) == second),
            Layout::List(list) => list.seconds[self.first_edge(first)..self.first_edge(first + 1)]
                .binary_search(&(second as u32))
                .ok(),
        };
        Some(self.first_edge(first) + place?)
    }

    pub(super) fn grid(&self) -> Option<&Arc<GridEdges>> {
        if let Layout::Grid(grid) = &self.layout { Some(grid) } else { None }
    }

    /// See [`GridEdges::shape_and_steps`].
    pub fn shape_and_steps(&self) -> Option<(&[usize], &[Vec<isize>])> {
        self.grid().map(|grid| grid.shape_and_steps())
    }

    /// See [`GridEdges::cells`].
    pub fn masked_cells(&self) -> Option<(&[u32], &[usize])> {
        if let Layout::Grid(grid) = &self.layout { grid.cells() } else { None }
    }

    /// For a grid: writes the weights in one direction of the variables from `first` on; 0 where there is no edge.
    #[inline(always)]
    pub fn read_grid_weights(&self, first: usize, direction: usize, out: &mut [f64]) {
        if let Layout::Grid(grid) = &self.layout {
            grid.read_weights(first, direction, out);
        }
    }

    /// The end of a variable's [run](GridEdges). In a list, each variable is a run of its own.
    #[inline(always)]
    pub fn run_end(&self, variable: usize) -> usize {
        match &self.layout {
            Layout::Grid(grid) => grid.run_end(variable),
            Layout::List(_) => variable + 1,
        }
    }

    /// By how much an edge's number exceeds that of the same edge one variable earlier in a run.
    #[inline(always)]
    pub fn run_stride(&self) -> usize {
        if let Layout::Grid(grid) = &self.layout { grid.directions() } else { 0 }
    }

    /// What a variable's edge becomes so many steps further in its run.
    #[inline(always)]
    pub fn along_run(&self, variable: usize, edge: Neighbour, steps: usize) -> Neighbour {
        let Layout::Grid(grid) = &self.layout else { return edge };
        let first = variable.min(edge.other);
        Neighbour {
            edge: edge.edge + steps * grid.directions(),
            other: edge.other + steps,
            weight: grid.weight(first + steps, edge.edge - first * grid.directions()),
        }
    }

    /// Visits all edges, each with its first variable, in whatever order is fastest.
    #[inline(always)]
    pub fn for_each_edge(&self, mut visit: impl FnMut(usize, Neighbour)) {
        match &self.layout {
            Layout::Grid(grid) => grid.for_each_run(
                #[inline(always)]
                |firsts, direction, second| {
                    for (first, other) in firsts.zip(second..) {
                        let (edge, weight) =
                            (first * grid.directions() + direction, grid.weight(first, direction));
                        visit(first, Neighbour { edge, other, weight });
                    }
                },
            ),
            Layout::List(_) => {
                for variable in 0..self.variables {
                    self.for_each_later(
                        variable,
                        #[inline(always)]
                        |edge| visit(variable, edge),
                    );
                }
            }
        }
    }

    /// Visits all of a variable's edges, in the order of their scopes.
    #[inline(always)]
    #[allow(clippy::redundant_closure, reason = "a call through a reference is not inlined")]
    pub fn for_each_at(&self, variable: usize, mut visit: impl FnMut(Neighbour)) {
        self.for_each_earlier(
            variable,
            #[inline(always)]
            |edge| visit(edge),
        );
        self.for_each_later(variable, visit);
    }

    /// Visits a variable's edges to later variables, in the order of their scopes.
    #[inline(always)]
    pub fn for_each_later(&self, variable: usize, mut visit: impl FnMut(Neighbour)) {
        mrf_stop::count(plumbing::VISIT_WORK + self.labels);
        match &self.layout {
            Layout::Grid(grid) => {
                for direction in 0..grid.directions() {
                    if grid.has_edge(variable, direction) {
                        let edge = variable * grid.directions() + direction;
                        let weight = grid.weight(variable, direction);
                        visit(Neighbour { edge, other: grid.later(variable, direction), weight });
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
        mrf_stop::count(plumbing::VISIT_WORK + self.labels);
        match &self.layout {
            Layout::Grid(grid) => {
                for direction in (0..grid.directions()).rev() {
                    if let Some(other) = grid.earlier(variable, direction) {
                        let edge = other * grid.directions() + direction;
                        let weight = grid.weight(other, direction);
                        visit(Neighbour { edge, other, weight });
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

    /// Visits a variable's edges and cliques, in the order of their factors.
    pub(super) fn for_each_factor_at(&self, variable: usize, mut visit: impl FnMut(Incidence)) {
        let mut members = self.cliques.at(variable).iter().copied().peekable();
        let scope = |member: &Member| self.cliques.variables(&self.cliques.all()[member.clique as usize]);
        self.for_each_at(variable, |edge| {
            let ends = [variable.min(edge.other) as u32, variable.max(edge.other) as u32];
            while let Some(member) = members.next_if(|member| scope(member) < &ends[..]) {
                visit(Incidence::Clique(member));
            }
            visit(Incidence::Edge(edge));
        });
        members.for_each(|member| visit(Incidence::Clique(member)));
    }

    /// The number of a member's message.
    #[inline(always)]
    pub fn message_of(&self, member: Member) -> usize {
        self.edge_numbers() + member.number as usize
    }

    /// Whether messages for the edges of one mean the same for those of the other.
    pub(super) fn has_same_scopes(&self, other: &Edges) -> bool {
        (self.variables, self.labels) == (other.variables, other.labels)
            && self.cliques.has_same_scopes(&other.cliques)
            && match (&self.layout, &other.layout) {
                (Layout::Grid(a), Layout::Grid(b)) => Arc::ptr_eq(a, b) || a.has_same_edges(b),
                (Layout::List(a), Layout::List(b)) => {
                    (&a.later_starts, &a.seconds) == (&b.later_starts, &b.seconds)
                }
                _ => false,
            }
    }
}

fn function_ids(model: &Model, layout: &Layout) -> FunctionIds {
    if let Some(id) = plumbing::sole_costs_id(model) {
        return FunctionIds::One(id);
    }
    let ids = model.factors().map(|factor| factor.costs_id() as u32);
    let Layout::Grid(grid) = layout else { return FunctionIds::Each(ids.collect()) };
    let mut by_number = vec![model.factor(0).costs_id() as u32; model.variable_count() * grid.directions()];
    for ((variable, direction), id) in grid.iter().zip(ids) {
        by_number[variable * grid.directions() + direction] = id;
    }
    FunctionIds::Each(by_number)
}
