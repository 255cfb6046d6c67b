//! Truncated linear and quadratic costs.

use super::function::{CostFunction, is_whole};
use std::borrow::Cow;

/// `min(|a - b|, truncation)`, or the same of the square.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Distance {
    pub is_squared: bool,
    pub truncation: f64,
}

impl CostFunction for Distance {
    fn name(&self) -> &'static str {
        if self.is_squared { "quadratic" } else { "linear" }
    }

    fn parameters(&self) -> &[f64] {
        std::slice::from_ref(&self.truncation)
    }

    fn check(&self) -> Result<(), String> {
        if self.truncation >= 0.0 { Ok(()) } else { Err("the truncation is negative or NaN".to_owned()) }
    }

    fn check_shape(&self, shape: &[usize]) -> Result<(), String> {
        if shape.len() == 2 { Ok(()) } else { Err(format!("{} costs need two variables", self.name())) }
    }

    #[inline(always)]
    fn at(&self, labels: &[usize]) -> f64 {
        let apart = f64::from((labels[0] as i32 - labels[1] as i32).abs());
        let cost = if self.is_squared { apart * apart } else { apart };
        if cost < self.truncation { cost } else { self.truncation }
    }

    fn values(&self, labels: usize) -> Cow<'_, [f64]> {
        let doubling = (0..).map(|power| 1 << power).take_while(|&apart| apart < labels - 1);
        [0].into_iter().chain(doubling).chain([labels - 1]).map(|apart| self.at_pair(0, apart)).collect()
    }

    fn is_whole(&self, weight: f64) -> bool {
        weight == 0.0 || (is_whole(weight) && is_whole(weight * self.truncation))
    }

    fn is_symmetric(&self) -> bool {
        true
    }

    fn distance(&self) -> Option<(i32, f64)> {
        Some((1 + i32::from(self.is_squared), self.truncation))
    }
}
