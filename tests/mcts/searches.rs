//! Single searches, on either engine.

use crate::NewEngine;
use crate::naive::{random_game, result_of, solve, sparse};
use banditalloc::gpu::wgpu::Device;
use banditalloc::mcts::{Config, Engine, Error, Event, Limit, Move, Position, Proof, Reroot, Stop};
use std::time::Duration;

fn small() -> Config {
    Config::default().capacity(50_000)
}

pub fn endgames_keep_their_exact_result(new: NewEngine<'_>) {
    let (engine, mut rng) = (new(small()), fastrand::Rng::with_seed(5));
    let endings = std::iter::repeat_with(|| *random_game(&mut rng).iter().nth_back(6).unwrap());
    let matters = |position: &Position| {
        let best = solve(position);
        position
            .moves()
            .any(|play| result_of(position, play) < best)
    };
    for position in endings.filter(matters).take(20) {
        engine.set_position(position).unwrap();
        let report = engine.search(Limit::Playouts(10_000)).unwrap();
        let exact = solve(&position);
        assert_eq!(result_of(&position, report.best().unwrap()), exact);
        let error = report.value - f64::from(exact + 1) / 2.0;
        assert!(error.abs() < 0.2, "{position}: {report:?}");
    }
}

pub fn passes_and_finished_games(new: NewEngine<'_>) {
    let engine = new(small());
    engine.set_position(sparse("XO", 'O')).unwrap();
    let events = engine.subscribe();
    let play = || engine.play(Limit::Playouts(100)).unwrap().0;
    let (pass, last, over) = (play(), play(), play());
    assert_eq!((pass.best(), pass.value), (Some(Move::PASS), 0.0));
    assert_eq!((last.best(), last.value), ("c1".parse().ok(), 1.0));
    assert_eq!((over.best(), over.value), (None, 0.0));
    assert_eq!(over.proven, Some(Proof::Loss));
    assert_eq!(engine.position(), sparse("XXX", 'O'));

    let halted = |playouts, stop| Event::Halted { playouts, stop };
    let events: Vec<_> = events.try_iter().collect();
    assert_eq!(events.len(), 8);
    assert_eq!(events[0], Event::Started { visits: 0 });
    assert_eq!(events[1], halted(pass.playouts, pass.stop));
    let only_the_root_went = |event| matches!(event, Event::Rerooted(Reroot { freed: 1, .. }));
    assert!(only_the_root_went(events[2]) && only_the_root_went(events[5]));
    assert_eq!(
        events[3],
        Event::Started {
            visits: pass.visits
        }
    );
    assert_eq!(events[7], halted(0, Stop::GameOver));

    for (squares, value) in [("", 0.5), ("X-O", 0.5), (&*"X".repeat(64), 1.0)] {
        engine.set_position(sparse(squares, 'X')).unwrap();
        let report = engine.search(Limit::Time(Duration::MAX)).unwrap();
        assert_eq!((report.stop, report.value), (Stop::GameOver, value));
        assert!(engine.audit().unwrap().is_clean());
    }
}

pub fn limits_are_met_and_bad_input_changes_nothing(new: NewEngine<'_>) {
    let engine = new(small());
    for playouts in [1, 31, 32, 33, 1_000] {
        let report = engine.search(Limit::Playouts(playouts)).unwrap();
        assert_eq!((report.playouts, report.stop), (playouts, Stop::Limit));
    }
    for time in [0, 20].map(Duration::from_millis) {
        let report = engine.search(Limit::Time(time)).unwrap();
        assert!(report.playouts > 0 && report.elapsed >= time);
    }

    let before = (engine.position(), engine.audit(), engine.diagnostics());
    for play in ["a1", "d4", "pass"].map(|text| text.parse().unwrap()) {
        assert_eq!(engine.advance(play), Err(Error::IllegalMove(play)));
    }
    for playouts in [0, 250_000_001, u64::MAX] {
        let refusal = engine.search(Limit::Playouts(playouts)).unwrap_err();
        assert!(refusal.to_string().contains("from 1 to 250000000"));
    }
    assert_eq!(
        (engine.position(), engine.audit(), engine.diagnostics()),
        before
    );
}

pub fn impossible_capacities_are_refused(device: &Device) {
    let config = |nodes| Config::default().capacity(nodes);
    for nodes in [0, 255, u32::MAX] {
        for refused in [
            Engine::cpu(config(nodes)),
            Engine::gpu(device, config(nodes)),
        ] {
            assert!(refused.unwrap_err().to_string().contains("from 256 to"));
        }
    }
    let beyond_a_binding = Engine::gpu(device, config(2_097_153)).unwrap_err();
    assert!(beyond_a_binding.to_string().contains("from 256 to 2097152"));
}

pub fn threads_share_and_halt_an_engine(new: NewEngine<'_>) {
    let engine = new(small().early_move_visits(u32::MAX));
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| engine.search(Limit::Playouts(500)).unwrap());
        }
    });
    let events = engine.subscribe();
    let report = std::thread::scope(|scope| {
        let endless = scope.spawn(|| engine.search(Limit::Time(Duration::MAX)).unwrap());
        assert_eq!(events.recv(), Ok(Event::Started { visits: 2_000 }));
        engine.halt();
        endless.join().unwrap()
    });
    assert_eq!(report.stop, Stop::Requested);
    assert!(engine.audit().unwrap().is_clean());
    assert_eq!(engine.search(Limit::Playouts(9)).unwrap().playouts, 9);
}
