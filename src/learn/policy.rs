//! The policy table: how much a thread takes at a time, and how much it may keep.

use crate::size_class::{CLASS_COUNT, Class, SIZES};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The settings of one class, in blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Policy {
    /// The most that one refill takes.
    pub(crate) refill: u16,
    /// The most that a list holds before it drains.
    pub(crate) threshold: u16,
}

impl Policy {
    const fn default_for(size: u32) -> Self {
        let threshold = match 128 * 1024 / size {
            ..8 => 8,
            512.. => 512,
            blocks => blocks as u16,
        };
        Self {
            refill: threshold / 2,
            threshold,
        }
    }

    const fn pack(self) -> u32 {
        (self.refill as u32) << 16 | self.threshold as u32
    }
}

static TABLE: [AtomicU32; CLASS_COUNT] = {
    let mut table = [const { AtomicU32::new(0) }; CLASS_COUNT];
    let mut index = 0;
    while index < CLASS_COUNT {
        table[index] = AtomicU32::new(Policy::default_for(SIZES[index]).pack());
        index += 1;
    }
    table
};

/// The policy in force for `class`.
pub(crate) fn get(class: Class) -> Policy {
    let packed = TABLE[class.index()].load(Relaxed);
    Policy {
        refill: (packed >> 16) as u16,
        threshold: packed as u16,
    }
}
