//! Taking the blocks of a thread that does not run, at no cost to its fast paths.
//!
//! A collector works in rounds: it calls [`watch`] on each cache, issues one heavy fence for them
//! all, and calls [`advance`] on each. A cache moves on by at most one stage in a round, so there
//! is a heavy fence between any two of its steps. Whatever the stage, the owner's next slow path
//! opens the cache again.
//!
//! ```text
//! OPEN --watch--> WATCHED --advance--> CLOSED --advance--> EMPTIED
//!                           every pop             the blocks
//!                           and push fails        are given away
//! ```
//!
//! # Why no block is handed out twice
//!
//! Twice, each side stores, fences, and loads what the other stores; so one of them sees the other.
//!
//! 1. A slow path sets `is_busy` and loads the stage; the collector sets the stage and loads
//!    `is_busy`. So from `WATCHED` on, either the collector leaves the cache alone, or the owner
//!    waits for the lock and calls `reopen` before it touches a list.
//! 2. A pop lowers the top and loads the bottom; the collector closes the bottom and loads the top.
//!    So a pop either fails, or has its block above the top that the collector sees.
//!
//! A push may still succeed after the lists have closed. It writes at or above the top that the
//! collector sees, or else the store of that top has published the slot and the block. That may be a
//! later pop's store, so those release too.
//!
//! The collector never writes a top or a slot, which a call in flight may use at any later time.
//! It notes how many blocks it took from the bottom, and the owner keeps whatever lies above them.
//!
//! [`watch`]: Handover::watch
//! [`advance`]: Handover::advance

use super::{Block, FreeList};
use crate::sync::light_fence;
use crate::sync::statics::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const OPEN: u32 = 0;
const WATCHED: u32 = 1;
const CLOSED: u32 = 2;
const EMPTIED: u32 = 3;

/// Who may change one thread's lists. "The lock" is one that the owner and collectors agree on.
pub(crate) struct Handover {
    /// Written under the lock.
    stage: AtomicU32,
    /// Whether the owner is in a slow path. Only it writes this.
    is_busy: AtomicU32,
}

/// While this lives the lists are open, and no collector touches them.
pub(crate) struct Busy<'a>(&'a Handover);

impl Drop for Busy<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.is_busy.store(0, Release);
    }
}

impl Handover {
    pub(crate) const fn new() -> Self {
        Self {
            stage: AtomicU32::new(OPEN),
            is_busy: AtomicU32::new(0),
        }
    }

    /// Begins a slow path. It calls `lock` only if a collector has been here since the last.
    ///
    /// # Safety
    /// This thread owns `lists`, which are all those of this handover, and has no other [`Busy`].
    #[inline]
    pub(crate) unsafe fn enter<'a, Guard>(
        &self,
        lists: impl Iterator<Item = FreeList<'a>>,
        lock: impl FnOnce() -> Guard,
    ) -> Busy<'_> {
        let busy = self.announce();
        if self.stage.load(Relaxed) != OPEN {
            // SAFETY: the caller's promise.
            unsafe { self.reopen(lists, lock) };
        }
        busy
    }

    /// Like [`enter`](Self::enter), but fails if a collector has been here.
    ///
    /// # Safety
    /// As for [`enter`](Self::enter).
    #[inline]
    pub(crate) unsafe fn enter_if_open(&self) -> Option<Busy<'_>> {
        let busy = self.announce();
        (self.stage.load(Relaxed) == OPEN).then_some(busy)
    }

    #[inline]
    fn announce(&self) -> Busy<'_> {
        debug_assert_eq!(self.is_busy.load(Relaxed), 0);
        self.is_busy.store(1, Relaxed);
        light_fence();
        Busy(self)
    }

    /// # Safety
    /// As for [`enter`](Self::enter).
    #[cold]
    unsafe fn reopen<'a, Guard>(
        &self,
        lists: impl Iterator<Item = FreeList<'a>>,
        lock: impl FnOnce() -> Guard,
    ) {
        let _held = lock();
        if self.stage.load(Relaxed) >= CLOSED {
            for list in lists {
                list.swap_bounds();
                let taken = list.taken.load(Relaxed);
                list.taken.store(0, Relaxed);
                if taken > 0 {
                    // SAFETY: the list is this thread's, and open again.
                    unsafe { list.drain(taken as usize, |_| {}) };
                }
            }
        }
        self.stage.store(OPEN, Relaxed);
    }

    /// Whether a round has nothing to do here. Only an answer under the lock lasts.
    pub(crate) fn is_emptied(&self) -> bool {
        self.stage.load(Relaxed) == EMPTIED
    }

    /// Has the owner's next slow path take the lock.
    ///
    /// # Safety
    /// The caller holds the lock, and no other round is under way.
    pub(crate) unsafe fn watch(&self) {
        if self.stage.load(Relaxed) == OPEN {
            self.stage.store(WATCHED, Relaxed);
        }
    }

    /// Closes the lists, or passes their blocks to `give` if they have stayed closed. After that
    /// [`is_emptied`](Self::is_emptied) says so, and for as long as the caller keeps the lock, it may
    /// use whatever else the owner uses only while [`Busy`].
    ///
    /// # Safety
    /// As for [`watch`](Self::watch). This thread has issued a heavy fence since the last call of
    /// either function on this handover, and `lists` are all of its lists.
    pub(crate) unsafe fn advance<'a, Key>(
        &self,
        lists: impl Iterator<Item = (Key, FreeList<'a>)>,
        mut give: impl FnMut(Key, &[Block]),
    ) {
        match self.stage.load(Relaxed) {
            WATCHED if self.is_busy.load(Acquire) == 0 => {
                lists.for_each(|(_, list)| list.swap_bounds());
                self.stage.store(CLOSED, Relaxed);
            }
            CLOSED => {
                for (key, list) in lists {
                    let bottom = list.limit.load(Relaxed);
                    // A failing pop has the top of an empty list below its bottom for a moment.
                    let bytes = list.top.load(Acquire).addr().saturating_sub(bottom.addr());
                    let count = bytes / size_of::<Block>();
                    list.taken.store(count as u32, Relaxed);
                    if count > 0 {
                        // SAFETY: these slots are set, and stay as they are until `reopen`.
                        give(key, unsafe { core::slice::from_raw_parts(bottom, count) });
                    }
                }
                self.stage.store(EMPTIED, Relaxed);
            }
            _ => {}
        }
    }
}

impl FreeList<'_> {
    /// Closes a list, or opens it again. No top is above the limit or below the bottom, so with the
    /// two swapped it is both empty and full.
    fn swap_bounds(self) {
        let (bottom, limit) = (self.bottom.load(Relaxed), self.limit.load(Relaxed));
        self.bottom.store(limit, Relaxed);
        self.limit.store(bottom, Relaxed);
    }
}

#[cfg(all(test, loom))]
mod loom_tests {
    use super::*;
    use crate::sync::heavy_fence;
    use crate::sync::statics::AtomicPtr;
    use core::ptr::{self, NonNull};
    use loom::cell::Cell;
    use loom::sync::{Arc, Mutex};

    /// One list with room for three blocks. A block counts how often it was used.
    struct Model {
        handover: Handover,
        lock: Mutex<()>,
        marks: [AtomicPtr<Block>; 3],
        taken: AtomicU32,
        slots: core::cell::UnsafeCell<[Block; 4]>,
        blocks: [Cell<u32>; 4],
        /// Stands for what the owner uses only while it is busy.
        buffers: Cell<u32>,
    }

    // SAFETY: that is what the models check.
    unsafe impl Send for Model {}
    // SAFETY: as above.
    unsafe impl Sync for Model {}

    #[derive(Clone, Copy)]
    enum Step {
        Pop,
        Push,
        /// A slow path that empties the list.
        Flush,
        Buffer,
    }

    impl Model {
        fn list(&self) -> FreeList<'_> {
            let ([top, bottom, limit], taken) = (&self.marks, &self.taken);
            FreeList {
                top,
                bottom,
                limit,
                taken,
            }
        }

        /// Loom fails if this races with another use of the block.
        fn touch(&self, block: Block) -> usize {
            let index = block.addr().get() - 1;
            self.blocks[index].set(self.blocks[index].get() + 1);
            index
        }

        /// Takes a step as the owner, who has the blocks in `held`.
        fn step(&self, step: Step, held: &mut Vec<usize>) {
            let (list, lock) = (self.list(), || self.lock.lock().unwrap());
            // SAFETY: only the owner gets here.
            unsafe {
                match step {
                    Step::Pop => held.extend(list.pop().map(|block| self.touch(block))),
                    Step::Push => {
                        let last = held.pop().unwrap() + 1;
                        let block = NonNull::without_provenance(last.try_into().unwrap());
                        let index = self.touch(block);
                        held.extend((!list.push(block)).then_some(index));
                    }
                    Step::Flush => {
                        let _busy = self.handover.enter([list].into_iter(), lock);
                        list.drain(3, |all| held.extend(all.iter().map(|&b| self.touch(b))));
                    }
                    Step::Buffer => {
                        if let Some(_busy) = self.handover.enter_if_open() {
                            self.buffers.set(1);
                        }
                    }
                }
            }
        }

        fn round(&self, given: &mut Vec<usize>) {
            let give = |(), all: &[Block]| given.extend(all.iter().map(|&b| self.touch(b)));
            // SAFETY: one thread runs the rounds, and each step holds the lock.
            unsafe {
                _ = self.lock.lock().map(|_held| self.handover.watch());
                heavy_fence();
                let _held = self.lock.lock();
                self.handover.advance([((), self.list())].into_iter(), give);
                self.handover.is_emptied().then(|| self.buffers.set(0));
            }
        }
    }

    fn check(cached: usize, steps: &'static [Step]) {
        let most = std::sync::Arc::new(std::sync::atomic::AtomicUsize::new(0));
        let most_so_far = most.clone();
        loom::model(move || {
            let model = Arc::new(Model {
                handover: Handover::new(),
                lock: Mutex::new(()),
                marks: [(); 3].map(|()| AtomicPtr::new(ptr::dangling_mut())),
                taken: AtomicU32::new(0),
                slots: [NonNull::dangling(); 4].into(),
                blocks: [0; 4].map(Cell::new),
                buffers: Cell::new(0),
            });
            let mut held = vec![0, 1, 2, 3];
            let array = NonNull::new(model.slots.get()).unwrap().cast();
            // SAFETY: the array has room for three blocks and the spare slot.
            unsafe { model.list().reshape(array, 3) };
            model.taken.load(Relaxed);
            model.step(Step::Flush, &mut held);
            (0..cached).for_each(|_| model.step(Step::Push, &mut held));
            let shared = model.clone();
            let collector = loom::thread::spawn(move || {
                let mut given = Vec::new();
                (0..2).for_each(|_| shared.round(&mut given));
                given
            });
            steps.iter().for_each(|&step| model.step(step, &mut held));
            let given = collector.join().unwrap();
            most_so_far.fetch_max(given.len(), Relaxed);
            model.step(Step::Flush, &mut held);
            held.extend(given);
            held.sort();
            assert_eq!(held, [0, 1, 2, 3]);
        });
        assert!(most.load(Relaxed) >= cached.max(1), "no run collected");
    }

    #[test]
    fn each_block_ends_up_with_one_side() {
        use Step::*;
        check(2, &[Pop, Pop, Pop]);
        check(2, &[Pop, Push, Pop]);
        check(0, &[Push, Push, Pop]);
        check(0, &[Pop, Push]);
        check(2, &[Flush, Push, Pop]);
        check(1, &[Push, Flush]);
        check(1, &[Buffer, Buffer]);
        check(1, &[Flush, Push, Buffer]);
    }
}
