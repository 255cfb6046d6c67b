//! When two energies count as equal.

use mrf_core::{Costs, Model};

/// The resolution of a model's energies.
#[derive(Clone, Copy, Debug)]
pub struct Precision {
    integral: bool,
    /// The error of adding up the model's terms.
    noise: f64,
}

impl Precision {
    /// Looks at whether all costs are integers.
    pub fn new(model: &Model) -> Self {
        let whole = |cost: f64| cost.fract() == 0.0 || cost.is_infinite();
        let mut last = (usize::MAX, 0.0);
        let integral = whole(model.constant())
            && model.unaries().iter().all(|&cost| whole(cost))
            && model.factors().all(|factor| {
                let (weight, key) = (factor.weight(), (factor.costs_id(), factor.weight()));
                std::mem::replace(&mut last, key) == key
                    || match factor.costs() {
                        Costs::Table { values, .. } => values.iter().all(|value| whole(weight * value)),
                        Costs::Potts { equal, unequal } => whole(weight * equal) && whole(weight * unequal),
                        Costs::Linear { truncation } | Costs::Quadratic { truncation } => {
                            whole(weight) && whole(weight * truncation)
                        }
                        _ => false,
                    }
            });
        Self {
            integral,
            noise: model.typical_cost()
                * (1e-13 * (model.variable_count() + model.factor_count()) as f64).max(1e-9),
        }
    }

    /// The rounding error allowed for in an energy of this size.
    pub fn tolerance(&self, energy: f64) -> f64 {
        self.noise + 1e-12 * if energy.is_finite() { energy.abs() } else { 0.0 }
    }

    /// Turns a lower bound on the relaxation into one on the energy.
    pub fn round_up(&self, bound: f64) -> f64 {
        if self.integral { (bound - self.tolerance(bound)).ceil().max(bound) + 0.0 } else { bound }
    }

    /// How much lower than `energy` another must be to count as better.
    pub(crate) fn granule(&self, energy: f64) -> f64 {
        let tolerance = self.tolerance(energy);
        if self.integral { (1.0 - 4.0 * tolerance).max(0.25) } else { tolerance / 4.0 }
    }

    /// Whether a finite `energy` meets a lower bound on it.
    pub fn meets(&self, energy: f64, bound: f64) -> bool {
        let tolerance = self.tolerance(energy);
        energy.is_finite() && energy - bound <= if self.integral { tolerance.min(0.5) } else { tolerance }
    }
}
