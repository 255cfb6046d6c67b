//! The factors' part of a solution's relaxed point.

use crate::{Error, Solution};
use mrf_bounds::{FactorSolver, Lifted, LiftedFactor};
use mrf_core::Model;
use mrf_core::plumbing::{Budget, shape_of};
use mrf_dual::{Graph, HUGE};
use mrf_tighten::Point;

/// The most entries of one factor's table.
const LARGEST_TABLE: usize = 1 << 24;

/// An error, before any work is done, unless a dense table for each factor fits.
pub(crate) fn check_room(model: &Model, budget: &Budget) -> Result<(), Error> {
    let mut total = 0usize;
    for (index, factor) in model.factors().enumerate() {
        let entries = shape_of(model, &factor).into_iter().fold(1, usize::saturating_mul);
        if entries > LARGEST_TABLE {
            return Err(Error::Argument(format!(
                "factor_marginals: factor {index} has over {LARGEST_TABLE} tuples"
            )));
        }
        total += entries;
    }
    let bytes = total.saturating_mul(size_of::<f64>());
    let too_large = || {
        Error::Argument(format!(
            "factor_marginals: the tables need {bytes} bytes, but may take only {}",
            budget.limit()
        ))
    };
    budget.admits(bytes).then_some(()).ok_or_else(too_large)
}

/// The plans that complete a solution's node marginals, if it has any. With clusters they are the lifted model's,
/// which agree with those too.
pub(crate) fn of_solution(model: &Model, solution: &Solution) -> Result<Option<Vec<Vec<f64>>>, Error> {
    let Some(marginals) = solution.node_marginals() else { return Ok(None) };
    let huge = HUGE * model.typical_cost();
    let Some(further) = &solution.further_marginals else {
        let mut solver = FactorSolver::new(model, huge);
        return Ok(model.factors().map(|factor| solver.table(&factor, marginals)).collect());
    };
    let Some(lifted) = Lifted::new(&*Graph::new(model)?, solution.clusters.clone(), usize::MAX) else {
        return Ok(None);
    };
    let graph = Graph::new(lifted.model())?;
    let marginals = [marginals, further].concat();
    let point = Point { lifted: &lifted, graph: &graph, messages: &[], marginals: &marginals };
    let mut tables = vec![Vec::new(); model.factor_count()];
    let mut solver = FactorSolver::new(lifted.model(), huge);
    for (number, term) in
        lifted.terms().iter().enumerate().filter(|(number, _)| !point.members(*number).is_empty())
    {
        let (LiftedFactor::Factor(index) | LiftedFactor::Tie(index)) = *term else { continue };
        let shape = shape_of(model, &model.factor(index));
        tables[index] = vec![0.0; shape.iter().product()];
        point.for_each_tuple(number, &mut solver, |tuple, mass| {
            tables[index][tuple.iter().zip(&shape).fold(0, |place, (label, size)| place * size + label)] +=
                mass;
        });
    }
    Ok(Some(tables))
}
