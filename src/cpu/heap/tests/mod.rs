//! The heap on a fake kernel, against a naive model.

#[cfg(target_os = "linux")]
mod footprint;
mod histories;
mod stalls;
mod stash;
mod warmth;

use super::parts::extent::Role;
use super::*;
use crate::os::fake::FakeKernel;
use crate::size_class::{CLASS_COUNT, Class};
use core::alloc::Layout;
use core::mem::MaybeUninit;
use histories::Step;
use std::collections::BTreeMap;

const MIB: usize = 1 << 20;

/// A heap, with the layout and fill byte of each live block by address.
struct Model {
    heap: Box<Heap<FakeKernel>>,
    live: BTreeMap<Block, (Layout, u8)>,
    /// Those of a thread, which has no room at first.
    buffers: Buffers,
    stamp: u8,
}

fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).unwrap()
}

fn holds(block: Block, len: usize, byte: u8) -> bool {
    // SAFETY: callers pass live blocks.
    let bytes = unsafe { core::slice::from_raw_parts(block.as_ptr(), len) };
    let pattern = [byte; PAGE];
    (bytes.chunks(PAGE)).all(|chunk| chunk == &pattern[..chunk.len()])
}

impl Model {
    fn new(page_size: usize) -> Self {
        // A heap is too big for the stack of a test thread.
        let builder = std::thread::Builder::new().stack_size(32 * MIB);
        let make = move || Box::new(Heap::new(FakeKernel::new(page_size)));
        Self {
            heap: builder.spawn(make).unwrap().join().unwrap(),
            live: BTreeMap::new(),
            buffers: Buffers::new(),
            stamp: 0,
        }
    }

    /// For tests of where blocks go, which evidence would blur.
    fn with_one_pool() -> Self {
        let model = Self::new(PAGE);
        model.heap.allow_huge_pages(false);
        model
    }

    fn admit(&mut self, block: Block, layout: Layout) {
        assert!(block.addr().get().is_multiple_of(layout.align()));
        let ends_before = |(a, (l, _)): (&Block, &(Layout, u8)), b: Block| {
            a.addr().get() + l.size() <= b.addr().get()
        };
        let before = self.live.range(..=block).next_back();
        assert!(before.is_none_or(|entry| ends_before(entry, block)));
        let after = self.live.range(block..).next();
        assert!(after.is_none_or(|(&next, _)| ends_before((&block, &(layout, 0)), next)));
        self.stamp = self.stamp % 255 + 1;
        // SAFETY: the heap just handed it out.
        unsafe { block.write_bytes(self.stamp, layout.size()) };
        self.live.insert(block, (layout, self.stamp));
    }

    fn small(&mut self, shard: usize, class: Class, count: usize) -> Vec<Block> {
        let (mut blocks, mut slots) = (Vec::new(), vec![MaybeUninit::uninit(); count]);
        while blocks.len() < count
            && let (taken @ 1.., _) = (self.heap).take(shard, class, &mut slots[blocks.len()..])
        {
            // SAFETY: the heap set that many.
            let batch = unsafe { slots[blocks.len()..][..taken].assume_init_ref() };
            // Later batches lie below in a stack.
            blocks.splice(0..0, batch.iter().copied());
        }
        for &block in &blocks {
            self.admit(block, layout(class.size(), class.align()));
        }
        blocks
    }

    fn large(&mut self, layout: Layout, zeroed: bool) -> Option<Block> {
        let shard = usize::from(self.stamp % 2);
        let kept = (!zeroed).then(|| self.buffers.take(layout.size(), layout.align()));
        let block = (kept.flatten()).or_else(|| self.heap.allocate_large(shard, layout, zeroed))?;
        assert!(!zeroed || holds(block, layout.size(), 0));
        self.admit(block, layout);
        Some(block)
    }

    fn free(&mut self, blocks: &[Block], depth: usize) {
        let mut by_class = vec![Vec::new(); CLASS_COUNT];
        for &block in blocks {
            let (layout, byte) = self.live.remove(&block).unwrap();
            assert!(holds(block, layout.size(), byte));
            match Class::of(layout) {
                Some(class) => by_class[class.index()].push(block),
                // SAFETY: it was live and large.
                None if unsafe { self.buffers.keep(&self.heap, block) }.is_some() => {}
                // SAFETY: it was not kept.
                None => _ = unsafe { self.buffers.free(&self.heap, block) },
            }
        }
        for (class, blocks) in Class::all().zip(&mut by_class) {
            // SAFETY: they were live, and of this class.
            unsafe { self.heap.give(class, blocks, depth) };
        }
    }

    fn free_all(&mut self) {
        self.free(&Vec::from_iter(self.live.keys().copied()), TO_TRANSFER);
    }

    fn resize(&mut self, block: Block, size: usize) -> Option<Block> {
        let (old, byte) = self.live[&block];
        // SAFETY: it is live and large.
        let new = unsafe { self.heap.resize_large(0, block, old, size) }?;
        self.live.remove(&block);
        assert!(holds(new, size.min(old.size()), byte));
        self.admit(new, layout(size, old.align()));
        Some(new)
    }

    fn verify(&self) {
        assert_eq!(self.heap.verify(|_| &[]), Ok(()));
        self.heap.settle();
        let pages = self.heap.pages();
        let spans = pages
            .extents()
            .filter(|extent| extent.role.get() == Role::Span);
        let hollow: usize = spans.map(|span| span.blocks.hollow_pages()).sum();
        let state = pages.state;
        assert_eq!(state.hollow, hollow);
        assert!(state.occupied() + state.dirty() <= state.limit.unwrap_or(usize::MAX));
    }
}

#[test]
fn refills_come_in_address_order_after_shuffled_frees() {
    let (mut model, class) = (Model::new(PAGE), Class::of_size(64).unwrap());
    let mut blocks = model.small(0, class, 1000);
    fastrand::Rng::with_seed(2).shuffle(&mut blocks);
    model.free(&blocks[..700], TO_SPANS);
    assert!(model.small(0, class, 700).iter().rev().is_sorted());
}

#[test]
fn a_refill_from_scattered_blocks_is_short_and_leaves_no_span_empty() {
    let (mut model, class) = (Model::new(PAGE), Class::of_size(1024).unwrap());
    let blocks = model.small(0, class, 20 * 64);
    model.free(&Vec::from_iter(blocks.into_iter().step_by(16)), TO_SPANS);
    let (taken, _) = (model.heap).take(0, class, &mut [MaybeUninit::uninit(); 128]);
    assert_eq!(taken, parts::depot::ENOUGH_BLOCKS);
    model.verify();
}

#[test]
fn free_pages_inside_spans_are_purged_and_rounded_inward() {
    for page_size in [4096, 16_384] {
        let (mut model, class) = (Model::new(page_size), Class::of_size(256).unwrap());
        let page_size = model.heap.os.page_size();
        let blocks = model.small(0, class, 64 * 256);
        let is_kept = |block: &Block| block.addr().get() % 65_536 == 20_480;
        let freed = Vec::from_iter(blocks.into_iter().filter(|block| !is_kept(block)));
        model.free(&freed, TO_SPANS);
        model.heap.purge(Reach::All);
        let discarded = model.heap.os.settings().discarded;
        assert!(discarded >= 63 * (65_536 - page_size), "{discarded}");
        model.verify();
        model.free_all();
    }
}

#[test]
fn a_timed_purge_returns_only_what_was_not_needed() {
    let mut model = Model::with_one_pool();
    let resident = |model: &Model| model.heap.usage().resident / MIB;
    for (used, kept) in [(40, 40), (10, 10), (20, 20), (20, 20), (0, 0)] {
        (used > 0).then(|| model.large(layout(used * MIB, 8), false));
        model.free_all();
        model.heap.purge(Reach::Idle(Keep::ONE_TICK));
        assert_eq!(resident(&model), kept);
    }
    let blocks = model.small(0, Class::of_size(4096).unwrap(), 4096);
    let freed = blocks.chunks(16).flat_map(|span| &span[1..]);
    model.free(&Vec::from_iter(freed.copied()), TO_SPANS);
    model.heap.purge(Reach::Idle(Keep::ONE_TICK));
    assert_eq!(resident(&model), 16);
    model.heap.purge(Reach::Idle(Keep::ONE_TICK));
    assert!(resident(&model) <= 16 * model.heap.os.page_size() / 65_536);
}

#[test]
fn zeroed_blocks_are_zero_when_discarding_fails_or_is_partial() {
    for (page_size, fail_discard) in [(4096, true), (4096, false), (65_536, false)] {
        let mut model = Model::new(page_size);
        model.heap.allow_huge_pages(false);
        model.heap.os.settings().fail_discard = fail_discard;
        for purge in [true, false] {
            model.large(layout(9 * PAGE, 8), false);
            let block = model.large(layout(40 * MIB + PAGE, 8), false).unwrap();
            model.large(layout(9 * PAGE, 8), false);
            model.free(&[block], TO_SPANS);
            purge.then(|| model.heap.purge(Reach::All));
            assert_eq!(model.large(layout(40 * MIB + PAGE, 8), true), Some(block));
        }
        model.free_all();
    }
}

#[test]
fn extents_coalesce_and_resize_in_place() {
    let mut model = Model::with_one_pool();
    let blocks = [(); 4].map(|()| model.large(layout(MIB / 2, 8), false).unwrap());
    model.free(&[blocks[2], blocks[0], blocks[1]], TO_SPANS);
    model.heap.flush_stashes();
    assert_eq!(model.large(layout(3 * MIB / 2, 8), false), Some(blocks[0]));
    assert_eq!(model.resize(blocks[0], MIB / 2), Some(blocks[0]));
    model.heap.flush_stashes();
    assert_eq!(model.large(layout(MIB, 8), false), Some(blocks[1]));
    assert_eq!(model.resize(blocks[3], 20 * MIB), Some(blocks[3]));
    model.verify();
}

#[test]
fn a_warm_loop_makes_no_system_calls() {
    let mut model = Model::new(PAGE);
    let mut round = || {
        for size in [100_000, 3 * MIB, MIB] {
            model.large(layout(size, 8), size == MIB);
        }
        model.free_all();
        model.heap.os.settings().calls
    };
    // Early rounds still hear witnesses.
    (0..3).for_each(|_| _ = round());
    assert_eq!(round(), (0..5).map(|_| round()).last().unwrap());
}

#[test]
fn a_long_block_moves_its_pages_or_else_is_copied() {
    for (fail_move, cannot_split) in [(false, false), (true, false), (false, true)] {
        let mut model = Model::new(PAGE);
        let mut os = model.heap.os.settings();
        (os.fail_move, os.cannot_split, os.fail_extend) = (fail_move, cannot_split, true);
        drop(os);
        let mut block = model.large(layout(9 * MIB, 8), false).unwrap();
        for size in [20 * MIB, 50 * MIB] {
            model.large(layout(MIB / 2, 8), false);
            block = model.resize(block, size).unwrap();
            model.verify();
        }
        let moves = !fail_move && !cannot_split && model.heap.os.page_size() == PAGE;
        assert_eq!(
            model.heap.os.settings().moved,
            usize::from(moves) * 29 * MIB
        );
        model.free_all();
    }
}

#[test]
fn address_space_freed_anywhere_serves_a_longer_block() {
    let heap = Model::new(PAGE).heap;
    heap.os.settings().limit = Some(220 * MIB);
    let allocate = |size| {
        let attempt = || heap.allocate_large(0, layout(size, 8), false);
        attempt().or_else(|| (heap.reclaim(size), attempt()).1)
    };
    for (size, count) in [(120 * MIB, 1), (20 * MIB, 6), (3 * MIB, 30)] {
        let pairs = Vec::from_iter((0..count).map(|_| [size, MIB / 4].map(allocate)));
        // SAFETY: each is live, and freed once.
        let free = |block: Option<Block>| _ = unsafe { heap.free_large(block.unwrap()) };
        pairs.iter().for_each(|pair| free(pair[0]));
        free(allocate(170 * MIB));
        pairs.iter().for_each(|pair| free(pair[1]));
        assert_eq!(heap.verify(|_| &[]), Ok(()));
    }
}

#[test]
fn a_thinned_heap_shrinks_while_a_few_spans_stay_busy() {
    for (size, one_in) in [(1024, 64), (256, 100), (5120, 12)] {
        let (mut model, class) = (Model::new(PAGE), Class::of_size(size).unwrap());
        let blocks = model.small(0, class, 32 * MIB / size);
        let freed = blocks.chunks(one_in).flat_map(|chunk| &chunk[1..]);
        model.free(&Vec::from_iter(freed.copied()), TO_SPANS);
        for round in 1..=120 {
            let churn = model.small(0, class, MIB / size);
            model.free(&churn, TO_SPANS);
            (round % 40 == 0).then(|| model.heap.purge(Reach::Idle(Keep::ONE_TICK)));
        }
        let resident = model.heap.usage().resident;
        assert!(resident < 9 * MIB, "{size}: {resident}");
        model.verify();
    }
}

#[test]
fn parked_blocks_come_back_when_there_is_no_other_memory() {
    let (mut model, class) = (Model::new(PAGE), Class::of_size(2048).unwrap());
    let blocks = model.small(0, class, 4096);
    let freed = Vec::from_iter(blocks.chunks(32).flat_map(|span| &span[1..]).copied());
    model.free(&freed, TO_SPANS);
    model.heap.purge(Reach::All);
    model.apply(Step::Kernel(Some(0), [false; 6]));
    let again = (0..freed.len()).map(|_| model.small(1, class, 1).len());
    assert_eq!(again.sum::<usize>(), freed.len());
    model.verify();
}

#[test]
fn a_shard_adopts_the_spare_spans_of_another() {
    let (mut model, class) = (Model::new(PAGE), Class::of_size(1024).unwrap());
    let blocks = model.small(0, class, 4096);
    model.free(&Vec::from_iter(blocks.into_iter().step_by(2)), TO_SPANS);
    let in_use = model.heap.pages().state.in_use();
    assert_eq!(model.small(1, class, 1500).len(), 1500);
    assert_eq!(model.heap.pages().state.in_use(), in_use);
    model.verify();
}

#[test]
fn the_checker_reports_bad_frees() {
    let (small, other) = (Class::of_size(64).unwrap(), Class::of_size(80).unwrap());
    let depths = [TO_SPANS, TO_TRANSFER];
    for (class, first) in [(small, depths[0]), (small, depths[1]), (other, depths[1])] {
        for second in depths
            .into_iter()
            .filter(|&second| class == small || second == first)
        {
            let mut model = Model::new(PAGE);
            let block = model.small(0, small, 5)[0];
            // SAFETY: broken on purpose, in a heap that is not used again.
            unsafe {
                model.heap.give(class, &mut [block], first);
                model.heap.give(class, &mut [block], second);
            }
            assert!(model.heap.verify(|_| &[]).is_err(), "{first:?} {second:?}");
        }
    }
}
