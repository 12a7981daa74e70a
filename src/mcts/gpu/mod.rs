//! The tree on the GPU. The host decides only which kernels to dispatch, and how widely.
//!
//! The event ring is flushed after whatever may have logged to it, so it never fills.

mod machine;
mod wire;

use super::event::Audience;
use super::tree::{Round, Tree};
use super::{Audit, Choice, Config, Diagnostics, Error, Event, Move, Position, Reroot};
use bytemuck::Zeroable;
use fastrand::Rng;
use machine::{Kernel, MAX_BATCH, Machine, Work};
use wire::{
    LANES, MODE_EARLY, MODE_FROZEN, MODE_GROWING, MODE_STARVED, NO_SQUARE, NODE_BYTES, Orders,
    POINTS, PROOFS, State,
};

/// A batch is this many times smaller than the tree. The descents of a batch learn
/// nothing from each other, so a larger one would be faster and weaker.
const NODES_PER_DESCENT: u32 = 24;
/// Solved subtrees are freed between rounds, which have at most this many batches.
const BATCHES_PER_ROUND: usize = 48;
/// With up to 64 children each, and 4 loop turns to free one, this keeps within the loop budget.
const NODES_PER_INVOCATION: u64 = 64;
/// A root and its children.
const MAX_FAMILY: u32 = 64;
/// How many levels of a tree are walked before asking whether there are more.
const WAVES: usize = 12;

pub(super) struct GpuTree {
    machine: Machine,
    config: Config,
    position: Position,
    /// As the last submission left it.
    state: State,
    /// Counted from the tallies, which spares a read of the heap's statistics.
    live: u64,
    /// Nodes freed since the last collect, which cannot be allocated yet.
    pending: u64,
    /// Whether the next round tries to grow the tree, however the last one ended.
    resume: bool,
    rng: Rng,
    diagnostics: Diagnostics,
    audience: Audience,
}

impl GpuTree {
    pub(super) fn new(
        device: &wgpu::Device,
        config: &Config,
        audience: Audience,
    ) -> Result<Self, Error> {
        let binding = device.limits().max_storage_buffer_binding_size;
        config.check(binding / u64::from(NODE_BYTES))?;
        let mut tree = Self {
            machine: Machine::new(device, config, audience.clone())?,
            config: *config,
            position: Position::START,
            state: State::zeroed(),
            live: 0,
            pending: 0,
            resume: false,
            rng: Rng::with_seed(config.seed),
            diagnostics: Diagnostics::default(),
            audience,
        };
        tree.reroot(Position::START, None)?;
        // Some drivers compile at the first dispatch, which must not eat a search's time.
        let kernels = [Kernel::Descend, Kernel::Simulate, Kernel::CloseRound];
        tree.run(&Work {
            dispatches: kernels.map(|kernel| (kernel, 1)).to_vec(),
            ..Work::default()
        })?;
        // The ring has a kernel too. Nobody has subscribed yet.
        tree.log(Event::Started { visits: 0 })?;
        Ok(tree)
    }

    /// Sends one of the host's events through the ring, behind those of the shaders.
    fn log(&self, event: Event) -> Result<(), Error> {
        if let Some((kind, payload)) = wire::encode(event) {
            self.machine.ring.log(kind, &payload)?;
        }
        Ok(self.machine.ring.flush()?)
    }

    fn run(&mut self, work: &Work) -> Result<(), Error> {
        self.state = self.machine.run(work)?;
        let (tally, sums) = (&self.state.tally, &mut self.diagnostics);
        sums.playouts += u64::from(tally.playouts());
        sums.expansions += u64::from(tally.expanded);
        sums.collisions += u64::from(tally.collided);
        sums.allocation_failures += u64::from(tally.failed);
        sums.solved += u64::from(tally.solved);
        sums.unexpanded += u64::from(tally.unexpanded);
        for (sum, count) in sums.recycled_by_value.iter_mut().zip(tally.recycled) {
            *sum += u64::from(count);
        }
        self.live += u64::from(tally.expanded + tally.opened);
        self.live -= u64::from(tally.recycled.iter().sum::<u32>());
        if work.collect {
            sums.collects += 1;
            self.pending = 0;
        }
        Ok(())
    }

    /// Freed nodes wait for the collect that ends a round, unless `nodes` may not fit without them.
    fn make_room(&mut self, nodes: u32) -> Result<(), Error> {
        let needed = self.live + self.pending + u64::from(nodes);
        match self.pending != 0 && needed > self.config.capacity.into() {
            true => self.run(&Work::collect_after(&[])),
            false => Ok(()),
        }
    }

    /// Enough workgroups for a wave that holds the whole tree.
    fn walkers(&self) -> u32 {
        (self.live.div_ceil(NODES_PER_INVOCATION * u64::from(LANES)) as u32).max(1)
    }

    /// Runs `begin`, and then waves of `visit` until the queue is worked off.
    fn walk(
        &mut self,
        orders: Orders,
        begin: &[(Kernel, u32)],
        visit: Kernel,
    ) -> Result<(), Error> {
        let waves = [(Kernel::NextWave, 1), (visit, self.walkers())].repeat(WAVES);
        let mut work = Work {
            orders,
            dispatches: [begin, &waves].concat(),
            ..Work::default()
        };
        self.run(&work)?;
        work.dispatches = waves;
        while self.state.wave_end < self.state.tail {
            self.run(&work)?;
        }
        Ok(())
    }

    fn survey(&mut self) -> Result<(), Error> {
        self.walk(
            Orders::default(),
            &[(Kernel::BeginSurvey, 1)],
            Kernel::Survey,
        )
    }

    /// Frees everything below the nodes in the queue, and returns how many nodes that was.
    fn cut_queued(&mut self) -> Result<u64, Error> {
        let tops = self.state.tail;
        let begin = [(Kernel::NextWave, 1), (Kernel::Cut, self.walkers())];
        self.walk(Orders::default(), &begin, Kernel::Prune)?;
        Ok(self.count_freed(self.state.tail - tops))
    }

    fn count_freed(&mut self, nodes: u32) -> u64 {
        self.live -= u64::from(nodes);
        self.pending += u64::from(nodes);
        nodes.into()
    }

    /// Whether there was room for all the root's children.
    fn open_root(&mut self, orders: Orders) -> Result<bool, Error> {
        self.make_room(MAX_FAMILY)?;
        self.run(&Work {
            orders,
            dispatches: vec![(Kernel::OpenRoot, 1)],
            ..Work::default()
        })?;
        Ok(self.state.mode == MODE_GROWING)
    }

    /// Frees the lowest-value leaves, or else turns expansion off.
    fn relieve_pressure(&mut self) -> Result<(), Error> {
        self.survey()?;
        let dispatches = [(Kernel::Ration, 1), (Kernel::Recycle, self.walkers())];
        self.run(&Work::collect_after(&dispatches))?;
        Ok(self.machine.ring.flush()?)
    }

    /// About how many playouts can run before memory pressure needs a decision.
    fn headroom(&self) -> u32 {
        match self.state.mode {
            MODE_FROZEN if !self.resume => {
                (self.config.enough_visits()).saturating_sub(self.state.root_visits)
            }
            _ => self.config.capacity - self.live as u32,
        }
    }
}

impl Tree for GpuTree {
    fn reroot(&mut self, position: Position, played: Option<Move>) -> Result<Reroot, Error> {
        // The shaders take any occupied square for a pass.
        let occupied = (position.mover | position.waiter).trailing_zeros();
        let square = |play: Move| play.square().map_or(occupied, u32::from);
        let orders = Orders {
            board: [position.mover, position.waiter],
            square: played.map_or(NO_SQUARE, square),
            ..Orders::default()
        };
        let before = self.live;
        self.walk(orders, &[(Kernel::Reroot, 1)], Kernel::Prune)?;
        let mut kept = before - self.count_freed(self.state.tail);
        self.position = position;
        if !self.open_root(orders)? {
            // The subtree fills the pool, so all of it but the root has to go.
            self.cut_queued()?;
            kept = 1;
            assert!(self.open_root(orders)?, "an empty pool has room for a root");
        }
        let freed = before - kept;
        self.diagnostics.freed += freed;
        Ok(Reroot { kept, freed })
    }

    fn begin_search(&mut self) {
        self.resume = true;
    }

    fn run_round(&mut self, wanted: u32, budget: u32) -> Result<Round, Error> {
        if self.state.mode == MODE_STARVED && !self.resume {
            self.relieve_pressure()?;
        }
        // Playouts that add no node could otherwise make for very many short rounds.
        let goal = (self.headroom().max(self.config.capacity / 8)).min(wanted.min(budget));
        let (mut dispatches, mut planned) = (Vec::new(), 0);
        while planned < goal && dispatches.len() < 2 * BATCHES_PER_ROUND {
            let batch = (self.live as u32 + planned) / NODES_PER_DESCENT;
            let batch = batch.min(MAX_BATCH).min(self.config.capacity / 8);
            let workgroups = (batch / LANES).clamp(1, (goal - planned).div_ceil(LANES));
            dispatches.extend([
                (Kernel::Descend, workgroups),
                (Kernel::Simulate, workgroups),
            ]);
            planned += workgroups * LANES;
            self.diagnostics.batches += 1;
        }
        self.make_room(planned)?;
        let work = Work {
            orders: Orders {
                seed: self.rng.u32(..),
                budget,
                ..Orders::default()
            },
            reset_mode: std::mem::take(&mut self.resume),
            dispatches,
            // The collect logs the pressure, and then `close_round` what comes of it.
            collect: true,
            last: Some((Kernel::CloseRound, 1)),
        };
        self.run(&work)?;
        if self.state.mode != MODE_GROWING {
            self.machine.ring.flush()?;
        }
        let playouts = self.state.tally.playouts();
        if self.state.tally.solved != 0 {
            self.diagnostics.reclaimed += self.cut_queued()?;
            self.resume = true;
        }
        let early = self.state.mode == MODE_EARLY;
        Ok(Round { playouts, early })
    }

    fn announce(&self, event: Event) -> Result<(), Error> {
        match self.audience.is_empty() {
            true => Ok(()),
            false => self.log(event),
        }
    }

    fn root_visits(&self) -> u32 {
        self.state.root_visits
    }

    fn choices(&self) -> Vec<Choice> {
        let occupied = self.position.mover | self.position.waiter;
        let choice = |&[square, visits, points, proof]: &[u32; 4]| {
            let play = match occupied >> square & 1 {
                0 => Move(square as u8),
                _ => Move::PASS,
            };
            let wins = f64::from(points) / f64::from(POINTS);
            Choice::new(play, visits, wins, PROOFS.get(proof as usize).copied())
        };
        let children = &self.state.children[..self.state.child_count as usize];
        children.iter().map(choice).collect()
    }

    fn live_nodes(&self) -> u64 {
        self.live
    }

    fn diagnostics(&self) -> Diagnostics {
        self.diagnostics
    }

    fn audit(&mut self) -> Result<Audit, Error> {
        // The heap counts its nodes in a collect. This one is no part of the diagnostics.
        self.machine.run(&Work::collect_after(&[]))?;
        self.pending = 0;
        self.survey()?;
        Ok(Audit {
            live: self.machine.heap.stats()?.live_blocks(),
            reachable: self.state.tail.into(),
            virtual_losses: self.state.in_flight.into(),
            faults: self.state.faults.into(),
            root_moves: self.root_moves(),
        })
    }
}
