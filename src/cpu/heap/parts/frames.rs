//! What the page heap remembers about frames, for the sake of huge pages.

use super::units::FRAME;
use core::cell::Cell;
use core::ops::Range;

/// A heap gets whole frames once it has grown by this much. A slower one would leave most of each to
/// the next purge.
pub(crate) const SURGE: usize = FRAME / 2;

pub(crate) struct Frames {
    pub(crate) is_forbidden: bool,
    /// The system is asked when it first matters, which in a small program is never.
    pub(crate) is_available: Cell<Option<bool>>,
    pub(crate) edges: usize,
    /// The clean pages that filled blocks have taken lately.
    pub(crate) fresh: usize,
    /// The last page of the frame that such blocks are being cut from.
    pub(crate) open: usize,
    /// A frame that is due to be collapsed.
    pub(crate) ripe: Option<usize>,
    /// Free frames that were faulted in ahead, and the last page of the extent that the next are in.
    pub(crate) ahead: Range<usize>,
    pub(crate) frontier: Option<usize>,
    /// The clean pages that any block has taken since the last search for full frames.
    pub(crate) taken: usize,
    /// Where the search for full frames goes on.
    pub(crate) cursor: usize,
}

impl Frames {
    pub(crate) const fn new() -> Self {
        Self {
            is_forbidden: false,
            is_available: Cell::new(None),
            edges: 0,
            fresh: 0,
            open: 0,
            ripe: None,
            ahead: 0..0,
            frontier: None,
            taken: 0,
            cursor: 0,
        }
    }

    /// Whether it is known already that there will be no huge pages.
    pub(crate) fn are_ruled_out(&self) -> bool {
        self.is_forbidden || self.is_available.get() == Some(false)
    }

    /// At a timed purge: only a heap that keeps growing fast goes on getting whole frames.
    pub(crate) fn age(&mut self) {
        self.fresh = if self.fresh >= 2 * SURGE { SURGE } else { 0 };
    }
}
