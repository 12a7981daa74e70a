//! Cumulative bytes, peaks, and what counts as in use.

use crate::assert_below;
use crate::support::{KIB, MIB, Stamped};
use banditalloc::{ThreadStats, stats, thread_stats};
use std::hint::black_box;
use std::sync::Barrier;
use std::thread;

// A sample and a trailer each change a block's size.
crate::scenarios![
    a_thread_counts_as_a_model_does after "export BANDITALLOC_PROFILE_INTERVAL=off BANDITALLOC_CHECKED=off",
    the_process_adds_up_threads_past_and_present after "export BANDITALLOC_PROFILE_INTERVAL=off BANDITALLOC_CHECKED=off",
    peaks_start_again_when_reset after "export BANDITALLOC_CHECKED=off",
    spare_room_is_not_in_use after "export BANDITALLOC_PROFILE_INTERVAL=off BANDITALLOC_CHECKED=off",
];

fn rounder() -> impl Fn(usize) -> u64 {
    let classes = Vec::from_iter(stats().classes().iter().map(|class| class.size));
    move |size| {
        let class = classes.iter().find(|&&class| class >= size);
        class.map_or(size.next_multiple_of(4096), |&class| class) as u64
    }
}

fn since(start: ThreadStats) -> [u64; 2] {
    let now = thread_stats();
    [
        now.allocated_bytes - start.allocated_bytes,
        now.freed_bytes - start.freed_bytes,
    ]
}

fn a_thread_counts_as_a_model_does() {
    let (rounded, mut rng) = (rounder(), fastrand::Rng::with_seed(1));
    let mut live = Vec::from_iter((0..2000).map(|_| Vec::<u8>::new()));
    let (turn, steps) = (&Barrier::new(2), 20);
    thread::scope(|scope| {
        // It takes this thread's cache away between the steps.
        scope.spawn(|| {
            (0..steps).for_each(|_| _ = (turn.wait(), banditalloc::purge(), turn.wait()))
        });
        let (start, mut allocated, mut freed, mut large) = (thread_stats(), 0, 0, 0);
        for step in 0..steps {
            for _ in 0..5000 {
                let (block, most) = (&mut live[rng.usize(..2000)], 1 << rng.u32(3..19));
                let (old, new) = (block.capacity(), rng.usize(..most) * (step % 4).min(1));
                let is_resize = rng.bool();
                match is_resize {
                    true if new > old => block.reserve_exact(new),
                    true => block.shrink_to(new),
                    false => *block = black_box(Vec::with_capacity(new)),
                }
                let [old, new] = [old, new].map(|size| if size > 0 { rounded(size) } else { 0 });
                if !is_resize || old != new {
                    (allocated, freed) = (allocated + new, freed + old);
                    large += if new > 32 << 10 { new } else { 0 };
                }
            }
            turn.wait();
            turn.wait();
            let [found_allocated, found_freed] = since(start);
            assert_eq!(found_allocated - found_freed, allocated - freed);
            let least = if cfg!(feature = "hit-counters") {
                allocated
            } else {
                large
            };
            assert!((least..=allocated).contains(&found_allocated));
        }
    });
}

fn the_process_adds_up_threads_past_and_present() {
    let fill = || Vec::from_iter((0..10_000).map(|n| vec![1u8; [1024, 40 * KIB][n % 100 / 99]]));
    let (start, own_start) = (stats(), thread_stats());
    let batches = [(); 3].map(|()| thread::spawn(fill).join().unwrap());
    let filled = stats();
    let live = (filled.in_use_bytes - start.in_use_bytes) as u64;
    assert_below!(40 << 20, live);
    assert_below!(
        live.abs_diff(filled.allocated_bytes - start.allocated_bytes),
        16 << 10
    );
    assert_below!(since(own_start)[0], 16 << 10);
    let freeing = thread::spawn(|| drop(batches));
    let mut last = filled;
    while !freeing.is_finished() {
        let now = stats();
        assert!(now.allocated_bytes >= last.allocated_bytes && now.freed_bytes >= last.freed_bytes);
        last = now;
    }
    freeing.join().unwrap();
    thread_stats();
    let end = stats();
    assert_eq!(
        end.allocated_bytes - end.freed_bytes,
        end.in_use_bytes as u64
    );
    assert_below!(live.abs_diff(end.freed_bytes - start.freed_bytes), 16 << 10);
}

fn peaks_start_again_when_reset() {
    let _held = Stamped::new(10 * MIB, 8, 1);
    for (size, total) in [(MIB, 50 * MIB), (1024, 20 * MIB), (64 * KIB, 5 * MIB)] {
        banditalloc::purge();
        banditalloc::reset_peak();
        banditalloc::reset_thread_peak();
        assert_eq!(thread_stats().peak_bytes, 0);
        for _ in 0..2 {
            drop(Vec::from_iter(
                (0..total / size).map(|_| Stamped::new(size, 8, 1)),
            ));
        }
        assert_below!(
            (thread_stats().peak_bytes as usize).abs_diff(total),
            2 * MIB
        );
        assert_below!(
            stats().peak_occupied_bytes.abs_diff(total + 10 * MIB),
            4 * MIB
        );
    }
}

fn spare_room_is_not_in_use() {
    let (rounded, mut vectors) = (rounder(), vec![Vec::<u8>::new(); 50]);
    let start = stats().in_use_bytes as u64;
    for size in (1..150).chain((100..150).rev()).map(|step| step * 5000) {
        for vector in &mut vectors {
            vector.reserve_exact(size);
            vector.shrink_to(size);
        }
        assert_eq!(stats().in_use_bytes as u64 - start, 50 * rounded(size));
    }
    #[cfg(feature = "malloc")]
    {
        vectors.fill_with(Vec::new);
        let mut blocks = [std::ptr::null_mut(); 50];
        for size in (10..150).map(|step| step * 5000) {
            // SAFETY: each block is null or live.
            blocks = blocks.map(|block| unsafe { banditalloc::malloc::realloc(block, size) });
            assert_eq!(stats().in_use_bytes as u64 - start, 50 * rounded(size));
        }
    }
}
