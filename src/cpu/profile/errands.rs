//! The profiler's threads. Like the background thread, they must be gone when the program changes its
//! privileges or namespaces, and when its last thread exits.

use crate::cpu::alarm::{REPORT_PATIENCE, wait_until};
use crate::cpu::{background, life};
use crate::os;
use std::io;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// How many errands are out, below the low bits of their process's id: a forked child has none.
static ROLL: AtomicU32 = AtomicU32::new(0);
const COUNT_BITS: u32 = 10;

static RECALLS: AtomicU32 = AtomicU32::new(0);

fn empty_roll() -> u32 {
    os::process_id() << COUNT_BITS
}

fn count_in(roll: u32) -> u32 {
    match roll % (1 << COUNT_BITS) {
        count if count != 0 && roll - count == empty_roll() => count,
        _ => 0,
    }
}

/// A thread that is past its exit hook may be the last, and then nothing would recall its errand.
pub(super) fn can_send() -> bool {
    life::thread::is_watched() && background::is_in_charge() && os::can_take_a_thread(true)
}

/// Runs `job` on a thread of its own, after `delay` or at a [`recall`].
pub(super) fn send(delay: Duration, job: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let (recalls, due) = (RECALLS.load(SeqCst), Instant::now() + delay);
    ROLL.update(SeqCst, SeqCst, |roll| empty_roll() + count_in(roll) + 1);
    let errand = move || {
        while let Some(rest) = due.checked_duration_since(Instant::now())
            && RECALLS.load(SeqCst) == recalls
        {
            os::wait(&RECALLS, recalls, Some(rest));
        }
        job();
        #[cfg(all(native, unix))]
        os::row::join();
        ROLL.fetch_sub(1, SeqCst);
    };
    os::run_errand(errand).inspect_err(|_| _ = ROLL.fetch_sub(1, SeqCst))
}

fn is_anyone_out() -> bool {
    count_in(ROLL.load(SeqCst)) != 0
}

/// Whether any errand's thread may still exist.
pub(super) fn have_threads() -> bool {
    // An errand joins the row before it leaves the roll.
    is_anyone_out()
        || cfg_select! {
            all(native, unix) => { !os::row::is_empty() }
            _ => { false }
        }
}

/// Has the errands finish now, and waits until their threads are gone. At most one has a delay.
pub(super) fn recall() {
    if background::is_in_charge() {
        RECALLS.fetch_add(1, SeqCst);
        os::wake_one(&RECALLS);
        wait_until(REPORT_PATIENCE, || !is_anyone_out());
        #[cfg(all(native, unix))]
        os::row::await_all();
    }
}
