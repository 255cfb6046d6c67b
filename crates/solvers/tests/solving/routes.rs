//! Each row of the tables of routes and hand-overs in docs/architecture.md.

use crate::checked::{Run, solve};
use fastrand::Rng;
use mrf_core::generate::{random_grid, segmentation_grid};
use mrf_core::plumbing::tabulate;
use mrf_core::{Costs, GridWeights, Model, ModelBuilder};
use mrf_testkit::assert_close;
use ndarray::Array3;
use solvers::{Error, Method, Route, Settings, Solution, Solver, Status};

fn image(side: usize, labels: usize, costs: Costs<'_>) -> Model {
    segmentation_grid(&[side, side], labels, costs, 1).unwrap()
}

fn solved(model: &Model, settings: Settings) -> Solution {
    let solution = solve(model, &settings).unwrap();
    assert_eq!(solution.engines().len(), solution.reasons().len());
    solution
}

#[track_caller]
fn assert_route(model: &Model, route: &str, reason: &str) {
    let solution = solved(model, Settings::default().max_iterations(1));
    assert_eq!(solution.engines()[0], route);
    assert!(solution.reasons()[0].contains(reason), "{:?}", solution.reasons());
}

#[track_caller]
fn assert_hands_over(solution: &Solution, engines: [&str; 2], reason: &str) {
    let at = solution.engines().windows(2).position(|pair| pair == engines);
    let given = &solution.reasons()[1 + at.unwrap_or_else(|| panic!("{:?}", solution.engines()))];
    assert!(given.contains(reason), "{given}");
}

/// Total variation, in which so many pixels also like the last label.
fn convex_image(exceptions: usize) -> Model {
    let mut rng = Rng::with_seed(1);
    let seen: Vec<usize> = (0..48 * 48).map(|_| rng.usize(..4)).collect();
    let cost = |(y, x, label): (usize, usize, usize)| {
        if label == 7 && y * 48 + x < exceptions { -1.0 } else { label.abs_diff(seen[y * 48 + x]) as f64 }
    };
    let mut builder = ModelBuilder::grid(Array3::from_shape_fn((48, 48, 8), cost).view()).unwrap();
    builder.add_grid_edges(Costs::Linear { truncation: f64::INFINITY }, GridWeights::Uniform(0.3)).unwrap();
    builder.build().unwrap()
}

const REPELLING: Costs<'static> = Costs::Potts { equal: 1.0, unequal: 0.0 };

#[test]
fn each_model_takes_the_first_route_that_suits_it() {
    assert_route(&image(5, 2, Costs::POTTS), "grid-cut", "attracting grid");
    assert_route(&convex_image(0), "jump-moves", "convex");
    assert_route(&image(64, 4, Costs::Linear { truncation: 2.0 }), "compact", "large and pairwise");
    assert_route(&image(64, 4, REPELLING), "compact", "large and pairwise");
    assert_route(&image(5, 2, REPELLING), "roof-duality", "repels");
    assert_route(
        &image(5, 2, Costs::Table { shape: &[2, 2], values: &[0.0, 1.0, 2.0, 0.5] }),
        "min-cut",
        "all attract",
    );
    assert_route(&image(16, 4, Costs::POTTS), "compact", "large and pairwise");
    assert_route(&image(15, 4, Costs::POTTS), "block-ascent", "small");
    assert_route(&random_grid(&[20, 20], 4, 0).unwrap(), "block-ascent", "small");

    let mut builder = ModelBuilder::new(&[2; 3]).unwrap();
    builder.add_factor(&[0, 1, 2], 1.0, Costs::POTTS).unwrap();
    assert_route(&builder.clone().build().unwrap(), "forest", "without cycles");
    builder.add_factor(&[0, 1], 1.0, Costs::POTTS).unwrap();
    assert_route(&builder.build().unwrap(), "block-ascent", "takes any model");
    assert_eq!(
        solved(&image(5, 2, Costs::POTTS), Settings::default().solver(Solver::Mplp)).engines()[0],
        "mplp"
    );
}

#[test]
fn each_hand_over_is_recorded_with_its_reason() {
    let (small, large) = (random_grid(&[8, 8], 4, 0).unwrap(), random_grid(&[46, 46], 3, 1).unwrap());
    let loose = solved(&small, Settings::default());
    assert_hands_over(&loose, ["block-ascent", "primal-dual"], "stalled");
    assert_hands_over(&loose, ["primal-dual", "local-search"], "not within the gap");
    assert_hands_over(
        &solved(&small, Settings::default().tighten(true)),
        ["local-search", "clusters"],
        "loose",
    );
    assert_hands_over(
        &solved(&small, Settings::default().exact(true)),
        ["primal-dual", "exact-search"],
        "proof",
    );
    let resumed = Run::new(&small, &Settings::default()).resume(&loose).solve().unwrap();
    assert!(resumed.engines()[0] == "primal-dual" && resumed.reasons()[0].contains("fractional"));

    let fine = solved(&large, Settings::default().gap(1e-6));
    assert_hands_over(&fine, ["block-ascent", "dense-grid"], "loose all over");
    assert_hands_over(&fine, ["dense-grid", "primal-dual"], "working set");

    let early = solved(&random_grid(&[80, 80], 3, 1).unwrap(), Settings::default().effort(0.0));
    assert_hands_over(&early, ["compact", "dense-grid"], "loose all over");

    let tables = solved(&random_grid(&[46, 46], 8, 1).unwrap(), Settings::default().gap(1e-3).effort(0.0));
    assert_hands_over(&tables, ["compact", "block-ascent"], "loose all over");

    let mut multicut = ModelBuilder::new(&[130; 130]).unwrap();
    for (first, step) in (0..127).flat_map(|first| [(first, 1), (first, 3)]) {
        multicut
            .add_factor(&[first, first + step], if step == 3 { -1.0 } else { 1.5 }, Costs::POTTS)
            .unwrap();
    }
    let multicut = solved(&multicut.build().unwrap(), Settings::default().effort(0.0));
    assert_hands_over(&multicut, ["compact", "block-ascent"], "loose all over");

    let (convex, stopped) = (convex_image(0), Settings::default().max_iterations(0));
    for (route, engine) in [(Route::JumpMoves, "jump-moves"), (Route::Compact, "compact")] {
        let first = solved(&convex, Settings::default().route(Some(route)).gap(1e-3));
        let again = Run::new(&convex, &stopped).resume(&first).solve().unwrap();
        assert!(
            again.engines()[0] == engine && again.lower_bound() >= (1.0 - 1e-7) * first.lower_bound(),
            "{route}"
        );
    }
    let nearly_convex = solved(&convex_image(9), Settings::default());
    assert_hands_over(&nearly_convex, ["jump-moves", "compact"], "not convex");
    assert_eq!(nearly_convex.status(), Status::Converged);

    let compact = Settings::default().route(Some(Route::Compact)).gap(1e-12);
    let handed = solved(&image(20, 5, Costs::POTTS), compact);
    assert!(
        handed.engines()[0] == "compact" && handed.reasons()[1].contains("double precision"),
        "{:?}",
        handed.reasons()
    );
}

#[test]
fn marginals_name_their_engines() {
    let model = random_grid(&[5, 5], 3, 0).unwrap();
    let engines =
        |method| solvers::marginals(&model, &Settings::default().method(method)).unwrap().engines().to_vec();
    assert_eq!(engines(Method::Auto), ["elimination"]);
    assert_eq!(engines(Method::Trw), ["trw", "mean-field"]);
    assert_eq!(engines(Method::Bp), ["bp", "mean-field", "mini-buckets", "trw"]);
}

#[test]
fn a_forced_route_is_taken_or_says_why_not() {
    let model = image(46, 3, Costs::POTTS);
    for route in [Route::Compact, Route::BlockAscent, Route::DenseGrid] {
        let solution = solved(&model, Settings::default().route(Some(route)));
        assert!(
            solution.status() == Status::Converged && solution.engines().contains(&route.name()),
            "{route}"
        );
    }
    let never =
        solved(&random_grid(&[46, 46], 3, 1).unwrap(), Settings::default().route(Some(Route::BlockAscent)));
    assert!(!never.engines().contains(&"dense-grid"));
    for route in [Route::GridCut, Route::MinCut, Route::RoofDuality] {
        let error = solve(&model, &Settings::default().route(Some(route))).unwrap_err();
        assert!(matches!(&error, Error::Argument(text) if text.contains("two labels")), "{error}");
    }
}

/// A grid as a list of edges whose tables are `constant + weight * cost`, each with its own weight if they `vary`.
fn listed(side: usize, labels: usize, cost: fn(usize) -> f64, constant: f64, vary: bool) -> Model {
    let (mut rng, mut builder) = (Rng::with_seed(3), ModelBuilder::new(&vec![labels; side * side]).unwrap());
    for variable in 0..side * side {
        builder
            .add_unary(variable, &(0..labels).map(|_| f64::from(rng.u8(..20))).collect::<Vec<_>>())
            .unwrap();
        let right = (variable % side + 1 < side).then_some(variable + 1);
        for other in right.into_iter().chain((variable + side < side * side).then_some(variable + side)) {
            let weight = if vary { f64::from(rng.u8(1..5)) } else { 3.0 };
            let values = tabulate(&[labels; 2], |pair| constant + weight * cost(pair[0].abs_diff(pair[1])));
            builder
                .add_factor(&[variable, other], 1.0, Costs::Table { shape: &[labels; 2], values: &values })
                .unwrap();
        }
    }
    builder.build().unwrap()
}

#[test]
fn a_constant_in_a_cost_function_changes_neither_the_route_nor_the_answer() {
    let kinds: [fn(usize) -> f64; 3] = [|d| d.min(1) as f64, |d| d.min(2) as f64, |d| (d * d).min(4) as f64];
    for (side, labels) in [(6, 2), (64, 4)] {
        for (cost, vary) in kinds.into_iter().flat_map(|cost| [(cost, false), (cost, true)]) {
            let settings = || Settings::default().gap(0.0).abs_gap(2.0).effort(0.0);
            let plain = solved(&listed(side, labels, cost, 0.0, vary), settings());
            for constant in [0.5, -1.0, 1000.0, -1e9] {
                let model = listed(side, labels, cost, constant, vary);
                let moved = solved(&model, settings());
                assert_eq!(moved.engines()[0], plain.engines()[0], "{labels} {constant} {vary}");
                let lower = moved.lower_bound() - constant * model.factor_count() as f64;
                assert!(lower <= plain.lp_upper_bound());
                assert_close(lower, plain.lower_bound(), 2.01 + 1e-12 * moved.energy().abs());
                assert_eq!(model.energy(moved.labels().unwrap()).unwrap(), moved.energy());
            }
        }
    }
    for (labels, route) in [(2, "grid-cut"), (4, "compact")] {
        assert_route(&image(64, labels, Costs::Potts { equal: -1.0, unequal: 0.0 }), route, "");
    }
}

#[test]
fn a_model_in_parts_has_met_its_gap_before_local_search_begins() {
    // A spin glass, and a tree long enough to be solved apart.
    let (mut builder, mut rng) = (ModelBuilder::new(&[2; 140]).unwrap(), fastrand::Rng::with_seed(0));
    let dense = (0..70).flat_map(|first| (first + 1..70).map(move |second| [first, second]));
    for scope in dense.chain((70..139).map(|first| [first, first + 1])) {
        builder.add_factor(&scope, rng.f64() - 0.5, Costs::POTTS).unwrap();
    }
    let (model, settings, mut first_met) = (builder.build().unwrap(), Settings::default(), None);
    let observer = |now: &solvers::Progress<'_>| {
        first_met = first_met.or((now.bounds().gap <= 1e-4).then_some(now.seconds()));
        std::ops::ControlFlow::Continue(())
    };
    let solution = Run::new(&model, &settings).observer(observer).solve().unwrap();
    assert!(solution.engines()[0] == "parts" && solution.engines().contains(&"local-search"));
    assert!(solution.seconds_to_gap().unwrap() <= first_met.unwrap());
}
