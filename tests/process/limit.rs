//! The memory limit.

use crate::assert_below;
use crate::memory::boxes;
use crate::probe::{peak_rss, rss};
use crate::support::{KIB, MIB, Stamped};
use banditalloc::stats;
use std::thread;

crate::scenarios![
    try_reserve_fails_at_the_limit_and_succeeds_after_frees after "export BANDITALLOC_LIMIT=64M",
    blocks_of_every_size_stay_within_the_limit after "export BANDITALLOC_LIMIT=.0625gb",
    threads_share_the_limit after "export BANDITALLOC_LIMIT=64MiB",
    holes_in_spans_count_as_free after "export BANDITALLOC_LIMIT=64M BANDITALLOC_PURGE_MS=off",
    freed_blocks_beside_holes_are_reused after "export BANDITALLOC_LIMIT=64M",
    caches_shrink_near_the_limit after "export BANDITALLOC_LEARN=0 BANDITALLOC_ARM=3",
    a_percentage_is_of_the_available_memory on Linux after "export BANDITALLOC_LIMIT=50%",
];

const LIMIT: usize = 64 * MIB;

fn try_reserve_fails_at_the_limit_and_succeeds_after_frees() {
    let (held, mut wanted) = (Stamped::new(40 * MIB, 8, 1), vec![1u8]);
    assert!(wanted.try_reserve(30 * MIB).is_err());
    drop(held);
    wanted.try_reserve(30 * MIB).unwrap();
    assert!(wanted.try_reserve(LIMIT).is_err());
    let stats = stats();
    assert!(
        (40 * MIB..45 * MIB).contains(&stats.peak_occupied_bytes),
        "{stats}"
    );
    assert_eq!(stats.limit_bytes, Some(LIMIT));
    banditalloc::configure(|config| config.limit = None);
    wanted.try_reserve(LIMIT).unwrap();
    assert_eq!(wanted, [1]);
}

fn blocks_of_every_size_stay_within_the_limit() {
    let mut live = Vec::with_capacity(70_000);
    let baseline = rss();
    for size in [1000, MIB, 20_000, 100 * KIB, 7 * MIB, 1000] {
        live.extend(std::iter::from_fn(|| Stamped::try_new(size, 8, 3)));
        let held = live.len() * size;
        // What stays splits the free memory, so that the next size has to take fresh pages.
        let mut index = 0;
        live.retain(|block| (index % 50 == 49 && block.layout.size() == size, index += 1).0);
        assert_below!(LIMIT * 3 / 4, held);
    }
    assert!(stats().peak_occupied_bytes <= LIMIT);
    assert_below!(peak_rss(), baseline + LIMIT + 12 * MIB);
}

fn threads_share_the_limit() {
    let start = std::sync::Barrier::new(4);
    thread::scope(|scope| {
        for seed in 0..4 {
            let (start, mut live) = (&start, Vec::with_capacity(20_000));
            scope.spawn(move || {
                let mut rng = fastrand::Rng::with_seed(seed);
                start.wait();
                for _ in 0..10 {
                    live.extend(std::iter::from_fn(|| {
                        Stamped::try_new(rng.usize(1..80_000), 8, 3)
                    }));
                    rng.shuffle(&mut live);
                    live.truncate(live.len() / 3);
                }
            });
        }
    });
    let peak = stats().peak_occupied_bytes;
    // Threads that bring discarded pages back at the same moment may pass it by a batch each.
    assert!((LIMIT - MIB..=LIMIT + MIB).contains(&peak), "{peak}");
}

fn holes_in_spans_count_as_free() {
    let kept = Vec::from_iter(boxes::<1000>(50 * MIB).into_iter().step_by(64));
    let big = Stamped::new(40 * MIB, 8, 1);
    let refill = Vec::from_iter(std::iter::from_fn(|| Stamped::try_new(1000, 8, 2)).take(10_000));
    assert_eq!(refill.len(), 10_000);
    assert!(stats().peak_occupied_bytes <= LIMIT);
    drop((kept, big));
}

fn freed_blocks_beside_holes_are_reused() {
    for size in [200, 1000, 2000] {
        let fill = |live: &mut Vec<Stamped>, size| {
            live.extend(std::iter::from_fn(|| Stamped::try_new(size, 8, 3)));
        };
        let (mut live, mut filler) = (Vec::with_capacity(20_000), Vec::with_capacity(100_000));
        live.extend((0..20_000).map(|_| Stamped::new(size, 8, 1)));
        let mut index = 0;
        live.retain(|_| (index % 64 < 32, index += 1).0);
        banditalloc::purge();
        fill(&mut filler, 40_000);
        fill(&mut filler, size);
        // Every page that these leave still holds another block, so the limit gains no room.
        live.retain(|_| (index % 2 == 0, index += 1).0);
        let kept = live.len();
        fill(&mut live, size);
        filler.clear();
        assert_below!(4000, live.len() - kept);
    }
}

fn caches_shrink_near_the_limit() {
    let cached_after_bursts = || {
        (0..20).for_each(|_| drop(boxes::<1000>(MIB)));
        stats().cached_bytes
    };
    let _held = Stamped::new(58 * MIB, 8, 1);
    assert_below!(MIB / 2, cached_after_bursts());
    banditalloc::configure(|config| config.limit = Some(LIMIT));
    assert_below!(cached_after_bursts(), MIB / 4);
    banditalloc::configure(|config| config.limit = Some(2 * LIMIT));
    assert_below!(MIB / 2, cached_after_bursts());
}

#[cfg(target_os = "linux")]
fn a_percentage_is_of_the_available_memory() {
    let machine = crate::linux::status_of("/proc/meminfo", "MemTotal") * KIB;
    let limit = banditalloc::config().limit.unwrap();
    assert!(
        (64 * MIB..=machine / 2).contains(&limit),
        "{limit} of {machine}"
    );
}
