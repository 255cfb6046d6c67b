//! Transport between any number of marginals, by a revised simplex with a dense inverse.

use crate::{Error, validate};

/// Entries of the inverse are ratios of small determinants, so anything below this is a zero.
const PIVOT_TOLERANCE: f64 = 1e-9;

/// A reusable workspace for small multi-marginal problems. Memory is quadratic in the number of masses.
///
/// ```
/// // Three fair coins; only an even number of heads is free.
/// let costs = [0.0, 1.0, 1.0, 0.0, 1.0, 0.0, 0.0, 1.0];
/// let mut transport = transport_lp::MultiTransport::default();
/// assert_eq!(transport.solve(&costs, &[&[0.5, 0.5][..]; 3])?, 0.0);
/// # Ok::<(), transport_lp::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct MultiTransport {
    arity: usize,
    /// The allowed cells: flat position and cost.
    cells: Vec<(usize, f64)>,
    /// The `arity` constraint rows of each allowed cell.
    cell_rows: Vec<usize>,
    /// Per row: the cell that is basic there, or `None` for the row's slack, which holds unmatched mass.
    basic: Vec<Option<usize>>,
    values: Vec<f64>,
    inverse: Vec<f64>,
    /// Per row: the duals of the unmatched mass and of the cost.
    duals: Vec<[f64; 2]>,
    direction: Vec<f64>,
    unmatched: f64,
}

impl MultiTransport {
    /// Matches as much mass as the cells of finite cost can, at least cost, and returns that cost.
    ///
    /// The last marginal varies fastest in `costs`. Check [`unmatched`](Self::unmatched) if cells are forbidden.
    pub fn solve(&mut self, costs: &[f64], marginals: &[&[f64]]) -> Result<f64, Error> {
        validate(costs, marginals)?;
        self.load(costs, marginals);
        let size = self.values.len();
        let mut degenerate_run = 0;
        for _ in 0..1000 * (size + 1) * (size + 1) {
            // Bland's rule takes over when pivots stop moving mass.
            let Some(entering) = self.entering(degenerate_run > 2 * size) else {
                self.measure_unmatched(marginals);
                return Ok(self.plan().map(|(position, mass)| mass * costs[position]).sum());
            };
            let step = self.pivot(entering).ok_or(Error::Numerical)?;
            degenerate_run = if step > 0.0 { 0 } else { degenerate_run + 1 };
        }
        Err(Error::Numerical)
    }

    /// The cells of the last plan as (flat position, mass).
    pub fn plan(&self) -> impl Iterator<Item = (usize, f64)> + '_ {
        let basic = self.basic.iter().zip(&self.values);
        basic.filter_map(|(&cell, &mass)| Some((self.cells[cell.filter(|_| mass > 0.0)?].0, mass)))
    }

    /// The largest difference between a marginal of the last plan and the one asked for.
    pub fn unmatched(&self) -> f64 {
        self.unmatched
    }

    fn load(&mut self, costs: &[f64], marginals: &[&[f64]]) {
        self.arity = marginals.len();
        self.values.clear();
        self.values.extend(marginals.iter().copied().flatten());
        let size = self.values.len();
        self.cells.clear();
        self.cell_rows.clear();
        for (position, &cost) in costs.iter().enumerate().filter(|(_, cost)| cost.is_finite()) {
            self.cells.push((position, cost));
            let (mut rest, mut start) = (position, size);
            for masses in marginals.iter().rev() {
                start -= masses.len();
                self.cell_rows.push(start + rest % masses.len());
                rest /= masses.len();
            }
        }
        self.basic.clear();
        self.basic.resize(size, None);
        self.inverse.clear();
        self.inverse.resize(size * size, 0.0);
        self.inverse.iter_mut().step_by(size + 1).for_each(|diagonal| *diagonal = 1.0);
        self.direction.resize(size, 0.0);
    }

    /// A cell that lowers (unmatched mass, cost) lexicographically.
    fn entering(&mut self, take_first: bool) -> Option<usize> {
        let size = self.values.len();
        self.duals.clear();
        self.duals.resize(size, [0.0; 2]);
        let mut magnitude = 0f64;
        for (basic, inverse) in self.basic.iter().zip(self.inverse.chunks_exact(size.max(1))) {
            let (objective, cost) = basic.map_or((0, 1.0), |cell| (1, self.cells[cell].1));
            magnitude = magnitude.max(cost.abs() * objective as f64);
            self.duals.iter_mut().zip(inverse).for_each(|(dual, entry)| dual[objective] += cost * entry);
        }
        let tolerance = 1e-14 * size as f64 * magnitude;
        let (mut best, mut entering) = ([0.0, -tolerance], None);
        for (cell, rows) in self.cell_rows.chunks_exact(self.arity).enumerate() {
            let reduced = rows.iter().fold([0.0, self.cells[cell].1], |[mass, cost], &row| {
                [mass - self.duals[row][0], cost - self.duals[row][1]]
            });
            let tied = (reduced[0] - best[0]).abs() <= PIVOT_TOLERANCE;
            let better = if tied { reduced[1] < best[1] } else { reduced[0] < best[0] };
            if better && !self.basic.contains(&Some(cell)) {
                (best, entering) = (reduced, Some(cell));
                if take_first {
                    break;
                }
            }
        }
        entering
    }

    /// Returns the mass that the entering cell takes.
    fn pivot(&mut self, entering: usize) -> Option<f64> {
        let size = self.values.len();
        let rows = &self.cell_rows[entering * self.arity..][..self.arity];
        for (direction, inverse) in self.direction.iter_mut().zip(self.inverse.chunks_exact(size)) {
            *direction = rows.iter().map(|&row| inverse[row]).sum();
        }
        let ratio = |row: usize| self.values[row] / self.direction[row];
        let leaving = (0..size)
            .filter(|&row| self.direction[row] > PIVOT_TOLERANCE)
            .min_by(|&a, &b| ratio(a).total_cmp(&ratio(b)).then(self.basic[a].cmp(&self.basic[b])))?;
        let (step, scale) = (ratio(leaving), 1.0 / self.direction[leaving]);
        self.inverse[leaving * size..][..size].iter_mut().for_each(|entry| *entry *= scale);
        for row in (0..size).filter(|&row| row != leaving && self.direction[row] != 0.0) {
            let factor = self.direction[row];
            let left = self.values[row] - factor * step;
            self.values[row] = if left > 4.0 * f64::EPSILON * self.values[row] { left } else { 0.0 };
            for column in 0..size {
                self.inverse[row * size + column] -= factor * self.inverse[leaving * size + column];
            }
        }
        (self.values[leaving], self.basic[leaving]) = (step, Some(entering));
        Some(step)
    }

    /// Measured on the plan itself, so it holds whatever rounding did to the inverse.
    fn measure_unmatched(&mut self, marginals: &[&[f64]]) {
        self.direction.clear();
        self.direction.extend(marginals.iter().copied().flatten());
        for (cell, mass) in self.basic.iter().zip(&self.values) {
            if let Some(cell) = cell {
                self.cell_rows[cell * self.arity..][..self.arity]
                    .iter()
                    .for_each(|&row| self.direction[row] -= mass);
            }
        }
        self.unmatched = self.direction.iter().fold(0.0, |worst, error| error.abs().max(worst));
    }
}
