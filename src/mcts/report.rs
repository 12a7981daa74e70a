//! What an engine tells its user.

use super::{Move, Position};
use std::fmt;
use std::time::Duration;

/// The result of a search.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// Every legal move, the best first: by visits, unless proofs say otherwise. It is empty if the
    /// game is over.
    pub choices: Vec<Choice>,
    /// The mover's expected result after the best move: 1 is a win, 0.5 a draw and 0 a loss.
    pub value: f64,
    /// The mover's result under perfect play, if it is known. The best move then achieves it. The
    /// CPU engine knows it only when the game is over.
    pub proven: Option<Proof>,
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
    /// Their mean result for the mover, from 0 to 1; 0.5 if there were none. It is exact if the
    /// move is proven.
    pub value: f64,
    /// The mover's result after this move under perfect play, if it is known.
    pub proven: Option<Proof>,
}

impl Choice {
    pub(super) fn new(play: Move, visits: u32, wins: f64, proven: Option<Proof>) -> Self {
        let value = match (proven, visits) {
            (Some(proof), _) => proof.value(),
            (None, 0) => 0.5,
            (None, _) => wins / f64::from(visits),
        };
        Self {
            play,
            visits: visits.into(),
            value,
            proven,
        }
    }
}

/// Puts the best first. A proven move gets no more visits, so those cannot rank it.
pub(super) fn rank(choices: &mut [Choice]) {
    choices.sort_by(|a, b| (b.visits.cmp(&a.visits)).then(b.value.total_cmp(&a.value)));
    let favourite = choices.iter().find(|choice| choice.proven.is_none());
    let hopeful = favourite.is_some_and(|choice| choice.value > 0.5);
    choices.sort_by_key(|choice| match choice.proven {
        Some(Proof::Win) => 0,
        Some(Proof::Draw) if !hopeful => 1,
        None => 2,
        Some(Proof::Draw) => 3,
        Some(Proof::Loss) => 4,
    });
}

/// A result under perfect play by both sides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Proof {
    /// The mover ends with fewer discs.
    Loss,
    /// Both end with as many.
    Draw,
    /// The mover ends with more.
    Win,
}

impl Proof {
    /// The result of a position, if the game is over or its moves' proofs settle it.
    pub(super) fn of(position: &Position, choices: &[Choice]) -> Option<Self> {
        let proofs = || choices.iter().map(|choice| choice.proven);
        match proofs().max() {
            None => {
                Some([Self::Loss, Self::Draw, Self::Win][(position.lead().signum() + 1) as usize])
            }
            Some(best) => {
                best.filter(|&best| best == Self::Win || proofs().all(|proof| proof.is_some()))
            }
        }
    }

    pub(super) fn value(self) -> f64 {
        f64::from(self as u8) / 2.0
    }
}

impl fmt::Display for Proof {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["loss", "draw", "win"][*self as usize])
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
    /// The result is proven: see [`Report::proven`].
    Solved,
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
    /// Selections that met a node whose unproven moves others of the batch had all claimed.
    pub collisions: u64,
    /// Selections that claimed a move, but found no memory for its node.
    pub allocation_failures: u64,
    /// Selections that reached a node whose game is over. On the GPU there are none, since such a
    /// node is proven as it is made.
    pub terminal: u64,
    /// Selections that did not try to expand, for lack of memory.
    pub unexpanded: u64,
    /// Nodes freed by changes of root.
    pub freed: u64,
    /// Nodes below the root that were proven by their children.
    pub solved: u64,
    /// Nodes freed during searches, because a node above them was solved.
    pub reclaimed: u64,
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
    /// Reachable nodes that are freed, or whose links, moves, proofs or counts disagree.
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
