//! Belief propagation on one message per edge, and its bounds on ln Z.

use mrf_bounds::{Normalizer, Pairwise, Shifted};
use mrf_core::Costs;
use mrf_core::generate::segmentation_grid;
use mrf_core::plumbing::Budget;
use mrf_pairwise::{Beliefs, improve_product};
use mrf_testkit::{Variety, assert_close, fraction, varied_pairwise};
use solvers::{Method, Settings, Status};

#[test]
fn the_bounds_hold_in_exact_arithmetic_at_every_scale_and_at_early_stops() {
    let (mut finite, mut near) = (0, 0);
    for seed in 0..240 {
        let (shape, labels) = [([2, 3], 3), ([2, 2], 5), ([1, 3], 11)][seed as usize % 3];
        let raw = varied_pairwise(seed, Variety { shape, labels, is_convex: false });
        let (model, budget) = (raw.build(), Budget::default());
        let (Some(truth), Ok(pairwise)) = (raw.brute_force(), Pairwise::leaving_out(&model, false)) else {
            continue;
        };
        let (shifted, mut beliefs) = (Shifted::unchanged(&model), Beliefs::new(&pairwise, &budget));
        let mut normalizer = Normalizer::new(&shifted);
        for round in 0..4 {
            budget.stop.set(round == 1);
            normalizer.offer_edge_messages(&pairwise, beliefs.messages(), &budget.stop);
            let mut product = beliefs.node_marginals();
            normalizer.offer_pairwise_product(&pairwise, &mut product.clone());
            improve_product(&pairwise, &mut product, &budget.stop);
            normalizer.offer_pairwise_product(&pairwise, &mut product);
            beliefs.round();
        }
        let [lower, upper] =
            [shifted.restore_lower(normalizer.lower()), shifted.restore_upper(normalizer.upper())];
        // The reference's logarithm is in `f64`.
        let (cost, doubt) = (-truth.log_z, fraction(2e-15));
        assert!(
            fraction(lower) <= &cost + &doubt
                && (upper == f64::INFINITY || fraction(upper) >= &cost - &doubt),
            "{seed}"
        );
        finite += usize::from(upper.is_finite());
        near += usize::from(upper - lower < 2.0);
    }
    assert!(finite >= 180 && near >= 100, "{finite} {near}");
}

#[test]
fn beliefs_are_exact_on_a_chain_with_any_costs() {
    let mut compared = 0;
    for seed in 0..150 {
        let raw =
            varied_pairwise(seed, Variety { shape: [1, 3], labels: 4 + seed as usize % 9, is_convex: false });
        let (model, budget) = (raw.build(), Budget::default());
        let (Some(truth), Ok(pairwise)) = (raw.brute_force(), Pairwise::leaving_out(&model, false)) else {
            continue;
        };
        let exact = solvers::marginals(&model, &Settings::default().factor_marginals(true)).unwrap();
        // Huge costs that must be paid leave `f32` no digits.
        if exact.engines() != ["forest"] || exact.log_z().abs() > 100.0 {
            continue;
        }
        let mut beliefs = Beliefs::new(&pairwise, &budget);
        // In any numbering two rounds cross it, and a third then changes nothing.
        assert!([(); 3].map(|()| beliefs.round())[2], "{seed}");
        beliefs
            .node_marginals()
            .iter()
            .zip(&truth.marginals)
            .for_each(|(&own, &mass)| assert_close(own, mass, 1e-4));
        let tables = beliefs.edge_marginals().concat();
        tables
            .iter()
            .zip(exact.factor_marginals().unwrap().concat())
            .for_each(|(&own, mass)| assert_close(own, mass, 1e-4));
        assert_close(-beliefs.free_energy, exact.log_z(), 1e-3);
        compared += 1;
    }
    assert!(compared >= 60, "{compared}");
}

#[test]
fn an_image_takes_the_compact_engine_on_any_number_of_threads() {
    // It is large enough for two blocks.
    let model = segmentation_grid(&[1100, 64], 16, Costs::Linear { truncation: 3.0 }, 1).unwrap();
    let run = |settings: Settings| solvers::marginals(&model, &settings).unwrap();
    let [one, many] = [1, 3].map(|threads| run(Settings::default().threads(threads)));
    assert_eq!(
        (one.status(), one.engines()),
        (Status::Converged, &["compact-bp", "mini-buckets", "mean-field"][..])
    );
    assert!(one.node_marginals() == many.node_marginals() && one.log_z() == many.log_z());
    assert!(one.log_z_lower_bound() < one.log_z() && one.log_z() < one.log_z_upper_bound());
    assert!(one.log_z_upper_bound() - one.log_z_lower_bound() < 0.3 * model.variable_count() as f64);

    let bare = run(Settings::default().method(Method::Bp).bounds(false).max_iterations(2));
    assert_eq!(
        (bare.status(), bare.iterations(), bare.engines()),
        (Status::IterationLimit, 2, &["compact-bp"][..])
    );
    assert_eq!([-bare.log_z_lower_bound(), bare.log_z_upper_bound()], [f64::INFINITY; 2]);
}

#[test]
fn belief_propagation_keeps_a_limit_on_iterations() {
    let model = segmentation_grid(&[16, 16], 3, Costs::POTTS, 1).unwrap();
    for limit in [0, 1, 5] {
        let marginals =
            solvers::marginals(&model, &Settings::default().method(Method::Bp).max_iterations(limit))
                .unwrap();
        assert_eq!((marginals.status(), marginals.iterations()), (Status::IterationLimit, limit));
        assert!(marginals.log_z_lower_bound().is_finite() && marginals.log_z_upper_bound().is_finite());
    }
}
