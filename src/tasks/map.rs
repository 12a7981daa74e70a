//! The map from regions to the tasks that last wrote or still read them.
//!
//! Entries live in a ring, in order of submission. Retiring a task only moves the ring's tail:
//! hash chains run from new to old, so a walk stops at the first entry behind the tail.
//!
//! An entry whose span is at most `2^level` bytes is hashed by its start divided by `2^level`.
//! A look-up visits the cells near its own bytes at each level in use, so its cost does not grow
//! with the number of other tiles in flight.

use super::footprint::Footprint;
use super::graph::TaskIndex;
use crate::os::prefetch::prefetch_past;

/// Buffers in one group share a record of the levels in use. Any grouping is correct, provided a
/// buffer stays in its group; a good one keeps look-ups to a level or two.
pub(super) type Group = u8;

/// The group of the `count`th slice lent.
pub(super) fn lent_group(count: u8) -> Group {
    64 + count % 64
}

/// The group of a task's output: outputs of like size are used alike.
#[inline]
pub(super) fn output_group(bytes: usize) -> Group {
    level(bytes.max(1)) as Group
}

const GROUPS: usize = 128;

#[inline]
fn level(span: usize) -> u32 {
    usize::BITS - (span - 1).leading_zeros()
}

/// A task's use of a non-empty region.
#[derive(Clone, Copy, Debug)]
pub(super) struct Access {
    pub(super) footprint: Footprint,
    pub(super) group: Group,
    pub(super) writes: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Role {
    /// Its task is done, or a later writer of all its bytes stands in for it.
    #[default]
    Spent,
    Reader,
    Writer,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    footprint: Footprint,
    /// How many entries back the next of its chain is; saturates, which is behind any tail.
    gap: u32,
    task: TaskIndex,
    group: Group,
    role: Role,
}

impl Entry {
    /// Reports the entry's task if `access` must come after it.
    #[inline(always)]
    fn check(&mut self, access: &Access, still_runs: &mut impl FnMut(TaskIndex) -> bool) {
        let conflicts = self.role == Role::Writer || (self.role == Role::Reader && access.writes);
        if conflicts && self.footprint.overlaps(&access.footprint) {
            let done = !still_runs(self.task);
            if done || (access.writes && access.footprint.covers(&self.footprint)) {
                self.role = Role::Spent;
            }
        }
    }
}

/// A bit for each level at which a group may have such entries.
#[derive(Clone, Copy, Default)]
struct Levels {
    readers: u64,
    writers: u64,
    /// Entries that reach into the next cell.
    straddlers: u64,
}

impl Levels {
    /// Returns the footprint's level.
    #[inline(always)]
    fn note(&mut self, footprint: &Footprint, writes: bool) -> u32 {
        let level = level(footprint.span());
        let straddles = (footprint.start ^ (footprint.end - 1)) >> level != 0;
        self.straddlers |= u64::from(straddles) << level;
        self.writers |= u64::from(writes) << level;
        self.readers |= u64::from(!writes) << level;
        level
    }
}

pub(super) struct RegionMap {
    /// Entry number `n` is at `n % len`, a power of two. Numbers `tail..head` are live.
    entries: Box<[Entry]>,
    head: u64,
    tail: u64,
    /// The number of each chain's newest entry. Zero is behind the first tail.
    buckets: Box<[u64]>,
    levels: Box<[Levels; GROUPS]>,
}

impl RegionMap {
    /// `capacity` is a power of two, and at least two.
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            entries: vec![Entry::default(); capacity].into(),
            head: 1,
            tail: 1,
            buckets: vec![0; capacity / 2].into(),
            levels: Box::new([Levels::default(); GROUPS]),
        }
    }

    #[inline(always)]
    pub(super) fn room(&self) -> usize {
        self.entries.len() - (self.head - self.tail) as usize
    }

    /// Doubles the capacity. Gaps have 32 bits, so a map of 64 GiB counts as out of memory.
    #[cold]
    pub(super) fn grow(&mut self) {
        let len = self.entries.len();
        if len >= 1 << 31 {
            std::alloc::handle_alloc_error(std::alloc::Layout::for_value(&*self.entries));
        }
        let old = std::mem::replace(self, Self::new(2 * len));
        for number in old.tail..old.head {
            let entry = old.entries[number as usize & (len - 1)];
            if entry.role == Role::Spent {
                // It keeps its place in the order of expiry, but joins no chain.
                self.head += 1;
            } else {
                let access = Access {
                    footprint: entry.footprint,
                    group: entry.group,
                    writes: entry.role == Role::Writer,
                };
                self.insert(&access, entry.task);
            }
        }
    }

    /// Forgets the `count` oldest entries.
    #[inline(always)]
    pub(super) fn expire(&mut self, count: usize) {
        self.tail += count as u64;
    }

    /// Records an access. There must be [`room`](Self::room).
    #[inline(always)]
    pub(super) fn insert(&mut self, access: &Access, task: TaskIndex) {
        debug_assert!(self.room() > 0);
        let level = self.levels[usize::from(access.group)].note(&access.footprint, access.writes);
        let bucket = self.bucket(access.footprint.start >> level, level, access.writes);
        let number = self.head;
        self.head += 1;
        let older = std::mem::replace(&mut self.buckets[bucket], number);
        let entry = self.entry(number);
        prefetch_past(entry);
        *entry = Entry {
            footprint: access.footprint,
            gap: u32::try_from(number - older).unwrap_or(u32::MAX),
            task,
            group: access.group,
            role: if access.writes {
                Role::Writer
            } else {
                Role::Reader
            },
        };
    }

    /// Calls `still_runs`, perhaps repeatedly, with each task that `access` must come after.
    ///
    /// A write takes the place of the entries it covers, so the caller must go on to insert it
    /// or else wait for all those tasks.
    #[inline(always)]
    pub(super) fn find(&mut self, access: &Access, mut still_runs: impl FnMut(TaskIndex) -> bool) {
        let levels = self.levels[usize::from(access.group)];
        let hashed = self.probe(
            access,
            levels.writers,
            levels.straddlers,
            true,
            &mut still_runs,
        ) && (!access.writes
            || self.probe(
                access,
                levels.readers,
                levels.straddlers,
                false,
                &mut still_runs,
            ));
        if !hashed {
            self.scan(access, still_runs);
        }
    }

    /// Walks the chains of writers or of readers near `access`. Gives up, returning false, if
    /// there are so many cells that a scan is quicker.
    #[inline(always)]
    fn probe(
        &mut self,
        access: &Access,
        mut levels: u64,
        straddlers: u64,
        writers: bool,
        still_runs: &mut impl FnMut(TaskIndex) -> bool,
    ) -> bool {
        while levels != 0 {
            let level = levels.trailing_zeros();
            levels &= levels - 1;
            let reach = (straddlers >> level & 1) as usize;
            let first = (access.footprint.start >> level).saturating_sub(reach);
            let last = (access.footprint.end - 1) >> level;
            if (last - first) as u64 > (self.head - self.tail) / 4 + 2 {
                return false;
            }
            for cell in first..last + 1 {
                self.walk(self.bucket(cell, level, writers), access, still_runs);
            }
        }
        true
    }

    /// As [`find`](Self::find), but looks at every entry of every group. It also drops the levels
    /// that the group no longer uses.
    #[inline(never)]
    pub(super) fn scan(&mut self, access: &Access, mut still_runs: impl FnMut(TaskIndex) -> bool) {
        let mut levels = Levels::default();
        for number in self.tail..self.head {
            let entry = self.entry(number);
            entry.check(access, &mut still_runs);
            if entry.role != Role::Spent && entry.group == access.group {
                levels.note(&entry.footprint, entry.role == Role::Writer);
            }
        }
        self.levels[usize::from(access.group)] = levels;
    }

    /// Checks the entries of one chain, and unlinks those that are spent.
    #[inline(always)]
    fn walk(
        &mut self,
        bucket: usize,
        access: &Access,
        still_runs: &mut impl FnMut(TaskIndex) -> bool,
    ) {
        let mut newer = None;
        let mut number = self.buckets[bucket];
        while number >= self.tail {
            let entry = self.entry(number);
            entry.check(access, still_runs);
            let gap = entry.gap;
            let older = number.saturating_sub(gap.into());
            match (entry.role, newer) {
                (Role::Spent, None) => self.buckets[bucket] = older,
                (Role::Spent, Some(newer)) => {
                    let newer = self.entry(newer);
                    newer.gap = newer.gap.saturating_add(gap);
                }
                _ => newer = Some(number),
            }
            number = older;
        }
    }

    #[inline(always)]
    fn entry(&mut self, number: u64) -> &mut Entry {
        &mut self.entries[number as usize & (self.entries.len() - 1)]
    }

    /// Neighbouring cells get neighbouring buckets, so a sweep over tiles never collides with
    /// itself and stays in cache. The high bits are mixed in for sweeps with a long stride.
    #[inline(always)]
    fn bucket(&self, cell: usize, level: u32, writes: bool) -> usize {
        let key = (cell as u64 & !127) | u64::from(level) << 1 | u64::from(writes);
        let mixed = key.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 44;
        cell.wrapping_add(mixed as usize) & (self.buckets.len() - 1)
    }
}

#[cfg(test)]
mod tests {
    use super::{Access, RegionMap};
    use crate::tasks::footprint::tests::random;

    /// Each access must come after exactly the live ones it conflicts with, if only by way of
    /// others.
    #[test]
    fn orders_every_conflict_and_nothing_else() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let capacity = 2 << rng.u32(..6);
            let mut map = RegionMap::new(capacity);
            let mut history = Vec::<(u128, bool, u128)>::new();
            let mut oldest = 0;
            for task in 0..128 {
                if map.room() == 0 && rng.u8(..8) == 0 {
                    map.grow();
                } else if map.room() == 0 {
                    let count = rng.usize(1..=capacity);
                    map.expire(count);
                    oldest += count;
                }
                let (footprint, bytes) = random(&mut rng);
                let writes = rng.bool();
                let access = Access {
                    footprint,
                    group: 0,
                    writes,
                };
                let conflicts = |earlier: usize| {
                    let (their_bytes, they_write, _) = history[earlier];
                    earlier >= oldest && (writes || they_write) && bytes & their_bytes != 0
                };
                let mut ancestors = 0_u128;
                map.find(&access, |earlier| {
                    assert!(conflicts(earlier.into()));
                    ancestors |= 1 << earlier | history[usize::from(earlier)].2;
                    true
                });
                for earlier in (0..history.len()).filter(|&earlier| conflicts(earlier)) {
                    assert!(ancestors >> earlier & 1 == 1, "seed {seed}, task {task}");
                }
                map.insert(&access, task);
                history.push((bytes, writes, ancestors));
            }
        }
    }
}
