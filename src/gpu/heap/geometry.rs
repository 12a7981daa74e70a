//! Turns a configuration into sizes, offsets and the books' first contents.

use super::books::{Header, List, Ring};
use super::config::{HeapConfig, Shape};
use super::tuner::FIRST_ARM;
use crate::gpu::error::{Error, check_range};
use crate::size_class::{MAX_SMALL, SIZES};
use bytemuck::{bytes_of, cast_slice};

const GRANULE: u32 = 16;
/// Keeps byte counts within a `u32`.
const MAX_BYTES: u64 = u32::MAX as u64;
/// A free takes a loop turn for each page of its block.
const MAX_BLOCK: u64 = 64 << 20;
const MIN_LIST_DEPTH: u32 = 8;
/// The bytes after the last block, where accesses through a null handle land.
const GUARD_BYTES: u64 = 4096;
/// The header is padded to it, and each list takes one.
const CACHE_LINE: usize = 64;

pub(super) const LEAF_UNITS: u32 = 32;
pub(super) const PAGE_UNITS: u32 = 1024;
const PAGE_RECORD_WORDS: u32 = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Blocks of one size, on free lists with this many slots each.
    Nodes { list_capacity: u32 },
    /// Blocks of any size, cut from holes.
    Holes,
}

#[derive(Clone, Debug)]
pub(super) struct Geometry {
    pub kind: Kind,
    pub unit_bytes: u32,
    pub units: u32,
    pub max_units: u32,
    pub lists: u32,
    /// In nodes, or in leaves.
    pub clear_budget: u32,
    pub guard_bytes: u64,
}

impl Geometry {
    /// `max_bytes` is the size of the largest storage buffer that can be made and bound.
    pub(super) fn new(config: &HeapConfig<'_>, max_bytes: u64) -> Result<Self, Error> {
        check_range("the number of lists", config.lists.into(), 1..=1024)?;
        let depths = MIN_LIST_DEPTH.into()..=4096;
        check_range("the list depth", config.list_depth.into(), depths)?;
        let max_bytes = max_bytes.min(MAX_BYTES) / u64::from(GRANULE) * u64::from(GRANULE);

        let (kind, unit_bytes, units, max_units) = match config.shape {
            Shape::Variable { bytes } => {
                check_range("the heap's size in bytes", bytes, 1..=max_bytes)?;
                check_range("the largest block", config.max_block.into(), 1..=MAX_BLOCK)?;
                let units = bytes.div_ceil(GRANULE.into()) as u32;
                let max_units = round_to_class(config.max_block).div_ceil(GRANULE);
                (Kind::Holes, GRANULE, units, max_units.min(units))
            }
            Shape::Nodes { bytes, count } => {
                check_range("a node's size in bytes", bytes.into(), 1..=MAX_SMALL as u64)?;
                let unit = bytes.next_multiple_of(GRANULE);
                let counts = 1..=max_bytes / u64::from(unit);
                check_range("the number of nodes", count.into(), counts)?;
                // A list that could hold far more than its share of the heap would waste slots.
                let share = count / config.lists / 2;
                let list_capacity = 2 * share.clamp(MIN_LIST_DEPTH, config.list_depth);
                (Kind::Nodes { list_capacity }, unit, count, 1)
            }
        };
        let capacity = u64::from(units) * u64::from(unit_bytes);
        let cleared_at_once = match kind {
            Kind::Nodes { .. } => unit_bytes,
            Kind::Holes => LEAF_UNITS * GRANULE,
        };
        let clear_budget = config.clear_budget.min(capacity);
        let geometry = Self {
            kind,
            unit_bytes,
            units,
            max_units,
            lists: config.lists,
            clear_budget: clear_budget.div_ceil(cleared_at_once.into()) as u32,
            guard_bytes: GUARD_BYTES.max(unit_bytes.into()).min(max_bytes - capacity),
        };
        let what = "the heap's bookkeeping in bytes (use fewer or shallower lists)";
        check_range(what, geometry.books_bytes(), 0..=max_bytes)?;
        Ok(geometry)
    }

    pub(super) fn bytes(&self, units: u32) -> u64 {
        u64::from(units) * u64::from(self.unit_bytes)
    }

    /// At least 8, so that a handle never has more bits of generation than a block's state.
    pub(super) fn index_bits(&self) -> u32 {
        (self.units.ilog2() + 1).max(8)
    }

    pub(super) fn pages(&self) -> u32 {
        self.units.div_ceil(PAGE_UNITS)
    }

    /// The index in the tree of the first page. Before it come three words, and enough nodes of
    /// four children each to end in every page.
    pub(super) fn first_page(&self) -> u32 {
        3 + (self.pages() - 1).div_ceil(3)
    }

    /// Three levels lie below the pages, and each ends where the children of the first begin.
    pub(super) fn tree_words(&self) -> u32 {
        (0..4).fold(self.first_page(), |first, _| first * 4 - 8)
    }

    /// Where the books' last array starts: a node pool's slots, or the other heaps' states.
    pub(super) fn tail_offset(&self) -> u64 {
        let (lines, words) = match self.kind {
            Kind::Nodes { .. } => (self.lists + 3, self.units),
            Kind::Holes => {
                let pages = self.pages().div_ceil(32) + self.pages() * PAGE_RECORD_WORDS;
                (self.lists, self.tree_words() + pages)
            }
        };
        let lists_offset = size_of::<Header>().next_multiple_of(CACHE_LINE);
        (lists_offset + lines as usize * CACHE_LINE) as u64 + 4 * u64::from(words)
    }

    pub(super) fn books_bytes(&self) -> u64 {
        let words = match self.kind {
            // At worst every node is in the shared list, and is then popped and freed to it again.
            Kind::Nodes { list_capacity } => self.lists * list_capacity + 2 * self.units,
            // A look at the unit after the last must stay inside.
            Kind::Holes => self.units / 2 + 2,
        };
        (self.tail_offset() + 4 * u64::from(words)).next_multiple_of(CACHE_LINE as u64)
    }

    pub(super) fn opening_header(&self) -> Header {
        let arm = if self.kind == Kind::Holes {
            0
        } else {
            FIRST_ARM
        };
        Header {
            arm,
            next_arm: arm,
            bump_room: self.units,
            ..Header::default()
        }
    }

    /// How the books of an empty heap start. Zeros follow.
    pub(super) fn opening_books(&self) -> Vec<u8> {
        let mut books = bytes_of(&self.opening_header()).to_vec();
        books.resize(books.len().next_multiple_of(CACHE_LINE), 0);
        let Kind::Nodes { list_capacity } = self.kind else {
            books.resize(books.len() + self.lists as usize * CACHE_LINE, 0);
            // The bump pointer's span.
            books.extend(self.units.to_le_bytes());
            return books;
        };
        let ring = |list: u32| Ring {
            first: list * list_capacity,
            capacity: list_capacity,
            ..Ring::default()
        };
        let mut lists = vec![List::default(); self.lists as usize + 2];
        (0..)
            .zip(&mut lists)
            .for_each(|(at, list)| list.ring = ring(at));
        lists[self.lists as usize].ring.capacity = 2 * self.units;
        lists[self.lists as usize + 1].ring.stock = self.units;
        books.extend(cast_slice(&lists));
        // No list is worth stealing from.
        books.extend(self.lists.to_le_bytes());
        books
    }
}

/// A small limit reaches to the end of the CPU allocator's size class.
fn round_to_class(bytes: u32) -> u32 {
    let mut classes = SIZES.iter().filter(|size| size.is_multiple_of(GRANULE));
    classes
        .find(|&&size| size >= bytes)
        .map_or(bytes, |&size| size)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bookkeeping_is_at_most_15_percent_from_16_mib_up() {
        let sizes = std::iter::successors(Some(16 << 20), |bytes| Some(bytes + bytes / 97));
        for bytes in sizes.take_while(|&bytes| bytes < MAX_BYTES) {
            let heap = Geometry::new(&HeapConfig::new("a", bytes), u64::MAX).unwrap();
            assert!((heap.books_bytes() + heap.guard_bytes) * 100 <= bytes * 15);
        }
    }
}
