//! Rectangles of a row-major slice, as a task sees them.

use super::footprint::Footprint;
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Index, IndexMut, Range};
use std::ptr::NonNull;

/// Where a rectangle lies. Its rows are within one slice and do not overlap.
#[derive(Debug)]
pub struct RawTile<T> {
    first: NonNull<T>,
    rows: usize,
    cols: usize,
    stride: usize,
}

impl<T> Clone for RawTile<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for RawTile<T> {}

impl<T> RawTile<T> {
    /// # Safety
    /// `items` lies within one live allocation.
    #[track_caller]
    pub(super) unsafe fn new(
        items: NonNull<[T]>,
        width: usize,
        rows: Range<usize>,
        cols: Range<usize>,
    ) -> Self {
        let height = items.len().checked_div(width).unwrap_or(0);
        assert!(
            rows.start <= rows.end
                && rows.end <= height
                && cols.start <= cols.end
                && cols.end <= width,
            "rows {rows:?} and columns {cols:?} are not within a {height} by {width} matrix"
        );
        let skipped = if rows.is_empty() {
            0
        } else {
            rows.start * width + cols.start
        };
        Self {
            // SAFETY: the assertion keeps it within `items`.
            first: unsafe { items.cast().add(skipped) },
            rows: rows.len(),
            cols: cols.len(),
            // With no columns, later rows could start past the end of the slice.
            stride: if cols.is_empty() || rows.is_empty() {
                0
            } else {
                width
            },
        }
    }

    #[inline]
    pub(super) fn footprint(&self) -> Footprint {
        let (start, item) = (self.first.addr().get(), size_of::<T>());
        let width = self.cols.min(self.stride) * item;
        Footprint::strided(start, self.rows, width, self.stride * item)
    }

    /// # Safety
    /// The slice is still allocated.
    #[inline]
    #[track_caller]
    unsafe fn row(&self, row: usize) -> NonNull<[T]> {
        assert!(row < self.rows, "no row {row} in a tile of {}", self.rows);
        // SAFETY: the row starts within the slice.
        NonNull::slice_from_raw_parts(unsafe { self.first.add(row * self.stride) }, self.cols)
    }
}

/// A rectangle to read. `tile[row]` is a slice, so `tile[row][col]` is an item.
pub struct Tile<'a, T> {
    pub(super) raw: RawTile<T>,
    items: PhantomData<&'a [T]>,
}

/// A rectangle to read and write. `tile[row]` is a slice, so `tile[row][col]` is an item.
pub struct TileMut<'a, T> {
    raw: RawTile<T>,
    items: PhantomData<&'a mut [T]>,
}

// SAFETY: it is a list of `&[T]`.
unsafe impl<T: Sync> Send for Tile<'_, T> {}
// SAFETY: it is a list of `&[T]`.
unsafe impl<T: Sync> Sync for Tile<'_, T> {}
// SAFETY: it is a list of `&mut [T]`.
unsafe impl<T: Send> Send for TileMut<'_, T> {}
// SAFETY: it is a list of `&mut [T]`.
unsafe impl<T: Sync> Sync for TileMut<'_, T> {}

impl<T> Clone for Tile<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Tile<'_, T> {}

impl<'a, T> Tile<'a, T> {
    /// Picks `rows` and `cols` of a row-major matrix that is `width` items wide.
    ///
    /// ```
    /// let tile = banditalloc::tasks::Tile::new(&[1, 2, 3, 4, 5, 6], 3, 0..2, 1..3);
    /// assert_eq!(tile[1], [5, 6]);
    /// ```
    ///
    /// # Panics
    /// If the rectangle is not within the matrix.
    #[track_caller]
    pub fn new(items: &'a [T], width: usize, rows: Range<usize>, cols: Range<usize>) -> Self {
        // SAFETY: the whole slice is borrowed for `'a`.
        unsafe { Self::from_raw(RawTile::new(items.into(), width, rows, cols)) }
    }

    /// # Safety
    /// The rows may be borrowed for `'a`.
    pub(super) unsafe fn from_raw(raw: RawTile<T>) -> Self {
        let items = PhantomData;
        Self { raw, items }
    }

    /// The number of rows and of columns.
    pub fn shape(&self) -> (usize, usize) {
        (self.raw.rows, self.raw.cols)
    }

    /// The rows, from the top.
    pub fn rows(&self) -> impl ExactSizeIterator<Item = &'a [T]> + use<'a, T> {
        let tile = *self;
        (0..tile.raw.rows).map(move |row| tile.row(row))
    }

    #[track_caller]
    fn row(self, row: usize) -> &'a [T] {
        // SAFETY: the rows are borrowed for `'a`.
        unsafe { self.raw.row(row).as_ref() }
    }
}

impl<T> TileMut<'_, T> {
    /// # Safety
    /// The rows may be borrowed uniquely for the tile's lifetime.
    pub(super) unsafe fn from_raw(raw: RawTile<T>) -> Self {
        let items = PhantomData;
        Self { raw, items }
    }

    /// The same rectangle, to read.
    pub fn as_tile(&self) -> Tile<'_, T> {
        // SAFETY: nothing can write the rows while `self` is borrowed.
        unsafe { Tile::from_raw(self.raw) }
    }

    /// The rows, from the top.
    pub fn rows_mut(&mut self) -> impl ExactSizeIterator<Item = &mut [T]> {
        // SAFETY: `self` is borrowed uniquely, and each row is given out once.
        (0..self.raw.rows).map(|row| unsafe { self.raw.row(row).as_mut() })
    }
}

impl<T> Index<usize> for Tile<'_, T> {
    type Output = [T];

    fn index(&self, row: usize) -> &[T] {
        self.row(row)
    }
}

impl<T> Index<usize> for TileMut<'_, T> {
    type Output = [T];

    fn index(&self, row: usize) -> &[T] {
        self.as_tile().row(row)
    }
}

impl<T> IndexMut<usize> for TileMut<'_, T> {
    fn index_mut(&mut self, row: usize) -> &mut [T] {
        // SAFETY: `self` is borrowed uniquely.
        unsafe { self.raw.row(row).as_mut() }
    }
}

impl<T: fmt::Debug> fmt::Debug for Tile<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.rows()).finish()
    }
}

impl<T: fmt::Debug> fmt::Debug for TileMut<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_tile().fmt(f)
    }
}
