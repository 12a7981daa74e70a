//! The pages of spans: cutting new ones, and reviving those that were discarded.

use super::Pages;
use super::placement::{Plan, Request};
use crate::cpu::heap::parts::depot::Depot;
use crate::cpu::heap::parts::extent::Extent;
use crate::cpu::heap::parts::span::{Age, Shape};
use crate::os::Memory;
use crate::size_class::Class;

/// The most spans that are cut, or revived, under one hold of the page lock.
pub(crate) const MAX_BATCH: usize = 64;

impl<M: Memory> Pages<'_, M> {
    /// Makes the parked blocks of some of a depot's hollow spans free, if the limit allows. Their pages
    /// become resident only as they are used.
    pub(crate) fn revive(&mut self, depot: &mut Depot, class: Class) -> Option<()> {
        let more = match self.pressure.is_tight() {
            true => 0,
            false => (depot.spans / 4).min(MAX_BATCH),
        };
        self.revive_one(depot, class)?;
        _ = (1..more).try_for_each(|_| self.revive_one(depot, class));
        Some(())
    }

    pub(crate) fn cut(&mut self, request: &Request, plan: Plan) -> Option<&'static Extent> {
        let span = self.allocate(request, plan)?.extent;
        (span.page_range()).for_each(|page| self.map.set(page, span));
        Some(span)
    }

    /// Cuts up to `count` more spans for a stash. They take clean pages only if the first did.
    pub(crate) fn cut_ahead(
        &mut self,
        request: &Request,
        first: Plan,
        count: usize,
        mut keep: impl FnMut(&'static Extent),
    ) -> Option<()> {
        for _ in 0..count {
            let plan = self.plan(request);
            (plan.is_trusted && (plan.room.is_some() || first.room.is_none())).then_some(())?;
            keep(self.cut(request, plan)?);
        }
        Some(())
    }

    fn revive_one(&mut self, depot: &mut Depot, class: Class) -> Option<()> {
        let span = depot.list(Age::Hollow).first()?;
        let pages = span.blocks.hollow_pages();
        self.state.has_room_for(pages).then_some(())?;
        depot.disown(span);
        span.blocks.revive(Shape::of(class));
        depot.adopt(span, span.blocks.shard(), Age::Recent);
        self.state.hollow -= pages;
        self.state.frames.fresh = self.state.frames.fresh.saturating_add(pages);
        self.note_use();
        Some(())
    }
}
