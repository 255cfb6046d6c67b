//! Runs without limits end, and more effort never harms.

use crate::has_passed_alone;
use mrf_core::{Costs, GridWeights, Model, ModelBuilder};
use mrf_testkit::{Awkward, assert_close, best_energy, gibbs};
use ndarray::{Array3, array};
use solvers::{Method, Route, Run, Settings, Status, WorkClock};
use std::ops::ControlFlow;
use std::time::Duration;

const INF: f64 = f64::INFINITY;

fn model(unaries: &[&[f64]], factors: &[(&[usize], &[f64])]) -> Model {
    let mut builder = ModelBuilder::new(&unaries.iter().map(|own| own.len()).collect::<Vec<_>>()).unwrap();
    unaries.iter().enumerate().for_each(|(variable, own)| builder.add_unary(variable, own).unwrap());
    for &(scope, values) in factors {
        let shape: Vec<usize> = scope.iter().map(|&variable| unaries[variable].len()).collect();
        builder.add_factor(scope, 1.0, Costs::Table { shape: &shape, values }).unwrap();
    }
    builder.build().unwrap()
}

#[test]
fn a_reward_that_cannot_be_had_takes_no_digits() {
    let ring: [(&[usize], &[f64]); 2] = [(&[1, 2], &[0.0, 0.2, 0.4, 0.1]), (&[0, 2], &[0.3, 0.0, 0.0, 0.1])];
    for (reward, more) in
        [-1e9, -1e17, -1e30].into_iter().flat_map(|reward| [(reward, &ring[..0]), (reward, &ring[..])])
    {
        let at_label = model(
            &[&[2.5, 0.7], &[-0.3, reward], &[0.0, 0.1]],
            &[&[(&[0, 1][..], &[0.1, INF, 0.6, INF][..])], more].concat(),
        );
        let at_tuple = model(
            &[&[2.5, 0.7], &[-0.3, INF], &[0.0, 0.1]],
            &[&[(&[0, 1][..], &[0.1, reward, 0.6, 0.0][..])], more].concat(),
        );
        for model in [at_label, at_tuple] {
            for route in [None, Some(Route::BlockAscent)] {
                let solution = solvers::solve(&model, &Settings::default().route(route).gap(1e-9)).unwrap();
                assert_eq!(solution.status(), Status::Converged, "{reward} {route:?}");
                assert_close(solution.lower_bound(), best_energy(&model), 1e-8);
            }
            assert_close(
                solvers::marginals(&model, &Settings::default()).unwrap().log_z(),
                gibbs(&model, 1.0).0,
                1e-9,
            );
        }
    }
}

#[test]
fn seeds_without_weights_are_solved_at_once() {
    for seed in [1e12, 1e30] {
        let cost =
            |(y, x, label): (usize, usize, usize)| if label == (y * x) % 3 { 0.1 * x as f64 } else { seed };
        let mut builder = ModelBuilder::grid(Array3::from_shape_fn((9, 10, 3), cost).view()).unwrap();
        builder.add_grid_edges(Costs::POTTS, GridWeights::Uniform(0.0)).unwrap();
        let solution =
            solvers::solve(&builder.build().unwrap(), &Settings::default().max_iterations(3)).unwrap();
        assert_close(solution.lower_bound(), 40.5, 1e-9);
    }
}

#[test]
fn the_papers_marginals_are_exact_on_a_chain_and_stall_where_they_creep() {
    let trw = Settings::default().method(Method::Trw);
    let mut builder = ModelBuilder::grid(array![[4100.0, INF, 0.0], [0.0, INF, INF]].view()).unwrap();
    builder.add_grid_edges(Costs::Linear { truncation: 0.5 }, GridWeights::Uniform(6000.0)).unwrap();
    let found = solvers::marginals(&builder.build().unwrap(), &trw).unwrap();
    assert!(found.is_exact());
    assert_close(found.log_z(), -3000.0, 1e-11);

    for seed in 0..4 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut costs = |len| {
            (0..len).map(|_| 1e13 * f64::from(rng.u8(..12)) + f64::from(rng.u8(..3))).collect::<Vec<_>>()
        };
        let creeping =
            model(&[&costs(1), &costs(3), &costs(3)], &[(&[1, 2], &costs(9)), (&[0, 1, 2], &costs(9))]);
        let found = solvers::marginals(&creeping, &trw.clone().max_iterations(600_000)).unwrap();
        assert_ne!(found.status(), Status::IterationLimit, "{seed}");
    }
}

#[test]
fn more_effort_is_never_worse_wherever_it_is_stopped() {
    if has_passed_alone() {
        return;
    }
    let model = Awkward::Dense(2).model(Costs::POTTS, 10_000);
    let default = solvers::solve(&model, &Settings::default()).unwrap();
    for seconds in [30, 300] {
        let settings = Settings::default().threads(1).effort(1e5).time_limit(Duration::from_secs(seconds));
        let longer =
            Run::new(&model, &settings).clock(std::sync::Arc::new(crate::Meter::default())).solve().unwrap();
        assert!(longer.energy() <= default.energy() && longer.seconds() >= seconds as f64);
    }
}

#[test]
fn a_slow_observer_is_left_to_rest_and_an_interruption_ends_any_work() {
    if has_passed_alone() {
        return;
    }
    let (model, meter) =
        (Awkward::Image(256).model(Costs::POTTS, 3000), std::sync::Arc::new(crate::Meter::default()));
    let (settings, mut calls, mut asked) =
        (Settings::default().threads(1).method(Method::Trw).gap(0.0), 0, None);
    let observer = |_: &solvers::Progress<'_>| {
        calls += 1;
        meter.add(crate::size() * 50);
        asked = asked.or(Some(meter.now()).filter(|now| now.as_secs() >= 20));
        if asked.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    let found = Run::new(&model, &settings).clock(meter.clone()).observer(observer).marginals().unwrap();
    assert_eq!(found.status(), Status::Interrupted);
    // Each call takes a tenth of a second.
    assert!(f64::from(calls) < 4.0 * meter.now().as_secs_f64(), "{calls}");
    assert!((meter.now() - asked.unwrap()).as_secs_f64() < 1.0);
}
