//! One iteration of each solver, and the projection beside one gradient, on the paper's random grid.
#![allow(missing_docs, reason = "criterion's macros define public items")]

use criterion::{Criterion, criterion_group, criterion_main};
use mrflp::{OptimizingProjection, Relaxation, Settings, Solver, generate};
use std::time::Duration;
use tree_dp::{Decomposition, Graph};

/// The mean over a run, so it includes each iteration's share of set-up and projections.
fn solvers(criterion: &mut Criterion) {
    let (model, mut group) =
        (generate::random_grid(&[64, 64], 4, 0).unwrap(), criterion.benchmark_group("iteration"));
    for &solver in Solver::ALL {
        let settings = Settings::default().solver(solver).gap(0.0).threads(1).max_iterations(100);
        let timed = |_| {
            mrflp::solve(&model, &settings)
                .map(|run| Duration::from_secs_f64(run.seconds() / run.iterations() as f64))
                .unwrap()
        };
        group.sample_size(10).bench_function(solver.name(), |bencher| {
            bencher.iter_custom(|count| (0..count).map(timed).sum())
        });
    }
}

fn projection_and_gradient(criterion: &mut Criterion) {
    let model = generate::random_grid(&[256, 256], 4, 0).unwrap();
    let (relaxation, graph) = (Relaxation::new(&model).unwrap(), Graph::new(&model).unwrap());
    let (chains, mut point) = (
        Decomposition::chains(&graph),
        mrflp::solve(&model, &Settings::default()).unwrap().into_state().node_marginals,
    );
    let (lambda, mut gradient) = (vec![0.0; chains.dimension()], vec![0.0; chains.dimension()]);
    let (pool, mut group) = (
        rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap(),
        criterion.benchmark_group("256x256"),
    );
    group.sample_size(20).bench_function("primal projection", |bencher| {
        bencher.iter(|| pool.install(|| relaxation.primal().project(&mut point)))
    });
    group.bench_function("smoothed gradient", |bencher| {
        bencher.iter(|| {
            pool.install(|| (chains.smooth(&lambda, 0.01, &mut gradient), chains.center(&mut gradient)))
        });
    });
    group.bench_function("subgradient", |bencher| {
        bencher.iter(|| {
            pool.install(|| (chains.minimize(&lambda, &mut gradient), chains.center(&mut gradient)))
        });
    });
}

criterion_group!(benches, solvers, projection_and_gradient);
criterion_main!(benches);
