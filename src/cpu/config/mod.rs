//! The settings.

mod cgroup;
mod environment;
mod misspelling;
mod values;

#[cfg(feature = "profile")]
pub(crate) use environment::ProfileFile;
#[cfg(feature = "checked")]
pub(crate) use environment::checked_switch;
#[cfg(fuzzing)]
pub use environment::fuzz_settings;

use crate::learn::policy::{ARM_COUNT, DEFAULT_ARM};
use crate::sync::lock::{Guard, Lock, RawLock};
use core::time::Duration;

/// The allocator's settings: see [`config`](crate::config()) and [`configure`](crate::configure).
///
/// Each starts from an environment variable, which is read at the first allocation. Switches take
/// `1`, `on`, `true`, `yes` or `0`, `off`, `false`, `no`. Case and surrounding spaces do not matter.
/// A bad value gets one line on standard error, and the default. So does a misspelt name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// Whether the learner picks the purge delay and sizes the thread caches, on the background thread.
    /// `BANDITALLOC_LEARN`, on by default.
    pub learn: bool,
    /// The arm of every class, below [`ARM_COUNT`], if it is not the default or [`learn`](Self::learn) is
    /// off. Higher arms cache more; how much is tuning, and may change. `BANDITALLOC_ARM`, 2 by default.
    pub fixed_arm: usize,
    /// Whether a background thread starts once the program is big or busy. Without one, threads
    /// purge when they take a slow path. `BANDITALLOC_BACKGROUND`, on by default.
    pub background: bool,
    /// In a program that is big or busy, free memory goes back to the system once it has been idle
    /// for one to two times this long; with `None`, only on [`purge`](crate::purge).
    /// `BANDITALLOC_PURGE_MS`: milliseconds, a time such as `2s`, or `off`; 1000 by default.
    pub purge_delay: Option<Duration>,
    /// Whether the learner may replace the default [`purge_delay`](Self::purge_delay) by one of 0.125 to
    /// 2.5 seconds. Any other delay is kept as given. On, unless `BANDITALLOC_PURGE_MS` is 1000.
    pub learn_purge_delay: bool,
    /// Whether memory that the program fills gets huge pages. `BANDITALLOC_HUGE_PAGES`, on by default.
    pub huge_pages: bool,
    /// Whether [`stats`](crate::stats()) are printed to standard error at exit.
    /// `BANDITALLOC_STATS`, off by default.
    pub stats_at_exit: bool,
    /// Allocations fail that would take [`Stats::occupied_bytes`](crate::Stats::occupied_bytes)
    /// past this; at least 1 MiB. `BANDITALLOC_LIMIT`: a size such as `512M`, `1.5 GiB` or `1e9`
    /// (units are powers of 1,024), a percentage of the cgroup's or else the machine's memory, or
    /// `off`, the default.
    pub limit: Option<usize>,
    /// With the `profile` feature, the mean bytes between samples; at least 4 KiB.
    /// `BANDITALLOC_PROFILE_INTERVAL`: a size or `off`, 512 KiB by default.
    pub profile_interval: Option<usize>,
    /// With the `profile` feature, a profile is written each time that the live bytes first pass a
    /// multiple of this; at least 1 MiB. `BANDITALLOC_PROFILE_GROWTH`: a size or `off`, the default.
    pub profile_growth: Option<usize>,
    /// With the `profile` feature, whether a file keeps the profile of the heap at its peak.
    /// `BANDITALLOC_PROFILE_PEAK`, off by default.
    pub profile_peak: bool,
}

/// A smaller limit is a mistake: one thread's first spans would not fit.
const MIN_LIMIT: usize = 1 << 20;

/// A sampled block takes a page, so sampling more often would more than double the heap.
const MIN_PROFILE_INTERVAL: usize = 4096;

/// Samples cannot tell smaller steps apart.
const MIN_PROFILE_GROWTH: usize = 1 << 20;

impl Config {
    /// `None` if the learner picks it.
    pub(crate) fn arm_of_every_list(&self) -> Option<usize> {
        (!self.learn || self.fixed_arm != DEFAULT_ARM).then_some(self.fixed_arm)
    }

    pub(crate) fn learns_purge_delay(&self) -> bool {
        self.learn && self.learn_purge_delay && self.purge_delay == DEFAULT.purge_delay
    }

    /// What is out of range, if anything.
    pub(crate) fn fault(&self) -> Option<&'static str> {
        if self.fixed_arm >= ARM_COUNT {
            Some("fixed_arm is not below ARM_COUNT")
        } else if self.limit.is_some_and(|limit| limit < MIN_LIMIT) {
            Some("limit is under 1 MiB")
        } else if (self.profile_interval).is_some_and(|bytes| bytes < MIN_PROFILE_INTERVAL) {
            Some("profile_interval is under 4 KiB")
        } else if (self.profile_growth).is_some_and(|bytes| bytes < MIN_PROFILE_GROWTH) {
            Some("profile_growth is under 1 MiB")
        } else {
            None
        }
    }
}

const DEFAULT: Config = Config {
    learn: true,
    fixed_arm: DEFAULT_ARM,
    background: true,
    purge_delay: Some(Duration::from_secs(1)),
    learn_purge_delay: true,
    huge_pages: true,
    stats_at_exit: false,
    limit: None,
    profile_interval: Some(512 << 10),
    profile_growth: None,
    profile_peak: false,
};

impl Default for Config {
    fn default() -> Self {
        DEFAULT
    }
}

static CURRENT: Lock<Config> = Lock::new(DEFAULT);

pub(crate) fn current() -> Guard<'static, Config> {
    CURRENT.lock()
}

pub(crate) fn lock() -> &'static RawLock {
    CURRENT.raw()
}
