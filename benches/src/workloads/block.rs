//! The unit of memory in the synthetic workloads.

use super::below;
use fastrand::Rng;
use std::hint::black_box;
use std::mem::MaybeUninit;
use std::ops::RangeInclusive;

const PAGE: usize = 4096;

/// The sizes, in bytes, that a workload draws from. None is zero.
pub type Sizes = RangeInclusive<usize>;

/// One allocation, written at both ends and on every page, so that all of it is resident.
pub struct Block(Box<[MaybeUninit<u8>]>);

impl Block {
    /// A block of a uniformly drawn size.
    #[inline(always)]
    pub fn random(rng: &mut Rng, sizes: &Sizes) -> Self {
        let size = sizes.start() + below(rng, sizes.end() - sizes.start() + 1);
        let tag = MaybeUninit::new(size as u8);
        let mut bytes = Box::new_uninit_slice(size);
        let mut offset = 0;
        while offset < size {
            bytes[offset] = tag;
            offset += PAGE;
        }
        bytes[size - 1] = tag;
        // Once the address escapes, the compiler can drop neither the allocation nor the writes.
        black_box(bytes.as_mut_ptr());
        Self(bytes)
    }

    /// `count` random blocks.
    pub fn many(rng: &mut Rng, sizes: &Sizes, count: usize) -> Vec<Self> {
        (0..count).map(|_| Self::random(rng, sizes)).collect()
    }

    /// Reads both ends back.
    #[inline]
    pub fn read(&self) -> u64 {
        let ends = [self.0[0], self.0[self.0.len() - 1]];
        // SAFETY: `random` wrote the first and the last byte.
        u16::from_le_bytes(ends.map(|byte| unsafe { byte.assume_init() })).into()
    }
}

/// Reads and frees each block in turn.
pub fn consume(blocks: impl IntoIterator<Item = Block>) -> u64 {
    blocks.into_iter().map(|block| block.read()).sum()
}
