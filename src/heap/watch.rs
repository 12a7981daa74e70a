//! Long blocks that start on small pages, and get huge ones once they are seen being filled.
//!
//! Nothing tells a zeroed gigabyte that is about to be filled from one that gets a few scattered
//! writes. So the background thread watches the front of such a block. When that is full, it advises
//! a stretch several times as long, and then waits for the fill to pass the end of the stretch.

use super::evidence::is_filled;
use super::frames::{frames_within, pages_of};
use super::{FRAME, Heap};
use crate::os::Memory;
use core::ops::Range;

/// Only the newest blocks are watched.
const WATCHES: usize = 8;

/// So many frames must be full at first. The fill may stop in the next, which wastes up to a frame.
const PROOF: usize = 3;

/// The advised stretch is this many times as long as the part that is known to be full.
const REACH: usize = 8;

/// The most frames of one block that one round counts.
const STRIDE: usize = 64;

#[derive(Clone, PartialEq, Eq)]
struct Watch {
    frames: Range<usize>,
    /// How many of the first frames are full, and how many must be before more are advised.
    full: usize,
    proof: usize,
}

/// Invariant: each watch lies in a live block.
pub(super) struct Watches {
    table: [Option<Watch>; WATCHES],
    next: usize,
}

fn is_worth_watching(pages: &Range<usize>) -> bool {
    pages.len() >= (PROOF + 2) * FRAME
}

impl Watches {
    pub(super) const fn new() -> Self {
        Self {
            table: [const { None }; WATCHES],
            next: 0,
        }
    }

    /// Starts to watch a block, and tells whether it was long enough.
    pub(super) fn add(&mut self, pages: Range<usize>) -> bool {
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
    pub(super) fn forget(&mut self, pages: Range<usize>) {
        if is_worth_watching(&pages) {
            for slot in &mut self.table {
                slot.take_if(|watch| pages.contains(&(watch.frames.start * FRAME)));
            }
        }
    }
}

impl<M: Memory> Heap<M> {
    /// Looks at the watched blocks, and tells whether any is being filled. The caller holds no lock.
    pub(crate) fn watch(&self) -> bool {
        self.pressure.ask_for_watch(false);
        let watches = self.pages().state.watches.table.clone();
        let is_wanted = watches.iter().any(Option::is_some);
        let Some(written) = is_wanted.then(|| self.census()).flatten() else {
            return false;
        };
        let is_full = |frame: &usize| is_filled(pages_of(*frame..frame + 1), &written);
        let mut is_filling = false;
        for (index, old) in watches.into_iter().enumerate() {
            let Some(old) = old else { continue };
            let unseen = old.frames.clone().skip(old.full).take(STRIDE);
            let full = old.full + unseen.take_while(is_full).count();
            if full > old.full {
                is_filling = true;
                self.advance(index, old, full);
            }
        }
        is_filling
    }

    fn advance(&self, index: usize, old: Watch, full: usize) {
        let mut pages = self.pages();
        if pages.state.watches.table[index].as_ref() != Some(&old) {
            return;
        }
        let Watch {
            frames, mut proof, ..
        } = old;
        if full >= proof {
            let reach = frames.len().min(REACH * full);
            pages.advise(frames.start + full..frames.start + reach);
            proof = reach + 1;
        }
        let goes_on = proof < frames.len();
        pages.state.watches.table[index] = goes_on.then_some(Watch {
            frames,
            full,
            proof,
        });
    }
}
