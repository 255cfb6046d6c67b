//! A cost function in `f32`, with the kernel that its numbers allow.

use super::passes::{self, Pass};
use crate::rows::{LANES, stride_for};
use mrf_core::Costs;
use mrf_core::plumbing::for_each_tuple;
use mrf_simd::{Level, dispatch};

/// The structured functions that are searched for an equal one.
pub(super) const MOST_REMEMBERED: usize = 16;
/// The work of an edge, in about nanoseconds: a fixed part, and for each `WORK_LANES` labels a part for loading and
/// storing and one for each pass or row.
const EDGE_WORK: usize = 24;
const WORK_LANES: usize = 16;
const VECTOR_WORK: usize = 8;
const PASS_WORK: usize = 4;
/// A message of a table takes about this many of its rows, and one more for this many labels.
const LEAST_ROWS: usize = 4;
const LABELS_PER_ROW: usize = 8;

/// A table is converted so many entries at a time.
const COUNTED_ENTRIES: usize = 1 << 16;
/// A cost up to this share of a function's largest is next to nothing.
const NEARLY_FREE: f32 = 0.1;

/// Later passes change little of a row, and skip the rest.
const MOST_WHOLE_PASSES: usize = 5;

/// What all functions keep, end to end.
#[derive(Default)]
pub(super) struct Pool {
    /// The largest label count.
    pub(super) labels: usize,
    pub(super) entries: Vec<f32>,
    pub(super) passes: Vec<Pass>,
    /// Per row of a shared table: the lanes outside which it has only the largest cost.
    pub(super) spans: Vec<[u32; 2]>,
    /// For each side of such a table.
    pub(super) hints: Vec<[Hints; 2]>,
}

impl Pool {
    /// Lets a whole row of vectors be read from any entry on.
    pub(super) fn finish(&mut self, stride: usize) {
        self.entries.resize(self.entries.len() + stride + 2 * LANES, 0.0);
    }
}

/// Where the rows of a table lie. In a function of the labels' difference, each starts one entry before the last.
#[derive(Clone, Copy)]
#[repr(Rust, packed(4))]
pub(super) struct Strided {
    first: usize,
    pub(super) step: i32,
}

impl Strided {
    #[inline(always)]
    pub(super) fn start(self, label: usize) -> usize {
        self.first.wrapping_add_signed(self.step as isize * label as isize)
    }
}

/// How a message is computed.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kernel {
    /// A truncated convex cost of the labels' distance, which is below the truncation up to `band`.
    Passes { first: u32, count: u32, band: u32, is_linear: bool },
    /// A truncated linear cost of the labels' distance around a circle.
    Cyclic { first: u32, count: u32, band: u32 },
    /// A cost for equal labels alone.
    Repelling,
    /// A row of the table for each label that can matter. A table with many users has `hints` on which those are.
    Table { hints: Option<u32> },
}

/// Speeds up the messages from one side of a shared table.
#[derive(Clone, Copy)]
pub(super) struct Hints {
    /// Row a holds, for each label c, the most by which c's row lies below a's.
    pub(super) gains: Strided,
    /// Where its rows' spans start.
    pub(super) spans: usize,
}

pub(super) struct Function {
    pub(super) kernel: Kernel,
    /// The largest entry.
    pub(super) far: f32,
    /// By the labels of the first variable, and by those of the second.
    pub(super) rows: [Strided; 2],
}

/// Whether a table has enough users to repay its [`Hints`].
fn has_hints([height, width]: [usize; 2], users: usize) -> bool {
    height.max(width) > LANES && users >= height.max(width)
}

impl Function {
    /// The most entries that [`of_table`](Self::of_table) puts into the pool.
    pub(super) fn most_entries(shape: [usize; 2], users: usize) -> usize {
        let hints = if has_hints(shape, users) { shape.map(|size| size * stride_for(size)) } else { [0; 2] };
        2 * shape[0] * shape[1] + hints[0] + hints[1]
    }

    /// Of a Potts, linear or quadratic cost, or of minus that.
    pub(super) fn of_distance(costs: Costs<'_>, is_negated: bool, labels: usize, pool: &mut Pool) -> Self {
        let cost = |apart| costs.kind().at_pair(0, apart);
        let far = cost(labels.max(2) - 1);
        let signed = |apart| if is_negated { far - cost(apart) } else { cost(apart) } as f32;
        Self::of_distances(&(0..labels.max(2)).map(signed).collect::<Vec<_>>(), pool)
    }

    /// Of the cost of each distance.
    fn of_distances(costs: &[f32], pool: &mut Pool) -> Self {
        let far = costs.iter().copied().fold(0.0, f32::max);
        let rows = Strided { first: pool.entries.len() + costs.len() - 1, step: -1 };
        pool.entries.extend(costs[1..].iter().rev().chain(costs));
        let kernel = if let Some((passes, band)) = passes::find(costs) {
            let is_linear = passes::are_linear(&passes, costs[band], far);
            let first = pool.passes.len() as u32;
            pool.passes.extend(&passes);
            Kernel::Passes { first, count: passes.len() as u32, band: band as u32, is_linear }
        } else if let Some((passes, band)) = passes::find_cyclic(costs) {
            let first = pool.passes.len() as u32;
            pool.passes.extend(&passes);
            Kernel::Cyclic { first, count: passes.len() as u32, band: band as u32 }
        } else if costs[1..].iter().all(|&cost| cost == 0.0) {
            Kernel::Repelling
        } else {
            Kernel::Table { hints: None }
        };
        Self { kernel, far, rows: [rows; 2] }
    }

    /// Whether such costs of the distances have a kernel that is faster than a table's.
    fn has_kernel(costs: &[f32]) -> bool {
        !matches!(Self::of_distances(costs, &mut Pool::default()).kernel, Kernel::Table { .. })
    }

    /// Of any function, for this many edges. `narrow` turns a cost into an entry.
    pub(super) fn of_table(
        costs: Costs<'_>,
        labels: usize,
        narrow: impl Fn(f64) -> f32,
        users: usize,
        pool: &mut Pool,
    ) -> Self {
        let start = pool.entries.len();
        let shape = if let Costs::Table { shape, values } = costs {
            for piece in values.chunks(COUNTED_ENTRIES) {
                mrf_stop::count(piece.len());
                pool.entries.extend(piece.iter().map(|&cost| narrow(cost)));
            }
            [shape[0], shape[1]]
        } else {
            for_each_tuple(&[labels; 2], |pair| pool.entries.push(narrow(costs.kind().at(pair))));
            [labels; 2]
        };
        let table = &pool.entries[start..];
        // Short rows are as fast by the table, and looking would take as long as some messages.
        if (users > 1 || shape[1] > LANES) && is_of_distance(table, shape) {
            let first_row = table[..shape[1]].to_vec();
            if Self::has_kernel(&first_row) {
                pool.entries.truncate(start);
                return Self::of_distances(&first_row, pool);
            }
        }
        let far = pool.entries[start..].iter().fold(0.0, |far, &entry| if entry > far { entry } else { far });
        let own = Strided { first: start, step: shape[1] as i32 };
        let rows = [own, pool.transpose(own, shape)];
        let mut function = Self { kernel: Kernel::Table { hints: None }, far, rows };
        if has_hints(shape, users) {
            function.kernel = Kernel::Table { hints: Some(pool.hints.len() as u32) };
            let first = pool.add_hints(own, shape, far);
            let second = if rows[1].start(0) == start {
                first
            } else {
                pool.add_hints(rows[1], [shape[1], shape[0]], far)
            };
            pool.hints.push([first, second]);
        }
        function
    }

    /// Whether the first so many labels cost next to nothing beside themselves.
    pub(super) fn attracts(&self, labels: usize, pool: &Pool) -> bool {
        (0..labels).all(|label| pool.entries[self.rows[0].start(label) + label] <= NEARLY_FREE * self.far)
    }

    /// The work of sending a message along an edge and back, in about nanoseconds.
    pub(super) fn work(&self, stride: usize) -> f64 {
        let passes = match self.kernel {
            Kernel::Passes { count, .. } => (count as usize).min(MOST_WHOLE_PASSES),
            Kernel::Cyclic { count, .. } => count as usize + 2,
            Kernel::Repelling => 1,
            Kernel::Table { .. } => LEAST_ROWS + stride / LABELS_PER_ROW,
        };
        (EDGE_WORK + stride.div_ceil(WORK_LANES) * (VECTOR_WORK + PASS_WORK * passes)) as f64
    }
}

/// Whether a table is square, and each entry is near that of its distance in the first row.
fn is_of_distance(table: &[f32], [height, width]: [usize; 2]) -> bool {
    let is_alike = |a: usize, b: usize| passes::is_near(table[a.abs_diff(b)], table[a * width + b], table[1]);
    height == width && width > 1 && (1..height).all(|a| (0..width).all(|b| is_alike(a, b)))
}

impl Pool {
    /// The rows of the transposed table, which are the table's own if it is symmetric.
    fn transpose(&mut self, rows: Strided, [height, width]: [usize; 2]) -> Strided {
        let table = &self.entries[rows.first..];
        if height == width
            && (1..height).all(|a| (0..a).all(|b| table[a * width + b] == table[b * width + a]))
        {
            return rows;
        }
        let first = self.entries.len();
        self.entries.resize(first + height * width, 0.0);
        let (before, transposed) = self.entries.split_at_mut(first);
        for (a, row) in before[rows.first..].chunks_exact(width).take(height).enumerate() {
            mrf_stop::count(width);
            row.iter().enumerate().for_each(|(b, &entry)| transposed[b * height + a] = entry);
        }
        Strided { first, step: height as i32 }
    }

    fn add_hints(&mut self, rows: Strided, [height, width]: [usize; 2], far: f32) -> Hints {
        let (first, spans) = (self.entries.len(), self.spans.len());
        self.entries.resize(first + height * stride_for(height), 0.0);
        let (before, gains) = self.entries.split_at_mut(first);
        let table = &before[rows.first..][..height * width];
        for (row, gains) in table.chunks_exact(width).zip(gains.chunks_exact_mut(stride_for(height))) {
            let is_inside = |&entry: &f32| entry < far;
            let span = row.iter().position(is_inside).unwrap_or(0)
                ..row.iter().rposition(is_inside).map_or(0, |last| last + 1);
            self.spans.push([span.start as u32, span.end as u32]);
            mrf_stop::count(table.len() / LANES);
            dispatch!(Level::new(), _simd => write_gains(row, table, gains));
        }
        Hints { gains: Strided { first, step: stride_for(height) as i32 }, spans }
    }
}

#[inline(always)]
fn write_gains(row: &[f32], table: &[f32], gains: &mut [f32]) {
    for (other, gain) in table.chunks_exact(row.len()).zip(gains) {
        // Values that are not negative order like their bits, and an integer maximum vectorises.
        let bits = row.iter().zip(other).map(|(own, other)| (own - other).to_bits() as i32).fold(0, i32::max);
        *gain = f32::from_bits(bits as u32);
    }
}
