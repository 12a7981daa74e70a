//! Fork beside other handlers, the C library's locks, and signals.

#![allow(dead_code, reason = "some are for one program, or for Linux")]

crate::scenarios![
    older_handlers_may_allocate on Linux,
    older_handlers_may_wait_for_threads_that_allocate on Linux,
    newer_handlers_may_wait_for_threads_that_allocate on Linux,
    forks_pass_threads_that_use_streams on Linux,
    a_signal_handler_may_fork on Linux after "export BANDITALLOC_BACKGROUND=0 BANDITALLOC_PURGE_MS=0",
    a_signal_handler_may_fork_beside_the_purger on Linux after "export BANDITALLOC_PURGE_MS=0",
    a_child_returns_the_free_memory_that_it_inherits on Linux after "export BANDITALLOC_PURGE_MS=60000",
];

// With `malloc` replaced, no constructor's handlers are older than the allocator's.
crate::scenarios![
    WITHOUT_MALLOC:
    older_handlers_may_wait_for_a_threads_first_allocation on Linux,
    a_newer_handler_may_start_the_background_thread on Linux after "export BANDITALLOC_PURGE_MS=200",
];

crate::scenarios![WITH_MALLOC: a_child_that_only_frees_returns_memory on Linux];

#[cfg(target_os = "linux")]
use linux::*;

#[cfg(target_os = "linux")]
pub mod linux {
    use crate::assert_below;
    use crate::probe::{eventually, in_fork, rss};
    use crate::support::{KIB, MIB, Stamped};
    use std::cell::RefCell;
    use std::ptr::{null, null_mut};
    use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
    use std::sync::{Mutex, MutexGuard};
    use std::{thread, time::Duration};

    /// Nearly all of its time is in slow paths.
    fn allocate() {
        let sizes = (0..60).map(|index| [24, 30 * KIB, 2 * MIB][index % 3]);
        std::hint::black_box(Vec::from_iter(sizes.map(Vec::<u8>::with_capacity)));
    }

    fn child_finds_the_heap_whole() {
        allocate();
        banditalloc::verify().unwrap();
    }

    /// Two threads fork while each of `tasks` is repeated on another.
    fn fork_beside(tasks: &[&(dyn Fn() + Sync)]) {
        let is_done = &AtomicBool::new(false);
        thread::scope(|scope| {
            for task in tasks {
                scope.spawn(move || {
                    while !is_done.load(Relaxed) {
                        task();
                        thread::yield_now();
                    }
                });
            }
            let fork = || (0..40).for_each(|_| in_fork(child_finds_the_heap_whole));
            let forkers = [scope.spawn(fork), scope.spawn(fork)].map(|forker| forker.join());
            is_done.store(true, Relaxed);
            assert!(forkers.iter().all(Result::is_ok));
        });
    }

    const OLDER: usize = 1;
    const NEWER: usize = 2;

    /// Which handlers do anything.
    static ACTIVE_AGE: AtomicUsize = AtomicUsize::new(0);
    static HANDLER_RUNS: AtomicUsize = AtomicUsize::new(0);
    static OLDER_HANDLER_SLEEPS: AtomicBool = AtomicBool::new(false);
    static RSS_AFTER_SLEEP: AtomicUsize = AtomicUsize::new(0);
    static LIBRARY_LOCK: Mutex<()> = Mutex::new(());

    thread_local!(static HELD: RefCell<Option<MutexGuard<'static, ()>>> = const { RefCell::new(None) });

    extern "C" fn register_handlers<const AGE: usize>() {
        extern "C" fn lock_or_unlock<const AGE: usize>() {
            if AGE == OLDER && OLDER_HANDLER_SLEEPS.swap(false, Relaxed) {
                thread::sleep(Duration::from_secs(1));
                RSS_AFTER_SLEEP.store(rss(), Relaxed);
            }
            if ACTIVE_AGE.load(Relaxed) == AGE {
                if HELD.take().is_none() {
                    HELD.set(LIBRARY_LOCK.lock().ok());
                }
                allocate();
                HANDLER_RUNS.fetch_add(1, Relaxed);
            }
        }
        let handler = Some(lock_or_unlock::<AGE> as _);
        // SAFETY: the handler is a safe function.
        unsafe { libc::pthread_atfork(handler, handler, handler) };
    }

    /// As early as a constructor can be. In a plain program that is ahead of the allocator's, since
    /// the linker puts the program's own objects first.
    #[used]
    #[unsafe(link_section = ".init_array.00000")]
    static REGISTER_OLDER: extern "C" fn() = register_handlers::<OLDER>;

    pub fn older_handlers_may_allocate() {
        ACTIVE_AGE.store(OLDER, Relaxed);
        in_fork(|| assert_eq!(HANDLER_RUNS.load(Relaxed), 2));
        assert_eq!(HANDLER_RUNS.load(Relaxed), 2);
    }

    pub fn older_handlers_may_wait_for_threads_that_allocate() {
        handlers_wait_for_threads_that_allocate(OLDER);
    }

    pub fn newer_handlers_may_wait_for_threads_that_allocate() {
        register_handlers::<NEWER>();
        handlers_wait_for_threads_that_allocate(NEWER);
    }

    fn handlers_wait_for_threads_that_allocate(age: usize) {
        ACTIVE_AGE.store(age, Relaxed);
        let locked = |work: fn()| move || _ = LIBRARY_LOCK.lock().map(|_held| work());
        let start_a_thread = || thread::spawn(allocate).join().unwrap();
        fork_beside(&[
            &locked(allocate),
            &locked(start_a_thread),
            &locked(banditalloc::purge),
            &allocate,
        ]);
        assert_eq!(HANDLER_RUNS.load(Relaxed), 160);
    }

    /// Until then the allocator knows of no thread but the one that forks, and its own.
    pub fn older_handlers_may_wait_for_a_threads_first_allocation() {
        extern "C" fn allocate_late(_: *mut libc::c_void) -> *mut libc::c_void {
            let _held = LIBRARY_LOCK.lock();
            thread::sleep(Duration::from_millis(300));
            allocate();
            null_mut()
        }
        banditalloc::start_background().unwrap();
        ACTIVE_AGE.store(OLDER, Relaxed);
        // SAFETY: the id is plain data, and the thread ignores its argument and is joined once.
        unsafe {
            let mut id = std::mem::zeroed();
            assert_eq!(
                libc::pthread_create(&mut id, null(), allocate_late, null_mut()),
                0
            );
            eventually("the lock is held", || LIBRARY_LOCK.try_lock().is_err());
            in_fork(child_finds_the_heap_whole);
            libc::pthread_join(id, null_mut());
        }
    }

    /// glibc has by then taken the process for one without threads, and will not wait for a thread
    /// that works on the heap. So none may, which shows in memory that is not purged meanwhile.
    pub fn a_newer_handler_may_start_the_background_thread() {
        extern "C" fn start() {
            banditalloc::start_background().unwrap();
        }
        banditalloc::stop_background();
        let baseline = rss();
        drop(Stamped::new(24 * MIB, 8, 1));
        // SAFETY: the handler is a safe function.
        unsafe { libc::pthread_atfork(Some(start), None, None) };
        OLDER_HANDLER_SLEEPS.store(true, Relaxed);
        in_fork(child_finds_the_heap_whole);
        if cfg!(target_env = "gnu") {
            assert_below!(baseline + 20 * MIB, RSS_AFTER_SLEEP.load(Relaxed));
        }
        eventually("a purge", || rss() < baseline + 8 * MIB);
    }

    pub fn forks_pass_threads_that_use_streams() {
        // SAFETY: each stream is opened, used and closed by one thread, with terminated strings.
        unsafe {
            let read_a_line = || {
                let stream = libc::fopen(c"/proc/self/status".as_ptr(), c"r".as_ptr());
                let (mut line, mut room) = (null_mut(), 0);
                for _ in 0..10 {
                    assert!(libc::getline(&mut line, &mut room, stream) > 0);
                    libc::free(std::mem::replace(&mut line, null_mut()).cast());
                }
                libc::fclose(stream);
            };
            let write_to_memory = || {
                let (mut text, mut len) = (null_mut(), 0);
                let stream = libc::open_memstream(&mut text, &mut len);
                (0..20).for_each(|_| _ = libc::fprintf(stream, c"%9000d".as_ptr(), 1));
                libc::fclose(stream);
                libc::free(text.cast());
            };
            let flush_all = || _ = libc::fflush(null_mut());
            fork_beside(&[&read_a_line, &write_to_memory, &flush_all]);
        }
    }

    /// Forks in a timer's handler. If it `goes_on`, each child finishes the interrupted call.
    pub fn fork_on_signals(count: usize, goes_on: bool) {
        static GOES_ON: AtomicBool = AtomicBool::new(false);
        static IS_CHILD: AtomicBool = AtomicBool::new(false);
        static FORKS_LEFT: AtomicUsize = AtomicUsize::new(0);

        fn arm() {
            // SAFETY: the timer is plain data.
            unsafe {
                let mut timer: libc::itimerval = std::mem::zeroed();
                timer.it_value.tv_usec = 200;
                libc::syscall(libc::SYS_setitimer, libc::ITIMER_REAL, &timer, null::<u8>());
            }
        }
        extern "C" fn handler(_: libc::c_int) {
            let mut status = -1;
            // SAFETY: a handler may make these calls, and the status is writable.
            unsafe {
                match libc::fork() {
                    0 if GOES_ON.load(Relaxed) => IS_CHILD.store(true, Relaxed),
                    0 => libc::_exit(0),
                    pid if libc::waitpid(pid, &mut status, 0) != pid || status != 0 => {
                        libc::abort()
                    }
                    _ if FORKS_LEFT.fetch_sub(1, Relaxed) > 1 => arm(),
                    _ => {}
                }
            }
        }
        GOES_ON.store(goes_on, Relaxed);
        FORKS_LEFT.store(count, Relaxed);
        // SAFETY: the handler is a safe function.
        unsafe { libc::signal(libc::SIGALRM, handler as *const () as _) };
        arm();
        while FORKS_LEFT.load(Relaxed) > 0 {
            allocate();
            if IS_CHILD.load(Relaxed) {
                child_finds_the_heap_whole();
                // SAFETY: ends the forked child.
                unsafe { libc::_exit(0) };
            }
        }
    }

    pub fn a_signal_handler_may_fork() {
        fork_on_signals(200, true);
    }

    pub fn a_signal_handler_may_fork_beside_the_purger() {
        banditalloc::start_background().unwrap();
        fork_on_signals(200, false);
    }

    fn burst() -> Vec<Stamped> {
        Vec::from_iter((0..64 * KIB).map(|_| Stamped::new(1000, 8, 1)))
    }

    pub fn a_child_returns_the_free_memory_that_it_inherits() {
        let baseline = rss();
        drop(burst());
        assert_below!(60 * MIB, rss());
        in_fork(|| assert_below!(rss(), baseline + 12 * MIB));
    }

    /// It cannot get a thread, as the C library's frees may hold a lock that starting one needs.
    pub fn a_child_that_only_frees_returns_memory() {
        let baseline = rss();
        let mut blocks = burst();
        in_fork(|| {
            blocks.clear();
            assert_below!(rss(), baseline + 16 * MIB);
        });
    }
}
