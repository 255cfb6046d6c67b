//! Getting an incumbent off forbidden, huge or penalised tuples, by satisfiability.

use super::satisfy;
use crate::incumbent::Incumbent;
use crate::rounding;
use mrf_bounds::factor_ranges;
use mrf_dual::Graph;

/// A tuple is worth avoiding at any price if it has this share of the gap.
const COSTLIEST_SHARE: f64 = 0.1;
/// Tuples with this share of its cost are avoided too, or the search would trade one penalty for another.
const AVOIDED_SHARE: f64 = 0.5;

impl Incumbent {
    /// Whether there is no labelling, or it pays a stand-in for infinity.
    pub fn is_blocked(&self, graph: &Graph<'_>) -> bool {
        let huge = graph.huge_cost();
        let pays_huge = |labels| graph.model().factors().any(|factor| factor.cost_in(labels) >= huge);
        self.labels().is_none_or(|labels| graph.largest_factor_cost() >= huge && pays_huge(labels))
    }

    /// If it [is blocked](Self::is_blocked), searches for a labelling without forbidden or huge tuples, or failing
    /// that without forbidden ones.
    pub fn satisfy(&mut self, graph: &Graph<'_>, messages: &[f64], work: usize) {
        if !self.is_blocked(graph) {
            return;
        }
        let guide = rounding::greedy(graph, messages, None);
        let huge = graph.huge_cost();
        let has_huge = || {
            factor_ranges(graph.model()).any(|range| range.largest >= huge)
                || graph.unaries().iter().any(|&cost| cost.is_finite() && cost >= huge)
        };
        let mut found = satisfy::satisfy(graph, huge, &guide, work);
        if found.is_none() && self.labels().is_none() && has_huge() {
            found = satisfy::satisfy(graph, f64::INFINITY, &guide, work);
        }
        if let Some(labels) = found {
            self.offer(graph, labels);
        }
    }

    /// If a few tuples make up the gap above `lower`, they may be constraints that were written as penalties, and
    /// local moves seldom mend those. So it searches for a labelling without any tuple that is nearly as costly.
    pub(super) fn avoid_costliest(&mut self, graph: &Graph<'_>, lower: f64, work: usize) {
        let Some(labels) = self.labels() else { return };
        let ranges = graph.model().factors().zip(factor_ranges(graph.model()));
        let costliest =
            ranges.map(|(factor, range)| factor.cost_in(labels) - range.least).fold(0.0, f64::max);
        if costliest > 0.0 && costliest >= COSTLIEST_SHARE * (self.energy() - lower) {
            let found = satisfy::satisfy(graph, AVOIDED_SHARE * costliest, labels, work);
            if let Some(labels) = found {
                self.offer(graph, labels);
            }
        }
    }
}
