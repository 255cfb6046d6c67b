//! Which phase runs next: the one that has lately closed the most of the gap for its work.

/// Block ascent runs alone while each of its rounds closes this share of what is left to close.
const GOOD_ROUND: f64 = 0.5;
/// The share where the data are weak. Most labels are in doubt there, and so the primal-dual networks are large.
const GOOD_WEAK_ROUND: f64 = 0.1;
/// Such a round takes this share of the work so far, so that the moves between rounds get rarer.
const ROUND_SHARE: f64 = 0.4;
/// It is expected to gain this many times more slowly than the last.
const SLOWING: f64 = 3.0;
/// A round with at most this share of the work so far is short.
const LAST_ROUND_SHARE: f64 = 0.1;
/// From then on each phase gets at least this share of the work, so that one poor round does not end it.
const LEAST_SHARE: f64 = 0.2;
/// The gap has fallen markedly when it is below this share of what it was.
const MARKED_FALL: f64 = 0.9;
/// The phases have stalled when the work has grown by this factor without such a fall.
const STALLED_GROWTH: f64 = 8.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Phase {
    Ascent,
    PrimalDual,
}

#[derive(Clone, Copy, Debug)]
struct Mark {
    work: f64,
    gap: f64,
}

#[derive(Clone, Copy, Debug)]
enum Mode {
    AscentAlone,
    /// Both phases are in use. The gap last fell markedly at `last_gain`.
    Alternating {
        last_gain: Mark,
    },
}

/// How one phase has done.
#[derive(Clone, Copy, Debug)]
struct Record {
    /// The gap that its last round closed per work.
    rate: f64,
    /// Its work since both phases are in use.
    work: f64,
}

#[derive(Debug)]
pub(crate) struct Schedule {
    /// All work so far, in about nanoseconds. It is counted and not timed, so that runs repeat.
    pub(crate) work: f64,
    phase: Phase,
    round_start: Mark,
    /// The gap of the primal-dual method's own point after its last round.
    own_gap: f64,
    ascent: Record,
    primal_dual: Record,
    mode: Mode,
    good_round: f64,
}

impl Schedule {
    pub(crate) fn new(has_weak_data: bool) -> Self {
        let untried = Record { rate: f64::INFINITY, work: 0.0 };
        let round_start = Mark { work: 0.0, gap: f64::INFINITY };
        Self {
            work: 0.0,
            phase: Phase::Ascent,
            round_start,
            own_gap: f64::INFINITY,
            ascent: untried,
            primal_dual: untried,
            mode: Mode::AscentAlone,
            good_round: if has_weak_data { GOOD_WEAK_ROUND } else { GOOD_ROUND },
        }
    }

    /// The work for the next round of block ascent: less than usual if that may be enough to close `excess`.
    pub(crate) fn ascent_work(&self, excess: f64) -> f64 {
        let expected = SLOWING * excess / self.ascent.rate.max(0.0);
        (ROUND_SHARE * self.work).min(if expected > 0.0 { expected } else { f64::INFINITY })
    }

    /// Ends a round, and gives the phase of the next; `None` if both have stalled. The primal-dual method's point
    /// takes some rounds to pass the best labelling, so it gains whenever its `own_gap` falls.
    pub(crate) fn end_round(&mut self, gap: f64, own_gap: f64, tolerance: f64) -> Option<Phase> {
        let now = Mark { work: self.work, gap };
        let start = std::mem::replace(&mut self.round_start, now);
        let mut gain = start.gap - gap;
        let work = now.work - start.work;
        if self.phase == Phase::PrimalDual {
            gain = gain.max(std::mem::replace(&mut self.own_gap, own_gap) - own_gap);
        }
        let record = match self.phase {
            Phase::Ascent => &mut self.ascent,
            Phase::PrimalDual => &mut self.primal_dual,
        };
        record.rate = gain / work;
        match self.mode {
            Mode::AscentAlone if gain >= self.good_round * (gap - tolerance) => return Some(Phase::Ascent),
            Mode::AscentAlone => self.mode = Mode::Alternating { last_gain: now },
            Mode::Alternating { last_gain } => {
                if gap >= MARKED_FALL * last_gain.gap && now.work > STALLED_GROWTH * last_gain.work {
                    return None;
                }
                record.work += work;
                if gap < MARKED_FALL * last_gain.gap {
                    self.mode = Mode::Alternating { last_gain: now };
                }
            }
        }
        self.phase = self.most_promising(gap - tolerance);
        Some(self.phase)
    }

    /// Block ascent if a short round of it should close the `excess`. Otherwise the phase that is short of its least share, or else
    /// the faster one.
    fn most_promising(&self, excess: f64) -> Phase {
        let least_work = LEAST_SHARE * (self.ascent.work + self.primal_dual.work);
        let is_nearly_done =
            excess > 0.0 && SLOWING * excess < self.ascent.rate * LAST_ROUND_SHARE * self.work;
        if is_nearly_done || self.ascent.work < least_work {
            Phase::Ascent
        } else if self.primal_dual.work < least_work {
            Phase::PrimalDual
        } else if self.ascent.rate > self.primal_dual.rate {
            Phase::Ascent
        } else {
            Phase::PrimalDual
        }
    }
}
