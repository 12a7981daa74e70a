//! How long each of a thread's lists may be, and where its slots live.

use super::budget::{MIN_LIMIT, STARTER_SLOTS, commitment, storage_for};
use super::take_record;
use super::thread_cache::ThreadCache;
use crate::cpu::cache::MAX_LIMIT;
use crate::cpu::heap::{Block, HEAP, TO_SPANS, TO_TRANSFER};
use crate::learn::policy::{self, Policy};
use crate::size_class::Class;
use core::ptr::NonNull;

/// The learner's choice, unless memory is short.
pub(super) fn current_policy(class: Class) -> Policy {
    match HEAP.is_near_limit() {
        true => Policy::new(class, 0, None),
        false => policy::get(class),
    }
}

impl ThreadCache {
    /// Doubles a list's limit, up to the policy's threshold: a list grows as it proves its need.
    #[inline]
    pub(super) fn grow(&self, class: Class) {
        let limit = self.list(class).limit();
        if limit == 0 || limit < self.ledger(class).policy.get().threshold.into() {
            self.raise_limit(class, limit);
        }
    }

    #[inline(never)]
    fn raise_limit(&self, class: Class, limit: usize) {
        let policy = &self.ledger(class).policy;
        if limit == 0 {
            policy.set(current_policy(class));
        }
        let half = if limit == 0 {
            policy.get().prewarm.into()
        } else {
            limit
        };
        let wanted = (2 * half).min(policy.get().threshold.into());
        let wanted = wanted.clamp(MIN_LIMIT, MAX_LIMIT);
        let affordable = || self.budget.affordable(class, limit);
        if wanted > affordable() {
            self.shrink_a_greedier_list(class, commitment(class, limit));
        }
        self.set_limit(class, wanted.min(affordable()));
    }

    /// Halves the next list in turn, if it has over twice as much of the budget. Only such a wide
    /// gap keeps lists from taking turns at each other's share.
    fn shrink_a_greedier_list(&self, except: Class, share: usize) {
        if let Some(class) = self.budget.next_victim().filter(|&class| class != except) {
            let limit = self.list(class).limit();
            if commitment(class, limit) > 2 * share {
                self.set_limit(class, (limit / 2).max(MIN_LIMIT));
            }
        }
    }

    /// Sets a list's limit, draining what is over it. Short of memory for slots, it stays as it is.
    pub(super) fn set_limit(&self, class: Class, limit: usize) {
        let list = self.list(class);
        self.drain(class, list.len().saturating_sub(limit), TO_SPANS);
        let (old_array, old_storage) = (NonNull::new(list.array()), storage_for(list.limit()));
        let array = match storage_for(limit) {
            None => NonNull::new(self.starter_slots(class)),
            storage if storage == old_storage => old_array,
            Some(storage) => take_record(self.shared.shard(), storage).map(NonNull::cast),
        };
        let Some(array) = array else { return };
        self.budget.change(class, list.limit(), limit);
        // SAFETY: the list is this thread's, and was drained to the limit that the slots fit.
        unsafe { list.reshape(array, limit) };
        let left = old_array.filter(|&old| old != array);
        if let Some((storage, left)) = old_storage.zip(left) {
            // SAFETY: the list has left these slots, which were taken as a block of that class.
            unsafe { HEAP.give(storage, &mut [left.cast()], TO_TRANSFER) };
        }
    }

    fn starter_slots(&self, class: Class) -> *mut Block {
        let all = self.starter.get().cast::<Block>();
        all.wrapping_add(class.index() * STARTER_SLOTS)
    }
}
