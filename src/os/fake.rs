//! A kernel for tests: any page size, an address-space limit, and calls that fail on request.

use super::{Kernel, MAP_GRANULE, Memory};
use core::ptr::NonNull;
use std::sync::{Mutex, MutexGuard};

/// The room that an extensible mapping has to grow into.
const HEADROOM: usize = 256 << 20;

#[derive(Debug, Default)]
pub(crate) struct Settings {
    pub(crate) limit: Option<usize>,
    pub(crate) fail_extend: bool,
    pub(crate) fail_unmap: bool,
    pub(crate) fail_discard: bool,
    pub(crate) mapped: usize,
    pub(crate) discarded: usize,
    pub(crate) calls: usize,
    pub(crate) huge: bool,
    /// The start and length of each real mapping behind the fake ones.
    backing: Vec<(NonNull<u8>, usize)>,
}

// SAFETY: the pointers only name mappings, which belong to no thread.
unsafe impl Send for Settings {}

#[derive(Debug)]
pub(crate) struct FakeKernel {
    page_size: usize,
    settings: Mutex<Settings>,
}

impl FakeKernel {
    pub(crate) fn new(page_size: usize) -> Self {
        Self {
            page_size: page_size.max(Kernel.page_size()),
            settings: Mutex::default(),
        }
    }

    pub(crate) fn settings(&self) -> MutexGuard<'_, Settings> {
        self.settings.lock().unwrap()
    }

    /// Counts a call, which like a real one must name whole pages.
    fn call(&self, address: usize, len: usize) -> MutexGuard<'_, Settings> {
        assert!(len > 0 && (address | len).is_multiple_of(self.page_size));
        let mut settings = self.settings();
        settings.calls += 1;
        settings
    }

    fn map_with_room(&self, len: usize, room: usize) -> Option<NonNull<u8>> {
        let mut settings = self.call(0, len);
        let total = len + room + MAP_GRANULE;
        settings.charge(len).then_some(())?;
        let start = Kernel.map(total)?;
        settings.backing.push((start, total));
        // SAFETY: a spare granule was mapped for this.
        Some(unsafe { start.add(start.align_offset(self.page_size)) })
    }
}

impl Settings {
    fn charge(&mut self, len: usize) -> bool {
        let fits = self.limit.is_none_or(|limit| self.mapped + len <= limit);
        self.mapped += if fits { len } else { 0 };
        fits
    }
}

impl Drop for FakeKernel {
    fn drop(&mut self) {
        let settings = self.settings.get_mut();
        for &(start, len) in settings.iter().flat_map(|settings| &settings.backing) {
            // SAFETY: the heap that used the mapping goes with its kernel.
            unsafe { Kernel.unmap(start, len) };
        }
    }
}

// SAFETY: every range is part of a real mapping, and is really discarded when it is given up.
unsafe impl Memory for FakeKernel {
    fn page_size(&self) -> usize {
        self.page_size
    }

    fn map(&self, len: usize) -> Option<NonNull<u8>> {
        self.map_with_room(len, 0)
    }

    fn map_extensible(&self, len: usize) -> Option<NonNull<u8>> {
        self.map_with_room(len, HEADROOM)
    }

    fn extend(&self, end: NonNull<u8>, len: usize) -> bool {
        let end = end.addr().get();
        let mut settings = self.call(end, len);
        let has_room = settings.backing.iter().any(|&(start, total)| {
            start.addr().get() < end && end + len <= start.addr().get() + total
        });
        has_room && !settings.fail_extend && settings.charge(len)
    }

    unsafe fn unmap(&self, start: NonNull<u8>, len: usize) -> bool {
        let mut settings = self.call(start.addr().get(), len);
        // SAFETY: the caller gives up the range.
        let done = !settings.fail_unmap && unsafe { Kernel.discard(start, len) };
        settings.mapped -= if done { len } else { 0 };
        done
    }

    unsafe fn discard(&self, start: NonNull<u8>, len: usize) -> bool {
        let mut settings = self.call(start.addr().get(), len);
        // SAFETY: the caller may overwrite the range.
        let done = !settings.fail_discard && unsafe { Kernel.discard(start, len) };
        settings.discarded += if done { len } else { 0 };
        done
    }

    fn advise_huge(&self, start: NonNull<u8>, len: usize, huge: bool) {
        self.call(start.addr().get(), len).huge = huge;
    }

    fn collapse(&self, start: NonNull<u8>, len: usize) {
        assert!(self.call(start.addr().get(), len).huge);
    }
}
