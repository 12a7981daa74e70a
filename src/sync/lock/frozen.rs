//! Holding every lock across `fork`, so that the child finds the heap at rest.
//!
//! Handlers that were registered before ours run while the locks are frozen. They may allocate, and
//! they may wait for a thread that does. So a frozen lock can be borrowed:
//!
//! - by the forking thread, which cannot fork meanwhile;
//! - by any thread that holds the [`ForkGate`], which `fork` takes after the handlers.
//!
//! Borrowers exclude each other by that gate, and the word of the lock stays as it is.
//!
//! Two kinds of fork lend to no other thread. Where we are glibc's `malloc`, the holder of the gate may
//! be waiting for a thread that allocates, so the fork takes the gate first; our handlers are the
//! oldest there. And in a signal handler, a borrower might wait for the interrupted code.
//!
//! A fork that began with one thread may pass the gate by. Only the allocator's own threads can have
//! started since, so those wait.

use super::{FROZEN, LAST_AWAITED, LENT, Lock, RawLock, WANTED, nap, this_thread};
use crate::os::ForkGate;
use crate::sync::statics::wake_one;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// Held from [`freeze`] to [`thaw`].
static FORK: RawLock = RawLock::new();

/// Held for a job that runs [between forks](between_forks), and frozen by each fork.
static JOB: Lock<()> = Lock::new(());

/// How many naps a fork waits for such a job, which may be waiting for the forking thread. That is ten
/// seconds or a little more.
const PATIENCE: u32 = if cfg!(test) { 5_000 } else { 50_000 };

/// Whether the latest fork took the gate first.
static IS_GATE_FIRST: AtomicBool = AtomicBool::new(false);

/// Whether it may have begun with one thread.
static MAY_PASS_GATE: AtomicBool = AtomicBool::new(false);

/// Whether this thread is between [`freeze`] and [`thaw`].
fn is_forking() -> bool {
    FORK.holder() == this_thread()
}

/// Whether a fork has to wait for this thread, which therefore should not wait for others.
pub(crate) fn holds_up_forks() -> bool {
    // Elsewhere the word of a lock does not tell threads apart.
    cfg!(unix) && (is_forking() || JOB.raw.holder() == this_thread())
}

pub(super) fn may_borrow(word: u32) -> bool {
    word & !WANTED == LENT || word & !WANTED == FROZEN && is_forking()
}

impl RawLock {
    /// False if the lock has thawed meanwhile, or this thread has to wait for that.
    pub(super) fn borrow(&self) -> bool {
        // Those who fell asleep before the freeze wake one another. That comes first, since one of
        // them may hold the gate.
        wake_one(&self.0);
        let must_wait = || MAY_PASS_GATE.load(Relaxed) && ForkGate::is_own_thread();
        if must_wait() {
            nap();
            return false;
        }
        ForkGate::take();
        // Another fork may have begun meanwhile. None can end while this thread has the gate.
        let is_borrowed = may_borrow(self.0.load(Acquire)) && !must_wait();
        if !is_borrowed {
            // SAFETY: taken above.
            unsafe { ForkGate::release() };
        }
        is_borrowed
    }

    /// # Safety
    /// This thread borrowed the lock, and has no guard of it left.
    #[cold]
    pub(super) unsafe fn give_back(&self) {
        // SAFETY: `borrow` took it.
        unsafe { ForkGate::release() };
    }
}

/// Takes `locks` for a fork, in their order.
///
/// A signal handler may fork while its thread holds some. Those stay with the interrupted code, which
/// goes on in both processes. Nor can it wait for a lock whose holder may be waiting for one of them.
pub(crate) fn freeze<'a, Locks: Iterator<Item = &'a RawLock>>(
    serves_c: bool,
    may_pass_gate: bool,
    locks: impl Fn() -> Locks,
) {
    // The interrupted code may just have been woken for a lock, and owe the next sleeper its turn.
    if let awaited @ 1.. = LAST_AWAITED.get()
        && let Some(lock) = locks().find(|lock| lock.address() == awaited)
    {
        wake_one(&lock.0);
    }
    FORK.acquire();
    let own = || locks().filter(|lock| lock.holder() == this_thread());
    let is_interrupted = own().next().is_some();
    let is_awaited = || own().any(|lock| lock.0.load(Relaxed) & WANTED != 0);
    let take_warily = |lock: &RawLock, patience: u32| {
        let mut naps = 0..patience;
        while !lock.try_acquire() {
            if lock.holder() == this_thread() || is_awaited() || naps.next().is_none() {
                return false;
            }
            nap();
        }
        true
    };
    let mark = |lock: &RawLock, word: u32| {
        if lock.0.swap(word, Release) & WANTED != 0 {
            wake_one(&lock.0);
        }
    };
    if take_warily(&JOB.raw, PATIENCE) {
        mark(&JOB.raw, FROZEN);
    }
    MAY_PASS_GATE.store(may_pass_gate, Relaxed);
    let is_gate_first = serves_c && ForkGate::WAITS_FOR_MALLOC;
    IS_GATE_FIRST.store(is_gate_first, Relaxed);
    is_gate_first.then(ForkGate::take);
    let take = |lock: &&RawLock| {
        if is_interrupted {
            return take_warily(lock, u32::MAX);
        }
        lock.acquire();
        true
    };
    let lends = ForkGate::EXISTS && !is_gate_first && !is_interrupted;
    for lock in locks().filter(take) {
        mark(lock, if lends { LENT } else { FROZEN });
    }
}

/// Undoes [`freeze`], and tells whether that had got every lock.
///
/// # Safety
/// This thread froze `locks`, and has borrowed none that it has not given back. If `is_child`, it is
/// the only thread of a forked child.
pub(crate) unsafe fn thaw<'a>(is_child: bool, locks: impl Iterator<Item = &'a RawLock>) -> bool {
    let (mut has_gate, mut had_all) = (IS_GATE_FIRST.load(Relaxed), true);
    // SAFETY: frozen locks are this thread's, and the gate keeps borrowers out of lent ones.
    unsafe {
        if has_gate && is_child {
            ForkGate::reset();
            has_gate = false;
        }
        for lock in locks {
            if lock.holder() == LENT && !core::mem::replace(&mut has_gate, true) {
                ForkGate::take();
            }
            match lock.holder() {
                FROZEN | LENT => lock.release(),
                _ => had_all = false,
            }
        }
        has_gate.then(|| ForkGate::release());
        // A job that the fork did not wait for has no thread in the child, unless it is this one's.
        if JOB.raw.holder() == FROZEN || is_child && JOB.raw.holder() != this_thread() {
            JOB.raw.release();
        }
        FORK.release();
    }
    had_all
}

/// Runs `job` while no other thread is forking, so that it may hold a lock that forks do not take.
/// A fork goes ahead all the same if the job seems to be waiting for it.
#[cfg(any(feature = "profile", all(test, not(loom))))]
pub(crate) fn between_forks<T>(job: impl FnOnce() -> T) -> T {
    if !cfg!(unix) || holds_up_forks() {
        return job();
    }
    // A fork that is waiting goes first.
    if FORK.holder() != super::FREE {
        FORK.acquire();
        // SAFETY: acquired above.
        unsafe { FORK.release() };
    }
    let _held = JOB.lock();
    job()
}

#[cfg(all(test, not(loom)))]
#[test]
fn only_its_own_thread_counts_as_running_a_job() {
    let other = between_forks(|| std::thread::spawn(holds_up_forks).join());
    assert!(!other.unwrap());
}

#[cfg(all(test, not(loom), target_os = "linux"))]
mod tests {
    use super::super::{FREE, NAPS};
    use super::*;
    use std::sync::mpsc;
    use std::{thread, time::Duration};

    /// Threads fall asleep on a lock before it is frozen, and one of them holds the gate.
    #[test]
    fn a_borrower_is_woken_wherever_it_sleeps_in_line() {
        static OUTER: Lock<()> = Lock::new(());
        static INNER: Lock<()> = Lock::new(());
        let locks = || [OUTER.raw(), INNER.raw()].into_iter();
        let pause = || thread::sleep(Duration::from_millis(20));
        for place in 0..3 {
            let (held, (done, all_done)) = (INNER.lock(), mpsc::channel());
            let (go, may_go) = mpsc::channel::<()>();
            // They all start first, since on musl that takes the gate.
            let mut line = Vec::new();
            for index in 0..3 {
                let ((call, is_called), done) = (mpsc::channel(), done.clone());
                line.push(call);
                thread::spawn(move || {
                    _ = is_called.recv();
                    let outer = (index == place).then(|| OUTER.lock());
                    drop((INNER.lock(), outer));
                    done.send(())
                });
            }
            let fork = thread::spawn(move || {
                freeze(false, false, locks);
                if ForkGate::EXISTS {
                    _ = may_go.recv();
                }
                // SAFETY: frozen above.
                unsafe { thaw(false, locks()) }
            });
            for call in line {
                pause();
                call.send(()).unwrap();
            }
            pause();
            drop(held);
            let is_done = |_| all_done.recv_timeout(Duration::from_secs(30)).is_ok();
            assert!((0..3).all(is_done), "in place {place}");
            drop(go);
            assert!(fork.join().unwrap());
        }
    }

    /// It asked for the gate during one fork, and gets it during the next.
    #[test]
    fn our_own_thread_borrows_nothing_in_a_fork_that_may_pass_the_gate() {
        static LOCK: Lock<()> = Lock::new(());
        static MAY_GO: AtomicBool = AtomicBool::new(false);
        static HAD_IT: AtomicBool = AtomicBool::new(false);
        let locks = || [LOCK.raw()].into_iter();
        let pause = || thread::sleep(Duration::from_millis(50));
        let own = crate::os::Thread::spawn(c"borrower", || {
            while !MAY_GO.load(Acquire) {
                nap();
            }
            let _held = LOCK.lock();
            HAD_IT.store(true, Relaxed);
        });
        let own = own.unwrap();
        freeze(false, false, locks);
        ForkGate::take();
        MAY_GO.store(true, Release);
        pause();
        MAY_PASS_GATE.store(true, Relaxed);
        // SAFETY: taken above.
        unsafe { ForkGate::release() };
        pause();
        let has_borrowed = HAD_IT.load(Relaxed);
        // SAFETY: frozen above.
        unsafe { thaw(false, locks()) };
        own.join();
        assert!(!has_borrowed && HAD_IT.load(Relaxed));
    }

    fn fork(locks: &[&RawLock]) {
        freeze(false, false, || locks.iter().copied());
        // SAFETY: frozen above.
        unsafe { thaw(false, locks.iter().copied()) };
    }

    /// The job waits for a lock of the forking thread's, whether the fork knows of that lock or not.
    #[test]
    fn a_fork_goes_ahead_of_a_job_that_waits_for_it() {
        static LOCK: Lock<()> = Lock::new(());
        for is_known in [true, false] {
            let (done, is_done) = mpsc::channel();
            thread::spawn(move || {
                let held = LOCK.lock();
                let job = thread::spawn(|| between_forks(|| drop(LOCK.lock())));
                while !LOCK.raw().is_wanted() {
                    nap();
                }
                NAPS.set(0);
                fork(is_known.then_some(LOCK.raw()).as_slice());
                drop(held);
                job.join().unwrap();
                done.send(NAPS.get())
            });
            let naps = is_done.recv_timeout(Duration::from_secs(120));
            assert_eq!(naps, Ok(if is_known { 0 } else { PATIENCE }));
        }
    }

    /// The holder of an outer lock sleeps behind the thread that a signal has just made fork.
    #[test]
    fn a_fork_passes_on_the_turn_that_its_thread_was_woken_for() {
        static OUTER: Lock<()> = Lock::new(());
        static INNER: Lock<()> = Lock::new(());
        let await_sleeper = || {
            while !INNER.raw().is_wanted() {
                nap();
            }
            thread::sleep(Duration::from_millis(20));
        };
        let (held, (done, is_done)) = (INNER.lock(), mpsc::channel());
        thread::spawn(move || {
            core::mem::forget(INNER.lock());
            INNER.raw.0.store(this_thread(), Relaxed);
            thread::spawn(|| drop((OUTER.lock(), INNER.lock())));
            await_sleeper();
            // As if the one wake-up of a release had come to this thread.
            INNER.raw.0.store(FREE, Release);
            fork(&[OUTER.raw(), INNER.raw()]);
            done.send(())
        });
        await_sleeper();
        drop(held);
        is_done.recv_timeout(Duration::from_secs(120)).unwrap();
    }

    #[test]
    fn a_job_that_panics_holds_up_nothing() {
        assert!(std::panic::catch_unwind(|| between_forks(|| panic!())).is_err());
        assert!(!holds_up_forks());
    }

    #[test]
    fn a_fork_that_waits_comes_before_the_next_job() {
        static HAS_FORKED: AtomicBool = AtomicBool::new(false);
        for _ in 0..10 {
            HAS_FORKED.store(false, Relaxed);
            let (name, named) = mpsc::channel();
            let forker = between_forks(|| {
                let forker = thread::spawn(move || {
                    name.send(this_thread()).unwrap();
                    freeze(false, false, core::iter::empty);
                    HAS_FORKED.store(true, Relaxed);
                    // SAFETY: frozen above.
                    unsafe { thaw(false, core::iter::empty()) };
                });
                let name = named.recv().unwrap();
                while FORK.holder() != name && !forker.is_finished() {
                    nap();
                }
                forker
            });
            assert!(between_forks(|| HAS_FORKED.load(Relaxed)));
            forker.join().unwrap();
        }
    }
}
