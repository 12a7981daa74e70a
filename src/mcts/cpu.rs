//! Plain sequential UCT with random playouts: the baseline, and the fallback.

use super::event::Audience;
use super::tree::{Round, Tree};
use super::{Audit, Choice, Config, Diagnostics, Error, Event, Move, Position, Reroot};
use fastrand::Rng;

const EXPLORATION: f32 = 0.7;
/// The root's index, which also ends a list of children.
const ROOT: u32 = 0;

#[derive(Clone, Copy)]
struct Node {
    untried: u128,
    first_child: u32,
    sibling: u32,
    visits: u32,
    /// For the player who moved here.
    half_points: u32,
    play: Move,
}

impl Node {
    fn new(play: Move, position: &Position) -> Self {
        Self {
            untried: position.move_set(),
            first_child: ROOT,
            sibling: ROOT,
            visits: 0,
            half_points: 0,
            play,
        }
    }
}

pub(super) struct CpuTree {
    position: Position,
    nodes: Vec<Node>,
    capacity: usize,
    /// Whether this search has run out of nodes.
    full: bool,
    path: Vec<u32>,
    rng: Rng,
    diagnostics: Diagnostics,
    audience: Audience,
}

impl CpuTree {
    pub(super) fn new(config: &Config, audience: Audience) -> Result<Self, Error> {
        config.check(u64::MAX)?;
        let mut tree = Self {
            position: Position::START,
            nodes: Vec::new(),
            capacity: config.capacity as usize,
            full: false,
            path: Vec::new(),
            rng: Rng::with_seed(config.seed),
            diagnostics: Diagnostics::default(),
            audience,
        };
        tree.reroot(Position::START, None)?;
        Ok(tree)
    }

    fn node(&self, index: u32) -> &Node {
        &self.nodes[index as usize]
    }

    fn children(&self, parent: u32) -> impl Iterator<Item = u32> {
        let link = |index| (index != ROOT).then_some(index);
        let first = link(self.node(parent).first_child);
        std::iter::successors(first, move |&child| link(self.node(child).sibling))
    }

    fn select_child(&self, parent: u32) -> Option<u32> {
        let exploration = EXPLORATION * (self.node(parent).visits as f32).ln().sqrt();
        let (mut best, mut best_urgency) = (None, f32::MIN);
        for child in self.children(parent) {
            let node = self.node(child);
            if node.visits == 0 {
                return Some(child);
            }
            let share = (node.visits as f32).recip();
            let urgency = 0.5 * node.half_points as f32 * share + exploration * share.sqrt();
            if urgency > best_urgency {
                (best, best_urgency) = (Some(child), urgency);
            }
        }
        best
    }

    fn simulate(&mut self) {
        let (mut node, mut position) = (ROOT, self.position);
        self.path.clear();
        self.path.push(node);
        while self.node(node).untried == 0
            && let Some(child) = self.select_child(node)
        {
            node = child;
            position = position.after(self.node(node).play);
            self.path.push(node);
        }

        let untried = self.node(node).untried;
        if untried == 0 {
            self.diagnostics.terminal += 1;
        } else if self.full {
            self.diagnostics.unexpanded += 1;
        } else if self.nodes.len() == self.capacity {
            self.full = true;
            self.diagnostics.allocation_failures += 1;
            self.audience.tell(Event::Pressure { failures: 1 });
            self.audience.tell(Event::ExpansionStopped);
        } else {
            let play = random_move(untried as u64, &mut self.rng);
            position = position.after(play);
            let child = attach(&mut self.nodes, node, Node::new(play, &position));
            self.path.push(child);
            self.diagnostics.expansions += 1;
        }

        let mut half_points = playout(position, &mut self.rng);
        for &index in self.path.iter().rev() {
            half_points = 2 - half_points;
            let node = &mut self.nodes[index as usize];
            node.visits += 1;
            node.half_points += half_points;
        }
    }

    /// A copy of the subtree of `top`, level by level, which leaves siblings side by side.
    fn copy_subtree(&self, top: u32) -> Vec<Node> {
        let childless = |index| Node {
            first_child: ROOT,
            ..*self.node(index)
        };
        let (mut copy, mut originals) = (vec![childless(top)], vec![top]);
        let mut parent = 0;
        while let Some(&original) = originals.get(parent) {
            for child in self.children(original) {
                attach(&mut copy, parent as u32, childless(child));
                originals.push(child);
            }
            parent += 1;
        }
        copy
    }
}

/// Adds a child, whose move is then no longer untried, and returns its index.
fn attach(nodes: &mut Vec<Node>, parent: u32, child: Node) -> u32 {
    let index = nodes.len() as u32;
    let parent = &mut nodes[parent as usize];
    parent.untried &= !(1 << child.play.0);
    let sibling = std::mem::replace(&mut parent.first_child, index);
    nodes.push(Node { sibling, ..child });
    index
}

/// One of the squares, or a pass if there are none.
fn random_move(mut squares: u64, rng: &mut Rng) -> Move {
    for _ in 0..rng.u32(..squares.count_ones().max(1)) {
        squares &= squares - 1;
    }
    Move(squares.trailing_zeros() as u8)
}

/// The mover's half points after random moves to the end.
fn playout(mut position: Position, rng: &mut Rng) -> u32 {
    let (mover, mut passes) = (position.turn(), 0);
    while passes < 2 {
        let placements = position.placements();
        passes = if placements == 0 { passes + 1 } else { 0 };
        position = position.after(random_move(placements, rng));
    }
    let sign = if position.turn() == mover { 1 } else { -1 };
    (1 + sign * position.lead().signum()) as u32
}

impl Tree for CpuTree {
    fn reroot(&mut self, position: Position, played: Option<Move>) -> Result<Reroot, Error> {
        let leads_there = |play| (self.children(ROOT)).find(|&child| self.node(child).play == play);
        let top = played.and_then(leads_there);
        let mut nodes = top.map_or(Vec::new(), |top| self.copy_subtree(top));
        let (kept, freed) = (nodes.len() as u64, (self.nodes.len() - nodes.len()) as u64);
        if nodes.is_empty() {
            nodes.push(Node::new(Move::PASS, &position));
        }
        // A node with untried moves has no grandchildren, so there is room.
        while nodes[0].untried != 0 {
            let play = Move(nodes[0].untried.trailing_zeros() as u8);
            attach(&mut nodes, ROOT, Node::new(play, &position.after(play)));
        }
        (self.nodes, self.position) = (nodes, position);
        self.diagnostics.freed += freed;
        Ok(Reroot { kept, freed })
    }

    fn begin_search(&mut self) {
        self.full = false;
    }

    fn run_round(&mut self, wanted: u32, budget: u32) -> Result<Round, Error> {
        let playouts = wanted.min(budget);
        (0..playouts).for_each(|_| self.simulate());
        self.diagnostics.playouts += u64::from(playouts);
        self.diagnostics.batches += u64::from(playouts);
        let early = false;
        Ok(Round { playouts, early })
    }

    fn announce(&self, event: Event) -> Result<(), Error> {
        self.audience.tell(event);
        Ok(())
    }

    fn root_visits(&self) -> u32 {
        self.node(ROOT).visits
    }

    fn choices(&self) -> Vec<Choice> {
        let children = self.children(ROOT).map(|child| self.node(child));
        let wins = |node: &Node| f64::from(node.half_points) / 2.0;
        (children.map(|node| Choice::new(node.play, node.visits, wins(node), None))).collect()
    }

    fn live_nodes(&self) -> u64 {
        self.nodes.len() as u64
    }

    fn diagnostics(&self) -> Diagnostics {
        self.diagnostics
    }

    fn audit(&mut self) -> Result<Audit, Error> {
        let (mut reachable, mut faults) = (0, 0);
        let mut pending = vec![(ROOT, self.position)];
        while let Some((index, position)) = pending.pop() {
            let (mut moves, mut below) = (self.node(index).untried, 0);
            for child in self.children(index) {
                let Node { play, visits, .. } = *self.node(child);
                moves ^= 1 << play.0;
                below += visits;
                pending.push((child, position.after(play)));
            }
            reachable += 1;
            faults += u64::from(moves != position.move_set() || below > self.node(index).visits);
        }
        Ok(Audit {
            live: self.live_nodes(),
            reachable,
            // A sequential search has no use for them.
            virtual_losses: 0,
            faults,
            root_moves: self.root_moves(),
        })
    }
}
