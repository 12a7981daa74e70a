//! The workloads on banditalloc, with its calls counted, to report how often it takes a lock.

include!("program.rs");

mod controls;

use banditalloc::BanditAlloc;
use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A thread adds to the total only this often, so that counting hardly slows it.
const CALLS_PER_ADDITION: u64 = 32;

static CALLS: AtomicU64 = AtomicU64::new(0);

thread_local! {
    static OWN_CALLS: Cell<u64> = const { Cell::new(0) };
}

#[inline]
fn counted() -> BanditAlloc {
    OWN_CALLS.set(OWN_CALLS.get() + 1);
    if OWN_CALLS.get().is_multiple_of(CALLS_PER_ADDITION) {
        CALLS.fetch_add(CALLS_PER_ADDITION, Relaxed);
    }
    BanditAlloc
}

struct Counted;

#[global_allocator]
static GLOBAL: Counted = Counted;

// SAFETY: every call goes to `BanditAlloc` unchanged, with its caller's promises.
unsafe impl GlobalAlloc for Counted {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        unsafe { counted().alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        unsafe { counted().alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { counted().dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: as above.
        unsafe { counted().realloc(block, layout, new_size) }
    }
}

fn main() -> std::process::ExitCode {
    contestant::main_with(None, Some(controls::CONTROLS), |job| {
        let (stats, millions) = (banditalloc::stats(), CALLS.load(Relaxed) as f64 / 1e6);
        for (locks, count) in [("shard", stats.shard_locks), ("global", stats.global_locks)] {
            let rate = count as f64 / millions.max(1e-6);
            job.report(format!("{locks} locks a million calls"), rate);
        }
    })
}
