//! The adaptive cache engine: learns how long to keep free memory, and how large caches should be.
//!
//! It only reads events and writes the policy table. It knows nothing of caches or the heap, never
//! allocates, and never makes a reporting thread wait.

pub(crate) mod bandit;
mod class_learner;
mod delay_learner;
pub(crate) mod event;
pub(crate) mod policy;
mod queue;

use crate::size_class::{CLASS_COUNT, Class};
use crate::sync::lock::{Lock, RawLock};
use class_learner::ClassLearner;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use crossbeam_utils::CachePadded;
use delay_learner::DelayLearner;
use event::{Demand, Event, Report};
use policy::{DEFAULT_ARM, DEFAULT_DELAY_ARM, Policy};
use queue::Queue;

/// How many threads may report between two steps. Sampling keeps the learner's work the same
/// however many threads there are.
const REPORTS_PER_STEP: u32 = 8;

/// Room for the reports of more than two steps, in case some come late.
static EVENTS: Queue<Report, 1024> = Queue::new();
static TICKETS: CachePadded<AtomicU32> = CachePadded::new(AtomicU32::new(0));

struct Learners {
    sizes_lists: bool,
    classes: [ClassLearner; CLASS_COUNT],
    delay: DelayLearner,
}

static LEARNERS: Lock<Learners> = Lock::new(Learners {
    sizes_lists: false,
    classes: [const { ClassLearner::new() }; CLASS_COUNT],
    delay: DelayLearner::new(),
});

static ARM_CHANGES: [AtomicU32; CLASS_COUNT] = [const { AtomicU32::new(0) }; CLASS_COUNT];

static DELAY_CHANGES: AtomicU32 = AtomicU32::new(0);

/// Whether the calling thread is among those sampled, and may now report on each class.
pub(crate) fn take_ticket() -> bool {
    let left = TICKETS.load(Relaxed);
    left > 0 && (TICKETS.compare_exchange(left, left - 1, Relaxed, Relaxed)).is_ok()
}

/// Queues an event, or drops it.
pub(crate) fn report(event: Event) {
    EVENTS.push(Report::List(event));
}

/// Likewise. The purger calls it at most once for each step.
pub(crate) fn report_demand(demand: Demand) {
    EVENTS.push(Report::Demand(demand));
}

/// Learns from the queued events, and writes the policy table. Tells whether a class's arm changed.
pub(crate) fn step() -> bool {
    let mut learners = LEARNERS.lock();
    // SAFETY: the lock is held. The loop ends, as threads' reports need tickets.
    while let Some(report) = unsafe { EVENTS.pop() } {
        match report {
            Report::List(event) => learners.classes[event.class.index()].observe(&event),
            Report::Demand(demand) => learners.delay.observe(&demand),
        }
    }
    if policy::set_delay_arm(learners.delay.arm()) {
        DELAY_CHANGES.fetch_add(1, Relaxed);
    }
    if !learners.sizes_lists {
        return false;
    }
    let mut changed = false;
    for (class, learner) in Class::all().zip(&mut learners.classes) {
        let (old, new) = (policy::get(class), learner.decide(class));
        if new != old {
            policy::set(class, new);
        }
        if new.arm != old.arm {
            ARM_CHANGES[class.index()].fetch_add(1, Relaxed);
            changed = true;
        }
    }
    TICKETS.store(REPORTS_PER_STEP, Relaxed);
    changed
}

/// Forgets all that was learned. Then either learns afresh, or keeps every class on `fixed_arm`.
pub(crate) fn restart(fixed_arm: Option<usize>) {
    let mut learners = LEARNERS.lock();
    TICKETS.store(0, Relaxed);
    // SAFETY: the lock is held.
    while unsafe { EVENTS.pop() }.is_some() {}
    learners.sizes_lists = fixed_arm.is_none();
    learners.classes.fill_with(ClassLearner::new);
    learners.delay = DelayLearner::new();
    policy::set_delay_arm(DEFAULT_DELAY_ARM);
    for class in Class::all() {
        policy::set(
            class,
            Policy::new(class, fixed_arm.unwrap_or(DEFAULT_ARM), None),
        );
    }
}

/// How many events were queued, and how many dropped.
pub(crate) fn event_counts() -> (u64, u64) {
    EVENTS.counts()
}

/// How often the learner has moved a class to another arm.
pub(crate) fn arm_changes(class: Class) -> u64 {
    ARM_CHANGES[class.index()].load(Relaxed).into()
}

/// How often the learner has changed the purge delay.
pub(crate) fn delay_changes() -> u64 {
    DELAY_CHANGES.load(Relaxed).into()
}

pub(crate) fn lock() -> &'static RawLock {
    LEARNERS.raw()
}

/// # Safety
/// This is the only thread of a forked child.
pub(crate) unsafe fn after_fork() {
    // SAFETY: the caller's promise.
    unsafe { EVENTS.clear() };
}
