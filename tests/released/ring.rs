//! The module `ring`.

use crate::claims::*;
use banditalloc::ring::{ALIGN, Block, Ring, RingError};
use std::cell::Cell;
use std::mem::MaybeUninit;
use std::ops::DerefMut;

/// Has what `alloc` asks for, and no more.
#[derive(Clone, Copy)]
struct Item(#[expect(dead_code)] *const Cell<u8>);

type Fresh<'ring> = Block<'ring, MaybeUninit<Item>>;

implements! {
    Ring: [Send + Unpin + UnwindSafe + Debug];
    RingError: [Auto + Copy + Eq + std::error::Error];
    Block<'static, u8>: [Auto + Debug];
    Block<'static, Item>: [Unpin + DerefMut<Target = [Item]>];
    Block<'static, Cell<u8>>: [Send];
    Block<'static, std::sync::MutexGuard<'static, u8>>: [Sync];
}

const _: [(); 64] = [(); ALIGN];

variants! { RingError:
    Full { needed: usize }, TooLarge { needed: usize, capacity: usize },
    Capacity { requested: usize },
}

functions! {
    Ring::new => fn(usize) -> Result<Ring, RingError>;
    Ring::alloc::<Item> => fn(&Ring, usize) -> Result<Fresh<'_>, RingError>;
    Ring::try_alloc::<Item> => fn(&Ring, usize) -> Result<Fresh<'_>, RingError>;
    Ring::capacity => fn(&Ring) -> usize;
    Ring::used => fn(&Ring) -> usize;
    Ring::reset => fn(&mut Ring);
    |block, item| block.init(item) => fn(Fresh<'_>, Item) -> Block<'_, Item>;
    |block, make| block.init_with(make)
        => for<'r> fn(Fresh<'r>, &mut dyn FnMut(usize) -> Item) -> Block<'r, Item>;
    |block, items| block.init_from(items) => for<'r> fn(Fresh<'r>, &[Item]) -> Block<'r, Item>;
    Block::assume_init => unsafe fn(Fresh<'static>) -> Block<'static, Item>;
    |covariant, _| covariant => for<'r> fn(Block<'static, u8>, &'r ()) -> Block<'r, u8>;
}
