// What a playout learns about a new position: an estimate from learned weights, or near the end of
// the game its exact result. `src/mcts/patterns.rs` explains the weights and writes `pattern_weights`.

// Results are for the side to move.
const LOSS = 0u;
const DRAW = 1u;
const WIN = 2u;
const UNPROVEN = 3u;

// With this many empty squares or fewer, a position is solved, in under 8,000 loop turns.
const FINISH = 6u;
// A lead of this many discs is taken for odds of e to 1.
const LEAD_SCALE = 6.0;

// A hint is `cost << 6 | square` in 16 bits, so the lowest is the best. The cost is the other side's
// lead after that move, in quarters of a disc, plus EVEN.
const SQUARE_BITS = 6u;
const SQUARE_MASK = 63u;
const EVEN = 512.0;
const NO_HINTS = vec4(0xffffu);

struct Appraisal {
    proof: u32,
    // The mover's expected result, from 0 to 1.
    value: f32,
    // The four best moves, in order.
    hints: vec4<u32>,
}

// A texel is an entry. A texture unpacks its signed bytes for free, and lavapipe reads it faster.
@group(0) @binding(7) var weights: texture_2d<f32>;

fn entry(index: u32) -> vec4<f32> {
    return textureLoad(weights, vec2(index % WEIGHTS_WIDTH, index / WEIGHTS_WIDTH), 0);
}

fn digit(board: Board, square: u32) -> u32 {
    let word = square >> 5u;
    let bits = (vec2(board.mover[word], board.waiter[word]) >> vec2(square & 31u)) & vec2(1u);
    return bits.x + 2u * bits.y;
}

// The mover's expected final lead in discs.
fn expected_lead(board: Board) -> f32 {
    let own = min(count_squares(placements(board)), 15u);
    let other = min(count_squares(placements(Board(board.waiter, board.mover))), 15u);
    let left = game_empties(board);
    let sums = pattern_weights(board) + entry(left % 2u * 256u + own * 16u + other);
    let stage = clamp((f32(left) - f32(LAST_STAGE)) / f32(STAGE_LENGTH), 0.0, 3.0);
    let shares = max(1.0 - abs(stage - vec4(0.0, 1.0, 2.0, 3.0)), vec4(0.0));
    return select(f32(MAX_WEIGHT) * dot(sums, shares), 64.0 * f32(game_result(board)), own + other == 0u);
}

fn proven(result: i32) -> Appraisal {
    return Appraisal(u32(result + 1), 0.5 * f32(result + 1), NO_HINTS);
}

// Tries every move, and values the position by the best.
fn look_ahead(board: Board) -> Appraisal {
    var moves = game_moves(board);
    if is_empty(moves) {
        return proven(game_result(board));
    }
    var hints = NO_HINTS;
    loop {
        let square = first_square(moves);
        moves ^= square_set(square);
        let cost = EVEN + 4.0 * expected_lead(game_play(board, square_set(square)));
        let hint = (u32(clamp(round(cost), 0.0, 1000.0)) << SQUARE_BITS) | square;
        // An insertion into a sorted list, whose last item drops out.
        hints = min(hints, max(vec4(0u, hints.xyz), vec4(hint)));
        continuing {
            break if is_empty(moves);
        }
    }
    let deficit = (f32(hints.x >> SQUARE_BITS) - EVEN) / 4.0;
    return Appraisal(UNPROVEN, 1.0 / (1.0 + exp(deficit / LEAD_SCALE)), hints);
}

struct Frame {
    board: Board,
    untried: vec2<u32>,
    alpha: i32,
    beta: i32,
}

fn new_frame(board: Board, alpha: i32, beta: i32) -> Frame {
    let moves = game_moves(board);
    return Frame(board, moves, select(alpha, game_result(board), is_empty(moves)), beta);
}

// Alpha-beta search to the end of the game. WGSL has no recursion, so it keeps its own stack, with
// room for a pass before each placement.
fn solve(board: Board) -> Appraisal {
    var stack: array<Frame, 2u * FINISH>;
    var depth = 0u;
    var top = new_frame(board, -1, 1);
    loop {
        if !is_empty(top.untried) && top.alpha < top.beta {
            let chosen = square_set(first_square(top.untried));
            top.untried ^= chosen;
            stack[depth] = top;
            depth++;
            top = new_frame(game_play(top.board, chosen), -top.beta, -top.alpha);
        } else if depth > 0u {
            let result = -top.alpha;
            depth--;
            top = stack[depth];
            top.alpha = max(top.alpha, result);
        } else {
            break;
        }
    }
    return proven(top.alpha);
}

fn appraise(board: Board) -> Appraisal {
    if game_empties(board) <= FINISH {
        return solve(board);
    }
    return look_ahead(board);
}
