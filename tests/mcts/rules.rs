//! The bitboards of the CPU and of the shader against the naive model.

use crate::naive::{self, Board, assorted_positions, board_of};
use crate::support::{Kernel, bind, storage, submit};
use banditalloc::gpu::{read_buffer, wgpu::Device};
use banditalloc::mcts::{Move, Position};

const PERFT: [u64; 11] = [
    1, 4, 12, 56, 244, 1396, 8200, 55092, 390216, 3005288, 24571284,
];

/// Plays one square on each board, and then finds the moves.
const DRIVER: &str = "
struct Case { board: Board, moves: vec2<u32>, square: u32, result: i32 }
@group(0) @binding(0) var<storage, read_write> cases: array<Case>;

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3<u32>) {
    if id.x < arrayLength(&cases) {
        let board = game_play(cases[id.x].board, square_set(cases[id.x].square));
        cases[id.x].board = board;
        cases[id.x].moves = game_moves(board);
        cases[id.x].result = game_result(board);
    }
}";

#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct Case {
    board: Board,
    moves: u64,
    square: u32,
    result: i32,
}

impl Case {
    /// A case that leaves the board as it is.
    fn at([mover, waiter]: Board) -> Self {
        Self {
            board: [waiter, mover],
            moves: 0,
            square: 64,
            result: 0,
        }
    }

    fn children(self) -> impl Iterator<Item = Self> {
        let squares = (0..64).filter(move |square| self.moves >> square & 1 != 0);
        squares.map(move |square| Self { square, ..self })
    }
}

fn run(device: &Device, cases: &[Case]) -> Vec<Case> {
    let buffer = storage(device, size_of_val(cases) as u64);
    (device.queue()).write_buffer(&buffer, 0, bytemuck::cast_slice(cases));
    let source = [include_str!("../../shaders/mcts/othello.wgsl"), DRIVER].concat();
    let kernel = Kernel::new(device, &source, &[bind(0, &buffer)]);
    let workgroups = cases.len().div_ceil(64) as u32;
    submit(device, |encoder| kernel.record(encoder, workgroups));
    read_buffer(device, &buffer, 0..buffer.size()).unwrap()
}

fn expand(device: &Device, cases: &[Case]) -> Vec<Case> {
    let children: Vec<_> = cases.iter().flat_map(|case| case.children()).collect();
    run(device, &children)
}

pub fn cpu_moves_and_flips_equal_the_naive_model() {
    for position in assorted_positions() {
        let successor = |play: Move| (play.square(), board_of(&position.play(play).unwrap()));
        let found: Vec<_> = position.moves().map(successor).collect();
        assert_eq!(found, naive::successors(board_of(&position)), "{position}");
        assert_eq!(position.is_over(), found.is_empty());
    }
}

pub fn gpu_moves_and_flips_equal_the_naive_model(device: &Device) {
    let positions = assorted_positions();
    let cases: Vec<_> = positions.iter().map(board_of).map(Case::at).collect();
    let cases = run(device, &cases);
    let mut children = expand(device, &cases).into_iter();
    let (mut passes, mut ends) = (0, 0);
    for (position, case) in positions.iter().zip(cases) {
        let vacant = |square: &u8| (case.board[0] | case.board[1]) >> square & 1 == 0;
        let own = children.by_ref().take(case.moves.count_ones() as usize);
        let successor = |child: Case| (Some(child.square as u8).filter(vacant), child.board);
        let found: Vec<_> = own.map(successor).collect();
        assert_eq!(found, naive::successors(board_of(position)), "{position}");
        assert_eq!(case.result, position.lead().signum());
        passes += u32::from(matches!(found[..], [(None, _)]));
        ends += u32::from(found.is_empty());
    }
    assert!(passes > 50 && ends > 50, "{passes} passes, {ends} ends");
}

pub fn cpu_perft() {
    for (depth, leaves) in (0..).zip(PERFT) {
        assert_eq!(Position::START.perft(depth), leaves);
    }
}

pub fn gpu_perft(device: &Device) {
    let mut level = run(device, &[Case::at(board_of(&Position::START))]);
    // No game ends before the ninth ply.
    for (depth, leaves) in PERFT.into_iter().enumerate().take(10).skip(1) {
        let moves = level.iter().map(|case| u64::from(case.moves.count_ones()));
        assert_eq!(moves.sum::<u64>(), leaves, "depth {depth}");
        if depth < 9 {
            level = expand(device, &level);
        }
    }
}

pub fn positions_and_moves_survive_as_text() {
    for position in naive::random_game(&mut fastrand::Rng::with_seed(3)) {
        assert_eq!(position.to_string().parse(), Ok(position));
        for play in position.moves().chain([Move::PASS]) {
            assert_eq!(play.to_string().to_uppercase().parse(), Ok(play));
        }
    }
    let openings: Vec<_> = Position::START.moves().collect();
    assert_eq!(format!("{openings:?}"), "[d3, c4, f5, e6]");
    for text in ["", "a", "a0", "a9", "i1", "1a", "a11", "é1"] {
        assert!(text.parse::<Move>().is_err(), "{text}");
    }
}
