//! The callbacks for nearing the limit. Each has a thread of its own: on the allocating thread it could
//! ask for a lock that this thread holds, such as that of the cache which it is to shed.

use super::{quietly, wait_until};
use crate::cpu::heap::{HEAP, beyond_limit};
use crate::cpu::life;
use crate::os;
use core::sync::atomic::{AtomicU32, Ordering::*};
use core::time::Duration;
use once_cell::race::OnceRef;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{io, thread};

/// How long an allocation waits for the callbacks before it is refused.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Listener {
    /// A forked child has the list, but not the threads.
    process: u32,
    /// Counts the requests. The thread sleeps on it.
    asked: AtomicU32,
    /// What `asked` was before the last call that has returned.
    answered: AtomicU32,
    /// What `answered` was when an allocation last gave up waiting.
    stuck_after: AtomicU32,
    next: OnceRef<'static, Listener>,
}

/// The list only grows.
static FIRST: OnceRef<'static, Listener> = OnceRef::new();

fn all() -> impl Iterator<Item = &'static Listener> {
    core::iter::successors(FIRST.get(), |listener| listener.next.get())
        .filter(|listener| listener.process == os::process_id())
}

impl Listener {
    fn ask(&self) {
        self.asked.fetch_add(1, Relaxed);
        os::wake_one(&self.asked);
    }

    fn serve(&self, mut callback: impl FnMut()) {
        loop {
            let asked = self.asked.load(Relaxed);
            if asked == self.answered.load(Relaxed) {
                os::wait(&self.asked, asked, None);
                continue;
            }
            // The panic hook has reported it, and the next call may do better.
            _ = catch_unwind(AssertUnwindSafe(&mut callback));
            life::thread::run_exit_hook();
            self.answered.store(asked, Release);
        }
    }

    /// Waits for the answer to every request so far, unless an earlier wait for it was in vain.
    fn await_answer(&self, deadline: Duration) {
        let asked = self.asked.load(Relaxed);
        let is_answered = || {
            self.answered
                .load(Acquire)
                .wrapping_sub(asked)
                .cast_signed()
                >= 0
        };
        let answered = self.answered.load(Relaxed);
        let patience = deadline.saturating_sub(os::now());
        if self.stuck_after.load(Relaxed) != answered && !wait_until(patience, is_answered) {
            self.stuck_after.store(answered, Relaxed);
        }
    }
}

pub(crate) fn listen(callback: impl FnMut() + Send + 'static) -> io::Result<()> {
    if cfg!(not(native)) {
        return Ok(());
    }
    let listener: &Listener = Box::leak(Box::new(Listener {
        process: os::process_id(),
        stuck_after: AtomicU32::new(u32::MAX),
        ..Listener::default()
    }));
    // Quietly, or a request that the system refuses would wait for this very thread.
    (thread::Builder::new().name("near-limit".into()))
        .spawn(move || quietly(|| beyond_limit(|| listener.serve(callback))))?;
    let mut link = &FIRST;
    while link.set(listener).is_err() {
        link = link.get().map_or(link, |other| &other.next);
    }
    if HEAP.is_near_limit() {
        listener.ask();
    }
    Ok(())
}

#[cold]
pub(super) fn call() {
    all().for_each(|listener| listener.ask());
}

/// Tells whether there is any callback.
pub(super) fn call_and_wait() -> bool {
    call();
    let deadline = os::now() + PATIENCE;
    all()
        .inspect(|listener| listener.await_answer(deadline))
        .count()
        > 0
}
