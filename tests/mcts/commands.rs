//! The example's commands, on the CPU engine.

use crate::cli::Cli;
use crate::contest::{self, Opponent, wilson_interval};
use crate::naive::sparse;
use crate::{Outcome, analyze, obf, play, selfplay};
use banditalloc::mcts::{Color, Config, Engine, Limit, Position, read_obf};
use clap::Parser;
use std::time::Duration;

pub const LIMIT: Limit = Limit::Playouts(200);

pub fn output(command: impl FnOnce(&Engine, &mut Vec<u8>) -> Outcome) -> String {
    let mut out = Vec::new();
    command(&Engine::cpu(Config::default()).unwrap(), &mut out).unwrap();
    String::from_utf8(out).unwrap()
}

pub fn one_limit_is_taken_from_anywhere_on_the_line() {
    let limit = |line: &str| {
        let cli = Cli::try_parse_from(line.split(' ')).unwrap();
        cli.options.limit().ok()
    };
    let time = Limit::Time(Duration::from_millis(3));
    assert_eq!(limit("othello"), Some(Limit::Playouts(20_000)));
    assert_eq!(limit("othello --playouts 5 play"), Some(Limit::Playouts(5)));
    assert_eq!(limit("othello play --millis 3"), Some(time));
    assert_eq!(limit("othello play --playouts 5 --millis 3"), None);
    assert_eq!(limit("othello --playouts 5 play --millis 3"), None);
}

pub fn a_person_gets_another_try() {
    let typed = b"z9\n\n\xff\na1\npass\n D3 \r\n";
    let text = output(|engine, out| play::run(engine, LIMIT, Color::Black, &typed[..], out));
    assert_eq!(text.matches("Try again").count(), 5, "{text}");
    assert!(text.contains("\"z9\" is not a move") && text.contains("a1 is not a legal move"));
    assert_eq!(text.matches("White plays").count(), 1);
    assert!(text.ends_with("unfinished.\n"));
}

pub fn a_person_can_finish_a_game() {
    let text = output(|engine, out| {
        engine.set_position(sparse("XO", 'O'))?;
        play::run(engine, LIMIT, Color::White, &b""[..], out)
    });
    assert!(text.contains("You have no move") && text.contains("Black plays c1"));
    assert!(text.contains("Black wins. Black has 3 discs and White 0."));
}

pub fn selfplay_describes_every_move() {
    let text = output(|engine, out| selfplay::run(engine, LIMIT, out));
    let moves = text.matches(" plays ").count();
    assert!(moves >= 9 && text.contains("Game over"));
    assert_eq!(text.matches("a b c d e f g h").count(), moves + 1);
    for figure in [" playouts/s", " live, ", " reused"] {
        assert_eq!(text.matches(figure).count(), moves);
    }
}

pub fn analyze_prints_json_and_counts_kept_results() {
    let file = obf::sample()
        .replace("F5:-2", "F5:-2; E6:-4")
        .replace("D3:+2; C4:+0", "D3:-1");
    let problems = read_obf(file.as_bytes()).unwrap();
    let json = output(|engine, out| analyze::run(engine, LIMIT, &problems, true, out));
    let lines: Vec<_> = json.lines().collect();
    assert_eq!(lines.len(), 3);
    let pass = r#"{"line": 2, "best": "pass", "value": 0.0000, "visits": 200, "kept": true, "game_over": false, "early": false, "proven": null}"#;
    assert_eq!(lines[1], pass);
    let text = output(|engine, out| analyze::run(engine, LIMIT, &problems, false, out));
    assert!(text.ends_with("kept the result in 2 of 2\n"), "{text}");

    let refusal = analyze::read("no such file.obf".as_ref()).unwrap_err();
    assert!(refusal.to_string().starts_with("no such file.obf: "));
}

pub fn a_match_reports_its_interval() {
    fastrand::seed(6);
    let text = output(|engine, out| contest::run(engine, &mut Opponent::Random, LIMIT, 4, out));
    assert!(text.contains("different final positions: 4\n"), "{text}");
    let verdict = "4 wins, 0 draws, 0 losses: 100.0% (95% confidence interval 51.0% to 100.0%)\n";
    assert!(text.ends_with(verdict), "{text}");
    assert_eq!(
        wilson_interval(0.5, 100).map(|bound| (bound * 1e3).round()),
        [404.0, 596.0]
    );

    output(|engine, out| {
        let mut opponent = Opponent::new("cpu", Config::default(), Duration::ZERO)?;
        contest::run(engine, &mut opponent, LIMIT, 2, out)?;
        let Opponent::Cpu(rival) = opponent else {
            panic!("`cpu` names the CPU engine");
        };
        assert_eq!(rival.position(), engine.position());
        assert!(rival.position() != Position::START && rival.diagnostics().playouts > 0);
        Ok(())
    });
}
