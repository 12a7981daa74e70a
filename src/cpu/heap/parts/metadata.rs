//! Memory for the heap's own records, kept apart from users' blocks and never unmapped.

use super::extent::{Extent, List, Role};
use crate::os::{Memory, fatal};
use core::ptr::NonNull;

const CHUNK: usize = 256 * 1024;

pub(crate) struct Metadata {
    /// Where the unused rest of the newest chunk starts, and its length.
    rest: Option<NonNull<u8>>,
    rest_len: usize,
    spares: List,
    pub(crate) mapped: usize,
}

// SAFETY: the chunk belongs to this value alone.
unsafe impl Send for Metadata {}

impl Metadata {
    pub(crate) const fn new() -> Self {
        Self {
            rest: None,
            rest_len: 0,
            spares: List::new(),
            mapped: 0,
        }
    }

    /// Takes `len` bytes for good, aligned like an [`Extent`].
    pub(crate) fn take(&mut self, os: &impl Memory, len: usize) -> Option<NonNull<u8>> {
        let len = len.next_multiple_of(align_of::<Extent>());
        if self.rest_len < len {
            (len <= CHUNK).then_some(())?;
            let chunk = os.map(CHUNK)?;
            os.advise_huge(chunk.addr().get()..chunk.addr().get() + CHUNK, false);
            self.rest = Some(chunk);
            self.rest_len = CHUNK;
            self.mapped += CHUNK;
        }
        let taken = self.rest?;
        // SAFETY: the chunk has `len` bytes left.
        self.rest = Some(unsafe { taken.add(len) });
        self.rest_len -= len;
        Some(taken)
    }

    /// Has `count` descriptors ready, so that an operation cannot fail half-way.
    pub(crate) fn reserve_descriptors(&mut self, os: &impl Memory, count: usize) -> Option<()> {
        while self.spares.len() < count {
            let extent = self.take(os, size_of::<Extent>())?.cast::<Extent>();
            // SAFETY: the memory is aligned, large enough, and ours for good.
            self.recycle(unsafe {
                extent.write(Extent::spare());
                extent.as_ref()
            });
        }
        Some(())
    }

    /// Takes a descriptor that was reserved.
    pub(crate) fn descriptor(&mut self) -> &'static Extent {
        let Some(extent) = self.spares.pop_front() else {
            fatal("no descriptor was reserved");
        };
        extent
    }

    pub(crate) fn recycle(&mut self, extent: &'static Extent) {
        extent.role.set(Role::Spare);
        self.spares.push_front(extent);
    }
}
