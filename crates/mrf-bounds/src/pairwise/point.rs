//! The primal optimizing projection for node marginals that list their labels.

use super::model::Pairwise;
use crate::allowance::{ROUNDOFF, TERM_ERROR};
use crate::kinds::{DistanceTransport, Masses};
use crate::parts::total;
use crate::primal::project_node;
use crate::slab::Side;
use mrf_core::plumbing::detached_factor;
use rayon::prelude::*;
use simd_math::ExactSum;

/// The variables of one parallel task.
pub(super) const TASK: usize = 1 << 12;

/// Node marginals without their zeros. Each variable's are exactly a distribution on allowed labels.
#[derive(Clone, Debug, Default)]
pub struct SparsePoint {
    /// Per variable: where its labels and masses end.
    stops: Vec<usize>,
    labels: Vec<usize>,
    masses: Vec<f64>,
}

impl SparsePoint {
    /// A variable's labels and masses.
    pub fn of(&self, variable: usize) -> Masses<'_> {
        let range = variable.checked_sub(1).map_or(0, |before| self.stops[before])..self.stops[variable];
        Masses { labels: &self.labels[range.clone()], masses: &self.masses[range] }
    }

    /// The masses of all `labels` labels of each variable.
    pub fn to_dense(&self, labels: usize) -> Vec<f64> {
        let mut dense = vec![0.0; self.stops.len() * labels];
        for (variable, row) in dense.chunks_exact_mut(labels).enumerate() {
            let own = self.of(variable);
            for (&label, &mass) in own.labels.iter().zip(own.masses) {
                row[label] = mass;
            }
        }
        dense
    }

    fn append(mut self, other: Self) -> Self {
        self.stops.extend(other.stops.iter().map(|stop| self.labels.len() + stop));
        self.labels.extend(other.labels);
        self.masses.extend(other.masses);
        self
    }
}

impl Pairwise<'_> {
    /// Projects each variable's estimate onto the distributions over those allowed labels to which it gives mass.
    /// `None` if there are none, if labels are not increasing, or if a mass is infinite.
    pub fn project_nodes<I>(&self, estimate: impl Fn(usize) -> I + Sync) -> Option<SparsePoint>
    where
        I: Iterator<Item = (usize, f64)>,
    {
        let part = |variables: Vec<usize>| {
            let mut point = SparsePoint::default();
            let mut costs = Vec::new();
            for variable in variables {
                let start = point.labels.len();
                costs.clear();
                for (label, mass) in estimate(variable).filter(|(_, mass)| *mass > 0.0) {
                    costs.push(*self.unary(variable).get(label)?);
                    point.labels.push(label);
                    point.masses.push(mass);
                }
                if !point.labels[start..].is_sorted_by(|a, b| a < b) {
                    return None;
                }
                project_node(&mut point.masses[start..], &costs).ok()?;
                point.stops.push(point.labels.len());
            }
            Some(point)
        };
        let parts: Vec<SparsePoint> =
            (0..self.edges.variables()).into_par_iter().chunks(TASK).map(part).collect::<Option<_>>()?;
        Some(parts.into_iter().fold(SparsePoint::default(), SparsePoint::append))
    }

    /// At least the least cost of a point with these node marginals; `inf` if they are another model's.
    pub(crate) fn stored_upper_bound(&self, point: &SparsePoint) -> f64 {
        let is_foreign = point.stops.len() != self.edges.variables()
            || point.labels.iter().any(|&at| at >= self.edges.labels());
        let describe = |variable, words: &mut Vec<u64>| {
            let own = point.of(variable);
            words.push(own.labels.len() as u64);
            words.extend(
                own.labels.iter().zip(own.masses).flat_map(|(&label, mass)| [label as u64, mass.to_bits()]),
            );
        };
        if self.slab.any(is_foreign) || !self.slab.agrees(Side::Later, describe) {
            return f64::INFINITY;
        }
        let part = |variables: Vec<usize>| {
            let mut value = ExactSum::default();
            let mut transport = DistanceTransport::default();
            for variable in variables {
                let own = point.of(variable);
                for (&label, &mass) in own.labels.iter().zip(own.masses).filter(|(_, mass)| **mass > 0.0) {
                    let term = mass * self.unary(variable)[label];
                    value.add(term + (TERM_ERROR + 2.0 * ROUNDOFF) * term.abs());
                }
                self.edges.for_each_later(variable, |edge| {
                    let other = point.of(edge.other);
                    if own.labels.len() > 1 || own.labels != other.labels {
                        value.add(
                            transport
                                .price(&detached_factor(edge.weight, self.edges.distance()), [own, other]),
                        );
                    }
                });
            }
            value
        };
        let parts: Vec<ExactSum> = self.slab.own().into_par_iter().chunks(TASK).map(part).collect();
        Some(total(self.model, &[self.slab.total(&parts)]).up())
            .filter(|value| !value.is_nan())
            .unwrap_or(f64::INFINITY)
    }
}
