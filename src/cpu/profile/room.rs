//! Keeps the memory that writing a profile takes out of the limit.
//!
//! The writer itself is exempt, but its pages would still leave other threads short. So the limit is
//! raised by a little more than the writer holds, just before it takes that.

use super::countdown::unsampled;
use crate::cpu::heap::{HEAP, TO_SPANS, beyond_limit};
use crate::cpu::life::thread;
use core::cell::Cell;

/// For a step, and for a partly used span of each class.
const MARGIN: usize = 4 << 20;

/// While it lives, the limit is higher by this many bytes.
pub(super) struct Room(usize);

impl Room {
    pub(super) fn new(bytes: usize) -> Self {
        HEAP.change_unbilled(0, bytes);
        Self(bytes)
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        HEAP.change_unbilled(self.0, 0);
    }
}

/// A writer's account.
#[derive(Clone, Copy)]
struct Loan {
    /// What its thread had allocated when it began.
    allocated: u64,
    /// What it had freed then, and when it last tidied up.
    freed: [u64; 2],
    room: usize,
}

thread_local! {
    static LOAN: Cell<Option<Loan>> = const { Cell::new(None) };
}

/// What this thread has allocated and freed.
fn tally() -> (u64, u64) {
    let flow = thread::for_allocation().map(|cache| cache.enter().tally().0);
    flow.map_or((0, 0), |flow| (flow.allocated(), flow.freed()))
}

/// What was freed is still occupied while it lies in caches.
fn tidy_up() {
    thread::run_exit_hook();
    thread::existing().inspect(|cache| cache.enter().flush(TO_SPANS));
    HEAP.reclaim(0);
}

/// If this thread is a writer, makes room for `size` more bytes, and for a [`STEP`] after them.
pub(super) fn adjust(size: usize) {
    // Tidying up may come back here, and then finds no loan.
    let Some(mut loan) = LOAN.take() else { return };
    let (allocated, freed) = tally();
    let held =
        |loan: Loan| (allocated - loan.allocated).saturating_sub(loan.freed[1] - loan.freed[0]);
    if freed - loan.freed[1] > (held(loan) / 2).max(MARGIN as u64) {
        tidy_up();
        loan.freed[1] = freed;
    }
    let held = held(loan) as usize;
    let room = (held + held / 4 + MARGIN).saturating_add(size);
    HEAP.change_unbilled(loan.room, room);
    LOAN.set(Some(Loan { room, ..loan }));
}

/// Runs `work` so that what it allocates is neither sampled nor counted against the limit.
pub(super) fn off_the_books<T>(work: impl FnOnce() -> T) -> T {
    struct Repay;
    impl Drop for Repay {
        fn drop(&mut self) {
            let _room = LOAN.take().map(|loan| Room(loan.room));
            tidy_up();
        }
    }
    if LOAN.get().is_some() {
        return work();
    }
    let (allocated, freed) = tally();
    LOAN.set(Some(Loan {
        allocated,
        freed: [freed; 2],
        room: 0,
    }));
    let _repay = Repay;
    adjust(0);
    unsampled(|| beyond_limit(work))
}
