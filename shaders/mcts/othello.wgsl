// The rules of Othello. This file stands alone, and the search knows the game only through
// `Board` and the `game_` functions.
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
const CORNERS = vec2(0x00000081u, 0x81000000u);
const BESIDE_CORNERS = vec2(0x00008142u, 0x42810000u);
const DIAGONAL_TO_CORNERS = vec2(0x00004200u, 0x00420000u);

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

// One step of a binary search. `at` is a bit's position, and how many set bits to pass after it.
fn narrow(word: u32, at: vec2<u32>, width: u32) -> vec2<u32> {
    let below = countOneBits((word >> at.x) & ((1u << width) - 1u));
    return select(at, vec2(at.x + width, at.y - below), at.y >= below);
}

// The square that has `rank` others of the set below it.
fn nth_square(squares: vec2<u32>, rank: u32) -> u32 {
    let low = countOneBits(squares.x);
    let upper = rank >= low;
    let word = select(squares.x, squares.y, upper);
    let byte = narrow(word, narrow(word, vec2(0u, rank - select(0u, low, upper)), 16u), 8u);
    let bit = narrow(word, narrow(word, narrow(word, byte, 4u), 2u), 1u);
    return bit.x + select(0u, 32u, upper);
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
    let passing = square_set(nth_square(board.mover | board.waiter, 0u));
    return select(own, select(passing, NO_SQUARES, over), is_empty(own));
}

// The sum of the moves' prior weights, which are from 1 to 7 each. Corners are usually good, and
// the squares that give them away bad.
fn game_weight(moves: vec2<u32>) -> u32 {
    return 3u * count_squares(moves) + 4u * count_squares(moves & CORNERS)
        - count_squares(moves & BESIDE_CORNERS) - 2u * count_squares(moves & DIAGONAL_TO_CORNERS);
}

// Steps a generator, and returns its 16 best bits.
fn random_bits(random: ptr<function, u32>) -> u32 {
    *random = *random * 747796405u + 2891336453u;
    return *random >> 16u;
}

fn random_square(squares: vec2<u32>, random: ptr<function, u32>) -> u32 {
    return nth_square(squares, (random_bits(random) * count_squares(squares)) >> 16u);
}

// Plays random moves to the end, in at most 130 turns. 2 if the mover wins, 1 for a draw, else 0.
fn game_playout(start: Board, random: ptr<function, u32>) -> u32 {
    var board = start;
    var swapped = false;
    var passes = 0u;
    loop {
        let moves = placements(board);
        board = game_play(board, moves & square_set(random_square(moves, random)));
        swapped = !swapped;
        passes = select(0u, passes + 1u, is_empty(moves));
        continuing {
            break if passes == 2u || is_empty(~(board.mover | board.waiter));
        }
    }
    let lead = i32(count_squares(board.mover)) - i32(count_squares(board.waiter));
    return u32(1 + sign(select(lead, -lead, swapped)));
}
