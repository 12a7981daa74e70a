//! Turns a configuration into sizes, offsets and the books' first contents.

use super::books::{ClassRecord, Header, List, Ring};
use super::config::{HeapConfig, Shape};
use super::tuner::FIRST_ARM;
use crate::gpu::error::{Error, check_range};
use crate::size_class::{MAX_SMALL, SIZES};
use bytemuck::{bytes_of, cast_slice};

const GRANULE: u32 = 16;
/// Leaves a handle at least 8 bits of generation.
const MAX_UNITS: u32 = 1 << 23;
/// Keeps byte counts within a `u32`.
const MAX_BYTES: u64 = 1 << 31;
/// Bounds the loop that lists the empty pages.
const MAX_PAGES: u32 = 4096;
const MIN_LIST_DEPTH: u32 = 8;
/// How many classes one invocation of the collect pass looks after.
const ROW_CLASSES: usize = 8;
/// It takes up to three loop turns for each block of depth in each of them, out of 65,535.
const MAX_ROW_DEPTH: u32 = 2048;
/// The shared lists' spare slots come in this many parts, which a sweep deals out by demand.
pub(super) const SPARE_PARTS: u32 = 1024;

#[derive(Debug)]
pub(super) struct Geometry {
    pub unit_bytes: u32,
    pub units: u32,
    /// The units in a block of each class, ascending.
    pub classes: Vec<u32>,
    pub lists: u32,
    list_depth: u32,
    pub page_units: u32,
}

impl Geometry {
    pub(super) fn new(config: &HeapConfig<'_>, limits: &wgpu::Limits) -> Result<Self, Error> {
        check_range("the number of lists", config.lists.into(), 1..=1024)?;
        let depths = MIN_LIST_DEPTH.into()..=4096;
        check_range("the list depth", config.list_depth.into(), depths)?;
        let max_bytes = (limits.max_storage_buffer_binding_size)
            .min(limits.max_buffer_size)
            .min(MAX_BYTES);
        let most_units = |unit: u32| (max_bytes / u64::from(unit)).min(MAX_UNITS.into());
        let block_sizes = 1..=MAX_SMALL as u64;

        let (unit_bytes, units, classes) = match config.shape {
            Shape::Variable { bytes } => {
                let granule = u64::from(GRANULE);
                let sizes = 1..=most_units(GRANULE) * granule;
                check_range("the heap's size in bytes", bytes, sizes)?;
                check_range("the largest block", config.max_block.into(), block_sizes)?;
                let units = bytes.div_ceil(granule) as u32;
                (GRANULE, units, classes_up_to(config.max_block, units))
            }
            Shape::Nodes { bytes, count } => {
                check_range("a node's size in bytes", bytes.into(), block_sizes)?;
                let unit = bytes.next_multiple_of(GRANULE);
                check_range("the number of nodes", count.into(), 1..=most_units(unit))?;
                (unit, count, vec![1])
            }
        };
        let page_units = match classes[..] {
            [.., _, largest] => largest.max(units.div_ceil(MAX_PAGES)).max(256),
            _ => units,
        };
        let geometry = Self {
            unit_bytes,
            units,
            classes,
            lists: config.lists,
            list_depth: config.list_depth,
            page_units: page_units.next_power_of_two(),
        };
        let what = "the heap's bookkeeping in bytes (use fewer or shallower lists)";
        check_range(what, geometry.books_bytes(), 0..=max_bytes)?;
        Ok(geometry)
    }

    /// Blocks of one size never need coalescing.
    pub(super) fn sweeps(&self) -> bool {
        self.classes.len() > 1
    }

    pub(super) fn bytes(&self, units: u32) -> u64 {
        u64::from(units) * u64::from(self.unit_bytes)
    }

    pub(super) fn max_units(&self) -> u32 {
        self.classes[self.classes.len() - 1]
    }

    pub(super) fn pages(&self) -> u32 {
        self.units.div_ceil(self.page_units)
    }

    pub(super) fn rows(&self) -> u32 {
        self.classes.len().div_ceil(ROW_CLASSES) as u32
    }

    /// At least 8, so that a handle never has more bits of generation than a block's state.
    pub(super) fn index_bits(&self) -> u32 {
        (self.units.ilog2() + 1).max(8)
    }

    fn list_capacity(&self, class_units: u32) -> u32 {
        // A list that could hold far more than its share of the heap would waste slots.
        let share = self.units / class_units / self.lists;
        let share = match self.sweeps() {
            true => (share / 8).min(MAX_ROW_DEPTH),
            false => share / 2,
        };
        2 * share.clamp(MIN_LIST_DEPTH, self.list_depth)
    }

    /// The slots that a shared list keeps whatever the demand, unless its class has fewer blocks.
    pub(super) fn own_slots(&self) -> u32 {
        (self.units / 8 / self.classes.len() as u32).max(4096)
    }

    pub(super) fn part_slots(&self) -> u32 {
        let spare = (self.units / 8).max(self.units.min(1 << 17));
        spare.div_ceil(SPARE_PARTS)
    }

    pub(super) fn first_shared_slot(&self) -> u32 {
        let capacities = self.classes.iter().map(|&units| self.list_capacity(units));
        self.lists * capacities.sum::<u32>()
    }

    /// Until the first sweep, the classes have equal numbers of the spare slots.
    fn shared_capacity(&self, class: usize) -> u32 {
        if self.sweeps() {
            let parts_before = |class| class as u32 * SPARE_PARTS / self.classes.len() as u32;
            let spare = (parts_before(class + 1) - parts_before(class)) * self.part_slots();
            (self.units / self.classes[class]).min(self.own_slots()) + spare
        } else {
            // With no sweep to find loose blocks, the list must never be full. At worst every
            // block is in stock, and is then popped and freed in the same round.
            2 * self.units
        }
    }

    /// The capacity of each list, in the order of the books.
    fn capacities(&self) -> impl Iterator<Item = u32> {
        let own = self.classes.iter().map(|&units| self.list_capacity(units));
        let shared = (0..self.classes.len()).map(|class| self.shared_capacity(class));
        own.cycle()
            .take(self.lists as usize * self.classes.len())
            .chain(shared)
            .chain([self.pages()])
    }

    pub(super) fn header_offset(&self) -> u64 {
        (((self.lists as usize + 1) * self.classes.len() + 1) * size_of::<List>()) as u64
    }

    pub(super) fn slots_offset(&self) -> u64 {
        let records = size_of::<Header>() + self.classes.len() * size_of::<ClassRecord>();
        let words = 2 * self.pages() + self.units;
        self.header_offset() + records as u64 + 4 * u64::from(words)
    }

    pub(super) fn bump_slots_offset(&self) -> u64 {
        let slots: u64 = self.capacities().map(u64::from).sum();
        self.slots_offset() + 4 * (slots - u64::from(self.pages()))
    }

    pub(super) fn books_bytes(&self) -> u64 {
        (self.bump_slots_offset() + 4 * u64::from(self.pages())).next_multiple_of(16)
    }

    /// The books of an empty heap, up to the end of the classes. Zeros follow.
    pub(super) fn opening_books(&self) -> Vec<u8> {
        let mut next_slot = 0;
        let mut lists = Vec::new();
        for capacity in self.capacities() {
            let mut list = List::default();
            list.ring = Ring {
                first: next_slot,
                capacity,
                ..list.ring
            };
            lists.push(list);
            next_slot += capacity;
        }
        let bump = lists.len() - 1;
        lists[bump].ring.stock = self.units;

        let header = Header {
            arm: FIRST_ARM,
            next_arm: FIRST_ARM,
            bump_room: self.units,
            ..Header::default()
        };
        let record = |&units| ClassRecord {
            units,
            victim: self.lists,
            ..ClassRecord::default()
        };
        let records: Vec<_> = self.classes.iter().map(record).collect();
        let parts: [&[u8]; 3] = [cast_slice(&lists), bytes_of(&header), cast_slice(&records)];
        parts.concat()
    }

    /// The bump pointer's slots: every page, each adjoining the next.
    pub(super) fn opening_pages(&self) -> Vec<u32> {
        (0..self.pages())
            .map(|page| (page * self.page_units) << 1 | 1)
            .collect()
    }
}

/// The CPU's classes that are whole granules, up to the first that holds `max_block` bytes.
fn classes_up_to(max_block: u32, heap_units: u32) -> Vec<u32> {
    let whole = SIZES.iter().filter(|size| size.is_multiple_of(GRANULE));
    let mut classes: Vec<_> = whole.map(|size| size / GRANULE).collect();
    classes.truncate(classes.partition_point(|units| units * GRANULE < max_block) + 1);
    classes.retain(|&units| units <= heap_units);
    classes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sweep_deals_out_just_the_slots_that_the_shared_lists_began_with() {
        for bytes in [32, 5000, 3_000_001, 128 << 20] {
            let config = HeapConfig::new("a", bytes);
            let heap = Geometry::new(&config, &wgpu::Limits::default()).unwrap();
            let own = |units: &u32| (heap.units / units).min(heap.own_slots());
            let dealt = heap.classes.iter().map(own).sum::<u32>() + SPARE_PARTS * heap.part_slots();
            let end = heap.slots_offset() + 4 * u64::from(heap.first_shared_slot() + dealt);
            assert_eq!(end, heap.bump_slots_offset());
        }
    }
}
