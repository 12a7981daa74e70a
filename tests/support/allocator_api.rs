//! The `Allocator` contract.

use allocator_api2::alloc::Allocator;
use banditalloc::BanditAlloc;
use std::alloc::Layout;
use std::ptr::NonNull;

fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).unwrap()
}

#[test]
#[cfg_attr(not(native), ignore = "the system allocator does not tell")]
fn the_usable_size_is_reported() {
    for (size, align, usable) in [
        (0, 8, 0),
        (1, 1, 8),
        (65, 1, 80),
        (24, 64, 64),
        (40_000, 8, 40_960),
    ] {
        let block = BanditAlloc.allocate(layout(size, align)).unwrap();
        assert_eq!(block.len(), usable);
        // SAFETY: the block is live, and any size up to its length fits it.
        unsafe { BanditAlloc.deallocate(block.cast(), layout(usable, align)) };
    }
    let vast = layout(isize::MAX as usize, 1);
    assert!(cfg!(target_pointer_width = "32") || BanditAlloc.allocate(vast).is_err());
}

/// Against a vector of what each block should hold.
#[test]
fn whole_blocks_are_usable_through_any_resize() {
    let mut rng = fastrand::Rng::with_seed(1);
    let random = |rng: &mut fastrand::Rng| {
        let (bits, align) = (rng.u32(..19), rng.choice([1, 8, 8, 64, 1 << 16]));
        layout(rng.usize(..1 << bits), align.unwrap())
    };
    let empty = (NonNull::<u8>::dangling(), layout(0, 1), Vec::new());
    let mut slots = vec![empty; 8];
    for stamp in (1..=255).cycle().take(4000) {
        let (start, old, model) = &mut slots[rng.usize(..8)];
        let (new, action) = (random(&mut rng), rng.u8(..4));
        // SAFETY: `old` fits the live block, and the model is no longer than the new one.
        unsafe {
            let block = match action {
                0 => {
                    BanditAlloc.deallocate(*start, *old);
                    model.clear();
                    BanditAlloc.allocate_zeroed(new)
                }
                _ if new.size() < old.size() => BanditAlloc.shrink(*start, *old, new),
                1 => BanditAlloc.grow_zeroed(*start, *old, new),
                _ => BanditAlloc.grow(*start, *old, new),
            };
            let block = block.unwrap();
            *start = block.cast();
            assert!(block.len() >= new.size() && start.addr().get().is_multiple_of(new.align()));
            model.truncate(new.size());
            if action == 0 || action == 1 && new.size() >= old.size() {
                model.extend_from_slice(&vec![0; block.len() - model.len()]);
            }
            assert!(std::slice::from_raw_parts(start.as_ptr(), model.len()) == model);
            start.write_bytes(stamp, block.len());
            *old = layout(rng.usize(new.size()..=block.len()), new.align());
            *model = vec![stamp; old.size()];
        }
    }
    assert_eq!(banditalloc::verify(), Ok(()));
}
