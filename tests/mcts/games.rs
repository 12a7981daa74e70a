//! Whole games, with the tree audited after every step.

use crate::NewEngine;
use crate::naive::{empties, random_game};
use banditalloc::gpu::wgpu::Device;
use banditalloc::mcts::{Config, Engine, Event, Limit, Position, Report, Stop};

/// Checks the tree, and returns its number of nodes.
pub fn audited(engine: &Engine) -> u64 {
    let (audit, position) = (engine.audit().unwrap(), engine.position());
    assert_eq!(audit.live, audit.reachable, "{position}");
    assert_eq!((audit.virtual_losses, audit.faults), (0, 0), "{position}");
    assert_eq!(audit.root_moves, position.moves().collect::<Vec<_>>());
    audit.live
}

/// Searches, and checks that the root and the diagnostics count each playout once.
fn search(engine: &Engine, playouts: u64, kept_visits: u64) -> Report {
    let before = engine.diagnostics().playouts;
    let report = engine.search(Limit::Playouts(playouts)).unwrap();
    assert_eq!(report.live_nodes, audited(engine));
    assert_eq!(report.visits, kept_visits + report.playouts);
    assert_eq!(report.stop == Stop::Solved, report.proven.is_some());
    if report.proven.is_none() {
        assert_eq!(report.stop == Stop::Limit, report.playouts == playouts);
    }
    let counts = engine.diagnostics();
    assert_eq!(counts.playouts, before + report.playouts);
    let outcomes = counts.expansion_attempts() + counts.terminal + counts.unexpanded;
    assert_eq!(counts.playouts, outcomes);
    report
}

/// Plays to the end, by the choice of the given rank, and checks what each move keeps.
fn play_out(engine: &Engine, playouts: u64, mut rank: impl FnMut(usize) -> usize) {
    let mut kept_visits = 0;
    while !engine.position().is_over() {
        let report = search(engine, playouts, kept_visits);
        let choice = report.choices[rank(report.choices.len())];
        let reroot = engine.advance(choice.play).unwrap();
        assert_eq!(reroot.kept + reroot.freed, report.live_nodes);
        assert!(reroot.kept >= 1 && reroot.freed >= 1);
        // Only the new root's missing children may have been added.
        let added = audited(engine) - reroot.kept;
        assert!(added <= engine.position().moves().count() as u64);
        kept_visits = choice.visits;
    }
    assert_eq!(audited(engine), 1);
}

pub fn the_tree_is_sound_after_every_move(new: NewEngine<'_>) {
    let engine = new(Config::default());
    let mut rng = fastrand::Rng::with_seed(4);
    play_out(&engine, 1_000, |_| 0);
    // Even a move that no playout has tried can be played.
    for playouts in [1, 333] {
        engine.set_position(Position::START).unwrap();
        play_out(&engine, playouts, |count| rng.usize(..count));
    }
    // A tree that is large enough for wide batches, and is then dropped whole.
    engine.set_position(Position::START).unwrap();
    let live = search(&engine, 40_000, 0).live_nodes;
    assert!(live > 35_000, "only {live} selections found a new leaf");
    let reroot = engine.set_position(Position::START).unwrap();
    assert_eq!((reroot.kept, reroot.freed, audited(&engine)), (0, live, 5));
}

pub fn a_small_pool_reaches_each_pressure_branch(device: &Device) {
    let engine = Engine::gpu(device, Config::default().capacity(1_500)).unwrap();
    let events = engine.subscribe();
    play_out(&engine, 3_600, |_| 0);

    let events: Vec<_> = events.try_iter().collect();
    let (mut recycled, mut failed, mut early, mut frozen) = (0, 0, 0, 0);
    for pair in events.windows(2) {
        match *pair {
            [Event::Pressure { failures }, _] => failed += failures,
            [Event::Recycled { leaves }, _] => recycled += leaves,
            [Event::ExpansionStopped, _] => frozen += 1,
            _ => {}
        }
        match *pair {
            [before, Event::Recycled { .. } | Event::ExpansionStopped] => {
                assert!(matches!(before, Event::Pressure { .. }), "{pair:?}");
            }
            [before, Event::Halted { stop, .. }] => {
                let announced = matches!(before, Event::EarlyMove { .. });
                assert_eq!(stop == Stop::Pressure, announced, "{pair:?}");
            }
            [before, Event::EarlyMove { visits }] => {
                let pressed = matches!(before, Event::Pressure { .. } | Event::ExpansionStopped);
                assert!(pressed && visits >= 4_500, "{pair:?}");
                early += 1;
            }
            [Event::Rerooted(_), after] => assert!(matches!(after, Event::Started { .. })),
            _ => {}
        }
    }
    let counts = engine.diagnostics();
    assert!(early > 0 && frozen > 0 && recycled > 0 && counts.unexpanded > 0);
    assert_eq!(recycled, counts.recycled());
    assert_eq!(failed, counts.allocation_failures);
}

pub fn recycling_spares_what_is_valuable(device: &Device) {
    let config = Config::default().capacity(2_000);
    let engine = Engine::gpu(device, config.early_move_visits(u32::MAX)).unwrap();
    // The four openings are equal, so a later favourite may have a small subtree by chance.
    let favourite = search(&engine, 1_995, 0).best().unwrap();
    let report = search(&engine, 28_005, 1_995);
    let counts = engine.diagnostics();
    assert_eq!((report.stop, report.live_nodes), (Stop::Limit, 2_000));
    assert!(
        counts.recycled() > 500 && counts.unexpanded > 10_000,
        "{counts:?}"
    );
    assert_eq!(counts.recycled_by_value[4..], [0; 4]);
    // No visit was lost, and the move that led when the pool filled still has a subtree.
    let visits: u64 = report.choices.iter().map(|choice| choice.visits).sum();
    assert_eq!(visits, 30_000);
    let kept = engine.advance(favourite).unwrap().kept;
    assert!(kept > 300, "{kept} nodes");
}

pub fn the_smallest_pool_plays_a_whole_game(new: NewEngine<'_>) {
    let engine = new(Config::default().capacity(256));
    engine.search(Limit::Playouts(700)).unwrap();
    assert!(audited(&engine) <= 256 && engine.diagnostics().allocation_failures > 0);
    while engine.play(Limit::Playouts(400)).unwrap().1.is_some() {
        assert!(audited(&engine) <= 256);
    }
}

pub fn descents_of_a_batch_claim_different_moves(device: &Device) {
    let engine = Engine::gpu(device, Config::default().capacity(256)).unwrap();
    // White must pass, and Black then has eight moves.
    let forced: Position = ("XO------".repeat(8) + " O").parse().unwrap();
    engine.set_position(forced).unwrap();
    assert_eq!(search(&engine, 32, 0).live_nodes, 2 + 8);
    assert_eq!(engine.diagnostics().collisions, 32 - 8);
}

pub fn a_full_pool_has_room_for_any_new_root(device: &Device) {
    let config = Config::default().capacity(256);
    let engine = Engine::gpu(device, config.early_move_visits(u32::MAX)).unwrap();
    let mut rng = fastrand::Rng::with_seed(7);
    let positions = std::iter::repeat_with(|| random_game(&mut rng)).flatten();
    // With one move, advancing frees only the old root.
    let forced = |position: &Position| position.moves().count() == 1 && empties(position) > 20;
    let starts_over = |position: Position| {
        engine.set_position(position).unwrap();
        let mut report = search(&engine, 1, 0);
        while report.live_nodes < 256 && report.proven.is_none() {
            assert!(report.visits < 5_000, "{position}: {report:?}");
            // The virtual losses of a large batch would have every move tried.
            let playouts = report.visits.div_ceil(32).min(256 - report.live_nodes);
            report = engine.search(Limit::Playouts(playouts)).unwrap();
        }
        let reroot = engine.advance(report.best().unwrap()).unwrap();
        assert_eq!(reroot.kept + reroot.freed, report.live_nodes);
        assert!(reroot.freed == 1 || reroot.kept == 1, "{reroot:?}");
        audited(&engine);
        reroot.kept == 1 && report.live_nodes == 256
    };
    assert!(positions.filter(forced).take(40).any(starts_over));
}

/// No audit here, as it would collect the freed nodes.
pub fn freed_nodes_come_back_before_any_pressure(device: &Device) {
    let engine = Engine::gpu(device, Config::default().capacity(1_000)).unwrap();
    for playouts in [900, 900, 200, 995, 1, 995] {
        engine.search(Limit::Playouts(playouts)).unwrap();
        engine.set_position(Position::START).unwrap();
    }
    for _ in 0..250 {
        engine.set_position(Position::START).unwrap();
    }
    assert_eq!(engine.diagnostics().allocation_failures, 0);
    assert_eq!(audited(&engine), 5);
}
