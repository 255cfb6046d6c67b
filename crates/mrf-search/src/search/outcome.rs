//! The result of a search.

use super::node::Node;

/// What is known of a network's labellings below a cutoff.
#[derive(Default)]
pub(crate) struct Outcome {
    /// The best that was found, with its energy.
    pub(crate) best: Option<(f64, Vec<usize>)>,
    /// `None` if there is none better. Otherwise, a lower bound on those not yet ruled out.
    pub(crate) open: Option<f64>,
    /// How far below the least of `best`, `open` and the cutoff a labelling may lie, since improvements of
    /// less than a step were passed over.
    pub(crate) doubt: f64,
    /// Nodes that cover what is open; none if that is the whole network.
    pub(super) children: Vec<Node>,
}

impl Outcome {
    pub(super) fn unfinished(constant: f64) -> Self {
        Self { open: Some(constant), ..Self::default() }
    }

    /// A lower bound on every labelling of a network that was searched below `cutoff`.
    pub(crate) fn bound(&self, cutoff: f64) -> f64 {
        self.best.iter().map(|(energy, _)| *energy).chain(self.open).fold(cutoff, f64::min) - self.doubt
    }

    pub(super) fn leave_open(&mut self, bound: f64) {
        self.open = Some(self.open.map_or(bound, |open| open.min(bound)));
    }

    pub(super) fn relabel(self, relabel: impl FnOnce(Vec<usize>) -> Vec<usize>) -> Self {
        Self { best: self.best.map(|(energy, labels)| (energy, relabel(labels))), ..self }
    }
}
