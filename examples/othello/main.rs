//! Othello against, or by, the GPU search engine. `docs/othello.md` is its manual.
//!
//! `cargo run --release --features mcts --example othello -- --help`

mod analyze;
mod bench;
mod cli;
mod contest;
mod gtp;
mod play;
mod rival;
mod selfplay;

use banditalloc::mcts::{self, Color, Position};
use clap::Parser;
use cli::{Cli, Command};
use indicatif::ProgressBar;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

fn run(Cli { command, options }: Cli) -> Outcome {
    let (out, limit) = (&mut io::stdout(), options.limit()?);
    if let Some(seed) = options.seed {
        fastrand::seed(seed);
    }
    match command.unwrap_or(Command::Selfplay) {
        Command::Selfplay => selfplay::run(&options.engine()?, limit, out),
        Command::Play { white } => {
            let person = if white { Color::White } else { Color::Black };
            play::run(&options.engine()?, limit, person, io::stdin().lock(), out)
        }
        Command::Match {
            against,
            timeout,
            games,
        } => {
            let timeout = Duration::from_secs(timeout);
            let mut opponent = contest::Opponent::new(&against, options.config(), timeout)?;
            contest::run(&options.engine()?, &mut opponent, limit, games, out)
        }
        Command::Gtp => gtp::run(&options.engine()?, limit, io::stdin().lock(), out),
        Command::Perft { depth } => {
            let leaves = Position::START.perft(depth);
            Ok(writeln!(out, "leaves at depth {depth}: {leaves}")?)
        }
        Command::Analyze { file, json } => {
            let problems = analyze::read(&file)?;
            analyze::run(&options.engine()?, limit, &problems, json, out)
        }
        Command::Train { file, games } => {
            let seed = options.seed.unwrap_or_else(|| fastrand::u64(..));
            train(&file, games, seed).map_err(|cause| format!("{}: {cause}", file.display()).into())
        }
        Command::Bench { .. } if options.cpu => Err("bench times both engines: drop --cpu".into()),
        Command::Bench { rounds } => bench::run(options.nodes, limit, rounds, out),
    }
}

fn train(file: &Path, games: u32, seed: u64) -> io::Result<()> {
    // A bad path fails at once, and an interrupted run leaves the old weights.
    File::options().append(true).create(true).open(file)?;
    let bar = ProgressBar::new(games.into());
    let weights = mcts::train(games, seed, || bar.inc(1));
    bar.finish_and_clear();
    std::fs::write(file, weights)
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
