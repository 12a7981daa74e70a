//! The engine as its user sees it: one position, one tree, and searches with limits.

use super::config::MAX_VISITS;
use super::cpu::CpuTree;
use super::error::require;
use super::event::Audience;
use super::gpu::GpuTree;
use super::report::rank;
use super::tree::Tree;
use super::{
    Audit, Config, Diagnostics, Error, Event, Limit, Move, Position, Proof, Report, Reroot, Stop,
};
use crate::gpu::{self, wgpu::Device};
use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::Receiver;
use std::sync::{Mutex, MutexGuard};
use std::time::Instant;

/// Bounds how long a search takes to notice a halt.
const MAX_ROUND: u32 = 1 << 15;
/// A timed search has no rate to plan by until it has run this many.
const FIRST_TIMED_ROUND: u32 = 64;

/// A game of Othello and its search tree. It begins at [`Position::START`].
///
/// Threads may share an engine: their calls take turns, except [`halt`](Self::halt) and
/// [`subscribe`](Self::subscribe), which do not wait for a search.
///
/// ```
/// use banditalloc::mcts::{Config, Engine, Limit};
///
/// let engine = Engine::cpu(Config::default())?;
/// while !engine.position().is_over() {
///     engine.play(Limit::Playouts(100))?;
/// }
/// assert!(engine.audit()?.is_clean());
/// # Ok::<(), banditalloc::mcts::Error>(())
/// ```
pub struct Engine {
    game: Mutex<Game>,
    audience: Audience,
    halting: AtomicBool,
    notice: Option<String>,
}

struct Game {
    position: Position,
    tree: Box<dyn Tree>,
}

impl Engine {
    /// An engine on the best GPU adapter. If there is none, it is a CPU engine with a
    /// [`notice`](Self::notice) to show to the user.
    ///
    /// # Errors
    /// As [`gpu`](Self::gpu).
    pub fn new(config: Config) -> Result<Self, Error> {
        match gpu::request_device() {
            Ok((device, _queue)) => Self::gpu(&device, config),
            Err(cause @ gpu::Error::NoAdapter(_)) => Ok(Self {
                notice: Some(format!("using the CPU engine, as {cause}")),
                ..Self::cpu(config)?
            }),
            Err(cause) => Err(cause.into()),
        }
    }

    /// An engine on your own device.
    ///
    /// # Errors
    /// If the capacity is beyond its limits or the device's, or the device fails.
    pub fn gpu(device: &Device, config: Config) -> Result<Self, Error> {
        let audience = Audience::default();
        let tree = GpuTree::new(device, &config, audience.clone())?;
        Ok(Self::with_tree(Box::new(tree), audience))
    }

    /// A plain sequential UCT engine, which searches on the calling thread. When its nodes run out
    /// it goes on without expanding.
    ///
    /// # Errors
    /// If the capacity is beyond its limits.
    pub fn cpu(config: Config) -> Result<Self, Error> {
        let audience = Audience::default();
        let tree = CpuTree::new(&config, audience.clone())?;
        Ok(Self::with_tree(Box::new(tree), audience))
    }

    /// Why [`new`](Self::new) fell back to the CPU, if it did.
    pub fn notice(&self) -> Option<&str> {
        self.notice.as_deref()
    }

    /// Receives every event from now on. Those of a call have all arrived when it returns, and
    /// they pile up until they are read or the receiver is dropped.
    pub fn subscribe(&self) -> Receiver<Event> {
        self.audience.join()
    }

    /// The position at the root.
    pub fn position(&self) -> Position {
        self.game().position
    }

    /// Frees the whole tree, and starts again from `position`.
    ///
    /// # Errors
    /// If the device fails.
    pub fn set_position(&self, position: Position) -> Result<Reroot, Error> {
        self.game().reroot(position, None)
    }

    /// Plays a move for either side: keeps its subtree, and frees the rest.
    ///
    /// # Errors
    /// If the move is illegal, or the device fails.
    pub fn advance(&self, play: Move) -> Result<Reroot, Error> {
        self.game().advance(play)
    }

    /// Grows the tree until the limit, or until one of the other causes in [`Stop`].
    ///
    /// # Errors
    /// If the limit is out of range, or the device fails.
    pub fn search(&self, limit: Limit) -> Result<Report, Error> {
        self.game().search(limit, &self.halting)
    }

    /// Searches, and then advances by the best move unless the game is over.
    ///
    /// # Errors
    /// As [`search`](Self::search).
    pub fn play(&self, limit: Limit) -> Result<(Report, Option<Reroot>), Error> {
        let mut game = self.game();
        let report = game.search(limit, &self.halting)?;
        let reroot = report.best().map(|best| game.advance(best)).transpose()?;
        Ok((report, reroot))
    }

    /// Makes a search that another thread is running return soon, with what it has found.
    pub fn halt(&self) {
        self.halting.store(true, Relaxed);
    }

    /// The counts since the engine was made.
    pub fn diagnostics(&self) -> Diagnostics {
        self.game().tree.diagnostics()
    }

    /// Walks the whole tree and checks it.
    ///
    /// # Errors
    /// If the device fails.
    pub fn audit(&self) -> Result<Audit, Error> {
        self.game().tree.audit()
    }

    fn with_tree(tree: Box<dyn Tree>, audience: Audience) -> Self {
        let position = Position::START;
        Self {
            game: Mutex::new(Game { position, tree }),
            audience,
            halting: AtomicBool::new(false),
            notice: None,
        }
    }

    fn game(&self) -> MutexGuard<'_, Game> {
        (self.game.lock()).expect("an earlier call panicked, and may have broken the tree")
    }
}

impl Game {
    fn advance(&mut self, play: Move) -> Result<Reroot, Error> {
        self.reroot(self.position.play(play)?, Some(play))
    }

    fn reroot(&mut self, position: Position, played: Option<Move>) -> Result<Reroot, Error> {
        let reroot = self.tree.reroot(position, played)?;
        self.position = position;
        self.tree.announce(Event::Rerooted(reroot))?;
        Ok(reroot)
    }

    fn search(&mut self, limit: Limit, halting: &AtomicBool) -> Result<Report, Error> {
        if let Limit::Playouts(count) = limit {
            require("the number of playouts", count, 1..=MAX_VISITS.into())?;
        }
        let started = Instant::now();
        halting.store(false, Relaxed);
        self.tree.begin_search();
        let visits = self.tree.root_visits().into();
        self.tree.announce(Event::Started { visits })?;

        let mut done = 0;
        let stop = loop {
            let (wanted, budget) = next_round(limit, done, started);
            let room = MAX_VISITS - self.tree.root_visits();
            if self.position.is_over() {
                break Stop::GameOver;
            } else if Proof::of(&self.position, &self.tree.choices()).is_some() {
                break Stop::Solved;
            } else if budget == 0 {
                break Stop::Limit;
            } else if room == 0 {
                break Stop::Saturated;
            } else if halting.load(Relaxed) {
                break Stop::Requested;
            }
            let round = (self.tree).run_round(wanted.min(MAX_ROUND), budget.min(room))?;
            done += round.playouts;
            if round.early {
                break Stop::Pressure;
            }
        };
        let playouts = done.into();
        self.tree.announce(Event::Halted { playouts, stop })?;

        let mut choices = self.tree.choices();
        rank(&mut choices);
        let proven = Proof::of(&self.position, &choices);
        Ok(Report {
            value: proven.map_or_else(|| choices[0].value, Proof::value),
            proven,
            choices,
            playouts,
            visits: self.tree.root_visits().into(),
            live_nodes: self.tree.live_nodes(),
            elapsed: started.elapsed(),
            stop,
        })
    }
}

/// How many playouts to run before looking again, and how many the search may still run.
fn next_round(limit: Limit, done: u32, started: Instant) -> (u32, u32) {
    match limit {
        Limit::Playouts(count) => (MAX_ROUND, count as u32 - done),
        Limit::Time(_) if done == 0 => (FIRST_TIMED_ROUND, MAX_VISITS),
        Limit::Time(time) => {
            let elapsed = started.elapsed();
            let left = time.saturating_sub(elapsed);
            // Half of what should fit, as the rate varies.
            let fitting = f64::from(done) * left.div_duration_f64(elapsed) / 2.0;
            let budget = if left.is_zero() { 0 } else { MAX_VISITS };
            ((fitting as u32).max(FIRST_TIMED_ROUND), budget)
        }
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut engine = f.debug_struct("Engine");
        engine.field("notice", &self.notice).finish_non_exhaustive()
    }
}
