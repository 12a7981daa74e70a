//! The command line.

use crate::Outcome;
use banditalloc::mcts::{Config, Engine, Limit};
use clap::{Args, Parser, Subcommand, value_parser};
use std::path::PathBuf;
use std::time::Duration;

/// Othello by Monte Carlo tree search on the GPU.
#[derive(Parser)]
#[command(name = "othello")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Option<Command>,
    #[command(flatten)]
    pub options: Options,
}

#[derive(Args)]
pub struct Options {
    /// Playouts for each move or position [default: 20000]
    #[arg(long, global = true, value_name = "N")]
    #[arg(value_parser = value_parser!(u64).range(1..=250_000_000))]
    playouts: Option<u64>,
    /// Milliseconds for each move or position, instead of playouts
    #[arg(long, global = true, value_name = "MS")]
    millis: Option<u64>,
    /// The most nodes in the tree
    #[arg(long, global = true, default_value_t = 2_000_000, value_name = "N")]
    pub nodes: u32,
    /// Seeds the playouts [default: random]
    #[arg(long, global = true, value_name = "N")]
    pub seed: Option<u64>,
    /// Use the CPU engine even if there is a GPU
    #[arg(long, global = true)]
    pub cpu: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Watch the engine play itself (the default)
    Selfplay,
    /// Play against the engine
    Play {
        /// Take white, and let the engine begin
        #[arg(long)]
        white: bool,
    },
    /// Play a series of games against another player, with colours alternating
    Match {
        /// `cpu` for the CPU engine with the same limit, `random`, or a GTP engine's command line
        #[arg(long, default_value = "cpu", value_name = "OPPONENT")]
        against: String,
        /// How long a GTP engine may take over one answer
        #[arg(long, default_value_t = 60, value_name = "SECONDS")]
        #[arg(value_parser = value_parser!(u64).range(1..))]
        timeout: u64,
        /// How many games
        #[arg(long, default_value_t = 20, value_parser = value_parser!(u32).range(1..))]
        games: u32,
    },
    /// Speak the Go Text Protocol on standard input and output, for a front end
    Gtp,
    /// Count the leaves of the game tree; a pass is a ply, and a finished game is one leaf
    Perft {
        /// Plies from the opening, up to 15
        #[arg(value_parser = value_parser!(u32).range(..=15))]
        depth: u32,
    },
    /// Find the best move in each position of an OBF file
    Analyze {
        /// One position a line, with optional scores
        file: PathBuf,
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
    },
    /// Learn the evaluation's weights by self-play on the CPU
    Train {
        /// Where to write them; the engine is built with shaders/mcts/weights.bin
        file: PathBuf,
        /// How many games
        #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(1..))]
        games: u32,
    },
    /// Time both engines on the same game, and the allocator's share of the GPU engine's time
    Bench {
        /// How many times to play through the game
        #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
        rounds: u32,
    },
}

impl Options {
    /// clap's `conflicts_with` misses options on either side of the command.
    pub fn limit(&self) -> Outcome<Limit> {
        match (self.playouts, self.millis) {
            (playouts, None) => Ok(Limit::Playouts(playouts.unwrap_or(20_000))),
            (None, Some(millis)) => Ok(Limit::Time(Duration::from_millis(millis))),
            (Some(_), Some(_)) => Err("give --playouts or --millis, not both".into()),
        }
    }

    pub fn config(&self) -> Config {
        Config::default()
            .capacity(self.nodes)
            .seed(fastrand::u64(..))
    }

    pub fn engine(&self) -> Outcome<Engine> {
        let new = if self.cpu { Engine::cpu } else { Engine::new };
        let engine = new(self.config())?;
        if let Some(notice) = engine.notice() {
            eprintln!("othello: {notice}");
        }
        Ok(engine)
    }
}
