//! How slow paths purge when there is no thread to do it.

use super::purger::{fixed_interval, purge};
use crate::cpu::config;
use crate::cpu::heap::{HEAP, Keep, Reach};
use crate::cpu::refill::{self, ThreadCache};
use crate::os;
use crate::sync::AtomicU64;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::time::Duration;

/// The most that stays resident of what a program frees while it cannot get its thread.
const UNATTENDED_BYTES: usize = 4 << 20;

/// When to purge next, in [`millis`]. Zero only asks for the first real deadline.
static DUE: AtomicU64 = AtomicU64::new(0);

/// What was freed since the last allocation or purge.
static FREED: AtomicUsize = AtomicUsize::new(0);

pub(super) fn millis(time: Duration) -> u64 {
    time.as_millis().min(u64::MAX.into()) as u64
}

pub(super) fn restart() {
    DUE.store(0, Relaxed);
}

pub(super) fn purge_if_due(own: Option<&ThreadCache>) {
    let (now, due) = (millis(os::coarse_now()), DUE.load(Relaxed));
    if now < due {
        return;
    }
    let interval = fixed_interval(&config::current()).map_or(u64::MAX, millis);
    let next = now.saturating_add(interval);
    if DUE.compare_exchange(due, next, Relaxed, Relaxed).is_ok() && due > 0 {
        // No slow path has run since the deadline. If that is long ago, all free memory is idle.
        if now - due >= interval {
            refill::collect_now(own);
            purge(Reach::All);
        } else {
            refill::collect_idle(own);
            purge(Reach::Idle(Keep::ONE_TICK));
        }
        refill::advance_epoch();
    }
}

/// For when no later purge is sure to come.
pub(super) fn purge_at_once() {
    let is_wanted = config::current().purge_delay.is_some();
    if is_wanted {
        HEAP.purge(Reach::All);
    }
}

/// Counts a run of frees, any of which may be the last call for a long time.
pub(super) fn count_freed(bytes: usize) {
    if bytes > 0 && FREED.fetch_add(bytes, Relaxed) + bytes >= UNATTENDED_BYTES {
        end_run_of_frees();
        purge_at_once();
    }
}

pub(super) fn end_run_of_frees() {
    FREED.store(0, Relaxed);
}
