//! The threads of a run: a pool that works, and the caller's, which watches the clock meanwhile.

use super::clock::Clock;
use super::monitor::Monitor;
use super::system::default_threads;
use crate::{Error, Progress, Settings};
use mrf_bounds::Slab;
use std::ops::ControlFlow;
use std::sync::Mutex;
use std::sync::mpsc::{RecvTimeoutError, TryRecvError, channel};
use std::time::{Duration, Instant};

/// The stack of each thread, with room for the recursion of the exact search.
pub(crate) const SEARCH_STACK: usize = 64 << 20;
/// That of a run whose searches are short, and that of one without any. The system keeps such a stack for the next run, which saves
/// a small model half its time.
pub(crate) const LOCAL_SEARCH_STACK: usize = 32 << 20;
pub(crate) const PLAIN_STACK: usize = 8 << 20;
/// Short enough that no limit is overrun by much, and long enough to cost no time.
const TICK: Duration = Duration::from_millis(10);
/// The caller's thread stays awake this long, since waking it would take a good part of so short a run.
const AWAKE: Duration = Duration::from_micros(500);

type Observer<'a> = Box<dyn FnMut(&Progress<'_>) -> ControlFlow<()> + Send + 'a>;

/// Who may end a run before its limits do.
#[derive(Default)]
pub(crate) struct Watchers<'a> {
    pub(crate) observer: Option<Observer<'a>>,
    /// It is asked at each tick, on the caller's thread.
    pub(crate) is_interrupted: Option<Box<dyn FnMut() -> bool + Send + 'a>>,
}

impl<'a> Watchers<'a> {
    pub(crate) fn of(observer: impl FnMut(&Progress<'_>) -> ControlFlow<()> + Send + 'a) -> Self {
        Self { observer: Some(Box::new(observer)), is_interrupted: None }
    }
}

/// An observer that several threads may call. Once it has panicked, it ends the run.
fn shared(
    observer: impl FnMut(&Progress<'_>) -> ControlFlow<()> + Send,
) -> impl Fn(&Progress<'_>) -> ControlFlow<()> + Sync {
    let observer = Mutex::new(observer);
    move |progress| observer.lock().map_or(ControlFlow::Break(()), |mut call| call(progress))
}

/// Tries brief work on the caller's thread, where nothing can stop it. It must report only once it is sure to succeed.
pub(crate) fn run_briefly<T>(
    settings: &Settings,
    watchers: &mut Watchers<'_>,
    work: impl FnOnce(&Monitor<'_>) -> Option<T>,
) -> Option<T> {
    settings.validate().ok()?;
    let (observer, clock) = (watchers.observer.as_mut().map(shared), Clock::start(None));
    work(&Monitor::new(settings, observer.as_ref().map(|observer| observer as _), None, &clock))
}

/// A pool per run keeps the thread count exact, and keeps working after a fork.
pub(crate) fn run<T: Send>(
    settings: &Settings,
    Watchers { observer, mut is_interrupted }: Watchers<'_>,
    slab: Option<&Slab>,
    stack: usize,
    clock: Clock,
    work: impl FnOnce(&Monitor<'_>) -> Result<T, Error> + Send,
) -> Result<T, Error> {
    settings.validate()?;
    let observer = observer.map(shared);
    let monitor = &Monitor::new(settings, observer.as_ref().map(|observer| observer as _), slab, &clock);
    let cutoff = monitor.cutoff();
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(if settings.threads == 0 { default_threads(stack) } else { settings.threads })
        .stack_size(stack)
        .start_handler(move |_| cutoff.watch_this_thread())
        .build();
    let mut result = Err(Error::Argument("the run has panicked".into()));
    pool.map_err(|error| Error::Argument(format!("threads: {error}")))?.in_place_scope(|scope| {
        let (working, ended) = channel::<()>();
        scope.spawn(|_| {
            let _working = working;
            result = work(monitor);
        });
        monitor.watch();
        let began = Instant::now();
        while began.elapsed() < AWAKE && ended.try_recv() == Err(TryRecvError::Empty) {
            std::thread::yield_now();
        }
        while ended.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
            if is_interrupted.as_mut().is_some_and(|is_interrupted| is_interrupted()) {
                monitor.interrupt();
            }
            monitor.watch();
        }
    });
    result
}
