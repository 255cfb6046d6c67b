//! The vector kernels of block ascent against scalar code.

use mrf_bounds::Pairwise;
use mrf_core::{Costs, ModelBuilder};
use mrf_pairwise::Ascent;

/// TRW-S as it is usually written: a scalar message each way, and a loop over all pairs of labels.
fn reference_bound(pairwise: &Pairwise<'_>, iterations: usize) -> f64 {
    let (edges, labels) = (pairwise.edges(), pairwise.edges().labels());
    let mut towards = vec![[vec![0.0; labels], vec![0.0; labels]]; edges.edge_numbers()];
    let mut bound = 0.0;
    for sweep in 0..2 * iterations {
        bound = 0.0;
        for step in 0..edges.variables() {
            let variable = if sweep % 2 == 0 { step } else { edges.variables() - 1 - step };
            let mut sides = [Vec::new(), Vec::new()];
            edges.for_each_later(variable, |edge| sides[0].push(edge));
            edges.for_each_earlier(variable, |edge| sides[1].push(edge));
            let mut belief = pairwise.unary(variable).to_vec();
            for (side, edge) in (0..2).flat_map(|side| sides[side].iter().map(move |edge| (side, edge))) {
                belief.iter_mut().zip(&towards[edge.edge][side]).for_each(|(sum, message)| *sum += message);
            }
            let (ahead, share) = (sweep % 2, 1.0 / sides[0].len().max(sides[1].len()).max(1) as f64);
            for edge in &sides[ahead] {
                let back = towards[edge.edge][ahead].clone();
                let via = |a: usize, b: usize| {
                    share * belief[a] - back[a] + edge.weight * edges.cost(a.abs_diff(b))
                };
                let sent: Vec<f64> = (0..labels)
                    .map(|b| (0..labels).map(|a| via(a, b)).fold(f64::INFINITY, f64::min))
                    .collect();
                let least = sent.iter().copied().fold(f64::INFINITY, f64::min);
                towards[edge.edge][1 - ahead] = sent.iter().map(|message| message - least).collect();
                bound += least;
            }
            bound += (1.0 - share * sides[ahead].len() as f64)
                * belief.iter().copied().fold(f64::INFINITY, f64::min);
        }
    }
    bound
}

#[test]
fn sweeps_equal_a_scalar_reference_for_every_row_length_and_cost() {
    let mut rng = fastrand::Rng::with_seed(1);
    for labels in [3, 8, 9, 16, 20, 24, 31, 40, 48, 64, 70, 130] {
        for truncation in [1.0, 2.5, 7.0, 19.0, 90.0, f64::INFINITY] {
            for costs in [Costs::POTTS, Costs::Linear { truncation }, Costs::Quadratic { truncation }] {
                let mut builder = ModelBuilder::new(&[labels; 7]).unwrap();
                for variable in 0..7 {
                    let cost =
                        |label| if label > 0 && rng.u8(..9) == 0 { f64::INFINITY } else { 40.0 * rng.f64() };
                    builder.add_unary(variable, &(0..labels).map(cost).collect::<Vec<_>>()).unwrap();
                    for other in (0..variable).filter(|other| (other + variable) % 3 > 0) {
                        builder.add_factor(&[other, variable], 0.1 + rng.f64(), costs).unwrap();
                    }
                }
                let model = builder.build().unwrap();
                let pairwise = Pairwise::new(&model).unwrap();
                let mut ascent = Ascent::new(&pairwise, 0.5, false);
                ascent.advance(Some(1.0), &Default::default());
                let expected = reference_bound(&pairwise, 2);
                assert!(
                    (ascent.bound - expected).abs() < 1e-4 * expected,
                    "{labels} {costs:?}: {} {expected}",
                    ascent.bound
                );
            }
        }
    }
}
