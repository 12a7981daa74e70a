//! Each thread's freed blocks wait here, poisoned, so that a write to one shows before it is reused.

use super::{TRAILER, inner, report_with};
use crate::cpu::heap::Block;
use crate::cpu::life;
use core::alloc::Layout;
use core::cell::Cell;

const SLOTS: usize = 128;
const MAX_BYTES: usize = 4 << 20;

/// How much of the start of a block is poisoned.
const POISONED: usize = 512;
const POISON: [u8; POISONED] = [0xDD; POISONED];

/// A ring. Invariant: the filled slots end just before `next`, and `bytes` adds up their sizes.
struct Quarantine {
    /// Only while the thread is sure to empty it at its exit.
    is_open: Cell<bool>,
    next: Cell<usize>,
    bytes: Cell<usize>,
    slots: [Cell<Option<(Block, Layout)>>; SLOTS],
}

thread_local! {
    static QUARANTINE: Quarantine = const {
        Quarantine {
            is_open: Cell::new(false),
            next: Cell::new(0),
            bytes: Cell::new(0),
            slots: [const { Cell::new(None) }; SLOTS],
        }
    };
}

impl Quarantine {
    /// Takes the block in a slot, if any. Releasing it comes last, as that may re-enter.
    #[inline]
    fn swap(&self, slot: usize, new: Option<(Block, Layout)>) {
        let old = self.slots[slot % SLOTS].replace(new);
        let size = |entry: Option<(Block, Layout)>| entry.map_or(0, |(_, layout)| layout.size());
        self.bytes.update(|bytes| bytes + size(new) - size(old));
        if let Some((block, layout)) = old {
            // SAFETY: it was admitted with this layout, and has just left the ring.
            unsafe { release(block, layout) };
        }
    }

    /// Releases the oldest blocks until at most `bytes` wait.
    #[cold]
    fn trim(&self, bytes: usize) {
        let oldest_first = (self.next.get()..).take(SLOTS);
        for slot in oldest_first.take_while(|_| self.bytes.get() > bytes) {
            self.swap(slot, None);
        }
    }
}

/// # Safety
/// The block was poisoned for this layout, and is given up.
#[inline]
unsafe fn release(block: Block, layout: Layout) {
    let len = layout.size().min(POISONED);
    // SAFETY: the caller's promise. The padded layout was valid when the block was allocated.
    unsafe {
        let bytes = core::slice::from_raw_parts(block.as_ptr(), len);
        if bytes != &POISON[..len] {
            let offset = bytes.iter().take_while(|&&byte| byte == POISON[0]).count();
            let detail = format_args!(": byte {offset} changed");
            report_with("write after free", block, layout.size(), detail);
        }
        let padded = Layout::from_size_align_unchecked(layout.size() + TRAILER, layout.align());
        inner::free(block, padded);
    }
}

/// # Safety
/// The block is live with this layout, not counting its trailer, and is given up.
#[inline]
pub(super) unsafe fn admit(block: Block, layout: Layout) {
    // SAFETY: the caller's promise.
    unsafe { block.write_bytes(POISON[0], layout.size().min(POISONED)) };
    QUARANTINE.with(|quarantine| {
        if !quarantine.is_open.get() {
            quarantine.is_open.set(life::thread::at_exit(close));
        }
        if !quarantine.is_open.get() || layout.size() > MAX_BYTES {
            // SAFETY: poisoned above.
            return unsafe { release(block, layout) };
        }
        let slot = quarantine.next.replace((quarantine.next.get() + 1) % SLOTS);
        quarantine.swap(slot, Some((block, layout)));
        if quarantine.bytes.get() > MAX_BYTES {
            quarantine.trim(MAX_BYTES);
        }
    });
}

/// Checks and releases all that the calling thread holds.
pub(crate) fn empty_quarantine() {
    QUARANTINE.with(|quarantine| quarantine.trim(0));
}

fn close() {
    QUARANTINE.with(|quarantine| quarantine.is_open.set(false));
    empty_quarantine();
}
