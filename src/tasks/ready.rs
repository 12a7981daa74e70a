//! The ready queue of one worker kind, and the sleep of its idle threads.

use super::graph::TaskIndex;
use crate::ring::wait::{lock, pause, spin_until};
use crate::sync::atomic::{AtomicUsize, Ordering, fence};
use crate::sync::{Condvar, Mutex};
use std::sync::PoisonError;

#[cfg(all(test, loom))]
use super::loom_tests::ArrayQueue;
#[cfg(not(all(test, loom)))]
use crossbeam_queue::ArrayQueue;

const STREAM: usize = 4;
const POLLS_SKIPPED_AFTER_STREAM: u32 = 10;

pub(super) struct ReadyQueue {
    tasks: ArrayQueue<TaskIndex>,
    /// Sleepers that no one has set out to wake. Written only under `alarm`'s lock.
    sleepers: AtomicUsize,
    alarm: Mutex<Alarm>,
    rung: Condvar,
}

#[derive(Default)]
struct Alarm {
    wake_ups: usize,
    closed: bool,
}

impl ReadyQueue {
    pub(super) fn new(window: usize) -> Self {
        Self {
            tasks: ArrayQueue::new(window),
            sleepers: AtomicUsize::new(0),
            alarm: Mutex::new(Alarm::default()),
            rung: Condvar::new(),
        }
    }

    pub(super) fn push(&self, task: TaskIndex) {
        self.tasks.push(task).expect("the queue holds a window");
        // Pairs with the fence in `pop`: we see the sleeper, or it sees the task.
        fence(Ordering::SeqCst);
        if self.sleepers.load(Ordering::Relaxed) > 0 {
            self.wake_one();
        }
    }

    #[cold]
    fn wake_one(&self) {
        let mut alarm = lock(&self.alarm);
        if self.sleepers.load(Ordering::Relaxed) > 0 {
            self.sleepers.fetch_sub(1, Ordering::Relaxed);
            alarm.wake_ups += 1;
            drop(alarm);
            self.rung.notify_one();
        }
    }

    /// Waits for a task. Returns `None` once the queue is closed.
    ///
    /// `streak` is how many tasks the caller has run since it was last idle, and is reset.
    pub(super) fn pop(&self, streak: &mut usize) -> Option<TaskIndex> {
        let mut poll = || {
            let task = self.tasks.pop();
            // A worker that has caught up with a stream would slow its source by taking each task
            // as it comes, so it lets a batch gather. After a lone task, latency matters more.
            if task.is_none() && std::mem::take(streak) >= STREAM {
                pause(POLLS_SKIPPED_AFTER_STREAM);
            }
            task
        };
        loop {
            if let Some(task) = spin_until(&mut poll) {
                return Some(task);
            }
            let mut alarm = lock(&self.alarm);
            self.sleepers.fetch_add(1, Ordering::Relaxed);
            fence(Ordering::SeqCst);
            if let Some(task) = self.tasks.pop() {
                self.sleepers.fetch_sub(1, Ordering::Relaxed);
                return Some(task);
            }
            loop {
                if alarm.closed {
                    return None;
                }
                alarm = (self.rung.wait(alarm)).unwrap_or_else(PoisonError::into_inner);
                if alarm.wake_ups > 0 {
                    alarm.wake_ups -= 1;
                    break;
                }
            }
        }
    }

    pub(super) fn close(&self) {
        lock(&self.alarm).closed = true;
        self.rung.notify_all();
    }
}
