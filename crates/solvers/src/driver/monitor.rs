//! The clock, the limits that end a run, its stop signal, its observer and its record.

use super::clock::Clock;
use super::whole::{Joined, Nested, Whole};
use crate::api::progress::Snapshot;
use crate::api::solution::Account;
use crate::{Bounds, Progress, Settings, Status};
use mrf_bounds::Slab;
use mrf_core::Model;
use mrf_core::plumbing::{Budget, grid};
use mrf_stop::{Cutoff, Listener, regardless};
use std::ops::ControlFlow;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

/// Between projections, the observer is called often enough for a display, and too seldom to cost time.
const CALL_INTERVAL: Duration = Duration::from_millis(50);
/// During long work the watching thread calls it, a little later so that the driver, which has the points, comes first.
const WATCH_INTERVAL: Duration = Duration::from_millis(60);
/// A slow observer waits this many times as long as its last call took, but no longer than Ctrl-C may.
const CALL_SPACING: u32 = 4;
/// A run is cut off this long after Ctrl-C, or after its time limit unless a share of that is longer.
const GRACE: Duration = Duration::from_millis(500);
const GRACE_SHARE: f64 = 0.05;
/// A run that is cut off may still need a few passes over the model, of about this long for each factor that is listed, each
/// edge of a grid and each variable. So much is taken off the grace, but no more than this.
const CLOSING_PER_FACTOR: Duration = Duration::from_nanos(100);
const CLOSING_PER_EDGE: Duration = Duration::from_nanos(40);
const CLOSING_PER_VARIABLE: Duration = Duration::from_nanos(80);
const LONGEST_CLOSING: Duration = Duration::from_millis(400);
/// The work that is still done after the grace, which is all that a small model needs. Where memory is slow, a unit takes 50 ns.
const SPARE_WORK: usize = 1_000_000;
/// The last projection begins so early that it would end within the grace even if it took this many times as long.
const PROJECTION_MARGIN: f64 = 1.5;
/// Local search takes up to about as long as this many projections.
const SEARCH_PROJECTIONS: u32 = 4;

pub(super) type Observer<'a> = dyn Fn(&Progress<'_>) -> ControlFlow<()> + Sync + 'a;

/// When the stop signal is set: this long after the time limit or an interruption.
#[derive(Clone, Copy)]
struct Deadline {
    time_limit: Option<Duration>,
    delay: Duration,
}

struct State {
    account: Account,
    bounds: Bounds,
    /// When the observer's last call ended, and how long that took.
    last_call: Duration,
    call_time: Duration,
    has_ended: bool,
    interrupted_at: Option<Duration>,
    deadline: Deadline,
    /// The run's cutoff, and when its time limit makes that due. A part that runs aside has none of its own.
    cutoff: Weak<Cutoff>,
    overdue_at: Option<Duration>,
    closing_time: Duration,
    projection_time: Duration,
    /// Why the processes that share the run last agreed to stop.
    agreed: Option<Status>,
    /// The most iterations of any part that has ended.
    earlier_iterations: u64,
    /// The parts that run [aside](Monitor::aside).
    others: Vec<(Arc<Budget>, Arc<Mutex<State>>)>,
}

impl State {
    fn new(time_limit: Option<Duration>) -> Self {
        Self {
            account: Account::default(),
            bounds: Bounds::new(f64::NEG_INFINITY, f64::INFINITY, 1.0),
            last_call: Duration::ZERO,
            call_time: Duration::ZERO,
            has_ended: false,
            interrupted_at: None,
            deadline: Deadline { time_limit, delay: Duration::ZERO },
            cutoff: Weak::new(),
            overdue_at: time_limit.map(|limit| limit.saturating_add(GRACE.max(limit.mul_f64(GRACE_SHARE)))),
            closing_time: Duration::ZERO,
            projection_time: Duration::ZERO,
            agreed: None,
            earlier_iterations: 0,
            others: Vec::new(),
        }
    }

    /// Sets the stop signals that are due.
    fn signal(&self, budget: &Budget, now: Duration) {
        if self.end(self.deadline).is_some_and(|end| now >= end) {
            budget.stop.set(true);
        }
        let mut ends = self.overdue_at.into_iter().chain(self.interrupted_at.map(|at| at + GRACE));
        if ends.any(|end| now + self.closing_time >= end) {
            self.cutoff.upgrade().inspect(|cutoff| cutoff.set());
        }
        for (budget, other) in &self.others {
            let mut other = other.lock().unwrap_or_else(PoisonError::into_inner);
            other.interrupted_at = self.interrupted_at;
            other.signal(budget, now);
        }
    }

    /// When work must end. That is before the limit if one more projection would end long after it.
    fn end(&self, Deadline { time_limit, delay }: Deadline) -> Option<Duration> {
        let projection_time = self.projection_time.mul_f64(PROJECTION_MARGIN);
        let lead = if delay.is_zero() {
            projection_time.saturating_sub(GRACE - self.closing_time)
        } else {
            Duration::ZERO
        };
        let limit = time_limit.map(|limit| limit.saturating_sub(lead));
        limit.into_iter().chain(self.interrupted_at).min().map(|end| end.saturating_add(delay))
    }
}

/// The driver and a watching thread share it.
pub(crate) struct Monitor<'a> {
    pub(crate) budget: Arc<Budget>,
    observer: Option<&'a Observer<'a>>,
    /// If several processes share the run, they stop only as they [agree](Self::confer).
    slab: Option<&'a Slab>,
    clock: &'a Clock,
    resumable: bool,
    state: Arc<Mutex<State>>,
    /// What the model in hand is a part of.
    whole: Option<&'a dyn Whole>,
}

impl<'a> Monitor<'a> {
    pub(super) fn new(
        settings: &Settings,
        observer: Option<&'a Observer<'a>>,
        slab: Option<&'a Slab>,
        clock: &'a Clock,
    ) -> Self {
        let state = State::new(settings.time_limit);
        let budget = Arc::new(super::memory::budget(settings));
        let resumable = settings.resumable || settings.exact;
        Self { budget, observer, slab, clock, resumable, state: Arc::new(Mutex::new(state)), whole: None }
    }

    /// Makes the run's cutoff. Processes that share a run must stay in step, so theirs is never set.
    pub(super) fn cutoff(&self) -> Arc<Cutoff> {
        // No watching thread can keep up with a clock of work, so each count looks at it.
        let listener = self.clock.of_work().map(|meter| -> Listener {
            let (clock, state, budget) = (self.clock.clone(), self.state.clone(), self.budget.clone());
            Box::new(move |work| {
                meter.add(work);
                state.try_lock().ok().inspect(|state| state.signal(&budget, clock.elapsed()));
            })
        });
        let cutoff = Cutoff::new(if listener.is_some() { 0 } else { SPARE_WORK }, listener);
        if self.slab.is_none() {
            self.state().cutoff = Arc::downgrade(&cutoff);
        }
        cutoff
    }

    /// A clock for a run within this one.
    pub(crate) fn inner_clock(&self) -> Clock {
        Clock::start(self.clock.of_work())
    }

    /// Runs one part of a model, which has had so many iterations. Parts count theirs side by side.
    pub(crate) fn for_part<T>(
        &self,
        whole: &dyn Whole,
        iterations: u64,
        run: impl FnOnce(&Monitor<'_>) -> T,
    ) -> T {
        let nested = self.whole.map(|outer| Nested(outer, whole));
        let whole = nested.as_ref().map_or(whole, |nested| nested);
        let earlier = self.iterations();
        self.state().earlier_iterations = earlier;
        self.record(|account| account.iterations = iterations);
        let (budget, state) = (self.budget.clone(), self.state.clone());
        let result =
            self.budget.keeping_reserved(|| run(&Monitor { budget, state, whole: Some(whole), ..*self }));
        self.record(|account| account.iterations = account.iterations.max(earlier));
        result
    }

    /// Runs a part beside others, which together are so many `sharers` of the memory. It reports to no one, and keeps a
    /// record of its own to [`absorb`](Self::absorb).
    pub(crate) fn aside<T>(
        &self,
        goal: &Settings,
        iterations: u64,
        sharers: usize,
        run: impl FnOnce(&Monitor<'_>) -> T,
    ) -> T {
        let budget = Arc::new(self.budget.share(sharers));
        let mut own = State { interrupted_at: self.state().interrupted_at, ..State::new(goal.time_limit) };
        own.account.iterations = iterations;
        own.signal(&budget, self.elapsed());
        let state = Arc::new(Mutex::new(own));
        self.state().others.push((budget.clone(), state.clone()));
        let result = run(&Monitor { budget, state: state.clone(), observer: None, whole: None, ..*self });
        self.state().others.retain(|(_, other)| !Arc::ptr_eq(other, &state));
        result
    }

    /// Adds the record of such a part to the run's.
    pub(crate) fn absorb(&self, part: &Account) {
        let account = &mut self.state().account;
        account.iterations = account.iterations.max(part.iterations);
        part.notes.iter().for_each(|note| account.note(note));
        for (engine, reason) in part.engines.iter().zip(&part.reasons) {
            if !account.engines.contains(engine) {
                account.engines.push(engine);
                account.reasons.push(reason.clone());
            }
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn elapsed(&self) -> Duration {
        self.clock.elapsed()
    }

    pub(crate) fn iterations(&self) -> u64 {
        self.state().account.iterations
    }

    /// Changes the run's record.
    pub(crate) fn record(&self, change: impl FnOnce(&mut Account)) {
        change(&mut self.state().account);
    }

    /// Notes that an engine starts, and why, unless it was the last to or has run on another part.
    pub(crate) fn begin(&self, engine: &'static str, reason: impl Into<String>) {
        let account = &mut self.state().account;
        if account.engines.last() != Some(&engine)
            && !(self.whole.is_some() && account.engines.contains(&engine))
        {
            account.engines.push(engine);
            account.reasons.push(reason.into());
        }
    }

    /// The record of a run that ends. Only the driver calls the observer from here on, so its last call has the points.
    pub(crate) fn close(&self) -> Account {
        self.state().has_ended = self.whole.is_none();
        let mut account = self.state().account.clone();
        let losses = self.budget.notes();
        (account.seconds, account.lacked_memory) = (self.elapsed().as_secs_f64(), !losses.is_empty());
        account.notes.extend(losses);
        account
    }

    /// If the run is that of a part: whether the whole meets its gap with these bounds.
    pub(super) fn whole_meets_gap(&self, own: Bounds) -> Option<bool> {
        self.whole.map(|whole| whole.meets_gap(own))
    }

    /// Calls the observer if there is news or it has waited long enough.
    pub(crate) fn report(&self, bounds: Bounds, points: Option<&dyn Snapshot>, news: bool) {
        let state = &mut *self.state();
        let joined = self.whole.zip(points).map(|(whole, own)| Joined(whole, own));
        let points = joined.as_ref().map_or(points, |joined| Some(joined));
        let before =
            std::mem::replace(&mut state.bounds, self.whole.map_or(bounds, |whole| whole.bounds(bounds)));
        let news = news && (self.whole.is_none() || state.bounds != before);
        self.call(
            state,
            points.filter(|_| self.resumable),
            if news { Duration::ZERO } else { CALL_INTERVAL },
        );
    }

    /// For the watching thread: calls the observer if that is due, and sets the stop signal if that is.
    pub(super) fn watch(&self) {
        // Under a clock of work the counts set the signals, and would miss some while this thread held the lock.
        if matches!(self.clock, Clock::Work(..)) {
            return;
        }
        let state = &mut *self.state();
        self.call(state, None, if state.has_ended { Duration::MAX } else { WATCH_INTERVAL });
    }

    /// Ends the run as an observer can.
    pub(super) fn interrupt(&self) {
        self.state().interrupted_at.get_or_insert(self.elapsed());
    }

    fn call(&self, state: &mut State, points: Option<&dyn Snapshot>, interval: Duration) {
        let mut now = self.elapsed();
        let rest = (CALL_SPACING * state.call_time).min(GRACE.max(state.call_time));
        let is_due = interval.is_zero() || now - state.last_call >= interval.max(rest);
        if let Some(observer) = self.observer.filter(|_| is_due) {
            let iterations = state.account.iterations.max(state.earlier_iterations);
            let progress = Progress { bounds: state.bounds, iterations, seconds: now.as_secs_f64(), points };
            let is_interrupted = regardless(|| observer(&progress)).is_break();
            state.last_call = self.elapsed();
            state.call_time = state.last_call - std::mem::replace(&mut now, state.last_call);
            state.interrupted_at = state.interrupted_at.or(is_interrupted.then_some(now));
        }
        state.signal(&self.budget, now);
    }

    /// Does `work` under a stop signal that comes `delay` after the time limit of `goal`, or after an interruption.
    pub(crate) fn within<T>(&self, goal: &Settings, delay: Duration, work: impl FnOnce() -> T) -> T {
        let replace = |deadline: Deadline| {
            let mut state = self.state();
            self.budget.stop.set(state.end(deadline).is_some_and(|end| self.elapsed() >= end));
            std::mem::replace(&mut state.deadline, deadline)
        };
        let outer = replace(Deadline { time_limit: goal.time_limit, delay });
        let result = work();
        replace(outer);
        result
    }

    /// Leaves time to close a run on this model once it is cut off.
    pub(crate) fn expect(&self, model: &Model) {
        let per_factor = if grid(model).is_some() { CLOSING_PER_EDGE } else { CLOSING_PER_FACTOR };
        let time = per_factor.mul_f64(model.factor_count() as f64)
            + CLOSING_PER_VARIABLE.mul_f64(model.variable_count() as f64);
        self.state().closing_time = time.min(LONGEST_CLOSING);
    }

    /// Does work without which a stopped run would have no answer. It may take half of the grace.
    pub(crate) fn even_if_late<T>(&self, goal: &Settings, work: impl FnOnce() -> T) -> T {
        self.within(goal, GRACE / 2, work)
    }

    pub(super) fn note_projection(&self, time: Duration) {
        self.state().projection_time = time;
    }

    /// If any process that shares the run must stop, all do. They must all call this at the same point.
    pub(super) fn confer(&self, goal: &Settings) {
        let Some(slab) = self.slab else { return };
        let halt = [None, Some(Status::TimeLimit), Some(Status::Interrupted)];
        let own = self.halted_alone(goal);
        let urgency = halt.iter().position(|&status| status == own).unwrap_or(0) as u64;
        let projection_time = self.state().projection_time.as_nanos() as u64;
        let said = slab.gather(&[[urgency, projection_time]]);
        let [urgency, projection_time] = [0, 1].map(|at| said.iter().map(|said| said[at]).fold(0, u64::max));
        self.state().agreed = halt[urgency as usize];
        self.note_projection(Duration::from_nanos(projection_time));
    }

    /// Whether the run is halted, and local search would keep the user waiting.
    pub(super) fn is_hurried(&self, goal: &Settings) -> bool {
        self.halted(goal).is_some() && SEARCH_PROJECTIONS * self.state().projection_time > GRACE
    }

    /// Why all work towards `goal` must stop, if it must.
    pub(crate) fn halted(&self, goal: &Settings) -> Option<Status> {
        if self.slab.is_some() { self.state().agreed } else { self.halted_alone(goal) }
    }

    fn halted_alone(&self, goal: &Settings) -> Option<Status> {
        let state = self.state();
        let end = state.end(Deadline { time_limit: goal.time_limit, delay: Duration::ZERO })?;
        (self.elapsed() >= end)
            .then(|| state.interrupted_at.map_or(Status::TimeLimit, |_| Status::Interrupted))
    }

    /// Why iterating towards `goal` must stop, if it must.
    pub(crate) fn exhausted(&self, goal: &Settings) -> Option<Status> {
        let spent = goal.max_iterations.is_some_and(|limit| self.iterations() >= limit);
        self.halted(goal).or(spent.then_some(Status::IterationLimit))
    }
}
