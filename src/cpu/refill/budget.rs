//! The bound on all of a thread's lists together, and the sizes of their slots.

use crate::cpu::cache::SPARE_SLOTS;
use crate::cpu::heap::Block;
use crate::size_class::{CLASS_COUNT, Class, MAX_SMALL};
use core::cell::Cell;

/// The limits of a thread's lists add up to at most this many bytes, whatever the policy says.
const BUDGET: usize = 8 << 20;

/// Every list may reach this limit, so that a spent budget starves none.
pub(super) const MIN_LIMIT: usize = 2;

/// A list this short uses slots inside the cache.
const STARTER_LIMIT: usize = 16;
pub(super) const STARTER_SLOTS: usize = STARTER_LIMIT + SPARE_SLOTS;

/// The part of [`BUDGET`] that lists compete for. All class sizes add up to under eight of the last.
const SHARED_BUDGET: usize = BUDGET - MIN_LIMIT * 8 * MAX_SMALL;

pub(super) struct Budget {
    /// The sum of [`commitment`] over the lists.
    committed: Cell<usize>,
    /// The class that was last shrunk to make room for another.
    victim: Cell<usize>,
}

impl Budget {
    pub(super) const fn new() -> Self {
        Self {
            committed: Cell::new(0),
            victim: Cell::new(0),
        }
    }

    /// The most that a list which now has `limit` could have.
    pub(super) fn affordable(&self, class: Class, limit: usize) -> usize {
        let available = SHARED_BUDGET - self.committed.get() + commitment(class, limit);
        MIN_LIMIT + available / class.size()
    }

    pub(super) fn change(&self, class: Class, old_limit: usize, limit: usize) {
        let others = self.committed.get() - commitment(class, old_limit);
        self.committed.set(others + commitment(class, limit));
    }

    /// Each class in turn.
    pub(super) fn next_victim(&self) -> Option<Class> {
        self.victim.update(|victim| (victim + 1) % CLASS_COUNT);
        Class::at(self.victim.get())
    }
}

/// What a list with this limit takes of the shared budget.
pub(super) fn commitment(class: Class, limit: usize) -> usize {
    limit.saturating_sub(MIN_LIMIT) * class.size()
}

/// The class of the block that holds the slots of a list, unless they are starter slots.
pub(super) fn storage_for(limit: usize) -> Option<Class> {
    let bytes = (limit + SPARE_SLOTS) * size_of::<Block>();
    Class::of_size(bytes).filter(|_| limit > STARTER_LIMIT)
}
