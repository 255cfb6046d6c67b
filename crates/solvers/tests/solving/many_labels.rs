//! Large pairwise models with more than two labels, which `auto` solves with one message per edge.

use crate::checked::{Run, solve};
use fastrand::Rng;
use mrf_core::{Costs, GridWeights, Model, ModelBuilder};
use mrf_testkit::{assert_close, lp_optimum};
use ndarray::Array3;
use solvers::{OptimizingProjection, Relaxation, Route, Settings, Solution, Solver, Status};
use std::ops::ControlFlow;

const INF: f64 = f64::INFINITY;
const KINDS: [Costs<'static>; 5] = [
    Costs::POTTS,
    Costs::Linear { truncation: 2.5 },
    Costs::Linear { truncation: INF },
    Costs::Quadratic { truncation: 7.0 },
    Costs::Quadratic { truncation: INF },
];

/// Copies of one frustrated clique, whose variables are interleaved if `is_spread`.
fn cliques(seed: u64, labels: usize, costs: Costs<'_>, copies: usize, is_spread: bool) -> Model {
    const SIZE: usize = 6;
    let mut builder = ModelBuilder::new(&vec![labels; SIZE * copies]).unwrap();
    for copy in 0..copies {
        let rng = &mut Rng::with_seed(seed);
        let variable = |at: usize| if is_spread { at * copies + copy } else { copy * SIZE + at };
        for at in 0..SIZE {
            let mut unary: Vec<f64> =
                (0..labels).map(|label| 0.1 * rng.f64() + f64::from(label > 2)).collect();
            unary[at % 3] = [9.0, INF, 1e20][rng.usize(..3)];
            builder.add_unary(variable(at), &unary).unwrap();
            for other in 0..at {
                builder.add_factor(&[variable(other), variable(at)], 0.2 + 0.2 * rng.f64(), costs).unwrap();
            }
        }
    }
    builder.build().unwrap()
}

/// Random costs under strong edges, so that the relaxation is loose.
fn noise(side: usize, labels: usize, costs: Costs<'_>) -> Model {
    let mut rng = Rng::with_seed(5);
    let unaries = Array3::from_shape_simple_fn((side, side + 3, labels), || f64::from(rng.u8(..100)));
    let mut builder = ModelBuilder::grid(unaries.view()).unwrap();
    let weight = if costs == Costs::POTTS { 40.0 } else { 14.0 };
    builder.add_grid_edges(costs, GridWeights::Uniform(weight)).unwrap();
    builder.build().unwrap()
}

/// The general projections, which keep two messages per edge, find the same values in the solution's points.
fn assert_points_give_bounds(model: &Model, solution: &Solution) {
    let relaxation = Relaxation::new(model).unwrap();
    let lower = relaxation.dual().complete(solution.messages().unwrap()).unwrap();
    assert_close(lower, solution.lower_bound(), 1e-11 * lower.abs());
    let upper = relaxation.primal().project(&mut solution.node_marginals().unwrap().to_vec()).unwrap();
    assert_close(upper, solution.lp_upper_bound(), 1e-11 * upper.abs());
    assert_eq!(model.energy(solution.labels().unwrap()).unwrap(), solution.energy());
}

#[test]
fn bounds_enclose_an_lp_solvers_optimum_wherever_the_run_stops() {
    let mut fractional = 0;
    for (seed, costs) in (0..).zip(KINDS.repeat(3)) {
        let labels = [3, 5, 9][seed as usize % 3];
        let copies = 2800 / labels;
        let optimum = {
            // The reference takes no stand-ins for infinity, and no optimum pays one.
            let mut one = cliques(seed, labels, costs, 1, false);
            for variable in 0..one.variable_count() {
                let unary = one.unaries()[one.label_range(variable)]
                    .iter()
                    .map(|&cost| if cost < 1e9 { cost } else { INF });
                one.set_unary(variable, &unary.collect::<Vec<_>>()).unwrap();
            }
            lp_optimum(&one) * copies as f64
        };
        let model = cliques(seed, labels, costs, copies, seed % 2 == 0);
        for (iterations, gap) in [(0, 0.0), (1, 0.0), (4, 0.0), (20, 0.0), (u64::MAX, 1e-5), (u64::MAX, 1e-9)]
        {
            let solution = solve(&model, &Settings::default().gap(gap).max_iterations(iterations)).unwrap();
            let slack = 1e-10 * optimum;
            assert!(
                solution.lower_bound() <= optimum + slack && optimum - slack <= solution.lp_upper_bound(),
                "{seed}"
            );
            assert!(gap == 0.0 || solution.status() == Status::Converged, "{seed} {gap}");
            assert_points_give_bounds(&model, &solution);
            fractional += usize::from(gap == 1e-5 && solution.lp_upper_bound() < solution.energy());
        }
    }
    assert!(fractional >= 2, "{fractional}");
}

#[test]
fn loose_grids_converge_in_too_little_memory_for_any_table() {
    for costs in [KINDS[0], KINDS[1], Costs::Quadratic { truncation: 3.0 }] {
        let model = noise(50, 20, costs);
        // Nor is there room for a certificate.
        let solution = solvers::solve(&model, &Settings::default().max_memory(8_000_000)).unwrap();
        assert_eq!(solution.status(), Status::Converged, "{costs:?}");
        assert_eq!(solution.notes(), ["To stay within 8000000 bytes of memory, local search was skipped."]);
        assert!(solution.lp_upper_bound() < solution.energy(), "{costs:?}");
        assert_points_give_bounds(&model, &solution);

        for resumed in [
            Run::new(&model, &Settings::default()).resume(&solution).solve(),
            Run::new(&model, &Settings::default()).warm_start(solution.state()).solve(),
        ] {
            let resumed = resumed.unwrap();
            assert_eq!((resumed.status(), resumed.iterations()), (Status::Converged, 0));
            assert!(resumed.energy() <= solution.energy());
        }
    }
}

#[test]
fn several_blocks_and_patches_give_one_result_on_any_number_of_threads() {
    let (model, settings) = (noise(200, 60, Costs::POTTS), Settings::default().max_iterations(40));
    let [one, three] = [1, 3].map(|threads| solve(&model, &settings.clone().threads(threads)).unwrap());
    assert!(one.lower_bound() == three.lower_bound() && one.state() == three.state());
    assert_points_give_bounds(&model, &one);
    let plain = solve(&model, &settings.solver(Solver::Trws).max_iterations(8)).unwrap();
    assert!(plain.lower_bound() < one.lower_bound() && one.energy() < plain.energy());
}

#[test]
fn convex_costs_end_at_the_best_labelling_long_before_it_is_proved() {
    let mut rng = Rng::with_seed(7);
    let seen = ndarray::Array2::from_shape_fn((24, 24), |(y, x)| (x + y) as f64 + 16.0 * rng.f64());
    let unaries =
        Array3::from_shape_fn((24, 24, 64), |(y, x, label)| (label as f64 - seen[[y, x]]).powi(2).round());
    let mut builder = ModelBuilder::grid(unaries.view()).unwrap();
    builder.add_grid_edges(KINDS[2], GridWeights::Uniform(12.0)).unwrap();
    let model = builder.build().unwrap();
    let [rough, proved] = [0.1, 1e-9]
        .map(|gap| solve(&model, &Settings::default().route(Some(Route::Compact)).gap(gap)).unwrap());
    assert!(proved.labels_optimal() && !rough.labels_optimal());
    let resumed = Run::new(&model, &Settings::default()).warm_start(proved.state()).solve().unwrap();
    assert!(resumed.lower_bound() >= proved.lower_bound() && resumed.iterations() == 0);
    assert_close(rough.energy(), proved.energy(), 1e-4 * proved.energy());
}

#[test]
fn phases_shrink_or_are_skipped_as_memory_falls_and_bounds_stay_true() {
    let tables = mrf_core::generate::random_grid(&[20, 20], 8, 1).unwrap();
    for model in [noise(50, 20, Costs::POTTS), tables] {
        let best = solve(&model, &Settings::default()).unwrap();
        let (mut limit, mut noted) = (4_000_000, 0);
        let error = loop {
            match solve(&model, &Settings::default().max_memory(limit).max_iterations(3000)) {
                Ok(solution) => {
                    assert!(
                        solution.lower_bound() <= best.lp_upper_bound()
                            && best.lower_bound() <= solution.lp_upper_bound()
                    );
                    assert!(
                        solution.status() == Status::Converged || !solution.notes().is_empty(),
                        "{limit}"
                    );
                    noted += usize::from(!solution.notes().is_empty());
                }
                Err(error) => break error.to_string(),
            }
            limit = limit * 3 / 4;
        };
        assert!(noted >= 2 && error.starts_with("max_memory: the solver needs"), "{noted} {error}");
    }
}

#[test]
fn an_interrupted_run_has_the_points_of_its_bounds_and_a_bad_start_is_dropped() {
    let (model, settings) = (noise(50, 20, KINDS[1]), Settings::default());
    for calls in [1, 3, 8] {
        let mut left = calls;
        let stop = |_: &solvers::Progress<'_>| {
            left -= 1;
            if left > 0 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let solution = Run::new(&model, &settings).observer(stop).solve().unwrap();
        assert_eq!(solution.status(), Status::Interrupted);
        assert_points_give_bounds(&model, &solution);
    }
    let none = settings.max_iterations(0);
    let cold = solve(&model, &none).unwrap();
    for bad in [f64::NAN, INF, -1e300, 1e6] {
        let mut state = cold.state().clone();
        state.messages.iter_mut().step_by(3).for_each(|message| *message = bad);
        assert!(
            Run::new(&model, &none).warm_start(&state).solve().unwrap().lower_bound() >= cold.lower_bound()
        );
    }
}

#[test]
fn a_pass_that_is_cut_short_claims_nothing_false() {
    let model = noise(12, 20, KINDS[3]);
    let (graph, best) = (mrf_dual::Graph::new(&model).unwrap(), solve(&model, &Settings::default()).unwrap());
    let mut point = best.node_marginals().unwrap().to_vec();
    let value = |point: &mut [f64]| mrf_bounds::primal_value(&graph, point, INF, INF, graph.budget()).upper;
    assert_close(value(&mut point), best.lp_upper_bound(), 1e-6);
    graph.stop().set(true);
    assert_eq!(value(&mut point), INF);
    assert_close(graph.lower_bound(best.messages().unwrap()), best.lower_bound(), 1e-6);
}

#[test]
fn a_relative_gap_takes_as_long_as_the_same_absolute_one() {
    let mut rng = Rng::with_seed(0);
    for _ in 0..3 {
        let unaries = Array3::from_shape_simple_fn((60, 63, 6), || f64::from(rng.u8(..100)));
        let mut builder = ModelBuilder::grid(unaries.view()).unwrap();
        builder.add_grid_edges(Costs::POTTS, GridWeights::Uniform(25.0)).unwrap();
        let model = builder.build().unwrap();
        let relative = solve(&model, &Settings::default().gap(1e-3)).unwrap();
        let absolute = Settings::default().gap(0.0).abs_gap(1e-3 * relative.lower_bound());
        assert!(relative.iterations() <= solve(&model, &absolute).unwrap().iterations() + 4);
    }
}
