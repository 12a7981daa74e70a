//! What the stashes keep, and when they give it up.

use super::*;

#[test]
fn a_stash_serves_its_shard_and_gives_way_before_the_heap_grows() {
    let heap = Model::with_one_pool().heap;
    let allocate = |shard, size| heap.allocate_large(shard, layout(size, 8), false).unwrap();
    let blocks = [(); 100].map(|()| allocate(3, 100_000));
    for block in blocks {
        // SAFETY: each is live, and freed once.
        unsafe { heap.free_large(block) };
    }
    let kept = heap.usage().stashed;
    assert_eq!(kept, 100 * 25 * PAGE);
    assert!(blocks.contains(&allocate(3, 100_000)));
    assert_eq!(heap.usage().stashed, kept - 25 * PAGE);
    let resident = heap.usage().resident;
    while heap.usage().stashed > 0 {
        heap.take(
            3,
            Class::of_size(4096).unwrap(),
            &mut [MaybeUninit::uninit(); 16],
        );
    }
    assert!(heap.usage().resident <= resident + 64 * 1024);
}

#[test]
fn idle_stashes_serve_a_shard_that_grows() {
    let heap = Model::with_one_pool().heap;
    let burst = |shard| [(); 70].map(|()| heap.allocate_large(shard, layout(100_000, 8), false));
    for shard in heap.thread_shards() {
        for block in burst(shard) {
            // SAFETY: it is live and large.
            unsafe { heap.free_large(block.unwrap()) };
        }
    }
    assert!(heap.usage().resident < 10 * MIB);
}

#[test]
fn every_way_to_take_pages_uses_stashed_spans_before_clean_ones() {
    let class = Class::of_size(4096).unwrap();
    let ways: [fn(&mut Model, Block); 3] = [
        |model, _| _ = model.large(layout(3 * MIB, 8), false).unwrap(),
        |model, block| assert_ne!(model.resize(block, 3 * MIB), Some(block)),
        |model, _| {
            model.small(0, Class::of_size(32 * 1024).unwrap(), 96);
        },
    ];
    for take_pages in ways {
        let mut model = Model::with_one_pool();
        let [hemmed_in, _] = [(); 2].map(|()| model.large(layout(100_000, 8), false).unwrap());
        let blocks = model.small(0, class, 1024);
        model.free(&blocks, TO_SPANS);
        let resident = model.heap.usage().resident;
        take_pages(&mut model, hemmed_in);
        assert!(model.heap.usage().resident <= resident + 64 * 1024);
    }
}

#[test]
fn a_structure_larger_than_the_stash_comes_back_in_one_run() {
    let (mut model, class) = (Model::with_one_pool(), Class::of_size(4096).unwrap());
    let build = |model: &mut Model| Vec::from_iter((0..3200).map(|_| model.small(3, class, 1)[0]));
    let mut blocks = build(&mut model);
    fastrand::Rng::with_seed(1).shuffle(&mut blocks);
    model.free(&blocks, TO_SPANS);
    let again = build(&mut model);
    assert!(again.is_sorted());
    let cut_ahead = model.heap.usage().stashed;
    model.free(&again[..160], TO_SPANS);
    assert_eq!(
        model.heap.usage().stashed - cut_ahead,
        160 * 4096,
        "it fills again"
    );
}

#[test]
fn kept_spans_come_back_in_order_for_any_class_without_the_page_lock() {
    let heap = Model::with_one_pool().heap;
    let take = |size| {
        let mut slot = [MaybeUninit::uninit()];
        assert_eq!(heap.take(3, Class::of_size(size).unwrap(), &mut slot).0, 1);
        // SAFETY: the heap set the slot.
        unsafe { slot[0].assume_init() }
    };
    let mut blocks = Vec::from_iter((0..1600).map(|_| take(4096)));
    fastrand::Rng::with_seed(1).shuffle(&mut blocks);
    let locks = heap.usage().page_locks;
    // SAFETY: they are live blocks of that class.
    unsafe { heap.give(Class::of_size(4096).unwrap(), &mut blocks, TO_SPANS) };
    let again = Vec::from_iter((0..3200).map(|_| take(2048)));
    assert!(again.is_sorted());
    assert_eq!(heap.usage().page_locks, locks + 1, "one is for counting");
    heap.verify(|_| &[]).unwrap();
}

#[test]
fn what_is_lent_beyond_a_request_comes_back_at_a_flush() {
    for (held, asked) in [(MIB, 300_000), (100_000, 40_000), (8 * MIB, 3 * MIB)] {
        for is_shrunk in [false, true] {
            let mut model = Model::with_one_pool();
            let block = model.large(layout(held, 8), false).unwrap();
            let again = if is_shrunk {
                model.resize(block, asked)
            } else {
                model.free(&[block], TO_SPANS);
                model.stamp = 0;
                model.large(layout(asked, 8), false)
            };
            assert_eq!(again, Some(block));
            let used = asked.next_multiple_of(PAGE);
            assert_eq!(model.heap.usage().large, used);
            assert_eq!(model.heap.usage().occupied, held.next_multiple_of(PAGE));
            model.heap.flush_stashes();
            assert_eq!(model.heap.usage().occupied, used);
            model.verify();
            model.free_all();
        }
    }
}

#[test]
fn flushes_race_with_the_owners_of_lent_blocks() {
    let heap = Model::with_one_pool().heap;
    let rounds = if std::env::var_os("QEMU").is_some() {
        500
    } else {
        5000
    };
    std::thread::scope(|scope| {
        let heap = &heap;
        let owners = [1, 2].map(|byte| {
            scope.spawn(move || {
                let mut rng = fastrand::Rng::with_seed(byte.into());
                for _ in 0..rounds {
                    let [first, second] = [(); 2].map(|()| rng.usize(40_000..200_000));
                    let block = heap.allocate_large(0, layout(first, 8), false).unwrap();
                    // SAFETY: the block is live, with the sizes given.
                    unsafe {
                        block.write_bytes(byte, first);
                        let block = heap
                            .resize_large(0, block, layout(first, 8), second)
                            .unwrap();
                        assert!(holds(block, first.min(second), byte));
                        block.write_bytes(byte, second);
                        assert!(holds(block, second, byte));
                        heap.free_large(block);
                    }
                }
            })
        });
        while !owners.iter().all(|owner| owner.is_finished()) {
            heap.flush_stashes();
        }
    });
    heap.purge(Reach::All);
    assert_eq!((heap.verify(|_| &[]), heap.usage().occupied), (Ok(()), 0));
}

#[test]
fn a_failed_resize_leaves_a_loan_as_it_was() {
    let mut model = Model::with_one_pool();
    let block = model.large(layout(7 * MIB, 8), false).unwrap();
    model.large(layout(MIB, 8), false);
    model.resize(block, 10 * PAGE).unwrap();
    model.heap.set_limit(Some(16 * MIB));
    assert_eq!(model.resize(block, 10 * MIB), None);
    assert_eq!(model.heap.extent_of(block).usable_pages(), 10);
    model.heap.reclaim(10 * MIB);
    assert!(model.resize(block, 10 * MIB).is_some());
    model.verify();
}

#[test]
fn a_thread_keeps_only_lengths_that_were_asked_for() {
    let mut model = Model::with_one_pool();
    model.apply(Step::Buffers(true));
    for _ in 0..100 {
        let block = model.large(layout(40_000, 8), false).unwrap();
        model.resize(block, 600_000).unwrap();
        model.free_all();
    }
    assert!(model.heap.usage().occupied < 4 * MIB);
}
