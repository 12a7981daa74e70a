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
    let was_exempt = IS_EXEMPT.replace(true);
    let result = allocate();
    IS_EXEMPT.set(was_exempt);
    result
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
        pages.state.limit = bytes.map(|bytes| bytes / PAGE);
        pages.note_use();
    }
}
