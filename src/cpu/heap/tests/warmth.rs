//! Memory that a program keeps coming back for stays resident, and whole, through timed purges.

use super::*;

const KIB: usize = 1024;

impl Model {
    fn fill_and_free(&mut self, size: usize) {
        let block = self.large(layout(size, 8), false).unwrap();
        self.heap.settle();
        self.free(&[block], TO_SPANS);
    }

    fn tick(&self, ticks: usize) {
        self.heap.purge(Reach::Idle(Keep {
            ticks,
            slack: 0,
            slack_ticks: ticks,
        }));
    }
}

#[test]
fn idle_holes_go_before_a_longer_block_that_is_in_use_between_purges() {
    const SCRATCH: usize = 24 * MIB;
    // The longest hole takes more than one step to discard.
    for (hole, count) in [(40 * KIB, 100), (MIB, 5), (18 * MIB, 1)] {
        for (ticks, period) in [(1, 1), (4, 1), (4, 3)] {
            let mut model = Model::with_one_pool();
            let mut fenced =
                |size| [size, 40 * KIB].map(|size| model.large(layout(size, 8), false));
            let mut blocks = vec![fenced(SCRATCH)[0].unwrap()];
            blocks.extend((0..count).map(|_| fenced(hole)[0].unwrap()));
            model.free(&blocks, TO_SPANS);
            for tick in 0..4 * ticks {
                (tick % period == 0).then(|| model.fill_and_free(SCRATCH));
                model.tick(ticks);
            }
            assert_eq!(model.heap.os.settings().discarded, hole * count);
            assert!(holds(blocks[0], SCRATCH, model.stamp));
            model.verify();
        }
    }
}

#[test]
fn a_block_that_lacks_a_few_resident_pages_keeps_the_others() {
    for size in [256 * KIB, 3 * MIB, 20 * MIB] {
        let mut model = Model::new(PAGE);
        (0..40).for_each(|_| model.fill_and_free(size));
        // Beyond the credit of its kind, whatever that is by now.
        let kept = Vec::from_iter((0..5).map(|_| model.large(layout(size, 8), false).unwrap()));
        model.heap.purge(Reach::All);
        for &block in &kept {
            model.free(&[block], TO_SPANS);
            model.heap.flush_stashes();
            (model.heap).discard_free(size / PAGE / 16, |state| state.longest_warm());
            let dirty = model.heap.pages().state.dirty();
            model.large(layout(size, 8), false).unwrap();
            assert!(dirty - model.heap.pages().state.dirty() > size / PAGE / 2);
        }
        model.verify();
    }
}

#[test]
fn a_purged_hole_sends_no_request_past_a_dirty_one_to_the_longest() {
    for size in [KIB, 40 * KIB, 200 * KIB] {
        let mut model = Model::with_one_pool();
        let [purged, dirty, longest] = [256 * KIB, MIB, 16 * MIB].map(|size| {
            [size, 40 * KIB].map(|size| model.large(layout(size, 8), false))[0].unwrap()
        });
        model.free(&[purged], TO_SPANS);
        model.heap.flush_stashes();
        (model.heap).discard_free(248 * KIB / PAGE, |state| state.longest_warm());
        model.free(&[dirty, longest], TO_SPANS);
        model.heap.flush_stashes();
        let block = match Class::of_size(size) {
            Some(class) => model.small(0, class, 1)[0],
            None => model.large(layout(size, 8), false).unwrap(),
        };
        assert!(block.addr().get().wrapping_sub(dirty.addr().get()) < MIB);
        model.verify();
    }
}
