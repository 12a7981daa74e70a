//! How a block, on any thread, tells the allocating side that it is gone.
//!
//! Each block has a mark. It is [`LIVE`] or [`AWAITED`] until the block is released, and then says
//! where the block ended, in units of the alignment.

use super::storage::{SIGN, Share, Storage};
use crate::sync::atomic::{AtomicU32, Ordering};
use std::marker::PhantomData;
use std::mem::{self, ManuallyDrop};
use std::ptr::{self, NonNull};
use std::time::Duration;

#[cfg(all(test, loom))]
pub(super) use super::loom_tests::{sleep_on, wake_one};
#[cfg(not(all(test, loom)))]
use crate::os::{wait, wake_one};

/// The mark of a live block, and of one that is yet to be made.
pub(super) const LIVE: u32 = 0;
/// Live, and the allocating side is in [`sleep_on`]. No block ends here.
const AWAITED: u32 = SIGN - 1;

/// Sleeps for `nap` at most, and asks the block's release to end that early.
#[cfg(not(all(test, loom)))]
pub(super) fn sleep_on(mark: &AtomicU32, nap: Duration) {
    let change = |from, to| mark.compare_exchange(from, to, Ordering::Relaxed, Ordering::Relaxed);
    if change(LIVE, AWAITED).is_ok() {
        wait(mark, AWAITED, Some(nap));
        // This fails if the block has been released.
        _ = change(AWAITED, LIVE);
    }
}

/// The right to a block's space. It borrows the storage for `'ring`, or owns a [`Share`] of it.
pub(super) struct Lease<'ring> {
    /// The block's mark, or for an owner the storage's sign. Reading that sends a release the slow
    /// way, as a waiter does, so leases that borrow pay nothing for those that own.
    word: NonNull<AtomicU32>,
    end: u32,
    /// For an owner, which mark is the block's.
    index: u32,
    storage: PhantomData<&'ring AtomicU32>,
}

impl<'ring> Lease<'ring> {
    /// # Safety
    /// `mark` is [`LIVE`] and has no other lease. `end` is from 1 to 2^31.
    #[inline]
    pub(super) unsafe fn new(mark: &'ring AtomicU32, end: u32) -> Self {
        Self {
            word: mark.into(),
            end,
            index: 0,
            storage: PhantomData,
        }
    }

    #[inline]
    fn word(&self) -> &AtomicU32 {
        // SAFETY: the borrow or the share keeps the storage.
        unsafe { self.word.as_ref() }
    }

    fn is_owner(&self) -> bool {
        self.word().load(Ordering::Relaxed) == SIGN
    }

    /// Which of the marks of `storage` is the block's, if any.
    pub(super) fn index_in(&self, storage: &Storage) -> Option<usize> {
        if ptr::eq(self.word(), storage.sign().as_ptr()) {
            return Some(self.index as usize);
        }
        storage.marks().element_offset(self.word())
    }

    /// # Safety
    /// The ring takes `end` to be where the block ends, and the block's items lie before it.
    pub(super) unsafe fn set_end(&mut self, end: u32) {
        self.end = end;
    }

    /// `None`, with the block released, if the lease borrows another storage.
    pub(super) fn into_owner(self, storage: &Storage) -> Option<Lease<'static>> {
        let (word, index) = match self.is_owner() {
            true => (self.word, self.index),
            false => {
                let index = self.index_in(storage)?;
                mem::forget(storage.share());
                (storage.sign(), index as u32)
            }
        };
        Some(Lease {
            word,
            end: ManuallyDrop::new(self).end,
            index,
            storage: PhantomData,
        })
    }
}

impl Drop for Lease<'_> {
    #[inline]
    fn drop(&mut self) {
        // A swap would cost more than the rest of a block's life. Without one, this can miss a
        // waiter that arrives at the same instant, so waiters only ever nap.
        if self.word().load(Ordering::Relaxed) == LIVE {
            self.word().store(self.end, Ordering::Release);
        } else {
            // SAFETY: these are the parts of a lease that is given up.
            unsafe { release_slowly(self.word, self.end, self.index) };
        }
    }
}

/// # Safety
/// The arguments are the fields of a lease, which is not used again.
#[cold]
unsafe fn release_slowly(word: NonNull<AtomicU32>, end: u32, index: u32) {
    // SAFETY: the borrow or the share keeps the storage, and the share is dropped last. A lease has
    // the sign only with a share that was forgotten for it, and with the index of its mark.
    unsafe {
        let is_owner = word.as_ref().load(Ordering::Relaxed) == SIGN;
        let share = is_owner.then(|| Share::from_sign(word));
        let mark = (share.as_ref()).map_or(word.as_ref(), |share| share.mark(index));
        let is_awaited = mark.load(Ordering::Relaxed) == AWAITED;
        mark.store(end, Ordering::Release);
        if is_awaited {
            wake_one(mark);
        }
    }
}
