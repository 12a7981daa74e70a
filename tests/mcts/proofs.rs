//! The GPU engine's proofs against an exact solver.

use crate::games::audited;
use crate::naive::{assorted_positions, empties, random_game, result_of, solve};
use banditalloc::gpu::wgpu::Device;
use banditalloc::mcts::{Config, Engine, Limit, Position, Proof, Report, Stop};

const AMPLE: Limit = Limit::Playouts(1_000_000);

fn proof(result: i32) -> Proof {
    [Proof::Loss, Proof::Draw, Proof::Win][(result + 1) as usize]
}

fn engine(device: &Device, capacity: u32) -> Engine {
    let config = Config::default().capacity(capacity);
    Engine::gpu(device, config.early_move_visits(u32::MAX)).unwrap()
}

/// Unfinished positions of random games, with so many empty squares.
fn endings(seed: u64, left: u32) -> impl Iterator<Item = Position> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let positions = std::iter::repeat_with(move || random_game(&mut rng)).flatten();
    positions.filter(move |position| empties(position) == left && !position.is_over())
}

/// Searches, and checks whatever the report claims to have proven.
fn checked_search(engine: &Engine, limit: Limit) -> Report {
    let (position, report) = (engine.position(), engine.search(limit).unwrap());
    for choice in &report.choices {
        if let Some(proven) = choice.proven {
            let exact = result_of(&position, choice.play);
            assert_eq!(proven, proof(exact), "{position}: {choice:?}");
            assert_eq!(choice.value, f64::from(exact + 1) / 2.0);
        }
    }
    assert_eq!(report.stop == Stop::Solved, report.proven.is_some());
    if let Some(proven) = report.proven {
        assert_eq!(proven, proof(solve(&position)), "{position}");
        assert_eq!(report.choices[0].proven, Some(proven), "{position}");
        assert_eq!(report.value, report.choices[0].value);
    }
    assert_eq!(report.live_nodes, audited(engine));
    report
}

pub fn every_proof_equals_the_exact_result(device: &Device) {
    let engine = engine(device, 50_000);
    let drawn = endings(9, 9)
        .filter(|position| solve(position) == 0)
        .take(4);
    let assorted = (1..=11).flat_map(|left| endings(left.into(), left).take(4));
    let (mut results, mut partial) = ([0; 3], 0);
    for position in assorted.chain(drawn) {
        engine.set_position(position).unwrap();
        let glance = checked_search(&engine, Limit::Playouts(100));
        let some_proven = glance.choices.iter().any(|choice| choice.proven.is_some());
        partial += u32::from(glance.proven.is_none() && some_proven);

        let report = checked_search(&engine, AMPLE);
        results[report.proven.unwrap() as usize] += 1;
        assert!(report.visits < 50_000, "{position}: {report:?}");
        assert_eq!(engine.search(AMPLE).unwrap().playouts, 0);
    }
    assert!(results.iter().all(|&count| count >= 4) && partial > 0);
}

/// Scattered discs make for many passes, and for games that end with squares left.
pub fn the_finish_is_exact_on_any_board(device: &Device) {
    let engine = engine(device, 2_000);
    let late = |position: &Position| (5..=8).contains(&empties(position)) && !position.is_over();
    for position in assorted_positions()
        .into_iter()
        .rev()
        .filter(late)
        .take(100)
    {
        engine.set_position(position).unwrap();
        assert!(checked_search(&engine, AMPLE).proven.is_some());
    }
}

/// Each new root has lost the subtree that proved it.
pub fn a_proven_result_is_played_out(device: &Device) {
    let engine = engine(device, 50_000);
    for start in endings(10, 10).take(4) {
        engine.set_position(start).unwrap();
        let mut expected = solve(&start);
        while !engine.position().is_over() {
            let report = checked_search(&engine, AMPLE);
            assert_eq!(report.proven, Some(proof(expected)));
            assert_eq!(engine.advance(report.best().unwrap()).unwrap().kept, 1);
            expected = -expected;
        }
        assert_eq!(engine.position().lead().signum(), expected);
    }
}

/// A loss has to be proven for every move, which takes far more nodes than this pool has.
pub fn solved_subtrees_make_room_during_a_search(device: &Device) {
    const CAPACITY: u32 = 1_024;
    let engine = engine(device, CAPACITY);
    let lost = |position: &Position| position.moves().count() >= 7 && solve(position) < 0;
    engine
        .set_position(endings(11, 12).find(lost).unwrap())
        .unwrap();
    let report = checked_search(&engine, AMPLE);
    let counts = engine.diagnostics();
    assert_eq!(report.proven, Some(Proof::Loss));
    assert_eq!(report.live_nodes, 1 + report.choices.len() as u64);
    assert!(
        counts.reclaimed > CAPACITY.into() && counts.solved > 0,
        "{counts:?}"
    );
    assert_eq!(counts.expansions, counts.reclaimed + counts.recycled());
}
