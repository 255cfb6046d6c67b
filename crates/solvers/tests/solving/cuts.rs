//! Pairwise models with two labels, which `auto` solves by a maximum flow.

use crate::checked::{Run, solve};
use fastrand::Rng;
use mrf_bounds::{Certificate, EdgeMessages, Pairwise, Shifted};
use mrf_core::{Costs, GridWeights, Model, ModelBuilder, grid_steps};
use mrf_testkit::{assert_close, best_energy, lp_optimum};
use ndarray::ArrayD;
use solvers::{OptimizingProjection, Relaxation, Settings, Solver, Status};
use std::ops::ControlFlow;

const INF: f64 = f64::INFINITY;

/// Random costs that are whole multiples of `unit`, or any if that is 0, and a few seeds.
fn grid(rng: &mut Rng, shape: &[usize], neighbours: usize, unit: f64, seed_cost: f64) -> Model {
    masked(rng, &ArrayD::from_elem(shape, true), neighbours, unit, seed_cost)
}

fn masked(rng: &mut Rng, mask: &ArrayD<bool>, neighbours: usize, unit: f64, seed_cost: f64) -> Model {
    let shape = mask.shape();
    let draw = |rng: &mut Rng, most: u8| {
        if unit > 0.0 { unit * f64::from(rng.u8(..most)) } else { f64::from(most) * rng.f64() }
    };
    let mut unaries = ArrayD::from_shape_simple_fn([shape, &[2]].concat(), || draw(rng, 30));
    for mut pair in unaries.rows_mut() {
        if rng.u8(..20) == 0 {
            pair[rng.usize(..2)] = seed_cost;
        }
    }
    let weights = |step: &Vec<isize>| {
        let sizes: Vec<usize> =
            shape.iter().zip(step).map(|(size, step)| size - step.unsigned_abs()).collect();
        ArrayD::from_shape_simple_fn(sizes, || draw(rng, 2 + 60 / neighbours as u8))
    };
    let weights: Vec<ArrayD<f64>> =
        grid_steps(shape.len(), neighbours).unwrap().iter().map(weights).collect();
    let views: Vec<_> = weights.iter().map(|array| array.view()).collect();
    let mut builder = ModelBuilder::masked_grid(unaries.view(), mask.view()).unwrap();
    builder.add_grid_neighbours(neighbours, Costs::POTTS, GridWeights::PerAxis(&views)).unwrap();
    builder.build().unwrap()
}

#[test]
fn small_grids_equal_brute_force_in_one_iteration() {
    let rng = &mut Rng::with_seed(0);
    let shapes = [
        (&[9][..], 2),
        (&[3, 4], 4),
        (&[4, 3], 8),
        (&[5, 2], 8),
        (&[2, 2, 3], 6),
        (&[2, 3, 2], 18),
        (&[3, 2, 2], 26),
    ];
    for (shape, neighbours) in shapes {
        for (unit, seed_cost) in
            [(1.0, INF), (1.0, 1e20), (1e9, INF), (0.1, 5.0), (0.0, INF), (0.0, 1e30)].repeat(3)
        {
            let model = grid(rng, shape, neighbours, unit, seed_cost);
            let solution = solve(&model, &Settings::default().gap(1e-10)).unwrap();
            assert_eq!(
                (solution.status(), solution.iterations()),
                (Status::Converged, 1),
                "{shape:?} {unit}"
            );
            assert!(solution.labels_optimal(), "{shape:?} {unit} {seed_cost}");
            assert_close(solution.energy(), best_energy(&model), 1e-13 * solution.energy());
            // The general core, which knows nothing of flows, finds the same bound in the messages.
            let bound =
                Relaxation::new(&model).unwrap().dual().complete(solution.messages().unwrap()).unwrap();
            assert_close(bound, solution.lower_bound(), 1e-12 * bound);
        }
    }
}

#[test]
fn a_large_grid_equals_the_primal_dual_method_on_any_number_of_threads() {
    let model = grid(&mut Rng::with_seed(1), &[210, 190], 4, 0.0, INF);
    let [one, three] = [1, 3].map(|threads| solve(&model, &Settings::default().threads(threads)).unwrap());
    assert!(one.labels_optimal() && one.lower_bound() == three.lower_bound() && one.state() == three.state());
    let other = solve(&model, &Settings::default().solver(Solver::Pdhg).gap(1e-5)).unwrap();
    assert!(other.lower_bound() <= one.energy() && one.lower_bound() <= other.lp_upper_bound());
}

#[test]
fn any_edges_reach_the_lp_optimum_at_a_half_integral_point() {
    let rng = &mut Rng::with_seed(2);
    let mut fractional = 0;
    for round in 0..400 {
        let sizes: Vec<usize> = (0..9).map(|_| if rng.u8(..15) == 0 { 1 } else { 2 }).collect();
        let mut builder = ModelBuilder::new(&sizes).unwrap();
        for _ in 0..rng.usize(5..40) {
            let arity = rng.usize(1..=2);
            let scope = rng.choose_multiple(0..9, arity);
            let shape: Vec<usize> = scope.iter().map(|&variable| sizes[variable]).collect();
            // Costly equal labels frustrate the odd cycles.
            let cost = |at| match round % 2 == 0 && rng.u8(..14) == 0 {
                true => INF,
                false => rng.f64() + f64::from(arity == 2 && at % 3 == 0),
            };
            let values: Vec<f64> = (0..shape.iter().product::<usize>()).map(cost).collect();
            builder.add_factor(&scope, 1.0, Costs::Table { shape: &shape, values: &values }).unwrap();
        }
        let model = builder.build().unwrap();
        let (optimum, solution) =
            (lp_optimum(&model), solve(&model, &Settings::default().gap(1e-11)).unwrap());
        assert!(solution.iterations() <= 1, "round {round}");
        assert_close(solution.lower_bound(), optimum, 1e-9);
        assert_close(solution.lp_upper_bound(), optimum, 1e-9);
        let masses = solution.node_marginals().unwrap_or_default();
        assert!(masses.iter().all(|mass| [0.0, 0.5, 1.0].contains(mass)));
        fractional += usize::from(masses.contains(&0.5));
    }
    assert!(fractional > 20, "{fractional}");
}

/// Two seeds far apart on a flat image: the flow takes many steps.
fn slow_grid() -> Model {
    let mut unaries = ndarray::Array3::zeros((400, 400, 2));
    for row in 0..400 {
        unaries[[row, 0, 1]] = INF;
        unaries[[row, 399, 0]] = INF;
    }
    let (mut builder, mut rng) = (ModelBuilder::grid(unaries.view()).unwrap(), Rng::with_seed(3));
    let weights = [[399, 400], [400, 399]]
        .map(|shape| ArrayD::from_shape_simple_fn(&shape[..], || f64::from(rng.u8(1..))));
    builder
        .add_grid_edges(Costs::POTTS, GridWeights::PerAxis(&weights.each_ref().map(|array| array.view())))
        .unwrap();
    builder.build().unwrap()
}

#[test]
fn a_flow_stops_at_limits_and_goes_on_from_its_state() {
    let (mut model, settings) = (slow_grid(), Settings::default().resumable(true));
    let whole = solve(&model, &settings).unwrap();
    assert!(whole.labels_optimal() && whole.iterations() > 4, "{}", whole.iterations());

    let half = solve(&model, &settings.clone().max_iterations(whole.iterations() / 2)).unwrap();
    assert_eq!(half.status(), Status::IterationLimit);
    assert!(
        0.0 < half.lower_bound() && half.lower_bound() < whole.energy() && whole.energy() < half.energy()
    );
    let mut saved = None;
    let stop = Run::new(&model, &settings).warm_start(half.state()).observer(|progress| {
        saved = progress.state();
        // On a busy machine the first call can come before any work.
        if progress.iterations() > 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    let stopped = stop.solve().unwrap();
    assert!(stopped.lower_bound() >= half.lower_bound() && stopped.energy() <= half.energy());
    assert_eq!(
        Run::new(&model, &settings).warm_start(&saved.unwrap()).solve().unwrap().energy(),
        whole.energy()
    );

    model.set_unary(200 * 400 + 390, &[0.0, INF]).unwrap();
    let (cold, warm) =
        (solve(&model, &settings).unwrap(), Run::new(&model, &settings).resume(&whole).solve().unwrap());
    assert_eq!((warm.energy(), warm.labels_optimal()), (cold.energy(), true));
    assert!(
        2 * warm.iterations() <= cold.iterations(),
        "{} against {}",
        warm.iterations(),
        cold.iterations()
    );
    assert!(
        Run::new(&grid(&mut Rng::with_seed(0), &[3, 3], 4, 1.0, INF), &settings)
            .resume(&whole)
            .solve()
            .is_err()
    );
}

#[test]
fn diffusion_over_several_bands_ends_at_the_cut_of_a_plain_search() {
    let rng = &mut Rng::with_seed(9);
    let shapes = [(&[301, 333][..], 4), (&[260, 280], 8), (&[4000, 18], 4), (&[45, 40, 41], 6)];
    for ((shape, neighbours), unit) in shapes.into_iter().zip([1.0, 0.0, 1e7, 1.0]) {
        let model = grid(rng, shape, neighbours, unit, INF);
        let plain = solvers::solve(&model, &Settings::default().route(Some(solvers::Route::MinCut))).unwrap();
        let [one, two] =
            [1, 2].map(|threads| solvers::solve(&model, &Settings::default().threads(threads)).unwrap());
        assert_eq!((one.engines(), one.labels_optimal()), (&["grid-cut"][..], true));
        assert_close(one.energy(), plain.energy(), 1e-12 * plain.energy());
        assert!(one.state() == two.state(), "{shape:?}");
    }
}

/// The same energy as a list of edges, with its variables in a random order.
fn shuffled(rng: &mut Rng, model: &Model) -> Model {
    let mut places: Vec<usize> = (0..model.variable_count()).collect();
    rng.shuffle(&mut places);
    let mut builder = ModelBuilder::new(&vec![2; places.len()]).unwrap();
    for (variable, &place) in places.iter().enumerate() {
        builder.add_unary(place, &model.unaries()[model.label_range(variable)]).unwrap();
    }
    for factor in model.factors() {
        let scope = [0, 1].map(|end| places[factor.scope()[end] as usize]);
        builder.add_factor(&scope, factor.weight(), factor.costs()).unwrap();
    }
    builder.build().unwrap()
}

#[test]
fn masks_and_lists_equal_roof_duality_cold_and_warm() {
    let (rng, settings) = (&mut Rng::with_seed(10), Settings::default().gap(1e-10));
    let shapes = [(&[5, 4][..], 8), (&[3, 3, 3], 18), (&[70, 90], 4), (&[300, 290], 8), (&[20, 17, 19], 6)];
    for (shape, neighbours) in shapes {
        // Whole energies near 1e15 are beyond the proof that a cut gives.
        for (unit, inside) in [(1.0, 0.9), (0.0, 0.7), (1e7, 0.97)] {
            let mask = ArrayD::from_shape_simple_fn(shape, || rng.f64() < inside);
            let model = masked(rng, &mask, neighbours, unit, INF);
            let forced = |route| settings.clone().route(Some(route));
            let best = solvers::solve(&model, &forced(solvers::Route::RoofDuality)).unwrap().energy();
            for (model, route) in
                [(shuffled(rng, &model), solvers::Route::MinCut), (model, solvers::Route::GridCut)]
            {
                let cold = solve(&model, &forced(route)).unwrap();
                let warm = Run::new(&model, &forced(route).max_iterations(0)).resume(&cold).solve().unwrap();
                assert_eq!(
                    (cold.engines(), cold.labels_optimal()),
                    (&[route.name()][..], true),
                    "{shape:?} {unit}"
                );
                assert_close(cold.energy(), best, 1e-12 * best);
                assert_close(warm.lower_bound(), best, 1e-11 * best);
            }
        }
    }
}

#[derive(Debug)]
struct Flows(Vec<f64>);

impl EdgeMessages for Flows {
    fn read(&self, edge: usize, row: &mut [f64]) {
        row.copy_from_slice(&[0.0, self.0[edge]]);
    }
}

#[test]
fn any_flows_under_a_mask_or_in_a_list_have_the_bound_of_their_definition() {
    let rng = &mut Rng::with_seed(11);
    for round in 0..60 {
        let mut mask = ArrayD::from_shape_simple_fn(&[9, 11][..], || rng.u8(..6) > 0);
        mask[[4, 4]] = false;
        let model = masked(rng, &mask, [4, 8][round % 2], 0.0, INF);
        let model = if round % 3 == 0 { shuffled(rng, &model) } else { model };
        let (shifted, pairwise) = (Shifted::unchanged(&model), Pairwise::new(&model).unwrap());
        // Many exceed their capacities, and some are of no edge.
        let flows = Flows((0..pairwise.edges().edge_numbers()).map(|_| 40.0 * rng.f64() - 20.0).collect());
        let (mut costs, mut expected) = (model.unaries().to_vec(), 0.0);
        pairwise.edges().for_each_edge(|first, edge| {
            let flow = flows.0[edge.edge];
            costs[2 * first + 1] -= flow;
            costs[2 * edge.other + 1] += flow;
            expected += (edge.weight - flow.abs()).min(0.0);
        });
        expected += costs.chunks(2).map(|pair| pair[0].min(pair[1])).sum::<f64>();
        let found = Certificate::new(&shifted).offer_edge_messages(&pairwise, &flows);
        assert_close(found, expected, 1e-9);
    }
}
