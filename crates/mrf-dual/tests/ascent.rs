//! Block ascent against the Viterbi algorithm, and its promise never to lower the bound.

use mrf_core::{Costs, Model, generate};
use mrf_dual::{Ascent, Direction, Graph};

fn viterbi(chain: &Model) -> f64 {
    let unary = |variable| chain.unaries()[chain.label_range(variable)].iter().enumerate();
    let mut best: Vec<f64> = unary(0).map(|(_, cost)| *cost).collect();
    for (index, factor) in chain.factors().enumerate() {
        let reach = |label| {
            best.iter()
                .enumerate()
                .map(|(from, cost)| cost + factor.pair_cost(from, label))
                .fold(f64::MAX, f64::min)
        };
        best = unary(index + 1).map(|(label, cost)| cost + reach(label)).collect();
    }
    best.into_iter().fold(f64::MAX, f64::min)
}

/// Covers each label count that has code of its own, with and without dead labels.
#[test]
fn one_sweep_solves_a_chain() {
    for labels in 2..=17 {
        let structured = [Costs::POTTS, Costs::Quadratic { truncation: 30.0 }]
            .map(|costs| generate::segmentation_grid(&[40], labels, costs, 1));
        for mut chain in
            structured.into_iter().chain([generate::random_grid(&[40], labels, 1)]).map(Result::unwrap)
        {
            for direction in [Direction::Forward, Direction::Backward] {
                let graph = Graph::new(&chain).unwrap();
                let mut messages = graph.zero_messages();
                graph.ascend(&mut messages, direction, Ascent::default());
                assert!(
                    (0.0..1e-10).contains(&(viterbi(&chain) - graph.lower_bound(&messages))),
                    "{labels} labels"
                );
                chain.observe(7, 1).unwrap();
            }
        }
    }
}

/// The grid is large enough to be swept in parallel blocks.
#[test]
fn no_kind_of_sweep_lowers_the_bound() {
    let model = generate::random_grid(&[120, 100], 4, 1).unwrap();
    let graph = Graph::new(&model).unwrap();
    let (mut messages, marked) =
        (graph.zero_messages(), (0..12_000).map(|variable| variable % 100 < 30).collect::<Vec<_>>());
    let mut bounds = vec![graph.lower_bound(&messages)];
    for ascent in [
        Ascent::default(),
        Ascent { retained: 0.3, ..Ascent::default() },
        Ascent { gathering: &marked, ..Ascent::default() },
    ] {
        for direction in [Direction::Backward, Direction::Forward] {
            graph.ascend(&mut messages, direction, ascent);
            bounds.push(graph.lower_bound(&messages));
        }
    }
    graph.ascend_part(&mut messages, &marked, 3).unwrap();
    bounds.push(graph.lower_bound(&messages));
    assert!(bounds.is_sorted_by(|before, after| before < after), "{bounds:?}");
}
