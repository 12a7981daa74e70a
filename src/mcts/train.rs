//! Learning the evaluation's weights from self-play, by temporal differences.

use super::patterns::{self, Feature, LAST_STAGE, MAX_WEIGHT, STAGE_LENGTH};
use super::{Move, Position};
use fastrand::Rng;
use std::array::from_fn;

/// The share of moves that are random, since a search evaluates the positions after bad moves too.
const RANDOM_MOVES: f32 = 0.1;
/// How much of a position's target comes from later in the game than the next move.
const LAMBDA: f32 = 0.7;
/// The learning rate falls from this to zero.
const FIRST_RATE: f32 = 0.006;
/// Room for every feature, in whole vectors.
const LANES: usize = 40;

/// Learns the weights of the GPU engine's evaluation from nothing, in `games` games against itself
/// on the calling thread. It calls `progress` after each game. One seed always gives one result.
///
/// The engine is built with such a result, the file `shaders/mcts/weights.bin`.
///
/// ```
/// let weights = banditalloc::mcts::train(10, 1, || {});
/// assert!(weights.iter().any(|&weight| weight != 0));
/// ```
pub fn train(games: u32, seed: u64, mut progress: impl FnMut()) -> Vec<u8> {
    let (mut model, mut rng) = (Model::new(), Rng::with_seed(seed));
    for game in 0..games {
        model.learn_from_a_game(FIRST_RATE * (1.0 - game as f32 / games as f32), &mut rng);
        progress();
    }
    let byte = |weight: &f32| (weight * 127.0 / MAX_WEIGHT as f32).round() as i8 as u8;
    model.entries.as_flattened().iter().map(byte).collect()
}

struct Model {
    features: Vec<Feature>,
    /// What a digit of 1 on each square adds to each feature's number.
    place_values: [[u16; LANES]; 64],
    entries: Vec<[f32; 4]>,
}

impl Model {
    fn new() -> Self {
        let (features, entries) = patterns::features();
        let mut place_values = [[0; LANES]; 64];
        for (lane, feature) in features.iter().enumerate() {
            for (place, &square) in (0..).zip(&feature.squares) {
                place_values[usize::from(square)][lane] = 3_u16.pow(place);
            }
        }
        Self {
            features,
            place_values,
            entries: vec![[0.0; 4]; entries],
        }
    }

    /// Plays the moves that look best, and then teaches each position what came of it.
    fn learn_from_a_game(&mut self, rate: f32, rng: &mut Rng) {
        let (mut position, mut history) = (Position::START, Vec::new());
        while position.empties() > LAST_STAGE && !position.is_over() {
            let value = |play| (play, -self.evaluate(&position.after(play)));
            let options: Vec<(Move, f32)> = position.moves().map(value).collect();
            let best = options.iter().max_by(|a, b| a.1.total_cmp(&b.1));
            let (best, value) = *best.expect("the game is not over");
            let play = match rng.f32() < RANDOM_MOVES {
                true => options[rng.u32(..options.len() as u32) as usize].0,
                false => best,
            };
            // What follows a random move says nothing of the position before it.
            history.push((position, value, if play == best { LAMBDA } else { 0.0 }));
            position = position.after(play);
        }
        let mut target = final_lead(&position, -64, 64) as f32;
        self.teach(position, target, rate);
        for (position, value, trust) in history.into_iter().rev() {
            target = (1.0 - trust) * value - trust * target;
            self.teach(position, target, rate);
        }
    }

    fn evaluate(&self, position: &Position) -> f32 {
        let mut sums = [0.0; 4];
        for entry in active(&self.features, &self.place_values, position) {
            let weights = self.entries[entry];
            sums = from_fn(|stage| sums[stage] + weights[stage]);
        }
        let shares = stage_shares(position);
        (0..4).map(|stage| sums[stage] * shares[stage]).sum()
    }

    /// A step of gradient descent, for the position and for its mirror image.
    fn teach(&mut self, mut position: Position, target: f32, rate: f32) {
        let step = rate * (target - self.evaluate(&position));
        let (shares, most) = (stage_shares(&position), MAX_WEIGHT as f32);
        for _ in 0..2 {
            for entry in active(&self.features, &self.place_values, &position) {
                let old = self.entries[entry];
                self.entries[entry] =
                    from_fn(|stage| (old[stage] + step * shares[stage]).clamp(-most, most));
            }
            position.mover = position.mover.swap_bytes();
            position.waiter = position.waiter.swap_bytes();
        }
    }
}

/// The entries that a position picks, one for each feature and one for mobility.
fn active(
    features: &[Feature],
    place_values: &[[u16; LANES]; 64],
    position: &Position,
) -> impl Iterator<Item = usize> {
    let mut numbers = [0; LANES];
    for (mut discs, digit) in [(position.mover, 1), (position.waiter, 2)] {
        while discs != 0 {
            let values = &place_values[discs.trailing_zeros() as usize];
            (numbers.iter_mut().zip(values)).for_each(|(number, value)| *number += digit * value);
            discs &= discs - 1;
        }
    }
    let count = |side: Position| side.placements().count_ones().min(15);
    let mobility =
        position.empties() % 2 * 256 + count(*position) * 16 + count(position.after(Move::PASS));
    let entry = |(feature, number): (&Feature, u16)| feature.table + usize::from(number);
    (features.iter().zip(numbers).map(entry)).chain([mobility as usize])
}

fn stage_shares(position: &Position) -> [f32; 4] {
    let at = (position.empties().saturating_sub(LAST_STAGE) as f32 / STAGE_LENGTH as f32).min(3.0);
    from_fn(|stage| (1.0 - (at - stage as f32).abs()).max(0.0))
}

/// The mover's lead after perfect play, by alpha-beta search.
fn final_lead(position: &Position, mut alpha: i32, beta: i32) -> i32 {
    if position.is_over() {
        return position.lead();
    }
    for play in position.moves() {
        if alpha < beta {
            alpha = alpha.max(-final_lead(&position.after(play), -beta, -alpha));
        }
    }
    alpha
}
