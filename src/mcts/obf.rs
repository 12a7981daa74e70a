//! Reading positions in OBF, the format of the French Othello Federation's problems.

use super::{Error, Move, Position};

/// One line of an OBF file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Problem {
    /// The number of the line, from 1.
    pub line: usize,
    /// The position.
    pub position: Position,
    /// Moves, and the mover's final disc difference after each under perfect play. The file may
    /// list all of them, the best few or none.
    pub scores: Vec<(Move, i32)>,
}

impl Problem {
    /// Whether a move keeps the win, draw or loss of the best one. `None` if the scores do not
    /// tell: there are none, or the move is not listed and may be as good as the worst that is.
    pub fn keeps_result(&self, play: Move) -> Option<bool> {
        let results = || self.scores.iter().map(|(_, score)| score.signum());
        let (best, worst) = (results().max()?, results().min()?);
        match self.scores.iter().find(|(listed, _)| *listed == play) {
            Some((_, score)) => Some(score.signum() == best),
            None if best < 0 => Some(true),
            None => (worst < best).then_some(false),
        }
    }
}

/// Reads an OBF file. A line is a [`Position`], then `;` and any number of `MOVE:SCORE;`.
///
/// The file may be UTF-8, UTF-16 or UTF-32, with any line ends and in either case. Blank lines are
/// skipped, and `%`, `#` and `//` begin comments.
///
/// ```
/// use banditalloc::mcts::{Position, read_obf};
///
/// let file = format!("% The opening\r\n{}; D3:+0;\r\n", Position::START);
/// let problems = read_obf(file.as_bytes())?;
/// assert_eq!((problems[0].line, problems[0].position), (2, Position::START));
/// # Ok::<(), banditalloc::mcts::Error>(())
/// ```
///
/// # Errors
/// [`Error::Obf`] for the first bad line.
pub fn read_obf(file: &[u8]) -> Result<Vec<Problem>, Error> {
    let text = decode(file).replace("\r\n", "\n");
    // DOS programs end a file with Ctrl-Z.
    let lines = text.trim_end_matches('\x1a').split(['\n', '\r']);
    let mut problems = Vec::new();
    for (line, content) in (1..).zip(lines) {
        let comment = ["%", "#", "//"]
            .iter()
            .filter_map(|mark| content.find(mark));
        let content = &content[..comment.min().unwrap_or(content.len())];
        // Joining files leaves their byte-order marks in the middle.
        let content = content.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        if !content.is_empty() {
            problems.push(read_line(line, content).map_err(|cause| Error::Obf {
                line,
                cause: cause.to_string(),
            })?);
        }
    }
    Ok(problems)
}

/// Only comments can hold anything but ASCII, so what cannot be decoded is replaced: in a comment
/// it does no harm, and elsewhere it is refused with its line.
fn decode(file: &[u8]) -> String {
    let (width, big_endian) = match file {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => (4, false),
        [0, 0, ..] => (4, true),
        [0xff, 0xfe, ..] | [_, 0, ..] => (2, false),
        [0xfe, 0xff, ..] | [0, ..] => (2, true),
        _ => return String::from_utf8_lossy(file).into_owned(),
    };
    let character = |unit: &[u8]| {
        let append = |code, &byte| code << 8 | u32::from(byte);
        let code = match big_endian {
            true => unit.iter().fold(0, append),
            false => unit.iter().rev().fold(0, append),
        };
        char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER)
    };
    file.chunks(width).map(character).collect()
}

fn read_line(line: usize, content: &str) -> Result<Problem, Error> {
    let mut items = content.split(';').map(str::trim);
    let position: Position = items.next().unwrap_or_default().parse()?;
    let mut scores = Vec::new();
    for item in items.filter(|item| !item.is_empty()) {
        let invalid = |cause| Error::Invalid(format!("{item:?} {cause}"));
        let (play, score) = (item.split_once(':')).ok_or_else(|| invalid("is not MOVE:SCORE"))?;
        let play = play.parse()?;
        position.play(play)?;
        let score = score.trim().replace('\u{2212}', "-").parse().ok();
        let score = score.filter(|score| (-64..=64).contains(score));
        let score = score.ok_or_else(|| invalid("needs a whole score from -64 to +64"))?;
        if scores.iter().any(|&(listed, _)| listed == play) {
            return Err(invalid("scores its move a second time"));
        }
        scores.push((play, score));
    }
    Ok(Problem {
        line,
        position,
        scores,
    })
}
