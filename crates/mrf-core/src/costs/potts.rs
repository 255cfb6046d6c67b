//! Potts costs.

use super::function::CostFunction;
use crate::error::check_costs;
use std::borrow::Cow;

/// The cost if all labels agree, and the cost otherwise.
#[derive(Clone, Copy, Debug)]
pub struct Potts(pub [f64; 2]);

impl CostFunction for Potts {
    fn name(&self) -> &'static str {
        "potts"
    }

    fn parameters(&self) -> &[f64] {
        &self.0
    }

    fn check(&self) -> Result<(), String> {
        check_costs(&self.0)
    }

    fn check_shape(&self, _: &[usize]) -> Result<(), String> {
        Ok(())
    }

    #[inline(always)]
    fn at(&self, labels: &[usize]) -> f64 {
        self.0[usize::from(labels.windows(2).any(|pair| pair[0] != pair[1]))]
    }

    fn values(&self, _: usize) -> Cow<'_, [f64]> {
        self.parameters().into()
    }

    fn lists_costs(&self) -> bool {
        true
    }

    fn is_symmetric(&self) -> bool {
        true
    }

    fn potts(&self) -> Option<[f64; 2]> {
        Some(self.0)
    }
}
