//! The module `mcts`.

use crate::claims::*;
use banditalloc::gpu::{self, wgpu::Device};
use banditalloc::mcts::{
    self, Audit, Choice, Color, Config, Diagnostics, Engine, Error, Event, Limit, Move, Position,
    Problem, Report, Reroot, Stop,
};
use std::hash::Hash;
use std::str::FromStr;
use std::sync::mpsc::Receiver;
use std::time::Duration;

type Result<T> = std::result::Result<T, Error>;

implements! {
    Config: [Auto + Copy + Debug + Default];
    Engine: [Auto + Debug];
    Error: [Auto + Clone + Eq + std::error::Error + From<gpu::Error>];
    Limit, Event, Reroot, Stop: [Auto + Copy + Debug + Eq];
    Color, Move, Position: [Auto + Copy + Debug + Eq + Hash];
    Move, Position: [Display + FromStr<Err = Error>];
    Move: [Ord];
    Audit, Problem: [Auto + Clone + Debug + Eq];
    Choice: [Auto + Copy + Debug + PartialEq];
    Diagnostics: [Auto + Copy + Debug + Default + Eq];
    Report: [Auto + Clone + Debug + PartialEq];
}

variants! { Limit: Playouts { 0: u64 }, Time { 0: Duration } }
variants! { Error:
    Gpu { 0: gpu::Error }, IllegalMove { 0: Move }, Invalid { 0: String },
    Obf { line: usize, cause: String },
}
variants! { Event:
    Started { visits: u64 }, Halted { playouts: u64, stop: Stop }, Rerooted { 0: Reroot },
    Pressure { failures: u64 }, EarlyMove { visits: u64 }, Recycled { leaves: u64 },
    ExpansionStopped {},
}

const _: () = {
    use Stop::*;
    assert!(Limit as u8 == 0 && Pressure as u8 == 1 && Requested as u8 == 2);
    assert!(Saturated as u8 == 3 && GameOver as u8 == 4);
    assert!(Color::Black as u8 == 0 && Color::White as u8 == 1);
};

fields! {
    Problem { line: usize, position: Position, scores: Vec<(Move, i32)> }
    Audit { live: u64, reachable: u64, virtual_losses: u64, faults: u64, root_moves: Vec<Move> }
    Choice { play: Move, visits: u64, value: f64 }
    Diagnostics {
        playouts: u64, expansions: u64, collisions: u64, allocation_failures: u64, terminal: u64,
        unexpanded: u64, freed: u64, recycled_by_value: [u64; 8], batches: u64, collects: u64,
    }
    Report {
        choices: Vec<Choice>, value: f64, playouts: u64, visits: u64, live_nodes: u64,
        elapsed: Duration, stop: Stop,
    }
    Reroot { kept: u64, freed: u64 }
}

functions! {
    Config::capacity => fn(Config, u32) -> Config;
    Config::early_move_visits => fn(Config, u32) -> Config;
    Config::seed => fn(Config, u64) -> Config;

    Engine::new => fn(Config) -> Result<Engine>;
    Engine::gpu => fn(&Device, Config) -> Result<Engine>;
    Engine::cpu => fn(Config) -> Result<Engine>;
    Engine::notice => fn(&Engine) -> Option<&str>;
    Engine::subscribe => fn(&Engine) -> Receiver<Event>;
    Engine::position => fn(&Engine) -> Position;
    Engine::set_position => fn(&Engine, Position) -> Result<Reroot>;
    Engine::advance => fn(&Engine, Move) -> Result<Reroot>;
    Engine::search => fn(&Engine, Limit) -> Result<Report>;
    Engine::play => fn(&Engine, Limit) -> Result<(Report, Option<Reroot>)>;
    Engine::halt => fn(&Engine);
    Engine::diagnostics => fn(&Engine) -> Diagnostics;
    Engine::audit => fn(&Engine) -> Result<Audit>;

    |exhaustive| match exhaustive { Color::Black | Color::White => {} } => fn(Color);
    |a, b| matches!((a, b), (Move::PASS, Position::START)) => fn(Move, Position) -> bool;
    Color::other => fn(Color) -> Color;
    Move::square => fn(Move) -> Option<u8>;
    Position::turn => fn(&Position) -> Color;
    Position::discs => fn(&Position, Color) -> u64;
    Position::lead => fn(&Position) -> i32;
    Position::is_over => fn(&Position) -> bool;
    |position| Box::new(position.moves())
        => fn(&Position) -> Box<dyn Iterator<Item = Move> + Send + Sync>;
    Position::play => fn(&Position, Move) -> Result<Position>;
    Position::perft => fn(&Position, u32) -> u64;

    mcts::read_obf => fn(&[u8]) -> Result<Vec<Problem>>;
    Problem::keeps_result => fn(&Problem, Move) -> Option<bool>;
    Audit::is_clean => fn(&Audit) -> bool;
    Diagnostics::expansion_attempts => fn(&Diagnostics) -> u64;
    Diagnostics::recycled => fn(&Diagnostics) -> u64;
    Report::best => fn(&Report) -> Option<Move>;
}
