//! Long blocks that start on small pages, and get huge ones once they are seen being filled.
//!
//! Nothing tells a zeroed gigabyte that is about to be filled from one that gets a few scattered
//! writes. So the background thread watches the front of such a block. When that is full, it advises
//! a stretch several times as long, and then waits for the fill to pass the end of the stretch.

use super::Heap;
use super::parts::evidence::is_filled;
use super::parts::units::pages_of;
use super::parts::watches::Watch;
use crate::os::Memory;

/// The advised stretch is this many times as long as the part that is known to be full.
const REACH: usize = 8;

/// The most frames of one block that one round counts.
const STRIDE: usize = 64;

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
