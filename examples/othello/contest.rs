//! A series of games against the CPU engine, a random mover or another program.

use crate::Outcome;
use crate::rival::Rival;
use crate::selfplay::print_diagnostics;
use banditalloc::mcts::{Color, Config, Engine, Limit, Move, Position};
use indicatif::{ProgressBar, ProgressStyle};
use std::cmp::Ordering;
use std::collections::HashSet;
use std::io::Write;
use std::time::Duration;

pub enum Opponent {
    Cpu(Engine),
    Random,
    Program(Rival),
}

impl Opponent {
    /// `name` is `cpu`, `random` or a command line.
    pub fn new(name: &str, config: Config, timeout: Duration) -> Outcome<Self> {
        Ok(match name {
            "cpu" => Self::Cpu(Engine::cpu(config)?),
            "random" => Self::Random,
            command_line => Self::Program(Rival::start(command_line, timeout)?),
        })
    }

    fn new_game(&mut self) -> Outcome {
        match self {
            Self::Cpu(engine) => Ok(engine.set_position(Position::START).map(drop)?),
            Self::Random => Ok(()),
            Self::Program(rival) => rival.new_game(),
        }
    }

    fn tell(&mut self, color: Color, play: Move) -> Outcome {
        match self {
            Self::Cpu(engine) => Ok(engine.advance(play).map(drop)?),
            Self::Random => Ok(()),
            Self::Program(rival) => rival.tell(color, play),
        }
    }

    /// Makes a move in an unfinished game; `None` is a resignation.
    fn play(&mut self, position: &Position, limit: Limit) -> Outcome<Option<Move>> {
        match self {
            Self::Cpu(engine) => Ok(engine.play(limit)?.0.best()),
            Self::Random => Ok(fastrand::choice(position.moves().collect::<Vec<_>>())),
            Self::Program(rival) => rival.choose(position),
        }
    }
}

/// Plays the games, and audits the tree after each.
pub fn run(
    engine: &Engine,
    opponent: &mut Opponent,
    limit: Limit,
    games: u32,
    out: &mut impl Write,
) -> Outcome {
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len} games, {msg}, {eta} left")?;
    let bar = ProgressBar::new(games.into()).with_style(style);
    let (mut wins, mut draws, mut losses) = (0, 0, 0);
    // Two players with little chance in them repeat their games, and the interval then misleads.
    let mut endings = HashSet::new();
    bar.set_message("+0 =0 -0");
    for (game, color) in (1..=games).zip([Color::Black, Color::White].into_iter().cycle()) {
        let result = play_game(engine, opponent, limit, color);
        match result.map_err(|cause| format!("game {game}: {cause}"))? {
            Ordering::Greater => wins += 1,
            Ordering::Equal => draws += 1,
            Ordering::Less => losses += 1,
        }
        endings.insert(engine.position());
        let audit = engine.audit()?;
        if !audit.is_clean() {
            return Err(format!("the tree is broken after game {game}: {audit:?}").into());
        }
        bar.set_message(format!("+{wins} ={draws} -{losses}"));
        bar.inc(1);
    }
    bar.finish_and_clear();

    print_diagnostics(&engine.diagnostics(), out)?;
    writeln!(out, "no game leaked a node")?;
    writeln!(out, "different final positions: {}", endings.len())?;
    let score = (f64::from(wins) + f64::from(draws) / 2.0) / f64::from(games);
    let [low, high] = wilson_interval(score, games).map(|bound| 100.0 * bound);
    Ok(writeln!(
        out,
        "{wins} wins, {draws} draws, {losses} losses: {:.1}% \
         (95% confidence interval {low:.1}% to {high:.1}%)",
        100.0 * score,
    )?)
}

/// How the engine, which plays `color`, compares with its opponent.
fn play_game(
    engine: &Engine,
    opponent: &mut Opponent,
    limit: Limit,
    color: Color,
) -> Outcome<Ordering> {
    engine.set_position(Position::START)?;
    opponent.new_game()?;
    loop {
        let position = engine.position();
        if position.is_over() {
            let count = |side| position.discs(side).count_ones();
            return Ok(count(color).cmp(&count(color.other())));
        } else if position.turn() == color {
            let play = engine.play(limit)?.0.best().ok_or("the game is over")?;
            opponent.tell(color, play)?;
        } else if let Some(play) = opponent.play(&position, limit)? {
            engine.advance(play)?;
        } else {
            return Ok(Ordering::Greater);
        }
    }
}

/// Wilson's 95% interval, which holds near 0% and 100% too. Draws make it a little too wide.
pub fn wilson_interval(score: f64, games: u32) -> [f64; 2] {
    let spread = 1.96_f64.powi(2) / f64::from(games);
    let margin = (spread * (score * (1.0 - score) + spread / 4.0)).sqrt();
    [-margin, margin].map(|side| ((score + spread / 2.0 + side) / (1.0 + spread)).clamp(0.0, 1.0))
}
