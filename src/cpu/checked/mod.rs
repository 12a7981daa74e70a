//! The checked layer: it verifies every free, and ends the process at the first fault.
//!
//! A block is the caller's bytes, then a canary, then unused room, and at its very end a tag that
//! records the layout. Freed blocks wait in a quarantine, poisoned, before they are reused.

mod quarantine;

pub(crate) use quarantine::empty_quarantine;

use crate::cpu::config;
#[cfg(not(feature = "profile"))]
use crate::cpu::fast_path as inner;
use crate::cpu::heap::{Block, HEAP, PAGE, Stray};
#[cfg(feature = "profile")]
use crate::cpu::profile::sampler as inner;
use crate::os;
use crate::size_class::Class;
use core::alloc::Layout;
use core::fmt::Display;
use once_cell::race::OnceBool;

/// Whether blocks are checked. They are laid out differently if so, and so the first call decides.
#[inline]
pub(crate) fn is_on() -> bool {
    static IS_ON: OnceBool = OnceBool::new();
    IS_ON.get_or_init(|| config::checked_switch().unwrap_or(true))
}

/// No byte of it is zero, text or all ones, which is what overruns mostly write.
const CANARY: u64 = 0xB7C5_93E1_A9D3_8BF5;

/// What a block needs beyond its size: the canary and the tag.
const TRAILER: usize = 2 * size_of::<u64>();

/// A tag is the size, a bit that is set once it is freed, and the alignment's logarithm.
const SIZE_SHIFT: u32 = 7;
const FREED: u64 = 1 << 6;

const SCRAMBLE: u64 = 0x9E37_79B9_7F4A_7C15;
const UNSCRAMBLE: u64 = 0xF1DE_83E1_9937_733D;
const _: () = assert!(SCRAMBLE.wrapping_mul(UNSCRAMBLE) == 1);

/// A block that was found where a pointer said, with the bytes that the heap gave it.
#[derive(Clone, Copy)]
struct Found {
    block: Block,
    capacity: usize,
}

/// Ends the process with one line.
#[cold]
fn report_with(fault: &str, block: Block, size: impl Display, detail: impl Display) -> ! {
    os::print_line(format_args!(
        "banditalloc: {fault} at {block:p}, size {size}{detail}"
    ));
    std::process::abort()
}

#[cold]
fn report(fault: &str, block: Block, size: Option<usize>) -> ! {
    match size {
        Some(size) => report_with(fault, block, size, ""),
        None => report_with(fault, block, "unknown", ""),
    }
}

impl Found {
    /// Ends the process unless a block starts at `block`. `size` is what the caller says, if it does.
    #[inline]
    fn at(block: Block, size: Option<usize>) -> Self {
        let capacity = match HEAP.class_at(block.addr().get()) {
            Some(class) => HEAP.starts_block(block, class).then_some(class.size()),
            None => HEAP.large_size_of_any(block),
        };
        let Some(capacity) = capacity else {
            let fault = match HEAP.locate_stray(block.addr().get()) {
                Stray::InsideBlock => "interior pointer",
                Stray::InFreeMemory => "double free",
                Stray::Outside => "foreign pointer",
            };
            report(fault, block, size);
        };
        Self { block, capacity }
    }

    /// A block that the inner layer has just handed out for `padded`.
    #[inline]
    fn fresh(block: Block, padded: Layout) -> Self {
        // Only blocks that start on a page can be large, whatever their layout says.
        match Class::of(padded).filter(|_| !block.addr().get().is_multiple_of(PAGE)) {
            Some(class) => Self {
                block,
                capacity: class.size(),
            },
            None => Self::at(block, None),
        }
    }

    /// Scrambles a tag with the address, so that stray data, another block's tag and a tag with one
    /// byte overwritten all come out as nonsense.
    fn encode(self, tag: u64) -> u64 {
        (tag ^ self.key()).wrapping_mul(SCRAMBLE)
    }

    fn decode(self, stored: u64) -> u64 {
        stored.wrapping_mul(UNSCRAMBLE) ^ self.key()
    }

    fn key(self) -> u64 {
        (self.block.addr().get() as u64).wrapping_mul(SCRAMBLE)
    }

    fn tag(self) -> *mut u64 {
        let end = self.block.as_ptr().wrapping_add(self.capacity);
        end.cast::<u64>().wrapping_sub(1)
    }

    /// # Safety
    /// The block is the caller's, and has room for `layout` and the trailer.
    #[inline]
    unsafe fn seal(self, layout: Layout) -> Block {
        let tag = (layout.size() as u64) << SIZE_SHIFT | u64::from(layout.align().trailing_zeros());
        // SAFETY: the caller's promise. Blocks start and end at multiples of eight.
        unsafe {
            self.block.add(layout.size()).cast().write_unaligned(CANARY);
            self.tag().write(self.encode(tag));
        }
        self.block
    }

    /// # Safety
    /// The block is the caller's.
    unsafe fn mark_freed(self) {
        // SAFETY: the caller's promise.
        unsafe {
            self.tag()
                .write(self.encode(self.decode(self.tag().read()) | FREED))
        };
    }

    /// The layout of a live, intact block. Ends the process if it is not that, or not as `claimed`.
    ///
    /// # Safety
    /// No other thread writes to the block.
    #[inline]
    unsafe fn layout(self, claimed: Option<Layout>) -> Layout {
        let block = self.block;
        // SAFETY: the tag lies in the block.
        let stored = unsafe { self.tag().read() };
        let tag = self.decode(stored);
        let size = usize::try_from(tag >> SIZE_SHIFT).unwrap_or(usize::MAX);
        let fits = size <= self.capacity.saturating_sub(TRAILER);
        let layout = Layout::from_size_align(size, 1usize.wrapping_shl((tag % FREED) as u32));
        let Some(layout) = layout.ok().filter(|_| fits) else {
            // A zero tag is on a page that was purged, which only happens to free blocks.
            let fault = if stored == 0 {
                "double free or overrun"
            } else {
                "overrun"
            };
            report(fault, block, claimed.map(|layout| layout.size()));
        };
        if tag & FREED != 0 {
            report("double free", block, Some(size));
        }
        // SAFETY: the canary lies in the block, as the size fits.
        if unsafe { self.block.add(size).cast::<u64>().read_unaligned() } != CANARY {
            report("overrun", block, Some(size));
        }
        if let Some(claimed) = claimed.filter(|&claimed| claimed != layout) {
            let (align, wrong_size, wrong_align) =
                (layout.align(), claimed.size(), claimed.align());
            let detail =
                format_args!(", align {align}: freed as size {wrong_size}, align {wrong_align}");
            report_with("wrong layout", block, size, detail);
        }
        layout
    }
}

#[inline]
fn padded(layout: Layout) -> Option<Layout> {
    Layout::from_size_align(layout.size().checked_add(TRAILER)?, layout.align()).ok()
}

#[inline]
pub(crate) fn allocate(layout: Layout, zeroed: bool) -> Option<Block> {
    if !is_on() {
        return inner::allocate(layout, zeroed);
    }
    let padded = padded(layout)?;
    let block = inner::allocate(padded, zeroed)?;
    // SAFETY: the block is new, and has room.
    Some(unsafe { Found::fresh(block, padded).seal(layout) })
}

/// # Safety
/// No other thread uses the block. Whatever else is wrong with the arguments should be reported, if
/// the mode [is on](is_on).
#[inline]
pub(crate) unsafe fn free(block: Block, layout: Layout) {
    if !is_on() {
        // SAFETY: unchecked, the arguments have to be right.
        return unsafe { inner::free(block, layout) };
    }
    let found = Found::at(block, Some(layout.size()));
    // SAFETY: the block is live and has this layout, or the process has ended.
    unsafe {
        found.layout(Some(layout));
        found.mark_freed();
        quarantine::admit(block, layout);
    }
}

/// # Safety
/// As for [`free`]. `new` has the same alignment as `old`.
#[inline]
pub(crate) unsafe fn resize(block: Block, old: Layout, new: Layout) -> Option<Block> {
    if !is_on() {
        // SAFETY: unchecked, the arguments have to be right.
        return unsafe { inner::resize(block, old, new) };
    }
    let found = Found::at(block, Some(old.size()));
    // SAFETY: the block is live and has the layout `old`, or the process has ended.
    unsafe {
        found.layout(Some(old));
        let (from, to) = (padded(old)?, padded(new)?);
        if Class::of(from) != Class::of(to) {
            // By way of the quarantine, since stale pointers into a grown vector are common.
            let target = allocate(new, false)?;
            target.copy_from_nonoverlapping(block, old.size().min(new.size()));
            found.mark_freed();
            quarantine::admit(block, old);
            return Some(target);
        }
        let target = inner::resize(block, from, to)?;
        Some(Found::fresh(target, to).seal(new))
    }
}

/// Runs `work` out of the profiler's sight.
#[cfg(feature = "malloc")]
#[inline]
pub(crate) fn uncounted<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(feature = "profile")]
    let work = || inner::uncounted(work);
    work()
}

/// The layout that a live block was allocated with, for callers that do not know it.
///
/// # Safety
/// As for [`free`].
#[cfg(feature = "malloc")]
pub(crate) unsafe fn layout_of(block: Block) -> Layout {
    // SAFETY: the caller's promise.
    unsafe { Found::at(block, None).layout(None) }
}
