//! One message per edge, in whatever form an engine keeps it.

use std::fmt::Debug;

/// The message of each edge's first variable. Reading one twice must give the same values.
pub trait EdgeMessages: Debug + Send + Sync {
    /// Writes an edge's message, a value for each label in the [set](super::LabelSets) of its first variable.
    fn read(&self, edge: usize, row: &mut [f64]);

    /// With two labels on a grid: writes each message's second value less its first, for the variables from `first`
    /// on and one of their `directions`. Where there is no edge, anything but 0 only lowers the bound.
    fn read_flows(&self, first: usize, direction: usize, directions: usize, flows: &mut [f64]) {
        let mut row = [0.0; 2];
        for (variable, flow) in (first..).zip(flows) {
            self.read(variable * directions + direction, &mut row);
            *flow = row[1] - row[0];
        }
    }
}
