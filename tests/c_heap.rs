//! The C functions, and a Rust program that routes all of `malloc` to the heap. The finer points of
//! their contract are tested through the preload library.

use banditalloc::malloc::{aligned_alloc, calloc, free, malloc, malloc_usable_size, realloc};
use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;

#[global_allocator]
static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;

banditalloc::replace_malloc!();

#[test]
fn blocks_are_freed_and_resized_without_a_size() {
    for size in [0, 1, 24, 1000, 32 << 10, 40_000, 3 << 20] {
        let blocks = [malloc(size), calloc(size, 1), aligned_alloc(1 << 17, size)];
        assert!(blocks[2].addr().is_multiple_of(1 << 17));
        // SAFETY: each block is live, and used within its size.
        unsafe {
            let bytes = |block: *mut _, len| std::slice::from_raw_parts(block as *const u8, len);
            assert!(bytes(blocks[1], size) == vec![0; size]);
            for block in blocks {
                assert!(
                    block.addr().is_multiple_of(16) && malloc_usable_size(block) >= size.max(1)
                );
                block.write_bytes(7, malloc_usable_size(block));
                assert!(realloc(block, usize::MAX).is_null());
                let grown = realloc(block, 2 * size + 100);
                assert!(bytes(grown, size) == vec![7; size]);
                free(grown);
            }
        }
    }
    assert!(calloc(usize::MAX / 2, 3).is_null() && aligned_alloc(24, 48).is_null());
    assert_eq!(banditalloc::verify(), Ok(()));
}

/// `malloc_usable_size` ends the process unless a block is of this heap.
#[test]
#[cfg_attr(
    not(all(native, target_os = "linux")),
    ignore = "only Linux replaces malloc"
)]
fn the_c_library_and_the_system_allocator_use_the_heap() {
    let expected = |asked, usable| {
        if cfg!(feature = "checked") {
            asked
        } else {
            usable
        }
    };
    // SAFETY: each block is live until it is freed, once.
    unsafe {
        let copy = libc::strdup(black_box(c"thirty-three bytes, with the zero").as_ptr());
        assert_eq!(malloc_usable_size(copy.cast()), expected(34, 48));
        libc::free(copy.cast());
        for (size, align, usable) in [(130, 8, 160), (130, 128, 256), (40_000, 8, 40_960)] {
            let layout = Layout::from_size_align(size, align).unwrap();
            let block = black_box(System.alloc(layout));
            assert_eq!(malloc_usable_size(block.cast()), expected(size, usable));
            System.dealloc(block, layout);
        }
    }
}
