//! The ring arena, through its public interface.

use banditalloc::ring::{ALIGN, Block, Ring, RingError};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{mem, thread};

#[global_allocator]
static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;

/// The model is an owner for each 64 bytes: a block, or the gap that a block skipped to wrap.
#[test]
fn matches_a_naive_model_under_release_in_any_order() {
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let units = rng.usize(1..40);
        let ring = Ring::new(units * ALIGN).unwrap();
        let base = ring.try_alloc::<u8>(units * ALIGN).unwrap().as_ptr().addr();
        assert_eq!(base % 64, 0);
        let mut owners = vec![None; units];
        let mut head = units;
        let mut live = Vec::<(u32, Block<u32>)>::new();
        for id in 0..500 {
            while !live.is_empty() && rng.bool() {
                let (id, block) = live.remove(rng.usize(..live.len()));
                assert!(block.iter().all(|&item| item == id));
            }
            let oldest = live.first().map_or(id, |&(id, _)| id);
            let len = rng.usize(..=units * ALIGN / 4) / rng.usize(1..10);
            let size = (len * 4).div_ceil(ALIGN).max(1);
            let start = if head + size > units { 0 } else { head };
            let gap = if start == head { 0..0 } else { head..units };
            let is_free = |unit: usize| owners[unit].is_none_or(|owner| owner < oldest);
            let fits = gap.clone().chain(start..start + size).all(is_free);
            match ring.try_alloc(len) {
                Ok(mut block) => {
                    assert!(fits, "seed {seed}");
                    assert_eq!(block.as_ptr().addr(), base + start * ALIGN);
                    assert_eq!(block.len(), len);
                    let mut size = size;
                    if rng.u8(..4) == 0 {
                        block.truncate(rng.usize(..=len + 1));
                        if rng.bool() {
                            ring.shrink_to_fit(&mut block);
                            size = (block.len() * 4).div_ceil(ALIGN).max(1);
                        }
                    }
                    if let Some((_, older)) = live.last_mut() {
                        let len = older.len();
                        older.truncate(len - len / 8);
                        ring.shrink_to_fit(older);
                    }
                    for _ in 0..rng.usize(..3) {
                        block = ring.share(block);
                    }
                    owners[gap].fill(id.checked_sub(1));
                    owners[start..start + size].fill(Some(id));
                    head = start + size;
                    live.push((id, block.init(id)));
                }
                Err(error) => {
                    assert!(!fits, "seed {seed}");
                    let needed = size * ALIGN;
                    assert_eq!(error, RingError::Full { needed });
                }
            }
        }
        drop(live);
        assert_eq!(ring.used(), 0);
    }
}

#[test]
fn refuses_what_can_never_fit() {
    let ring = Ring::new(100).unwrap();
    assert_eq!(ring.capacity(), 128);
    let too_large = |needed| RingError::TooLarge {
        needed,
        capacity: 128,
    };
    assert_eq!(ring.alloc::<u8>(129).unwrap_err(), too_large(192));
    for len in [usize::MAX, usize::MAX / 8 + 1, usize::MAX / 8] {
        assert_eq!(ring.alloc::<u64>(len).unwrap_err(), too_large(usize::MAX));
    }
    assert!(too_large(192).to_string().contains("192 bytes"));
    assert_eq!(ring.alloc::<()>(usize::MAX).unwrap().len(), usize::MAX);
    assert_eq!(ring.alloc::<u8>(128).unwrap().len(), 128);
    for requested in [0, usize::MAX / 2, usize::MAX] {
        let refused = RingError::Capacity { requested };
        assert_eq!(Ring::new(requested).unwrap_err(), refused);
    }
}

#[test]
fn a_leaked_block_holds_the_tail_until_a_reset() {
    for earlier in 0..10 {
        let mut ring = Ring::new(4 * ALIGN).unwrap();
        (0..earlier).for_each(|_| drop(ring.try_alloc::<u8>(1).unwrap()));
        mem::forget(ring.try_alloc::<u8>(1).unwrap());
        assert_eq!(
            (0..9).filter(|_| ring.try_alloc::<u8>(1).is_ok()).count(),
            3
        );
        ring.reset();
        // Releases from before the reset must not free the blocks made after it.
        let mut blocks: Vec<_> = (0..4).map(|_| ring.try_alloc::<u8>(1).unwrap()).collect();
        for left in (1..=4).rev() {
            assert_eq!(ring.used(), left * ALIGN);
            blocks.remove(0);
        }
    }
}

/// A reset may find live, leaked and released blocks in one lap or two.
#[test]
fn a_reset_ring_behaves_as_a_new_one() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut ring = Ring::new(24 * ALIGN).unwrap();
    for _ in 0..500 {
        let new = Ring::new(ring.capacity()).unwrap();
        let mut live = Vec::new();
        for _ in 0..rng.usize(..100) {
            let len = rng.usize(..4 * ALIGN) / rng.usize(1..4);
            let blocks = [&ring, &new].map(|ring| ring.try_alloc::<u8>(len));
            assert_eq!(blocks[0].is_ok(), blocks[1].is_ok());
            live.push(blocks);
            if live.len() > 8 {
                drop(live.remove(rng.usize(..4)));
            }
            if rng.u8(..16) == 0 {
                assert_eq!(ring.used(), new.used());
            }
        }
        live.into_iter()
            .filter(|_| rng.bool())
            .for_each(mem::forget);
        ring.reset();
    }
}

#[test]
fn a_panic_while_writing_releases_the_block() {
    let ring = Ring::new(64).unwrap();
    let fill = || ring.alloc(2).unwrap().init_with(|index| [1_u8][index]);
    assert!(catch_unwind(AssertUnwindSafe(fill)).is_err());
    let copy = || ring.try_alloc(2).unwrap().init_from(b"three");
    assert!(catch_unwind(AssertUnwindSafe(copy)).is_err());
    assert_eq!(ring.used(), 0);
}

#[test]
fn a_full_ring_holds_the_producer_back() {
    let mut ring = Ring::new(1024).unwrap();
    let ring = &mut ring;
    let (senders, receivers): (Vec<_>, Vec<_>) = (0..2).map(|_| mpsc::channel()).unzip();
    let received: usize = thread::scope(|threads| {
        threads.spawn(move || {
            let ring: &Ring = ring;
            let mut rng = fastrand::Rng::with_seed(1);
            for id in 0..20_000_u32 {
                let block = ring.alloc(rng.usize(..=100)).unwrap().init(id);
                senders[rng.usize(..2)].send((id, block)).unwrap();
            }
        });
        let check = |(id, block): &(u32, Block<u32>)| {
            if id % 4000 == 0 {
                // Long enough to put the producer to sleep.
                thread::sleep(Duration::from_millis(5));
            }
            assert!(block.iter().all(|item| item == id));
        };
        let consume = |receiver: mpsc::Receiver<_>| {
            threads.spawn(move || receiver.into_iter().inspect(check).count())
        };
        let consumers: Vec<_> = receivers.into_iter().map(consume).collect();
        consumers.into_iter().map(|c| c.join().unwrap()).sum()
    });
    assert_eq!(received, 20_000);
}

#[test]
fn a_producer_gives_up_on_a_dead_consumer_and_can_go_on() {
    let ring = Ring::new(4 * ALIGN).unwrap();
    let (sender, unread) = mpsc::channel();
    let patience = Duration::from_millis(20);
    for id in 0..4_u8 {
        let block = ring.alloc_timeout(1, Duration::ZERO).unwrap().init(id);
        let block = if id == 0 { block } else { ring.share(block) };
        sender.send(block).unwrap();
    }
    // Giving up must not make the block in the way look released, whether owned or not.
    for left in (1..=4).rev() {
        for timeout in [Duration::ZERO, patience] {
            let start = Instant::now();
            let refusal = ring.alloc_timeout::<u8>(4 * ALIGN, timeout).unwrap_err();
            assert_eq!(refusal, RingError::Full { needed: 4 * ALIGN });
            assert!(start.elapsed() >= timeout);
            assert_eq!(ring.used(), left * ALIGN);
        }
        drop(unread.recv().unwrap());
    }
    assert!(ring.alloc_timeout::<u8>(4 * ALIGN, patience).is_ok());
    let too_large = ring.alloc_timeout::<u8>(1000, Duration::MAX);
    assert!(matches!(too_large, Err(RingError::TooLarge { .. })));
}

#[test]
fn owned_blocks_cross_to_a_spawned_thread_and_outlive_the_ring() {
    let ring = Ring::new(1024).unwrap();
    let (sender, receiver) = mpsc::channel::<(u32, Block<u32>)>();
    let consumer = thread::spawn(move || {
        let check = |(id, block): &(u32, Block<u32>)| {
            if id % 4000 == 3999 {
                thread::sleep(Duration::from_millis(5));
            }
            assert!(block.iter().all(|item| item == id));
        };
        receiver.into_iter().inspect(check).count()
    });
    for id in 0..20_000 {
        let timeout = [Duration::MAX, Duration::from_secs(600)][id as usize % 2];
        let block = ring.alloc_timeout(id as usize % 100, timeout).unwrap();
        sender.send((id, ring.share(block).init(id))).unwrap();
    }
    drop((ring, sender));
    assert_eq!(consumer.join().unwrap(), 20_000);
}

#[test]
fn a_reset_leaves_owned_blocks_their_memory() {
    let mut ring = Ring::new(2 * ALIGN).unwrap();
    let mut kept = ring.share(ring.alloc(2 * ALIGN).unwrap().init(1_u8));
    ring.reset();
    let whole = ring.share(ring.try_alloc(2 * ALIGN).unwrap().init(2_u8));
    assert_eq!(kept.as_mut(), [1; 2 * ALIGN]);
    kept.truncate(1);
    ring.shrink_to_fit(&mut kept);
    drop(kept);
    assert_eq!(ring.used(), 2 * ALIGN);
    let place = whole.as_ptr();
    drop(whole);
    ring.reset();
    assert_eq!(ring.try_alloc(1).unwrap().init(0).as_ptr(), place);
}

#[test]
fn the_last_of_a_ring_and_its_owned_blocks_frees_the_memory() {
    const SIZE: usize = 256 << 20;
    let rings_alive = || banditalloc::stats().in_use_bytes / SIZE;
    let ring = Ring::new(SIZE).unwrap();
    let [first, second] = [(); 2].map(|()| ring.share(ring.alloc::<u8>(1).unwrap()));
    drop((ring.share(first), ring));
    assert_eq!(rings_alive(), 1);
    drop(second);
    assert_eq!(rings_alive(), 0);
}

#[test]
fn a_ring_neither_shares_nor_shrinks_for_the_block_of_another() {
    let [ours, theirs] = [(); 2].map(|()| Ring::new(4 * ALIGN).unwrap());
    let _newest = ours.alloc::<u8>(2 * ALIGN).unwrap();
    let mut foreign = theirs.alloc::<u8>(2 * ALIGN).unwrap();
    foreign.truncate(0);
    ours.shrink_to_fit(&mut foreign);
    assert!(catch_unwind(AssertUnwindSafe(|| ours.share(foreign))).is_err());
    let mut owned = ours.share(theirs.share(theirs.alloc::<u8>(2 * ALIGN).unwrap()));
    owned.truncate(0);
    ours.shrink_to_fit(&mut owned);
    assert_eq!([ours.used(), theirs.used()], [2 * ALIGN; 2]);
    drop(owned);
    assert_eq!([ours.used(), theirs.used()], [2 * ALIGN, 0]);
}
