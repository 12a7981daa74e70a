//! A block before and after it is written.

use super::lease::Lease;
use super::storage::Storage;
use std::fmt;
use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

/// A slice in a [`Ring`](super::Ring). Dropping it, on any thread, releases its space.
///
/// A ring hands out `Block<MaybeUninit<T>>`; filling that gives a `Block<T>`. A block borrows its
/// ring until it is passed to [`Ring::share`](super::Ring::share).
pub struct Block<'ring, T> {
    items: NonNull<[T]>,
    pub(super) lease: Lease<'ring>,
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

impl<T> Block<'_, T> {
    /// `None` if the block borrows another storage.
    pub(super) fn into_owner(self, storage: &Storage) -> Option<Block<'static, T>> {
        Some(Block {
            items: self.items,
            lease: self.lease.into_owner(storage)?,
        })
    }

    /// Keeps the first `len` items, or all if there are no more. The block keeps its space, unless
    /// [`Ring::shrink_to_fit`](super::Ring::shrink_to_fit) takes it back.
    ///
    /// ```
    /// use std::io::Read;
    ///
    /// let ring = banditalloc::ring::Ring::new(4096)?;
    /// let mut block = ring.alloc(1500)?.init(0);
    /// let len = (&b"short"[..]).read(&mut block)?;
    /// block.truncate(len);
    /// assert_eq!(*block, *b"short");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.items = NonNull::slice_from_raw_parts(self.items.cast(), len.min(self.items.len()));
    }
}

/// Gives whatever the slice gives, as a call through [`Deref`] would.
impl<T, U: ?Sized> AsRef<U> for Block<'_, T>
where
    [T]: AsRef<U>,
{
    #[inline]
    fn as_ref(&self) -> &U {
        (**self).as_ref()
    }
}

impl<T, U: ?Sized> AsMut<U> for Block<'_, T>
where
    [T]: AsMut<U>,
{
    #[inline]
    fn as_mut(&mut self) -> &mut U {
        (**self).as_mut()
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
