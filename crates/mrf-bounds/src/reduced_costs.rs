//! A model under messages as a constant term plus reduced costs that are never overstated: the input of an exact
//! search.

use crate::error_bound::{EXACT_INTEGERS, MAX_MESSAGE, ROUNDOFF, lower_cost};
use crate::forest::Forest;
use crate::graph::{FactorGraph, Rows};
use crate::kinds::{self, Scratch};
use mrf_simd::{ExactSum, Level, add_down, dispatch, rows};

/// The smallest quantum, far enough from underflow that dividing by it is exact.
const MIN_QUANTUM: f64 = f64::MIN_POSITIVE * EXACT_INTEGERS;
/// The bits of an `f64` below its exponent.
const MANTISSA_BITS: u32 = f64::MANTISSA_DIGITS - 1;

/// The least power of two whose multiples `f64` holds exactly up to `size`.
pub fn quantum_for(size: f64) -> f64 {
    let least = (size / EXACT_INTEGERS).max(MIN_QUANTUM);
    // Clearing the mantissa rounds down to a power of two.
    let power = f64::from_bits(least.to_bits() >> MANTISSA_BITS << MANTISSA_BITS);
    if power < least { 2.0 * power } else { power }
}

/// Every labelling costs at least `constant` plus the reduced costs of its terms, and no reduced cost is negative.
///
/// Each term has a *level*, at most its minimum, and the constant term is the exact sum of the levels. A reduced cost
/// is the term less its level, with every addition rounded down.
#[derive(Debug)]
pub struct ReducedCosts<'a> {
    pub(crate) graph: &'a FactorGraph<'a>,
    messages: Vec<f64>,
    /// With integer costs: a power of two, at most 1, that divides every message and level.
    grid: Option<f64>,
    constant: ExactSum,
    factor_levels: Vec<f64>,
    node_reduced_costs: Vec<f64>,
    label_reduced_costs: Vec<f64>,
    /// At least every term's level plus twice its messages, in magnitude.
    magnitude: f64,
}

impl<'a> ReducedCosts<'a> {
    /// Reparametrises a feasible graph. If its costs are integers, pass the size of the sums to come as
    /// `integer_size`: messages are then rounded so that those sums are exact.
    pub fn new(graph: &'a FactorGraph<'a>, mut messages: Vec<f64>, integer_size: Option<f64>) -> Self {
        // On a finer grid than that for a size of 1, the largest costs would overflow.
        let grid = integer_size.map(|size| quantum_for(size.max(1.0)).min(1.0));
        for variable in 0..graph.model().variable_count() {
            let own = &mut messages[graph.message_start(variable)..graph.message_start(variable + 1)];
            mrf_stop::count(own.len());
            for message in own {
                let rounded = grid.map_or(*message, |grid| (*message / grid).round() * grid);
                *message = if rounded.abs() < MAX_MESSAGE { rounded } else { 0.0 };
            }
        }
        graph.sanitize(&mut messages);
        let mut reduced_costs = Self {
            graph,
            messages,
            grid,
            constant: graph.model().constant().into(),
            factor_levels: vec![0.0; graph.model().factor_count()],
            node_reduced_costs: Vec::with_capacity(graph.unaries().len()),
            label_reduced_costs: Vec::new(),
            magnitude: 0.0,
        };
        let largest_level = reduced_costs.level_variables().max(reduced_costs.level_factors());
        let finite = reduced_costs.messages.iter().filter(|message| message.is_finite());
        let largest_message = finite.fold(0.0, |largest, message| message.abs().max(largest));
        let degrees = (0..graph.model().variable_count()).map(|variable| graph.edges_at(variable).len());
        let most_messages = degrees.fold(graph.model().max_arity(), usize::max);
        reduced_costs.magnitude = largest_level + 2.0 * most_messages as f64 * largest_message;
        reduced_costs
    }

    /// Returns the largest magnitude of a level.
    fn level_variables(&mut self) -> f64 {
        let mut largest = 0f64;
        for variable in 0..self.graph.model().variable_count() {
            let unary = self.graph.unary(variable);
            let own = self.graph.messages_at(variable, &self.messages);
            mrf_stop::count(own.len());
            let term = |(label, &cost): (usize, &f64)| {
                let taken = own.iter().skip(label).step_by(unary.len()).map(|message| -message);
                if cost.is_finite() {
                    taken.chain([self.lower_cost(cost)]).collect::<ExactSum>().down()
                } else {
                    cost
                }
            };
            let terms: smallvec::SmallVec<[f64; 16]> = unary.iter().enumerate().map(term).collect();
            let level = terms.iter().copied().fold(f64::INFINITY, f64::min);
            self.node_reduced_costs.extend(terms.iter().map(|&term| add_down(term, -level)));
            self.constant.add(level);
            largest = largest.max(level.abs());
        }
        largest
    }

    /// Returns the largest magnitude of a level. A factor's first variable comes first, and sets its level.
    fn level_factors(&mut self) -> f64 {
        let graph = self.graph;
        let error_bound = self.graph.error_bound;
        let lowered =
            mrf_stop::mapped(self.messages.len(), |at| error_bound.lower_message(self.messages[at]));
        let mut row = Vec::new();
        let mut scratch = Scratch::default();
        let mut largest = 0f64;
        self.label_reduced_costs.clone_from(&self.node_reduced_costs);
        for variable in 0..graph.model().variable_count() {
            let reduced_costs = &mut self.label_reduced_costs[graph.model().label_range(variable)];
            row.resize(reduced_costs.len(), 0.0);
            let own = graph.messages_at(variable, &lowered).chunks_exact(reduced_costs.len());
            for (edge, message) in graph.edges_at(variable).iter().zip(own) {
                dispatch!(Level::new(), simd => graph.min_marginal(simd, edge, &*lowered, &mut row, &mut scratch));
                for (least, own) in row.iter_mut().zip(message) {
                    *least = error_bound.lower_minimum(*least + own);
                }
                let level = &mut self.factor_levels[edge.factor()];
                if edge.position() == 0 {
                    let least = row[rows::argmin(&row)];
                    *level = self.grid.map_or(least, |grid| (least / grid).ceil() * grid);
                    self.constant.add(*level);
                    largest = largest.max(level.abs());
                }
                for (reduced_cost, &least) in reduced_costs.iter_mut().zip(&row) {
                    *reduced_cost = add_down(*reduced_cost, add_down(least, -*level).max(0.0));
                }
            }
        }
        largest
    }

    /// Raises each label's reduced cost to the least of all terms on the way from its root. Under the messages of the forest's own
    /// pass, that is its min-marginal.
    pub fn follow(&mut self, forest: &Forest<'_>) {
        let (graph, model, error_bound) = (self.graph, self.graph.model(), self.graph.error_bound);
        assert!(std::ptr::eq(forest.model, model), "the forest is another model's");
        let mut paths = mrf_stop::copied(&self.node_reduced_costs);
        let (mut inputs, mut row, mut scratch) = (Vec::<Vec<f64>>::new(), Vec::new(), Scratch::default());
        for (number, parent) in forest.links_from_roots() {
            let factor = model.factor(number);
            let labels_at = |position: usize| model.label_range(factor.scope()[position] as usize);
            inputs.resize(factor.scope().len(), Vec::new());
            for (position, (input, &start)) in
                inputs.iter_mut().zip(graph.factor_messages(number)).enumerate()
            {
                let rows = self.messages[start as usize..].iter().zip(&paths[labels_at(position)]);
                let entry =
                    |(&message, &path)| if position == parent { add_down(message, path) } else { message };
                input.clear();
                input.extend(rows.map(entry).map(|entry| error_bound.lower_message(entry)));
            }
            let inputs: smallvec::SmallVec<[&[f64]; 4]> = inputs.iter().map(Vec::as_slice).collect();
            for child in (0..inputs.len()).filter(|&position| position != parent) {
                row.resize(inputs[child].len(), 0.0);
                dispatch!(Level::new(), simd => kinds::min_marginal(simd, &factor, child, &inputs, &mut row, &mut scratch));
                for ((path, least), own) in paths[labels_at(child)].iter_mut().zip(&row).zip(inputs[child]) {
                    let above = add_down(error_bound.lower_minimum(least + own), -self.factor_levels[number]);
                    *path = add_down(*path, above.max(0.0));
                }
            }
        }
        self.label_reduced_costs.iter_mut().zip(paths).for_each(|(known, path)| *known = known.max(path));
    }

    /// At most the cost that was given.
    #[inline]
    fn lower_cost(&self, cost: f64) -> f64 {
        let exact = self.grid.is_some() && cost.abs() < EXACT_INTEGERS;
        if exact { cost } else { lower_cost(cost) }
    }

    /// The graph that they are of.
    pub fn graph(&self) -> &'a FactorGraph<'a> {
        self.graph
    }

    /// The sum of all levels.
    pub fn constant(&self) -> &ExactSum {
        &self.constant
    }

    /// A power of two of which every reduced cost below `gap` is a multiple, and exact, if there is one.
    ///
    /// Such a reduced cost has a cost of at most `gap + |level| + sum |nu|`, so no partial sum exceeds `gap +
    /// magnitude`.
    pub fn exact_quantum(&self, gap: f64) -> Option<f64> {
        self.grid.filter(|grid| gap + self.magnitude < EXACT_INTEGERS * grid)
    }

    /// The reduced cost of each of a variable's labels in its own term; infinite for dead labels.
    pub fn of_variable(&self, variable: usize) -> &[f64] {
        &self.node_reduced_costs[self.graph.model().label_range(variable)]
    }

    /// For each of a variable's labels: the least by which a labelling with it exceeds the constant term.
    pub fn of_labels(&self, variable: usize) -> &[f64] {
        &self.label_reduced_costs[self.graph.model().label_range(variable)]
    }

    /// The reduced cost of one of a factor's tuples.
    pub fn of_tuple(&self, factor: usize, tuple: &[usize]) -> f64 {
        let cost = self.lower_cost(self.graph.model().factor(factor).cost(tuple));
        let places = self.graph.factor_messages(factor).iter().zip(tuple);
        let term = places.fold(cost, |term, (&at, label)| add_down(term, self.messages[at as usize + label]));
        add_down(term, -self.factor_levels[factor]).max(0.0)
    }

    /// For each label at `position` of a factor: the least reduced cost of its tuples that have the labels in `fixed`.
    ///
    /// A variable that is not fixed adds its own reduced cost over its degree. That is sound if its own term is left
    /// out.
    pub fn of_partial_tuples(
        &self,
        factor: usize,
        position: usize,
        fixed: &[Option<usize>],
        out: &mut Vec<f64>,
    ) {
        let graph = self.graph;
        let error_bound = self.graph.error_bound;
        let input = |(at, (&variable, &start)): (usize, (&u32, &u32))| {
            let reduced_costs = self.of_variable(variable as usize);
            let share = (1.0 - 4.0 * ROUNDOFF) / graph.edges_at(variable as usize).len() as f64;
            let entry = |(label, &message): (usize, &f64)| match fixed[at] {
                _ if at == position => message,
                Some(chosen) if chosen == label => message,
                Some(_) => f64::INFINITY,
                None => add_down(message, share * reduced_costs[label]),
            };
            let messages = self.messages.row(start as usize, reduced_costs.len()).iter().enumerate();
            messages.map(entry).map(|message| error_bound.lower_message(message)).collect()
        };
        let costs = graph.model().factor(factor);
        let inputs: Vec<Vec<f64>> =
            costs.scope().iter().zip(graph.factor_messages(factor)).enumerate().map(input).collect();
        let inputs: Vec<&[f64]> = inputs.iter().map(Vec::as_slice).collect();
        out.resize(inputs[position].len(), 0.0);
        let scratch = &mut Scratch::default();
        dispatch!(Level::new(), simd => kinds::min_marginal(simd, &costs, position, &inputs, out, scratch));
        for (least, own) in out.iter_mut().zip(inputs[position]) {
            *least = add_down(error_bound.lower_minimum(*least + own), -self.factor_levels[factor]).max(0.0);
        }
    }
}
