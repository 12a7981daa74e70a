//! Othello against, or by, the GPU search engine. `docs/othello.md` is its manual.
//!
//! `cargo run --release --features mcts --example othello -- --help`

mod analyze;
mod bench;
mod contest;
mod play;
mod selfplay;

use banditalloc::mcts::{Color, Config, Engine, Limit, Position};
use clap::{Args, Parser, Subcommand, value_parser};
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

/// Othello by Monte Carlo tree search on the GPU.
#[derive(Parser)]
#[command(name = "othello")]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    options: Options,
}

#[derive(Args)]
struct Options {
    /// Playouts for each move or position
    #[arg(long, global = true, default_value_t = 20_000, value_name = "N")]
    #[arg(value_parser = value_parser!(u64).range(1..=250_000_000))]
    playouts: u64,
    /// Milliseconds for each move or position, instead of playouts
    #[arg(long, global = true, conflicts_with = "playouts", value_name = "MS")]
    millis: Option<u64>,
    /// The most nodes in the tree
    #[arg(long, global = true, default_value_t = 2_000_000, value_name = "N")]
    nodes: u32,
    /// Seeds the playouts [default: random]
    #[arg(long, global = true, value_name = "N")]
    seed: Option<u64>,
    /// Use the CPU engine even if there is a GPU
    #[arg(long, global = true)]
    cpu: bool,
}

#[derive(Subcommand)]
enum Command {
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
        /// The opponent
        #[arg(long, value_enum, default_value = "cpu")]
        against: contest::Opponent,
        /// How many games
        #[arg(long, default_value_t = 20, value_parser = value_parser!(u32).range(1..))]
        games: u32,
    },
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
    /// Time both engines on the same game, and the allocator's share of the GPU engine's time
    Bench {
        /// How many times to play through the game
        #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
        rounds: u32,
    },
}

impl Options {
    fn limit(&self) -> Limit {
        let time = |millis| Limit::Time(Duration::from_millis(millis));
        self.millis.map_or(Limit::Playouts(self.playouts), time)
    }

    fn config(&self) -> Config {
        Config::default()
            .capacity(self.nodes)
            .seed(fastrand::u64(..))
    }

    fn engine(&self) -> Outcome<Engine> {
        let new = if self.cpu { Engine::cpu } else { Engine::new };
        let engine = new(self.config())?;
        if let Some(notice) = engine.notice() {
            eprintln!("othello: {notice}");
        }
        Ok(engine)
    }
}

fn run(Cli { command, options }: Cli) -> Outcome {
    let (out, limit) = (&mut io::stdout(), options.limit());
    if let Some(seed) = options.seed {
        fastrand::seed(seed);
    }
    match command.unwrap_or(Command::Selfplay) {
        Command::Selfplay => selfplay::run(&options.engine()?, limit, out),
        Command::Play { white } => {
            let person = if white { Color::White } else { Color::Black };
            play::run(&options.engine()?, limit, person, io::stdin().lock(), out)
        }
        Command::Match { against, games } => {
            let rival = against.engine(options.config())?;
            contest::run(&options.engine()?, rival.as_ref(), limit, games, out)
        }
        Command::Perft { depth } => {
            let leaves = Position::START.perft(depth);
            Ok(writeln!(out, "leaves at depth {depth}: {leaves}")?)
        }
        Command::Analyze { file, json } => {
            let problems = analyze::read(&file)?;
            analyze::run(&options.engine()?, limit, &problems, json, out)
        }
        Command::Bench { .. } if options.cpu => Err("bench times both engines: drop --cpu".into()),
        Command::Bench { rounds } => bench::run(options.nodes, limit, rounds, out),
    }
}

fn main() -> ExitCode {
    let Err(error) = run(Cli::parse()) else {
        return ExitCode::SUCCESS;
    };
    // The reader has seen enough, as `head` does.
    if (error.downcast_ref()).is_some_and(|io: &io::Error| io.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    eprintln!("othello: {error}");
    ExitCode::FAILURE
}
