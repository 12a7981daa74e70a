//! What the program and its operator hear of the limit: callbacks near it, and a report of the first
//! refusal. Slow paths call these functions while they hold no lock.

mod listeners;

pub(crate) use listeners::listen;

use crate::cpu::heap::HEAP;
use crate::cpu::{config, stats};
use crate::os;
use crate::sync::lock;
use core::cell::Cell;
use core::fmt;
use core::sync::atomic::{AtomicU32, Ordering::*};
use core::time::Duration;
use once_cell::race::OnceRef;

/// How long a refusal waits for its report. Writing a profile may need a lock that the refused thread
/// holds.
pub(crate) const REPORT_PATIENCE: Duration = Duration::from_secs(30);

thread_local! {
    static IS_QUIET: Cell<bool> = const { Cell::new(false) };
}

static ADDENDUM: OnceRef<fn()> = OnceRef::new();

/// Has `report` follow the line about the first refusal. There is room for one.
#[cfg(feature = "profile")]
pub(crate) fn add_to_report(report: &'static fn()) {
    ADDENDUM.get_or_init(|| report);
}

/// Runs allocations whose refusal the program never sees. `allocate` does not unwind.
pub(crate) fn quietly<T>(allocate: impl FnOnce() -> T) -> T {
    let was_quiet = IS_QUIET.replace(true);
    let result = allocate();
    IS_QUIET.set(was_quiet);
    result
}

/// Ends every slow path.
#[inline]
pub(crate) fn attend() {
    if HEAP.has_come_near_limit() {
        listeners::call();
    }
}

/// Follows a failure to allocate `size` bytes. Under a limit, the callbacks get their chance before a
/// last `attempt`, and a refusal is reported.
pub(crate) fn refuse<T>(size: usize, attempt: impl FnOnce() -> Option<T>) -> Option<T> {
    let limit = config::current().limit.filter(|_| !IS_QUIET.get())?;
    // No other thread gets anywhere during a fork.
    let may_wait = !lock::holds_up_forks();
    if may_wait
        && size <= limit
        && listeners::call_and_wait()
        && let Some(success) = attempt()
    {
        return Some(success);
    }
    if HEAP.is_limit_to_blame(size) {
        quietly(|| report_once(limit, size, may_wait));
    }
    None
}

/// A refusal mostly ends the process, so other threads' refusals wait until the report is complete.
fn report_once(limit: usize, size: usize, may_wait: bool) {
    /// Twice the id of the process that has begun its report, plus one once that is complete.
    static STATE: AtomicU32 = AtomicU32::new(0);
    let begun = os::process_id() << 1;
    let claim = |state: u32| (state & !1 != begun).then_some(begun);
    if STATE.fetch_update(Relaxed, Relaxed, claim).is_err() {
        wait_until(REPORT_PATIENCE, || {
            !may_wait || STATE.load(Relaxed) != begun
        });
        return;
    }
    let stats = stats::snapshot();
    os::print_line(format_args!(
        "banditalloc: the memory limit of {} refused a request for {}, with {} in use and {} occupied",
        Amount(limit),
        Amount(size),
        Amount(stats.in_use_bytes),
        Amount(stats.occupied_bytes),
    ));
    ADDENDUM
        .get()
        .filter(|_| may_wait)
        .inspect(|report| report());
    STATE.store(begun | 1, Relaxed);
}

/// Polls for at most `patience`, and tells whether the condition came to hold.
pub(crate) fn wait_until(patience: Duration, holds: impl Fn() -> bool) -> bool {
    let (start, mut nap) = (os::now(), Duration::from_micros(20));
    while !holds() {
        if os::now().saturating_sub(start) >= patience {
            return false;
        }
        os::wait(&AtomicU32::new(0), 0, Some(nap));
        nap = (2 * nap).min(Duration::from_millis(2));
    }
    true
}

struct Amount(usize);

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.0)?;
        match (self.0 as u128 * 10) >> 20 {
            ..10 => Ok(()),
            tenths if tenths % 10 == 0 => write!(f, " ({} MiB)", tenths / 10),
            tenths => write!(f, " ({}.{} MiB)", tenths / 10, tenths % 10),
        }
    }
}
