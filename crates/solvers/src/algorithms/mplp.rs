//! The MPLP++ sweep.

use mrf_dual::kernels::{Scratch, pair_min_marginal};
use mrf_dual::{Damper, Graph};
use simd_math::{Level, dispatch, rows};

pub(super) fn sweep(graph: &Graph<'_>, messages: &mut [f64]) {
    let (model, damper, mut scratch) = (graph.model(), Damper::new(graph), Scratch::default());
    let mut terms = vec![0.0; model.unaries().len()];
    (0..model.variable_count()).for_each(|v| graph.node_term(v, messages, &mut terms[model.label_range(v)]));
    let [mut a, mut b, mut half] = [(); 3].map(|()| Vec::new());
    dispatch!(Level::new(), simd => for (index, factor) in model.factors().enumerate() {
        let [u, v] = [0, 1].map(|slot| factor.scope()[slot] as usize);
        let [at_u, at_v] = [0, 1].map(|slot| graph.factor_messages(index)[slot] as usize);
        let (before, after) = messages.split_at_mut(at_v);
        let (from_u, from_v) = (&mut before[at_u..][..model.label_count(u)], &mut after[..model.label_count(v)]);
        // a and b: the variables' terms without this edge.
        for (without, variable, message) in [(&mut a, u, &*from_u), (&mut b, v, &*from_v)] {
            without.clear();
            without.extend_from_slice(&terms[model.label_range(variable)]);
            rows::add_scaled(simd, without, 1.0, message);
        }
        half.clone_from(&a);
        damper.transfer(simd, &mut half, graph.unary(u), 0.5);
        pair_min_marginal(simd, &factor, 0, &b, from_u, &mut scratch);
        damper.transfer(simd, from_u, graph.unary(u), -0.5);
        rows::add_scaled(simd, &mut half, 1.0, from_u);
        pair_min_marginal(simd, &factor, 1, &half, from_v, &mut scratch);
        damper.transfer(simd, from_v, graph.unary(v), -1.0);
        pair_min_marginal(simd, &factor, 0, from_v, from_u, &mut scratch);
        damper.transfer(simd, from_u, graph.unary(u), -1.0);
        for (without, variable, message) in [(&a, u, &*from_u), (&b, v, &*from_v)] {
            for ((term, without), message) in terms[model.label_range(variable)].iter_mut().zip(without).zip(message) {
                *term = if message.is_finite() { without - message } else { *message };
            }
        }
    });
}
