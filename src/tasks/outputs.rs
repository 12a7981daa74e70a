//! The ring of task outputs, and what keeps each block from being reclaimed.

use super::Error;
use super::footprint::Footprint;
use crate::ring::{ALIGN, Memory, Offsets, RingError};
use std::collections::VecDeque;
use std::ops::Range;
use std::ptr::NonNull;

/// Looking at the workers' progress costs a cache miss, so small blocks do not all do it.
pub(super) const RECLAIM_EVERY_BYTES: usize = 4096;

struct Block {
    bytes: Range<usize>,
    /// The number of tasks submitted when its scope ended. No later task can name it.
    scope_end: u64,
}

pub(super) struct Outputs {
    memory: Memory,
    offsets: Offsets,
    /// Oldest first.
    blocks: VecDeque<Block>,
    /// A scope's blocks merge past this many, except across its one wrap.
    most_open_blocks: usize,
    open: OpenScope,
    peak: usize,
}

/// What the open scope holds: the newest blocks.
#[derive(Default)]
struct OpenScope {
    blocks: usize,
    bytes: usize,
    largest: usize,
}

impl Outputs {
    pub(super) fn new(bytes: usize, window: usize) -> Result<Self, RingError> {
        let memory = Memory::new(bytes)?;
        Ok(Self {
            offsets: Offsets::new(memory.len()),
            memory,
            // One block for each task, and those made between two looks at the workers' progress.
            blocks: VecDeque::with_capacity(window + RECLAIM_EVERY_BYTES / ALIGN + 2),
            most_open_blocks: window,
            open: OpenScope::default(),
            peak: 0,
        })
    }

    pub(super) fn capacity(&self) -> usize {
        self.memory.len()
    }

    pub(super) fn peak(&self) -> usize {
        self.peak
    }

    /// Takes a block for the open scope. `None` means that [`oldest`](Self::oldest) must go first.
    pub(super) fn try_alloc(&mut self, size: usize) -> Result<Option<NonNull<u8>>, Error> {
        self.check(size)?;
        let can_reclaim = self.blocks.len() > self.open.blocks;
        let Some(start) = self.offsets.reserve(size, ALIGN) else {
            if can_reclaim {
                return Ok(None);
            }
            // The bytes would fit but for the gap at the wrap, which is less than one block.
            return Err(self.outgrown(size + self.open.largest.max(size) - ALIGN));
        };
        let merges = self.open.blocks >= self.most_open_blocks;
        match self.blocks.back_mut() {
            Some(last) if merges && last.bytes.end == start => last.bytes.end += size,
            _ => {
                self.open.blocks += 1;
                self.blocks.push_back(Block {
                    bytes: start..start + size,
                    scope_end: u64::MAX,
                });
            }
        }
        self.open.bytes += size;
        self.open.largest = self.open.largest.max(size);
        self.peak = self.peak.max(self.offsets.used());
        // SAFETY: `offsets` stays within the memory.
        Ok(Some(unsafe { self.memory.at(start) }))
    }

    fn check(&self, needed: usize) -> Result<(), Error> {
        let capacity = self.capacity();
        if needed > capacity {
            Err(RingError::TooLarge { needed, capacity }.into())
        } else if needed > capacity - self.open.bytes {
            Err(self.outgrown(needed))
        } else {
            Ok(())
        }
    }

    fn outgrown(&self, more: usize) -> Error {
        Error::ScopeTooLarge {
            needed: self.open.bytes.saturating_add(more),
            capacity: self.capacity(),
        }
    }

    pub(super) fn end_scope(&mut self, submitted: u64) {
        let held = std::mem::take(&mut self.open).blocks;
        for block in self.blocks.iter_mut().rev().take(held) {
            block.scope_end = submitted;
        }
    }

    /// The addresses of the oldest block. There must be one.
    pub(super) fn oldest(&self) -> Footprint {
        let bytes = &self.blocks[0].bytes;
        // SAFETY: blocks lie within the memory.
        let start = unsafe { self.memory.at(bytes.start) };
        Footprint::solid(start.addr().get(), bytes.len())
    }

    /// Reclaims the oldest block. Its scope must have ended, and its users be done.
    pub(super) fn reclaim_oldest(&mut self) {
        if let Some(block) = self.blocks.pop_front() {
            self.offsets.release_through(block.bytes.end);
        }
    }

    /// Reclaims everything, so that the next run places its blocks as the first did. Every scope
    /// must have ended, and every task be done.
    pub(super) fn reset(&mut self) {
        self.blocks.clear();
        self.offsets = Offsets::new(self.capacity());
    }

    /// Reclaims the blocks of scopes that lie wholly within the first `retired` tasks.
    pub(super) fn reclaim_retired(&mut self, retired: u64) {
        while (self.blocks.front()).is_some_and(|block| block.scope_end <= retired) {
            self.reclaim_oldest();
        }
    }
}
