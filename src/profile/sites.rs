//! The call stacks that samples came from, with their counts. A site is never freed or moved.

use crate::fast_path;
use crate::lock::{Lock, RawLock};
use crate::sync::AtomicU64;
use core::alloc::Layout;
use core::sync::atomic::Ordering::Relaxed;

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

pub(super) struct Site {
    /// Return addresses, innermost first.
    pub(super) stack: &'static [usize],
    next_in_bucket: Option<&'static Site>,
    older: Option<&'static Site>,
    /// Object parts and bytes ever allocated, and then those still live.
    counts: [AtomicU64; 4],
}

impl Site {
    const fn new(stack: &'static [usize]) -> Self {
        Self {
            stack,
            next_in_bucket: None,
            older: None,
            counts: [const { AtomicU64::new(0) }; 4],
        }
    }

    pub(super) fn add(&self, weight: Weight) {
        let amounts = [weight.object_parts, weight.bytes].into_iter().cycle();
        for (count, amount) in self.counts.iter().zip(amounts) {
            count.fetch_add(amount, Relaxed);
        }
    }

    pub(super) fn remove(&self, weight: Weight) {
        self.counts[2].fetch_sub(weight.object_parts, Relaxed);
        self.counts[3].fetch_sub(weight.bytes, Relaxed);
    }

    /// Objects and bytes ever allocated, and then those still live.
    pub(super) fn counts(&self) -> [u64; 4] {
        let [all, all_bytes, live, live_bytes] = self.counts.each_ref().map(|c| c.load(Relaxed));
        let whole = |parts: u64| (parts + OBJECT_PARTS / 2) / OBJECT_PARTS;
        [whole(all), all_bytes, whole(live), live_bytes]
    }
}

struct Table {
    buckets: [Option<&'static Site>; BUCKETS],
    newest: Option<&'static Site>,
    len: usize,
}

/// Nothing else is locked or allocated while this is held.
static TABLE: Lock<Table> = Lock::new(Table {
    buckets: [None; BUCKETS],
    newest: None,
    len: 0,
});

static OVERFLOW: Site = Site::new(&[]);

pub(super) fn lock() -> &'static RawLock {
    TABLE.raw()
}

/// Every site so far. Walking them needs no lock.
pub(super) fn all() -> impl Iterator<Item = &'static Site> {
    let newest = TABLE.lock().newest;
    let overflow = Some(&OVERFLOW).filter(|site| site.counts()[1] > 0);
    core::iter::successors(newest, |site| site.older).chain(overflow)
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
