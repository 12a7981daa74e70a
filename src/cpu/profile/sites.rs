//! The call stacks that samples came from, with their counts. A site is never freed or moved.
//!
//! The counts at the heap's peak are kept lazily. A new peak only gets a number, and a site saves its
//! counts when it first changes after that.

use crate::cpu::fast_path;
use crate::sync::AtomicU64;
use crate::sync::lock::{Lock, RawLock};
use core::alloc::Layout;
use core::sync::atomic::Ordering::Relaxed;
use std::io;

/// Deeper stacks lose their outermost frames.
const MAX_FRAMES: usize = 128;

/// Past this many, samples from new stacks go to one site without a stack.
const MAX_SITES: usize = 100_000;

const BUCKETS: usize = 1 << 14;

/// Object counts are kept in 256ths, since a sample stands for a fraction of objects.
const OBJECT_PARTS: u64 = 256;

/// What one sample stands for.
#[derive(Clone, Copy)]
pub(super) struct Weight {
    object_parts: u64,
    bytes: u64,
}

impl Weight {
    pub(super) fn new(objects: f64, size: usize) -> Self {
        Self {
            object_parts: (objects * OBJECT_PARTS as f64) as u64,
            bytes: (objects * size as f64) as u64,
        }
    }
}

/// Object parts and bytes ever allocated, and then those still live.
type Counts = [u64; 4];

/// The atomic fields belong to the table's lock.
pub(super) struct Site {
    /// Return addresses, innermost first.
    stack: &'static [usize],
    next_in_bucket: Option<&'static Site>,
    older: Option<&'static Site>,
    counts: [AtomicU64; 4],
    /// The counts at the peak with this number.
    saved: [AtomicU64; 4],
    saved_for: AtomicU64,
}

fn load(counts: &[AtomicU64; 4]) -> Counts {
    counts.each_ref().map(|count| count.load(Relaxed))
}

fn store(counts: &[AtomicU64; 4], values: Counts) {
    (counts.iter().zip(values)).for_each(|(count, value)| count.store(value, Relaxed));
}

impl Site {
    const fn new(stack: &'static [usize]) -> Self {
        Self {
            stack,
            next_in_bucket: None,
            older: None,
            counts: [const { AtomicU64::new(0) }; 4],
            saved: [const { AtomicU64::new(0) }; 4],
            saved_for: AtomicU64::new(0),
        }
    }

    fn counts_at(&self, moment: Moment, table: &Table) -> Counts {
        let is_saved = moment == Moment::Peak && self.saved_for.load(Relaxed) == table.peak_number;
        load(if is_saved { &self.saved } else { &self.counts })
    }

    fn change(&self, table: &Table, changes: Counts) {
        store(&self.saved, self.counts_at(Moment::Peak, table));
        self.saved_for.store(table.peak_number, Relaxed);
        let old = load(&self.counts);
        let new = core::array::from_fn(|index| old[index].wrapping_add(changes[index]));
        store(&self.counts, new);
    }

    /// If the live bytes reach a new peak, returns the last and this one.
    pub(super) fn add(&self, weight: Weight) -> Option<(u64, u64)> {
        let (mut table, parts, bytes) = (TABLE.lock(), weight.object_parts, weight.bytes);
        self.change(&table, [parts, bytes, parts, bytes]);
        table.live_bytes += bytes;
        let peaks = (table.peak_bytes, table.live_bytes);
        (peaks.0 < peaks.1).then(|| table.mark_peak())?;
        Some(peaks)
    }

    pub(super) fn remove(&self, weight: Weight) {
        let (mut table, parts, bytes) = (TABLE.lock(), weight.object_parts, weight.bytes);
        self.change(&table, [0, 0, parts.wrapping_neg(), bytes.wrapping_neg()]);
        table.live_bytes -= bytes;
    }
}

struct Table {
    buckets: [Option<&'static Site>; BUCKETS],
    newest: Option<&'static Site>,
    len: usize,
    live_bytes: u64,
    peak_bytes: u64,
    peak_number: u64,
}

impl Table {
    fn mark_peak(&mut self) {
        self.peak_bytes = self.live_bytes;
        self.peak_number += 1;
    }
}

/// Nothing else is locked or allocated while this is held.
static TABLE: Lock<Table> = Lock::new(Table {
    buckets: [None; BUCKETS],
    newest: None,
    len: 0,
    live_bytes: 0,
    peak_bytes: 0,
    peak_number: 0,
});

static OVERFLOW: Site = Site::new(&[]);

pub(super) fn lock() -> &'static RawLock {
    TABLE.raw()
}

pub(super) fn reset_peak() {
    TABLE.lock().mark_peak();
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Moment {
    Now,
    Peak,
}

/// A site at one moment.
pub(super) struct Entry {
    pub(super) stack: &'static [usize],
    /// Objects and bytes ever allocated, and then those still live.
    pub(super) counts: [u64; 4],
}

/// Copies the counts of every site that had a sample by then.
pub(super) fn snapshot(moment: Moment) -> io::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    loop {
        let len = TABLE.lock().len;
        // Sites may be added meanwhile, but only up to the limit.
        entries.try_reserve_exact(len + len / 8 + 16)?;
        let table = TABLE.lock();
        if table.len >= entries.capacity() {
            continue;
        }
        for site in core::iter::successors(table.newest, |site| site.older).chain([&OVERFLOW]) {
            let [all, all_bytes, live, live_bytes] = site.counts_at(moment, &table);
            let whole = |parts: u64| (parts + OBJECT_PARTS / 2) / OBJECT_PARTS;
            let (stack, counts) = (site.stack, [whole(all), all_bytes, whole(live), live_bytes]);
            entries.extend((all_bytes > 0).then_some(Entry { stack, counts }));
        }
        return Ok(entries);
    }
}

/// `None` if there is no memory for a new site.
pub(super) fn of_current_stack() -> Option<&'static Site> {
    let (mut frames, mut len) = ([0; MAX_FRAMES], 0);
    // SAFETY: the unwinders of the supported platforms may run on several threads at once. The
    // synchronized form would take a lock that a dump holds while it allocates.
    unsafe {
        backtrace::trace_unsynchronized(|frame| {
            frames[len] = frame.ip().addr();
            len += usize::from(frames[len] != 0);
            len < MAX_FRAMES
        });
    }
    of_stack(&frames[..len])
}

/// Two threads that bring the same new stack at once make two sites, which readers add up.
fn of_stack(stack: &[usize]) -> Option<&'static Site> {
    let mix = |hash: u64, &ip: &usize| {
        (hash.rotate_left(9) ^ ip as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15)
    };
    let bucket = (stack.iter().fold(0, mix) >> (u64::BITS - BUCKETS.ilog2())) as usize;
    let table = TABLE.lock();
    let (first, is_full) = (table.buckets[bucket], table.len >= MAX_SITES);
    drop(table);
    let mut chain = core::iter::successors(first, |site| site.next_in_bucket);
    let known = chain.find(|site| site.stack == stack);
    if let Some(site) = known.or(is_full.then_some(&OVERFLOW)) {
        return Some(site);
    }
    let (layout, offset) = Layout::new::<Site>()
        .extend(Layout::for_value(stack))
        .ok()?;
    let block = fast_path::allocate(layout, false)?;
    let mut table = TABLE.lock();
    // SAFETY: the block has room for a site and then its stack, and is never freed.
    let site = unsafe {
        let copy = block.add(offset).cast::<usize>().as_ptr();
        copy.copy_from_nonoverlapping(stack.as_ptr(), stack.len());
        block.cast().write(Site {
            next_in_bucket: table.buckets[bucket],
            older: table.newest,
            ..Site::new(core::slice::from_raw_parts(copy, stack.len()))
        });
        block.cast().as_ref()
    };
    (table.buckets[bucket], table.newest) = (Some(site), Some(site));
    table.len += 1;
    Some(site)
}
