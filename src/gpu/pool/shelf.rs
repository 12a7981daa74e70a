//! The buffers of one lane and tier, and the ranges in them.

use super::ranges::{Ranges, Revoked, Ticket, Vacancy};
use wgpu::Buffer;

#[derive(Debug)]
struct Arena {
    buffer: Buffer,
    /// When the buffer last became empty.
    emptied: Option<(Vacancy, u64)>,
}

#[derive(Debug)]
pub(super) struct Shelf {
    pub ranges: Ranges,
    arenas: Vec<Option<Arena>>,
}

impl Shelf {
    pub(super) fn new() -> Self {
        Self {
            ranges: Ranges::new(),
            arenas: Vec::new(),
        }
    }

    /// Adds a buffer of `len` units, and takes its first `first_len`.
    pub(super) fn add(&mut self, buffer: Buffer, len: u32, first_len: u32) -> Ticket {
        let unused = self.arenas.iter().position(Option::is_none);
        let index = unused.unwrap_or_else(|| {
            self.arenas.push(None);
            self.arenas.len() - 1
        });
        self.arenas[index] = Some(Arena {
            buffer,
            emptied: None,
        });
        self.ranges.add_arena(index as u32, len, first_len)
    }

    #[inline]
    pub(super) fn buffer_of(&self, ticket: Ticket) -> Option<&Buffer> {
        let arena = self.arenas[self.ranges.arena_of(ticket)? as usize].as_ref();
        arena.map(|arena| &arena.buffer)
    }

    #[inline]
    pub(super) fn release(&mut self, range: Revoked, now: u64) {
        if let Some(vacancy) = self.ranges.release(range)
            && let Some(arena) = &mut self.arenas[vacancy.arena as usize]
        {
            arena.emptied = Some((vacancy, now));
        }
    }

    /// The bytes of the buffers that are not empty.
    pub(super) fn occupied_bytes(&self) -> u64 {
        let still_empty = |(vacancy, _)| self.ranges.is_vacant(vacancy);
        let arenas = self.arenas.iter().flatten();
        let occupied = arenas.filter(|arena| !arena.emptied.is_some_and(still_empty));
        occupied.map(|arena| arena.buffer.size()).sum()
    }

    /// Lets go of the empty buffers that `unwanted` picks by their size and the time when they
    /// became empty. Returns their number and their bytes.
    pub(super) fn drop_empty(&mut self, unwanted: impl Fn(u64, u64) -> bool) -> (usize, u64) {
        let (mut count, mut bytes) = (0, 0);
        for place in &mut self.arenas {
            if let Some(arena) = place
                && let Some((vacancy, since)) = arena.emptied
                && unwanted(arena.buffer.size(), since)
                && self.ranges.is_vacant(vacancy)
            {
                self.ranges.remove_arena(vacancy);
                (count, bytes) = (count + 1, bytes + arena.buffer.size());
                *place = None;
            }
        }
        (count, bytes)
    }
}
