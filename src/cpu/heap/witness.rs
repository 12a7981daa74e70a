//! Asking the kernel whether the blocks that serve as evidence were filled.

use super::Heap;
use super::pages::Pages;
use super::pages::placement::{Plan, Request, WITNESS_HEAD};
use super::parts::evidence::{Kind, is_filled};
use super::parts::units::FRAME;
use crate::os::Memory;
use core::ops::Range;

impl<M: Memory> Heap<M> {
    /// Gives a plan that is not trusted the chance to become so.
    pub(super) fn confirm<'a>(
        &'a self,
        pages: Pages<'a, M>,
        request: &Request,
        plan: Plan,
    ) -> (Pages<'a, M>, Plan) {
        if plan.is_trusted {
            return (pages, plan);
        }
        let pages = self.consult(pages, request, plan);
        let plan = pages.plan(request);
        (pages, plan)
    }

    /// Looks at a witness, if one is due before `request` goes without trust. The lock is let go for it.
    pub(super) fn consult<'a>(
        &'a self,
        mut pages: Pages<'a, M>,
        request: &Request,
        plan: Plan,
    ) -> Pages<'a, M> {
        let evidence = &mut pages.state.evidence;
        // A doubted kind that needs no clean pages has nothing to gain.
        let has_stake = |kind: &Kind| plan.room.is_none() || !evidence.is_doubted(*kind);
        let kind = request
            .kind()
            .filter(|_| !plan.is_trusted)
            .filter(has_stake);
        let Some(witness) = kind.and_then(|kind| evidence.due(kind, request.pages)) else {
            return pages;
        };
        drop(pages);
        let is_filled = self.looks_filled(witness.pages.clone());
        let mut pages = self.pages();
        pages.hear(&witness, is_filled);
        pages
    }

    /// Hears every witness, before a timed purge takes the pages of those that were freed. A long one
    /// that is written here and there loses the huge pages that it got on a guess.
    pub(super) fn hear_witnesses(&self) {
        let mut next = self.pages().state.evidence.witness_from(0);
        while let Some((witness, rest)) = next {
            let is_filled = self.looks_filled(witness.pages.clone());
            let head = witness.pages.start..witness.pages.start + WITNESS_HEAD;
            if !is_filled && witness.pages.len() > FRAME && !self.looks_filled(head) {
                self.demote(witness.pages.clone());
            }
            let mut pages = self.pages();
            pages.hear(&witness, is_filled);
            next = pages.state.evidence.witness_from(rest);
        }
    }

    pub(super) fn looks_filled(&self, pages: Range<usize>) -> bool {
        (self.census()).is_some_and(|written| is_filled(pages, written))
    }
}
