//! What the engine needs from a search tree, wherever it lives.

use super::{Audit, Choice, Diagnostics, Error, Event, Move, Position, Reroot};

/// What a round of playouts did.
pub(super) struct Round {
    pub playouts: u32,
    /// Memory pressure has ended the search.
    pub early: bool,
}

/// A new tree is at the opening position. Between calls, the root has a child for every legal move.
pub(super) trait Tree: Send {
    /// Makes `position` the root. It keeps the subtree of `played`, a legal move that leads there.
    fn reroot(&mut self, position: Position, played: Option<Move>) -> Result<Reroot, Error>;

    /// Forgets how the last search dealt with memory pressure.
    fn begin_search(&mut self);

    /// Runs about `wanted` playouts or fewer, and never more than the `budget` of the search.
    fn run_round(&mut self, wanted: u32, budget: u32) -> Result<Round, Error>;

    /// Delivers an event, after all those that came before it.
    fn announce(&self, event: Event) -> Result<(), Error>;

    fn root_visits(&self) -> u32;

    fn choices(&self) -> Vec<Choice>;

    fn live_nodes(&self) -> u64;

    fn diagnostics(&self) -> Diagnostics;

    fn audit(&mut self) -> Result<Audit, Error>;

    fn root_moves(&self) -> Vec<Move> {
        let mut moves: Vec<_> = self.choices().iter().map(|choice| choice.play).collect();
        moves.sort();
        moves
    }
}
