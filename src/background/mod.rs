//! The background thread that runs the learner and timed purges, and what stands in for it.
//!
//! The thread counts epochs. A thread that takes a slow path in a new epoch reports to the learner
//! and rings the bell; when none does, the background thread sleeps without a time-out.

mod doorbell;
mod worker;

use crate::config::{self, Config};
use crate::heap::{HEAP, Reach};
use crate::lock::{Lock, RawLock};
use crate::os::{self, Thread};
use crate::sync::AtomicU64;
use core::sync::atomic::{AtomicU8, AtomicU32, Ordering::Relaxed};
use core::time::Duration;
use crossbeam_utils::CachePadded;
use doorbell::Doorbell;
use std::io;

/// Purging more often than this would only burn time.
const MIN_PURGE_INTERVAL: Duration = Duration::from_millis(1);

// The flags of the bell.
/// A slow path ran, so there may be memory to return.
const ACTIVE: u8 = 1;
/// A thread refills or drains often, so there is something to learn.
const BUSY: u8 = 2;
const RECONFIGURED: u8 = 4;
const STOP: u8 = 8;

// Who purges.
/// Nobody yet: the program is small, or has just forked.
const DORMANT: u8 = 0;
const THREAD_RUNS: u8 = 1;
const SLOW_PATHS: u8 = 2;

/// What every slow path reads.
struct Signals {
    mode: AtomicU8,
    epoch: AtomicU32,
    purges: AtomicU32,
    /// When slow paths should next purge, in milliseconds of [`os::coarse_now`].
    purge_due: AtomicU64,
}

static SIGNALS: CachePadded<Signals> = CachePadded::new(Signals {
    mode: AtomicU8::new(DORMANT),
    epoch: AtomicU32::new(0),
    purges: AtomicU32::new(0),
    purge_due: AtomicU64::new(0),
});

static BELL: Doorbell = Doorbell::new();

/// The mode changes under this lock.
static THREAD: Lock<Option<Thread>> = Lock::new(None);

/// The process that owns this memory. A child of `vfork` shares it, and must start no thread.
static PROCESS: AtomicU32 = AtomicU32::new(0);

pub(crate) fn note_process() {
    PROCESS.store(os::process_id(), Relaxed);
}

/// How much a thread has used the slow paths.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Load {
    /// At least once.
    Light,
    /// For a lot of memory.
    Heavy,
    /// For many batches.
    Busy,
    /// For so many batches that the learner pays even if the heap is small.
    Tireless,
}

#[inline]
pub(crate) fn epoch() -> u32 {
    SIGNALS.epoch.load(Relaxed)
}

pub(crate) fn advance_epoch() {
    SIGNALS.epoch.fetch_add(1, Relaxed);
}

/// How many timed purges there have been.
pub(crate) fn purges() -> u32 {
    SIGNALS.purges.load(Relaxed)
}

pub(crate) fn is_running() -> bool {
    SIGNALS.mode.load(Relaxed) == THREAD_RUNS
}

pub(crate) fn is_dormant() -> bool {
    SIGNALS.mode.load(Relaxed) == DORMANT
}

/// Tells of slow paths that have run. This may start the thread, which may allocate; so the caller
/// holds no lock, and its cache is in order.
pub(crate) fn notify(load: Load) {
    match SIGNALS.mode.load(Relaxed) {
        THREAD_RUNS => {
            let flags = if load >= Load::Busy {
                ACTIVE | BUSY
            } else {
                ACTIVE
            };
            if !BELL.is_ringing(flags) {
                BELL.ring(flags);
            }
        }
        DORMANT if load > Load::Light => wake_if_needed(load),
        _ => {}
    }
}

#[cold]
fn wake_if_needed(load: Load) {
    if (load == Load::Tireless || HEAP.is_big())
        && PROCESS.load(Relaxed) == os::process_id()
        && let Some(mut thread) = THREAD.try_lock()
        && SIGNALS.mode.load(Relaxed) == DORMANT
    {
        let config = *config::current();
        if config.background && (config.learn || config.purge_delay.is_some()) {
            _ = spawn(&mut thread);
        } else {
            SIGNALS.mode.store(SLOW_PATHS, Relaxed);
        }
    }
}

/// If this fails, slow paths purge instead.
fn spawn(thread: &mut Option<Thread>) -> io::Result<()> {
    BELL.take();
    BELL.ring(ACTIVE | BUSY);
    let spawned = Thread::spawn(c"banditalloc", worker::run);
    SIGNALS.mode.store(
        if spawned.is_ok() {
            THREAD_RUNS
        } else {
            SLOW_PATHS
        },
        Relaxed,
    );
    *thread = Some(spawned?);
    Ok(())
}

/// Starts the thread now, unless it runs or another thread has just forbidden it.
pub(crate) fn start() -> io::Result<()> {
    let mut thread = THREAD.lock();
    let is_wanted = thread.is_none() && config::current().background;
    if is_wanted {
        spawn(&mut thread)
    } else {
        Ok(())
    }
}

/// Acts on new settings. Ends the thread if they forbid it, or if it is `unneeded` for now.
pub(crate) fn review(unneeded: bool) {
    let mut thread = THREAD.lock();
    let allowed = config::current().background;
    if let Some(thread) = thread.take_if(|_| unneeded || !allowed) {
        BELL.ring(STOP);
        thread.join();
    }
    SIGNALS.purge_due.store(0, Relaxed);
    match *thread {
        Some(_) => BELL.ring(RECONFIGURED),
        None if allowed || SIGNALS.mode.load(Relaxed) == DORMANT => {
            SIGNALS.mode.store(DORMANT, Relaxed)
        }
        None => SIGNALS.mode.store(SLOW_PATHS, Relaxed),
    }
    advance_epoch();
}

fn purge_interval(config: &Config) -> Option<Duration> {
    (config.purge_delay).map(|delay| delay.max(MIN_PURGE_INTERVAL))
}

fn purge(reach: Reach) {
    HEAP.purge(if HEAP.is_near_limit() {
        Reach::All
    } else {
        reach
    });
    SIGNALS.purges.fetch_add(1, Relaxed);
}

/// Every slow path ends with this, holding no lock.
#[inline]
pub(crate) fn purge_if_due() {
    if SIGNALS.mode.load(Relaxed) == SLOW_PATHS {
        purge_on_this_thread();
    }
}

fn purge_on_this_thread() {
    let millis = |time: Duration| time.as_millis().min(u64::MAX.into()) as u64;
    let (now, due) = (millis(os::coarse_now()), SIGNALS.purge_due.load(Relaxed));
    if now < due {
        return;
    }
    let interval = purge_interval(&config::current()).map_or(u64::MAX, millis);
    let next = now.saturating_add(interval);
    // A deadline of zero only asks for the first real one.
    if (SIGNALS
        .purge_due
        .compare_exchange(due, next, Relaxed, Relaxed))
    .is_ok()
        && due > 0
    {
        // No slow path has run since the deadline. If that is long ago, all free memory is idle.
        purge(if now - due >= interval {
            Reach::All
        } else {
            Reach::Idle
        });
        advance_epoch();
    }
}

pub(crate) fn lock() -> &'static RawLock {
    THREAD.raw()
}

/// The thread did not survive a fork. It starts again once the child shows that it needs it, which
/// a child that is about to `exec` does not.
pub(crate) fn after_fork() {
    note_process();
    if THREAD.lock().take().is_some() {
        SIGNALS.mode.store(DORMANT, Relaxed);
    }
}
