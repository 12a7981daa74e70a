//! The profiling layer: picks allocations at random, in proportion to their size.
//!
//! A sampled block gets an extent of its own, which holds its record. So it starts on a page, and
//! for nearly all other blocks a free can tell from the address alone that there is nothing to do.

use super::automatic::{self, enrol};
use super::countdown::{SAMPLER, STEP, Sampler, unsampled};
use super::room;
use super::sites::{self, Site, Weight};
use crate::cpu::heap::{Block, HEAP, PAGE};
use crate::cpu::{alarm, config, fast_path, life, slow_path};
use crate::size_class::Class;
use core::alloc::Layout;
use core::sync::atomic::{AtomicU32, Ordering};

/// A thread looks for new settings after this many bytes at most.
const RECHECK: usize = 32 << 10;

/// Rises with each change of the settings.
static GENERATION: AtomicU32 = AtomicU32::new(1);

/// Follows a change of the settings. This thread takes it up at once.
pub(crate) fn note_settings() {
    GENERATION.fetch_add(1, Ordering::Release);
    SAMPLER.with(|sampler| sampler.countdown.set(0));
}

/// What to take off a site's live counts when the block is freed.
struct Record {
    site: &'static Site,
    weight: Weight,
}

impl Sampler {
    fn read_settings(&self) {
        unsampled(life::prepare);
        enrol();
        self.interval.set(config::current().profile_interval);
        self.rearm();
    }

    fn set_gap(&self, bytes: usize) {
        self.countdown.set(bytes.min(RECHECK));
        self.reserve.set(bytes - self.countdown.get());
    }

    /// Draws an exponential gap, so that every byte is as likely to be picked as any other.
    fn rearm(&self) {
        if self.random.get() == 0 {
            let place = core::ptr::from_ref(self).addr() as u64;
            self.random
                .set(place.rotate_left(32) ^ crate::os::now().as_nanos() as u64);
        }
        // The high bits of a linear congruential generator are plenty for this.
        (self.random).update(|state| {
            state
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1)
        });
        let uniform = ((self.random.get() >> 11) + 1) as f64 / (1u64 << 53) as f64;
        let gap = |mean| (-uniform.ln() * mean as f64) as usize;
        self.set_gap(self.interval.get().map_or(usize::MAX, gap));
    }

    /// Handles a countdown that `size` bytes have run out, and gives the weight if they are picked.
    fn expire(&self, size: usize) -> Option<Weight> {
        if self.paused.get() {
            self.countdown.set(STEP);
            room::adjust(size);
            return None;
        }
        let generation = GENERATION.load(Ordering::Acquire);
        if self.generation.replace(generation) != generation {
            self.read_settings();
        }
        if let Some(rest) = (self.countdown.get() + self.reserve.get()).checked_sub(size) {
            self.set_gap(rest);
            return None;
        }
        self.rearm();
        let mean = self.interval.get()?;
        let objects = -1.0 / (-(size as f64) / mean as f64).exp_m1();
        Some(Weight::new(objects, size))
    }
}

/// Counts `size` bytes, unless they would run the countdown out.
#[inline(always)]
fn is_due(size: usize) -> bool {
    let count = |sampler: &Sampler| {
        let rest = sampler.countdown.get().checked_sub(size);
        rest.map(|rest| sampler.countdown.set(rest)).is_none()
    };
    // `try_with` is inlined early enough to leave no call behind.
    SAMPLER.try_with(count).unwrap_or(false)
}

/// Runs `work` without counting what it allocates toward the next sample.
#[cfg(all(feature = "checked", feature = "malloc"))]
pub(crate) fn uncounted<T>(work: impl FnOnce() -> T) -> T {
    let countdown = SAMPLER.with(|sampler| sampler.countdown.replace(usize::MAX));
    let result = work();
    SAMPLER.with(|sampler| sampler.countdown.set(countdown));
    result
}

/// The weight of a sample of `size` bytes that are due, if one is to be taken.
fn pick(size: usize) -> Option<Weight> {
    SAMPLER.with(|sampler| sampler.expire(size))
}

/// Charges a block to the current call stack. Without memory for that, it is left unrecorded.
///
/// # Safety
/// `block` is the caller's live large block, and has no record.
unsafe fn record(block: Block, weight: Weight) -> Option<()> {
    let site = alarm::quietly(|| unsampled(sites::of_current_stack))?;
    let record = alarm::quietly(|| fast_path::allocate(Layout::new::<Record>(), false))?;
    // SAFETY: the record's block is new, and the caller's promise.
    unsafe {
        record.cast().write(Record { site, weight });
        HEAP.swap_note(block, Some(record));
    }
    if let Some((old, new)) = site.add(weight) {
        automatic::at_new_peak(old, new);
    }
    Some(())
}

/// Takes a block off its site's live counts, and frees its record.
///
/// # Safety
/// `note` is a record that no block refers to any more.
unsafe fn retire(note: Block) {
    // SAFETY: the caller's promise.
    unsafe {
        let Record { site, weight } = note.cast().read();
        site.remove(weight);
        fast_path::free(note, Layout::new::<Record>());
    }
}

#[inline(always)]
fn may_be_sampled(block: Block) -> bool {
    block.addr().get().is_multiple_of(PAGE)
}

#[inline(always)]
pub(crate) fn allocate(layout: Layout, zeroed: bool) -> Option<Block> {
    match is_due(layout.size()) {
        true => allocate_sampled(layout.size(), layout.align(), zeroed),
        false => fast_path::allocate(layout, zeroed),
    }
}

#[cold]
#[inline(never)]
extern "C" fn allocate_sampled(size: usize, align: usize, zeroed: bool) -> Option<Block> {
    let layout = Layout::from_size_align(size, align).ok()?;
    // The whole of its class, since a resize within that leaves a block where it is.
    let whole = Class::of(layout).map_or(size, Class::size);
    if let Some(weight) = pick(size)
        && let Some(block) = alarm::quietly(|| slow_path::allocate_large(whole, align, zeroed))
    {
        // SAFETY: the block is new and large. A small layout is freed as large only by its record.
        unsafe {
            if record(block, weight).is_some() || Class::of(layout).is_none() {
                return Some(block);
            }
            slow_path::free_large(block);
        }
    }
    fast_path::allocate(layout, zeroed)
}

/// # Safety
/// `block` is live, came from this layer with `layout`, and is given up.
#[inline(always)]
pub(crate) unsafe fn free(block: Block, layout: Layout) {
    // SAFETY: the caller's promise.
    unsafe {
        if !(may_be_sampled(block) && free_if_sampled(block)) {
            fast_path::free(block, layout);
        }
    }
}

/// # Safety
/// `block` is live, and is given up if this returns true.
#[cold]
#[inline(never)]
pub(crate) unsafe extern "C" fn free_if_sampled(block: Block) -> bool {
    // SAFETY: the caller's promise, and only large blocks have records.
    unsafe {
        let note = HEAP.swap_note(block, None);
        note.inspect(|&note| {
            retire(note);
            slow_path::free_large(block);
        })
        .is_some()
    }
}

/// A resize counts as a free and an allocation, unless the block already has the room.
///
/// # Safety
/// As for [`free`], but on failure the block stays. `new` is not empty, and has the same alignment.
#[inline(always)]
pub(crate) unsafe fn resize(block: Block, old: Layout, new: Layout) -> Option<Block> {
    // SAFETY: the caller's promise, and a new block is another one.
    unsafe {
        match (Class::of(old), Class::of(new)) {
            (Some(from), Some(to)) if from == to => Some(block),
            (None, None) => resize_large(block, old.size(), new.size(), new.align()),
            _ if !may_be_sampled(block) && !is_due(new.size()) => {
                fast_path::resize(block, old, new)
            }
            _ => {
                let target = allocate(new, false)?;
                target.copy_from_nonoverlapping(block, old.size().min(new.size()));
                free(block, old);
                Some(target)
            }
        }
    }
}

/// # Safety
/// As for [`resize`], with both layouts large and given in parts.
#[cold]
#[inline(never)]
unsafe extern "C" fn resize_large(
    block: Block,
    from: usize,
    to: usize,
    align: usize,
) -> Option<Block> {
    // SAFETY: the caller's promise. The record leaves the block before the heap may free it.
    unsafe {
        room::adjust(to);
        let note = HEAP.swap_note(block, None);
        let target =
            slow_path::resize_large(block, Layout::from_size_align_unchecked(from, align), to);
        match target.filter(|_| from.div_ceil(PAGE) != to.div_ceil(PAGE)) {
            None => _ = HEAP.swap_note(target.unwrap_or(block), note),
            Some(target) => {
                note.inspect(|&note| retire(note));
                is_due(to).then(|| record(target, pick(to)?));
            }
        }
        target
    }
}
