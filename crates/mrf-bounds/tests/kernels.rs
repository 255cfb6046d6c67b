//! Every min-marginal kernel against enumeration, at every small size, on every instruction set.

use fastrand::Rng;
use mrf_bounds::kinds::{Scratch, min_marginal, pair_min_marginal, soft_min_marginal};
use mrf_core::{Costs, ModelBuilder, next_tuple};
use simd_math::{available_levels, dispatch};

const INF: f64 = f64::INFINITY;

fn soft_min(costs: &[f64], rho: f64) -> f64 {
    let least = costs.iter().copied().fold(INF, f64::min);
    if rho == 0.0 || least == INF {
        return least;
    }
    least - rho * costs.iter().map(|cost| ((least - cost) / rho).exp()).sum::<f64>().ln()
}

fn check(rng: &mut Rng, shape: &[usize], weight: f64, costs: Costs<'_>) {
    let mut builder = ModelBuilder::new(shape).unwrap();
    builder.add_factor(&(0..shape.len()).collect::<Vec<_>>(), weight, costs).unwrap();
    let model = builder.build().unwrap();
    let factor = model.factor(0);
    let mut draw = || [INF, 1e20, rng.f64(), 9.0 * rng.f64(), 30.0 * rng.f64(), 1.0][rng.usize(..6)];
    let inputs: Vec<Vec<f64>> = shape.iter().map(|&size| (0..size).map(|_| draw()).collect()).collect();
    let inputs: Vec<&[f64]> = inputs.iter().map(Vec::as_slice).collect();
    let scratch = &mut Scratch::default();
    for slot in 0..shape.len() {
        let (mut groups, mut tuple) = (vec![Vec::new(); shape[slot]], vec![0; shape.len()]);
        loop {
            let others = (0..shape.len()).filter(|&axis| axis != slot).map(|axis| inputs[axis][tuple[axis]]);
            groups[tuple[slot]].push(factor.cost(&tuple) + others.sum::<f64>());
            if !next_tuple(&mut tuple, shape) {
                break;
            }
        }
        for level in available_levels() {
            for (variant, rho) in [0.0, 0.0, 1e-9, 0.7, 1e3].into_iter().enumerate() {
                let mut out = vec![f64::NAN; shape[slot]];
                dispatch!(level, simd => match variant {
                    0 if shape.len() == 2 => pair_min_marginal(simd, &factor, slot, inputs[1 - slot], &mut out, scratch),
                    0 | 1 => min_marginal(simd, &factor, slot, &inputs, &mut out, scratch),
                    _ => soft_min_marginal(simd, &factor, slot, &inputs, rho, &mut out, scratch),
                });
                for (found, group) in out.iter().zip(&groups) {
                    let expected = soft_min(group, rho);
                    let close = *found == expected
                        || (found - expected).abs() < 1e-12 * (1.0 + rho + expected.abs().min(1e30));
                    assert!(
                        close,
                        "{costs:?} x {weight} on {shape:?}, rho {rho}: {found} against {expected}"
                    );
                }
            }
        }
    }
}

fn check_tables_and_potts(rng: &mut Rng, shape: &[usize]) {
    let values: Vec<f64> =
        (0..shape.iter().product()).map(|_| [INF, rng.f64(), -rng.f64()][rng.usize(..3)]).collect();
    check(rng, shape, 2.0, Costs::Table { shape, values: &values });
    for (equal, unequal) in [(0.0, 1.0), (2.0, -1.0), (INF, 0.0), (0.5, INF), (1.0, 1.0)] {
        check(rng, shape, 0.7, Costs::Potts { equal, unequal });
    }
}

#[test]
fn pairs() {
    let rng = &mut Rng::with_seed(1);
    for shape in (1..=18).flat_map(|rows| [[rows, rows], [rows, 1 + rows * 7 % 13]]) {
        check_tables_and_potts(rng, &shape);
        for truncation in [0.0, 0.5, 2.0, 3.5, 7.0, 40.0, INF] {
            for weight in [0.3, 4.0, -0.6, 0.0] {
                check(rng, &shape, weight, Costs::Linear { truncation });
                check(rng, &shape, weight, Costs::Quadratic { truncation });
            }
        }
    }
}

#[test]
fn higher_orders() {
    let rng = &mut Rng::with_seed(2);
    for round in 0..60 {
        let shape: Vec<usize> = (0..3 + round % 3).map(|_| rng.usize(1..6)).collect();
        check_tables_and_potts(rng, &shape);
    }
}
