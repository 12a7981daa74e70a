//! The engine's events, and who hears them.

use super::{Reroot, Stop};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Something that happened in an engine. [`Engine::subscribe`](super::Engine::subscribe) delivers
/// them in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A search began.
    Started {
        /// The root's visits so far.
        visits: u64,
    },
    /// A search ended.
    Halted {
        /// Its playouts.
        playouts: u64,
        /// Why it ended.
        stop: Stop,
    },
    /// The root changed.
    Rerooted(Reroot),
    /// The nodes ran out.
    Pressure {
        /// How many allocations failed.
        failures: u64,
    },
    /// Under pressure, the root has enough visits, so the search ends early.
    EarlyMove {
        /// The root's visits.
        visits: u64,
    },
    /// Under pressure, the lowest-value leaves were freed.
    Recycled {
        /// How many.
        leaves: u64,
    },
    /// Under pressure, too few leaves can be recycled, so the search goes on without expanding.
    ExpansionStopped,
}

/// The subscribers of one engine.
#[derive(Clone, Debug, Default)]
pub(super) struct Audience(Arc<Mutex<Vec<Sender<Event>>>>);

impl Audience {
    pub(super) fn join(&self) -> Receiver<Event> {
        let (sender, receiver) = mpsc::channel();
        self.senders().push(sender);
        receiver
    }

    pub(super) fn is_empty(&self) -> bool {
        self.senders().is_empty()
    }

    pub(super) fn tell(&self, event: Event) {
        self.senders().retain(|sender| sender.send(event).is_ok());
    }

    fn senders(&self) -> MutexGuard<'_, Vec<Sender<Event>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
