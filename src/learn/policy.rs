//! The arms, and the atomic table of the policy in force: for each class, and for purges.

use crate::size_class::{CLASS_COUNT, Class};
use crate::sync::AtomicU64;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::time::Duration;

/// How many settings the learner chooses from. Higher arms cache more.
pub const ARM_COUNT: usize = 4;

/// The arm in force until the learner picks another.
pub(crate) const DEFAULT_ARM: usize = 2;

/// For each arm, the bytes that a list may hold, and the least and most blocks that this may mean.
const ARMS: [(usize, usize, usize); ARM_COUNT] = [
    (16 << 10, 2, 64),
    (64 << 10, 4, 256),
    (256 << 10, 12, 1024),
    (1 << 20, 32, 4095),
];

/// Longer refills save next to nothing on the lock, and leave more blocks idle.
const MAX_REFILL: usize = 256;

/// The settings of one class. Amounts are in blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Policy {
    pub(crate) arm: u16,
    /// The most that one refill takes.
    pub(crate) refill: u16,
    /// The most that a list holds before it drains.
    pub(crate) threshold: u16,
    /// What a thread's first refill takes.
    pub(crate) prewarm: u16,
}

impl Policy {
    /// For a list that is not in use.
    pub(crate) const NONE: Self = Self::unpack(0);

    const fn unpack(word: u64) -> Self {
        Self {
            arm: word as u16,
            refill: (word >> 16) as u16,
            threshold: (word >> 32) as u16,
            prewarm: (word >> 48) as u16,
        }
    }

    /// `prewarm` is cut to what the arm allows; `None` stands for the default.
    pub(crate) fn new(class: Class, arm: usize, prewarm: Option<usize>) -> Self {
        let (bytes, least, most) = ARMS[arm];
        let threshold = (bytes / class.size()).clamp(least, most);
        let refill = (threshold / 2).min(MAX_REFILL);
        let prewarm = prewarm.unwrap_or((8192 / class.size()).min(8));
        Self {
            arm: arm as u16,
            refill: refill as u16,
            threshold: threshold as u16,
            prewarm: prewarm.clamp(1, refill) as u16,
        }
    }
}

/// One word a class, so that a reader never sees half a change. Zero stands for the default.
static TABLE: [AtomicU64; CLASS_COUNT] = [const { AtomicU64::new(0) }; CLASS_COUNT];

/// The policy in force for `class`.
pub(crate) fn get(class: Class) -> Policy {
    match TABLE[class.index()].load(Relaxed) {
        0 => Policy::new(class, DEFAULT_ARM, None),
        word => Policy::unpack(word),
    }
}

pub(super) fn set(class: Class, policy: Policy) {
    let fields = [policy.prewarm, policy.threshold, policy.refill, policy.arm];
    let word = (fields.iter()).fold(0, |word, &field| word << 16 | u64::from(field));
    TABLE[class.index()].store(word, Relaxed);
}

/// The unit of a learned purge delay.
pub(crate) const TICK: Duration = Duration::from_millis(125);

/// For each arm, the purge delay in ticks. The longest still lets a burst go within three seconds.
pub(crate) const DELAYS: [usize; 4] = [1, 4, 8, 20];
pub(crate) const DEFAULT_DELAY_ARM: usize = 2;

/// A shorter delay than the default leaves so many bytes alone, for the small ups and downs of any heap.
pub(crate) const SLACK: usize = 4 << 20;

static DELAY_ARM: AtomicUsize = AtomicUsize::new(DEFAULT_DELAY_ARM);

pub(crate) fn delay_arm() -> usize {
    DELAY_ARM.load(Relaxed)
}

/// Tells whether that changed it.
pub(super) fn set_delay_arm(arm: usize) -> bool {
    DELAY_ARM.swap(arm, Relaxed) != arm
}
