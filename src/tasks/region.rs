//! Names for memory that the runtime orders access to.

use super::footprint::Footprint;
use super::map::{Access, Group};
use super::sealed::Sealed;
use super::tile::{RawTile, Tile, TileMut};
use super::{Error, View};
use std::marker::PhantomData;
use std::ops::Range;
use std::ptr::NonNull;

/// Which runtime orders a buffer, and where in its map.
#[derive(Clone, Copy, Debug)]
pub(super) struct Origin {
    pub(super) runtime: usize,
    pub(super) group: Group,
}

/// A region with its type erased.
#[derive(Clone, Copy, Debug)]
pub struct Claim {
    origin: Origin,
    footprint: Footprint,
}

impl Claim {
    /// What `runtime` must order, if anything.
    #[inline]
    pub(super) fn access(self, runtime: usize, writes: bool) -> Result<Option<Access>, Error> {
        if self.origin.runtime != runtime {
            return Err(Error::ForeignRegion);
        }
        Ok((self.footprint.span() > 0).then_some(Access {
            footprint: self.footprint,
            group: self.origin.group,
            writes,
        }))
    }
}

/// Ties a region to its scope or run, and is invariant in `T` because regions are written.
type Lease<'a, T> = PhantomData<(&'a (), *mut T)>;

/// A run of items in a [lent](super::Orchestrator::lend) slice or in a task's [output](super::New).
///
/// It is only a name: tasks and [`Scope::read`](super::Scope::read) reach the items.
#[derive(Debug)]
pub struct Region<'a, T> {
    items: NonNull<[T]>,
    origin: Origin,
    lease: Lease<'a, T>,
}

/// A rectangle of a [`Region`], which tasks see as a [`Tile`] or [`TileMut`].
#[derive(Debug)]
pub struct TileRegion<'a, T> {
    raw: RawTile<T>,
    origin: Origin,
    lease: Lease<'a, T>,
}

impl<T> Clone for Region<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Region<'_, T> {}

impl<T> Clone for TileRegion<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for TileRegion<'_, T> {}

impl<'a, T> Region<'a, T> {
    /// # Safety
    /// The items are used only through the origin's runtime, and stay allocated for `'a` and
    /// until the tasks that name them are done. They are initialised, or will be by a task that
    /// is already claiming them.
    #[inline]
    pub(super) unsafe fn new(items: NonNull<[T]>, origin: Origin) -> Self {
        // Items are told apart by address.
        const { assert!(size_of::<T>() > 0, "a region's items cannot be zero-sized") };
        Self {
            items,
            origin,
            lease: PhantomData,
        }
    }

    /// The number of items.
    pub fn len(&self) -> usize {
        self.items.len()
    }

    /// Whether there are no items.
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// The items in `range`.
    ///
    /// # Panics
    /// If the range is not within the region.
    #[inline]
    #[track_caller]
    pub fn slice(self, range: Range<usize>) -> Self {
        let (Range { start, end }, len) = (range, self.len());
        assert!(
            start <= end && end <= len,
            "{start}..{end} is not within a region of {len} items"
        );
        // SAFETY: the range is within the region, which is still allocated.
        let first = unsafe { self.items.cast().add(start) };
        let items = NonNull::slice_from_raw_parts(first, end - start);
        Self { items, ..self }
    }

    /// Picks `rows` and `cols` of the region, taken as a row-major matrix `width` items wide.
    ///
    /// # Panics
    /// If the rectangle is not within the matrix.
    #[track_caller]
    pub fn tile(self, width: usize, rows: Range<usize>, cols: Range<usize>) -> TileRegion<'a, T> {
        TileRegion {
            // SAFETY: the region is still allocated.
            raw: unsafe { RawTile::new(self.items, width, rows, cols) },
            origin: self.origin,
            lease: PhantomData,
        }
    }
}

/// Something a task can read: a [`Region`], a [`TileRegion`], or a shared slice or [`Tile`] that
/// outlives the run. Nothing can write those last two, so they cost no tracking.
pub trait Source<'run>: Sealed {
    /// What a reader sees.
    type Shared: View;

    #[doc(hidden)]
    fn claim(&self) -> Option<Claim>;

    #[doc(hidden)]
    fn raw(&self) -> <Self::Shared as View>::Raw;
}

/// Something a task can write: a [`Region`] or a [`TileRegion`].
pub trait Target<'run>: Source<'run> {
    /// The type of its items.
    type Item;
    /// What a writer sees.
    type Unique: View<Raw = <Self::Shared as View>::Raw>;

    #[doc(hidden)]
    fn fill_with(view: <Self::Unique as View>::At<'_>, item: impl Fn() -> Self::Item);
}

impl<T> Sealed for Region<'_, T> {}
impl<T> Sealed for TileRegion<'_, T> {}

impl<T: Send + Sync + 'static> Source<'_> for Region<'_, T> {
    type Shared = &'static [T];

    #[inline]
    fn claim(&self) -> Option<Claim> {
        Some(Claim {
            origin: self.origin,
            footprint: Footprint::solid(self.items.addr().get(), self.len() * size_of::<T>()),
        })
    }

    fn raw(&self) -> NonNull<[T]> {
        self.items
    }
}

impl<T: Send + Sync + 'static> Target<'_> for Region<'_, T> {
    type Item = T;
    type Unique = &'static mut [T];

    fn fill_with(view: <Self::Unique as View>::At<'_>, item: impl Fn() -> T) {
        view.fill_with(item);
    }
}

impl<T: Send + Sync + 'static> Source<'_> for TileRegion<'_, T> {
    type Shared = Tile<'static, T>;

    #[inline]
    fn claim(&self) -> Option<Claim> {
        Some(Claim {
            origin: self.origin,
            footprint: self.raw.footprint(),
        })
    }

    fn raw(&self) -> RawTile<T> {
        self.raw
    }
}

impl<T: Send + Sync + 'static> Target<'_> for TileRegion<'_, T> {
    type Item = T;
    type Unique = TileMut<'static, T>;

    fn fill_with(mut view: <Self::Unique as View>::At<'_>, item: impl Fn() -> T) {
        view.rows_mut().for_each(|row| row.fill_with(&item));
    }
}

impl<'run, 'a: 'run, T: Send + Sync + 'static> Source<'run> for &'a [T] {
    type Shared = &'static [T];

    fn claim(&self) -> Option<Claim> {
        None
    }

    fn raw(&self) -> NonNull<[T]> {
        NonNull::from(*self)
    }
}

impl<'run, 'a: 'run, T: Send + Sync + 'static> Source<'run> for Tile<'a, T> {
    type Shared = Tile<'static, T>;

    fn claim(&self) -> Option<Claim> {
        None
    }

    fn raw(&self) -> RawTile<T> {
        self.raw
    }
}
