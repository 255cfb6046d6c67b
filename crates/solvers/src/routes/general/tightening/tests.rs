//! Tightened bounds against a general LP solver that is given the same clusters.

use crate::{Run, Settings, Solution, Solver, Status};
use mrf_core::{Costs, Model, ModelBuilder};
use mrf_testkit::{Kind, Shape, assert_close, best_energy, lp_optimum, random_model, tightened_lp_optimum};
use std::ops::ControlFlow;

fn tightening() -> Settings {
    Settings::default().tighten(true).threads(1).gap(1e-6)
}

/// Returns the optimum for the solution's clusters.
fn check(model: &Model, solution: &Solution, best: f64) -> f64 {
    let clusters = &solution.clusters;
    let cycles: Vec<Vec<usize>> =
        clusters.cycles.iter().map(|cycle| cycle.variables().iter().map(|&v| v as usize).collect()).collect();
    let optimum =
        tightened_lp_optimum(model, &cycles, &|variable, label| clusters.class(variable as u32, label));
    assert!(
        solution.energy_lower_bound() <= best && solution.energy() >= best,
        "{solution:?} against {best}"
    );
    if solution.status() != Status::Infeasible {
        assert!(solution.lower_bound() <= optimum + 1e-8, "{solution:?} against {optimum}");
        assert!(solution.lp_upper_bound() >= optimum - 1e-8, "{solution:?} against {optimum}");
        assert!(solution.clusters() == 0 || solution.messages().is_none());
    }
    optimum
}

/// Models whose local polytope is not tight, with their least energies.
fn loose_models(seeds: u64) -> impl Iterator<Item = (Model, f64)> {
    let kinds = [Shape::Grid, Shape::Complete, Shape::Higher]
        .into_iter()
        .flat_map(|shape| Kind::ALL.map(|kind| (shape, kind)));
    let models =
        kinds.flat_map(move |(shape, kind)| (0..seeds).map(move |seed| random_model(shape, kind, seed)));
    let with_best = models.chain((0..seeds).map(spin_glass)).map(|model| (best_energy(&model), model));
    with_best
        .filter(|(best, model)| *best < 1e15 && *best > lp_optimum(model) + 1e-3)
        .map(|(best, model)| (model, best))
}

fn spin_glass(seed: u64) -> Model {
    let (mut rng, mut builder) = (fastrand::Rng::with_seed(seed), ModelBuilder::new(&[2; 12]).unwrap());
    for variable in 0..12 {
        builder.add_unary(variable, &[0.0, 0.2 * rng.f64()]).unwrap();
        for step in [1, 4] {
            builder
                .add_factor(&[variable, (variable + step) % 12], 2.0 * rng.f64() - 1.0, Costs::POTTS)
                .unwrap();
        }
    }
    builder.build().unwrap()
}

#[test]
fn a_finished_run_encloses_the_optimum_of_its_clusters_and_closes_most_gaps() {
    let (mut count, mut closed) = (0, 0);
    for (model, best) in loose_models(8) {
        for settings in
            [tightening(), tightening().exact(true), tightening().solver(Solver::Trws).effort(0.0)]
        {
            let solution = crate::solve(&model, &settings).unwrap();
            let optimum = check(&model, &solution, best);
            // A solver that stalls is left there if its labelling is proved optimal.
            if settings.solver == Solver::Auto || !solution.labels_optimal() {
                assert_eq!(solution.status(), Status::Converged);
                assert_close(solution.lower_bound(), optimum, 2e-6 * optimum.abs().max(1.0));
            }
            if !settings.exact {
                (count, closed) =
                    (count + 1, closed + usize::from(solution.energy_lower_bound() > best - 1e-4));
            }
        }
    }
    assert!(count >= 60 && 10 * closed >= 8 * count, "{closed} of {count}");
}

#[test]
fn so_does_a_run_that_is_stopped_at_any_report_or_iteration() {
    let mut with_clusters = 0;
    for (model, best) in loose_models(3) {
        for reports in 1.. {
            let (settings, mut left) = (tightening(), reports);
            let run = Run::new(&model, &settings).observer(|_| {
                left -= 1;
                if left > 0 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            });
            let solution = run.solve().unwrap();
            check(&model, &solution, best);
            with_clusters += usize::from(solution.clusters() > 0 && solution.status() == Status::Interrupted);
            if left > 0 {
                break;
            }
        }
        let iterations = crate::solve(&model, &tightening()).unwrap().iterations();
        for limit in (0..iterations).step_by(1 + iterations as usize / 12) {
            check(&model, &crate::solve(&model, &tightening().max_iterations(limit)).unwrap(), best);
        }
    }
    assert!(with_clusters >= 30, "{with_clusters}");
}

/// Neighbours on a ring pay unless one's label follows the other's, and the ring's length does not allow that.
#[test]
fn one_long_cycle_is_solved_exactly() {
    for (count, labels) in [(3, 2), (25, 2), (4, 3), (11, 3), (7, 4)] {
        let mut builder = ModelBuilder::new(&vec![labels; count]).unwrap();
        let values: Vec<f64> = (0..labels * labels)
            .map(|at| if (at / labels + 1) % labels == at % labels { 0.0 } else { 1.5 })
            .collect();
        for variable in 0..count {
            let costs = Costs::Table { shape: &[labels; 2], values: &values };
            builder.add_factor(&[variable, (variable + 1) % count], 1.0, costs).unwrap();
        }
        let model = builder.build().unwrap();
        assert_close(lp_optimum(&model), 0.0, 1e-9);
        assert_close(crate::solve(&model, &tightening()).unwrap().lower_bound(), 1.5, 1e-5);
    }
}

#[test]
fn clusters_can_prove_that_no_labelling_is_allowed() {
    let mut builder = ModelBuilder::new(&[2; 5]).unwrap();
    for variable in 0..5 {
        let differ = Costs::Potts { equal: f64::INFINITY, unequal: 0.0 };
        builder.add_factor(&[variable, (variable + 1) % 5], 1.0, differ).unwrap();
    }
    assert_eq!(crate::solve(&builder.build().unwrap(), &tightening()).unwrap().status(), Status::Infeasible);
}
