//! What the evaluation looks at. The trainer and `shaders/mcts/evaluate.wgsl` both take it from here.
//!
//! The squares of a pattern are the digits of a number in base 3: 0 for empty, 1 for the mover and 2
//! for the other side. That number picks an entry in the pattern's table, and the entries add up to
//! the mover's expected final lead in discs. An entry has a weight for each of four stages of a game.

use super::Move;

/// Each stands for its rotations and reflections too, which share its table.
const PATTERNS: [&str; 9] = [
    "a1 b1 c1 d1 e1 f1 g1 h1 b2",
    "a1 b1 c1 a2 b2 c2 a3 b3 c3",
    "a2 b2 c2 d2 e2 f2 g2 h2",
    "a3 b3 c3 d3 e3 f3 g3 h3",
    "a4 b4 c4 d4 e4 f4 g4 h4",
    "a1 b2 c3 d4 e5 f6 g7 h8",
    "b1 c2 d3 e4 f5 g6 h7",
    "c1 d2 e3 f4 g5 h6",
    "d1 e2 f3 g4 h5",
];

/// The first table is not a pattern's. Its index is the parity of the empty squares, then the mover's
/// and the other side's number of placements, up to 15 each.
const MOBILITY_ENTRIES: usize = 2 * 16 * 16;
/// The stages are at this many empty squares and every `STAGE_LENGTH` more, and blend in between.
pub(super) const LAST_STAGE: u32 = 6;
pub(super) const STAGE_LENGTH: u32 = 14;
/// A weight is stored as a signed byte, in which 127 is this many discs.
pub(super) const MAX_WEIGHT: u32 = 16;

/// A pattern in one of its places on the board.
pub(super) struct Feature {
    /// The first entry of its table.
    pub table: usize,
    /// The lowest digit comes first.
    pub squares: Vec<u8>,
}

/// All the features, and the number of entries in all the tables.
pub(super) fn features() -> (Vec<Feature>, usize) {
    let set = |squares: &[u8]| squares.iter().map(|square| 1 << square).sum::<u64>();
    let rotated = |square: u8| square % 8 * 8 + 7 - square / 8;
    let (mut features, mut table) = (Vec::<Feature>::new(), MOBILITY_ENTRIES);
    for pattern in PATTERNS {
        let square = |name: &str| name.parse::<Move>().expect("a pattern lists squares").0;
        let mut squares: Vec<u8> = pattern.split(' ').map(square).collect();
        for turn in 1..=8 {
            if (features.iter()).all(|known| set(&known.squares) != set(&squares)) {
                let squares = squares.clone();
                features.push(Feature { table, squares });
            }
            let reflection = if turn == 4 { 7 } else { 0 };
            (squares.iter_mut()).for_each(|square| *square = rotated(*square) ^ reflection);
        }
        table += 3_usize.pow(squares.len() as u32);
    }
    (features, table)
}

/// The shader's `pattern_weights`. It is written out, as a loop would have to load every square.
pub(super) fn wgsl() -> String {
    let mut body = String::new();
    for square in 0..64 {
        body += &format!("let digit{square} = digit(board, {square}u);\n");
    }
    for Feature { table, squares } in features().0 {
        let term = |(place, square)| format!(" + {}u * digit{square}", 3_u32.pow(place));
        let terms: String = (0..).zip(squares).map(term).collect();
        body += &format!("sum += entry({table}u{terms});\n");
    }
    format!(
        "fn pattern_weights(board: Board) -> vec4<f32> {{\nvar sum = vec4(0.0);\n{body}return sum;\n}}\n"
    )
}
