//! A block's space is reused only after everything its last owner did.

use super::{ALIGN, Ring};
use loom::sync::atomic::AtomicU32;
use loom::{cell::UnsafeCell, thread};
use std::rc::Rc;
use std::time::Duration;

/// A nap may end without a wake-up, and here each one does. It leaves the mark alone: loom does
/// not order an exchange against a racing store, and would let the sleeper miss that for ever.
pub(super) fn sleep_on(_: &AtomicU32, _: Duration) {
    thread::yield_now();
}

pub(super) fn wake_one(_: &AtomicU32) {}

#[test]
fn space_is_handed_back_after_releases_in_any_order() {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(2);
    model.check(|| {
        let ring = Box::into_raw(Box::new(Ring::new(2 * ALIGN).unwrap()));
        // SAFETY: it is freed below, after the threads that hold its blocks are joined.
        let borrowed: &'static Ring = unsafe { &*ring };
        // Loom cannot see the ring's bytes, so a cell stands for each block's contents.
        let holders = [(); 2].map(|()| {
            let block = borrowed.try_alloc::<u8>(1).unwrap();
            let contents = Rc::new(UnsafeCell::new(()));
            let theirs = contents.clone();
            let holder = thread::spawn(move || {
                theirs.with_mut(|_| ());
                drop(block);
            });
            (contents, holder)
        });
        let whole = borrowed.alloc::<u8>(2 * ALIGN).unwrap();
        for (contents, _) in &holders {
            contents.with_mut(|_| ());
        }
        drop(whole);
        assert_eq!(borrowed.used(), 0);
        for (_, holder) in holders {
            holder.join().unwrap();
        }
        // SAFETY: it came from a box, and no block is left.
        drop(unsafe { Box::from_raw(ring) });
    });
}

/// A reset may reuse the space only of owned blocks that are gone, and the last share frees it.
#[test]
fn an_owned_block_races_with_a_reset_and_with_the_end_of_its_ring() {
    loom::model(|| {
        let mut ring = Ring::new(ALIGN).unwrap();
        let block = ring.share(ring.try_alloc::<u8>(1).unwrap());
        let (place, contents) = (block.as_ptr(), Rc::new(UnsafeCell::new(())));
        let theirs = contents.clone();
        let holder = thread::spawn(move || {
            theirs.with_mut(|_| ());
            drop(block);
        });
        ring.reset();
        if ring.try_alloc::<u8>(1).unwrap().as_ptr() == place {
            contents.with_mut(|_| ());
        }
        drop(ring);
        holder.join().unwrap();
    });
}
