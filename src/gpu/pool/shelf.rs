//! The buffers of one kind of access, and the ranges in them.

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

    /// The size of each buffer, and whether it is empty.
    pub(super) fn buffers(&self) -> impl Iterator<Item = (u64, bool)> {
        self.arenas.iter().flatten().map(|arena| {
            let still_empty = |(vacancy, _)| self.ranges.is_vacant(vacancy);
            (arena.buffer.size(), arena.emptied.is_some_and(still_empty))
        })
    }

    /// Lets go of the buffers that have been empty since `deadline` or earlier.
    pub(super) fn drop_empty(&mut self, deadline: u64) {
        for arena in &mut self.arenas {
            if let Some((vacancy, since)) = arena.as_ref().and_then(|arena| arena.emptied)
                && since <= deadline
                && self.ranges.is_vacant(vacancy)
            {
                self.ranges.remove_arena(vacancy);
                *arena = None;
            }
        }
    }
}
