//! A snapshot of the allocator's state.

use crate::cpu::heap::HEAP;
use crate::cpu::refill::ThreadCache;
use crate::cpu::{background, config};
use crate::learn::policy::{self, DELAYS, TICK};
use crate::size_class::{CLASS_COUNT, Class};
use crate::{learn, os};
use core::fmt;
use core::time::Duration;

/// What [`stats`](crate::stats()) found. `Display` gives a report; the `serde` feature adds `Serialize`.
///
/// Other threads keep running while it is taken, so amounts may be off by the batches that they
/// move meanwhile. None ever wraps below zero.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Stats {
    /// Address space taken from the operating system.
    pub mapped_bytes: usize,
    /// Pages that were handed out and not yet given back, and the allocator's records. Pages that
    /// the program never touched count too; the unused rest of a huge page does not.
    pub resident_bytes: usize,
    /// The resident pages that hold a live or cached block, or may: what the limit applies to.
    pub occupied_bytes: usize,
    /// The most that were occupied since the start, or the last [`reset_peak`](crate::reset_peak).
    pub peak_occupied_bytes: usize,
    /// [`Config::limit`](crate::Config::limit).
    pub limit_bytes: Option<usize>,
    /// Live blocks, each rounded up to its size class or to pages.
    pub in_use_bytes: usize,
    /// The sum of [`ThreadStats::allocated_bytes`] over all threads past and present. A thread
    /// that has not just called [`thread_stats`](crate::thread_stats) may lag by what its cache can hold.
    pub allocated_bytes: u64,
    /// The same for [`ThreadStats::freed_bytes`]. Neither ever falls.
    pub freed_bytes: u64,
    /// Free blocks in threads' and shards' caches.
    pub cached_bytes: usize,
    /// How often a lock was taken that only some threads share.
    pub shard_locks: u64,
    /// How often a lock was taken that all threads share, to get or free pages.
    pub global_locks: u64,
    /// Whether the background thread exists.
    pub background_running: bool,
    /// How long free memory is kept for now, be that learned or given in the settings.
    pub purge_delay: Option<Duration>,
    /// How often the learner has changed that, unless it has no say in it.
    pub purge_delay_changes: Option<u64>,
    /// Events that threads offered to the learner.
    pub events: u64,
    /// Those of them that found the queue full.
    pub dropped_events: u64,
    /// `dropped_events` as a share of `events`, from 0 to 1.
    pub drop_rate: f64,
    #[cfg_attr(
        feature = "serde",
        serde(serialize_with = "<[_] as serde::Serialize>::serialize")
    )]
    classes: [ClassStats; CLASS_COUNT],
}

/// The state of one size class, over all threads past and present.
#[derive(Clone, Copy, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct ClassStats {
    /// The size of a block.
    pub size: usize,
    /// Live blocks, in bytes.
    pub in_use_bytes: usize,
    /// Free blocks in caches, in bytes.
    pub cached_bytes: usize,
    /// Allocations that found a block in their thread's cache. Needs the `hit-counters` feature.
    pub hits: Option<u64>,
    /// Allocations that found none, and fetched a batch.
    pub refills: u64,
    /// Batches handed back.
    pub drains: u64,
    /// The arm in force, below [`ARM_COUNT`](crate::ARM_COUNT). Higher arms cache more.
    pub arm: usize,
    /// The most blocks that one refill takes.
    pub refill_size: usize,
    /// The most blocks that a thread keeps.
    pub drain_threshold: usize,
    /// The blocks that a new thread's first refill takes.
    pub prewarm: usize,
    /// How often the learner has changed the arm. A count that climbs fast means oscillation.
    pub policy_changes: u64,
}

/// What one thread has allocated and freed: see [`thread_stats`](crate::thread_stats).
///
/// Sizes are rounded up to their class or to pages, and a `realloc` that changes the rounded size
/// counts as a free and an allocation. The difference of the two sums is exact, and so is each for
/// blocks over 32 KiB. A smaller block that the thread frees and reuses without leaving its cache
/// may be missing from both, unless the feature `hit-counters` is on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct ThreadStats {
    /// Bytes that the thread has allocated.
    pub allocated_bytes: u64,
    /// Bytes that it has freed, whichever thread allocated them.
    pub freed_bytes: u64,
    /// The most that their difference has risen since the thread began, or since its last
    /// [`reset_thread_peak`](crate::reset_thread_peak). It may be off by what the thread's cache can
    /// hold of small blocks.
    pub peak_bytes: u64,
}

impl Stats {
    /// Every size class, smallest first.
    pub fn classes(&self) -> &[ClassStats] {
        &self.classes
    }

    fn explain_purge_delay(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(delay) = self.purge_delay else {
            return writeln!(f, "free memory is kept until purge() is called");
        };
        write!(f, "free memory is kept for {delay:?}")?;
        let reason = match self.purge_delay_changes {
            None => "as set",
            Some(0) => "until more is learned",
            _ if delay == TICK => "since what the program frees has not been wanted again soon",
            _ => "since the program has wanted memory again within that time",
        };
        writeln!(f, ", {reason}")
    }
}

pub(crate) fn snapshot() -> Stats {
    let (usage, totals) = (HEAP.usage(), ThreadCache::totals());
    let mut classes = [ClassStats::default(); CLASS_COUNT];
    for (class, stats) in Class::all().zip(&mut classes) {
        let (total, policy) = (totals.classes[class.index()], policy::get(class));
        let issued = usage.issued[class.index()].saturating_sub(total.internal);
        let cached = (total.cached + usage.in_transfer[class.index()]).min(issued);
        *stats = ClassStats {
            size: class.size(),
            in_use_bytes: (issued - cached) * class.size(),
            cached_bytes: cached * class.size(),
            hits: cfg!(feature = "hit-counters").then_some(total.hits),
            refills: total.refills,
            drains: total.drains,
            arm: policy.arm.into(),
            refill_size: policy.refill.into(),
            drain_threshold: policy.threshold.into(),
            prewarm: policy.prewarm.into(),
            policy_changes: learn::arm_changes(class),
        };
    }
    let (queued, dropped_events) = learn::event_counts();
    let events = queued + dropped_events;
    let config = *config::current();
    let is_learned = config.learns_purge_delay() && background::is_running();
    let learned_delay = is_learned.then(|| TICK * DELAYS[policy::delay_arm()] as u32);
    // The heap's figure includes spare room. The tallies do not, but are read one after another.
    let large = (totals.flow.live_large()).min(usage.large.saturating_sub(totals.buffers));
    Stats {
        purge_delay: learned_delay.or(config.purge_delay),
        purge_delay_changes: is_learned.then(learn::delay_changes),
        mapped_bytes: usage.mapped,
        resident_bytes: usage.resident,
        occupied_bytes: usage.occupied,
        peak_occupied_bytes: usage.peak_occupied,
        limit_bytes: config.limit,
        in_use_bytes: large + classes.iter().map(|c| c.in_use_bytes).sum::<usize>(),
        allocated_bytes: totals.flow.allocated(),
        freed_bytes: totals.flow.freed(),
        cached_bytes: usage.stashed
            + totals.buffers
            + classes
                .iter()
                .map(|class| class.cached_bytes)
                .sum::<usize>(),
        shard_locks: usage.shard_locks + totals.locks,
        global_locks: usage.page_locks,
        background_running: background::is_running(),
        events,
        dropped_events,
        drop_rate: dropped_events as f64 / events.max(1) as f64,
        classes,
    }
}

pub(crate) fn print_at_exit() {
    let is_wanted = config::current().stats_at_exit;
    if is_wanted {
        os::print_line(format_args!("{}", snapshot()));
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "banditalloc statistics")?;
        let limit = self.limit_bytes.map(|limit| ("limit", limit));
        let amounts = [
            ("mapped", self.mapped_bytes),
            ("resident", self.resident_bytes),
            ("occupied", self.occupied_bytes),
            ("in use", self.in_use_bytes),
            ("cached", self.cached_bytes),
            ("peak", self.peak_occupied_bytes),
        ];
        for (label, bytes) in amounts.into_iter().chain(limit) {
            writeln!(f, "{label:>10} {:>12} KiB", bytes.div_ceil(1024))?;
        }
        for (label, bytes) in [
            ("allocated", self.allocated_bytes),
            ("freed", self.freed_bytes),
        ] {
            writeln!(f, "{label:>10} {:>12} KiB", bytes.div_ceil(1024))?;
        }
        let (shard, global) = (self.shard_locks, self.global_locks);
        writeln!(f, "locks taken: {shard} of a shard, {global} global")?;
        let thread = if self.background_running {
            "running"
        } else {
            "not running"
        };
        writeln!(
            f,
            "background thread {thread}; {} events, {} dropped ({:.3}%)",
            self.events,
            self.dropped_events,
            self.drop_rate * 100.0
        )?;
        self.explain_purge_delay(f)?;
        write!(f, "  size in use KiB cached KiB    refills     drains")?;
        write!(f, " arm refill threshold prewarm changes")?;
        if self.classes[0].hits.is_some() {
            write!(f, "         hits")?;
        }
        for class in self.classes.iter().filter(|c| c.refills + c.drains > 0) {
            write!(
                f,
                "\n{:>6} {:>10} {:>10} {:>10} {:>10} {:>3} {:>6} {:>9} {:>7} {:>7}",
                class.size,
                class.in_use_bytes.div_ceil(1024),
                class.cached_bytes.div_ceil(1024),
                class.refills,
                class.drains,
                class.arm,
                class.refill_size,
                class.drain_threshold,
                class.prewarm,
                class.policy_changes,
            )?;
            if let Some(hits) = class.hits {
                write!(f, " {hits:>12}")?;
            }
        }
        Ok(())
    }
}
