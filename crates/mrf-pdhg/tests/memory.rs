//! The method when its tables do not fit.

use mrf_core::plumbing::Budget;
use mrf_core::{SolverState, generate};
use mrf_dual::Graph;
use mrf_pdhg::PrimalDual;
use std::sync::Arc;

#[test]
fn every_step_says_so() {
    let model = generate::random_grid(&[6, 6], 3, 1).unwrap();
    let graph = Graph::new(&model).unwrap().with_budget(&Arc::new(Budget::new(Some(0), || 0)));
    let mut start = SolverState::default();
    start.messages = graph.zero_messages();
    start.node_marginals = vec![1.0 / 3.0; model.unaries().len()];
    let mut method = PrimalDual::on_working_set(&graph, start);
    assert!((0..3).all(|_| method.step(0.0..100.0) == mrf_core::plumbing::Step::Stalled));
}
