//! A person against the engine.

use crate::Outcome;
use crate::selfplay::{play_and_tell, result};
use banditalloc::mcts::{Color, Engine, Limit, Move, Position};
use std::io::{BufRead, Write};

pub fn run(
    engine: &Engine,
    limit: Limit,
    person: Color,
    mut input: impl BufRead,
    out: &mut impl Write,
) -> Outcome {
    writeln!(out, "You are {person:?}. Black is X and White is O.")?;
    while !engine.position().is_over() {
        let position = engine.position();
        if position.turn() != person {
            play_and_tell(engine, limit, out)?;
        } else if position.moves().eq([Move::PASS]) {
            writeln!(out, "You have no move, and pass.")?;
            engine.advance(Move::PASS)?;
        } else if let Some(play) = ask(&position, &mut input, out)? {
            engine.advance(play)?;
        } else {
            return Ok(writeln!(out, "\nThe game is left unfinished.")?);
        }
    }
    let end = engine.position();
    Ok(writeln!(out, "\n{end:#}\n{}", result(&end))?)
}

/// Asks until the answer is a legal move; `None` if the person leaves.
fn ask(
    position: &Position,
    input: &mut impl BufRead,
    out: &mut impl Write,
) -> Outcome<Option<Move>> {
    let legal: Vec<_> = position.moves().map(|play| play.to_string()).collect();
    writeln!(out, "\n{position:#}")?;
    loop {
        write!(out, "Your move ({}, or quit): ", legal.join(" "))?;
        out.flush()?;
        let mut line = Vec::new();
        let ended = input.read_until(b'\n', &mut line)? == 0;
        let answer = String::from_utf8_lossy(&line).trim().to_lowercase();
        if ended || ["quit", "q", "exit"].contains(&answer.as_str()) {
            return Ok(None);
        }
        match (answer.parse()).and_then(|play| position.play(play).map(|_| play)) {
            Ok(play) => return Ok(Some(play)),
            Err(cause) => writeln!(out, "{cause}. Try again.")?,
        }
    }
}
