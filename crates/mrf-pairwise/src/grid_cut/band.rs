//! The sweeps of [diffusion](super::diffusion) over a band of nodes, on a copy in `f32` that stays in the cache.
//!
//! Even and odd nodes lie apart, so that no vector holds two edges of one node.

use super::whole::Whole;
use mrf_simd::Simd;
use mrf_simd::fearless_simd::{f32x16, prelude::*};
use std::ops::Range;

const LANES: usize = 16;
/// Nodes are swept or left out in segments of this many.
pub(super) const SEGMENT: usize = 2 * LANES;
/// The segments whose edges are swept direction by direction, while they are in the nearest cache.
const SEGMENTS_AT_ONCE: usize = 16;

/// The residual network of a grid whose edges have the same capacity both ways, or a band of it.
pub(super) struct Residuals<'a, C> {
    /// Increasing.
    pub(super) offsets: &'a [usize],
    pub(super) excesses: &'a mut [C],
    /// For each direction and node: what is left of its edge's capacities, forwards and backwards.
    pub(super) edges: Vec<&'a mut [[C; 2]]>,
}

/// One direction's edges from the even or from the odd nodes of a segment.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Edges {
    capacities: [f32; LANES],
    flows: [f32; LANES],
}

#[derive(Default)]
pub(super) struct Band {
    /// Those of the even nodes, and from `odd_start` on those of the odd ones.
    excesses: Vec<f32>,
    odd_start: usize,
    /// The segments that are swept.
    ranges: Vec<Range<usize>>,
    /// By range, direction, parity and segment.
    edges: Vec<Edges>,
}

/// Whether the edges of a vector have no node in common.
fn is_swept(offset: usize) -> bool {
    offset % 2 == 1 || offset >= SEGMENT
}

#[inline(always)]
fn split<S: Simd>(simd: S, values: &[f32; SEGMENT]) -> [f32x16<S>; 2] {
    let [low, high] = [0, LANES].map(|at| f32x16::from_slice(simd, &values[at..at + LANES]));
    [low.unzip_low(high), low.unzip_high(high)]
}

/// A segment's values, with zeros for those that are missing.
#[inline(always)]
fn padded<T: Copy>(items: &[T], value: impl Fn(T) -> f32) -> [f32; SEGMENT] {
    let mut values = [0.0; SEGMENT];
    match items.first_chunk::<SEGMENT>() {
        Some(items) => values.iter_mut().zip(items).for_each(|(own, &item)| *own = value(item)),
        None => values.iter_mut().zip(items).for_each(|(own, &item)| *own = value(item)),
    }
    values
}

impl Band {
    /// The bytes for so many nodes, with so many directions.
    pub(super) fn bytes(nodes: usize, directions: usize) -> usize {
        size_of::<f32>() * nodes * (2 + 2 * directions)
    }

    /// Copies the edges that start in an active segment and end in the band.
    #[inline(always)]
    pub(super) fn load<S: Simd, C: Whole>(
        &mut self,
        simd: S,
        network: &Residuals<'_, C>,
        is_active: &[bool],
    ) {
        let (nodes, mut end) = (network.excesses.len(), 0);
        self.ranges.clear();
        for run in is_active.chunk_by(|a, b| a == b).flat_map(|run| run.chunks(SEGMENTS_AT_ONCE)) {
            self.ranges.extend(run[0].then_some(end..end + run.len()));
            end += run.len();
        }
        self.odd_start =
            LANES * (is_active.len() + network.offsets.last().unwrap_or(&0).div_ceil(SEGMENT) + 1);
        self.excesses.resize(self.excesses.len().max(2 * self.odd_start), 0.0);
        for (segment, excesses) in network.excesses.chunks(SEGMENT).enumerate() {
            let [even, odd] = split(simd, &padded(excesses, C::to_single));
            even.store_slice(&mut self.excesses[LANES * segment..][..LANES]);
            odd.store_slice(&mut self.excesses[self.odd_start + LANES * segment..][..LANES]);
        }
        let count = 2 * network.offsets.len() * self.ranges.iter().map(Range::len).sum::<usize>();
        self.edges.reserve_exact(count.saturating_sub(self.edges.len()));
        self.edges.resize(self.edges.len().max(count), Edges::default());
        let mut rest = &mut self.edges[..];
        for range in &self.ranges {
            for (given, &offset) in network.edges.iter().zip(network.offsets) {
                let given = &given[..nodes.saturating_sub(offset)];
                let [even, odd] = [(); 2].map(|()| rest.split_off_mut(..range.len()).unwrap_or_default());
                for ((even, odd), segment) in even.iter_mut().zip(odd).zip(range.clone()) {
                    let given = given.get(SEGMENT * segment..).unwrap_or_default();
                    let capacities = split(
                        simd,
                        &padded(given, |[forward, backward]| (backward + forward).half().to_single()),
                    );
                    let flows = split(
                        simd,
                        &padded(given, |[forward, backward]| (backward - forward).half().to_single()),
                    );
                    *even = Edges { capacities: capacities[0].into(), flows: flows[0].into() };
                    *odd = Edges { capacities: capacities[1].into(), flows: flows[1].into() };
                }
            }
        }
    }

    /// Sends this share of the difference of two excesses along each edge, if that fits. Half would make them equal.
    #[inline(always)]
    pub(super) fn sweep<S: Simd>(&mut self, simd: S, offsets: &[usize], share: f32) {
        let (mut rest, excesses) = (&mut self.edges[..], &mut self.excesses[..]);
        for range in &self.ranges {
            mrf_stop::count(SEGMENT * range.len());
            for &offset in offsets {
                for parity in 0..2 {
                    let edges = rest.split_off_mut(..range.len()).unwrap_or_default();
                    let place = |node: usize| node % 2 * self.odd_start + node / 2;
                    let [mut tail, mut head] =
                        [0, offset].map(|apart| place(SEGMENT * range.start + parity + apart));
                    for edges in edges.iter_mut().filter(|_| is_swept(offset)) {
                        let tails = f32x16::from_slice(simd, &excesses[tail..tail + LANES]);
                        let heads = f32x16::from_slice(simd, &excesses[head..head + LANES]);
                        let capacities = f32x16::from_slice(simd, &edges.capacities);
                        let before = f32x16::from_slice(simd, &edges.flows);
                        let flows = (before + (tails - heads) * share).min(capacities).max(-capacities);
                        flows.store_slice(&mut edges.flows);
                        (tails - (flows - before)).store_slice(&mut excesses[tail..tail + LANES]);
                        (heads + (flows - before)).store_slice(&mut excesses[head..head + LANES]);
                        (tail, head) = (tail + LANES, head + LANES);
                    }
                }
            }
        }
    }

    /// Gives the network the nearest whole flows. Its excesses follow from those, and so stay exact.
    #[inline(always)]
    pub(super) fn store<S: Simd, C: Whole>(&self, simd: S, network: &mut Residuals<'_, C>) {
        let (nodes, mut rest) = (network.excesses.len(), &self.edges[..]);
        let mut flows = [[0.0; SEGMENT]; SEGMENTS_AT_ONCE];
        let mut changes = [C::default(); SEGMENT * SEGMENTS_AT_ONCE];
        for range in &self.ranges {
            for (given, &offset) in network.edges.iter_mut().zip(network.offsets) {
                let [even, odd] = [(); 2].map(|()| rest.split_off(..range.len()).unwrap_or_default());
                let own = SEGMENT * range.start..(SEGMENT * range.end).min(nodes.saturating_sub(offset));
                if own.is_empty() {
                    continue;
                }
                for ((even, odd), flows) in even.iter().zip(odd).zip(&mut flows) {
                    let [even, odd] = [even, odd].map(|own| f32x16::from_slice(simd, &own.flows));
                    even.zip_low(odd).store_slice(&mut flows[..LANES]);
                    even.zip_high(odd).store_slice(&mut flows[LANES..]);
                }
                let changes = &mut changes[..own.len()];
                for ((edge, change), &flow) in
                    given[own.clone()].iter_mut().zip(&mut *changes).zip(flows.as_flattened())
                {
                    *change = set_flow(edge, flow);
                }
                network.excesses[own.start..]
                    .iter_mut()
                    .zip(&*changes)
                    .for_each(|(tail, &change)| *tail -= change);
                network.excesses[own.start + offset..]
                    .iter_mut()
                    .zip(&*changes)
                    .for_each(|(head, &change)| *head += change);
            }
        }
    }
}

/// Returns the change. A flow that saturates an edge in `f32` does so exactly.
#[inline(always)]
fn set_flow<C: Whole>([forward, backward]: &mut [C; 2], flow: f32) -> C {
    let (capacity, before) = ((*backward + *forward).half(), (*backward - *forward).half());
    let saturating = if flow > 0.0 { capacity } else { -capacity };
    let flow = if flow.abs() < capacity.to_single() { C::from_real(flow.into()) } else { saturating };
    (*forward, *backward) = (capacity - flow, capacity + flow);
    flow - before
}
