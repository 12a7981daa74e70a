//! Random histories of calls, on a kernel that fails at random.

use super::*;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

impl Model {
    pub(super) fn apply(&mut self, step: Step) {
        match step {
            Step::Small(shard, class, count) => {
                let class = Class::at(class).unwrap();
                self.small(shard, class, count.min(MIB / class.size()));
            }
            Step::Large(size, shift, zeroed) => _ = self.large(layout(size, 1 << shift), zeroed),
            Step::Free(seed, share, transfer) => {
                let mut rng = fastrand::Rng::with_seed(seed);
                let mut blocks: Vec<_> = self.live.keys().copied().collect();
                rng.shuffle(&mut blocks);
                blocks.truncate(blocks.len() * share / 100);
                self.free(&blocks, [TO_SPANS, TO_TRANSFER][usize::from(transfer)]);
            }
            Step::Resize(pick, size) => {
                let large = (self.live.iter()).filter(|(_, live)| Class::of(live.0).is_none());
                if let Some((&block, _)) = large.cycle().nth(pick) {
                    self.resize(block, size);
                }
            }
            Step::Purge(reach) => self.heap.purge(reach),
            Step::Buffers(has_room) => {
                self.buffers.flush(&self.heap);
                self.buffers = if has_room {
                    Buffers::with_full_room()
                } else {
                    Buffers::new()
                };
            }
            Step::Reclaim => self.heap.reclaim(0),
            Step::Tend => {
                _ = (
                    self.heap.watch(),
                    self.heap.fault_ahead(),
                    self.heap.promote(),
                )
            }
            Step::Limit(headroom) => {
                let occupied = self.heap.usage().occupied;
                self.heap
                    .set_limit(headroom.map(|headroom| occupied + headroom));
            }
            Step::Kernel(headroom, [extend, unmap, discard, moves, census, split]) => {
                let mut os = self.heap.os.settings();
                os.limit = headroom.map(|headroom| os.mapped + headroom);
                (os.fail_extend, os.fail_unmap, os.fail_discard) = (extend, unmap, discard);
                (os.fail_move, os.fail_census, os.cannot_split) = (moves, census, split);
            }
        }
    }
}

#[derive(Clone, Debug)]
pub(super) enum Step {
    Small(usize, usize, usize),
    Large(usize, u32, bool),
    Free(u64, usize, bool),
    Resize(usize, usize),
    Purge(Reach),
    Buffers(bool),
    Reclaim,
    Tend,
    Limit(Option<usize>),
    Kernel(Option<usize>, [bool; 6]),
}

fn step() -> impl Strategy<Value = Step> {
    let size =
        || prop_oneof![16 => 32_769..200_000usize, 4 => 32_769..6 * MIB, 1 => 8 * MIB..12 * MIB];
    let class = prop_oneof![0..CLASS_COUNT, 9..11usize, 40..42usize];
    prop_oneof![
        8 => (0..3usize, class, 1..1500usize).prop_map(|(a, b, c)| Step::Small(a, b, c)),
        6 => (size(), 0..22u32, any::<bool>()).prop_map(|(a, b, c)| Step::Large(a, b, c)),
        4 => (any::<u64>(), 0..=100usize, any::<bool>()).prop_map(|(a, b, c)| Step::Free(a, b, c)),
        4 => (0..50usize, size()).prop_map(|(a, b)| Step::Resize(a, b)),
        1 => Just(Step::Purge(Reach::All)),
        3 => (1..3usize).prop_map(|ticks| Step::Purge(Reach::Idle(Keep { ticks, slack: MIB, slack_ticks: 2 }))),
        1 => any::<bool>().prop_map(Step::Buffers),
        1 => Just(Step::Reclaim),
        1 => Just(Step::Tend),
        1 => prop::option::of(0..4 * MIB).prop_map(Step::Limit),
        1 => (prop::option::of(0..8 * MIB), any::<[bool; 6]>()).prop_map(|(a, b)| Step::Kernel(a, b)),
    ]
}

proptest! {
    #![proptest_config(Config {
        cases: if std::env::var_os("QEMU").is_some() { 16 } else { 64 },
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn blocks_are_disjoint_aligned_and_kept_on_any_kernel(
        page_size in prop::sample::select(vec![4096, 16_384, 65_536]),
        steps in prop::collection::vec(step(), 1..80),
    ) {
        let mut model = Model::new(page_size);
        for step in steps {
            model.apply(step);
            model.verify();
        }
        model.free_all();
        model.apply(Step::Buffers(false));
        model.apply(Step::Kernel(None, [false; 6]));
        model.heap.purge(Reach::All);
        model.verify();
        prop_assert_eq!(model.heap.pages().state.regions.mapped, 0);
    }
}
