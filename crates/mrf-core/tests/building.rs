//! The builder's canonical form and its errors.

use mrf_core::{Costs, Error, GridWeights, Model, ModelBuilder, generate, grid_steps, next_tuple, plumbing};
use ndarray::{Array2, Array3, Array4, ArrayD};

const INF: f64 = f64::INFINITY;

fn table<'a>(shape: &'a [usize], values: &'a [f64]) -> Costs<'a> {
    Costs::Table { shape, values }
}

fn single(sizes: &[usize], scope: &[usize], weight: f64, costs: Costs<'_>) -> Result<Model, Error> {
    let mut builder = ModelBuilder::new(sizes)?;
    builder.add_factor(scope, weight, costs)?;
    builder.build()
}

#[test]
fn errors_name_the_factor_and_the_cause() {
    let fault =
        |scope: &[usize], weight, costs| single(&[2, 3], scope, weight, costs).unwrap_err().to_string();
    assert_eq!(
        fault(&[0, 2], 1.0, Costs::POTTS),
        "factor 0 over variables [0, 2]: there is no variable 2 among 2"
    );
    assert_eq!(
        fault(&[1, 1], 1.0, Costs::POTTS),
        "factor 0 over variables [1, 1]: it names variable 1 twice"
    );
    assert!(fault(&[0], 1.0, table(&[2], &[0.0, f64::NAN])).contains("[0]: cost 1 is NaN"));
    assert!(fault(&[0], 1.0, table(&[2], &[-INF, 0.0])).contains("[0]: cost 0 is -inf"));
    assert!(fault(&[0], -1.0, table(&[2], &[INF, 0.0])).contains("-inf"));
    assert!(fault(&[0, 1], 1.0, table(&[3, 2], &[0.0; 6])).contains("shape [3, 2], not [2, 3]"));
    assert!(fault(&[0, 1], 1.0, table(&[2, 3], &[0.0; 5])).contains("5 entries"));
    assert!(fault(&[0, 1], -1.0, Costs::Potts { equal: INF, unequal: 0.0 }).contains("negative weight"));
    assert!(fault(&[0, 1], f64::NAN, Costs::POTTS).contains("weight is NaN"));
    assert!(fault(&[0, 1], 1e300, Costs::POTTS).contains("exceed"));
    assert_eq!(ModelBuilder::new(&[2, 0]).unwrap_err().to_string(), "variable 1: it has no labels");
}

#[test]
fn unsorted_and_repeated_scopes_keep_every_energy() {
    let values: Vec<f64> = (0..24).map(|at| f64::from(at * at % 17)).collect();
    let mut builder = ModelBuilder::new(&[2, 3, 4]).unwrap();
    builder.add_factor(&[2, 0, 1], 2.0, table(&[4, 2, 3], &values)).unwrap();
    builder.add_factor(&[1, 2, 0], 5.0, Costs::POTTS).unwrap();
    builder.add_factor(&[2, 1], -1.0, Costs::Quadratic { truncation: 5.0 }).unwrap();
    builder.add_factor(&[1, 2], 1.0, table(&[3, 4], &values[..12])).unwrap();
    let model = builder.build().unwrap();
    assert_eq!(model.factor_count(), 2);
    let mut x = [0; 3];
    loop {
        let expected = 2.0 * values[x[2] * 6 + x[0] * 3 + x[1]]
            + 5.0 * f64::from(x[0] != x[1] || x[1] != x[2])
            - (x[1].abs_diff(x[2]).pow(2) as f64).min(5.0)
            + values[x[1] * 4 + x[2]];
        assert_eq!(model.energy(&x).unwrap(), expected);
        if !next_tuple(&mut x, &[2, 3, 4]) {
            break;
        }
    }
}

#[test]
fn structured_tables_are_recognised() {
    let kinds = [
        Costs::Linear { truncation: 2.5 },
        Costs::Quadratic { truncation: 9.0 },
        Costs::Linear { truncation: INF },
    ];
    for kind in kinds {
        let exact = single(&[6, 5], &[0, 1], 0.5, kind).unwrap();
        let values: Vec<f64> = (0..30).map(|at| 1.0 + exact.factor(0).pair_cost(at / 5, at % 5)).collect();
        let read = single(&[6, 5], &[0, 1], 1.0, table(&[6, 5], &values)).unwrap();
        assert_eq!((read.factor(0).costs(), read.factor(0).weight(), read.constant()), (kind, 0.5, 1.0));
    }
    let hard = single(&[2, 2], &[0, 1], 0.0, table(&[2, 2], &[INF, 3.0, 3.0, INF])).unwrap();
    assert_eq!(hard.factor(0).costs(), Costs::Potts { equal: INF, unequal: 0.0 });
    assert!(hard.forbids_tuples());
}

#[test]
fn grids_place_their_weights() {
    let (vertical, horizontal) = (Array2::from_elem((1, 3), 10.0), ndarray::array![[1.0, 2.0], [3.0, 4.0]]);
    let mut builder = ModelBuilder::grid(Array3::zeros((2, 3, 2)).view()).unwrap();
    let weights = [vertical.view().into_dyn(), horizontal.view().into_dyn()];
    assert!(builder.add_grid_edges(Costs::POTTS, GridWeights::PerAxis(&weights[..1])).is_err());
    builder.add_grid_edges(Costs::POTTS, GridWeights::PerAxis(&weights)).unwrap();
    assert_eq!(builder.build().unwrap().energy(&[0, 0, 0, 1, 0, 0]).unwrap(), 13.0);

    let mut volume = ModelBuilder::grid(Array4::zeros((2, 3, 4, 2)).view()).unwrap();
    volume.add_grid_edges(Costs::POTTS, GridWeights::Uniform(1.0)).unwrap();
    assert_eq!(volume.build().unwrap().factor_count(), 12 + 16 + 18);
}

#[test]
fn typical_cost_ignores_stand_ins_for_infinity() {
    let (model, optimum) = generate::tight_grid(&[8, 8], 4, 1e20, 1).unwrap();
    assert!((2.0..12.0).contains(&model.typical_cost()));
    assert!(model.energy(&optimum).unwrap().abs() < 1e-12);
}

#[test]
fn a_seed_fixes_the_model() {
    // The first output of SplitMix64 from seed 0 is 0xe220a8397b1dcdaf.
    let model = generate::random_grid(&[3, 3], 2, 0).unwrap();
    assert_eq!(model.unaries()[0], (0xe220_a839_7b1d_cdaf_u64 >> 11) as f64 / (1u64 << 53) as f64);
    assert_ne!(model, generate::random_grid(&[3, 3], 2, 1).unwrap());
}

#[test]
fn recognition_moves_no_entry_beyond_its_own_rounding() {
    let mut rng = fastrand::Rng::with_seed(0);
    let mut recognised = 0;
    for _ in 0..3000 {
        let (scale, offset) =
            (10f64.powi(rng.i32(-9..25)) * rng.f64(), [0.0, rng.f64() - 0.5][rng.usize(..2)]);
        let distance = |at: usize| (at / 4).abs_diff(at % 4).min(2) as f64;
        let mut values: Vec<f64> = (0..16).map(|at| offset + scale * distance(at)).collect();
        values[15] += [0.0, 0.0, rng.f64(), 1e-17][rng.usize(..4)];
        let model = single(&[4, 4], &[0, 1], 1.0, table(&[4, 4], &values)).unwrap();
        recognised += usize::from(matches!(model.factor(0).costs(), Costs::Linear { .. }));
        for (at, value) in values.iter().enumerate() {
            let stored = model.energy(&[at / 4, at % 4]).unwrap();
            assert!((stored - value).abs() <= 2.0 * f64::EPSILON * value.abs(), "{stored} for {value}");
        }
    }
    assert!(recognised > 1000);
}

#[test]
fn costs_given_several_times_are_summed_exactly() {
    for scope in [&[][..], &[1], &[0, 1]] {
        let mut builder = ModelBuilder::new(&[2, 2]).unwrap();
        for (big, small) in [(1e30, 0.0), (1e15, 0.0), (0.0, 0.3), (-1e30, 0.0), (-1e15, 0.0)] {
            let values = [big + small, big, big, big];
            builder
                .add_factor(scope, 1.0, table(&[2, 2][..scope.len()], &values[..1 << scope.len()]))
                .unwrap();
        }
        assert_eq!(builder.build().unwrap().energy(&[0, 0]).unwrap(), 0.3);
    }
}

/// Every pair of places that one step joins, with the weight that its array gives it.
fn listed_edges(shape: &[usize], steps: &[Vec<isize>], arrays: &[ArrayD<f64>]) -> Vec<([usize; 2], f64)> {
    let number = |place: &[isize]| place.iter().zip(shape).fold(0, |at, (&x, size)| at * size + x as usize);
    let mut edges = Vec::new();
    for (step, array) in steps.iter().zip(arrays) {
        for (corner, &weight) in array.indexed_iter() {
            let end = |sign: isize| {
                (0..shape.len())
                    .map(|axis| corner[axis] as isize + (sign * step[axis]).max(0))
                    .collect::<Vec<_>>()
            };
            edges.push(([number(&end(-1)), number(&end(1))], weight));
        }
    }
    edges
}

#[test]
fn a_grid_equals_the_list_of_its_edges_and_that_list_is_recognised() {
    let mut rng = fastrand::Rng::with_seed(0);
    for (dimensions, neighbours) in [(1, 2), (2, 4), (2, 8), (3, 6), (3, 18), (3, 26), (4, 8)].repeat(12) {
        let shape: Vec<usize> = (0..dimensions).map(|_| rng.usize(1..5)).collect();
        let (steps, unit) = (grid_steps(dimensions, neighbours).unwrap(), [0.5, 0.1][rng.usize(..2)]);
        let array = |step: &Vec<isize>| {
            let sizes: Vec<usize> =
                shape.iter().zip(step).map(|(size, step)| size - step.unsigned_abs()).collect();
            ArrayD::from_shape_simple_fn(sizes, || unit * f64::from(rng.i8(..)))
        };
        let arrays: Vec<ArrayD<f64>> = steps.iter().map(array).collect();
        let costs = [Costs::POTTS, table(&[2, 2], &[1.0, 5.0, 2.0, 3.0])][rng.usize(..2)];
        let unaries = ArrayD::from_shape_simple_fn([&shape[..], &[2]].concat(), || rng.f64());
        let (mut implicit, edges) =
            (ModelBuilder::grid(unaries.view()).unwrap(), listed_edges(&shape, &steps, &arrays));
        let mut listed = implicit.clone();
        let views: Vec<_> = arrays.iter().map(|array| array.view()).collect();
        implicit.add_grid_neighbours(neighbours, costs, GridWeights::PerAxis(&views)).unwrap();
        edges.iter().for_each(|(scope, weight)| listed.add_factor(scope, *weight, costs).unwrap());

        let mut extended = implicit.clone();
        let (implicit, listed) = (implicit.build().unwrap(), listed.build().unwrap());
        let labels: Vec<usize> = (0..implicit.variable_count()).map(|_| rng.usize(..2)).collect();
        let pair_cost =
            |[u, v]: [usize; 2]| plumbing::detached_factor(1.0, costs).pair_cost(labels[u], labels[v]);
        let energy = edges.iter().map(|&(scope, weight)| weight * pair_cost(scope)).sum::<f64>()
            + labels
                .iter()
                .enumerate()
                .map(|(v, label)| unaries.as_slice().unwrap()[2 * v + label])
                .sum::<f64>();
        assert!((implicit.energy(&labels).unwrap() - energy).abs() < 1e-9, "{shape:?} {neighbours}");
        assert_eq!((implicit.factor_count(), &implicit), (edges.len(), &listed));
        if shape.iter().all(|&size| size > 2) {
            assert!(
                plumbing::grid(&implicit).is_some() && plumbing::grid(&listed).is_some(),
                "{shape:?} {neighbours}"
            );
            extended.add_factor(&[0, 2], 1.0, Costs::POTTS).unwrap();
            let extended = extended.build().unwrap();
            // On a line of three, that is all the edges of one more step.
            assert_eq!(plumbing::grid(&extended).is_some(), shape == [3]);
            assert_eq!(extended.factor_count(), edges.len() + 1);
        }
    }
    assert_eq!(grid_steps(2, 6).unwrap_err().to_string(), "a grid with 2 axes has 4 or 8 neighbours, not 6");
}

#[test]
fn a_bad_weight_of_a_grid_is_named() {
    for bad in [f64::NAN, INF, 1e300] {
        let mut builder = ModelBuilder::grid(Array2::zeros((3, 2)).view()).unwrap();
        let weights = ndarray::array![1.0, bad].into_dyn();
        let error =
            builder.add_grid_edges(Costs::POTTS, GridWeights::PerAxis(&[weights.view()])).unwrap_err();
        assert!(error.to_string().starts_with("factor 1 over variables [1, 2]"), "{error}");
    }
}

#[test]
fn edges_in_bulk_give_the_model_or_the_error_of_adding_each() {
    let table = |values| Costs::Table { shape: &[2, 2], values };
    let functions = [
        Costs::POTTS,
        Costs::Linear { truncation: 2.0 },
        table(&[0.0, 1.0, 5.0, 0.5]),
        table(&[3.0, 4.5, 4.5, 3.0]),
        table(&[0.0, f64::INFINITY, 1.0, 0.0]),
        Costs::Count { counted: &[[0, 1], [1, 0]], costs: &[0.0, 2.0, 1.0] },
    ];
    let (mut rng, mut built) = (fastrand::Rng::with_seed(5), 0);
    for round in 0..3000 {
        let mut builder = ModelBuilder::new(&[2, 2, 2, 2, 2, 2 + round % 2]).unwrap();
        let shared = builder.share(functions[rng.usize(..functions.len())]).unwrap();
        let mut scopes: Vec<[usize; 2]> =
            (0..8).map(|_| rng.usize(..6)).zip(1..).map(|(u, step)| [u, (u + 1 + step % 5) % 6]).collect();
        let mut weights: Vec<f64> = (0..8).map(|_| f64::from(rng.u8(..9)) / 3.0).collect();
        match rng.usize(..12) {
            fault @ 0..4 => weights[6] = [-1.0, f64::NAN, f64::INFINITY, 1e300][fault],
            fault @ 4..6 => scopes[6] = [[1, 1], [0, 6]][fault - 4],
            _ => {}
        }
        let mut each = builder.clone();
        let expected = (0..8).try_for_each(|at| {
            each.add_shared(&scopes[at], weights[at], shared).map_err(|error| (at, error))
        });
        let found = mrf_core::plumbing::add_edges(&mut builder, &scopes, &weights, shared);
        assert_eq!(format!("{found:?}"), format!("{expected:?}"));
        if found.is_ok() {
            assert!(builder.build().unwrap() == each.build().unwrap(), "round {round}");
            built += 1;
        }
    }
    assert!(built > 500, "{built}");
}
