//! What a sweep tells the moves and the primal-dual method: a rounding, and the labels near the best.

use crate::rows::Rows;
use crate::vector::WORD_BITS;
use std::sync::Arc;

/// What the last survey noted of each variable. Labels are given by their positions.
#[derive(Debug)]
pub(crate) struct Notes {
    /// A rounding of the messages.
    pub(crate) labels: Vec<u16>,
    /// A bit for each label whose belief is near the best.
    pub(super) candidates: Vec<u64>,
    rows: Arc<Rows>,
}

/// Where a variable's candidates start.
#[inline(always)]
pub(super) fn first_word(rows: &Rows, variable: usize) -> usize {
    if rows.is_ragged() {
        variable + rows.of_variable(variable) / WORD_BITS
    } else {
        variable * rows.stride.div_ceil(WORD_BITS)
    }
}

impl Notes {
    pub(super) fn new(rows: Arc<Rows>, variables: usize) -> Self {
        Self { labels: Vec::new(), candidates: vec![0; first_word(&rows, variables)], rows }
    }

    #[inline(always)]
    fn words(&self, variable: usize) -> &[u64] {
        &self.candidates[first_word(&self.rows, variable)..first_word(&self.rows, variable + 1)]
    }

    #[inline(always)]
    pub(crate) fn candidate_count(&self, variable: usize) -> usize {
        self.words(variable).iter().map(|word| word.count_ones() as usize).sum()
    }

    /// Visits them in increasing order.
    #[inline(always)]
    pub(crate) fn for_each_candidate(&self, variable: usize, mut visit: impl FnMut(usize)) {
        for (at, mut word) in self.words(variable).iter().copied().enumerate() {
            while word != 0 {
                visit(WORD_BITS * at + word.trailing_zeros() as usize);
                word &= word - 1;
            }
        }
    }
}
