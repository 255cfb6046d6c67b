//! Every task and route, on every kind of factor and on awkward shapes, keeps its limits on time and on memory.
//!
//! Time is counted work. The allocator's count of memory is another measure of work, which no loop can forget to report.

mod endings;
mod tasks;

use mrf_core::Model;
use mrf_core::plumbing::label_total;
use mrf_testkit::{AWKWARD, every_kind};
use peak_alloc::PeakAlloc;
use solvers::{Error, Route, Run, Settings, Status, WorkClock};
use std::ops::Range;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tasks::{Answer, Task};

#[global_allocator]
static MEMORY: PeakAlloc = PeakAlloc;

/// The size of the models. `LIMITS_SIZE` in the environment takes its place.
const SIZE: usize = 10_000;
/// The clock is as slow as the machine's would be on a model of this size.
const FULL_SIZE: f64 = 2e6;
/// What a run may allocate whatever its limit: its threads, its record and its buffers.
const FIXED_BYTES: usize = 1 << 18;

/// The allocator counts all threads, so a test that reads it runs again in a process of its own. Only there is this false.
fn has_passed_alone() -> bool {
    const ALONE: &str = "LIMITS_ALONE";
    if std::env::var_os(ALONE).is_some() {
        return false;
    }
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([std::thread::current().name().unwrap(), "--exact"]).env(ALONE, "");
    let output = command.stderr(Stdio::inherit()).output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && report.contains(" 1 passed"), "{report}");
    true
}

fn size() -> usize {
    std::env::var("LIMITS_SIZE").map_or(SIZE, |size| size.parse().unwrap())
}

#[derive(Clone, Copy, Default)]
struct Counts {
    work: usize,
    /// The most work between two counts, and the bytes in use at the last.
    longest: usize,
    bytes: usize,
}

/// A unit of work is a nanosecond, and so is a byte of new memory.
#[derive(Default)]
struct Meter(Mutex<Counts>);

impl WorkClock for Meter {
    fn add(&self, work: usize) {
        let counts = &mut *self.0.lock().unwrap();
        let bytes = MEMORY.current_usage().saturating_sub(mrf_stop::Unwritten::total());
        let work = work + bytes.saturating_sub(counts.bytes);
        *counts = Counts { work: counts.work + work, longest: counts.longest.max(work), bytes };
    }

    fn now(&self) -> Duration {
        Duration::from_secs_f64(seconds_of(self.0.lock().unwrap().work))
    }
}

fn seconds_of(work: usize) -> f64 {
    1e-9 * work as f64 * FULL_SIZE / size() as f64
}

struct Measured {
    answer: Result<Option<Answer>, Error>,
    counts: Counts,
    peak: usize,
}

fn measure(model: &Model, task: Task, settings: &Settings) -> Measured {
    // A model keeps what a run has written out.
    let (model, meter) = (model.clone(), Arc::new(Meter::default()));
    let (before, mut peak) = (MEMORY.current_usage(), None);
    meter.0.lock().unwrap().bytes = before;
    MEMORY.reset_peak_usage();
    let run = Run::new(&model, settings).clock(meter.clone());
    let answer = task.finish(&model, run, || peak = Some(MEMORY.peak_usage()));
    let counts = *meter.0.lock().unwrap();
    Measured { answer, counts, peak: peak.unwrap_or_else(|| MEMORY.peak_usage()).saturating_sub(before) }
}

/// Runs a check on every task with each of these shapes, and fails with all its complaints. The kinds take turns, so that each meets
/// every task and every shape. `LIMITS_CASE` in the environment asks for all cases that have its words, which may be none.
fn for_each_case(shapes: Range<usize>, mut check: impl FnMut(&Model, Task, &mut Vec<String>)) {
    let (wanted, mut faults) = (std::env::var("LIMITS_CASE").ok(), Vec::new());
    for row in shapes {
        let shape = AWKWARD[row];
        for (turn, kind) in every_kind().enumerate() {
            let model = shape.model(kind, size());
            for (column, task) in Task::all().into_iter().enumerate() {
                let (case, mut own) = (format!("{shape:?} {} {task:?}", kind.kind().name()), Vec::new());
                let is_due = turn == (row + column) % every_kind().count();
                if wanted.as_ref().map_or(is_due, |wanted| wanted.split(' ').all(|word| case.contains(word)))
                {
                    check(&model, task, &mut own);
                }
                faults.extend(own.into_iter().map(|fault| format!("{case}: {fault}")));
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

/// No wildcard, so that a new route must be given an engine that the suite is seen to reach.
fn engine_of(route: Route) -> &'static str {
    match route {
        Route::Forest => "forest",
        Route::Counts => "counts",
        Route::GridCut => "grid-cut",
        Route::MinCut => "min-cut",
        Route::JumpMoves => "jump-moves",
        Route::Compact => "compact",
        Route::RoofDuality => "roof-duality",
        Route::BlockAscent => "block-ascent",
        Route::DenseGrid => "dense-grid",
    }
}

#[test]
fn no_run_ends_late_or_goes_long_without_a_count() {
    if has_passed_alone() {
        return;
    }
    let (mut engines, mut cut_off, mut rng) = (Vec::new(), 0, fastrand::Rng::with_seed(0));
    for_each_case(0..AWKWARD.len(), |model, task, faults| {
        let (mut lower, mut upper) = (f64::NEG_INFINITY, f64::INFINITY);
        for limit in [0.0, 2.0 * rng.f64(), 2.0 + 6.0 * rng.f64()] {
            let settings = task.settings().time_limit(Duration::from_secs_f64(limit));
            let Measured { answer, counts, .. } = measure(model, task, &settings);
            let Some(answer) = answer.unwrap() else { return };
            let [seconds, longest] = [counts.work, counts.longest].map(seconds_of);
            let is_counted = counts.work as u64 >= answer.iterations * model.variable_count() as u64 / 64;
            if seconds > limit + 1.0 || longest > 0.5 || !is_counted {
                faults.push(format!(
                    "{seconds:.2} s under a limit of {limit:.2}, {longest:.2} s at once, {answer:?}"
                ));
            }
            // Wherever a run is stopped, its bounds must agree with those of the others.
            (lower, upper) = (lower.max(answer.lower), upper.min(answer.upper));
            if (answer.lower == f64::NEG_INFINITY
                && !matches!(task, Task::MarginalsWithoutBounds | Task::Best | Task::Sample))
                || lower > upper
            {
                faults.push(format!(
                    "{lower} is no bound below {upper}, under a limit of {limit:.2}: {answer:?}"
                ));
            }
            cut_off += usize::from(!answer.notes.is_empty());
            engines.extend(answer.engines);
            if answer.status != Status::TimeLimit {
                return;
            }
        }
    });
    if std::env::var("LIMITS_CASE").is_err() {
        let later = [
            "parts",
            "primal-dual",
            "local-search",
            "clusters",
            "exact-search",
            "elimination",
            "compact-bp",
            "trw",
        ];
        let missed: Vec<_> = Route::ALL
            .iter()
            .copied()
            .map(engine_of)
            .chain(later)
            .filter(|engine| !engines.contains(engine))
            .collect();
        assert!(missed.is_empty() && cut_off > 100, "{missed:?} never ran, and {cut_off} runs were cut off");
    }
}

// Two tests, for two cores.
#[test]
fn no_run_on_the_first_shapes_takes_more_memory_than_it_may() {
    check_memory(0..AWKWARD.len() / 2);
}

#[test]
fn no_run_on_the_other_shapes_takes_more_memory_than_it_may() {
    check_memory(AWKWARD.len() / 2..AWKWARD.len());
}

fn check_memory(shapes: Range<usize>) {
    if has_passed_alone() {
        return;
    }
    for_each_case(shapes, |model, task, faults| {
        let settings = task.settings().time_limit(Duration::from_secs(8));
        let free = measure(model, task, &settings);
        // A refusal names a limit that is just enough, which is the hardest one to keep.
        let mut limits =
            if matches!(free.answer, Ok(None)) { vec![] } else { vec![free.peak / 4, 3 * free.peak / 4] };
        let mut tried = Vec::new();
        while let Some(limit) = limits.pop() {
            tried.push(limit);
            let Measured { answer, peak, .. } = measure(model, task, &settings.clone().max_memory(limit));
            match &answer {
                Err(Error::OutOfMemory { needed, .. }) if !tried.contains(needed) => limits.push(*needed),
                Err(Error::OutOfMemory { .. }) | Ok(_) => {}
                Err(error) => faults.push(error.to_string()),
            }
            // Marginals are given under any limit, and take their own room.
            let answer_bytes = if task.gives_marginals() {
                size_of::<f64>() * (label_total(model) + model.variable_count())
            } else {
                0
            };
            if peak > limit.max(answer_bytes) + FIXED_BYTES {
                faults.push(format!("{peak} bytes under a limit of {limit}, {answer:?}"));
            }
        }
    });
}

/// An edit needs an earlier solution, and so is no [`Task`].
#[test]
fn an_edit_keeps_its_limits() {
    if has_passed_alone() {
        return;
    }
    let (side, mut engines) = (2 * size().isqrt(), Vec::new());
    for labels in [2, 8] {
        let mut model =
            mrf_core::generate::segmentation_grid(&[side, side], labels, mrf_core::Costs::POTTS, 1).unwrap();
        let settings = Settings::default().gap(1e-3).threads(1);
        let earlier = solvers::solve(&model, &settings).unwrap();
        (side * side / 2..).take(side / 4).for_each(|variable| model.observe(variable, 1).unwrap());
        let resume = |settings: &Settings| {
            let (meter, before) = (Arc::new(Meter::default()), MEMORY.current_usage());
            meter.0.lock().unwrap().bytes = before;
            MEMORY.reset_peak_usage();
            let found = Run::new(&model, settings).clock(meter.clone()).resume(&earlier).solve();
            (found, MEMORY.peak_usage().saturating_sub(before), *meter.0.lock().unwrap())
        };
        // The clock is made for a model with `size` labels.
        let seconds_beyond = |work: usize| seconds_of(work) * size() as f64 / label_total(&model) as f64;
        let (free, peak, counts) = resume(&settings);
        let free = free.unwrap();
        engines.push(free.engines()[0]);
        for share in [0.0, 0.1, 0.3, 0.6] {
            let limit = share * seconds_of(counts.work);
            let (found, _, counts) = resume(&settings.clone().time_limit(Duration::from_secs_f64(limit)));
            let found = found.unwrap();
            assert!(found.lower_bound() <= free.lp_upper_bound() && free.lower_bound() <= found.energy());
            let late = counts.work.saturating_sub((limit / seconds_of(1)) as usize);
            assert!(seconds_beyond(late) <= 1.0 && seconds_beyond(counts.longest) <= 0.5, "{labels} {share}");
        }
        for limit in [peak / 2, peak, 2 * peak, 4 * peak] {
            assert!(resume(&settings.clone().max_memory(limit)).1 <= limit + FIXED_BYTES, "{labels} {limit}");
        }
    }
    assert_eq!(engines, ["edit"; 2]);
}
