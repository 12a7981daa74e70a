//! The background thread that runs the learner and timed purges: when it starts, and when it stops.
//!
//! The thread counts epochs. A thread that takes a slow path in a new epoch reports to the learner
//! and rings the bell; when none does, the background thread sleeps without a time-out.

mod chore;
mod doorbell;
mod purger;
mod stand_in;
mod worker;

use crate::cpu::config;
use crate::cpu::heap::HEAP;
use crate::cpu::refill::{self, Load, ThreadCache};
use crate::os::{self, Thread};
use crate::sync::AtomicU64;
use crate::sync::lock::{self, Lock};
use core::sync::atomic::{AtomicU8, AtomicU32, Ordering::Relaxed};
use core::time::Duration;
use crossbeam_utils::CachePadded;
use doorbell::Doorbell;
use stand_in::millis;
use std::io;

/// How long a start is put off where it is not safe, unless the load is heavy.
const RETRY_DELAY: Duration = Duration::from_millis(10);
/// The same in a forked child, which is likely to `exec` sooner.
const FORK_DELAY: Duration = Duration::from_millis(100);

/// A child returns the free memory that it inherits, if it is this much and most of the heap.
const INHERITED_BYTES: usize = 8 << 20;

// The flags of the bell.
/// A slow path ran, so there may be memory to return.
const ACTIVE: u8 = 1;
/// A thread refills or drains often, so there is something to learn.
const BUSY: u8 = 2;
const RECONFIGURED: u8 = 4;
const STOP: u8 = 8;
/// The heap has a new block to watch.
const WATCH: u8 = 16;
/// It has frames to fault in ahead.
const LEAD: u8 = 32;

// Who purges.
/// Nobody while the program is small. After that slow paths do, until one can start the thread.
const DORMANT: u8 = 0;
const THREAD_RUNS: u8 = 1;
const SLOW_PATHS: u8 = 2;

/// Every slow path reads it. It changes under the lock of [`THREAD`].
static MODE: CachePadded<AtomicU8> = CachePadded::new(AtomicU8::new(DORMANT));

/// Until when, in [`millis`] of [`os::coarse_now`], a light load does not start the thread.
static NOT_BEFORE: AtomicU64 = AtomicU64::new(0);

static BELL: CachePadded<Doorbell> = CachePadded::new(Doorbell::new());

/// Held while the thread starts or ends, so neither a slow path nor a fork waits for it.
static THREAD: Lock<Option<Thread>> = Lock::new(None);

/// The process that owns this memory. A child of `vfork` shares it, and must start no thread.
static PROCESS: AtomicU32 = AtomicU32::new(0);

pub(crate) fn note_process() {
    PROCESS.store(os::process_id(), Relaxed);
}

/// Whether this thread may start one of the allocator's, or wait for it.
pub(crate) fn is_in_charge() -> bool {
    PROCESS.load(Relaxed) == os::process_id() && !lock::holds_up_forks()
}

pub(crate) fn is_running() -> bool {
    MODE.load(Relaxed) == THREAD_RUNS
}

/// What a slow path was called for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Call {
    /// glibc frees while it holds a lock that starting a thread needs.
    FreeByC,
    Other,
}

/// Ends every slow path. This may start the thread, which may allocate; so the caller holds no lock,
/// and has left its cache.
#[inline]
pub(crate) fn attend(own: Option<&ThreadCache>, call: Call, large_bytes: usize) {
    let load = match own {
        Some(cache) => cache.keep_up(large_bytes),
        None => Some(Load {
            bytes: large_bytes,
            ..Load::default()
        }),
    };
    match (MODE.load(Relaxed), load) {
        (THREAD_RUNS, None) => {}
        (THREAD_RUNS, Some(load)) => {
            let flag_if = |holds: bool, flag: u8| if holds { flag } else { 0 };
            ring(
                ACTIVE
                    | flag_if(load.is_busy, BUSY)
                    | flag_if(HEAP.wants_watch(), WATCH)
                    | flag_if(HEAP.wants_lead(), LEAD),
            );
        }
        (SLOW_PATHS, _) => stand_in::purge_if_due(own),
        _ if HEAP.is_big() || load.is_some_and(|load| load.is_tireless) => {
            wake(own, call, load.map_or(0, |load| load.bytes));
        }
        _ => {}
    }
}

fn ring(flags: u8) {
    if !BELL.is_ringing(flags) {
        BELL.ring(flags);
    }
}

/// The program needs the thread, and has moved `bytes` since it last told.
#[cold]
fn wake(own: Option<&ThreadCache>, call: Call, bytes: usize) {
    // Only the exit hook of one of the program's threads ends what is started here. A thread without
    // a cache may be the last one, and past its hook.
    if call == Call::FreeByC || own.is_none() || os::ForkGate::is_own_thread() {
        stand_in::count_freed(bytes);
    } else {
        stand_in::end_run_of_frees();
        if (bytes > 0 || millis(os::coarse_now()) >= NOT_BEFORE.load(Relaxed))
            && let Some(mut thread) = THREAD.try_lock()
            && MODE.load(Relaxed) == DORMANT
        {
            start_if_safe(&mut thread, true);
        }
    }
    if !is_running() {
        stand_in::purge_if_due(own);
    }
}

fn put_off(delay: Duration) {
    NOT_BEFORE.store(millis(os::coarse_now() + delay), Relaxed);
}

fn start_if_safe(thread: &mut Option<Thread>, may_be_dropping_root: bool) {
    let config = *config::current();
    if !config.background || !config.learn && config.purge_delay.is_none() {
        MODE.store(SLOW_PATHS, Relaxed);
    } else if is_in_charge() && os::can_take_a_thread(may_be_dropping_root) {
        _ = spawn(thread);
    } else {
        put_off(RETRY_DELAY);
    }
}

/// If this fails, slow paths purge instead.
fn spawn(thread: &mut Option<Thread>) -> io::Result<()> {
    BELL.take();
    BELL.ring(ACTIVE | BUSY | WATCH);
    let process = os::process_id();
    let spawned = Thread::spawn(c"banditalloc", worker::run);
    // A signal that came meanwhile was handled just now, and its handler may have forked.
    if os::process_id() == process {
        MODE.store(
            spawned.as_ref().map_or(SLOW_PATHS, |_| THREAD_RUNS),
            Relaxed,
        );
        *thread = Some(spawned?);
    }
    Ok(())
}

/// Tells whether there was a thread to end.
fn stop(thread: &mut Option<Thread>) -> bool {
    let ended = thread.take().map(|thread| {
        BELL.ring(STOP);
        thread.join();
        MODE.store(DORMANT, Relaxed);
    });
    ended.is_some()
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
    let has_ended = (unneeded || !allowed) && stop(&mut thread);
    stand_in::restart();
    match *thread {
        Some(_) => BELL.ring(RECONFIGURED),
        None if allowed => MODE.store(DORMANT, Relaxed),
        None if has_ended => MODE.store(SLOW_PATHS, Relaxed),
        None => {}
    }
    refill::advance_epoch();
}

/// Makes a call that changes this thread alone. If that is the main thread, the background thread ends
/// first, and then starts as a copy of it. Another thread's change is not meant for the process.
#[cfg(stand_ins)]
pub(crate) fn without_thread<T>(changes_namespaces: bool, call: impl FnOnce() -> T) -> T {
    /// The process whose thread is still to be started again.
    static OWED_TO: AtomicU32 = AtomicU32::new(0);
    // Without a thread this adds no system call, which a sandbox might forbid.
    let is_concerned = is_running() || OWED_TO.load(Relaxed) != 0;
    if !is_concerned || !is_in_charge() || !os::is_main_thread() || THREAD.is_held_here() {
        return call();
    }
    let mut thread = THREAD.lock();
    let has_ended = stop(&mut thread);
    let result = call();
    if has_ended || OWED_TO.load(Relaxed) == os::process_id() {
        // A new user namespace only looks like that: it gives every capability, and no user yet.
        let may_be_dropping_root = !(has_ended && changes_namespaces);
        start_if_safe(&mut thread, may_be_dropping_root);
        let is_put_off = MODE.load(Relaxed) == DORMANT;
        OWED_TO.store(if is_put_off { os::process_id() } else { 0 }, Relaxed);
    }
    if has_ended && thread.is_none() {
        stand_in::purge_at_once();
    }
    result
}

pub(crate) fn thread_started() {
    match is_running() {
        true => ring(ACTIVE),
        // A child that starts threads is not about to `exec`.
        false => NOT_BEFORE.store(0, Relaxed),
    }
}

/// It has reported to the learner, and emptied its cache.
pub(crate) fn thread_exited() {
    if is_running() {
        ring(ACTIVE | BUSY);
    }
}

/// The process may end now, or go on with threads that have never allocated.
pub(crate) fn last_thread_exited() {
    if is_running() {
        review(true);
        // On macOS the main thread gets here in `exit`, which a purge would only delay.
        (!os::is_main_thread()).then(stand_in::purge_at_once);
    }
}

/// The thread did not survive a fork. It starts again once the child shows that it needs it, which
/// a child that is about to `exec` does not. Nor may a daemon, which only waits; hence the purge.
///
/// # Safety
/// This is the only thread of a forked child.
pub(crate) unsafe fn after_fork(is_heap_at_rest: bool) {
    note_process();
    // SAFETY: the caller's promise.
    unsafe { THREAD.reset(None) };
    // Even if the parent could have no thread, as after it has made a PID namespace for this child.
    MODE.store(DORMANT, Relaxed);
    put_off(FORK_DELAY);
    stand_in::restart();
    if is_heap_at_rest && HEAP.is_big() {
        let usage = HEAP.usage();
        if usage.resident.saturating_sub(usage.occupied) >= usage.occupied.max(INHERITED_BYTES) {
            stand_in::purge_at_once();
        }
    }
}
