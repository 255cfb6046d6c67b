//! What several engines ask of a model's edges and blocks.

use mrf_bounds::split_by;
use std::ops::Range;

/// The work of a maximum flow in one step: some tens of milliseconds.
pub(crate) const FLOW_STEP_WORK: usize = 1 << 23;

/// The parts of `data` that belong to blocks that follow each other, from any variable on.
pub(crate) fn split_among<'a, T>(
    blocks: &[Range<usize>],
    data: &'a mut [T],
    start_of: impl Fn(usize) -> usize,
) -> Vec<&'a mut [T]> {
    let skipped = blocks.first().map_or(0, |first| start_of(first.start));
    split_by(blocks, &mut data[skipped..], start_of)
}
