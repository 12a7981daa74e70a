//! What an engine tells its user.

use super::Move;
use std::time::Duration;

/// The result of a search.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// Every legal move, the most visited first. It is empty if the game is over.
    pub choices: Vec<Choice>,
    /// The mover's expected result after the best move: 1 is a win, 0.5 a draw and 0 a loss.
    pub value: f64,
    /// The playouts of this search. Each is one descent that was scored once.
    pub playouts: u64,
    /// The root's visits, which include those kept from earlier searches.
    pub visits: u64,
    /// The nodes that are allocated now.
    pub live_nodes: u64,
    /// How long the search took.
    pub elapsed: Duration,
    /// Why it ended.
    pub stop: Stop,
}

impl Report {
    /// The move to play; `None` if the game is over.
    pub fn best(&self) -> Option<Move> {
        self.choices.first().map(|choice| choice.play)
    }
}

/// A child of the root.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Choice {
    /// The move that leads to it.
    pub play: Move,
    /// The playouts that went through it.
    pub visits: u64,
    /// Their mean result for the mover, from 0 to 1; 0.5 if there were none.
    pub value: f64,
}

impl Choice {
    pub(super) fn new(play: Move, visits: u32, half_points: u32) -> Self {
        let value = match visits {
            0 => 0.5,
            _ => f64::from(half_points) / (2.0 * f64::from(visits)),
        };
        Self {
            play,
            visits: visits.into(),
            value,
        }
    }
}

/// Why a search ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stop {
    /// It reached its limit.
    Limit,
    /// Nodes ran out, and the root had enough visits to play early.
    Pressure,
    /// [`Engine::halt`](super::Engine::halt) was called.
    Requested,
    /// The root has 250,000,000 visits, which is all that a node can count.
    Saturated,
    /// There is no move to search for.
    GameOver,
}

/// What a change of root did to the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reroot {
    /// The nodes of the chosen subtree, which the next search reuses.
    pub kept: u64,
    /// The other nodes.
    pub freed: u64,
}

/// Counts since an engine was made.
///
/// A selection ends in one of five ways, which add up to `playouts`: an expansion, a collision, an
/// allocation failure, a finished game, or a stop while expansion is off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Diagnostics {
    /// Descents that were scored.
    pub playouts: u64,
    /// Selections that added a node.
    pub expansions: u64,
    /// Selections that met a node whose untried moves others of the batch had all claimed.
    pub collisions: u64,
    /// Selections that claimed a move, but found no memory for its node.
    pub allocation_failures: u64,
    /// Selections that reached the end of the game, whose result needed no random moves.
    pub terminal: u64,
    /// Selections that did not try to expand, for lack of memory.
    pub unexpanded: u64,
    /// Nodes freed by changes of root.
    pub freed: u64,
    /// Leaves recycled under pressure, by their mean result in eighths from a loss to a win.
    pub recycled_by_value: [u64; 8],
    /// Batches of simultaneous playouts. On the CPU, each playout is one.
    pub batches: u64,
    /// Collects of the GPU heap, other than those of audits.
    pub collects: u64,
}

impl Diagnostics {
    /// Selections that wanted to add a node.
    pub fn expansion_attempts(&self) -> u64 {
        self.expansions + self.collisions + self.allocation_failures
    }

    /// Leaves recycled under pressure.
    pub fn recycled(&self) -> u64 {
        self.recycled_by_value.iter().sum()
    }
}

/// What a walk of the whole tree found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Audit {
    /// Nodes that the allocator counts as live.
    pub live: u64,
    /// Nodes that can be reached from the root.
    pub reachable: u64,
    /// Nodes that still carry a virtual loss.
    pub virtual_losses: u64,
    /// Reachable nodes that are freed, or whose links, moves or counts disagree.
    pub faults: u64,
    /// The moves of the root's children, in order.
    pub root_moves: Vec<Move>,
}

impl Audit {
    /// Whether no node is leaked or faulty, and no virtual loss remains.
    pub fn is_clean(&self) -> bool {
        self.live == self.reachable && self.virtual_losses == 0 && self.faults == 0
    }
}
