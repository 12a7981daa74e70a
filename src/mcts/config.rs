//! What a user chooses about an engine and a search.

use super::error::{Error, require};
use std::time::Duration;

/// A node keeps up to 16 points a visit in 32 bits.
pub(super) const MAX_VISITS: u32 = 250_000_000;

/// The settings of an [`Engine`](super::Engine), whose constructors check every value.
///
/// ```
/// let small = banditalloc::mcts::Config::default().capacity(5_000).seed(7);
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Config {
    pub(super) capacity: u32,
    early_move_visits: Option<u32>,
    pub(super) seed: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            capacity: 2_000_000,
            early_move_visits: None,
            seed: 0,
        }
    }
}

impl Config {
    /// The most nodes in the tree, from 256 to 8,388,608. The default is 2,000,000. On the GPU a
    /// node takes 64 bytes of one binding, so WebGPU's default limits allow 2,097,152.
    pub fn capacity(mut self, nodes: u32) -> Self {
        self.capacity = nodes;
        self
    }

    /// How many visits the root needs for a GPU search to end early when it runs out of nodes.
    /// The default is three times the capacity or 100,000, whichever is less.
    pub fn early_move_visits(mut self, visits: u32) -> Self {
        self.early_move_visits = Some(visits);
        self
    }

    /// Seeds the playouts. A CPU engine repeats itself for one seed; on the GPU the order of the
    /// workgroups matters too.
    pub fn seed(mut self, seed: u64) -> Self {
        self.seed = seed;
        self
    }

    pub(super) fn enough_visits(&self) -> u32 {
        (self.early_move_visits).unwrap_or((3 * self.capacity).min(100_000))
    }

    /// `room` is the most nodes that the tree's memory can hold.
    pub(super) fn check(&self, room: u64) -> Result<(), Error> {
        let allowed = 256..=room.min(1 << 23);
        require("the number of nodes", self.capacity.into(), allowed)
    }
}

/// When a search ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Limit {
    /// After this many new playouts, from 1 to 250,000,000. [`Stop`](super::Stop) lists what can
    /// end a search sooner.
    Playouts(u64),
    /// Soon after this long. At least one batch of playouts runs, unless the result is known.
    Time(Duration),
}
