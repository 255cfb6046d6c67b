//! Plans against their marginals, plain Sinkhorn and the unregularised optimum.

use entropy_proj::{Entropic, Error, solve};
use fastrand::Rng;
use ndarray::{Array1, Array2, array};

fn distribution(rng: &mut Rng, len: usize) -> Vec<f64> {
    let mut weights = Array1::from_shape_fn(len, |_| [0.0, 1e-12, 1.0, rng.f64(), rng.f64()][rng.usize(..5)]);
    weights[0] += 0.5;
    (&weights / weights.sum()).to_vec()
}

#[test]
fn marginals_hold_to_rounding_error_for_any_rho() {
    let mut entropic = Entropic::default();
    for seed in 0..600 {
        let rng = &mut Rng::with_seed(seed);
        let marginals: Vec<_> =
            (0..2 + seed % 2).map(|axis| distribution(rng, 2 + (seed + axis) as usize % 5)).collect();
        let marginals: Vec<&[f64]> = marginals.iter().map(Vec::as_slice).collect();
        let costs: Vec<f64> =
            (0..marginals.iter().map(|masses| masses.len()).product()).map(|_| rng.f64()).collect();
        entropic.solve(&costs, &marginals, 10f64.powi(rng.i32(-9..=3))).unwrap();
        assert!(entropic.repaired() < 1e-9, "seed {seed}: {}", entropic.repaired());
        let mut stride = costs.len();
        for masses in marginals {
            stride /= masses.len();
            let mut errors = masses.to_vec();
            entropic
                .plan()
                .iter()
                .enumerate()
                .for_each(|(at, mass)| errors[at / stride % masses.len()] -= mass);
            assert!(errors.iter().all(|error| error.abs() < 1e-13), "seed {seed}: {errors:?}");
        }
    }
}

#[test]
fn equals_plain_sinkhorn() {
    let rng = &mut Rng::with_seed(4);
    let (supply, demand) = (Array1::from(distribution(rng, 5)), Array1::from(distribution(rng, 7)));
    let costs = Array2::from_shape_fn((5, 7), |_| rng.f64());
    let kernel = costs.mapv(|cost| (-cost / 0.2).exp());
    let (mut u, mut v) = (Array1::ones(5), Array1::ones(7));
    for _ in 0..2000 {
        u = &supply / kernel.dot(&v);
        v = &demand / kernel.t().dot(&u);
    }
    let plan = solve(costs.view(), &supply.to_vec(), &demand.to_vec(), 0.2).unwrap();
    assert!(plan.indexed_iter().all(|((i, j), mass)| (mass - u[i] * kernel[[i, j]] * v[j]).abs() < 1e-12));
}

#[test]
fn tiny_rho_reaches_the_distance_between_cumulative_sums() {
    let (supply, demand) = ([0.1, 0.5, 0.0, 0.4], [0.3, 0.1, 0.35, 0.25]);
    let costs: Vec<f64> = (0..16i32).map(|at| f64::from((at / 4 - at % 4).abs())).collect();
    let value = Entropic::default().solve(&costs, &[&supply, &demand], 1e-9).unwrap();
    assert!((value - (0.2 + 0.2 + 0.15)).abs() < 1e-8, "{value}");
}

#[test]
fn zero_masses_and_forbidden_cells() {
    let plan = solve(array![[0.0, 1.0], [1.0, 0.0]].view(), &[1.0, 0.0], &[0.5, 0.5], 1e-3).unwrap();
    assert!((plan - array![[0.5, 0.5], [0.0, 0.0]]).iter().all(|error| error.abs() < 1e-15));

    let triangular = array![[0.0, f64::INFINITY], [0.0, 0.0]];
    let plan = solve(triangular.view(), &[0.5, 0.5], &[0.5, 0.5], 1.0).unwrap();
    assert!(plan[[0, 1]] == 0.0 && plan[[1, 0]] < 1e-12);
    assert!(matches!(solve(triangular.view(), &[0.6, 0.4], &[0.5, 0.5], 1.0), Err(Error::Blocked(_))));
    assert!(matches!(solve(triangular.view(), &[0.5, 0.5], &[0.5, 0.5], 0.0), Err(Error::Input(_))));
}
