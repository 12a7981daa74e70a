//! A shared library, or a WebAssembly module, with banditalloc as its allocator.

#[cfg(windows)]
mod dll_main;

use banditalloc::malloc::{calloc, free, malloc_usable_size, realloc};
use std::hint::black_box;

#[global_allocator]
static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;

/// Leaks `bytes`, and returns how many bytes the heap then has in use.
#[unsafe(no_mangle)]
pub extern "C" fn leak(bytes: usize) -> usize {
    black_box(vec![0u8; bytes].leak());
    banditalloc::stats().in_use_bytes
}

/// Fills and frees `bytes`.
#[unsafe(no_mangle)]
pub extern "C" fn churn(bytes: usize) {
    black_box(vec![1u8; bytes]);
}

/// Whether the background thread runs.
#[unsafe(no_mangle)]
pub extern "C" fn has_thread() -> bool {
    banditalloc::stats().background_running
}

/// The bytes that the heap keeps resident.
#[unsafe(no_mangle)]
pub extern "C" fn resident() -> usize {
    banditalloc::stats().resident_bytes
}

/// Calls all kinds of functions, and returns whether the background thread runs.
#[unsafe(no_mangle)]
pub extern "C" fn work() -> bool {
    let numbers = Vec::from_iter((0..10_000).map(|number| number.to_string()));
    assert_eq!(numbers.concat().len(), 38_890);
    // SAFETY: the block is live until it is freed, and is read within its old size.
    unsafe {
        let block = realloc(calloc(10, 10), 5000);
        assert!(malloc_usable_size(block) >= 5000 && *block.cast::<[u8; 100]>() == [0; 100]);
        free(block);
    }
    banditalloc::configure(|config| config.huge_pages = false);
    assert!(!banditalloc::config().huge_pages);
    banditalloc::reset_policy();
    banditalloc::purge();
    assert_eq!(banditalloc::verify(), Ok(()));
    let is_started = banditalloc::start_background().is_ok();
    assert_eq!(banditalloc::stats().background_running, is_started);
    is_started
}
