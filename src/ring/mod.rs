//! A bounded arena for buffers that die roughly in the order they were made.
//!
//! Allocating bumps the head of a [`Ring`]. Dropping a [`Block`], in any order and on any thread,
//! releases it, and the tail follows the oldest block that is still live.
//!
//! ```
//! use banditalloc::ring::Ring;
//! use std::{sync::mpsc, thread};
//!
//! let ring = Ring::new(4096)?;
//! let total = thread::scope(|threads| {
//!     let (sender, receiver) = mpsc::channel();
//!     let consumer = threads.spawn(|| {
//!         let sum = |block: banditalloc::ring::Block<u64>| block.iter().sum::<u64>();
//!         receiver.into_iter().map(sum).sum::<u64>()
//!     });
//!     for frame in 0..1000 {
//!         // Waits whenever the consumer is 4 KiB behind.
//!         sender.send(ring.alloc(100).unwrap().init(frame)).unwrap();
//!     }
//!     drop(sender);
//!     consumer.join().unwrap()
//! });
//! assert_eq!(total, 100 * 999 * 1000 / 2);
//! # Ok::<(), banditalloc::ring::RingError>(())
//! ```
//!
//! # What does not compile
//!
//! Reading a block before it is written:
//!
//! ```compile_fail,E0308
//! let ring = banditalloc::ring::Ring::new(64).unwrap();
//! let first: u8 = ring.alloc::<u8>(1).unwrap()[0];
//! ```
//!
//! Using a block after its release:
//!
//! ```compile_fail,E0505
//! let ring = banditalloc::ring::Ring::new(64).unwrap();
//! let block = ring.alloc(1).unwrap().init(0_u8);
//! let items = &block[..];
//! drop(block);
//! assert_eq!(items, [0]);
//! ```
//!
//! Keeping a block that is not [owned](Ring::share) across a reset, or longer than its ring:
//!
//! ```compile_fail,E0502
//! let mut ring = banditalloc::ring::Ring::new(64).unwrap();
//! let block = ring.alloc(1).unwrap().init(0_u8);
//! ring.reset();
//! ```
//!
//! Items aligned to more than [`ALIGN`]:
//!
//! ```compile_fail,E0080
//! #[derive(Clone, Copy)]
//! #[repr(align(128))]
//! struct Wide(u8);
//! let _ = banditalloc::ring::Ring::new(256).unwrap().alloc::<Wide>(1);
//! ```
//!
//! Allocating from two threads:
//!
//! ```compile_fail,E0277
//! let ring = banditalloc::ring::Ring::new(64).unwrap();
//! std::thread::scope(|threads| {
//!     threads.spawn(|| drop(ring.alloc::<u8>(1)));
//! });
//! ```

mod block;
mod error;
mod lease;
#[cfg(all(test, loom))]
mod loom_tests;
mod memory;
mod offsets;
mod releases;
mod storage;
pub(crate) mod wait;

pub use block::Block;
pub use error::RingError;
pub use memory::ALIGN;
pub(crate) use {memory::Memory, offsets::Offsets};

use crate::os::prefetch::prefetch;
use releases::Releases;
use std::cell::UnsafeCell;
use std::fmt;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::time::{Duration, Instant};
use wait::spin_until;

/// Block ends are kept in 32 bits. This is 128 GiB.
const MOST_UNITS: usize = 1 << 31;

/// The space that `len` items take, saturating.
#[inline]
pub(crate) fn padded_size<T>(len: usize) -> usize {
    const { assert!(align_of::<T>() <= ALIGN, "alignment is limited to 64") };
    let bytes = len.saturating_mul(size_of::<T>());
    bytes.checked_next_multiple_of(ALIGN).unwrap_or(usize::MAX)
}

/// A bounded arena of variable-size blocks. See the [module](self) for an example.
///
/// One thread at a time allocates: a ring is `Send` but not `Sync`. Its blocks are both.
pub struct Ring {
    offsets: UnsafeCell<Offsets>,
    releases: Releases,
}

impl Ring {
    /// Makes a ring of `capacity` bytes, rounded up to a multiple of [`ALIGN`].
    ///
    /// # Errors
    /// [`RingError::Capacity`] for zero, for more than 128 GiB, or if memory runs out.
    pub fn new(capacity: usize) -> Result<Self, RingError> {
        let refused = RingError::Capacity {
            requested: capacity,
        };
        if capacity.div_ceil(ALIGN) > MOST_UNITS {
            return Err(refused);
        }
        let memory = Memory::new(capacity)?;
        Ok(Self {
            offsets: UnsafeCell::new(Offsets::new(memory.len())),
            releases: Releases::new(memory).ok_or(refused)?,
        })
    }

    /// Allocates `len` items, sleeping until other threads have released enough.
    ///
    /// A thread that itself holds the block in the way would sleep for ever, as it would on a
    /// full channel that only it reads. Such code wants [`try_alloc`](Self::try_alloc), and code
    /// whose consumers may stop wants [`alloc_timeout`](Self::alloc_timeout).
    ///
    /// # Errors
    /// [`RingError::TooLarge`], at once, if the block is larger than the ring.
    #[inline]
    pub fn alloc<T: Copy>(&self, len: usize) -> Result<Block<'_, MaybeUninit<T>>, RingError> {
        self.alloc_with(len, |ring, size| ring.make_room_or_wait(size, None))
    }

    /// Allocates `len` items, sleeping for `timeout` at most until there is room.
    ///
    /// ```
    /// use banditalloc::ring::{Ring, RingError};
    /// use std::time::Duration;
    ///
    /// let ring = Ring::new(64)?;
    /// let _stuck = ring.alloc::<u8>(64)?;
    /// let late = ring.alloc_timeout::<u8>(64, Duration::from_millis(5));
    /// assert_eq!(late.unwrap_err(), RingError::Full { needed: 64 });
    /// # Ok::<(), RingError>(())
    /// ```
    ///
    /// # Errors
    /// [`RingError::Full`] once the time is up, and [`RingError::TooLarge`] at once.
    #[inline]
    pub fn alloc_timeout<T: Copy>(
        &self,
        len: usize,
        timeout: Duration,
    ) -> Result<Block<'_, MaybeUninit<T>>, RingError> {
        self.alloc_with(len, |ring, size| {
            ring.make_room_or_wait(size, Some(timeout))
        })
    }

    /// Allocates `len` items if there is room now.
    ///
    /// ```
    /// use banditalloc::ring::{Ring, RingError};
    ///
    /// let ring = Ring::new(128)?;
    /// let older = ring.try_alloc(5)?.init_from(b"older");
    /// let newer = ring.try_alloc(5)?.init_from(b"newer");
    /// drop(newer);
    /// assert_eq!(ring.try_alloc::<u8>(1).unwrap_err(), RingError::Full { needed: 64 });
    /// drop(older);
    /// assert_eq!(ring.try_alloc::<u8>(128)?.len(), 128);
    /// # Ok::<(), RingError>(())
    /// ```
    ///
    /// # Errors
    /// [`RingError::Full`] if there is none, [`RingError::TooLarge`] if there never will be.
    #[inline]
    pub fn try_alloc<T: Copy>(&self, len: usize) -> Result<Block<'_, MaybeUninit<T>>, RingError> {
        self.alloc_with(len, Self::make_room)
    }

    /// Gives a block its own share of the ring, so that it can go to a spawned thread or an async
    /// task, and outlive the ring. Nothing is copied or allocated.
    ///
    /// ```
    /// use banditalloc::ring::Ring;
    ///
    /// let ring = Ring::new(4096)?;
    /// let block = ring.share(ring.alloc(5)?.init_from(b"hello"));
    /// let consumer = std::thread::spawn(move || block.to_vec());
    /// let bytes = bytes::Bytes::from_owner(ring.share(ring.alloc(5)?.init_from(b"world")));
    /// drop(ring);
    /// assert_eq!(consumer.join().unwrap(), b"hello");
    /// assert_eq!(bytes, "world");
    /// # Ok::<(), banditalloc::ring::RingError>(())
    /// ```
    ///
    /// # Panics
    /// If the block borrows another ring.
    #[track_caller]
    pub fn share<T>(&self, block: Block<'_, T>) -> Block<'static, T> {
        (block.into_owner(self.releases.storage())).expect("the block borrows another ring")
    }

    /// Takes back the space that [`Block::truncate`] cut off, if `block` is the newest of this
    /// ring. Any other block keeps its space until it is dropped.
    ///
    /// ```
    /// let ring = banditalloc::ring::Ring::new(1 << 20)?;
    /// let mut packet = ring.alloc::<u8>(64 << 10)?;
    /// packet.truncate(100);
    /// ring.shrink_to_fit(&mut packet);
    /// assert_eq!(ring.used(), 128);
    /// # Ok::<(), banditalloc::ring::RingError>(())
    /// ```
    pub fn shrink_to_fit<T>(&self, block: &mut Block<'_, T>) {
        if self.releases.is_newest(&block.lease) {
            let start = block.as_ptr().addr() - self.releases.storage().bytes().addr().get();
            let end = start + padded_size::<T>(block.len()).max(ALIGN);
            self.with_offsets(|offsets| offsets.retract(end));
            // SAFETY: the head is now there, past the items.
            unsafe { block.lease.set_end((end / ALIGN) as u32) };
        }
    }

    /// The size of the ring in bytes.
    pub fn capacity(&self) -> usize {
        self.releases.storage().bytes().len()
    }

    /// The bytes from the oldest live block to the head.
    pub fn used(&self) -> usize {
        self.advance_tail();
        self.with_offsets(|offsets| offsets.used())
    }

    /// Empties the ring. This recovers blocks that were leaked with [`std::mem::forget`].
    ///
    /// If [owned](Ring::share) blocks are alive, they keep the old memory until the last is
    /// dropped, and the ring gets new memory.
    ///
    /// # Panics
    /// If it needs new memory and there is none. Then nothing changes.
    pub fn reset(&mut self) {
        if self.releases.clear() {
            *self.offsets.get_mut() = Offsets::new(self.capacity());
        } else {
            *self = Self::new(self.capacity()).unwrap_or_else(|error| panic!("{error}"));
        }
    }

    /// `change` must not reach for the ring.
    #[inline(always)]
    fn with_offsets<R>(&self, change: impl FnOnce(&mut Offsets) -> R) -> R {
        // SAFETY: the ring is not `Sync`, and these calls do not nest.
        change(unsafe { &mut *self.offsets.get() })
    }

    #[inline(always)]
    fn alloc_with<T: Copy>(
        &self,
        len: usize,
        make_room: impl FnOnce(&Self, usize) -> Result<usize, RingError>,
    ) -> Result<Block<'_, MaybeUninit<T>>, RingError> {
        // One comparison sends both an empty and an oversized request the slow way.
        let last_byte = len.saturating_mul(size_of::<T>()).wrapping_sub(1);
        let (start, size) = if last_byte < self.with_offsets(|offsets| offsets.room()) {
            let size = (last_byte | (ALIGN - 1)) + 1;
            (self.with_offsets(|offsets| offsets.bump(size)), size)
        } else {
            let size = padded_size::<T>(len).max(ALIGN);
            (make_room(self, size)?, size)
        };
        // SAFETY: `offsets` keeps blocks aligned, within the memory and apart, and its tail does
        // not pass this one until the lease is dropped. Each block of a lap takes a unit or more.
        unsafe {
            let base = self.releases.storage().bytes().cast::<u8>();
            // The next block will most likely start there.
            prefetch(base.add(start + size).as_ptr());
            let lease = self.releases.lease(((start + size) / ALIGN) as u32);
            let items = NonNull::slice_from_raw_parts(base.add(start).cast(), len);
            Ok(Block::new(items, lease))
        }
    }

    fn advance_tail(&self) {
        while let Some(end) = self.releases.collect() {
            self.with_offsets(|offsets| offsets.release_through(end as usize * ALIGN));
        }
    }

    #[cold]
    fn make_room(&self, needed: usize) -> Result<usize, RingError> {
        let capacity = self.capacity();
        if needed > capacity {
            return Err(RingError::TooLarge { needed, capacity });
        }
        self.advance_tail();
        let start = self.with_offsets(|offsets| offsets.reserve(needed, ALIGN));
        if start == Some(0) {
            self.releases.start_lap();
        }
        start.ok_or(RingError::Full { needed })
    }

    #[cold]
    fn make_room_or_wait(
        &self,
        needed: usize,
        timeout: Option<Duration>,
    ) -> Result<usize, RingError> {
        let attempt = || match self.make_room(needed) {
            Err(RingError::Full { .. }) => None,
            outcome => Some(outcome),
        };
        // The clock is read only by a call that has to wait.
        if let Some(outcome) = attempt() {
            return outcome;
        }
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let is_late = || deadline.is_some_and(|deadline| Instant::now() >= deadline);
        loop {
            let give_up = || is_late().then_some(Err(RingError::Full { needed }));
            if let Some(outcome) = spin_until(|| attempt().or_else(give_up)) {
                return outcome;
            }
            self.releases.wait_for_oldest(deadline);
        }
    }
}

impl fmt::Debug for Ring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ring")
            .field("capacity", &self.capacity())
            .field("used", &self.used())
            .finish()
    }
}
