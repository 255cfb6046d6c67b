//! A solver's point on a lifted model.

use mrf_bounds::{FactorGraph, FactorSolver, Lifted, LiftedFactor};

/// Messages and node marginals of a lifted model. They need not be feasible.
#[derive(Clone, Copy, Debug)]
pub struct Point<'a> {
    /// The model.
    pub lifted: &'a Lifted<'a>,
    /// Its graph.
    pub graph: &'a FactorGraph<'a>,
    /// Laid out as the graph says.
    pub messages: &'a [f64],
    /// Laid out like the unary costs; each variable's sum to 1.
    pub marginals: &'a [f64],
}

impl Point<'_> {
    pub(crate) fn masses(&self, variable: u32) -> &[f64] {
        &self.marginals[self.graph.model().label_range(variable as usize)]
    }

    /// The message between a factor and the variable at `position`.
    pub(crate) fn message(&self, factor: usize, position: usize) -> &[f64] {
        let model = self.graph.model();
        let labels = model.label_count(model.factor(factor).scope()[position] as usize);
        &self.messages[self.graph.factor_messages(factor)[position] as usize..][..labels]
    }

    /// The source's variables whose joint marginal one of the model's factors stands for. Of the ties of one
    /// factor, only the first has any.
    pub fn members(&self, factor: usize) -> &[u32] {
        let source = self.lifted.source();
        let scope = self.graph.model().factor(factor).scope();
        match self.lifted.terms()[factor] {
            LiftedFactor::Factor(index) => source.factor(index).scope(),
            LiftedFactor::Tie(index) if source.factor(index).scope()[0] == scope[0] => {
                source.factor(index).scope()
            }
            LiftedFactor::Chord(_) => &scope[..2],
            LiftedFactor::Tie(_) | LiftedFactor::Cycle(_) => &[],
        }
    }

    /// Visits that marginal's tuples with their masses. A tuple may have further labels after those of the members.
    pub fn for_each_tuple(
        &self,
        factor: usize,
        solver: &mut FactorSolver<'_>,
        mut visit: impl FnMut(&[usize], f64),
    ) {
        let own = self.graph.model().factor(factor);
        let LiftedFactor::Tie(index) = self.lifted.terms()[factor] else {
            return solver.for_each_tuple(&own, self.marginals, visit);
        };
        let tuples = self.lifted.tuples(index).zip(self.masses(own.scope()[1]));
        for (tuple, &mass) in tuples.filter(|(_, mass)| **mass > 0.0) {
            visit(tuple, mass);
        }
    }
}
