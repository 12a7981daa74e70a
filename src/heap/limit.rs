//! The memory limit. It bounds the occupied pages: those of large blocks and of spans, less the
//! ones discarded inside spans. Free dirty pages are discarded as fast as it takes to fit them too.

use super::pages::PageState;
use super::{Heap, PAGE};
use crate::os::Memory;
use core::cell::Cell;

thread_local! {
    static IS_EXEMPT: Cell<bool> = const { Cell::new(false) };
}

/// Runs `allocate` with the limit lifted for this thread alone.
pub(crate) fn beyond_limit<T>(allocate: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_EXEMPT.set(self.0);
        }
    }
    let _restore = Restore(IS_EXEMPT.replace(true));
    allocate()
}

impl PageState {
    pub(super) fn occupied(&self) -> usize {
        self.in_use() - self.hollow
    }

    pub(super) fn has_room_for(&self, pages: usize) -> bool {
        (self.limit).is_none_or(|limit| pages <= limit.saturating_sub(self.occupied()))
            || IS_EXEMPT.get()
    }

    /// The dirty pages to discard, if they are worth a system call or would break the limit.
    pub(super) fn excess(&self) -> usize {
        let Some(limit) = self.limit else { return 0 };
        let footprint = self.occupied() + self.dirty();
        let excess = (footprint.saturating_sub(limit - limit / 8)).min(self.dirty());
        if excess > limit / 64 || footprint > limit {
            excess
        } else {
            0
        }
    }
}

impl<M: Memory> Heap<M> {
    pub(crate) fn set_limit(&self, bytes: Option<usize>) {
        let mut pages = self.pages();
        pages.state.limit = bytes.map(|bytes| bytes / PAGE + pages.state.unbilled);
        pages.note_use();
    }

    /// Whether the limit rather than the system refused `size` bytes. There may be room again by now.
    pub(crate) fn is_limit_to_blame(&self, size: usize) -> bool {
        let state = self.pages().state;
        !state.is_exhausted || !state.has_room_for(size.div_ceil(PAGE))
    }

    /// Replaces `old` bytes by `new` in what neither the limit nor the peak counts.
    #[cfg(feature = "profile")]
    pub(crate) fn change_unbilled(&self, old: usize, new: usize) {
        let (mut pages, change) = (self.pages(), |sum| sum - old / PAGE + new / PAGE);
        pages.state.unbilled = change(pages.state.unbilled);
        pages.state.limit = pages.state.limit.map(change);
        pages.note_use();
    }

    pub(crate) fn reset_peak(&self) {
        let mut pages = self.pages();
        pages.state.peak = 0;
        pages.note_use();
    }
}
