//! The caches of threads that have stopped allocating.

#![cfg_attr(not(target_os = "linux"), allow(unused))]

use crate::assert_below;
#[cfg(unix)]
use crate::probe::in_fork;
use crate::probe::{eventually, rss, take_a_slow_path};
use crate::support::{KIB, MIB, Stamped};
use banditalloc::stats;
use std::ops::Range;
use std::sync::{Barrier, mpsc};
use std::thread;
use std::time::Duration;

crate::scenarios![
    a_parked_pool_shrinks on Linux after "export BANDITALLOC_PURGE_MS=50",
    a_parked_pool_of_tiny_blocks_shrinks on Linux after "export BANDITALLOC_PURGE_MS=50",
    a_parked_pool_of_a_child_shrinks on Linux after "export BANDITALLOC_PURGE_MS=50",
    slow_paths_collect_without_the_thread on Linux after "export BANDITALLOC_PURGE_MS=50 BANDITALLOC_BACKGROUND=0",
    parked_threads_leave_the_limit_to_others on Linux after "export BANDITALLOC_LIMIT=64M BANDITALLOC_PURGE_MS=off",
    purge_empties_parked_caches_in_parent_and_child on Linux after "export BANDITALLOC_PURGE_MS=off",
    frees_on_fast_paths_wake_the_purger on Linux after "export BANDITALLOC_PURGE_MS=20 BANDITALLOC_LEARN=0 BANDITALLOC_ARM=3",
    caches_stay_whole_without_the_fence on Linux after "export BANDITALLOC_PURGE_MS=0",
];

fn fill(seed: usize, bytes: usize, sizes: &Range<usize>) -> Vec<Stamped> {
    let mut rng = fastrand::Rng::with_seed(seed as u64);
    let count = 2 * bytes / (sizes.start + sizes.end);
    Vec::from_iter((0..count).map(|_| Stamped::new(rng.usize(sizes.clone()), 8, 1)))
}

/// Pushes larger blocks out of the checked mode's quarantine, which stays with its thread.
fn rinse() {
    (0..128).for_each(|_| drop(Stamped::new(8, 8, 1)));
}

/// Runs `meanwhile` beside parked threads that have each freed `bytes`. Then they all go on.
fn beside_pool(threads: usize, bytes: usize, sizes: Range<usize>, meanwhile: impl FnOnce()) {
    let (sizes, end) = (&sizes, &Barrier::new(threads + 1));
    let (done, parked) = mpsc::channel();
    thread::scope(|scope| {
        for seed in 0..threads {
            let done = done.clone();
            scope.spawn(move || {
                drop(fill(seed, bytes, sizes));
                rinse();
                done.send(()).unwrap();
                end.wait();
                fill(seed, bytes / 8, sizes);
            });
            parked.recv().unwrap();
        }
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(meanwhile));
        end.wait();
        outcome.unwrap();
    });
}

/// A thread keeps its stack, and the slots of its lists: up to about three for each block it has freed.
fn shrinks(threads: usize, bytes: usize, sizes: Range<usize>, meanwhile: fn()) {
    let blocks = 2 * bytes / (sizes.start + sizes.end);
    let bound = rss() + 4 * MIB + threads * (48 * KIB + 3 * blocks * size_of::<usize>());
    beside_pool(threads, bytes, sizes, || {
        eventually("the pool has shrunk", || {
            meanwhile();
            rss() < bound
        });
    });
}

fn a_parked_pool_shrinks() {
    shrinks(256, 400 * KIB, 16..4 * KIB, || {});
    shrinks(24, 4 * MIB, 4 * KIB..30 * KIB, || {});
}

fn a_parked_pool_of_tiny_blocks_shrinks() {
    shrinks(128, 400 * KIB, 8..256, || {});
}

#[cfg(unix)]
fn a_parked_pool_of_a_child_shrinks() {
    let _big = Stamped::new(16 * MIB, 8, 1);
    in_fork(|| shrinks(128, 200 * KIB, 2 * KIB..4 * KIB, || {}));
}

fn slow_paths_collect_without_the_thread() {
    shrinks(64, MIB, 16..4 * KIB, take_a_slow_path);
}

fn parked_threads_leave_the_limit_to_others() {
    for (threads, bytes, size) in [(64, 1600 * KIB, 64 * KIB), (16, 6 * MIB, 1000)] {
        let mut held = Vec::with_capacity(64 * MIB / size);
        beside_pool(threads, bytes, 16..4 * KIB, || {
            held.extend(std::iter::from_fn(|| Stamped::try_new(size, 8, 2)));
            let granted = held.len() * size;
            held.clear();
            assert_below!(64 * MIB / 100 * 85, granted);
        });
    }
}

#[cfg(unix)]
fn purge_empties_parked_caches_in_parent_and_child() {
    let purge = || {
        let before = stats();
        banditalloc::purge();
        let after = stats();
        assert!(before.cached_bytes > 4 * MIB && after.cached_bytes == 0);
        assert_below!(after.in_use_bytes, before.in_use_bytes + KIB);
        banditalloc::verify().unwrap();
    };
    beside_pool(16, MIB, 16..4 * KIB, || {
        in_fork(purge);
        purge();
    });
}

fn frees_on_fast_paths_wake_the_purger() {
    banditalloc::start_background().unwrap();
    let fill = || [2000, 3000, 4000].map(|size| fill(1, 900 * KIB, &(size..size + 1)));
    (0..4).for_each(|_| drop(fill()));
    let blocks = fill();
    // By then the purger sleeps, and the lists may be long enough to take every block.
    thread::sleep(Duration::from_millis(200));
    drop(blocks);
    eventually("the cache is empty", || stats().cached_bytes < 100 * KIB);
}

#[cfg(target_os = "linux")]
fn caches_stay_whole_without_the_fence() {
    crate::linux::refuse(libc::SYS_membarrier);
    beside_pool(16, MIB, 16..4 * KIB, || {
        banditalloc::purge();
        assert_below!(4 * MIB, stats().cached_bytes);
    });
}
