//! The memory limit. It bounds the occupied pages: those of large blocks and of spans, less the
//! ones discarded inside spans. Free dirty pages are discarded as fast as it takes to fit them too.

use super::PageState;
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
    pub(crate) fn occupied(&self) -> usize {
        self.in_use() - self.hollow
    }

    pub(crate) fn has_room_for(&self, pages: usize) -> bool {
        (self.limit).is_none_or(|limit| pages <= limit.saturating_sub(self.occupied()))
            || IS_EXEMPT.get()
    }

    /// The dirty pages to discard, if they are worth a system call or would break the limit.
    pub(crate) fn excess(&self) -> usize {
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
