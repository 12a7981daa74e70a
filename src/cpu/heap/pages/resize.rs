//! Making room for a large block that grows, in its place or in a new region.

use super::Pages;
use super::placement::{Plan, Request};
use crate::cpu::heap::parts::extent::{Extent, Role};
use crate::cpu::heap::parts::units::{FRAME, PAGE};
use crate::os::Memory;

/// A filled block of this length vouches for its own growth: a frame wasted is little beside it. From
/// here on it is also worth a region of its own to move its pages.
pub(crate) const LONG: usize = 4 * FRAME;

impl<M: Memory> Pages<'_, M> {
    /// The plan for lengthening a block by `step`, if the extent after it is free and long enough. The
    /// region grows for it if it can.
    pub(crate) fn plan_after(&mut self, block: &Extent, step: &Request) -> Option<Plan> {
        self.state.has_room_for(step.pages).then_some(())?;
        self.reserve_descriptors(3)?;
        let end = block.page_range().end;
        let next = match self.after(block) {
            Some(next) if !next.is_free() => None,
            Some(next) if next.pages.get() >= step.pages => Some(next),
            Some(next) if !next.ends_region.get() => None,
            _ => self.extend_free_end(self.state.regions.index_of(end - 1), step.pages),
        }?;
        let reuses = self.map.count_dirty(end..end + step.pages) == step.pages;
        Some(Plan {
            is_trusted: self.trusts(step, reuses),
            room: reuses.then_some(next),
            tight_room: None,
        })
    }

    pub(crate) fn may_move(&self, block: &Extent) -> bool {
        block.pages.get() >= LONG
            && self.os.page_size() == PAGE
            && self.state.regions.has_room(false)
            && !self.state.has_move_failed
    }

    /// Maps the place that a block is to move to, and forgets the one that it has: as soon as that
    /// is vacant, the kernel may hand it to another thread.
    pub(crate) fn begin_move(
        &mut self,
        from: &'static Extent,
        request: &Request,
    ) -> Option<&'static Extent> {
        let (old, pool) = (from.page_range(), from.pool.get());
        (self.may_move(from) && self.state.has_room_for(request.pages - old.len())).then_some(())?;
        self.reserve_descriptors(3)?;
        // At the same place within a frame, huge pages move whole.
        let unit = FRAME.max(request.align / PAGE);
        let free = self.add_region(pool, request.pages + unit)?;
        let first = free.page_range().start;
        let start = first + old.start.wrapping_sub(first) % unit;
        let to = self.carve(free, start..start + request.pages);
        self.state.watches.forget(old.clone());
        self.state.pool_mut(pool).in_use += request.pages - old.len();
        to.role.set(Role::Large);
        self.excise(from);
        self.note_use();
        Some(to)
    }

    /// After a failure the new place may be anyone's, so it is left alone, and no block moves again.
    pub(crate) fn end_move(
        &mut self,
        from: &'static Extent,
        to: &'static Extent,
        success: Option<(&Request, bool)>,
    ) -> Option<&'static Extent> {
        let (new, moved) = (to.page_range(), from.pages.get());
        let Some((request, is_trusted)) = success else {
            self.state.has_move_failed = true;
            self.state.pool_mut(to.pool.get()).in_use -= new.len() - moved;
            self.excise(to);
            self.state.metadata.recycle(to);
            self.restore(from);
            self.note_use();
            return None;
        };
        self.state.metadata.recycle(from);
        let added = new.start + moved..new.end;
        self.choose_pages(request, &added, new, added.len(), is_trusted);
        Some(to)
    }
}
