//! Nobody waits for work that grows with the heap.

use super::*;
use crate::cpu::heap::parts::span::Age;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;
use std::cell::RefCell;
use std::rc::Rc;

/// The length of each call that frees or moves pages while one of the heap's locks is held.
fn calls_under_locks(heap: &Heap<FakeKernel>, work: impl FnOnce()) -> Vec<usize> {
    let locks = Vec::from_iter(heap.locks().map(core::ptr::from_ref));
    let calls = Rc::new(RefCell::new(Vec::new()));
    let seen = calls.clone();
    heap.os.settings().observer = Some(Box::new(move |len| {
        // SAFETY: the observer is gone before the heap is.
        if locks.iter().any(|&lock| unsafe { &*lock }.is_held()) {
            seen.borrow_mut().push(len);
        }
    }));
    work();
    heap.os.settings().observer = None;
    calls.take()
}

#[test]
fn no_long_system_call_runs_under_a_lock() {
    let ways: [fn(&Heap<FakeKernel>); 4] = [
        |heap| heap.purge(Reach::All),
        |heap| (0..2).for_each(|_| heap.purge(Reach::Idle(Keep::ONE_TICK))),
        |heap| {
            heap.set_limit(Some(MIB));
            heap.settle();
        },
        |heap| {
            heap.os.settings().limit = Some(0);
            assert_eq!(heap.allocate_large(0, layout(1024 * MIB, 8), false), None);
            heap.reclaim(MIB);
        },
    ];
    for (give_back, fail_discard) in ways.into_iter().flat_map(|way| [(way, false), (way, true)]) {
        let heap = Model::new(PAGE).heap;
        heap.os.settings().fail_discard = fail_discard;
        let calls = calls_under_locks(&heap, || {
            let block = heap.allocate_large(0, layout(80 * MIB, 8), false).unwrap();
            heap.os.settings().fail_extend = true;
            // SAFETY: the block is live and large.
            unsafe {
                heap.free_large(
                    heap.resize_large(0, block, layout(80 * MIB, 8), 200 * MIB)
                        .unwrap(),
                )
            };
            give_back(&heap);
        });
        // Only pages that are not resident go in the longer steps.
        let step = if fail_discard { 8 * MIB } else { 64 * MIB };
        assert!(calls.iter().all(|&len| len <= step), "{calls:?}");
        assert!(fail_discard || heap.usage().resident < 2 * MIB);
    }
}

#[test]
fn a_purge_lets_a_waiting_thread_in_after_each_step() {
    let heap = &*Model::new(PAGE).heap;
    let block = heap.allocate_large(0, layout(200 * MIB, 8), false).unwrap();
    // SAFETY: the block is live and large.
    unsafe { heap.free_large(block) };
    let (discarding, has_entered) = (
        core::ptr::from_ref(heap.discarding.raw()),
        &AtomicBool::new(false),
    );
    let (entered, (wake, wakes)) = (core::ptr::from_ref(has_entered), std::sync::mpsc::channel());
    // Each step lasts until the other thread waits, or has been in.
    heap.os.settings().observer = Some(Box::new(move |_| {
        _ = wake.send(());
        // SAFETY: both outlive the purge, which alone calls this.
        while unsafe { !(*discarding).is_wanted() && !(*entered).load(Relaxed) } {
            std::thread::yield_now();
        }
    }));
    std::thread::scope(|scope| {
        scope.spawn(move || {
            wakes.recv().unwrap();
            let _turn = heap.discarding.lock();
            has_entered.store(true, Relaxed);
            assert!(
                heap.pages().state.dirty() > 0,
                "it waited for the whole purge"
            );
        });
        heap.purge(Reach::All);
    });
    heap.os.settings().observer = None;
}

#[test]
fn only_a_refusal_that_it_could_cure_starts_a_purge() {
    for (size, is_curable) in [(230 * MIB, true), (1024 * MIB, false)] {
        let heap = &*Model::new(PAGE).heap;
        heap.os.settings().limit = Some(300 * MIB);
        heap.os.settings().fail_extend = true;
        let allocate = |size| heap.allocate_large(0, layout(size, 8), false);
        // SAFETY: the block is live and large.
        unsafe { heap.free_large(allocate(200 * MIB).unwrap()) };
        assert_eq!(allocate(size), None);
        heap.reclaim(size);
        assert_eq!(heap.usage().resident < 100 * MIB, is_curable);
        assert_eq!(allocate(size).is_some(), is_curable);
    }
}

#[test]
fn a_repeated_refusal_costs_the_same_in_a_heap_of_any_size() {
    let work_of_a_refusal = |bytes: usize| {
        let (mut model, class) = (Model::new(PAGE), Class::of_size(1024).unwrap());
        let blocks = model.small(0, class, bytes / 1024);
        let is_freed = |(index, _): &(usize, Block)| index % 16 < 7;
        let freed = blocks
            .into_iter()
            .enumerate()
            .filter(is_freed)
            .map(|(_, block)| block);
        model.free(&Vec::from_iter(freed), TO_SPANS);
        let heap = &model.heap;
        heap.set_limit(Some(bytes + MIB));
        let refuse = || {
            assert_eq!(heap.allocate_large(0, layout(bytes, 8), false), None);
            heap.reclaim(bytes);
            let depot = heap.depot(0, class).lock();
            let unswept = [Age::Recent, Age::Idle].map(|age| depot.list(age).len());
            drop(depot);
            assert_eq!(
                unswept, [0; 2],
                "the next refusal would look at these again"
            );
            let usage = heap.usage();
            let calls = heap.os.settings().calls as u64;
            calls + usage.page_locks + usage.shard_locks
        };
        let before = (refuse(), refuse()).1;
        refuse() - before
    };
    assert!(work_of_a_refusal(32 * MIB) <= work_of_a_refusal(4 * MIB));
}

#[test]
fn a_purge_passes_over_a_long_extent_only_a_few_times() {
    use crate::cpu::heap::parts::page_map::WORDS_VISITED;
    for (size, reach) in [
        (256 * MIB, Reach::Idle(Keep::ONE_TICK)),
        (512 * MIB, Reach::All),
    ] {
        let heap = &*Model::new(PAGE).heap;
        let block = heap.allocate_large(0, layout(size, 8), false).unwrap();
        // SAFETY: the block is live and large.
        unsafe { heap.free_large(block) };
        WORDS_VISITED.set(0);
        (0..2).for_each(|_| heap.purge(reach));
        assert!(heap.os.settings().discarded >= size);
        let passes = WORDS_VISITED.get() as usize * usize::BITS as usize / (size / PAGE);
        assert!(passes <= 8, "{passes} for {size}");
    }
}

/// The timed one gets the depot whenever the full one lets waiters in.
#[test]
fn a_full_sweep_misses_no_span_that_a_timed_one_moves_meanwhile() {
    for _ in 0..3 {
        let (mut model, class) = (Model::new(PAGE), Class::of_size(2048).unwrap());
        let blocks = model.small(0, class, 32 * MIB / 2048);
        let freed = blocks.chunks(16).flat_map(|chunk| &chunk[1..]);
        model.free(&Vec::from_iter(freed.copied()), TO_SPANS);
        let (heap, is_done) = (&*model.heap, AtomicBool::new(false));
        let before = heap.os.settings().discarded;
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while heap.os.settings().discarded == before && !is_done.load(Relaxed) {
                    std::thread::yield_now();
                }
                heap.sweep_depots(Some(Reach::Idle(Keep::ONE_TICK)));
            });
            heap.sweep_depots(Some(Reach::All));
            is_done.store(true, Relaxed);
        });
        let depot = heap.depot(0, class).lock();
        let unswept = [Age::Recent, Age::Idle].map(|age| depot.list(age).len());
        assert_eq!(unswept, [0; 2]);
    }
}

#[test]
fn a_full_sweep_misses_no_span_while_frees_reach_the_swept_ones() {
    const SIZE: usize = 1024;
    let (mut model, class) = (Model::new(PAGE), Class::of_size(SIZE).unwrap());
    let blocks = model.small(0, class, 32 * MIB / SIZE);
    let is_kept = |block: &&Block| block.addr().get() % (8 * PAGE) < PAGE;
    let (mut spare, freed): (Vec<Block>, Vec<Block>) = blocks.iter().partition(is_kept);
    model.free(&freed, TO_SPANS);
    // One block stays on each of their pages, so freeing them adds nothing to discard.
    spare.retain(|block| block.addr().get() % PAGE != 0);
    fastrand::Rng::with_seed(1).shuffle(&mut spare);
    let heap = &*model.heap;
    let before = heap.os.settings().discarded;
    std::thread::scope(|scope| {
        let sweep = scope.spawn(|| heap.sweep_depots(Some(Reach::All)));
        while heap.os.settings().discarded == before && !sweep.is_finished() {
            std::thread::yield_now();
        }
        for batch in spare.chunks_mut(8) {
            // SAFETY: the blocks are live, and each is given once.
            unsafe { heap.give(class, batch, TO_SPANS) };
            std::thread::sleep(core::time::Duration::from_micros(20));
        }
    });
    assert_eq!(heap.os.settings().discarded - before, freed.len() * SIZE);
}
