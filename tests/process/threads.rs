//! Thread exit, hand-over between threads, preemption and fork.

#![cfg_attr(not(target_os = "linux"), allow(unused_imports))]

use crate::assert_below;
use crate::memory::boxes;
#[cfg(unix)]
use crate::probe::in_fork;
use crate::probe::{peak_rss, rss};
use crate::support::{KIB, MIB, Stamped};
use std::ffi::c_void;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;

crate::scenarios![
    forks_while_others_allocate on Unix,
    destructors_allocate_in_many_threads on Linux,
    exiting_threads_hand_their_caches_back,
    slow_paths_keep_the_last_error,
    the_first_allocation_fits_a_small_stack,
    others_go_on_after_an_early_thread_exits on Linux,
    a_consumer_that_only_frees_hands_memory_back on Hardware,
    many_threads_on_one_core_all_finish on Linux,
];

/// Works every layer of the heap.
pub fn mixed_load(stamp: u8) {
    let sizes = (0..600).map(|index| [24, 200, 3 * KIB, 30 * KIB][index % 4]);
    let blocks = sizes.chain([MIB]).map(|size| Stamped::new(size, 8, stamp));
    drop(Vec::from_iter(blocks));
}

#[cfg(unix)]
fn forks_while_others_allocate() {
    let done = AtomicBool::new(false);
    let tasks: [fn(); 4] = [
        || mixed_load(1),
        || mixed_load(2),
        || thread::spawn(|| mixed_load(3)).join().unwrap(),
        banditalloc::purge,
    ];
    thread::scope(|scope| {
        for task in tasks {
            let done = &done;
            scope.spawn(move || {
                while !done.load(Relaxed) {
                    task();
                }
            });
        }
        for _ in 0..60 {
            in_fork(|| {
                mixed_load(4);
                banditalloc::purge();
                banditalloc::verify().unwrap();
            });
        }
        done.store(true, Relaxed);
    });
}

struct AllocatesOnDrop(Stamped);

impl Drop for AllocatesOnDrop {
    fn drop(&mut self) {
        assert!(self.0.resize(5 * KIB));
    }
}

thread_local!(static LOCAL: AllocatesOnDrop = AllocatesOnDrop(Stamped::new(100, 8, 1)));

/// Each system has its own exit hook, and its own order of that and the destructors.
fn exiting_threads_hand_their_caches_back() {
    let run = |threads: usize| {
        for _ in 0..threads {
            let work = || LOCAL.with(|_| drop(boxes::<256>(64 * KIB)));
            thread::spawn(work).join().unwrap();
        }
        banditalloc::purge();
        let stats = banditalloc::stats();
        (
            stats.cached_bytes + stats.in_use_bytes,
            stats.resident_bytes,
        )
    };
    let (held, resident) = run(10);
    let (held_later, resident_later) = run(500);
    assert_below!(held_later, held + 4 * KIB);
    assert_below!(resident_later, resident + MIB);
}

/// Code that has made a failing call may allocate before it asks for the error.
fn slow_paths_keep_the_last_error() {
    let last_error = || std::io::Error::last_os_error().raw_os_error();
    thread::spawn(move || {
        std::fs::metadata("no such file").unwrap_err();
        let error = last_error();
        drop(boxes::<256>(32 * MIB));
        // Where addresses are wide this fails, in a system call.
        _ = std::hint::black_box(&mut Vec::<u8>::new()).try_reserve(isize::MAX as usize / 2);
        banditalloc::purge();
        assert_eq!(last_error(), error);
    })
    .join()
    .unwrap();
}

#[cfg(target_os = "linux")]
fn destructors_allocate_in_many_threads() {
    static KEY: AtomicU32 = AtomicU32::new(0);
    static RUNS: AtomicUsize = AtomicUsize::new(0);

    fn arm(rounds: usize) {
        let value = Box::into_raw(Box::new(rounds));
        // SAFETY: the key was created.
        unsafe { libc::pthread_setspecific(KEY.load(Relaxed), value.cast()) };
    }
    extern "C" fn destructor(value: *mut c_void) {
        // SAFETY: `arm` boxed it.
        let rounds = *unsafe { Box::from_raw(value.cast::<usize>()) };
        drop([40, 2 * KIB, 40 * KIB].map(|size| Stamped::new(size, 8, 2)));
        RUNS.fetch_add(1, Relaxed);
        (rounds > 1).then(|| arm(rounds - 1));
    }

    // SAFETY: the key is writable, and the destructor gets only what `arm` stores.
    let status = unsafe { libc::pthread_key_create(KEY.as_ptr(), Some(destructor)) };
    assert_eq!(status, 0);
    let run = |threads: usize| {
        for _ in 0..threads / 4 {
            let batch = [(); 4].map(|()| thread::spawn(|| LOCAL.with(|_| arm(4))));
            batch.into_iter().for_each(|thread| thread.join().unwrap());
        }
        rss()
    };
    let early = run(1000);
    assert_below!(run(19_000), early + 2 * MIB);
    assert_eq!(RUNS.load(Relaxed), 4 * 20_000);
}

#[cfg(target_os = "linux")]
fn others_go_on_after_an_early_thread_exits() {
    let make = || Vec::from_iter((1..5000).map(|size| Stamped::new(size, 8, 6)));
    let inherited = thread::spawn(make).join().unwrap();
    thread::spawn(move || {
        drop((make(), inherited));
        mixed_load(7);
    });
    // The first thread of a forked child is the only one that has allocated there.
    in_fork(|| {
        let inherited = make();
        thread::spawn(move || {
            while !std::fs::read_to_string("/proc/self/stat")
                .unwrap()
                .contains(") Z ")
            {
                thread::yield_now();
            }
            drop((make(), inherited));
            // SAFETY: ends the forked child, as `in_fork` would.
            unsafe { libc::_exit(banditalloc::verify().is_err().into()) };
        });
        // SAFETY: ends this thread alone, with its frames unused from here on.
        unsafe { libc::syscall(libc::SYS_exit, 1) };
    });
}

fn a_consumer_that_only_frees_hands_memory_back() {
    const LIVE: usize = 64 * MIB;
    let baseline = rss();
    let (to_consumer, batches) = mpsc::sync_channel::<Vec<_>>(0);
    let (done, freed) = mpsc::channel();
    thread::spawn(move || batches.iter().map(drop).try_for_each(|()| done.send(())));
    for round in 0..8 {
        let to_consumer = to_consumer.clone();
        thread::spawn(move || {
            to_consumer.send(boxes::<192>(LIVE)).unwrap();
            // Every other producer stays, parked.
            if round % 2 == 0 {
                loop {
                    thread::park();
                }
            }
        });
        freed.recv().unwrap();
    }
    // The checked mode's trailer takes each block up a class.
    let block = if cfg!(feature = "checked") { 224 } else { 192 };
    assert_below!(peak_rss(), baseline + LIVE / 192 * block * 3 / 2);
}

#[cfg(target_os = "linux")]
fn many_threads_on_one_core_all_finish() {
    crate::linux::pin_to_one_core();
    thread::scope(|scope| {
        for stamp in 1..=32 {
            scope.spawn(move || {
                // Nearly all of this time is under the page lock, so holders get preempted.
                for _ in 0..50_000 {
                    std::hint::black_box(Vec::<u8>::with_capacity(2 * MIB));
                }
                mixed_load(stamp);
            });
        }
    });
}

fn the_first_allocation_fits_a_small_stack() {
    let thread = thread::Builder::new().stack_size(32 * KIB);
    thread.spawn(|| mixed_load(1)).unwrap().join().unwrap();
}
