//! One message per edge, in whatever form an engine keeps it.

use super::patched::Patched;
use std::fmt::Debug;

/// Messages in `f32`, which the core can read without a call for each.
#[derive(Clone, Copy, Debug)]
pub struct NarrowMessages<'a> {
    /// A row for each edge number.
    pub values: &'a [f32],
    /// How far apart the rows start.
    pub stride: usize,
    /// What multiplies a value.
    pub scale: f64,
}

/// The message of each edge's first variable, and [then](super::Edges::message_numbers) those of the cliques' members. Reading one twice must give the same values.
pub trait EdgeMessages: Debug + Send + Sync {
    /// Writes an edge's message, a value for each label in the [set](super::LabelSets) of its first variable.
    fn read(&self, edge: usize, row: &mut [f64]);

    /// All messages at once, if they are stored so. They must be those that [`read`](Self::read) gives.
    fn as_narrow(&self) -> Option<NarrowMessages<'_>> {
        None
    }

    /// Themselves, if they are so.
    fn as_patched(&self) -> Option<&Patched> {
        None
    }

    /// The centre and the slope, if [`read`](Self::read) gives `slope * (centre - a)` for each label a of the variable.
    fn as_line(&self, _edge: usize) -> Option<(usize, f64)> {
        None
    }

    /// With two labels: a message's second value less its first.
    fn flow(&self, edge: usize) -> f64 {
        let mut row = [0.0; 2];
        self.read(edge, &mut row);
        row[1] - row[0]
    }

    /// The same on a grid, for the variables from `first` on and one of their `directions`. Where there is no edge, anything
    /// but 0 only lowers the bound.
    fn read_flows(&self, first: usize, direction: usize, directions: usize, flows: &mut [f64]) {
        for (variable, flow) in (first..).zip(flows) {
            *flow = self.flow(variable * directions + direction);
        }
    }
}
