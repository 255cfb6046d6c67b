//! One message per edge, in whatever form an engine keeps it.

use super::edges::Edges;
use std::fmt::Debug;

/// The message of each edge's first variable. Reading one twice must give the same values.
pub trait EdgeMessages: Debug + Send + Sync {
    /// Writes an edge's message, a value per label.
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

/// The half of a factor graph's messages that belongs to first variables.
#[derive(Debug)]
pub struct OneSided<'a> {
    messages: &'a [f64],
    /// Per edge: where its message starts, if it exists.
    starts: Vec<Option<u32>>,
}

impl<'a> OneSided<'a> {
    /// `None` if the messages are not as many as these edges have.
    pub fn new(edges: &Edges, messages: &'a [f64]) -> Option<Self> {
        if messages.len() != edges.message_count() || u32::try_from(messages.len()).is_err() {
            return None;
        }
        let mut starts = vec![None; edges.edge_numbers()];
        let mut next = 0;
        for variable in 0..edges.variables() {
            edges.for_each_earlier(variable, |_| next += edges.labels() as u32);
            edges.for_each_later(variable, |neighbour| {
                starts[neighbour.edge] = Some(next);
                next += edges.labels() as u32;
            });
        }
        Some(Self { messages, starts })
    }
}

impl EdgeMessages for OneSided<'_> {
    fn read(&self, edge: usize, row: &mut [f64]) {
        match self.starts[edge] {
            Some(start) => row.copy_from_slice(&self.messages[start as usize..][..row.len()]),
            None => row.fill(0.0),
        }
    }
}
