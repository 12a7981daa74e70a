// The rules of Othello. This file stands alone.
//
// A set of squares is a vec2<u32>: a1 is bit 0 of x, and h8 is bit 31 of y. A move is a set of one
// square, and a pass is written as an occupied square. Nothing here branches or indexes an array
// within a ply, so that lanes in different games stay together.

struct Board {
    mover: vec2<u32>,
    waiter: vec2<u32>,
}

const NO_SQUARES = vec2(0u);
const INNER_FILES = vec2(0x7e7e7e7eu);

fn is_empty(squares: vec2<u32>) -> bool {
    return (squares.x | squares.y) == 0u;
}

fn count_squares(squares: vec2<u32>) -> u32 {
    let counts = countOneBits(squares);
    return counts.x + counts.y;
}

// The set of one square, from 0 to 63. It is empty for any other number.
fn square_set(square: u32) -> vec2<u32> {
    return select(NO_SQUARES, vec2(1u << (square & 31u)), vec2(square >> 5u) == vec2(0u, 1u));
}

// The lowest square of a set that is not empty.
fn first_square(squares: vec2<u32>) -> u32 {
    let zeros = countTrailingZeros(squares);
    return select(zeros.x, 32u + zeros.y, squares.x == 0u);
}

// Moves a set by 1 to 31 squares. Steps along a rank never cross between the two words.
fn shift(squares: vec2<u32>, by: u32, up: bool) -> vec2<u32> {
    let crossing = select(squares, NO_SQUARES, by <= 2u);
    let raised = (squares << vec2(by)) | vec2(0u, crossing.x >> (32u - by));
    let lowered = (squares >> vec2(by)) | vec2(crossing.y << (32u - by), 0u);
    return select(lowered, raised, up);
}

// The unbroken runs of `discs` that start next to `origins`, in one direction.
fn runs(origins: vec2<u32>, discs: vec2<u32>, step: u32, up: bool) -> vec2<u32> {
    let pairs = discs & shift(discs, step, up);
    var run = discs & shift(origins, step, up);
    run |= discs & shift(run, step, up);
    run |= pairs & shift(run, 2u * step, up);
    return run | (pairs & shift(run, 2u * step, up));
}

fn run_ends(origins: vec2<u32>, discs: vec2<u32>, step: u32) -> vec2<u32> {
    return shift(runs(origins, discs, step, true), step, true)
        | shift(runs(origins, discs, step, false), step, false);
}

fn placements(board: Board) -> vec2<u32> {
    let inner = board.waiter & INNER_FILES;
    let ends = run_ends(board.mover, inner, 1u) | run_ends(board.mover, inner, 7u)
        | run_ends(board.mover, board.waiter, 8u) | run_ends(board.mover, inner, 9u);
    return ends & ~(board.mover | board.waiter);
}

fn outflanked(placed: vec2<u32>, mover: vec2<u32>, discs: vec2<u32>, step: u32) -> vec2<u32> {
    let above = runs(placed, discs, step, true);
    let below = runs(placed, discs, step, false);
    return select(above, NO_SQUARES, is_empty(shift(above, step, true) & mover))
        | select(below, NO_SQUARES, is_empty(shift(below, step, false) & mover));
}

// The board after a legal move. An empty set passes too.
fn game_play(board: Board, chosen: vec2<u32>) -> Board {
    let placed = chosen & ~(board.mover | board.waiter);
    let inner = board.waiter & INNER_FILES;
    let flips = outflanked(placed, board.mover, inner, 1u) | outflanked(placed, board.mover, inner, 7u)
        | outflanked(placed, board.mover, board.waiter, 8u) | outflanked(placed, board.mover, inner, 9u);
    return Board(board.waiter ^ flips, board.mover | flips | placed);
}

// The legal moves: the placements, or else one pass, or none if the game is over.
fn game_moves(board: Board) -> vec2<u32> {
    let own = placements(board);
    let over = is_empty(placements(Board(board.waiter, board.mover)));
    let passing = square_set(first_square(board.mover | board.waiter));
    return select(own, select(passing, NO_SQUARES, over), is_empty(own));
}

fn game_empties(board: Board) -> u32 {
    return count_squares(~(board.mover | board.waiter));
}

// 1 if the mover has more discs, -1 if fewer, and otherwise 0.
fn game_result(board: Board) -> i32 {
    return sign(i32(count_squares(board.mover)) - i32(count_squares(board.waiter)));
}
