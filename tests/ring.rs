//! The ring arena, through its public interface.

use banditalloc::ring::{ALIGN, Block, Ring, RingError};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;
use std::time::Duration;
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
                Ok(block) => {
                    assert!(fits, "seed {seed}");
                    assert_eq!(block.as_ptr().addr(), base + start * ALIGN);
                    assert_eq!(block.len(), len);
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
