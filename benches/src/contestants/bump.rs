//! The workloads on a bump allocator that never frees: about the least work an allocator can do.

include!("program.rs");

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::io::{self, Write};
use std::ptr;
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering::Relaxed};

/// All the memory there is. It is touched before the clock starts, so no page fault is timed.
const ARENA: usize = 3 << 30;
const HUGE_PAGE: usize = 2 << 20;
/// What a thread takes of it at a time.
const CHUNK: usize = 256 << 10;

static START: AtomicPtr<u8> = AtomicPtr::new(ptr::null_mut());
static TAKEN: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// The next free byte of this thread's chunk, and the address of its end.
    static REST: Cell<(*mut u8, usize)> = const { Cell::new((ptr::null_mut(), 0)) };
}

struct Bump;

#[global_allocator]
static GLOBAL: Bump = Bump;

#[inline(always)]
fn bump(layout: Layout) -> Option<*mut u8> {
    let take = |rest: &Cell<(*mut u8, usize)>| {
        let (next, end) = rest.get();
        let block = next.map_addr(|at| (at + layout.align() - 1) & !(layout.align() - 1));
        let fits = block.addr().checked_add(layout.size())? <= end;
        fits.then(|| rest.set((block.wrapping_add(layout.size()), end)))?;
        Some(block)
    };
    REST.try_with(take).ok()?
}

#[cold]
fn bump_in_new_chunk(layout: Layout) -> *mut u8 {
    let start = START.load(Relaxed);
    if start.is_null() {
        // SAFETY: the caller's layout is not empty. This serves the runtime before `main`.
        return unsafe { System.alloc(layout) };
    }
    let len = (layout.size() + layout.align()).clamp(CHUNK, ARENA + 1);
    let offset = TAKEN.fetch_add(len, Relaxed);
    if offset + len > ARENA {
        _ = io::stderr().write_all(b"error: this workload needs over 3 GiB if nothing is freed\n");
        std::process::abort();
    }
    let chunk = start.wrapping_add(offset);
    REST.set((chunk, chunk.addr() + len));
    bump(layout).unwrap_or(ptr::null_mut())
}

// SAFETY: no byte is handed out twice, and each block is aligned and inside the arena.
unsafe impl GlobalAlloc for Bump {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        bump(layout).unwrap_or_else(|| bump_in_new_chunk(layout))
    }

    #[inline]
    unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
}

fn main() -> std::process::ExitCode {
    let layout = Layout::from_size_align(ARENA, HUGE_PAGE).expect("the arena fits in memory");
    // SAFETY: the layout is not empty, and the advice and the writes cover just that block.
    unsafe {
        let arena = System.alloc(layout);
        assert!(!arena.is_null(), "there is no memory for the arena");
        #[cfg(target_os = "linux")]
        libc::madvise(arena.cast(), ARENA, libc::MADV_HUGEPAGE);
        for offset in (0..ARENA).step_by(4096) {
            arena.add(offset).write_volatile(0);
        }
        START.store(arena, Relaxed);
    }
    contestant::main(None)
}
