//! Dual ascent. Potentials are absorbed into reduced costs, and the plan is `exp(-reduced / rho)`.

use simd_math::{Lanes, Level, dispatch, for_lanes};

#[derive(Clone, Debug, Default)]
pub(crate) struct Dual {
    shape: Vec<usize>,
    /// All marginals end to end, each scaled to total 1. One entry is one constraint row.
    masses: Vec<f64>,
    /// Per cell that can hold mass: its flat position, its rows, its reduced cost and its mass.
    positions: Vec<usize>,
    cell_rows: Vec<usize>,
    reduced: Vec<f64>,
    plan: Vec<f64>,
    /// Per row: the plan's marginal. After `shrink_into`, the row's share of its axis's deficit.
    sums: Vec<f64>,
    step: Vec<f64>,
    hessian: Vec<f64>,
}

impl Dual {
    pub(crate) fn load(&mut self, costs: &[f64], marginals: &[&[f64]]) {
        self.shape.clear();
        self.masses.clear();
        for masses in marginals {
            let total: f64 = masses.iter().sum();
            self.shape.push(masses.len());
            self.masses.extend(masses.iter().map(|mass| mass / total));
        }
        self.positions.clear();
        self.cell_rows.clear();
        self.reduced.clear();
        for (position, &cost) in costs.iter().enumerate() {
            if cost.is_finite() && rows_of(&self.shape, position).all(|row| self.masses[row] > 0.0) {
                self.positions.push(position);
                self.cell_rows.extend(rows_of(&self.shape, position));
                self.reduced.push(cost);
            }
        }
        self.plan.resize(self.reduced.len(), 0.0);
        self.sums.resize(self.masses.len(), 0.0);
        self.step.resize(self.masses.len(), 0.0);
    }

    pub(crate) fn maximize(&mut self, rho: f64) {
        const COOLING: f64 = 8.0;
        let least = self.reduced.iter().copied().fold(f64::INFINITY, f64::min);
        self.reduced.iter_mut().for_each(|cost| *cost -= least);
        let range = self.reduced.iter().copied().fold(0.0, f64::max);
        // Potentials of the size of the first temperature are absorbed, and must leave digits for the last.
        let mut temperature = (range / COOLING).clamp(rho, 1e10 * rho);
        loop {
            let (tolerance, steps) = if temperature > rho { (1e-12, 30) } else { (1e-14, 100) };
            for _ in 0..steps {
                (0..self.shape.len()).for_each(|axis| self.sinkhorn(axis, temperature));
                let error = self.evaluate(temperature);
                if error <= tolerance {
                    break;
                }
                self.newton(temperature, error);
            }
            if temperature <= rho {
                self.evaluate(rho);
                return;
            }
            temperature = (temperature / COOLING).max(rho);
        }
    }

    /// Makes one marginal exact.
    fn sinkhorn(&mut self, axis: usize, rho: f64) {
        let rows = || self.cell_rows.iter().copied().skip(axis).step_by(self.shape.len());
        self.step.fill(f64::INFINITY);
        rows().zip(&self.reduced).for_each(|(row, &cost)| self.step[row] = self.step[row].min(cost));
        rows().zip(&mut self.reduced).for_each(|(row, cost)| *cost -= self.step[row]);
        exponentiate(&mut self.plan, &self.reduced, rho);
        self.sums.fill(0.0);
        rows().zip(&self.plan).for_each(|(row, mass)| self.sums[row] += mass);
        for (sum, mass) in self.sums.iter_mut().zip(&self.masses).filter(|(sum, _)| **sum > 0.0) {
            *sum = rho * (sum.ln() - mass.ln());
        }
        rows().zip(&mut self.reduced).for_each(|(row, cost)| *cost += self.sums[row]);
    }

    /// Computes the plan and returns the largest error of its marginals.
    fn evaluate(&mut self, rho: f64) -> f64 {
        exponentiate(&mut self.plan, &self.reduced, rho);
        self.sum_plan();
        self.sums.iter().zip(&self.masses).fold(0.0, |worst, (sum, mass)| (sum - mass).abs().max(worst))
    }

    fn sum_plan(&mut self) {
        self.sums.fill(0.0);
        for (rows, mass) in self.cell_rows.chunks_exact(self.shape.len()).zip(&self.plan) {
            rows.iter().for_each(|&row| self.sums[row] += mass);
        }
    }

    /// A Levenberg-damped Newton step, halved until the dual rises.
    fn newton(&mut self, rho: f64, error: f64) {
        let (size, arity) = (self.masses.len(), self.shape.len());
        self.hessian.clear();
        self.hessian.resize(size * size, 0.0);
        for (rows, mass) in self.cell_rows.chunks_exact(arity).zip(&self.plan) {
            for &a in rows {
                rows.iter().for_each(|&b| self.hessian[a * size + b] += mass);
            }
        }
        for row in 0..size {
            self.hessian[row * size + row] += 0.01 * error + 1e-14 * self.sums[row];
            self.step[row] = self.masses[row] - self.sums[row];
        }
        eliminate(&mut self.hessian, &mut self.step);
        let moves = || {
            self.cell_rows.chunks_exact(arity).map(|rows| rows.iter().map(|&row| self.step[row]).sum::<f64>())
        };
        let slope: f64 = (0..size).map(|row| (self.masses[row] - self.sums[row]) * self.step[row]).sum();
        let mut length = 1.0;
        for _ in 0..12 {
            let bend = |(change, mass): (f64, &f64)| mass * ((length * change).exp_m1() - length * change);
            if length * slope > moves().zip(&self.plan).map(bend).sum() {
                moves().zip(&mut self.reduced).for_each(|(change, cost)| *cost -= rho * length * change);
                return;
            }
            length *= 0.5;
        }
    }

    /// Writes the plan, scaled to exceed no marginal, and returns the mass that it then lacks.
    pub(crate) fn shrink_into(&mut self, plan: &mut [f64]) -> f64 {
        for (rows, mass) in self.cell_rows.chunks_exact(self.shape.len()).zip(&mut self.plan) {
            *mass *= rows.iter().fold(1.0, |scale, &row| (self.masses[row] / self.sums[row]).min(scale));
        }
        self.sum_plan();
        self.positions.iter().zip(&self.plan).for_each(|(&position, &mass)| plan[position] = mass);
        self.sums.iter_mut().zip(&self.masses).for_each(|(sum, mass)| *sum = (mass - *sum).max(0.0));
        let (mut start, mut lacking) = (0, 0f64);
        for &len in &self.shape {
            let deficits = &mut self.sums[start..start + len];
            let total: f64 = deficits.iter().sum();
            deficits.iter_mut().for_each(|deficit| *deficit /= total.max(f64::MIN_POSITIVE));
            (start, lacking) = (start + len, lacking.max(total));
        }
        lacking
    }

    pub(crate) fn deficit_share(&self, position: usize) -> f64 {
        rows_of(&self.shape, position).map(|row| self.sums[row]).product()
    }
}

/// The constraint rows of a cell, last axis first.
fn rows_of(shape: &[usize], position: usize) -> impl Iterator<Item = usize> {
    shape.iter().rev().scan((position, shape.iter().sum::<usize>()), |(rest, start), &len| {
        *start -= len;
        let row = *start + *rest % len;
        *rest /= len;
        Some(row)
    })
}

fn exponentiate(plan: &mut [f64], reduced: &[f64], rho: f64) {
    dispatch!(Level::new(), simd => for_lanes!(simd, plan.len(), |l, at| {
        l.store(plan, at, l.exp(l.min(l.load(reduced, at) * l.splat(-1.0 / rho), l.splat(100.0))));
    }));
}

/// Solves a positive definite system in place by Gaussian elimination.
fn eliminate(matrix: &mut [f64], rhs: &mut [f64]) {
    let size = rhs.len();
    for pivot in 0..size {
        let (above, below) = matrix.split_at_mut((pivot + 1) * size);
        let pivot_row = &above[pivot * size..];
        for (row, entries) in (pivot + 1..).zip(below.chunks_exact_mut(size)) {
            let factor = pivot_row[row] / pivot_row[pivot];
            entries[row..]
                .iter_mut()
                .zip(&pivot_row[row..])
                .for_each(|(entry, above)| *entry -= factor * above);
            rhs[row] -= factor * rhs[pivot];
        }
    }
    for row in (0..size).rev() {
        let known: f64 = (row + 1..size).map(|column| matrix[row * size + column] * rhs[column]).sum();
        rhs[row] = (rhs[row] - known) / matrix[row * size + row];
    }
}
