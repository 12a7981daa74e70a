//! The host's twins of the structs in `shaders/heap`, which describes their fields.

use bytemuck::{Pod, Zeroable};

/// The learner's choices: batches of 1 to 32 blocks.
pub(super) const ARMS: usize = 6;

macro_rules! counters {
    ($($variant:ident $wgsl:literal,)+) => {
        /// What the shaders count each round.
        #[derive(Clone, Copy)]
        #[allow(dead_code, reason = "some are read by the shaders alone")]
        pub(super) enum Counter { $($variant),+ }

        pub(super) const COUNTER_NAMES: &[&str] = &[$($wgsl),+];
    };
}

counters! {
    SharedPops "SHARED_POPS",
    Steals "STEALS",
    FreshBumps "FRESH_BUMPS",
    ReusedBumps "REUSED_BUMPS",
    Failures "FAILURES",
    BadSizes "BAD_SIZES",
    Clears "CLEARS",
    DoubleFrees "DOUBLE_FREES",
    StaleFrees "STALE_FREES",
    Allocations "ALLOCATIONS",
    Frees "FREES",
    Overflows "OVERFLOWS",
    Transfers "TRANSFERS",
    Sweeps "SWEEPS",
    IdleBlocks "IDLE_BLOCKS",
    Stock "STOCK",
    ClearedUnits "CLEARED_UNITS",
}

pub(super) const COUNTERS: usize = COUNTER_NAMES.len();

/// The first counters are kept in each of a node pool's lists; `collect` derives the rest.
pub(super) const OUTCOMES: usize = Counter::Allocations as usize;

#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Ring {
    pub first: u32,
    pub capacity: u32,
    pub base: u32,
    pub stock: u32,
}

#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub(super) struct List {
    pub ring: Ring,
    pub taken: u32,
    pub given: u32,
    pub want: u32,
    pub outcomes: [u32; OUTCOMES],
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Header {
    pub generation: u32,
    pub pressure: u32,
    pub high_water: u32,
    pub bump_room: u32,
    pub live: u32,
    pub free_blocks: u32,
    pub clear_budget: i32,
    pub main_hole: u32,
    pub arm: u32,
    pub cleared_slots: u32,
    pub next_arm: u32,
    pub expire_age: u32,
    pub expire_before: u32,
    pub totals: [[u32; 2]; COUNTERS],
    pub trials: [Trial; ARMS],
    pub round: [u32; COUNTERS],
}

/// Wrapping sums over the rounds in which one batch size was in force.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Trial {
    pub allocations: u32,
    pub misses: u32,
    pub transfers: u32,
    pub idle_blocks: u32,
}

impl Header {
    pub(super) fn total(&self, counter: Counter) -> u64 {
        let [low, high] = self.totals[counter as usize];
        u64::from(high) << 32 | u64::from(low)
    }
}
