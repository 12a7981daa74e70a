//! The descriptor of a run of pages, and lists of descriptors.

use super::span::Blocks;
use super::units::{PAGE, Pool};
use crate::os::prefetch::prefetch;
use core::cell::Cell;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU16};

/// What an extent is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// The descriptor describes nothing.
    Spare,
    /// Free, with dirty pages that a purge should try to discard.
    Warm,
    /// Free, and clean as far as the kernel allowed.
    Cold,
    /// Free, but in no bin: a thread is splitting or discarding it.
    Detached,
    /// One large block.
    Large,
    /// Blocks of one size class.
    Span,
}

/// Describes a run of pages. Descriptors are reused but never unmapped.
///
/// Who may touch what:
/// - `start`, `pages`, `role` and `pool` change under the page lock and, unless the extent is warm
///   or cold, only at its owner's request. So the owner of a block in it may read them unlocked.
/// - The links of a span, and its `blocks`, belong to the lock of its depot.
/// - The links and the `stashed` flag of a large block belong to its owner: its user, or a shelf.
/// - But while a large block is on loan, its links and `pages` belong to the lock of its stash.
/// - An empty span in a stash belongs to the stash's lock.
/// - All else belongs to the page lock.
#[repr(C, align(64))]
pub(crate) struct Extent {
    pub(crate) start: Cell<NonNull<u8>>,
    pub(crate) pages: Cell<usize>,
    previous: Link,
    next: Link,
    /// How many pages are dirty, while the extent is free.
    pub(crate) dirty: Cell<usize>,
    pub(crate) role: Cell<Role>,
    pub(crate) pool: Cell<Pool>,
    /// Whether it is the first extent of its region, and the last.
    pub(crate) starts_region: Cell<bool>,
    pub(crate) ends_region: Cell<bool>,
    /// Atomic for the checked mode, which reads that of any extent.
    stashed: AtomicBool,
    /// Whether a large block was resized since it was handed out. It belongs to the block's owner.
    pub(crate) is_resized: Cell<bool>,
    /// Zero, or the pages that the owner of a block on loan may use.
    loan: AtomicU16,
    pub(crate) blocks: Blocks,
    /// The profiler's record of a large block. It belongs to the block's owner.
    #[cfg(feature = "profile")]
    pub(crate) note: Cell<Option<NonNull<u8>>>,
}

type Link = Cell<Option<&'static Extent>>;

impl Extent {
    pub(crate) const fn spare() -> Self {
        Self {
            start: Cell::new(NonNull::dangling()),
            pages: Cell::new(0),
            previous: Cell::new(None),
            next: Cell::new(None),
            dirty: Cell::new(0),
            role: Cell::new(Role::Spare),
            pool: Cell::new(Pool::Dense),
            starts_region: Cell::new(false),
            ends_region: Cell::new(false),
            stashed: AtomicBool::new(false),
            is_resized: Cell::new(false),
            loan: AtomicU16::new(0),
            blocks: Blocks::new(),
            #[cfg(feature = "profile")]
            note: Cell::new(None),
        }
    }

    #[inline]
    pub(crate) fn prefetch(&self) {
        let lines = (0..size_of::<Self>()).step_by(align_of::<Self>());
        lines.for_each(|offset| prefetch(ptr::from_ref(self).wrapping_byte_add(offset)));
    }

    pub(crate) fn is_free(&self) -> bool {
        matches!(self.role.get(), Role::Warm | Role::Cold)
    }

    /// For how many ticks all the dirty pages of a free extent have been free, if it has any.
    pub(crate) fn idle_ticks(&self, now: u32) -> Option<u32> {
        (self.dirty.get() > 0).then(|| now.wrapping_sub(self.blocks.freed_in.get()))
    }

    /// Whether this large block or span is in a stash.
    pub(crate) fn is_stashed(&self) -> bool {
        self.stashed.load(Relaxed)
    }

    pub(crate) fn set_stashed(&self, stashed: bool) {
        self.stashed.store(stashed, Relaxed);
    }

    /// How many pages the owner of a large block may use, if the rest is only lent. Once this says
    /// `None`, it sees the length to which the block was cut.
    #[inline]
    pub(crate) fn loan(&self) -> Option<usize> {
        Some(self.loan.load(Acquire).into()).filter(|&pages| pages > 0)
    }

    /// Only blocks that a shelf could hold are lent, so the pages fit.
    pub(crate) fn set_loan(&self, pages: Option<usize>) {
        self.loan.store(pages.unwrap_or(0) as u16, Release);
    }

    /// The length of a large block as its owner knows it. Cutting off a lent end does not change it.
    #[inline]
    pub(crate) fn usable_pages(&self) -> usize {
        self.loan().unwrap_or_else(|| self.pages.get())
    }

    /// Pages are numbered by their addresses divided by [`PAGE`].
    pub(crate) fn first_page(&self) -> usize {
        self.start.get().addr().get() / PAGE
    }

    pub(crate) fn page_range(&self) -> Range<usize> {
        self.first_page()..self.first_page() + self.pages.get()
    }

    /// A pointer to the page with this number.
    pub(crate) fn page(&self, number: usize) -> NonNull<u8> {
        let start = self.start.get();
        start.map_addr(|address| address.saturating_add(number * PAGE - address.get()))
    }

    /// How many pages lie before the first address that is a multiple of `align`.
    pub(crate) fn pages_before_aligned(&self, align: usize) -> usize {
        (self.start.get().addr().get().wrapping_neg() & (align - 1)) / PAGE
    }

    /// Whether `pages` fit in it at a multiple of `align` bytes.
    pub(crate) fn holds(&self, pages: usize, align: usize) -> bool {
        self.pages_before_aligned(align) + pages <= self.pages.get()
    }
}

/// A list that is quicker, but only ever gives up its newest extent.
pub(crate) struct Stack(Option<&'static Extent>);

// SAFETY: as for `List`.
unsafe impl Send for Stack {}

impl Stack {
    pub(crate) const fn new() -> Self {
        Self(None)
    }

    #[inline]
    pub(crate) fn top(&self) -> Option<&'static Extent> {
        self.0
    }

    #[inline]
    pub(crate) fn push(&mut self, extent: &'static Extent) {
        extent.next.set(self.0.replace(extent));
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<&'static Extent> {
        self.0.inspect(|top| self.0 = top.next.get())
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &'static Extent> {
        core::iter::successors(self.0, |extent| extent.next.get())
    }
}

/// A circular list. Invariant: an extent is in at most one list.
pub(crate) struct List {
    first: Option<&'static Extent>,
    len: usize,
}

// SAFETY: a list and the links of its extents belong to one lock, whichever thread holds it.
unsafe impl Send for List {}

impl List {
    pub(crate) const fn new() -> Self {
        Self {
            first: None,
            len: 0,
        }
    }

    pub(crate) fn first(&self) -> Option<&'static Extent> {
        self.first
    }

    pub(crate) fn last(&self) -> Option<&'static Extent> {
        self.first?.previous.get()
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn push_back(&mut self, extent: &'static Extent) {
        self.len += 1;
        let first = *self.first.get_or_insert_with(|| {
            extent.previous.set(Some(extent));
            extent
        });
        let last = first.previous.replace(Some(extent));
        extent.previous.set(last);
        extent.next.set(Some(first));
        if let Some(last) = last {
            last.next.set(Some(extent));
        }
    }

    pub(crate) fn push_front(&mut self, extent: &'static Extent) {
        self.push_back(extent);
        self.first = Some(extent);
    }

    /// Inserts by address into a list that ascends. It looks at no more than `reach` extents from the
    /// back, so a longer list ascends only roughly.
    pub(crate) fn insert_in_order(&mut self, extent: &'static Extent, reach: usize) {
        let Some(first) = (self.first).filter(|first| first.start < extent.start) else {
            return self.push_front(extent);
        };
        let earlier = core::iter::successors(first.previous.get(), |later| later.previous.get());
        let higher = earlier
            .take(reach)
            .take_while(|other| other.start > extent.start);
        // The list is circular, so this puts it just before the lowest of those.
        self.first = higher.last().or(self.first);
        self.push_back(extent);
        self.first = Some(first);
    }

    /// Takes out an extent that is in this list.
    pub(crate) fn remove(&mut self, extent: &'static Extent) {
        let (Some(previous), Some(next)) = (extent.previous.get(), extent.next.get()) else {
            return;
        };
        self.len -= 1;
        previous.next.set(Some(next));
        next.previous.set(Some(previous));
        if self.first.is_some_and(|first| ptr::eq(first, extent)) {
            self.first = Some(next).filter(|&next| !ptr::eq(next, extent));
        }
    }

    pub(crate) fn pop_front(&mut self) -> Option<&'static Extent> {
        self.first.inspect(|first| self.remove(first))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &'static Extent> {
        core::iter::successors(self.first, |extent| extent.next.get()).take(self.len)
    }
}
