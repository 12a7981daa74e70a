//! Where a new span or large block goes, and on what pages.
//!
//! One that is expected to be filled goes to the dense pool: on resident pages if it can, and else on
//! huge ones. Any other goes to the sparse pool, on small pages. Keeping the two apart stops a huge
//! page from filling its neighbour's gaps, and a barely used buffer from pinning resident pages.

use super::Pages;
use crate::cpu::heap::parts::evidence::{Kind, MAX_GUESS, Origin, Witness};
use crate::cpu::heap::parts::extent::{Extent, Role};
use crate::cpu::heap::parts::units::{FRAME, PAGE, Pool, VAST, frames_within};
use crate::os::Memory;
use core::ops::Range;

/// How many extents that may be too short are looked at before a longer one is split.
const FIT_TRIES: usize = 4;

/// For growth, and what is left over on each side; and as many again, so that unmapping can still
/// split an extent once the system has no more to give.
const DESCRIPTORS: usize = 6;

/// How much free address space may lie in holes while the heap grows into whole frames instead.
const IDLE_SPACE: usize = if usize::BITS < 64 { 0 } else { 1 << 20 };

/// The pages at the front of a witness that stay small in any case.
pub(crate) const WITNESS_HEAD: usize = 32;

/// What is known of how much of a request the program will write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fill {
    Most,
    Little,
    /// As much as of other blocks of this kind.
    Like(Kind),
}

/// A span or a large block that is wanted.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) pages: usize,
    /// In bytes.
    pub(crate) align: usize,
    pub(crate) role: Role,
    pub(crate) fill: Fill,
}

impl Request {
    pub(crate) fn kind(&self) -> Option<Kind> {
        match self.fill {
            Fill::Like(kind) => Some(kind),
            _ => None,
        }
    }

    /// Whether its dirty pages will be discarded in any case.
    fn starts_afresh(&self) -> bool {
        self.kind()
            .is_some_and(|kind| kind.origin == Origin::Zeroed)
            && self.pages >= VAST
    }
}

/// What the page heap would do with a request.
#[derive(Clone, Copy)]
pub(crate) struct Plan {
    pub(crate) is_trusted: bool,
    /// A free extent with enough dirty pages.
    pub(crate) room: Option<&'static Extent>,
    /// Or else one with nearly enough. A large block must not leave all of its old pages behind
    /// because a purge or a neighbour has taken a few.
    pub(crate) tight_room: Option<&'static Extent>,
}

/// Pages that have left the free extents.
pub(crate) struct Placement {
    pub(crate) extent: &'static Extent,
    pub(crate) is_trusted: bool,
    /// Whether what earlier blocks left resident in them should go, as far as the new one has no
    /// contents yet. It would spoil a witness, or stay unused while the heap grows around it.
    pub(crate) sheds_spare: bool,
}

impl<M: Memory> Pages<'_, M> {
    pub(crate) fn hear(&mut self, witness: &Witness, is_filled: bool) {
        self.state.evidence.hear(witness, is_filled);
        self.pressure.set_doubted(self.state.evidence.doubted());
    }

    pub(crate) fn plan(&self, request: &Request) -> Plan {
        let rooms = |find: &dyn Fn(usize) -> Option<&'static Extent>| {
            let room = find(request.pages);
            let is_wanted = room.is_none() && request.role == Role::Large;
            let tight_room = is_wanted.then(|| find(request.pages - request.pages / 8));
            (room, tight_room.flatten())
        };
        let (room, tight_room) = rooms(&|dirty| {
            (self.room_in(Pool::Dense, request, dirty)).or_else(|| self.room_across(request, dirty))
        });
        let reuses = room.or(tight_room).is_some() && !request.starts_afresh();
        let is_trusted = self.trusts(request, reuses);
        let (room, tight_room) = match is_trusted {
            true => (room, tight_room),
            false => rooms(&|dirty| self.room_in(Pool::Sparse, request, dirty)),
        };
        Plan {
            is_trusted,
            room,
            tight_room,
        }
    }

    /// A short free extent that holds the request, and has so many `dirty` pages. One that is partly
    /// clean must not send the request to the longest, which a single span could split for good.
    fn room_in(&self, pool: Pool, request: &Request, dirty: usize) -> Option<&'static Extent> {
        let mut candidates = (self.state.pool(pool).warm).candidates(request.pages, FIT_TRIES);
        candidates
            .find(|free| free.holds(request.pages, request.align) && free.dirty.get() >= dirty)
    }

    /// For a filled block, what former witnesses left in the sparse pool is as good. Once barely used
    /// blocks go there too, only long ones may follow: they pay most for clean pages.
    fn room_across(&self, request: &Request, dirty: usize) -> Option<&'static Extent> {
        (request.pages >= FRAME || !self.state.evidence.has_doubts).then_some(())?;
        match request.role {
            Role::Large => self.room_in(Pool::Sparse, request, dirty),
            _ => (self.state.pool(Pool::Sparse).warm.longest())
                .filter(|free| free.dirty.get() >= FRAME),
        }
    }

    /// Without huge pages nothing is at stake, and one pool reuses memory best.
    pub(crate) fn trusts(&self, request: &Request, reuses: bool) -> bool {
        match request.fill {
            Fill::Most => true,
            Fill::Little => self.state.frames.are_ruled_out(),
            Fill::Like(kind) => {
                self.state.evidence.trusts(kind, request.pages, reuses) || !self.uses_huge_pages()
            }
        }
    }

    /// Takes the pages for a request, by a plan that is still fresh.
    pub(crate) fn allocate(&mut self, request: &Request, plan: Plan) -> Option<Placement> {
        self.state.has_room_for(request.pages).then_some(())?;
        self.reserve_descriptors(DESCRIPTORS)?;
        let (free, align) = match plan.room.or(plan.tight_room) {
            Some(free) => (free, request.align),
            None => self.find_clean(request, plan.is_trusted)?,
        };
        let start = self.best_start(free, request.pages, align);
        let pages = start..start + request.pages;
        let placement = self.claim(free, pages.clone(), pages, request, plan.is_trusted);
        placement.extent.role.set(request.role);
        if request.role == Role::Span {
            self.state.in_spans += request.pages;
        }
        Some(placement)
    }

    /// An extent for a request that needs clean pages, and the alignment at which to cut it.
    fn find_clean(
        &mut self,
        request: &Request,
        is_trusted: bool,
    ) -> Option<(&'static Extent, usize)> {
        let Request { pages, align, .. } = *request;
        let pool = if is_trusted {
            Pool::Dense
        } else {
            Pool::Sparse
        };
        let find = |this: &Self, pool: Pool, tries: usize| {
            let bins = this.state.pool(pool);
            (bins.warm.find(pages, align, tries)).or_else(|| bins.cold.find(pages, align, tries))
        };
        let fit = find(self, pool, FIT_TRIES);
        let is_hole = |fit: &Extent| fit.dirty.get() == 0 && !fit.ends_region.get();
        if is_trusted && pages < FRAME && fit.is_some_and(is_hole) && self.passes_over_holes() {
            let align = align.max(FRAME * PAGE);
            let frame = (self.state.pool(pool).cold.find(FRAME, align, FIT_TRIES))
                .or_else(|| self.grow(pool, FRAME + align / PAGE));
            if let Some(frame) = frame {
                return Some((frame, align));
            }
        }
        let free = (fit.or_else(|| self.grow(pool, pages + (align - 1) / PAGE))).or_else(|| {
            Pool::ALL
                .into_iter()
                .find_map(|pool| find(self, pool, usize::MAX))
        })?;
        Some((free, align))
    }

    /// Holes that a purge left can only be faulted in page by page, which a burst cannot afford.
    pub(crate) fn passes_over_holes(&self) -> bool {
        let idle = self.state.regions.mapped / PAGE - self.state.in_use();
        self.opens_frames() && !self.state.is_exhausted && idle < IDLE_SPACE
    }

    /// The page of a free extent at which a block covers its first dirty pages.
    fn best_start(&self, free: &Extent, pages: usize, align: usize) -> usize {
        let all = free.page_range();
        let lowest = all.start + free.pages_before_aligned(align);
        let is_mixed = (1..all.len()).contains(&free.dirty.get());
        let dirty = is_mixed
            .then(|| self.map.first_dirty(all.clone()))
            .flatten();
        let unit = align.div_ceil(PAGE);
        dirty.map_or(lowest, |dirty| {
            (dirty.min(all.end - pages) / unit * unit).max(lowest)
        })
    }

    /// Takes `pages` of a free extent into use, as all or the end of `block`, and settles what pages
    /// they get. Takes two reserved descriptors.
    pub(crate) fn claim(
        &mut self,
        free: &'static Extent,
        pages: Range<usize>,
        block: Range<usize>,
        request: &Request,
        is_trusted: bool,
    ) -> Placement {
        let opened = if is_trusted {
            self.reach_frame(free, &pages)
        } else {
            0
        };
        let extent = self.carve(free, pages.clone());
        let clean = match request.starts_afresh() {
            true => pages.len(),
            false => pages.len() - extent.dirty.get(),
        };
        self.choose_pages(request, &pages, block.clone(), clean + opened, is_trusted);
        let is_witness = |kind| self.state.evidence.is_witness(kind, &block);
        let is_witness = request.kind().is_some_and(is_witness);
        let pool = self.state.pool_mut(extent.pool.get());
        pool.in_use += pages.len();
        let (is_pool_growth, in_use) = (pool.peak.note(pool.in_use), self.state.in_use());
        let is_growth = self.state.recent_peak.note(in_use) || is_pool_growth;
        let (state, taken) = (&mut *self.state, clean + opened);
        state.frames.taken = state.frames.taken.saturating_add(taken);
        if pages.len() > state.longest.max(VAST) {
            // Nothing that was freed lately could hold it, so the heap has outgrown all of that.
            state.longest = pages.len();
            state.trail += taken;
        } else if is_growth {
            state.trail += taken.saturating_sub(state.regret);
            state.regret = state.regret.saturating_sub(taken);
        } else if state.dirty() > taken {
            state.regret = state.regret.saturating_add(2 * taken);
        }
        self.note_use();
        let is_unproven =
            !is_trusted || request.kind().is_some() && self.state.frames.are_ruled_out();
        Placement {
            extent,
            is_trusted,
            sheds_spare: is_witness || is_growth && is_unproven,
        }
    }

    /// Settles what pages `pages` get, which are all or the end of `block`, and partly `clean`.
    pub(crate) fn choose_pages(
        &mut self,
        request: &Request,
        pages: &Range<usize>,
        block: Range<usize>,
        clean: usize,
        is_trusted: bool,
    ) {
        match request.kind() {
            _ if is_trusted => {}
            Some(kind) => return self.put_on_trial(kind, pages, block, clean),
            None => return self.withdraw_advice(pages.clone()),
        }
        self.state.frames.fresh = self.state.frames.fresh.saturating_add(clean);
        if let Some(kind) = request.kind() {
            self.state.evidence.charge(kind, pages.len(), clean);
        }
        self.advise(frames_within(pages.clone()));
    }

    fn put_on_trial(
        &mut self,
        kind: Kind,
        pages: &Range<usize>,
        block: Range<usize>,
        clean: usize,
    ) {
        let is_doubted = self.state.evidence.is_doubted(kind);
        let is_clean = 2 * clean > pages.len();
        let is_witness =
            (is_clean || !is_doubted) && self.state.evidence.appoint(kind, block.clone());
        self.withdraw_advice(pages.clone());
        // Most blocks are filled from the front, if at all, and then this wastes at most one frame.
        let is_likely = is_witness
            && !is_doubted
            && kind.origin != Origin::Zeroed
            && (block.len() <= MAX_GUESS || self.state.evidence.is_proven(kind));
        if is_likely {
            // In a short block one frame too many would pass for a fill.
            let tail = if block.len() < 8 * FRAME {
                block.len() / 4
            } else {
                0
            };
            self.advise(frames_within(
                pages.start.max(block.start + WITNESS_HEAD)..block.end - tail,
            ));
        } else if is_clean && self.state.watches.add(block) {
            self.pressure.ask_for_watch(true);
        }
    }
}
