//! A series of games against the CPU engine or a random mover.

use crate::Outcome;
use crate::selfplay::print_diagnostics;
use banditalloc::mcts::{Color, Config, Engine, Limit, Position};
use indicatif::{ProgressBar, ProgressStyle};
use std::io::Write;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Opponent {
    /// The CPU engine, with the same limit
    Cpu,
    /// Any legal move
    Random,
}

impl Opponent {
    pub fn engine(self, config: Config) -> Outcome<Option<Engine>> {
        Ok(match self {
            Self::Cpu => Some(Engine::cpu(config)?),
            Self::Random => None,
        })
    }
}

/// Plays against `rival`, or random moves if there is none, and audits the tree after each game.
pub fn run(
    engine: &Engine,
    rival: Option<&Engine>,
    limit: Limit,
    games: u32,
    out: &mut impl Write,
) -> Outcome {
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len} games, {msg}, {eta} left")?;
    let bar = ProgressBar::new(games.into()).with_style(style);
    let (mut wins, mut draws, mut losses) = (0, 0, 0);
    bar.set_message("+0 =0 -0");
    for (game, color) in (1..=games).zip([Color::Black, Color::White].into_iter().cycle()) {
        let end = play_game(engine, rival, limit, color)?;
        match (end.discs(color).count_ones()).cmp(&end.discs(color.other()).count_ones()) {
            std::cmp::Ordering::Greater => wins += 1,
            std::cmp::Ordering::Equal => draws += 1,
            std::cmp::Ordering::Less => losses += 1,
        }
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
    let score = (f64::from(wins) + f64::from(draws) / 2.0) / f64::from(games);
    let [low, high] = wilson_interval(score, games).map(|bound| 100.0 * bound);
    Ok(writeln!(
        out,
        "{wins} wins, {draws} draws, {losses} losses: {:.1}% \
         (95% confidence interval {low:.1}% to {high:.1}%)",
        100.0 * score,
    )?)
}

fn play_game(
    engine: &Engine,
    rival: Option<&Engine>,
    limit: Limit,
    color: Color,
) -> Outcome<Position> {
    let engines = || std::iter::once(engine).chain(rival);
    let mut position = Position::START;
    engines().try_for_each(|engine| engine.set_position(position).map(drop))?;
    loop {
        let mover = (position.turn() == color).then_some(engine).or(rival);
        let play = match mover {
            Some(mover) => mover.search(limit)?.best(),
            None => fastrand::choice(position.moves().collect::<Vec<_>>()),
        };
        let Some(play) = play else {
            return Ok(position);
        };
        position = position.play(play)?;
        engines().try_for_each(|engine| engine.advance(play).map(drop))?;
    }
}

/// Wilson's 95% interval, which holds near 0% and 100% too. Draws make it a little too wide.
pub fn wilson_interval(score: f64, games: u32) -> [f64; 2] {
    let spread = 1.96_f64.powi(2) / f64::from(games);
    let margin = (spread * (score * (1.0 - score) + spread / 4.0)).sqrt();
    [-margin, margin].map(|side| ((score + spread / 2.0 + side) / (1.0 + spread)).clamp(0.0, 1.0))
}
