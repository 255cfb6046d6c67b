//! Messages that differ from others in a few tiles, and share the rest with them.

use super::messages::{EdgeMessages, NarrowMessages};
use std::sync::Arc;

/// The edge numbers of a tile.
const TILE: usize = 16;

/// Messages with a value for every label.
#[derive(Clone, Debug)]
pub struct Patched {
    base: Arc<dyn EdgeMessages>,
    labels: usize,
    edge_numbers: usize,
    /// Per tile: its place among those that have been written, counted from 1.
    places: Vec<u32>,
    rows: Vec<f64>,
}

impl Patched {
    /// Equal to `messages`. Patches do not pile up: those that it has are copied.
    pub(super) fn over(messages: &Arc<dyn EdgeMessages>, labels: usize, edge_numbers: usize) -> Self {
        messages.as_patched().cloned().unwrap_or_else(|| Self {
            base: messages.clone(),
            labels,
            edge_numbers,
            places: vec![0; edge_numbers.div_ceil(TILE)],
            rows: Vec::new(),
        })
    }

    /// The share of the edges that lie in a written tile.
    pub fn written_share(&self) -> f64 {
        self.rows.len() as f64 / (self.labels * self.edge_numbers) as f64
    }

    /// What it takes beside the messages that it shares.
    pub fn bytes(&self) -> usize {
        size_of_val(&self.places[..]) + size_of::<f64>() * self.rows.capacity()
    }

    #[inline(always)]
    fn start_of(&self, edge: usize) -> Option<usize> {
        let place = (self.places[edge / TILE] as usize).checked_sub(1)?;
        Some((place * TILE + edge % TILE) * self.labels)
    }

    pub(super) fn write(&mut self, edge: usize, row: &[f64]) {
        let start = self.start_of(edge).unwrap_or_else(|| {
            let (start, first) = (self.rows.len(), edge - edge % TILE);
            mrf_stop::count(TILE * self.labels);
            self.rows.resize(start + TILE * self.labels, 0.0);
            for (own, row) in (first..self.edge_numbers).zip(self.rows[start..].chunks_exact_mut(self.labels))
            {
                self.base.read(own, row);
            }
            self.places[edge / TILE] = (self.rows.len() / (TILE * self.labels)) as u32;
            start + edge % TILE * self.labels
        });
        self.rows[start..][..self.labels].copy_from_slice(row);
    }
}

impl EdgeMessages for Patched {
    #[inline]
    fn read(&self, edge: usize, row: &mut [f64]) {
        match self.start_of(edge) {
            Some(start) => row.iter_mut().zip(&self.rows[start..]).for_each(|(own, &value)| *own = value),
            None => self.base.read(edge, row),
        }
    }

    fn as_narrow(&self) -> Option<NarrowMessages<'_>> {
        self.base.as_narrow().filter(|_| self.rows.is_empty())
    }

    fn as_patched(&self) -> Option<&Patched> {
        Some(self)
    }

    fn read_flows(&self, first: usize, direction: usize, directions: usize, flows: &mut [f64]) {
        self.base.read_flows(first, direction, directions, flows);
        for (variable, flow) in (first..).zip(flows).filter(|_| !self.rows.is_empty()) {
            if let Some(start) = self.start_of(variable * directions + direction) {
                *flow = self.rows[start + 1] - self.rows[start];
            }
        }
    }
}
