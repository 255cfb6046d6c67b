//! Certifies a solver that knows nothing of bounds: min-sum diffusion with a little smoothing.
//!
//!     cargo run --release --bin own_solver

use mrflp::{Model, OptimizingProjection, Relaxation, generate};
use std::ops::Range;

const TEMPERATURE: f64 = 0.01;

/// A factor at one of its two variables: its number, the variable's slot, and where both messages lie.
type End = (usize, usize, [Range<usize>; 2]);

fn soft_min(costs: &[f64]) -> f64 {
    let least = costs.iter().copied().fold(f64::INFINITY, f64::min);
    least - TEMPERATURE * costs.iter().map(|cost| ((least - cost) / TEMPERATURE).exp()).sum::<f64>().ln()
}

/// Evens out each label's cost between a variable and its factors, and returns the variable's soft beliefs.
fn diffuse(model: &Model, variable: usize, ends: &[End], messages: &mut [f64]) -> Vec<f64> {
    let mut shares = Vec::new();
    for (label, unary) in model.unaries()[model.label_range(variable)].iter().enumerate() {
        let offer = |(factor, slot, rows): &End| {
            let cost = |other| {
                if *slot == 0 {
                    model.factor(*factor).pair_cost(label, other)
                } else {
                    model.factor(*factor).pair_cost(other, label)
                }
            };
            soft_min(
                &messages[rows[1 - slot].clone()]
                    .iter()
                    .enumerate()
                    .map(|(other, message)| cost(other) + message)
                    .collect::<Vec<_>>(),
            )
        };
        let offers: Vec<f64> = ends.iter().map(offer).collect();
        let share = (unary + offers.iter().sum::<f64>()) / (ends.len() + 1) as f64;
        ends.iter()
            .zip(offers)
            .for_each(|((_, slot, rows), offer)| messages[rows[*slot].start + label] = share - offer);
        shares.push(share);
    }
    shares.iter().map(|share| ((soft_min(&shares) - share) / TEMPERATURE).exp()).collect()
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let model = generate::random_grid(&[16, 16], 4, 0)?;
    let relaxation = Relaxation::new(&model)?;
    let mut ends: Vec<Vec<End>> = vec![Vec::new(); model.variable_count()];
    for (index, factor) in model.factors().enumerate() {
        let rows = [0, 1].map(|slot| relaxation.message_range(index, slot).unwrap_or_default());
        factor
            .scope()
            .iter()
            .enumerate()
            .for_each(|(slot, &variable)| ends[variable as usize].push((index, slot, rows.clone())));
    }
    let mut messages = vec![0.0; relaxation.message_count()];
    for sweep in 1..=256u32 {
        let mut beliefs: Vec<f64> = ends
            .iter()
            .enumerate()
            .flat_map(|(variable, ends)| diffuse(&model, variable, ends, &mut messages))
            .collect();
        if sweep.is_power_of_two() {
            let (lower, upper) =
                (relaxation.dual().project(&mut messages)?, relaxation.primal().project(&mut beliefs)?);
            println!("sweep {sweep:3}: {lower:.3} <= LP optimum <= {upper:.3}");
        }
    }
    Ok(())
}
