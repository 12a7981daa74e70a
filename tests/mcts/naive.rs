//! Othello on an array, square by square, and positions to test with.

use banditalloc::mcts::{Move, Position};
use fastrand::Rng;

/// The mover's discs and the other side's.
pub type Board = [u64; 2];

pub fn board_of(position: &Position) -> Board {
    [position.turn(), position.turn().other()].map(|side| position.discs(side))
}

/// The board for the next mover after a disc goes on `square`; `None` if that is not legal.
pub fn place(board: Board, square: u8) -> Option<Board> {
    let owner = |at: usize| (0..2).find(|&side| board[side] >> at & 1 != 0);
    let mut cells: [Option<usize>; 64] = std::array::from_fn(owner);
    let mut flips = Vec::new();
    for (across, down) in (0..9).map(|way| (way % 3 - 1, way / 3 - 1)) {
        let (file, rank) = (i32::from(square % 8), i32::from(square / 8));
        let ray = (1..8).map(|steps| (file + steps * across, rank + steps * down));
        let ray = ray.take_while(|(file, rank)| (0..8).contains(file) && (0..8).contains(rank));
        let ray: Vec<_> = ray.map(|(file, rank)| (rank * 8 + file) as usize).collect();
        let run = ray.iter().take_while(|&&at| cells[at] == Some(1)).count();
        if ray.get(run).is_some_and(|&at| cells[at] == Some(0)) {
            flips.extend_from_slice(&ray[..run]);
        }
    }
    if flips.is_empty() || cells[usize::from(square)].is_some() {
        return None;
    }
    for at in flips.into_iter().chain([square.into()]) {
        cells[at] = Some(0);
    }
    let set = |side| {
        (0..64)
            .filter(|&at| cells[at] == Some(side))
            .map(|at| 1 << at)
            .sum()
    };
    Some([1, 0].map(set))
}

/// Each legal move's square, or `None` for a pass, and where it leads.
pub fn successors(board: Board) -> Vec<(Option<u8>, Board)> {
    let placements = |board| -> Vec<_> {
        let successor = |square| Some((Some(square), place(board, square)?));
        (0..64).filter_map(successor).collect()
    };
    let (own, passed) = (placements(board), [board[1], board[0]]);
    match own.is_empty() && !placements(passed).is_empty() {
        true => vec![(None, passed)],
        false => own,
    }
}

/// The positions of a random game, from the first to the last.
pub fn random_game(rng: &mut Rng) -> Vec<Position> {
    let next = |position: &Position| {
        let play = rng.choice(position.moves().collect::<Vec<_>>())?;
        Some(position.play(play).unwrap())
    };
    std::iter::successors(Some(Position::START), next).collect()
}

/// Over 5,000 positions: from games, and scattered at every density as no game would leave them.
pub fn assorted_positions() -> Vec<Position> {
    let mut rng = Rng::with_seed(1);
    let mut positions: Vec<_> = (0..50).flat_map(|_| random_game(&mut rng)).collect();
    for _ in 0..2_500 {
        let (filled, black) = (rng.f32(), rng.f32());
        let disc = |_| match (rng.f32() < filled, rng.f32() < black) {
            (false, _) => '-',
            (true, true) => 'X',
            (true, false) => 'O',
        };
        let board: String = (0..64).map(disc).collect();
        positions.push(format!("{board} X").parse().unwrap());
    }
    positions
}

/// A position whose first squares are these, with the rest empty.
pub fn sparse(squares: &str, side: char) -> Position {
    format!("{squares:-<64} {side}").parse().unwrap()
}

/// The mover's result under perfect play: 1, 0 or -1.
pub fn solve(position: &Position) -> i32 {
    let mut best = None;
    for play in position.moves() {
        if best != Some(1) {
            best = best.max(Some(result_of(position, play)));
        }
    }
    best.unwrap_or(position.lead().signum())
}

pub fn empties(position: &Position) -> u32 {
    board_of(position).iter().sum::<u64>().count_zeros()
}

pub fn result_of(position: &Position, play: Move) -> i32 {
    -solve(&position.play(play).unwrap())
}
