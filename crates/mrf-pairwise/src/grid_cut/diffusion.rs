//! A starting flow, from excess that diffuses along the edges.
//!
//! A search for augmenting paths pays for each node whose excess or deficit it uses up. Evening out the excesses of
//! neighbours cancels most of them in vector code, and saturates most of the cut. It is successive over-relaxation on the
//! sum of the squared excesses, whose minimiser gives a minimum cut by its signs.
//!
//! Source of that fact: Chambolle (2005), "Total variation minimization and a class of binary MRF models".

use super::band::{Band, Residuals, SEGMENT};
use super::whole::Whole;
use mrf_simd::{Level, dispatch};
use rayon::prelude::*;
use std::sync::Mutex;

/// A band has this many nodes, so that it stays in the cache for a round, or else this many times its border.
const BAND_NODES: usize = 1 << 16;
const BAND_PER_BORDER: usize = 16;
/// Each round has this many sweeps more than the last, up to a limit, since what is left has further to go.
const MORE_SWEEPS: usize = 8;
const MOST_SWEEPS: usize = 64;
/// The over-relaxation is `2 - 2 / distance`, the best for excess that must go so many steps. That distance is taken to be
/// half of the sweeps so far, up to this many.
const LONGEST_DISTANCE: usize = 128;
/// A round is worth its time while it sweeps no more than this many segments for each that has a bridge.
const SWEPT_PER_BRIDGE: usize = 12;
/// All rounds do the work of at most this many sweeps of the whole grid, which is about that of a hard search.
const MOST_WHOLE_SWEEPS: usize = 400;

fn band_segments(offsets: &[usize]) -> usize {
    BAND_NODES.max(BAND_PER_BORDER * offsets.last().unwrap_or(&0)).div_ceil(SEGMENT)
}

/// What [`diffuse`] takes.
pub(super) fn bytes(nodes: usize, offsets: &[usize]) -> usize {
    let band = nodes.min(SEGMENT * band_segments(offsets));
    Band::bytes(nodes.min(band * rayon::current_num_threads()), offsets.len())
}

/// Diffuses around the *bridges*: the residual arcs from an excess to a deficit. No excess changes by more than the capacities
/// at its node.
pub(super) fn diffuse<C: Whole>(mut network: Residuals<'_, C>, stop: &mrf_stop::Stop) {
    let (segments, size) = (network.excesses.len().div_ceil(SEGMENT), band_segments(network.offsets));
    let (mut is_active, spare) = (vec![true; segments], Mutex::new(Vec::<Band>::new()));
    let (mut work, mut all_sweeps) = (0, 0);
    for round in 1.. {
        let (bridged, sweeps) = (network.keep_bridges(&mut is_active), MOST_SWEEPS.min(round * MORE_SWEEPS));
        widen(&mut is_active, network.offsets, sweeps / 2);
        let swept = is_active.iter().filter(|&&is_active| is_active).count();
        if swept >= SWEPT_PER_BRIDGE * bridged || work > MOST_WHOLE_SWEEPS * segments || stop.is_set() {
            return;
        }
        (work, all_sweeps) = (work + swept * sweeps, all_sweeps + sweeps);
        let share = 1.0 - 1.0 / LONGEST_DISTANCE.min(2 + all_sweeps / 2) as f32;
        // The edges between bands rest, so the borders move.
        let bands = network.bands(&is_active, if round % 2 == 1 { size } else { size / 2 }, size);
        bands.into_par_iter().filter(|band| band.1.contains(&true)).for_each(|(mut network, is_active)| {
            let mut band = spare.lock().ok().and_then(|mut spare| spare.pop()).unwrap_or_default();
            dispatch!(Level::new(), simd => {
                band.load(simd, &network, is_active);
                // The last sweep does not overshoot, since that would leave bridges all over.
                for sweep in 1..=sweeps {
                    band.sweep(simd, network.offsets, if sweep < sweeps { share } else { 0.5 });
                }
                band.store(simd, &mut network);
            });
            spare.lock().map(|mut spare| spare.push(band)).ok();
        });
    }
}

/// Adds the segments within so many steps in each direction.
fn widen(is_active: &mut [bool], offsets: &[usize], steps: usize) {
    let mut before = is_active.to_vec();
    for &offset in offsets {
        before.copy_from_slice(is_active);
        let around = |step: usize| [step * offset / SEGMENT, (step * offset).div_ceil(SEGMENT)];
        let mut distances: Vec<usize> = (1..=steps).flat_map(around).collect();
        distances.retain(|&distance| distance < before.len());
        distances.sort_unstable();
        distances.dedup();
        for distance in distances {
            mrf_stop::count(before.len() / 8);
            is_active.iter_mut().zip(&before[distance..]).for_each(|(own, later)| *own |= later);
            is_active[distance..].iter_mut().zip(&before).for_each(|(own, earlier)| *own |= earlier);
        }
    }
}

impl<C: Whole> Residuals<'_, C> {
    /// Leaves those segments active that have a bridge, and counts them.
    fn keep_bridges(&self, is_active: &mut [bool]) -> usize {
        dispatch!(Level::new(), _simd => {
            let mut count = 0;
            for (segment, is_active) in is_active.iter_mut().enumerate() {
                *is_active = *is_active && self.has_bridge(SEGMENT * segment);
                count += usize::from(*is_active);
            }
            count
        })
    }

    #[inline(always)]
    fn has_bridge(&self, first: usize) -> bool {
        mrf_stop::count(SEGMENT);
        let (zero, mut found) = (C::default(), false);
        for (edges, &offset) in self.edges.iter().zip(self.offsets) {
            let Some(heads) = self.excesses.get(first + offset..first + offset + SEGMENT) else { continue };
            let (tails, edges) = (&self.excesses[first..][..SEGMENT], &edges[first..][..SEGMENT]);
            // The capacities are read only beside a change of sign.
            if tails
                .iter()
                .zip(heads)
                .fold(true, |alike, (&tail, &head)| alike & ((tail < zero) == (head < zero)))
            {
                continue;
            }
            for ((&tail, &head), &[forward, backward]) in tails.iter().zip(heads).zip(edges) {
                found |= (tail > zero) & (head < zero) & (forward > zero);
                found |= (tail < zero) & (head > zero) & (backward > zero);
            }
        }
        found
    }

    /// Bands of so many segments, of which the `first` may have fewer.
    fn bands<'b>(
        &'b mut self,
        mut is_active: &'b [bool],
        first: usize,
        size: usize,
    ) -> Vec<(Residuals<'b, C>, &'b [bool])> {
        let (mut bands, mut excesses) = (Vec::new(), &mut *self.excesses);
        let mut edges: Vec<&mut [[C; 2]]> = self.edges.iter_mut().map(|edges| &mut **edges).collect();
        while !is_active.is_empty() {
            let segments = is_active.len().min(if bands.is_empty() { first } else { size });
            let nodes = excesses.len().min(SEGMENT * segments);
            let band = Residuals {
                offsets: self.offsets,
                excesses: excesses.split_off_mut(..nodes).unwrap_or_default(),
                edges: edges
                    .iter_mut()
                    .map(|edges| edges.split_off_mut(..nodes).unwrap_or_default())
                    .collect(),
            };
            bands.push((band, is_active.split_off(..segments).unwrap_or_default()));
        }
        bands
    }
}
