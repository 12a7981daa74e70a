//! What becomes resident, and what gets huge pages, in each of the system's modes.

use super::*;
use crate::cpu::heap::pages::placement::{Fill, Request};
use crate::cpu::heap::parts::units::FRAME;
use crate::os::HUGE_PAGE;
use crate::os::fake::HugePages;
use core::ops::Range;

const KIB: usize = 1024;

/// What wrong guesses and the heap's records may add to what a program wrote.
const ALLOWANCE: usize = 14 * MIB;

/// A program that knows how much it has written.
struct Program {
    heap: Box<Heap<FakeKernel>>,
    mode: HugePages,
    written: usize,
}

fn in_every_mode(scenario: impl Fn(&mut Program)) {
    for mode in [HugePages::Always, HugePages::Madvise, HugePages::Never] {
        let heap = Model::new(PAGE).heap;
        heap.os.settings().huge_pages = mode;
        let mut program = Program {
            heap,
            mode,
            written: 0,
        };
        scenario(&mut program);
        program.assert_lean();
        assert!(program.heap.os.mappings() < 600);
        assert_eq!(program.heap.verify(|_| &[]), Ok(()));
    }
}

impl Program {
    fn allocate(&mut self, size: usize, zeroed: bool) -> Block {
        let block = match Class::of_size(size) {
            Some(class) => {
                let mut slot = [MaybeUninit::uninit()];
                assert_eq!(self.heap.take(0, class, &mut slot).0, 1);
                // SAFETY: the heap set the slot to a block of that size.
                unsafe {
                    let block = slot[0].assume_init();
                    zeroed.then(|| crate::os::zeros::clear(block, size));
                    block
                }
            }
            None => self
                .heap
                .allocate_large(0, layout(size, 8), zeroed)
                .unwrap(),
        };
        self.heap.settle();
        block
    }

    fn write(&mut self, block: Block, bytes: Range<usize>) {
        // SAFETY: the callers stay within live blocks.
        unsafe { block.add(bytes.start).write_bytes(1, bytes.len()) };
        self.written += bytes.len().next_multiple_of(self.heap.os.page_size());
    }

    fn make(&mut self, size: usize, used: usize, zeroed: bool) -> Block {
        let block = self.allocate(size, zeroed);
        self.write(block, 0..used);
        block
    }

    fn grow(&mut self, block: Block, from: usize, to: usize) -> Block {
        // SAFETY: the callers pass live large blocks.
        let block = unsafe { self.heap.resize_large(0, block, layout(from, 8), to) };
        self.heap.settle();
        block.unwrap()
    }

    fn free(&mut self, block: Block, used: usize) {
        // SAFETY: the callers pass live large blocks.
        unsafe { self.heap.free_large(block) };
        self.written -= used.next_multiple_of(self.heap.os.page_size());
    }

    #[track_caller]
    fn assert_lean(&self) {
        let (resident, bound) = (self.heap.os.resident().0, self.written * 9 / 8 + ALLOWANCE);
        assert!(
            resident <= bound,
            "{:?}: {resident} over {bound}",
            self.mode
        );
    }

    #[track_caller]
    fn assert_huge(&self, bytes: usize) {
        let huge = self.heap.os.resident().1;
        match self.mode {
            HugePages::Never => assert_eq!(huge, 0),
            mode => assert!(huge >= bytes, "{mode:?}: {huge} under {bytes}"),
        }
    }
}

#[test]
fn barely_used_blocks_of_any_size_stay_small() {
    let cases = [
        (16 * KIB, 200),
        (30_000, 200),
        (128 * KIB, 200),
        (MIB, 300 * KIB),
        (5 * MIB, 100 * KIB),
        (12 * MIB, 1),
    ];
    for ((size, used), zeroed) in cases
        .into_iter()
        .flat_map(|case| [(case, false), (case, true)])
    {
        in_every_mode(|program| {
            (0..96 * MIB / size).for_each(|_| _ = program.make(size, used, zeroed))
        });
    }
}

#[test]
fn filled_blocks_get_huge_pages_beside_sparse_ones() {
    for size in [4 * KIB, 20 * KIB, 40 * KIB, 3 * MIB] {
        in_every_mode(|program| {
            for _ in 0..48 * MIB / size / 8 {
                program.make(128 * KIB, 200, false);
                (0..8).for_each(|_| _ = program.make(size, size, false));
            }
            program.assert_huge(32 * MIB);
        });
    }
}

#[test]
fn a_kind_that_is_no_longer_filled_loses_its_huge_pages() {
    in_every_mode(|program| {
        for used in [256 * KIB, 1] {
            (0..200).for_each(|_| _ = program.make(256 * KIB, used, false));
        }
    });
}

#[test]
fn a_long_zeroed_block_gets_huge_pages_only_while_it_is_being_filled() {
    in_every_mode(|program| {
        let [bitmap, table] = [(); 2].map(|()| program.allocate(64 * MIB, true));
        for step in 0..64 {
            program.write(bitmap, step * MIB..step * MIB + 1);
            // Reading maps a page too, but makes none resident.
            assert!(
                step > 15
                    || holds(
                        bitmap.map_addr(|at| at.saturating_add(step * MIB + 1)),
                        MIB - 1,
                        0
                    )
            );
            program.write(table, step * MIB..(step + 1) * MIB);
            program.heap.watch();
        }
        program.assert_huge(48 * MIB);
        while program.heap.promote() {}
        program.assert_huge(62 * MIB);
    });
}

#[test]
fn zeroing_and_copying_leave_unwritten_pages_alone() {
    for size in [64 * KIB, 3 * MIB] {
        in_every_mode(|program| {
            for _ in 0..3 {
                let wave =
                    Vec::from_iter((0..48 * MIB / size).map(|_| program.make(size, 1, true)));
                let grown = Vec::from_iter(
                    wave.into_iter()
                        .map(|block| program.grow(block, size, 2 * size)),
                );
                program.assert_lean();
                grown.into_iter().for_each(|block| program.free(block, 1));
            }
        });
    }
}

#[test]
fn vectors_that_grow_side_by_side_leave_no_trail() {
    for (count, length) in [(64, MIB + 64 * KIB), (500, 140 * KIB)] {
        in_every_mode(|program| {
            let mut size = 64 * KIB;
            let mut vectors = Vec::from_iter((0..count).map(|_| program.make(size, size, false)));
            while size < length {
                for vector in &mut vectors {
                    *vector = program.grow(*vector, size, 2 * size);
                }
                for &vector in &vectors {
                    program.write(vector, size..length.min(2 * size));
                }
                size *= 2;
            }
        });
    }
}

#[test]
fn a_growing_heap_discards_what_it_cannot_use() {
    in_every_mode(|program| {
        for size in (8..=32).step_by(6).map(|size| size * MIB) {
            let scratch = program.make(size, size, false);
            program.make(2 * MIB, 0, false);
            program.assert_lean();
            program.free(scratch, size);
        }
        program.heap.purge(Reach::All);
    });
}

#[test]
fn purged_gaps_stay_empty_and_a_burst_beside_them_gets_huge_pages() {
    in_every_mode(|program| {
        let class = Class::of_size(2 * KIB).unwrap();
        let fill = |program: &mut Program| {
            Vec::from_iter((0..24 * 512).map(|_| program.make(2 * KIB, 2 * KIB, false)))
        };
        for one_in in [32, 100] {
            let blocks = fill(program);
            program.assert_huge(18 * MIB);
            let mut freed =
                Vec::from_iter(blocks.chunks(one_in).flat_map(|chunk| &chunk[1..]).copied());
            // SAFETY: they are live blocks of that class.
            unsafe { program.heap.give(class, &mut freed, TO_SPANS) };
            program.heap.purge(Reach::All);
            assert!(program.heap.os.resident().0 < 4 * MIB);
        }
    });
}

#[test]
fn a_big_heap_is_faulted_in_ahead_and_the_lead_leaves_with_a_purge() {
    in_every_mode(|program| {
        for _ in 0..100 * 16 {
            program.make(64 * KIB, 64 * KIB, false);
            program.heap.fault_ahead();
        }
        let populated = program.heap.os.settings().populated;
        assert_eq!(populated > 20 * MIB, program.mode != HugePages::Never);
        program.heap.purge(Reach::All);
        assert!(program.heap.os.resident().0 < program.written + MIB);
    });
}

#[test]
fn a_long_free_run_is_used_before_the_clean_end_of_the_heap() {
    in_every_mode(|program| {
        const SIZE: usize = 100 * KIB;
        let fill = |program: &mut Program| {
            Vec::from_iter((0..400).map(|_| program.make(SIZE, SIZE, false)))
        };
        let blocks = fill(program);
        program.make(SIZE, SIZE, false);
        blocks
            .into_iter()
            .for_each(|block| program.free(block, SIZE));
        program.heap.flush_stashes();
        let resident = program.heap.usage().resident;
        fill(program);
        assert!(program.heap.usage().resident <= resident + 2 * MIB);
    });
}

#[test]
fn advice_keeps_to_few_mappings() {
    in_every_mode(|program| {
        // Each of these is trusted, and each hole that a purge makes loses its advice.
        let request = Request {
            pages: FRAME,
            align: HUGE_PAGE,
            role: Role::Large,
            fill: Fill::Most,
        };
        let allocate = |_| {
            let (mut pages, plan) = program.heap.prepare(0, &request);
            pages.allocate(&request, plan).unwrap().extent.start.get()
        };
        let blocks = Vec::from_iter((0..if usize::BITS < 64 { 100 } else { 800 }).map(allocate));
        blocks
            .into_iter()
            .step_by(2)
            .for_each(|block| program.free(block, 0));
        program.heap.purge(Reach::All);
    });
}

#[test]
fn without_a_census_only_small_blocks_get_huge_pages() {
    in_every_mode(|program| {
        program.heap.os.settings().fail_census = true;
        (0..400).for_each(|_| _ = program.make(128 * KIB, 1, false));
        (0..8192).for_each(|_| _ = program.make(2 * KIB, 2 * KIB, false));
        program.written -= 16 * MIB;
        program.assert_huge(12 * MIB);
    });
}
