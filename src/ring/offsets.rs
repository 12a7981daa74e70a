//! Where the blocks of a ring go: arithmetic on offsets, with no memory and no synchronisation.

/// The head and tail of a ring of `capacity` units.
///
/// Live blocks fill `tail..head` or, once the head has wrapped, `tail..wrapped_at` and `0..head`.
/// A block goes at the head if it ends within the capacity, and otherwise at zero. So its place
/// depends on earlier requests alone, never on when blocks were released.
#[derive(Debug)]
pub(crate) struct Offsets {
    capacity: usize,
    head: usize,
    tail: usize,
    /// Where the free run at the head ends: `tail` when wrapped, else `capacity`.
    limit: usize,
    wrapped_at: Option<usize>,
}

impl Offsets {
    pub(crate) const fn new(capacity: usize) -> Self {
        Self {
            capacity,
            head: 0,
            tail: 0,
            limit: capacity,
            wrapped_at: None,
        }
    }

    /// The distance from tail to head, padding and the gap left by a wrap included.
    pub(crate) fn used(&self) -> usize {
        match self.wrapped_at {
            Some(_) => self.capacity - self.tail + self.head,
            None => self.head - self.tail,
        }
    }

    /// The size of the free run at the head.
    #[inline]
    pub(crate) fn room(&self) -> usize {
        self.limit - self.head
    }

    /// Takes `size` units of [`room`](Self::room) and returns their offset.
    #[inline]
    pub(crate) fn bump(&mut self, size: usize) -> usize {
        debug_assert!(size <= self.room());
        let start = self.head;
        self.head += size;
        start
    }

    /// Shortens the newest block, which is live, so that it ends at `end`.
    pub(crate) fn retract(&mut self, end: usize) {
        debug_assert!(end <= self.head);
        self.head = end;
    }

    /// Places a block of `size > 0` at a multiple of `align`, which need not be a power of two.
    /// An empty ring has room for any size up to its capacity.
    #[inline]
    pub(crate) fn reserve(&mut self, size: usize, align: usize) -> Option<usize> {
        debug_assert!(size > 0);
        let padding = self.head.checked_next_multiple_of(align)? - self.head;
        if padding.saturating_add(size) <= self.room() {
            return Some(self.bump(padding + size) + padding);
        }
        if self.used() == 0 && size <= self.capacity {
            *self = Self::new(self.capacity);
        } else if self.wrapped_at.is_none() && size <= self.tail {
            self.wrapped_at = Some(self.head);
            self.head = 0;
            self.limit = self.tail;
        } else {
            return None;
        }
        Some(self.bump(size))
    }

    /// Releases the live block that ends at `end`, and every older one.
    #[inline]
    pub(crate) fn release_through(&mut self, end: usize) {
        match self.wrapped_at {
            Some(wrapped_at) if self.tail < end && end < wrapped_at => {
                self.tail = end;
                self.limit = end;
            }
            wrapped_at => {
                self.tail = if wrapped_at == Some(end) { 0 } else { end };
                self.limit = self.capacity;
                self.wrapped_at = None;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Offsets;
    use std::{collections::VecDeque, ops::Range};

    #[test]
    fn places_blocks_as_a_list_of_live_ranges_would() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let capacity = rng.usize(1..60);
            let mut offsets = Offsets::new(capacity);
            let mut live = VecDeque::<Range<usize>>::new();
            let mut head = 0_usize;
            for _ in 0..300 {
                if !live.is_empty() && rng.u8(..3) == 0 {
                    let newest = live.drain(..rng.usize(1..=live.len())).next_back();
                    offsets.release_through(newest.unwrap().end);
                    assert_eq!(offsets.used() == 0, live.is_empty());
                    continue;
                }
                let size = rng.usize(1..=capacity + 1).div_ceil(rng.usize(1..6));
                let align = rng.usize(1..6);
                let at_head = head.next_multiple_of(align);
                let wraps = at_head + size > capacity;
                let start = if wraps { 0 } else { at_head };
                // The head may not pass the start of anything that is live, nor its padding.
                let swept = if wraps {
                    [head..capacity, 0..size]
                } else {
                    [head..start + size, 0..0]
                };
                let passes = |at: usize| swept.iter().any(|range| range.contains(&at));
                let fits = size <= capacity && !live.iter().any(|block| passes(block.start));
                assert_eq!(offsets.reserve(size, align), fits.then_some(start));
                if fits {
                    live.push_back(if wraps { 0 } else { head }..start + size);
                    head = start + size;
                }
            }
        }
    }
}
