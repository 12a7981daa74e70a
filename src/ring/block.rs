//! A block before and after it is written.

use super::releases::Lease;
use std::fmt;
use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

/// A slice in a [`Ring`](super::Ring). Dropping it, on any thread, releases its space.
///
/// A ring hands out `Block<MaybeUninit<T>>`; filling that gives a `Block<T>`.
pub struct Block<'ring, T> {
    items: NonNull<[T]>,
    lease: Lease<'ring>,
}

// SAFETY: a block owns its items as a `Box` does, and a lease is `Send`.
unsafe impl<T: Send> Send for Block<'_, T> {}
// SAFETY: a shared block gives out only `&[T]`.
unsafe impl<T: Sync> Sync for Block<'_, T> {}

impl<'ring, T: Copy> Block<'ring, MaybeUninit<T>> {
    /// # Safety
    /// `items` is aligned, and nothing else uses it until `lease` is dropped.
    #[inline]
    pub(super) unsafe fn new(items: NonNull<[MaybeUninit<T>]>, lease: Lease<'ring>) -> Self {
        Self { items, lease }
    }

    /// Sets every item to `value`.
    #[inline]
    pub fn init(self, value: T) -> Block<'ring, T> {
        self.init_with(|_| value)
    }

    /// Sets each item to `item(index)`.
    #[inline]
    pub fn init_with(mut self, mut item: impl FnMut(usize) -> T) -> Block<'ring, T> {
        for (index, place) in self.iter_mut().enumerate() {
            place.write(item(index));
        }
        // SAFETY: the loop wrote every item.
        unsafe { self.assume_init() }
    }

    /// Copies `source` into the block.
    ///
    /// # Panics
    /// If the lengths differ.
    #[inline]
    #[track_caller]
    pub fn init_from(mut self, source: &[T]) -> Block<'ring, T> {
        self.write_copy_of_slice(source);
        // SAFETY: the copy wrote every item.
        unsafe { self.assume_init() }
    }

    /// Declares the block written, for code that fills it in place.
    ///
    /// # Safety
    /// Every item has been initialised.
    #[inline]
    pub unsafe fn assume_init(self) -> Block<'ring, T> {
        Block {
            items: NonNull::slice_from_raw_parts(self.items.cast(), self.items.len()),
            lease: self.lease,
        }
    }
}

impl<T> Deref for Block<'_, T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: the lease keeps the items ours, and they are valid as `T`.
        unsafe { self.items.as_ref() }
    }
}

impl<T> DerefMut for Block<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and the borrow is unique.
        unsafe { self.items.as_mut() }
    }
}

impl<T: fmt::Debug> fmt::Debug for Block<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}
