//! The nodes of dependency lists. They come from a ring, which can be replaced by a larger one
//! while workers still read the old.

use crate::sync::atomic::AtomicU32;
use std::sync::OnceLock;

/// Keeps every index below the values that lists reserve.
const LARGEST_RING: usize = 1 << 29;

#[derive(Default)]
pub(super) struct Edge {
    pub(super) consumer: AtomicU32,
    pub(super) next: AtomicU32,
}

fn ring(len: usize) -> Box<[Edge]> {
    (0..len).map(|_| Edge::default()).collect()
}

/// Lengths are powers of two. The first ring's indices start at zero, and each later one's at its
/// own length.
pub(super) struct Edges {
    first: Box<[Edge]>,
    /// By the logarithm of their length.
    later: Box<[OnceLock<Box<[Edge]>>]>,
}

impl Edges {
    pub(super) fn new(len: usize) -> Self {
        Self {
            first: ring(len),
            later: (0..=LARGEST_RING.ilog2())
                .map(|_| OnceLock::new())
                .collect(),
        }
    }

    #[inline]
    pub(super) fn get(&self, index: usize) -> &Edge {
        self.first.get(index).unwrap_or_else(|| self.later(index))
    }

    #[cold]
    fn later(&self, index: usize) -> &Edge {
        let ring = self.later[index.ilog2() as usize].get();
        let ring = ring.expect("a ring is made before its indices are given out");
        &ring[index - ring.len()]
    }
}

/// The orchestrator's place in the newest ring. Edges come back in the order they were taken.
pub(super) struct EdgeSupply {
    first_index: usize,
    len: usize,
    taken: usize,
    in_use: usize,
}

impl EdgeSupply {
    pub(super) fn new(edges: &Edges) -> Self {
        Self {
            first_index: 0,
            len: edges.first.len(),
            taken: 0,
            in_use: 0,
        }
    }

    #[inline]
    pub(super) fn room(&self) -> usize {
        self.len - self.in_use
    }

    /// The index of a free edge. There must be [`room`](Self::room).
    #[inline]
    pub(super) fn take(&mut self) -> usize {
        self.in_use += 1;
        self.taken = self.taken.wrapping_add(1);
        self.first_index + (self.taken & (self.len - 1))
    }

    #[inline]
    pub(super) fn give_back(&mut self, count: usize) {
        self.in_use -= count;
    }

    /// Moves to a ring of twice the size, unless this is the largest. Edges of older rings count
    /// as in use in it until they come back.
    pub(super) fn grow(&mut self, edges: &Edges) -> bool {
        let len = 2 * self.len;
        let Some(place) = edges.later.get(len.ilog2() as usize) else {
            return false;
        };
        place.get_or_init(|| ring(len));
        (self.first_index, self.len) = (len, len);
        true
    }
}
