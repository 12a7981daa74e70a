//! Allocation sequences against a model: blocks keep their stamps, never overlap, and leave the
//! whole-heap checker content.

#![no_main]

#[allow(dead_code, reason = "it is shared with the tests")]
#[path = "../../tests/support/mod.rs"]
mod support;

use arbitrary::Arbitrary;
use support::{MIB, Stamped};

/// Keeps a run short.
const MAX_LIVE_BYTES: usize = 16 * MIB;

/// From 1 byte to 2 MiB, with each magnitude as likely as any other.
#[derive(Arbitrary, Clone, Copy, Debug)]
struct Size(u16, u8);

impl Size {
    fn bytes(self) -> usize {
        1 + (usize::from(self.0) << 5 >> (self.1 % 20))
    }
}

#[derive(Arbitrary, Debug)]
enum Step {
    Allocate {
        size: Size,
        align_shift: u8,
        stamp: u8,
        count: u8,
    },
    Resize {
        pick: u16,
        size: Size,
    },
    Free {
        first: u16,
        stride: u8,
        on_another_thread: bool,
    },
    Purge,
    Verify,
    Configure {
        arm: u8,
        huge_pages: bool,
        headroom_mib: Option<u8>,
    },
}

fn apply(step: Step, live: &mut Vec<Stamped>) {
    let room = MAX_LIVE_BYTES.saturating_sub(live.iter().map(|block| block.layout.size()).sum());
    match step {
        Step::Allocate {
            size,
            align_shift,
            stamp,
            count,
        } => {
            let align = 1 << (align_shift % 22);
            let count = (1 + usize::from(count) * 4).min(room / size.bytes().max(align));
            let count = count.min(live.capacity() - live.len());
            live.extend((0..count).map_while(|_| Stamped::try_new(size.bytes(), align, stamp)));
        }
        Step::Resize { pick, size } if !live.is_empty() && size.bytes() <= room => {
            let pick = usize::from(pick) % live.len();
            live[pick].resize(size.bytes());
            live[pick].check();
        }
        Step::Resize { .. } => {}
        Step::Free {
            first,
            stride,
            on_another_thread,
        } => {
            let mut free = || {
                let doomed = (usize::from(first).min(live.len())..live.len()).rev();
                doomed
                    .step_by(1 + usize::from(stride))
                    .for_each(|index| drop(live.swap_remove(index)));
            };
            // Starting a thread allocates, which must not fail.
            match on_another_thread && banditalloc::config().limit.is_none() {
                true => std::thread::scope(|scope| scope.spawn(free).join().unwrap()),
                false => free(),
            }
        }
        Step::Purge => banditalloc::purge(),
        Step::Verify => assert_eq!(banditalloc::verify(), Ok(())),
        Step::Configure {
            arm,
            huge_pages,
            headroom_mib,
        } => banditalloc::configure(|config| {
            let occupied = banditalloc::stats().occupied_bytes.max(MIB);
            config.limit = headroom_mib.map(|mib| occupied + usize::from(mib % 8) * MIB);
            config.fixed_arm = usize::from(arm) % banditalloc::ARM_COUNT;
            (config.learn, config.huge_pages) = (false, huge_pages);
        }),
    }
}

libfuzzer_sys::fuzz_target!(|steps: Vec<Step>| {
    // Without the background thread and the clock, a failing input fails again.
    let reset = |config: &mut banditalloc::Config| {
        *config = banditalloc::Config::default();
        (config.background, config.purge_delay) = (false, None);
    };
    banditalloc::configure(reset);
    let mut live = Vec::with_capacity(8192);
    steps
        .into_iter()
        .take(64)
        .for_each(|step| apply(step, &mut live));
    banditalloc::configure(reset);
    live.sort_by_key(|block| block.start);
    for pair in live.windows(2) {
        assert!(pair[0].start.addr() + pair[0].layout.size() <= pair[1].start.addr());
    }
    drop(live);
    assert_eq!(banditalloc::verify(), Ok(()));
    banditalloc::purge();
});
