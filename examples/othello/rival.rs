//! Another program as the opponent, over the Go Text Protocol.

use crate::Outcome;
use banditalloc::mcts::{Color, Move, Position};
use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::time::{Duration, Instant};

/// No answer of a sound engine is this long.
const MAX_ANSWER: usize = 1 << 16;
/// How long an engine gets to exit by itself.
const GRACE: Duration = Duration::from_secs(1);

/// A running engine, which ends when this is dropped.
pub struct Rival {
    command_line: String,
    process: Child,
    lines: Receiver<String>,
    timeout: Duration,
}

impl Rival {
    /// The command line is split as a POSIX shell would, but no shell runs it.
    pub fn start(command_line: &str, timeout: Duration) -> Outcome<Self> {
        let refusal = |cause: &str| format!("cannot start the engine `{command_line}`: {cause}");
        let words = shlex::split(command_line).ok_or_else(|| refusal("a quote is not closed"))?;
        let (program, arguments) = words.split_first().ok_or_else(|| refusal("it is empty"))?;
        let mut process = (Command::new(program).args(arguments))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .map_err(|cause| refusal(&cause.to_string()))?;

        // A pipe cannot be read with a time-out, but a channel can.
        let mut output = BufReader::new(process.stdout.take().expect("it is piped"));
        let (sender, lines) = sync_channel(1);
        std::thread::spawn(move || {
            loop {
                let (mut line, mut capped) = (Vec::new(), (&mut output).take(MAX_ANSWER as u64));
                let ended = !matches!(capped.read_until(b'\n', &mut line), Ok(1..));
                if ended || sender.send(String::from_utf8_lossy(&line).into()).is_err() {
                    return;
                }
            }
        });
        let mut rival = Self {
            command_line: command_line.into(),
            process,
            lines,
            timeout,
        };
        // Only an engine that plays several games has to know this command.
        let _ = rival.ask("set_game Othello")?;
        rival.require("boardsize 8")?;
        Ok(rival)
    }

    pub fn new_game(&mut self) -> Outcome {
        self.require("clear_board").map(drop)
    }

    pub fn tell(&mut self, color: Color, play: Move) -> Outcome {
        let command = format!("play {} {play}", name(color));
        match play {
            // Some engines need to hear of a pass. Others, like GRhino, have made it and refuse.
            Move::PASS => self.ask(&command).map(drop),
            _ => self.require(&command).map(drop),
        }
    }

    /// Has the engine make a legal move; `None` if it resigns.
    pub fn choose(&mut self, position: &Position) -> Outcome<Option<Move>> {
        if position.moves().eq([Move::PASS]) {
            self.tell(position.turn(), Move::PASS)?;
            return Ok(Some(Move::PASS));
        }
        let answer = self.require(&format!("genmove {}", name(position.turn())))?;
        match answer.parse() {
            Ok(play) if position.play(play).is_ok() => Ok(Some(play)),
            _ if answer.eq_ignore_ascii_case("resign") => Ok(None),
            _ => self.fault(format!("played {answer:?}, an illegal move in {position}")),
        }
    }

    fn require(&mut self, command: &str) -> Outcome<String> {
        (self.ask(command)?).or_else(|cause| self.fault(format!("refused `{command}`: {cause}")))
    }

    /// The engine's answer, or its reason for refusing.
    fn ask(&mut self, command: &str) -> Outcome<Result<String, String>> {
        // If the engine has gone, the end of its output says so below.
        let _ = self.send(command);
        let (started, mut answer) = (Instant::now(), String::new());
        loop {
            let left = self.timeout.checked_sub(started.elapsed());
            let line = left.map_or(Err(RecvTimeoutError::Timeout), |left| {
                self.lines.recv_timeout(left)
            });
            match line {
                Ok(line) if !line.trim().is_empty() => answer += &line,
                Ok(_) if answer.is_empty() => continue,
                Ok(_) => break,
                Err(RecvTimeoutError::Timeout) => {
                    let limit = self.timeout;
                    return self.fault(format!(
                        "did not answer `{command}` within {limit:?}; --timeout allows more"
                    ));
                }
                Err(RecvTimeoutError::Disconnected) => {
                    let end = self.wait().unwrap_or("it closed its output".into());
                    return self.fault(format!("ended before it answered `{command}` ({end})"));
                }
            }
            // Some engines print a banner or a board between their answers.
            if !answer.starts_with(['=', '?']) {
                answer.clear();
            } else if answer.len() >= MAX_ANSWER {
                return self.fault(format!("answered `{command}` with 64 KiB or more"));
            }
        }
        let text = answer[1..].trim().to_owned();
        Ok(if answer.starts_with('=') {
            Ok(text)
        } else {
            Err(text)
        })
    }

    fn send(&mut self, command: &str) -> std::io::Result<()> {
        let input = self.process.stdin.as_mut().expect("it is piped");
        input.write_all(format!("{command}\n").as_bytes())
    }

    /// How the process ended, if it does so soon.
    fn wait(&mut self) -> Option<String> {
        let started = Instant::now();
        while started.elapsed() < GRACE.min(self.timeout) {
            match self.process.try_wait().ok()? {
                Some(status) => return Some(status.to_string()),
                None => std::thread::sleep(Duration::from_millis(2)),
            }
        }
        None
    }

    fn fault<T>(&self, what: String) -> Outcome<T> {
        Err(format!("the engine `{}` {what}", self.command_line).into())
    }
}

impl Drop for Rival {
    fn drop(&mut self) {
        let _ = self.send("quit");
        self.process.stdin = None;
        if self.wait().is_none() && self.process.kill().is_ok() {
            let _ = self.process.wait();
        }
    }
}

fn name(color: Color) -> &'static str {
    match color {
        Color::Black => "black",
        Color::White => "white",
    }
}
