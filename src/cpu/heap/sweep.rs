//! Discarding the free pages inside spans that are no longer drawn on.

use super::Heap;
use super::parts::depot::Depot;
use super::parts::extent::Extent;
use super::parts::idle::Reach;
use super::parts::span::{Age, Shape};
use crate::os::Memory;
use crate::size_class::Class;

impl<M: Memory> Heap<M> {
    /// Sorts every transfer cache into its spans, and sweeps those that are in reach.
    pub(super) fn sweep_depots(&self, reach: Option<Reach>) {
        for class in Class::all() {
            self.flush_transfers(class);
            if let Some(reach) = reach {
                (self.shards_of(class)).for_each(|shard| self.sweep(shard, class, reach));
            }
        }
    }

    fn sweep(&self, shard: usize, class: Class, reach: Reach) {
        let (mut depot, shape) = (self.depot(shard, class).lock(), Shape::of(class));
        // A timed sweep may make recent spans idle meanwhile, so a full one takes the idle ones last.
        let ages = match reach {
            Reach::Idle(_) => [Age::Idle, Age::Recent],
            Reach::All => [Age::Recent, Age::Idle],
        };
        for age in ages {
            for _ in 0..depot.list(age).len() {
                let Some(span) = depot.list(age).first() else {
                    break;
                };
                match (age, reach) {
                    (Age::Recent, Reach::Idle(_)) => depot.retire(span, shape),
                    _ => self.sweep_span(&mut depot, span, shape),
                }
                depot = depot.let_waiters_in();
            }
        }
    }

    fn sweep_span(&self, depot: &mut Depot, span: &'static Extent, shape: &Shape) {
        let (first, before) = (span.page_range().start, span.blocks.hollow_pages());
        depot.disown(span);
        for run in span.blocks.discardable(shape) {
            let run = first + run.start..first + run.end;
            self.withdraw_advice(run.clone());
            // SAFETY: these pages hold free blocks only, which nobody can take from a locked depot.
            if let Some(done) = unsafe { self.discard(span, &run) } {
                (span.blocks).make_hollow(shape, done.start - first..done.end - first);
            }
        }
        depot.adopt(span, span.blocks.shard(), Age::Swept);
        let added = span.blocks.hollow_pages() - before;
        if added > 0 {
            let mut pages = self.pages();
            pages.state.hollow += added;
            pages.note_use();
        }
    }
}
