//! Setting the memory limit, and asking about it.

use super::Heap;
use super::parts::units::PAGE;
use crate::os::Memory;

impl<M: Memory> Heap<M> {
    pub(crate) fn set_limit(&self, bytes: Option<usize>) {
        let mut pages = self.pages();
        pages.state.limit = bytes.map(|bytes| bytes / PAGE + pages.state.unbilled);
        pages.note_use();
    }

    /// True for one caller after each approach.
    #[inline]
    pub(crate) fn has_come_near_limit(&self) -> bool {
        self.pressure.take_tightening()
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
