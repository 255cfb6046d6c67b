//! Checkpoints that hold a record for each slice, so that any number of ranks can resume from them.
//!
//! All numbers are little-endian.
//!
//! | Part | Content |
//! |---|---|
//! | Header | [`MAGIC`]; the version and a hash of the shape and the edges' cost, as `u32`; the lower bound, the upper bound, the energy and the messages' unit, as `f64` |
//! | Index | For each slice: where its record starts and ends, as `u64` |
//! | Record | A hash of the slice's costs and weights, as `u32`; its messages in that unit, as `f32`; its labels, as `u16`; for each variable a count as `u16`, and that many labels as `u16` with masses as `f64`; the CRC-32 of all that |
//!
//! The counts are 0 unless the point of the upper bound is fractional. No bound is taken from the file: the trusted
//! core computes them from the points again.

use crate::cut::{Cut, own_slices, variables_of};
use crate::ranks::Ranks;
use crate::shared_file::SharedFile;
use crc32fast::Hasher;
use mrf_bounds::{Claims, EdgeMessages, Exchange, Pairwise};
use mrf_cli::watch::PAUSE_PER_SAVE;
use mrf_cli::{Outcome, tell};
use solvers::distributed::{Keeper, Saved, WarmStart};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

const MAGIC: &[u8; 8] = b"\x89MRFMPI\n";
const VERSION: u32 = 1;
const HEADER_BYTES: usize = 48;
const INDEX_BYTES: usize = 16;
/// Of a hash or a checksum, of a variable's label and count, and of an entry of the point.
const HASH_BYTES: usize = 4;
const VARIABLE_BYTES: usize = 4;
const ENTRY_BYTES: usize = 10;

const DAMAGED: &str = "it is damaged or cut short";
const FOREIGN: &str = "it is a checkpoint of another model";

/// What both directions need to know of a rank's part.
#[derive(Clone, Copy)]
pub(crate) struct Layout<'a> {
    pub(crate) ranks: Ranks,
    pub(crate) cut: &'a Cut,
    pub(crate) pairwise: &'a Pairwise<'a>,
}

impl Layout<'_> {
    fn grid_hash(&self) -> u32 {
        let edges = self.pairwise.edges();
        let sizes = self.cut.shape.iter().map(|&size| size as f64);
        let kind = edges.costs(edges.function(0)).kind();
        let first_row = || (0..edges.labels()).map(|label| kind.at_pair(0, label)).collect();
        let numbers = sizes.chain(kind.table().map_or_else(first_row, <[f64]>::to_vec));
        crc32fast::hash(&numbers.flat_map(f64::to_le_bytes).collect::<Vec<_>>())
    }

    fn slice_hash(&self, variables: Range<usize>) -> u32 {
        let (mut hasher, mut bytes) = (Hasher::new(), Vec::new());
        for variable in variables {
            bytes.clear();
            bytes.extend(self.pairwise.unary(variable).iter().flat_map(|cost| cost.to_le_bytes()));
            self.pairwise.edges().for_each_later(variable, |edge| bytes.extend(edge.weight.to_le_bytes()));
            hasher.update(&bytes);
        }
        hasher.finalize()
    }

    /// The values in the messages of a slice.
    fn message_values(&self) -> usize {
        let edges = self.pairwise.edges();
        edges.first_edge(self.pairwise.slab().slice()) * edges.labels()
    }

    fn record_bytes(&self, entries: usize) -> usize {
        let variables = self.pairwise.slab().slice();
        2 * HASH_BYTES
            + size_of::<f32>() * self.message_values()
            + VARIABLE_BYTES * variables
            + ENTRY_BYTES * entries
    }
}

/// Saves a run's points whenever the interval has passed.
pub(crate) struct Saver<'a> {
    layout: Layout<'a>,
    file: SharedFile,
    hashes: Vec<u32>,
    interval: Duration,
    last: Instant,
    /// Why the last checkpoint was not written.
    pub(crate) failure: Option<String>,
}

impl<'a> Saver<'a> {
    pub(crate) fn new(layout: Layout<'a>, file: SharedFile, interval: Duration) -> Self {
        let slab = layout.pairwise.slab();
        let hashes = own_slices(slab).map(|slice| layout.slice_hash(variables_of(slab, slice))).collect();
        Self { layout, file, hashes, interval, last: Instant::now(), failure: None }
    }

    fn write(&self, points: WarmStart<'_>, claims: &Claims) -> Outcome {
        let Layout { ranks, cut, pairwise } = self.layout;
        let slab = pairwise.slab();
        let entries = |variable| points.point.map_or(0, |point| point.of(variable).labels.len());
        let bytes_of = |slice| self.layout.record_bytes(variables_of(slab, slice).map(entries).sum());
        let totals = slab.gather(&[own_slices(slab).map(bytes_of).sum::<usize>()]);
        let mut offset =
            HEADER_BYTES + INDEX_BYTES * cut.slices() + totals[..ranks.rank()].iter().sum::<usize>();
        // The engine keeps `f32` times a power of two, so another power of two loses nothing.
        let largest =
            slab.gather(&[pairwise.model().typical_cost()]).into_iter().fold(f64::MIN_POSITIVE, f64::max);
        let unit = largest.log2().round().exp2();
        self.file.write(|file| {
            if ranks.is_first() {
                let numbers = [claims.lower, claims.upper, claims.energy, unit].map(f64::to_le_bytes);
                let marks = [VERSION, self.layout.grid_hash()].map(u32::to_le_bytes);
                file.write_all_at(&[MAGIC, marks.as_flattened(), numbers.as_flattened()].concat(), 0)?;
            }
            for (slice, &hash) in own_slices(slab).zip(&self.hashes) {
                let record = self.record(variables_of(slab, slice), hash, points, unit);
                let place = [offset, offset + record.len()].map(|at| (at as u64).to_le_bytes());
                file.write_all_at(place.as_flattened(), (HEADER_BYTES + INDEX_BYTES * slice) as u64)?;
                file.write_all_at(&record, offset as u64)?;
                offset += record.len();
            }
            Ok(())
        })
    }

    fn record(&self, variables: Range<usize>, hash: u32, points: WarmStart<'_>, unit: f64) -> Vec<u8> {
        let edges = self.layout.pairwise.edges();
        let (mut record, mut row) =
            (Vec::with_capacity(self.layout.record_bytes(0)), vec![0.0; edges.labels()]);
        record.extend(hash.to_le_bytes());
        for edge in edges.first_edge(variables.start)..edges.first_edge(variables.end) {
            points.messages.inspect(|messages| messages.read(edge, &mut row));
            record.extend(row.iter().flat_map(|message| ((message / unit) as f32).to_le_bytes()));
        }
        let label = |variable| points.labels.get(variable).map_or(0, |&label| label as u16);
        record.extend(variables.clone().flat_map(|variable| label(variable).to_le_bytes()));
        for own in variables.map(|variable| points.point.map(|point| point.of(variable))) {
            record.extend((own.map_or(0, |own| own.labels.len()) as u16).to_le_bytes());
            for (&label, mass) in own.iter().flat_map(|own| own.labels.iter().zip(own.masses)) {
                record.extend((label as u16).to_le_bytes());
                record.extend(mass.to_le_bytes());
            }
        }
        record.extend(crc32fast::hash(&record).to_le_bytes());
        record
    }
}

impl Keeper for Saver<'_> {
    fn is_due(&self) -> bool {
        self.last.elapsed() >= self.interval
    }

    /// A full disk should not end a run that can still report.
    fn keep(&mut self, points: WarmStart<'_>, claims: &Claims) {
        let began = Instant::now();
        if let Some(earlier) = self.failure.take().filter(|_| self.layout.ranks.is_first()) {
            tell("warning", earlier);
        }
        self.failure = self.write(points, claims).err().map(|error| error.to_string());
        (self.interval, self.last) = (self.interval.max(PAUSE_PER_SAVE * began.elapsed()), Instant::now());
    }
}

/// The records of the slices that a rank holds.
#[derive(Debug, Default)]
struct Loaded {
    unit: f64,
    messages: Vec<f32>,
    labels: Vec<usize>,
    /// Where each variable's entries of the point end.
    ends: Vec<usize>,
    entries: Vec<(usize, f64)>,
}

impl EdgeMessages for Loaded {
    fn read(&self, edge: usize, row: &mut [f64]) {
        let values = &self.messages[edge * row.len()..];
        row.iter_mut().zip(values).for_each(|(message, &value)| *message = self.unit * f64::from(value));
    }
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Outcome<[u8; N]> {
    let (first, rest) = bytes.split_first_chunk().ok_or(DAMAGED)?;
    *bytes = rest;
    Ok(*first)
}

fn read_at(file: &File, offset: usize, len: usize) -> Outcome<Vec<u8>> {
    let mut bytes = vec![0; len];
    match file.read_exact_at(&mut bytes, offset as u64) {
        Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => Err(DAMAGED.into()),
        outcome => Ok(outcome.map(|()| bytes)?),
    }
}

impl Layout<'_> {
    /// All ranks must call it.
    pub(crate) fn read(&self, path: &Path) -> Outcome<Saved> {
        let mut loaded = self
            .ranks
            .agree(self.load(path).map_err(|cause| format!("{}: {cause}", path.display()).into()))?;
        let (ends, entries) = (std::mem::take(&mut loaded.ends), std::mem::take(&mut loaded.entries));
        let own = |variable: usize| {
            entries[variable.checked_sub(1).map_or(0, |before| ends[before])..ends[variable]].iter().copied()
        };
        let point = self.pairwise.project_nodes(own);
        let point = if self.pairwise.slab().any(point.is_none()) { None } else { point };
        Ok(Saved { labels: std::mem::take(&mut loaded.labels), point, messages: Box::new(loaded) })
    }

    fn load(&self, path: &Path) -> Outcome<Loaded> {
        let (file, slab) = (File::open(path)?, self.pairwise.slab());
        let header = read_at(&file, 0, HEADER_BYTES).ok().filter(|header| header.starts_with(MAGIC));
        let mut header = &header.as_ref().ok_or("it is no checkpoint of mrflp-mpi")?[MAGIC.len()..];
        let version = u32::from_le_bytes(take(&mut header)?);
        if version != VERSION {
            return Err(format!("it has format version {version}, and this release reads {VERSION}").into());
        } else if u32::from_le_bytes(take(&mut header)?) != self.grid_hash() {
            return Err(FOREIGN.into());
        }
        let unit =
            header.last_chunk().map(|&bytes| f64::from_le_bytes(bytes)).filter(|unit| unit.is_normal());
        let mut loaded = Loaded { unit: unit.ok_or(DAMAGED)?, ..Loaded::default() };
        loaded.messages.reserve_exact(slab.held_slices().len() * self.message_values());
        let lengths = self.record_bytes(0)..=self.record_bytes(slab.slice() * self.pairwise.edges().labels());
        for slice in slab.held_slices() {
            let mut place = &read_at(&file, HEADER_BYTES + INDEX_BYTES * slice, INDEX_BYTES)?[..];
            let [start, end] =
                [take(&mut place)?, take(&mut place)?].map(|bytes| u64::from_le_bytes(bytes) as usize);
            let len = end.checked_sub(start).filter(|len| lengths.contains(len)).ok_or(DAMAGED)?;
            self.append_record(slice, &read_at(&file, start, len)?, &mut loaded)?;
        }
        Ok(loaded)
    }

    fn append_record(&self, slice: usize, record: &[u8], loaded: &mut Loaded) -> Outcome {
        let (slab, labels) = (self.pairwise.slab(), self.pairwise.edges().labels());
        let checked =
            record.split_last_chunk().filter(|(body, sum)| crc32fast::hash(body).to_le_bytes() == **sum);
        let rest = &mut checked.ok_or(DAMAGED)?.0;
        // The last slice of a halo lacks its edges to the next, so each slice is checked by its owner.
        let hash = u32::from_le_bytes(take(rest)?);
        if own_slices(slab).contains(&slice) && hash != self.slice_hash(variables_of(slab, slice)) {
            return Err(FOREIGN.into());
        }
        let messages = rest.split_off(..size_of::<f32>() * self.message_values()).ok_or(DAMAGED)?;
        loaded.messages.extend(messages.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)));
        let number = |rest: &mut &[u8]| take(rest).map(|bytes| usize::from(u16::from_le_bytes(bytes)));
        for _ in 0..slab.slice() {
            loaded.labels.push(Some(number(rest)?).filter(|&label| label < labels).ok_or(DAMAGED)?);
        }
        for _ in 0..slab.slice() {
            for _ in 0..number(rest)? {
                loaded.entries.push((number(rest)?, f64::from_le_bytes(take(rest)?)));
            }
            loaded.ends.push(loaded.entries.len());
        }
        Ok(())
    }
}
