//! The labels that the primal-dual method works on. An *entry* is one of them; a variable with only one is fixed.

use crate::ascent::Notes;
use mrf_bounds::{LabelSets, SparsePoint};
use mrf_core::plumbing::Budget;
use std::ops::Range;

/// A patch has about this many entries. Smaller ones feed more threads, but copy more of each other.
const PATCH_ENTRIES: usize = 1 << 15;
/// For a label and a mass here, and at worst for both in two points.
const ENTRY_BYTES: usize = 40;

pub(super) struct WorkingSet {
    pub(super) starts: Vec<u32>,
    /// By their positions.
    pub(super) labels: Vec<u16>,
    pub(super) masses: Vec<f32>,
    /// The variables of each patch. One that lies beyond `own` only stands in for another rank's.
    pub(super) patches: Vec<Range<usize>>,
    pub(super) own: Range<usize>,
}

/// Keeps one label in `2^halvings`: the same ones at every variable, and others in each round.
#[derive(Clone, Copy)]
pub(super) struct Thinning {
    pub(super) halvings: u32,
    pub(super) round: u32,
}

impl Thinning {
    fn keeps(self, label: usize) -> bool {
        /// 2^32 over the golden ratio, which spreads neighbouring labels far apart.
        const SCRAMBLER: u32 = 0x9E37_79B9;
        let scrambled = (label as u32 + 1).wrapping_mul(SCRAMBLER).wrapping_mul(2 * self.round + 1);
        scrambled.leading_zeros() >= self.halvings
    }
}

impl WorkingSet {
    /// The candidates, the labels of the labelling, and those with mass. `None` if they do not fit.
    pub(super) fn select(
        [variables, beyond]: [Range<usize>; 2],
        (sets, notes): (&LabelSets, &Notes),
        point: Option<&SparsePoint>,
        labelling: &[u16],
        thinning: Thinning,
        budget: &Budget,
    ) -> Option<Self> {
        let mut set = Self {
            starts: vec![0],
            labels: Vec::new(),
            masses: Vec::new(),
            patches: Vec::new(),
            own: variables.clone(),
        };
        let mut own = Vec::new();
        let mut first = variables.start;
        for (variable, &label) in labelling.iter().enumerate() {
            own.clear();
            if let Some(masses) = point.map(|point| point.of(variable)) {
                own.extend(masses.labels.iter().zip(masses.masses).filter_map(|(&label, &mass)| {
                    Some((sets.position(variable, label)? as u16, mass as f32))
                }));
            }
            own.push((label, if point.is_some() { 0.0 } else { 1.0 }));
            notes.for_each_candidate(variable, |position| {
                own.extend(thinning.keeps(sets.label(variable, position)).then_some((position as u16, 0.0)))
            });
            own.sort_by_key(|entry| entry.0);
            own.dedup_by_key(|entry| entry.0);
            set.labels.extend(own.iter().map(|entry| entry.0));
            set.masses.extend(own.iter().map(|entry| entry.1));
            set.starts.push(u32::try_from(set.labels.len()).ok()?);
            if variables.contains(&variable)
                && (set.labels.len() - set.starts[first] as usize >= PATCH_ENTRIES
                    || variable + 1 == variables.end)
            {
                if !budget.admits(set.bytes()) {
                    return None;
                }
                set.patches.push(first..variable + 1);
                first = variable + 1;
            }
        }
        set.patches.extend(Some(beyond).filter(|slice| !slice.is_empty()));
        Some(set)
    }

    pub(super) fn bytes(&self) -> usize {
        ENTRY_BYTES * self.labels.len()
    }

    #[inline(always)]
    pub(super) fn entries(&self, variable: usize) -> Range<usize> {
        self.starts[variable] as usize..self.starts[variable + 1] as usize
    }

    /// How many entries some variables have.
    pub(super) fn count(&self, variables: Range<usize>) -> usize {
        (self.starts[variables.end] - self.starts[variables.start]) as usize
    }

    /// The entries of a patch.
    pub(super) fn span(&self, patch: usize) -> Range<usize> {
        self.starts[self.patches[patch].start] as usize..self.starts[self.patches[patch].end] as usize
    }

    pub(super) fn patch_of(&self, variable: usize) -> usize {
        self.patches.partition_point(|patch| patch.end <= variable)
    }
}
