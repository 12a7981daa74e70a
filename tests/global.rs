//! The `GlobalAlloc` contract, on one thread and on many.

#[cfg(feature = "allocator-api2")]
#[path = "support/allocator_api.rs"]
mod allocator_api;
mod support;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use std::sync::Mutex;
use std::thread;
use support::{KIB, MIB, Stamped};

#[test]
fn every_alignment_holds_through_alloc_zeroed_grow_and_shrink() {
    for align in (0..=30).map(|shift| 1usize << shift) {
        // Beyond a few MiB only the alignment is new; `vast_blocks` covers such sizes.
        let near = align.min(4 * MIB);
        for size in [1, near - 1, near, near + 1, 3 * near] {
            for stamp in [0, 0xA5].into_iter().filter(|_| size > 0) {
                let mut block = Stamped::new(size, align, stamp);
                for new_size in [size + 1, 2 * size + 40 * KIB, size, size.div_ceil(2), 1] {
                    block.check();
                    assert!(block.resize(new_size));
                }
            }
        }
    }
}

#[test]
#[cfg_attr(target_pointer_width = "32", ignore = "needs more address space")]
fn vast_blocks_are_aligned_to_their_own_size() {
    for align in (23..=30).map(|shift| 1usize << shift) {
        let mut block = Stamped::new(align - 1, align, 0);
        for size in [align, align + 1, 100] {
            assert!(block.resize(size));
            assert!(block.start.addr().is_multiple_of(align));
        }
    }
}

#[test]
#[cfg_attr(target_pointer_width = "32", ignore = "2 GiB may well be available")]
fn impossible_sizes_give_null_and_keep_the_old_block() {
    for align in [1, 8, 4 * KIB, MIB] {
        for size in [
            isize::MAX as usize + 1 - align,
            isize::MAX as usize - 2 * MIB,
        ] {
            assert!(Stamped::try_new(size, align, 0).is_none());
            assert!(Stamped::try_new(size, align, 1).is_none());
            for old_size in [24, MIB] {
                assert!(!Stamped::new(old_size, align, 7).resize(size));
            }
        }
    }
}

fn size() -> impl Strategy<Value = usize> {
    prop_oneof![8 => 1..200usize, 4 => 1..40 * KIB, 1 => 1..2 * MIB]
}

proptest! {
    #![proptest_config(Config {
        cases: 100,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn live_blocks_never_overlap_and_keep_their_contents(
        steps in prop::collection::vec((0..10u8, size(), 0..17u32, any::<u8>()), 1..400),
    ) {
        let mut live: Vec<Stamped> = Vec::new();
        for (action, size, shift, byte) in steps {
            let pick = usize::from(byte) % live.len().max(1);
            match action {
                0 | 1 if !live.is_empty() => drop(live.swap_remove(pick)),
                2 | 3 if !live.is_empty() => prop_assert!(live[pick].resize(size)),
                4 if byte < 8 => banditalloc::purge(),
                5 => live.push(Stamped::new(size, 1 << shift, 0)),
                _ => live.push(Stamped::new(size, 1 << (shift % 5), byte)),
            }
        }
        live.sort_by_key(|block| block.start);
        for pair in live.windows(2) {
            prop_assert!(pair[0].start.addr() + pair[0].layout.size() <= pair[1].start.addr());
        }
        prop_assert_eq!(banditalloc::verify(), Ok(()));
    }
}

fn churn(seed: u64, exchange: &[Mutex<Vec<Stamped>>]) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut mine: Vec<Stamped> = Vec::new();
    let is_emulated = std::env::var_os("QEMU").is_some();
    for _ in 0..if is_emulated { 12 } else { 60 } {
        let limit = rng
            .choice([16, 64, 64, 512, 4 * KIB, 40 * KIB, MIB])
            .unwrap();
        for _ in 0..rng.usize(..(4 * MIB / limit).min(3000)) {
            mine.push(Stamped::new(
                rng.usize(1..=limit),
                1 << rng.u32(..5),
                rng.u8(..),
            ));
        }
        for block in mine.iter_mut().rev().step_by(17).take(50) {
            assert!(block.resize(rng.usize(1..=2 * limit)));
        }
        if rng.bool() {
            rng.shuffle(&mut mine);
        }
        mine.truncate(rng.usize(..=mine.len()));
        std::mem::swap(
            &mut mine,
            &mut exchange[rng.usize(..exchange.len())].lock().unwrap(),
        );
        match rng.u32(..30) {
            0 => banditalloc::purge(),
            1 | 2 => assert_eq!(banditalloc::verify(), Ok(())),
            _ => {}
        }
    }
}

/// Threads that stop and go on fast paths, while two others take their caches as often as they can.
#[test]
fn collected_caches_never_share_a_block() {
    let rounds = if std::env::var_os("QEMU").is_some() {
        300
    } else {
        3000
    };
    let work = |stamp: u8| {
        let (mut rng, mut held) = (fastrand::Rng::with_seed(stamp.into()), Vec::new());
        for _ in 0..rounds {
            for _ in 0..rng.usize(..100) {
                match rng.bool() {
                    true => held.push(Stamped::new(16 << rng.u32(..3), 8, stamp)),
                    false => drop(held.pop()),
                }
            }
            thread::sleep(std::time::Duration::from_micros(
                rng.u64(..2) * rng.u64(..300),
            ));
        }
    };
    thread::scope(|scope| {
        let workers = [1, 2, 3, 4, 5, 6].map(|stamp| scope.spawn(move || work(stamp)));
        let collect = || {
            while !workers.iter().all(|worker| worker.is_finished()) {
                banditalloc::purge();
            }
        };
        thread::scope(|scope| {
            scope.spawn(collect);
            collect();
        });
    });
    assert_eq!(banditalloc::verify(), Ok(()));
}

#[test]
fn blocks_move_between_threads_under_the_checker() {
    let exchange = [(); 5].map(|()| Mutex::new(Vec::new()));
    for (generation, threads) in [2, 20, 4, 8].into_iter().enumerate() {
        thread::scope(|scope| {
            for index in 0..threads {
                let exchange = &exchange;
                scope.spawn(move || churn(generation as u64 * 100 + index, exchange));
            }
        });
        assert_eq!(banditalloc::verify(), Ok(()));
    }
}
