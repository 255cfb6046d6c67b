//! When an epoch ends, and the weight of the next.
//!
//! The *weight* `w` multiplies dual steps and divides primal ones. The distance to a solution, in the norm
//! `w |primal|^2 + |dual|^2 / w`, is least at `w = |dual| / |primal|`, which the last epoch's path estimates.
//!
//! The form of both rules is that of PDLP: Applegate, Díaz, Hinder, Lu, Lubin, O'Donoghue and Schudy (2021),
//! "Practical large-scale linear programming using primal-dual hybrid gradient".

/// The first weight, in typical costs: a guess at how far messages move for each unit of mass that does.
pub(crate) const FIRST_WEIGHT: f64 = 0.3;
/// A restart changes the weight by at most this factor, since one epoch is a noisy estimate.
const MAX_WEIGHT_CHANGE: f64 = 4.0;
/// These keep steps and their squares within the range of `f32`.
const MIN_WEIGHT: f64 = 1e-9;
const MAX_WEIGHT: f64 = 1e12;

/// Packing costs about as much as this many iterations, so no epoch of a packed problem is shorter.
pub(crate) const MIN_EPOCH: u64 = 30;
/// Once the residual is down to this share of the epoch's first, a new anchor is worth the lost momentum.
const SUFFICIENT_DECAY: f64 = 0.2;
/// This share is enough if the residual has begun to rise.
const NECESSARY_DECAY: f64 = 0.8;
/// An epoch ends once it has this share of all iterations, so that a poor weight is corrected in time.
const LONGEST_SHARE: f64 = 0.36;

/// The squared distances from the anchor, in the norms of the steps at weight 1.
#[derive(Clone, Copy, Default)]
#[allow(missing_docs)]
pub struct SquaredDistances {
    pub primal: f64,
    pub dual: f64,
}

impl SquaredDistances {
    /// Those of all parts together.
    pub fn total(parts: &[Self]) -> Self {
        Self {
            primal: parts.iter().map(|part| part.primal).sum(),
            dual: parts.iter().map(|part| part.dual).sum(),
        }
    }
}

/// The geometric mean of the weight and of the ratio of the dual to the primal distance, within limits.
pub fn next_weight(weight: f64, squares: SquaredDistances) -> f64 {
    let primal = squares.primal.sqrt();
    let dual = squares.dual.sqrt();
    if primal > 0.0 && dual > 0.0 {
        let change = (dual / primal / weight).sqrt().clamp(1.0 / MAX_WEIGHT_CHANGE, MAX_WEIGHT_CHANGE);
        (weight * change).clamp(MIN_WEIGHT, MAX_WEIGHT)
    } else {
        weight
    }
}

/// The iterations since the last restart.
#[derive(Clone, Copy, Default)]
pub(crate) struct Epoch {
    pub(crate) steps: u64,
    first_residual: f64,
}

impl Epoch {
    /// Counts a step, given its residual `|T(z) - z|` and that of the step before.
    pub(crate) fn record(&mut self, residual: f64, previous: f64) {
        self.steps += 1;
        if self.steps == 1 {
            // A new working set starts with a jolt that soon dies down, and is no measure of progress.
            self.first_residual = if previous > 0.0 { residual.min(previous) } else { residual };
        }
    }

    /// Whether to restart after the step that was last recorded.
    pub(crate) fn is_over(&self, residual: f64, previous: f64, all_steps: u64) -> bool {
        let decay = residual / self.first_residual;
        let has_stalled = decay <= NECESSARY_DECAY && residual > previous;
        let is_long = self.steps as f64 >= LONGEST_SHARE * all_steps as f64;
        let is_due = decay <= SUFFICIENT_DECAY || has_stalled || is_long;
        residual == 0.0 || (is_due && self.steps >= MIN_EPOCH)
    }
}

/// The next iterate is `stepped T(z) + current z + anchor z0`.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub struct Blend {
    pub stepped: f32,
    pub current: f32,
    pub anchor: f32,
}

impl Blend {
    /// A step that is not reflected.
    pub const PLAIN: Self = Self { stepped: 1.0, current: 0.0, anchor: 0.0 };

    /// That of an epoch's step, counted from 1.
    pub fn halpern(step: usize) -> Self {
        let share = step as f32 / (step + 1) as f32;
        Self { stepped: 2.0 * share, current: -share, anchor: 1.0 - share }
    }
}
