//! Footprint, reuse and exhaustion.

use crate::assert_below;
#[cfg(target_os = "linux")]
use crate::linux::{mappings, page_faults};
use crate::probe::{peak_rss, rss};
use crate::support::{KIB, MIB, Stamped};
use std::hint::black_box;

crate::scenarios![
    a_small_address_space_is_usable_and_recovers on Linux after "ulimit -v 262144",
    scattered_frees_leave_few_spans_pinned after "export BANDITALLOC_CHECKED=off BANDITALLOC_LEARN=0 BANDITALLOC_PURGE_MS=off",
    memory_of_one_class_serves_another,
    fork_works_with_more_reserved_than_the_machine_has on Linux,
    many_large_blocks_share_few_mappings on Linux,
    a_fresh_zeroed_block_is_not_touched on Hardware,
    a_zeroed_block_is_zero_on_locked_pages on Linux,
    growth_in_small_steps_copies_linearly,
    growth_of_a_vast_block_makes_no_second_copy on Hardware,
    large_buffers_in_a_loop_stay_warm on Linux after "export BANDITALLOC_PURGE_MS=600000",
    purge_returns_free_pages_inside_spans,
    purge_returns_address_space on Linux after "ulimit -v 262144; export BANDITALLOC_PROFILE_INTERVAL=off",
];

pub fn boxes<const SIZE: usize>(bytes: usize) -> Vec<Box<[u8; SIZE]>> {
    black_box((0..bytes / SIZE).map(|_| Box::new([1; SIZE])).collect())
}

pub fn drop_shuffled<T>(mut items: Vec<T>) {
    fastrand::Rng::with_seed(1).shuffle(&mut items);
}

#[cfg(target_os = "linux")]
fn a_small_address_space_is_usable_and_recovers() {
    let mut live = Vec::with_capacity(300_000);
    for size in [1000, MIB, 20_000, 5 * MIB, 1000] {
        live.extend(std::iter::from_fn(|| Stamped::try_new(size, 8, 3)));
        let (used, grew) = (live.len() * size, live[0].resize(64 * MIB));
        live.clear();
        assert!(!grew);
        assert_below!(192 * MIB, used);
    }
    Stamped::new(192 * MIB, 8, 4);
}

/// Whatever the last refill has left in the list, which lies in order.
fn scattered_frees_leave_few_spans_pinned() {
    for more in (0..256).step_by(48) {
        banditalloc::purge();
        let before = banditalloc::stats().occupied_bytes;
        drop_shuffled(boxes::<256>(16 * MIB + more * 256));
        assert_below!(banditalloc::stats().occupied_bytes, before + 6 * MIB);
    }
}

fn memory_of_one_class_serves_another() {
    drop_shuffled(boxes::<128>(256 * MIB));
    let one_phase = peak_rss();
    drop_shuffled(boxes::<1280>(256 * MIB));
    drop(black_box(vec![vec![1u8; 40 * KIB]; 256 * MIB / (40 * KIB)]));
    assert_below!(peak_rss(), one_phase * 13 / 10);
}

#[cfg(target_os = "linux")]
fn many_large_blocks_share_few_mappings() {
    let buffer = |index: usize| Vec::<u8>::with_capacity(33 * KIB + index % 7 * 4 * KIB);
    let buffers = black_box(Vec::from_iter((0..30_000).map(buffer)));
    let kept = Vec::from_iter(buffers.into_iter().step_by(2));
    banditalloc::purge();
    assert_below!(mappings(), 1000);
    black_box(kept);
}

fn a_fresh_zeroed_block_is_not_touched() {
    let before = rss();
    for _ in 0..3 {
        let mut block = black_box(vec![0u8; 1024 * MIB]);
        assert_eq!(std::mem::replace(&mut block[500 * MIB], 1), 0);
        black_box(&block);
        assert_below!(peak_rss(), before + 8 * MIB);
    }
}

#[cfg(target_os = "linux")]
fn a_zeroed_block_is_zero_on_locked_pages() {
    for size in [48 * KIB, 40 * MIB] {
        let (block, _fence) = (Stamped::new(size, 8, 0xFF), Stamped::new(size, 8, 1));
        let start = block.start;
        // SAFETY: locking changes no contents.
        let status = unsafe { libc::mlock(start.add(4 * KIB).cast(), 8 * KIB) };
        assert_eq!(status, 0);
        drop(block);
        banditalloc::purge();
        let again = Vec::from_iter((0..4).map(|_| Stamped::new(size, 8, 0)));
        let reuses = |new: &Stamped| new.start.addr().abs_diff(start.addr()) < size - 12 * KIB;
        assert!(again.iter().any(reuses));
    }
}

fn growth_in_small_steps_copies_linearly() {
    // Two blocks, so that each gets in the other's way.
    let mut blocks = [1, 2].map(|stamp| Stamped::new(8, 8, stamp));
    let mut copied = 0;
    for size in (16..=64 * MIB).step_by(8) {
        for block in &mut blocks {
            let before = block.start;
            assert!(block.resize(size));
            copied += if block.start == before { 0 } else { size };
        }
    }
    assert_below!(copied, 2 * 8 * 64 * MIB);
}

fn growth_of_a_vast_block_makes_no_second_copy() {
    let mut block = black_box(vec![7u8; 512 * MIB]);
    let (start, fence) = (block.as_ptr(), black_box(vec![0u8; 64 * MIB]));
    block.reserve_exact(256 * MIB);
    assert_ne!(block.as_ptr(), start, "the fence should force a move");
    assert!(block.chunks(MIB).all(|chunk| chunk == &block[..MIB]) && block[0] == 7);
    assert_below!(peak_rss(), 560 * MIB);
    drop(fence);
}

#[cfg(target_os = "linux")]
fn large_buffers_in_a_loop_stay_warm() {
    let round = || [100 * KIB, 3 * MIB, 20 * MIB].map(|size| Stamped::new(size, 8, 1));
    round();
    round();
    let before = page_faults();
    (0..50).for_each(|_| drop(round()));
    assert_below!(page_faults() - before, 20);
}

fn purge_returns_free_pages_inside_spans() {
    let before = rss();
    let mut kept = boxes::<256>(128 * MIB);
    let mut index = 0;
    kept.retain(|_| (index % 256 == 0, index += 1).0);
    kept.shrink_to_fit();
    banditalloc::purge();
    assert_below!(rss(), before + 14 * MIB);
    assert!(kept.iter().all(|block| **block == [1; 256]));
}

#[cfg(target_os = "linux")]
fn purge_returns_address_space() {
    Stamped::new(200 * MIB, 8, 1);
    banditalloc::purge();
    let thread = std::thread::Builder::new().stack_size(128 * MIB);
    thread.spawn(|| {}).unwrap().join().unwrap();
}

#[cfg(target_os = "linux")]
fn fork_works_with_more_reserved_than_the_machine_has() {
    let kib =
        ["MemTotal", "SwapTotal"].map(|field| crate::linux::status_of("/proc/meminfo", field));
    let machine = (kib[0] + kib[1]).saturating_mul(KIB);
    let reserve = |bytes: usize| {
        let mut block = Vec::<u8>::new();
        block.try_reserve(bytes).ok().map(|()| black_box(block))
    };
    let held = [(); 3].map(|()| reserve(machine / 2));
    crate::probe::in_fork(|| {});
    // In its default mode the kernel grants those, but no single request beyond the machine.
    let mode = std::fs::read_to_string("/proc/sys/vm/overcommit_memory").unwrap();
    if mode.trim() == "0" && cfg!(target_pointer_width = "64") {
        assert!(held.iter().all(Option::is_some) && reserve(2 * machine).is_none());
    }
}
