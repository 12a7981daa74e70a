//! Resident memory follows what the program touches, on the real kernel.

#![cfg_attr(not(target_os = "linux"), allow(unused))]

use crate::assert_below;
#[cfg(target_os = "linux")]
use crate::linux::mappings;
use crate::memory::boxes;
use crate::probe::{eventually, peak_rss, rss};
use crate::support::{KIB, MIB, Stamped};
use std::hint::black_box;
use std::thread;

crate::scenarios![
    barely_used_buffers_stay_small on Linux,
    barely_used_buffers_stay_small_beside_filled_ones on Linux,
    scattered_writes_to_zeroed_blocks_touch_only_their_pages on Linux,
    growing_a_barely_used_buffer_touches_nothing on Linux,
    vectors_that_grow_side_by_side_leave_no_trail on Linux,
    a_thinned_heap_shrinks_under_load on Linux after "export BANDITALLOC_PURGE_MS=50",
    a_purge_does_not_double_a_scratch_buffer on Linux,
    the_purger_comes_however_the_heap_grew on Linux after "export BANDITALLOC_PURGE_MS=50",
    freed_address_space_serves_a_longer_block on Linux after "ulimit -v 1024000; export BANDITALLOC_PROFILE_INTERVAL=off",
];

fn buffer(capacity: usize, written: usize) -> Vec<u8> {
    let mut buffer = Vec::<u8>::with_capacity(capacity.max(written));
    // SAFETY: there is room. `resize` takes minutes where the standard library is not optimised.
    unsafe {
        buffer.as_mut_ptr().write_bytes(1, written);
        buffer.set_len(written);
    }
    black_box(buffer)
}

/// Checks that what `make` returns takes little more than the `pages` that it writes to, and the
/// `blocks` that it holds. It is then leaked, so that the next case cannot use its memory.
#[cfg(target_os = "linux")]
#[track_caller]
fn stays_near<T>(blocks: usize, pages: usize, make: impl FnOnce() -> T) {
    // SAFETY: this only reads a setting.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    // The checked mode writes to the end of each block too.
    let pages = pages + blocks * usize::from(cfg!(feature = "checked"));
    let before = rss();
    std::mem::forget(black_box(make()));
    assert_below!(rss(), before + pages * page * 5 / 4 + 16 * MIB);
    assert_below!(mappings(), 1000);
}

#[cfg(target_os = "linux")]
fn barely_used_buffers_stay_small() {
    for (count, capacity) in [
        (4000, 24 * KIB),
        (3000, 64 * KIB),
        (500, MIB),
        (50, 5_300_000),
    ] {
        stays_near(count, count, || {
            Vec::from_iter((0..count).map(|_| buffer(capacity, 200)))
        });
    }
}

#[cfg(target_os = "linux")]
fn barely_used_buffers_stay_small_beside_filled_ones() {
    stays_near(3000, 1500 * 11, || {
        let pair = |_| (buffer(200 * KIB, 200), buffer(40 * KIB, 40 * KIB));
        Vec::from_iter((0..1500).map(pair))
    });
}

#[cfg(target_os = "linux")]
fn scattered_writes_to_zeroed_blocks_touch_only_their_pages() {
    let rng = &mut fastrand::Rng::with_seed(1);
    let mut zeroed = |size: usize, writes: usize| {
        let mut block = black_box(vec![0u8; size]);
        (0..writes).for_each(|_| block[rng.usize(..size)] = 1);
        black_box(block)
    };
    stays_near(1, 1000, || zeroed(512 * MIB, 1000));
    stays_near(24, 24, || {
        let mut wave = || Vec::from_iter((0..24).map(|_| zeroed(12 * MIB, 1)));
        (0..3).for_each(|_| drop(wave()));
        wave()
    });
}

#[cfg(target_os = "linux")]
fn growing_a_barely_used_buffer_touches_nothing() {
    for (from, to) in [(16 * KIB, 256 * KIB), (64 * KIB, 2 * MIB), (MIB, 3 * MIB)] {
        stays_near(2 * 200, 200, || {
            let mut buffers = Vec::from_iter((0..200).map(|_| buffer(from, 100)));
            buffers.iter_mut().for_each(|each| each.reserve_exact(to));
            buffers
        });
    }
}

fn vectors_that_grow_side_by_side_leave_no_trail() {
    let (before, mut vectors) = (rss(), vec![Vec::new(); 100]);
    for _ in 0..270 {
        (vectors.iter_mut()).for_each(|vector| vector.extend_from_slice(&[1u8; 4 * KIB]));
    }
    let written: usize = black_box(&vectors).iter().map(Vec::len).sum();
    assert_below!(peak_rss(), before + written * 5 / 4 + 16 * MIB);
}

fn a_thinned_heap_shrinks_under_load() {
    let before = rss();
    let mut kept = Vec::with_capacity(4096);
    kept.extend(boxes::<1000>(128 * MIB).into_iter().step_by(64));
    eventually("the holes are returned", || {
        drop(boxes::<1000>(3 * MIB));
        rss() < before + 32 * MIB
    });
    black_box(kept);
}

fn a_purge_does_not_double_a_scratch_buffer() {
    let before = rss();
    thread::scope(|scope| {
        for mib in (8..=80).step_by(4) {
            drop(buffer(mib * MIB, mib * MIB));
            scope.spawn(banditalloc::purge);
            thread::yield_now();
        }
    });
    assert_below!(peak_rss(), before + 110 * MIB);
}

fn the_purger_comes_however_the_heap_grew() {
    let sizes = Vec::from_iter(banditalloc::stats().classes().iter().map(|c| c.size));
    let touch_every_class = || {
        sizes
            .iter()
            .for_each(|&size| drop(Stamped::new(size, 8, 1)))
    };
    thread::scope(|scope| (0..16).for_each(|_| _ = scope.spawn(touch_every_class)));
    banditalloc::purge();
    let before = rss();
    drop(buffer(48 * MIB, 48 * MIB));
    eventually("the buffer is returned", || rss() < before + 8 * MIB);
}

fn freed_address_space_serves_a_longer_block() {
    let (first, _pin) = (buffer(600 * MIB, 1), buffer(5 * MIB, 1));
    drop(first);
    buffer(700 * MIB, 1);
}
