//! The whole-heap invariant checker.

use super::Heap;
use super::pages::Pages;
use super::parts::depot::Depot;
use super::parts::extent::{Extent, Role};
use super::parts::free_extents::FreeExtents;
use super::parts::regions::Region;
use super::parts::span::{Age, Shape};
use super::parts::units::{Block, MAX_SHARDS, PAGE, Pool};
use super::stash::Stash;
use crate::os::Memory;
use crate::size_class::Class;
use crate::sync::lock::Guard;
use core::{fmt, ptr};

/// A broken heap invariant, found by [`verify`](crate::verify).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Corruption {
    rule: &'static str,
    address: usize,
}

impl fmt::Display for Corruption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the heap is corrupt: {}", self.rule)?;
        match self.address {
            0 => Ok(()),
            address => write!(f, " (at {address:#x})"),
        }
    }
}

impl core::error::Error for Corruption {}

type Verdict = Result<(), Corruption>;

fn require(holds: bool, rule: &'static str, address: usize) -> Verdict {
    holds.then_some(()).ok_or(Corruption { rule, address })
}

/// What a walk found of one depot.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Tally {
    extents: usize,
    listed: usize,
    free: usize,
    parked: usize,
}

impl<M: Memory> Heap<M> {
    /// Checks the page heap, and then each class with the blocks that the caller has `cached` of it.
    /// Other threads may carry on: they wait only for the part being checked.
    pub(crate) fn verify<'a>(&self, cached: impl Fn(Class) -> &'a [Block]) -> Verdict {
        self.pages().verify()?;
        for shard in self.all_shards() {
            self.stash(shard).lock().verify()?;
        }
        Class::all().try_for_each(|class| self.verify_class(class, cached(class)))
    }

    fn verify_class(&self, class: Class, cached: &[Block]) -> Verdict {
        let lock =
            |shard| (self.all_shards().contains(&shard)).then(|| self.depot(shard, class).lock());
        let depots: [Option<Guard<'_, Depot>>; MAX_SHARDS] = core::array::from_fn(lock);
        let depots = depots.iter().flatten();
        let pages = self.pages();
        let shape = Shape::of(class);
        let mut found = [Tally::default(); MAX_SHARDS];
        for span in pages.extents().filter(|extent| is_span_of(extent, class)) {
            let (blocks, at) = (&span.blocks, span.start.get().addr().get());
            let mapped = (span.page_range()).all(|page| ptr::eq(self.map.extent(page), span));
            let shaped = span.pages.get() == shape.pages && at.is_multiple_of(class.align());
            require(mapped && shaped, "a span is misshapen", at)?;
            require(blocks.is_consistent(shape), "a block was freed twice", at)?;
            require(
                blocks.free() + blocks.parked() < shape.blocks,
                "an empty span was kept",
                at,
            )?;
            let tally = &mut found[blocks.shard()];
            tally.extents += 1;
            tally.listed += usize::from(blocks.free() + blocks.parked() > 0);
            tally.free += blocks.free();
            tally.parked += blocks.parked();
        }
        for (shard, depot) in depots.clone().enumerate() {
            let mut listed = 0;
            for age in [Age::Recent, Age::Idle, Age::Swept, Age::Hollow] {
                for span in depot.list(age).iter() {
                    let blocks = &span.blocks;
                    let belongs = is_span_of(span, class) && blocks.shard() == shard;
                    let fits =
                        blocks.age.get() == age && (blocks.free() == 0) == (age == Age::Hollow);
                    require(belongs && fits, "a span is in the wrong list", 0)?;
                    listed += 1;
                }
            }
            let recorded = Tally {
                extents: depot.spans,
                listed,
                free: depot.free,
                parked: depot.parked,
            };
            require(recorded == found[shard], "a depot's counts are wrong", 0)?;
        }
        let transfers = depots.flat_map(|depot| depot.transfer.blocks());
        self.verify_cached(class, transfers.chain(cached).copied())
    }

    /// Each cached block must be one that its span has handed out, and be cached once. Marking them
    /// free for a moment finds repeats without allocating.
    fn verify_cached(&self, class: Class, blocks: impl Iterator<Item = Block> + Clone) -> Verdict {
        let locate = |block: Block| {
            let (span, at) = (self.extent_of(block), block.addr().get());
            let offset = at.wrapping_sub(span.start.get().addr().get());
            let index = offset / class.size();
            let is_block = offset.is_multiple_of(class.size()) && index < Shape::of(class).blocks;
            let rule = "a freed pointer is not a live block of its size";
            require(is_span_of(span, class) && is_block, rule, at).map(|()| (span, index))
        };
        let mut marked = 0;
        let verdict = blocks.clone().try_for_each(|block| {
            let (span, index) = locate(block)?;
            let once = span.blocks.is_in_use(Shape::of(class), index);
            require(once, "a block was freed twice", block.addr().get())?;
            span.blocks.toggle(index);
            marked += 1;
            Ok(())
        });
        for (span, index) in blocks.take(marked).flat_map(locate) {
            span.blocks.toggle(index);
        }
        verdict
    }
}

impl Stash {
    fn verify(&self) -> Verdict {
        let is_kept = |kept: &Extent, role| kept.role.get() == role && kept.is_stashed();
        let length = |extent: &Extent| extent.pages.get();
        let are_free = self.blocks.iter().all(|block| is_kept(block, Role::Large))
            && (self.spans())
                .all(|span| is_kept(span, Role::Span) && span.blocks.class().is_none())
            && self.blocks.iter().map(length).sum::<usize>() == self.blocks.pages
            && self.spans().map(length).sum::<usize>() == self.span_pages;
        require(are_free, "a freed large block or span is in use", 0)?;
        let lent_end = |block: &Extent| length(block).checked_sub(block.loan()?);
        let lent: Option<usize> = self.lent.iter().map(lent_end).sum();
        require(
            lent == Some(self.lent_pages),
            "a stash's loans are wrong",
            0,
        )
    }
}

fn is_span_of(extent: &Extent, class: Class) -> bool {
    extent.role.get() == Role::Span && extent.blocks.class() == Some(class)
}

impl<M: Memory> Pages<'_, M> {
    fn extents_of(&self, region: &Region) -> impl Iterator<Item = &'static Extent> {
        let mut rest = region.page_range();
        core::iter::from_fn(move || {
            let extent = self.map.extent(rest.clone().next()?);
            rest.start += extent.pages.get().max(1);
            Some(extent)
        })
    }

    pub(super) fn extents(&self) -> impl Iterator<Item = &'static Extent> {
        (self.state.regions.iter()).flat_map(|region| self.extents_of(region))
    }

    fn verify(&self) -> Verdict {
        let (mut mapped, mut in_use) = (0, 0);
        for region in self.state.regions.iter() {
            let all = region.page_range();
            let (mut next, mut after_free) = (all.start, false);
            for extent in self.extents_of(region) {
                let (pages, at) = (extent.page_range(), next * PAGE);
                let tiles = pages.start == next && next < pages.end && pages.end <= all.end;
                let known = extent.pool.get() == region.pool
                    && extent.role.get() != Role::Spare
                    && extent.starts_region.get() == (pages.start == all.start)
                    && extent.ends_region.get() == (pages.end == all.end);
                require(tiles && known, "extents do not tile their region", at)?;
                let tagged = ptr::eq(self.map.extent(pages.end - 1), extent);
                require(tagged, "an extent's last page maps elsewhere", at)?;
                if extent.is_free() {
                    require(!after_free, "free neighbours were not merged", at)?;
                    let counted = extent.dirty.get() == self.map.count_dirty(pages.clone());
                    require(counted, "an extent's dirty count is wrong", at)?;
                } else if extent.role.get() != Role::Detached {
                    in_use += pages.len();
                }
                (next, after_free) = (pages.end, extent.is_free());
            }
            mapped += all.len() * PAGE;
        }
        let counted = mapped == self.state.regions.mapped && in_use == self.state.in_use();
        require(counted, "the page heap's counts are wrong", 0)?;
        let is_clean = self
            .map
            .first_dirty(self.state.known_clean.clone())
            .is_none();
        require(is_clean, "dirty pages pass for clean", 0)?;
        Pool::ALL.into_iter().try_for_each(|pool| {
            self.verify_bins(&self.state.pool(pool).warm, pool, Role::Warm)?;
            self.verify_bins(&self.state.pool(pool).cold, pool, Role::Cold)
        })
    }

    fn verify_bins(&self, bins: &FreeExtents, pool: Pool, role: Role) -> Verdict {
        let belongs = |extent: &&Extent| extent.role.get() == role && extent.pool.get() == pool;
        let dirty: usize = bins.iter().map(|extent| extent.dirty.get()).sum();
        let complete = bins.iter().all(|extent| belongs(&extent))
            && bins.iter().count() == self.extents().filter(belongs).count();
        require(complete && dirty == bins.dirty, "free extents are lost", 0)
    }
}
