//! The rules of Othello on the CPU.

use super::Error;
use std::fmt;
use std::str::FromStr;

/// One of the two players.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Color {
    /// `X`, who moves first.
    Black,
    /// `O`.
    White,
}

impl Color {
    /// The opponent.
    pub fn other(self) -> Self {
        match self {
            Self::Black => Self::White,
            Self::White => Self::Black,
        }
    }

    fn symbol(self) -> char {
        match self {
            Self::Black => 'X',
            Self::White => 'O',
        }
    }
}

/// A square from `a1` to `h8`, or `pass`. It is parsed in either case.
///
/// ```
/// let corner: banditalloc::mcts::Move = "H8".parse()?;
/// assert_eq!((corner.square(), corner.to_string()), (Some(63), "h8".into()));
/// # Ok::<(), banditalloc::mcts::Error>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Move(pub(super) u8);

impl Move {
    /// The only move of a player who cannot place a disc while the opponent can.
    pub const PASS: Self = Self(64);

    /// 0 for a1, 1 for b1 and so on to 63 for h8; `None` for a pass.
    pub fn square(self) -> Option<u8> {
        (self != Self::PASS).then_some(self.0)
    }
}

impl FromStr for Move {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text.trim().to_ascii_lowercase().as_bytes() {
            b"pass" | b"pa" | b"ps" => Ok(Self::PASS),
            &[file @ b'a'..=b'h', rank @ b'1'..=b'8'] => Ok(Self((rank - b'1') * 8 + file - b'a')),
            _ => Err(Error::Invalid(format!(
                "{:?} is not a move: write a square from a1 to h8, or pass",
                text.trim()
            ))),
        }
    }
}

impl fmt::Display for Move {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.square() {
            Some(at) => f.pad(&format!("{}{}", char::from(b'a' + at % 8), at / 8 + 1)),
            None => f.pad("pass"),
        }
    }
}

impl fmt::Debug for Move {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The discs, and whose turn it is.
///
/// As text it is 64 squares from a1, b1 to h8 (`X` black, `O` white, `-` empty), a space and the
/// side to move. `{:#}` draws the board instead.
///
/// ```
/// use banditalloc::mcts::{Color, Position};
///
/// let position = Position::START.play("d3".parse()?)?;
/// assert_eq!(position.discs(Color::Black).count_ones(), 4);
/// assert_eq!(position.to_string().parse(), Ok(position));
/// assert_eq!(Position::START.perft(3), 56);
/// # Ok::<(), banditalloc::mcts::Error>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Position {
    pub(super) mover: u64,
    pub(super) waiter: u64,
    turn: Color,
}

const INNER_FILES: u64 = 0x7e7e_7e7e_7e7e_7e7e;
/// The step of each line, and the squares on it that can be outflanked without wrapping around.
const LINES: [(u32, u64); 4] = [
    (1, INNER_FILES),
    (7, INNER_FILES),
    (8, !0),
    (9, INNER_FILES),
];

/// The unbroken runs of `discs` that start next to `origins`, and the squares one step on.
#[inline(always)]
fn runs(origins: u64, discs: u64, step: u32, shift: fn(u64, u32) -> u64) -> (u64, u64) {
    let pairs = discs & shift(discs, step);
    let mut run = discs & shift(origins, step);
    run |= discs & shift(run, step);
    run |= pairs & shift(run, 2 * step);
    run |= pairs & shift(run, 2 * step);
    (run, shift(run, step))
}

impl Position {
    /// The opening position.
    pub const START: Self = Self {
        mover: 1 << 28 | 1 << 35,
        waiter: 1 << 27 | 1 << 36,
        turn: Color::Black,
    };

    /// The side to move.
    pub fn turn(&self) -> Color {
        self.turn
    }

    /// One player's discs, with a bit for each [`Move::square`].
    pub fn discs(&self, color: Color) -> u64 {
        match color == self.turn {
            true => self.mover,
            false => self.waiter,
        }
    }

    /// How many more discs the side to move has than the other.
    pub fn lead(&self) -> i32 {
        self.mover.count_ones() as i32 - self.waiter.count_ones() as i32
    }

    /// Whether neither side can place a disc.
    pub fn is_over(&self) -> bool {
        self.placements() == 0 && self.after(Move::PASS).placements() == 0
    }

    /// The legal moves in order: the placements, or else a pass, or none if the game is over.
    pub fn moves(&self) -> impl Iterator<Item = Move> + use<> {
        let mut left = self.move_set();
        std::iter::from_fn(move || {
            let square = (left != 0).then(|| left.trailing_zeros())?;
            left &= left - 1;
            Some(Move(square as u8))
        })
    }

    /// The position after a move.
    ///
    /// # Errors
    /// If the move is not legal.
    pub fn play(&self, play: Move) -> Result<Self, Error> {
        let legal = self.move_set() >> play.0 & 1 != 0;
        (legal.then(|| self.after(play))).ok_or(Error::IllegalMove(play))
    }

    /// The leaves of the game tree `depth` plies down. A pass is a ply, and a finished game is one
    /// leaf. Each ply takes about nine times as long as the last.
    pub fn perft(&self, depth: u32) -> u64 {
        let leaves = match depth {
            0 => 1,
            1 => self.move_set().count_ones().into(),
            _ => (self.moves().map(|play| self.after(play).perft(depth - 1))).sum(),
        };
        leaves.max(1)
    }

    pub(super) fn empties(&self) -> u32 {
        (self.mover | self.waiter).count_zeros()
    }

    /// A bit for each legal move, where bit 64 is the pass.
    pub(super) fn move_set(&self) -> u128 {
        match self.placements() {
            0 => u128::from(self.after(Move::PASS).placements() != 0) << Move::PASS.0,
            placements => placements.into(),
        }
    }

    #[inline]
    pub(super) fn placements(&self) -> u64 {
        let mut ends = 0;
        for (step, inner) in LINES {
            ends |= runs(self.mover, self.waiter & inner, step, u64::wrapping_shl).1;
            ends |= runs(self.mover, self.waiter & inner, step, u64::wrapping_shr).1;
        }
        ends & !(self.mover | self.waiter)
    }

    /// The position after a move that is known to be legal.
    #[inline]
    pub(super) fn after(&self, play: Move) -> Self {
        let placed = play.square().map_or(0, |square| 1 << square);
        let outflanked = |(run, ends): (u64, u64)| if ends & self.mover != 0 { run } else { 0 };
        let mut flips = 0;
        for (step, inner) in LINES {
            flips |= outflanked(runs(placed, self.waiter & inner, step, u64::wrapping_shl));
            flips |= outflanked(runs(placed, self.waiter & inner, step, u64::wrapping_shr));
        }
        Self {
            mover: self.waiter ^ flips,
            waiter: self.mover | flips | placed,
            turn: self.turn.other(),
        }
    }

    fn symbol(&self, square: u32) -> char {
        let holds = |color: &Color| self.discs(*color) >> square & 1 != 0;
        let owner = [Color::Black, Color::White].into_iter().find(holds);
        owner.map_or('-', Color::symbol)
    }
}

fn parse_disc(symbol: char) -> Result<Option<Color>, ()> {
    match symbol.to_ascii_uppercase() {
        'X' | '*' => Ok(Some(Color::Black)),
        'O' => Ok(Some(Color::White)),
        '-' | '.' => Ok(None),
        _ => Err(()),
    }
}

impl FromStr for Position {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let invalid = |cause: String| Err(Error::Invalid(cause));
        let mut words = text.split_whitespace();
        let board = words.next().unwrap_or_default();
        let mut discs = Vec::new();
        for (number, symbol) in (1..).zip(board.chars()) {
            let Ok(disc) = parse_disc(symbol) else {
                return invalid(format!("square {number} is {symbol:?}, not X, O or -"));
            };
            discs.push(disc);
        }
        if discs.len() != 64 {
            return invalid(format!("the board has {} squares, not 64", discs.len()));
        }
        let Some(side) = words.next() else {
            return invalid("the side to move, X or O, is missing after the board".into());
        };
        let Ok(Ok(Some(turn))) = side.parse().map(parse_disc) else {
            return invalid(format!("the side to move is {side:?}, not X or O"));
        };
        if let Some(extra) = words.next() {
            return invalid(format!("{extra:?} follows the side to move with no ';'"));
        }
        let set = |color| {
            let add = |set, &disc| set << 1 | u64::from(disc == Some(color));
            discs.iter().rev().fold(0, add)
        };
        Ok(Self {
            mover: set(turn),
            waiter: set(turn.other()),
            turn,
        })
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !f.alternate() {
            (0..64).try_for_each(|square| write!(f, "{}", self.symbol(square)))?;
            return write!(f, " {}", self.turn.symbol());
        }
        write!(f, "  a b c d e f g h")?;
        for rank in 0..8 {
            write!(f, "\n{}", rank + 1)?;
            (0..8).try_for_each(|file| write!(f, " {}", self.symbol(rank * 8 + file)))?;
        }
        Ok(())
    }
}

impl fmt::Debug for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self}")
    }
}
