//! A block that checks its own alignment and contents, on BanditAlloc as the global allocator.

use std::alloc::{self, Layout};
use std::hint::black_box;

#[global_allocator]
static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// Filled with one byte, which must still be there when it is resized or dropped.
pub struct Stamped {
    pub start: *mut u8,
    pub layout: Layout,
    stamp: u8,
}

// SAFETY: it owns its block.
unsafe impl Send for Stamped {}

impl Stamped {
    /// A stamp of zero asks for a zeroed block, and leaves it untouched.
    pub fn try_new(size: usize, align: usize, stamp: u8) -> Option<Self> {
        let layout = Layout::from_size_align(size, align).unwrap();
        assert!(size > 0);
        // SAFETY: the size is not zero.
        let start = black_box(unsafe {
            match stamp {
                0 => alloc::alloc_zeroed(layout),
                _ => alloc::alloc(layout),
            }
        });
        (!start.is_null()).then(|| {
            let mut block = Self {
                start,
                layout,
                stamp,
            };
            (stamp != 0).then(|| block.fill_from(0));
            block
        })
    }

    pub fn new(size: usize, align: usize, stamp: u8) -> Self {
        Self::try_new(size, align, stamp).expect("out of memory")
    }

    /// Returns false, with the block as it was, if there is no memory.
    pub fn resize(&mut self, size: usize) -> bool {
        let layout = Layout::from_size_align(size, self.layout.align()).unwrap();
        // SAFETY: the block is live, and the new layout is valid.
        let start = black_box(unsafe { alloc::realloc(self.start, self.layout, size) });
        if !start.is_null() {
            let kept = size.min(self.layout.size());
            (self.start, self.layout) = (start, layout);
            self.fill_from(kept);
        }
        !start.is_null()
    }

    fn fill_from(&mut self, offset: usize) {
        // SAFETY: within the block.
        unsafe { (self.start.add(offset)).write_bytes(self.stamp, self.layout.size() - offset) };
    }

    pub fn check(&self) {
        let layout = self.layout;
        assert!(
            self.start.addr().is_multiple_of(layout.align()),
            "{layout:?}"
        );
        // SAFETY: the block is live and filled.
        let bytes = unsafe { std::slice::from_raw_parts(self.start, layout.size()) };
        let uniform = bytes[0] == self.stamp && bytes[1..] == bytes[..bytes.len() - 1];
        assert!(uniform, "a block of {layout:?} lost its contents");
    }
}

impl Drop for Stamped {
    fn drop(&mut self) {
        self.check();
        // SAFETY: the block is live.
        unsafe { alloc::dealloc(self.start, self.layout) };
    }
}
