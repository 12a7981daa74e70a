//! A kernel for tests: any page size, an address-space limit, calls that fail on request, and huge
//! pages in any mode.
//!
//! The real memory behind it is on small pages. Huge pages are imagined, and as greedy as they can
//! be: a frame that may have one gets it as soon as any of its pages is written.

use super::{HUGE_PAGE, Kernel, MAP_GRANULE, Memory};
use core::ops::Range;
use core::ptr::NonNull;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, MutexGuard};

/// The room that an extensible mapping has to grow into.
const HEADROOM: usize = if usize::BITS < 64 { 256 << 20 } else { 1 << 30 };

/// The system's setting for transparent huge pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum HugePages {
    Always,
    #[default]
    Madvise,
    Never,
}

/// Is told the length of each call that frees or moves pages, whose time would grow with it.
type Observer = Box<dyn Fn(usize)>;

#[derive(Default)]
pub(crate) struct Settings {
    pub(crate) limit: Option<usize>,
    pub(crate) fail_extend: bool,
    pub(crate) fail_unmap: bool,
    pub(crate) fail_discard: bool,
    pub(crate) fail_move: bool,
    pub(crate) fail_census: bool,
    pub(crate) cannot_split: bool,
    pub(crate) huge_pages: HugePages,
    pub(crate) observer: Option<Observer>,
    pub(crate) mapped: usize,
    pub(crate) discarded: usize,
    pub(crate) populated: usize,
    pub(crate) moved: usize,
    pub(crate) calls: usize,
    /// The start and length of each real mapping behind the fake ones.
    backing: Vec<(NonNull<u8>, usize)>,
    /// The granules that are mapped, by address.
    granules: BTreeSet<usize>,
    /// What is known of each frame that was ever mapped, by address.
    frames: BTreeMap<usize, Frame>,
}

#[derive(Default)]
struct Frame {
    advice: Option<bool>,
    /// Which of its 4 KiB pages a huge page has made resident.
    filled: BTreeSet<usize>,
    is_huge: bool,
}

// SAFETY: the pointers only name mappings, which belong to no thread. A test that sets an observer
// has one thread.
unsafe impl Send for Settings {}

pub(crate) struct FakeKernel {
    page_size: usize,
    settings: Mutex<Settings>,
}

impl FakeKernel {
    pub(crate) fn new(page_size: usize) -> Self {
        Self {
            page_size: page_size.max(Kernel.page_size()),
            settings: Mutex::default(),
        }
    }

    pub(crate) fn settings(&self) -> MutexGuard<'_, Settings> {
        self.settings.lock().unwrap()
    }

    /// Counts a call, which like a real one must name whole pages.
    fn call(&self, address: usize, len: usize) -> MutexGuard<'_, Settings> {
        assert!(len > 0 && (address | len).is_multiple_of(self.page_size));
        let mut settings = self.settings();
        settings.calls += 1;
        settings
    }

    fn map_with_room(&self, len: usize, room: usize) -> Option<NonNull<u8>> {
        let mut settings = self.call(0, len);
        settings.has_room(len).then_some(())?;
        // Pages are counted by the frame, so the last must not reach into another's mapping.
        let total = (len + room).next_multiple_of(HUGE_PAGE) + HUGE_PAGE;
        let start = Kernel.map(total)?;
        Kernel.advise_huge(addresses(start, total), false);
        settings.backing.push((start, total));
        // SAFETY: a spare frame was mapped for this.
        let start = unsafe { start.add(start.align_offset(HUGE_PAGE)) };
        settings.add(addresses(start, len));
        Some(start)
    }

    /// The bytes that would be resident, and those of them that would be on huge pages.
    pub(crate) fn resident(&self) -> (usize, usize) {
        let mut settings = self.settings();
        settings.fill_frames(0..usize::MAX);
        let frames = settings.frames.iter();
        let all = frames
            .clone()
            .map(|(&start, _)| settings.written(start..start + HUGE_PAGE));
        (
            all.sum(),
            frames.filter(|(_, frame)| frame.is_huge).count() * HUGE_PAGE,
        )
    }

    /// How many mappings the kernel would count: a gap or a change of advice starts another.
    pub(crate) fn mappings(&self) -> usize {
        let settings = self.settings();
        let advice = |granule: usize| {
            let frame = || settings.frames[&(granule / HUGE_PAGE * HUGE_PAGE)].advice;
            settings.granules.contains(&granule).then(frame)
        };
        let is_first = |&&granule: &&usize| advice(granule - MAP_GRANULE) != advice(granule);
        settings.granules.iter().filter(is_first).count()
    }
}

fn addresses(start: NonNull<u8>, len: usize) -> Range<usize> {
    start.addr().get()..start.addr().get() + len
}

fn frames_touching(addresses: &Range<usize>) -> Range<usize> {
    addresses.start / HUGE_PAGE * HUGE_PAGE..addresses.end
}

fn really_written(addresses: Range<usize>) -> usize {
    Kernel.census().map_or(0, |written| written(addresses))
}

impl Settings {
    fn has_room(&self, len: usize) -> bool {
        self.limit.is_none_or(|limit| self.mapped + len <= limit)
    }

    fn add(&mut self, addresses: Range<usize>) {
        self.mapped += addresses.len();
        for granule in addresses.step_by(MAP_GRANULE) {
            self.granules.insert(granule);
            self.frames
                .entry(granule / HUGE_PAGE * HUGE_PAGE)
                .or_default();
        }
    }

    fn remove(&mut self, addresses: Range<usize>) {
        self.mapped -= addresses.len();
        let whole = addresses.start.next_multiple_of(MAP_GRANULE)..addresses.end;
        whole
            .step_by(MAP_GRANULE)
            .for_each(|granule| _ = self.granules.remove(&granule));
    }

    /// Gives huge pages to the frames that may have one. It comes before anything that changes that.
    fn fill_frames(&mut self, addresses: Range<usize>) {
        for (&start, frame) in self.frames.range_mut(frames_touching(&addresses)) {
            let all = start..start + HUGE_PAGE;
            let is_allowed = match self.huge_pages {
                HugePages::Always => frame.advice != Some(false),
                HugePages::Madvise => frame.advice == Some(true),
                HugePages::Never => false,
            };
            let is_mapped = self.granules.range(all.clone()).count() == HUGE_PAGE / MAP_GRANULE;
            if is_allowed
                && is_mapped
                && !frame.is_huge
                && (!frame.filled.is_empty() || really_written(all.clone()) > 0)
            {
                (frame.filled, frame.is_huge) = (all.step_by(4096).collect(), true);
            }
        }
    }

    fn written(&self, addresses: Range<usize>) -> usize {
        let in_frame = |(&start, frame): (&usize, &Frame)| {
            let part = start.max(addresses.start)..addresses.end.min(start + HUGE_PAGE);
            let (mut from, mut sum) = (part.start, 0);
            for &page in frame.filled.range(part.clone()) {
                sum += 4096
                    + if from < page {
                        really_written(from..page)
                    } else {
                        0
                    };
                from = page + 4096;
            }
            sum + really_written(from..part.end)
        };
        self.frames
            .range(frames_touching(&addresses))
            .map(in_frame)
            .sum()
    }

    /// # Safety
    /// The caller may overwrite the range.
    unsafe fn free_pages(&mut self, start: NonNull<u8>, len: usize) -> bool {
        let addresses = addresses(start, len);
        self.observer.iter().for_each(|observe| observe(len));
        self.fill_frames(addresses.clone());
        for (_, frame) in self.frames.range_mut(frames_touching(&addresses)) {
            frame.filled.retain(|page| !addresses.contains(page));
            frame.is_huge = false;
        }
        // SAFETY: the caller's promise.
        unsafe { Kernel.discard(start, len) }
    }
}

impl Drop for FakeKernel {
    fn drop(&mut self) {
        let settings = self.settings.get_mut();
        for &(start, len) in settings.iter().flat_map(|settings| &settings.backing) {
            // SAFETY: the heap that used the mapping goes with its kernel.
            unsafe { Kernel.unmap(start, len) };
        }
    }
}

// SAFETY: every range is part of a real mapping, and is really discarded when it is given up.
unsafe impl Memory for FakeKernel {
    fn page_size(&self) -> usize {
        self.page_size
    }

    fn map(&self, len: usize) -> Option<NonNull<u8>> {
        self.map_with_room(len, 0)
    }

    fn map_extensible(&self, len: usize, _lane: usize) -> Option<NonNull<u8>> {
        self.map_with_room(len, HEADROOM)
    }

    fn extend(&self, end: NonNull<u8>, len: usize) -> bool {
        let added = addresses(end, len);
        let mut settings = self.call(added.start, len);
        let is_backed = (settings.backing.iter())
            .map(|&(start, total)| addresses(start, total))
            .any(|backing| backing.start < added.start && added.end <= backing.end);
        let is_vacant = settings.granules.range(added.clone()).next().is_none();
        let done = is_backed && is_vacant && !settings.fail_extend && settings.has_room(len);
        done.then(|| settings.add(added)).is_some()
    }

    unsafe fn unmap(&self, start: NonNull<u8>, len: usize) -> bool {
        let mut settings = self.call(start.addr().get(), len);
        // SAFETY: the caller gives up the range.
        let done = !settings.fail_unmap && unsafe { settings.free_pages(start, len) };
        done.then(|| settings.remove(addresses(start, len)))
            .is_some()
    }

    fn can_split_mappings(&self) -> bool {
        !self.settings().cannot_split
    }

    unsafe fn discard(&self, start: NonNull<u8>, len: usize) -> bool {
        let mut settings = self.call(start.addr().get(), len);
        // SAFETY: the caller may overwrite the range.
        let done = !settings.fail_discard && unsafe { settings.free_pages(start, len) };
        settings.discarded += if done { len } else { 0 };
        done
    }

    fn has_huge_pages(&self) -> bool {
        // Without the real kernel's count, every page would look unwritten.
        self.settings().huge_pages != HugePages::Never && Kernel.census().is_some()
    }

    fn advise_huge(&self, addresses: Range<usize>, huge: bool) {
        let mut settings = self.call(addresses.start, addresses.len());
        // Memory that was just mapped has had no time to be touched.
        let is_new = |frame: &Frame| frame.advice.is_none();
        let frames = frames_touching(&addresses);
        if !settings
            .frames
            .range(frames.clone())
            .any(|(_, frame)| is_new(frame))
        {
            settings.fill_frames(addresses);
        }
        (settings.frames.range_mut(frames)).for_each(|(_, frame)| frame.advice = Some(huge));
    }

    fn collapse(&self, addresses: Range<usize>) {
        self.call(addresses.start, addresses.len())
            .fill_frames(addresses);
    }

    fn populate(&self, addresses: Range<usize>) {
        let mut settings = self.call(addresses.start, addresses.len());
        settings.populated += addresses.len();
        Kernel.populate(addresses);
    }

    fn census(&self) -> Option<impl Fn(Range<usize>) -> usize> {
        (!self.call(0, self.page_size).fail_census).then_some(|addresses: Range<usize>| {
            let mut settings = self.settings();
            settings.fill_frames(addresses.clone());
            settings.written(addresses)
        })
    }

    unsafe fn can_move(&self, _: NonNull<u8>, _: usize) -> bool {
        !self.settings().cannot_split
    }

    unsafe fn move_pages(&self, from: NonNull<[u8]>, to: NonNull<[u8]>) -> bool {
        let (source, len) = (from.cast::<u8>(), from.len());
        let mut settings = self.call(source.addr().get() | to.addr().get(), len | to.len());
        assert!(to.len() > len);
        if settings.fail_move {
            return false;
        }
        settings.moved += len;
        settings.remove(addresses(source, len));
        // SAFETY: the caller owns both, and gives up the first. The second is fresh.
        unsafe {
            crate::os::zeros::copy(source, to.cast(), len, true);
            settings.free_pages(source, len)
        }
    }
}
