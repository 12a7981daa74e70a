//! The size classes: steps of 8 bytes up to 64, then four steps to each doubling.
//!
//! Invariant: the class of a size that is a multiple of a power of two is a multiple of it too.
//! So rounding a size up to its alignment is all that an aligned request needs.

pub(crate) mod bins;

use core::alloc::Layout;

/// The largest size that a class serves.
pub(crate) const MAX_SMALL: usize = 32 * 1024;

/// How many classes there are.
pub(crate) const CLASS_COUNT: usize = 44;

const STEP: usize = 8;

/// The block size of each class, ascending.
pub(crate) const SIZES: [u32; CLASS_COUNT] = {
    let mut sizes = [STEP as u32; CLASS_COUNT];
    let mut index = 1;
    while index < CLASS_COUNT {
        let previous = sizes[index - 1];
        let step = if previous < 64 {
            STEP as u32
        } else {
            1 << (previous.ilog2() - 2)
        };
        sizes[index] = previous + step;
        index += 1;
    }
    assert!(sizes[CLASS_COUNT - 1] as usize == MAX_SMALL);
    sizes
};

/// Indexed by `(size - 1) / STEP`. A `const`, so that look-ups of constant sizes fold away.
const CLASS_BY_STEP: &[u8; MAX_SMALL / STEP] = &{
    let mut table = [0; MAX_SMALL / STEP];
    let (mut step, mut class) = (0, 0);
    while step < table.len() {
        if step * STEP >= SIZES[class] as usize {
            class += 1;
        }
        table[step] = class as u8;
        step += 1;
    }
    table
};

/// One size class. Invariant: the index is below [`CLASS_COUNT`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub(crate) struct Class(usize);

impl Class {
    /// The smallest class whose blocks fit `layout`; `None` if it is large or empty.
    #[inline(always)]
    pub(crate) const fn of(layout: Layout) -> Option<Self> {
        Self::holding(layout.size().wrapping_sub(1) | (layout.align() - 1))
    }

    /// The smallest class of at least `size` bytes; `None` if that is large or zero.
    #[inline(always)]
    pub(crate) const fn of_size(size: usize) -> Option<Self> {
        Self::holding(size.wrapping_sub(1))
    }

    #[inline(always)]
    const fn holding(last_byte: usize) -> Option<Self> {
        if last_byte < MAX_SMALL {
            Some(Self(CLASS_BY_STEP[last_byte / STEP] as usize))
        } else {
            None
        }
    }

    /// The class with this index, if there is one.
    pub(crate) const fn at(index: usize) -> Option<Self> {
        if index < CLASS_COUNT {
            Some(Self(index))
        } else {
            None
        }
    }

    /// Every class, smallest first.
    pub(crate) fn all() -> impl DoubleEndedIterator<Item = Self> {
        (0..CLASS_COUNT).map(Self)
    }

    /// The position in per-class tables. Indexing with it needs no bounds check.
    #[inline(always)]
    pub(crate) const fn index(self) -> usize {
        // SAFETY: every constructor keeps the type's invariant.
        unsafe { core::hint::assert_unchecked(self.0 < CLASS_COUNT) };
        self.0
    }

    /// The size of a block, in bytes.
    #[inline(always)]
    pub(crate) const fn size(self) -> usize {
        SIZES[self.index()] as usize
    }

    /// The alignment of every block: the largest power of two that divides the size.
    pub(crate) const fn align(self) -> usize {
        1 << self.size().trailing_zeros()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_layout_gets_the_smallest_class_that_fits() {
        for align in (0..=16).map(|shift| 1 << shift) {
            for size in 1..=MAX_SMALL + 1 {
                let naive = Class::all().find(|c| c.size() >= size && c.align() >= align);
                let layout = Layout::from_size_align(size, align).unwrap();
                assert_eq!(Class::of(layout), naive, "{layout:?}");
            }
        }
    }
}
