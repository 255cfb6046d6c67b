//! The commonest counts per label.

use crate::costs::OwnedCosts;
use crate::{Error, ModelBuilder};

impl ModelBuilder {
    /// Forbids any two of these variables to take the same label, unless that is the one to `except`.
    ///
    /// ```
    /// let mut builder = mrf_core::ModelBuilder::new(&[3; 4])?;
    /// builder.add_all_different(&[0, 1, 2, 3], Some(2))?;
    /// let model = builder.build()?;
    /// assert_eq!((model.energy(&[0, 2, 1, 2])?, model.energy(&[0, 2, 1, 1])?), (0.0, f64::INFINITY));
    /// # Ok::<(), mrf_core::Error>(())
    /// ```
    pub fn add_all_different(&mut self, scope: &[usize], except: Option<usize>) -> Result<(), Error> {
        match self.all_different(scope, except) {
            Ok(costs) => self.add_factor(scope, 1.0, costs.costs()),
            Err(cause) => self.number(scope, Err(cause)),
        }
    }

    /// Adds `cost * min(1, d / (share * n))` if d of these n variables differ from their commonest label. The share is at
    /// most a half.
    pub fn add_robust_potts(&mut self, scope: &[usize], cost: f64, share: f64) -> Result<(), Error> {
        match OwnedCosts::robust_potts(scope.len(), self.most_labels(scope), cost, share) {
            Ok(costs) => self.add_factor(scope, 1.0, costs.costs()),
            Err(cause) => self.number(scope, Err(cause)),
        }
    }

    /// Adds a cost for each label, which is paid once if any variable takes it.
    pub fn add_label_costs(&mut self, costs: &[f64]) -> Result<(), Error> {
        let scope: Vec<usize> = (0..self.model.variable_count()).collect();
        let labels = self.most_labels(&scope);
        if costs.len() != labels {
            return Err(Error::Invalid(format!("there are {} label costs for {labels} labels", costs.len())));
        }
        crate::error::check_costs(&costs.iter().map(|cost| self.sign() * cost).collect::<Vec<_>>())
            .map_err(Error::Invalid)?;
        self.add_factor(&scope, 1.0, OwnedCosts::label_costs(costs).costs())
    }

    pub(crate) fn all_different(&self, scope: &[usize], except: Option<usize>) -> Result<OwnedCosts, String> {
        let labels = self.most_labels(scope);
        match except.filter(|&label| label >= labels && !scope.is_empty()) {
            Some(label) => {
                Err(format!("the excepted label {label} is not among the {labels} labels of its variables"))
            }
            None => Ok(OwnedCosts::all_different(labels, except, self.sign() * f64::INFINITY)),
        }
    }

    /// A variable that does not exist is refused when its factor is added.
    pub(crate) fn most_labels(&self, variables: &[usize]) -> usize {
        let known = variables.iter().filter(|&&variable| variable < self.model.variable_count());
        known.map(|&variable| self.model.label_count(variable)).max().unwrap_or(1)
    }

    /// What turns the numbers that are added into costs.
    pub(crate) fn sign(&self) -> f64 {
        if self.takes_scores { -1.0 } else { 1.0 }
    }
}
