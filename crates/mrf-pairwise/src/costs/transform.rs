//! The transform `(T h)(b) = min_a h(a) + cost(a, b)` on a row of vectors that has all labels.

use super::function::{Function, Kernel};
use super::passes::Pass;
use super::{EdgeCost, EdgeCosts, Side};
use crate::rows::LANES;
use crate::vector::{FORBIDDEN, Vector, WORD_BITS, first_at_most, level_of};
use mrf_simd::Simd;
use std::hint::select_unpredictable;
use std::ops::Range;

/// Rows of more vectors than this are worked on only within their spans.
const MOST_WHOLE_VECTORS: usize = 6;

/// A truncated convex function that all edges share, so that a sweep need not look each one's up.
#[derive(Clone, Copy)]
pub(crate) struct SoleConvex<'a> {
    passes: &'a [Pass],
    /// Per edge number.
    pub(crate) weights: &'a [f32],
    far: f32,
    cap: f32,
}

impl EdgeCosts {
    pub(crate) fn sole_convex(&self) -> Option<SoleConvex<'_>> {
        let [Function { kernel: Kernel::Passes { first, count, .. }, far, .. }] = self.functions[..] else {
            return None;
        };
        Some(SoleConvex {
            passes: &self.pool.passes[first as usize..][..count as usize],
            weights: &self.weights,
            far,
            cap: self.cap,
        })
    }
}

impl SoleConvex<'_> {
    /// [`EdgeCost::transform`] of an edge with this weight.
    #[inline(always)]
    pub(crate) fn transform<S: Simd, V: Vector<S>>(&self, simd: S, weight: f32, row: &mut [V]) -> f32 {
        let level = level_of(row);
        let far = V::all(simd, weight * self.far).lesser(V::all(simd, self.cap));
        convex_transform(simd, row, self.passes, weight, [level, far]);
        level.first()
    }
}

impl EdgeCost<'_> {
    /// Replaces a row of the variable on this side by its transform less its own minimum, and returns that minimum.
    /// `scratch` has room for a row.
    #[inline(always)]
    pub(crate) fn transform<S: Simd, V: Vector<S>>(
        &self,
        simd: S,
        side: Side,
        row: &mut [V],
        scratch: &mut [f32],
    ) -> f32 {
        let (level, far) = (level_of(row), V::all(simd, self.far));
        if let Kernel::Passes { first, count, .. } | Kernel::Cyclic { first, count, .. } =
            self.function.kernel
        {
            let passes = &self.pool.passes[first as usize..][..count as usize];
            convex_transform(simd, row, passes, self.weight, [level, far]);
            if let Kernel::Cyclic { .. } = self.function.kernel {
                self.wrap_around(simd, row, scratch);
            }
            return level.first();
        }
        let given = &mut scratch[..row.len() * V::LANES];
        for (at, vector) in row.iter_mut().enumerate() {
            *vector = *vector - level;
            vector.store(given, at);
        }
        match self.function.kernel {
            Kernel::Table { .. } if given.len() <= LANES => self.by_all_rows(simd, side, given, row),
            Kernel::Table { hints } => self.by_some_rows(simd, side, hints, given, row),
            _ => self.repel(simd, given, row),
        }
        level.first()
    }

    /// A way that passes from the last label to the first starts anew at one of them.
    #[inline(always)]
    fn wrap_around<S: Simd, V: Vector<S>>(&self, simd: S, row: &mut [V], scratch: &mut [f32]) {
        for end in [0, self.pool.labels - 1] {
            row[end / V::LANES].store(scratch, 0);
            let (offset, entries) = (V::all(simd, scratch[end % V::LANES]), self.row(Side::First, end));
            for (at, vector) in row.iter_mut().enumerate() {
                *vector = vector.lesser(offset + V::all(simd, self.weight) * V::load(simd, entries, at));
            }
        }
    }

    /// For short rows, on which a branch would cost more than it saves.
    #[inline(always)]
    fn by_all_rows<S: Simd, V: Vector<S>>(&self, simd: S, side: Side, given: &[f32], row: &mut [V]) {
        let weight = V::all(simd, self.weight);
        // Two minima halve the chain of dependent steps.
        let mut least = [V::all(simd, self.far); 2];
        for (label, &offset) in given.iter().enumerate() {
            if label < self.pool.labels {
                let offer = V::all(simd, offset) + weight * V::load(simd, self.row(side, label), 0);
                least[label % 2] = least[label % 2].lesser(offer);
            }
        }
        row[0] = least[0].lesser(least[1]);
    }

    /// Starts from the row of the best label, and takes in those that can gain on it somewhere.
    #[inline(always)]
    fn by_some_rows<S: Simd, V: Vector<S>>(
        &self,
        simd: S,
        side: Side,
        hints: Option<u32>,
        given: &[f32],
        row: &mut [V],
    ) {
        let hints = hints.map(|at| self.pool.hints[at as usize][side as usize]);
        let (weight, far) = (V::all(simd, self.weight), V::all(simd, self.far));
        let best = first_at_most(row, V::all(simd, 0.0));
        let entries = &self.row(side, best)[..given.len()];
        for (at, vector) in row.iter_mut().enumerate() {
            *vector = (weight * V::load(simd, entries, at)).lesser(far);
        }
        let gains = hints.map(|hints| &self.pool.entries[hints.gains.start(best)..][..given.len()]);
        let (per_word, mut tried) = (WORD_BITS / V::LANES, 0);
        for word in 0..row.len().div_ceil(per_word) {
            let mut bits = 0u64;
            for at in word * per_word..row.len().min((word + 1) * per_word) {
                // A closure would not be compiled for these vectors.
                let limit = match gains {
                    Some(gains) => (weight * V::load(simd, gains, at)).lesser(far),
                    None => far,
                };
                bits |= V::load(simd, given, at).below(limit) << (at % per_word * V::LANES);
            }
            tried += bits.count_ones() as usize;
            while bits != 0 {
                let label = WORD_BITS * word + bits.trailing_zeros() as usize;
                bits &= bits - 1;
                let (offset, entries) = (V::all(simd, given[label]), &self.row(side, label)[..given.len()]);
                let vectors = match hints.filter(|_| row.len() > MOST_WHOLE_VECTORS) {
                    Some(hints) => {
                        let [start, end] = self.pool.spans[hints.spans + label];
                        start as usize / V::LANES..(end as usize).div_ceil(V::LANES)
                    }
                    None => 0..row.len(),
                };
                for at in vectors {
                    row[at] = row[at].lesser(offset + weight * V::load(simd, entries, at));
                }
            }
        }
        // Counting here would slow short rows by a tenth, so they leave it to the sweep.
        if row.len() > MOST_WHOLE_VECTORS {
            mrf_stop::count(given.len() + tried * row.len());
        }
    }

    /// Every label but the best is free beside that one.
    #[inline(always)]
    fn repel<S: Simd, V: Vector<S>>(&self, simd: S, given: &mut [f32], row: &mut [V]) {
        let best = first_at_most(row, V::all(simd, 0.0));
        given[best] = FORBIDDEN;
        let mut second = V::all(simd, self.far);
        for at in 0..row.len() {
            second = second.lesser(V::load(simd, given, at));
        }
        let (second, equal) = (second.least(), &self.row(Side::First, best)[..given.len()]);
        for (at, vector) in row.iter_mut().enumerate() {
            *vector = (V::all(simd, self.weight) * V::load(simd, equal, at)).lesser(second);
        }
    }
}

/// Runs the passes, takes off the row's `level`, and truncates at `far`.
#[inline(always)]
fn convex_transform<S: Simd, V: Vector<S>>(
    simd: S,
    row: &mut [V],
    passes: &[Pass],
    weight: f32,
    [level, far]: [V; 2],
) {
    let is_long = row.len() > MOST_WHOLE_VECTORS;
    // The passes keep the minimum, so in a short row it is found beside them and not before them.
    if !is_long {
        run_passes(simd, row, passes, weight);
    }
    for vector in &mut *row {
        *vector = (*vector - level).lesser(far);
    }
    if is_long {
        let single = passes.iter().take_while(|pass| pass.0 == 1).count();
        let mut span = 0..row.len();
        for &(_, cost) in &passes[..single] {
            span = steepest_span(simd, row, span, V::all(simd, weight * cost));
        }
        run_passes(simd, row, &passes[single..], weight);
    }
}

/// A pass by one label over a span of vectors. Returns those that it has changed, with their neighbours: elsewhere the row is
/// nowhere steeper than this `cost`, and a later pass costs no less.
#[inline(always)]
fn steepest_span<S: Simd, V: Vector<S>>(simd: S, row: &mut [V], span: Range<usize>, cost: V) -> Range<usize> {
    let padding = V::all(simd, FORBIDDEN);
    let mut before = row.get(span.start.wrapping_sub(1)).copied().unwrap_or(padding);
    let (mut first, mut last) = (usize::MAX, 0);
    for at in span {
        let (own, after) = (row[at], row.get(at + 1).copied().unwrap_or(padding));
        let [lower, higher] = own.shifted(before, after, 1);
        let offer = lower.lesser(higher) + cost;
        let has_changed = offer.below(own) != 0;
        first = first.min(select_unpredictable(has_changed, at, usize::MAX));
        last = select_unpredictable(has_changed, at, last);
        (row[at], before) = (own.lesser(offer), own);
    }
    if first == usize::MAX { 0..0 } else { first.saturating_sub(1)..row.len().min(last + 2) }
}

#[inline(always)]
pub(super) fn run_passes<S: Simd, V: Vector<S>>(simd: S, row: &mut [V], passes: &[Pass], weight: f32) {
    for &(apart, cost) in passes {
        let cost = V::all(simd, weight * cost);
        match apart {
            1 => pass_within_vectors(simd, row, 1, cost),
            2 => pass_within_vectors(simd, row, 2, cost),
            4 => pass_within_vectors(simd, row, 4, cost),
            8 if V::LANES > 8 => pass_within_vectors(simd, row, 8, cost),
            _ => {
                // One step of a vector at a time reaches every further distance at once.
                pass_across_vectors(row, cost);
                break;
            }
        }
    }
}

#[inline(always)]
fn pass_within_vectors<S: Simd, V: Vector<S>>(simd: S, row: &mut [V], apart: usize, cost: V) {
    let padding = V::all(simd, FORBIDDEN);
    let mut before = padding;
    for at in 0..row.len() {
        let own = row[at];
        let after = if at + 1 < row.len() { row[at + 1] } else { padding };
        let [lower, higher] = own.shifted(before, after, apart);
        row[at] = own.lesser(lower.lesser(higher) + cost);
        before = own;
    }
}

#[inline(always)]
fn pass_across_vectors<S: Simd, V: Vector<S>>(row: &mut [V], cost: V) {
    for at in 1..row.len() {
        row[at] = row[at].lesser(row[at - 1] + cost);
    }
    for at in (1..row.len()).rev() {
        row[at - 1] = row[at - 1].lesser(row[at] + cost);
    }
}
