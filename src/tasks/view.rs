//! What a task sees of its regions.

use super::sealed::Sealed;
use super::tile::{RawTile, Tile, TileMut};
use std::ptr::NonNull;

/// What a task sees: a slice, a [`Tile`], a [`TileMut`], or a tuple, array or `Vec` of views.
///
/// It is implemented for the `'static` form of each, which only names the shape. A task gets
/// [`At<'t>`](Self::At), which cannot outlive it.
pub trait View: Sealed + 'static {
    /// The view with the lifetime `'t`.
    type At<'t>;

    #[doc(hidden)]
    type Raw: Clone + 'static;

    /// # Safety
    /// The items are initialised and may be borrowed in this way for `'t`.
    #[doc(hidden)]
    unsafe fn at<'t>(raw: Self::Raw) -> Self::At<'t>;
}

macro_rules! views {
    ($($shape:ty => $at:ty, $raw:ty, $make:expr;)*) => {$(
        impl<'t, T> Sealed for $at {}

        impl<T: Send + Sync + 'static> View for $shape {
            type At<'t> = $at;
            type Raw = $raw;

            #[inline]
            unsafe fn at<'t>(raw: $raw) -> $at {
                // SAFETY: the caller's contract.
                unsafe { $make(raw) }
            }
        }
    )*};
}

views! {
    &'static [T] => &'t [T], NonNull<[T]>, |raw: Self::Raw| raw.as_ref();
    &'static mut [T] => &'t mut [T], NonNull<[T]>, |mut raw: Self::Raw| raw.as_mut();
    Tile<'static, T> => Tile<'t, T>, RawTile<T>, Tile::from_raw;
    TileMut<'static, T> => TileMut<'t, T>, RawTile<T>, TileMut::from_raw;
}
