//! Tree-reweighted marginals against brute force.

use mrf_core::{Costs, ModelBuilder};
use mrf_testkit::{Kind, SHAPES, assert_close, gibbs, random_model};
use solvers::{OptimizingProjection, Relaxation, Settings, Status};
use tree_dp::{Decomposition, Graph};

#[test]
fn the_bound_holds_and_forests_are_exact() {
    for (shape, kind, seed) in SHAPES
        .into_iter()
        .flat_map(|shape| Kind::ALL.map(|kind| (0..3).map(move |seed| (shape, kind, seed))))
        .flatten()
    {
        let model = random_model(shape, kind, seed);
        let (log_z, exact) = gibbs(&model, 1.0);
        let found = solvers::marginals(&model, &Settings::default().gap(1e-7).max_iterations(3000)).unwrap();
        if log_z.is_nan() {
            continue;
        }
        assert!(found.log_z_upper_bound() >= log_z - 1e-14, "{shape:?} {kind:?} {seed}");
        assert_eq!(found.status(), Status::Converged, "{shape:?} {kind:?} {seed}: {}", found.gap());
        if found.is_exact() {
            assert_close(found.log_z_upper_bound(), log_z, 1e-11);
            found
                .node_marginals()
                .unwrap()
                .iter()
                .zip(exact)
                .for_each(|(&found, exact)| assert_close(found, exact, 1e-11));
        }
    }
}

/// Rows and columns of a 2x2 grid, whose smoothed dual and free energy are known to meet at -0.1696696.
#[test]
fn the_two_by_two_grid() {
    let mut builder = ModelBuilder::new(&[2; 4]).unwrap();
    builder.set_grid_shape(&[2, 2]).unwrap();
    for (variable, costs) in [[0.0, 1.0], [0.5, 0.0], [0.0, 0.25], [1.5, 0.0]].iter().enumerate() {
        builder.add_unary(variable, costs).unwrap();
    }
    for (edge, values) in [
        ([0, 1], [0., 1., 2., 0.]),
        ([2, 3], [0., 1., 1., 0.]),
        ([0, 2], [1., 0., 0., 1.5]),
        ([1, 3], [0., 2., 1., 0.]),
    ] {
        builder.add_factor(&edge, 1.0, Costs::Table { shape: &[2, 2], values: &values }).unwrap();
    }
    let model = builder.build().unwrap();
    assert_close(gibbs(&model, 1.0).0, -0.2738791, 1e-7);

    let graph = Graph::new(&model).unwrap();
    let chains = Decomposition::chains(&graph);
    let (mut lambda, mut gradient) = (vec![0.0; chains.dimension()], vec![0.0; chains.dimension()]);
    for _ in 0..500 {
        chains.smooth(&lambda, 0.5, &mut gradient);
        chains.center(&mut gradient);
        lambda.iter_mut().zip(&gradient).for_each(|(lambda, slope)| *lambda += 0.5 * slope);
    }
    assert_close(chains.value(&lambda, 0.5), -0.1696696, 1e-7);

    let found = solvers::marginals(&model, &Settings::default().gap(1e-12)).unwrap();
    assert_close(found.log_z_upper_bound(), 0.1696696, 1e-7);
    let mut marginals = found.node_marginals().unwrap().to_vec();
    marginals
        .chunks(2)
        .zip([0.38542, 0.67696, 0.57059, 0.69080])
        .for_each(|(found, known)| assert_close(found[1], known, 1e-5));
    assert_close(
        Relaxation::new(&model).unwrap().free_energy().project(&mut marginals).unwrap(),
        -0.1696696,
        1e-7,
    );
}
