//! What the host and the shaders in `shaders/mcts/` agree on.

use crate::gpu::{self, Pressure};
use crate::mcts::patterns::{self, LAST_STAGE, MAX_WEIGHT, STAGE_LENGTH};
use crate::mcts::{Config, Event, Proof, Reroot, Stop};
use bytemuck::{Pod, Zeroable};

pub(super) const NODE_BYTES: u32 = 64;
pub(super) const LANES: u32 = 32;
pub(super) const NO_SQUARE: u32 = 64;
pub(super) const JOB_BYTES: u64 = 16;
/// What a playout scores for a win. The points of the most visits that a node may have fit a word.
pub(super) const POINTS: u32 = 16;
/// By their numbers in `evaluate.wgsl`.
pub(super) const PROOFS: [Proof; 3] = [Proof::Loss, Proof::Draw, Proof::Win];
pub(super) const WEIGHTS: &[u8] = include_bytes!("../../../shaders/mcts/weights.bin");
/// The entries in a row of their texture.
pub(super) const WEIGHTS_WIDTH: u32 = 256;

const OUTCOMES: usize = 4;
const VALUE_BINS: usize = 8;
/// The bins below a draw, which alone may be recycled.
const GRADES: usize = VALUE_BINS / 2;

/// Zero, so that the host can set it by clearing the word.
pub(super) const MODE_GROWING: u32 = 0;
/// An allocation has failed, and no more descents start until the host has dealt with it.
pub(super) const MODE_STARVED: u32 = 1;
pub(super) const MODE_FROZEN: u32 = 2;
pub(super) const MODE_EARLY: u32 = 3;

const KIND_STARTED: u32 = 0;
const KIND_HALTED: u32 = 1;
const KIND_REROOTED: u32 = 2;
const KIND_EARLY_MOVE: u32 = 3;
const KIND_RECYCLED: u32 = 4;
const KIND_EXPANSION_STOPPED: u32 = 5;

const STOPS: [Stop; 6] = [
    Stop::Limit,
    Stop::Pressure,
    Stop::Requested,
    Stop::Saturated,
    Stop::GameOver,
    Stop::Solved,
];

/// The twin of `Orders` in `tree.wgsl`.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Orders {
    pub board: [u64; 2],
    pub square: u32,
    pub seed: u32,
    pub budget: u32,
    pub padding: u32,
}

/// The twin of `Tally` in `tree.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Tally {
    pub launched: u32,
    pub expanded: u32,
    pub collided: u32,
    pub failed: u32,
    pub unexpanded: u32,
    pub recycled: [u32; VALUE_BINS],
    pub opened: u32,
    pub solved: u32,
}

impl Tally {
    /// The descents that were scored.
    pub(super) fn playouts(&self) -> u32 {
        self.expanded + self.collided + self.failed + self.unexpanded
    }
}

/// The twin of `State` in `tree.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct State {
    pub tally: Tally,
    pub mode: u32,
    root: u32,
    pub root_visits: u32,
    head: u32,
    pub wave_end: u32,
    pub tail: u32,
    pub in_flight: u32,
    pub faults: u32,
    leaves: [u32; GRADES],
    rations: [i32; GRADES],
    pub child_count: u32,
    pub children: [[u32; 4]; 64],
}

/// The engine's WGSL, without the heap's and the ring's.
pub(super) fn source(config: &Config) -> String {
    macro_rules! constants {
        ($($name:ident $(= $value:expr)?),+) => {
            [$(format!("const {} = {}u;\n", stringify!($name), constants!(@ $name $($value)?))),+]
        };
        (@ $name:ident) => { $name };
        (@ $name:ident $value:expr) => { $value };
    }
    let constants = constants! {
        NODE_BYTES, LANES, POINTS, OUTCOMES, VALUE_BINS, GRADES,
        LAST_STAGE, STAGE_LENGTH, MAX_WEIGHT, WEIGHTS_WIDTH,
        MODE_GROWING, MODE_STARVED, MODE_FROZEN, MODE_EARLY,
        KIND_EARLY_MOVE, KIND_RECYCLED, KIND_EXPANSION_STOPPED,
        EXPANDED = 0, COLLIDED = 1, FAILED = 2, UNEXPANDED = 3,
        CAPACITY = config.capacity, ENOUGH_VISITS = config.enough_visits()
    };
    constants.concat()
        + include_str!("../../../shaders/mcts/othello.wgsl")
        + &patterns::wgsl()
        + include_str!("../../../shaders/mcts/evaluate.wgsl")
        + include_str!("../../../shaders/mcts/tree.wgsl")
        + include_str!("../../../shaders/mcts/proof.wgsl")
        + include_str!("../../../shaders/mcts/search.wgsl")
        + include_str!("../../../shaders/mcts/walk.wgsl")
        + include_str!("../../../shaders/mcts/recycle.wgsl")
}

/// The kind and payload of an event that the host logs. The others are the shaders' to log.
pub(super) fn encode(event: Event) -> Option<(u32, [u32; 2])> {
    // Counts of visits and nodes all fit a word.
    let (kind, payload) = match event {
        Event::Started { visits } => (KIND_STARTED, [visits, 0]),
        Event::Halted { playouts, stop } => {
            let code = STOPS.iter().position(|&listed| listed == stop)?;
            (KIND_HALTED, [playouts, code as u64])
        }
        Event::Rerooted(Reroot { kept, freed }) => (KIND_REROOTED, [kept, freed]),
        _ => return None,
    };
    Some((kind, payload.map(|count| count as u32)))
}

pub(super) fn decode(event: &gpu::Event) -> Option<Event> {
    let [first, second] = [event.payload[0], event.payload[1]].map(u64::from);
    Some(match event.kind {
        KIND_STARTED => Event::Started { visits: first },
        KIND_HALTED => Event::Halted {
            playouts: first,
            stop: *STOPS.get(second as usize)?,
        },
        KIND_REROOTED => Event::Rerooted(Reroot {
            kept: first,
            freed: second,
        }),
        KIND_EARLY_MOVE => Event::EarlyMove { visits: first },
        KIND_RECYCLED => Event::Recycled { leaves: first },
        KIND_EXPANSION_STOPPED => Event::ExpansionStopped,
        _ => Event::Pressure {
            failures: Pressure::from_event(event)?.failures.into(),
        },
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gpu::layout_check::{event_wgsl, parse, wgsl_layout};
    use crate::gpu::{Blueprint, HeapConfig};

    #[test]
    fn the_wgsl_is_valid_and_its_structs_are_as_large_as_their_twins() {
        let config = Config::default();
        let nodes = HeapConfig::node_pool("nodes", NODE_BYTES, config.capacity);
        let heap = Blueprint::new(&nodes, 128 << 20).unwrap();
        let module = parse(&(heap.wgsl(0, 0) + &event_wgsl(0, 2) + &source(&config)));
        assert_eq!(wgsl_layout(&module, "Orders").0, size_of::<Orders>());
        assert_eq!(wgsl_layout(&module, "Tally").0, size_of::<Tally>());
        assert_eq!(wgsl_layout(&module, "State").0, size_of::<State>());
    }
}
