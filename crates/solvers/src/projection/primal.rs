//! The primal optimizing projection.

use super::FactorSolver;
use crate::Error;
use mrf_dual::{Graph, split_by};
use rayon::prelude::*;
use simd_math::Sum;
use std::ops::Range;

/// Smaller masses are rounding noise, and would be dear on huge costs.
const DUST: f64 = 1e-13;
const FRACTIONAL: u32 = u32::MAX;

pub(super) fn is_distribution(masses: &[f64], tolerance: f64) -> bool {
    masses.iter().all(|&mass| mass >= 0.0) && (masses.iter().sum::<f64>() - 1.0).abs() <= tolerance
}

/// Projects each variable's estimate onto the distributions over its live labels.
pub(crate) fn project_nodes(graph: &Graph<'_>, estimate: &mut [f64]) -> Result<(), Error> {
    let parts = split_by(graph.chunks(), estimate, |variable| graph.label_start(variable));
    let fault = graph.chunks().par_iter().zip(parts).find_map_first(|(chunk, mut rest)| {
        chunk.clone().find_map(|variable| {
            let unary = graph.unary(variable);
            let cause = project_node(rest.split_off_mut(..unary.len())?, unary).err()?;
            Some(Error::Argument(format!("the marginals of variable {variable}: {cause}")))
        })
    });
    fault.map_or(Ok(()), Err)
}

#[inline]
fn project_node(masses: &mut [f64], unary: &[f64]) -> Result<(), simplex_proj::Error> {
    let (mut total, mut clean) = (0.0, true);
    for (&mass, &cost) in masses.iter().zip(unary) {
        total += mass;
        clean &= (mass == 0.0) | ((mass >= DUST) & (cost < f64::INFINITY));
    }
    let error = (total - 1.0f64).abs();
    if clean && error <= 2.0 * f64::EPSILON {
        return Ok(());
    }
    // Where only the sum is a little off, rescaling keeps zeros that a Euclidean step would fill.
    if !(clean && error <= 1e-9) {
        masses
            .iter_mut()
            .zip(unary)
            .filter(|(_, cost)| cost.is_infinite())
            .for_each(|(mass, _)| *mass = f64::NEG_INFINITY);
        simplex_proj::project(masses)?;
        masses.iter_mut().filter(|mass| **mass < DUST).for_each(|mass| *mass = 0.0);
        total = masses.iter().sum();
    }
    masses.iter_mut().for_each(|mass| *mass /= total);
    Ok(())
}

/// The least cost of a point with these node marginals, rounded up.
pub(crate) fn primal_value(graph: &Graph<'_>, marginals: &[f64]) -> f64 {
    let model = graph.model();
    let sole_label = |variable| marginals[model.label_range(variable)].iter().position(|&mass| mass == 1.0);
    let labels: Vec<u32> = (0..model.variable_count())
        .into_par_iter()
        .with_min_len(1 << 12)
        .map(|v| sole_label(v).map_or(FRACTIONAL, |label| label as u32))
        .collect();
    let part = |chunk: &Range<usize>| {
        let (mut value, mut solver) = (Sum::default(), FactorSolver::new(model));
        let mut add = |cost: f64| value.add(cost + 4.0 * f64::EPSILON * cost.abs());
        for variable in chunk.clone() {
            let (label, unary) = (labels[variable], graph.unary(variable));
            if label == FRACTIONAL {
                let masses = marginals[model.label_range(variable)].iter().zip(unary);
                masses.filter(|(mass, _)| **mass > 0.0).for_each(|(mass, cost)| add(mass * cost));
            } else {
                add(unary[label as usize]);
            }
            for end in graph.ends(variable).iter().filter(|end| end.slot() == 0) {
                let factor = model.factor(end.factor());
                match end.partner().map_or(FRACTIONAL, |(other, _)| labels[other]) {
                    other if other != FRACTIONAL && label != FRACTIONAL => {
                        add(factor.pair_cost(label as usize, other as usize))
                    }
                    _ => add(solver.value(&factor, marginals)),
                }
            }
        }
        value
    };
    let mut value = Sum::from_iter([model.constant()]);
    graph.chunks().par_iter().map(part).collect::<Vec<_>>().into_iter().for_each(|part| value.merge(part));
    if value.get().is_nan() { f64::INFINITY } else { value.get() }
}
