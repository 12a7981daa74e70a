//! The engine behind the Go Text Protocol, version 2, as Othello front ends use it.

use crate::Outcome;
use banditalloc::mcts::{Color, Engine, Limit, Move, Position, Report};
use std::io::{BufRead, Write};
use std::str::FromStr;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

const COMMANDS: [&str; 19] = [
    "protocol_version",
    "name",
    "version",
    "known_command",
    "list_commands",
    "quit",
    "list_games",
    "set_game",
    "boardsize",
    "clear_board",
    "komi",
    "play",
    "genmove",
    "reg_genmove",
    "undo",
    "showboard",
    "final_score",
    "time_settings",
    "time_left",
];

/// Answers commands until `quit` or the end of the input.
pub fn run(engine: &Engine, limit: Limit, input: impl BufRead, out: &mut impl Write) -> Outcome {
    let mut session = Session {
        engine,
        limit,
        history: Vec::new(),
        time_settings: None,
        clocks: [None; 2],
    };
    for line in input.split(b'\n') {
        let mut line = String::from_utf8_lossy(&line?).to_lowercase();
        line.retain(|c| c == '\t' || !(c.is_control() || c == '\u{feff}'));
        let uncommented = line.split('#').next().unwrap_or_default();
        let words: Vec<&str> = uncommented.split_whitespace().collect();
        let (id, words) = match &words[..] {
            [] => continue,
            [id, rest @ ..] if id.bytes().all(|byte| byte.is_ascii_digit()) => (*id, rest),
            all => ("", all),
        };
        match session.answer(words) {
            Ok(answer) => write!(out, "={id} {answer}\n\n")?,
            Err(cause) => write!(out, "?{id} {cause}\n\n")?,
        }
        out.flush()?;
        if words == ["quit"] {
            break;
        }
    }
    Ok(())
}

/// The time that a player has left, and for how many moves; zero stands for the rest of the game.
type Clock = (Duration, u32);

struct Session<'a> {
    engine: &'a Engine,
    limit: Limit,
    /// The position before each `play` and `genmove`.
    history: Vec<Position>,
    /// How each clock begins a game.
    time_settings: Option<Clock>,
    clocks: [Option<Clock>; 2],
}

impl Session<'_> {
    /// A command that is refused changes nothing.
    fn answer(&mut self, words: &[&str]) -> Outcome<String> {
        let position = self.engine.position();
        match *words {
            ["protocol_version"] => return Ok("2".into()),
            ["name"] => return Ok("banditalloc".into()),
            ["version"] => return Ok(env!("CARGO_PKG_VERSION").into()),
            ["known_command", name] => return Ok(COMMANDS.contains(&name).to_string()),
            ["list_commands"] => return Ok(COMMANDS.join("\n")),
            ["list_games"] => return Ok("Othello".into()),
            ["showboard"] => return Ok(format!("{:?} to move\n{position:#}", position.turn())),
            ["final_score"] => return final_score(&position),
            ["quit"] | ["set_game", "othello" | "reversi"] => {}
            ["set_game", ..] => return Err("unsupported game".into()),
            // Othello has no komi, but the protocol forbids refusing one.
            ["komi", komi] => drop(parse::<f64>(komi)?),
            ["boardsize", size] if parse::<u32>(size)? != 8 => {
                return Err("unacceptable size".into());
            }
            ["boardsize", _] | ["clear_board"] => {
                self.engine.set_position(Position::START)?;
                self.history.clear();
                self.clocks = [self.time_settings; 2];
            }
            ["play", color, play] => self.play(parse_color(color)?, parse(play)?)?,
            [command @ ("genmove" | "reg_genmove"), color] => {
                let color = parse_color(color)?;
                let play = self.choose(color)?;
                if self.engine.position() != position {
                    self.engine.set_position(position)?;
                }
                if command == "genmove" {
                    self.play(color, play)?;
                }
                let square = play.square().map(|_| play.to_string().to_uppercase());
                return Ok(square.unwrap_or("pass".into()));
            }
            ["undo"] => {
                (self.engine).set_position(self.history.pop().ok_or("cannot undo")?)?;
            }
            ["time_settings", main, period, moves] => {
                self.time_settings = match (seconds(main)?, seconds(period)?, parse(moves)?) {
                    // Both are ways to say that there is no limit.
                    (_, period, 0) if !period.is_zero() => None,
                    (Duration::ZERO, Duration::ZERO, _) => None,
                    (Duration::ZERO, period, moves) => Some((period, moves)),
                    (main, ..) => Some((main, 0)),
                };
                self.clocks = [self.time_settings; 2];
            }
            ["time_left", color, time, moves] => {
                self.clocks[parse_color(color)? as usize] = Some((seconds(time)?, parse(moves)?));
            }
            [name, ..] if COMMANDS.contains(&name) => return Err("syntax error".into()),
            _ => return Err("unknown command".into()),
        }
        Ok(String::new())
    }

    /// The position in which `color` moves next. Some front ends send passes, and others leave
    /// them out.
    fn turn_of(&self, color: Color) -> Option<Position> {
        let position = self.engine.position();
        match position.turn() == color || position.is_over() {
            true => Some(position),
            false => position.play(Move::PASS).ok(),
        }
    }

    fn play(&mut self, color: Color, play: Move) -> Outcome {
        let before = self.engine.position();
        let legal = |at: &Position| at.play(play).is_ok() || at.is_over() && play == Move::PASS;
        if self.turn_of(color).filter(legal).ok_or("illegal move")? != before {
            self.engine.advance(Move::PASS)?;
        }
        if !before.is_over() {
            self.engine.advance(play)?;
        }
        self.history.push(before);
        Ok(())
    }

    /// Searches for a move, after the other side's pass if that was left out.
    fn choose(&mut self, color: Color) -> Outcome<Move> {
        let refusal = || format!("it is {:?}'s turn", color.other());
        let position = self.turn_of(color).ok_or_else(refusal)?;
        if position != self.engine.position() {
            self.engine.advance(Move::PASS)?;
        }
        let empty = (position.discs(color) | position.discs(color.other())).count_zeros();
        // One share is kept in reserve.
        let share = |(time, moves): Clock| match moves {
            0 => time / (empty / 2 + 2),
            _ => time / moves.saturating_add(1),
        };
        let (clock, started) = (&mut self.clocks[color as usize], Instant::now());
        let report = search_within(self.engine, self.limit, clock.map_or(Duration::MAX, share))?;
        if let Some((time, 0)) = clock {
            // Not every front end sends `time_left`.
            *time = time.saturating_sub(started.elapsed());
        }
        Ok(report.best().unwrap_or(Move::PASS))
    }
}

fn search_within(engine: &Engine, limit: Limit, time: Duration) -> Outcome<Report> {
    std::thread::scope(|scope| {
        let (_searching, ended) = mpsc::channel::<()>();
        scope.spawn(move || {
            // A halt that comes before the search has begun is lost, so it is repeated.
            let mut wait = time;
            while ended.recv_timeout(wait) == Err(RecvTimeoutError::Timeout) {
                engine.halt();
                wait = Duration::from_millis(1);
            }
        });
        Ok(engine.search(limit)?)
    })
}

/// The winner gets the empty squares too, as in tournaments.
fn final_score(position: &Position) -> Outcome<String> {
    let [black, white] = [Color::Black, Color::White].map(|side| position.discs(side).count_ones());
    match black.cmp(&white) {
        _ if !position.is_over() => Err("cannot score".into()),
        std::cmp::Ordering::Greater => Ok(format!("B+{}", 64 - 2 * white)),
        std::cmp::Ordering::Less => Ok(format!("W+{}", 64 - 2 * black)),
        std::cmp::Ordering::Equal => Ok("0".into()),
    }
}

fn parse<T: FromStr>(word: &str) -> Outcome<T> {
    word.parse().map_err(|_| "syntax error".into())
}

fn parse_color(word: &str) -> Outcome<Color> {
    match word {
        "b" | "black" => Ok(Color::Black),
        "w" | "white" => Ok(Color::White),
        _ => Err("syntax error".into()),
    }
}

fn seconds(word: &str) -> Outcome<Duration> {
    Duration::try_from_secs_f64(parse(word)?).map_err(|_| "syntax error".into())
}
