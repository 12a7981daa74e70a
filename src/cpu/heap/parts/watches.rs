//! The long blocks whose filling is being watched.

use super::units::{FRAME, frames_within};
use core::ops::Range;

/// Only the newest blocks are watched.
const WATCHES: usize = 8;

/// So many frames must be full at first. The fill may stop in the next, which wastes up to a frame.
const PROOF: usize = 3;

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Watch {
    pub(crate) frames: Range<usize>,
    /// How many of the first frames are full, and how many must be before more are advised.
    pub(crate) full: usize,
    pub(crate) proof: usize,
}

/// Invariant: each watch lies in a live block.
pub(crate) struct Watches {
    pub(crate) table: [Option<Watch>; WATCHES],
    next: usize,
}

fn is_worth_watching(pages: &Range<usize>) -> bool {
    pages.len() >= (PROOF + 2) * FRAME
}

impl Watches {
    pub(crate) const fn new() -> Self {
        Self {
            table: [const { None }; WATCHES],
            next: 0,
        }
    }

    /// Starts to watch a block, and tells whether it was long enough.
    pub(crate) fn add(&mut self, pages: Range<usize>) -> bool {
        if !is_worth_watching(&pages) {
            return false;
        }
        self.forget(pages.clone());
        self.table[self.next] = Some(Watch {
            frames: frames_within(pages),
            full: 0,
            proof: PROOF,
        });
        self.next = (self.next + 1) % WATCHES;
        true
    }

    /// A block is about to be freed or shortened.
    pub(crate) fn forget(&mut self, pages: Range<usize>) {
        if is_worth_watching(&pages) {
            for slot in &mut self.table {
                slot.take_if(|watch| pages.contains(&(watch.frames.start * FRAME)));
            }
        }
    }
}
