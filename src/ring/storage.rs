//! A ring's bytes and marks, which last as long as the ring or any block that owns a share of them.

use super::memory::Memory;
use crate::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use std::alloc::{self, Layout};
use std::ptr::NonNull;

/// What a storage's sign holds, and no mark ever does.
pub(super) const SIGN: u32 = u32::MAX;

/// The marks follow it directly.
#[repr(C)]
struct Header {
    /// Comes first, so that a pointer to it is one to the header.
    sign: AtomicU32,
    /// The ring, and each owned block. Every one has a mark, so this cannot overflow.
    shares: AtomicUsize,
    layout: Layout,
    _memory: Memory,
}

/// One share of the storage.
pub(super) struct Share(NonNull<Header>);

impl Share {
    /// # Safety
    /// `sign` is from [`Storage::sign`], and this takes over a share of it that was forgotten.
    pub(super) unsafe fn from_sign(sign: NonNull<AtomicU32>) -> Self {
        Self(sign.cast())
    }

    /// # Safety
    /// The storage has a mark `index`.
    pub(super) unsafe fn mark(&self, index: u32) -> &AtomicU32 {
        // SAFETY: the header and the marks are one allocation, with no gap.
        unsafe { self.0.add(1).cast().add(index as usize).as_ref() }
    }

    fn shares(&self) -> &AtomicUsize {
        // SAFETY: this share keeps the header.
        unsafe { &self.0.as_ref().shares }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        if self.shares().fetch_sub(1, Ordering::AcqRel) == 1 {
            // SAFETY: this was the last share, and `Storage::new` allocated with this layout.
            unsafe {
                let header = self.0.read();
                alloc::dealloc(self.0.as_ptr().cast(), header.layout);
            }
        }
    }
}

/// The ring's own share.
pub(super) struct Storage {
    bytes: NonNull<[u8]>,
    marks: NonNull<[AtomicU32]>,
    share: Share,
}

// SAFETY: it reads and writes only atomics, and `Memory` is `Send`.
unsafe impl Send for Storage {}

impl Storage {
    /// The marks start as zeros, and their pages cost nothing until they are used.
    pub(super) fn new(memory: Memory, marks: usize) -> Option<Self> {
        const { assert!(size_of::<Header>().is_multiple_of(align_of::<AtomicU32>())) };
        let array = Layout::array::<AtomicU32>(marks).ok()?;
        let (layout, offset) = Layout::new::<Header>().extend(array).ok()?;
        // SAFETY: the layout is not empty, and has room for the header and then the marks.
        unsafe {
            let header = NonNull::new(alloc::alloc_zeroed(layout))?.cast::<Header>();
            let first = header.byte_add(offset).cast::<AtomicU32>();
            if cfg!(all(test, loom)) {
                (0..marks).for_each(|index| first.add(index).write(AtomicU32::new(0)));
            }
            let bytes = NonNull::slice_from_raw_parts(memory.at(0), memory.len());
            header.write(Header {
                sign: AtomicU32::new(SIGN),
                shares: AtomicUsize::new(1),
                layout,
                _memory: memory,
            });
            Some(Self {
                bytes,
                marks: NonNull::slice_from_raw_parts(first, marks),
                share: Share(header),
            })
        }
    }

    #[inline]
    pub(super) fn bytes(&self) -> NonNull<[u8]> {
        self.bytes
    }

    #[inline]
    pub(super) fn marks(&self) -> &[AtomicU32] {
        // SAFETY: the share keeps them.
        unsafe { self.marks.as_ref() }
    }

    /// `None` while an owned block is alive.
    pub(super) fn marks_mut(&mut self) -> Option<&mut [AtomicU32]> {
        (self.share.shares().load(Ordering::Acquire) == 1).then_some(())?;
        // SAFETY: no lease has a share, and none borrows this one.
        Some(unsafe { self.marks.as_mut() })
    }

    pub(super) fn share(&self) -> Share {
        self.share.shares().fetch_add(1, Ordering::Relaxed);
        Share(self.share.0)
    }

    /// A word that holds [`SIGN`], and from which the whole storage can be reached.
    pub(super) fn sign(&self) -> NonNull<AtomicU32> {
        self.share.0.cast()
    }
}
