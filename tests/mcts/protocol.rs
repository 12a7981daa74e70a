//! The Go Text Protocol from both ends. The other program in a match is this test binary.

use crate::commands::{LIMIT, output};
use crate::contest::{self, Opponent};
use crate::naive::{random_game, sparse};
use crate::{Outcome, gtp};
use banditalloc::mcts::{Color, Config, Engine, Limit, Move, Position};
use std::io::{self, BufRead};
use std::process::ExitCode;
use std::time::Duration;

pub const AS_ENGINE: &str = "--as-engine";

/// A sound engine, or one that accepts everything and has its own manner of answering `genmove`.
pub fn act_as_an_engine(manner: &str) -> ExitCode {
    let input = io::stdin().lock();
    println!("A banner, which is no answer.");
    if manner == "sound" {
        let engine = Engine::cpu(Config::default()).unwrap();
        gtp::run(&engine, Limit::Playouts(1), input, &mut io::stdout()).unwrap();
        return ExitCode::SUCCESS;
    }
    for line in input.lines().map(Result::unwrap) {
        match (line.split(' ').next().unwrap(), manner) {
            ("genmove", "crashes") => return ExitCode::from(3),
            ("genmove", "stalls") => std::thread::sleep(Duration::from_secs(600)),
            ("genmove", "rambles") => println!("= {}", "word ".repeat(14_000)),
            ("genmove", answer) => println!("= {answer}\r\n\r"),
            ("play", "refuses") | ("set_game", _) => println!("? no\n"),
            _ => println!("=\n"),
        }
    }
    ExitCode::SUCCESS
}

fn answers(start: Position, limit: Limit, commands: &[u8]) -> Vec<String> {
    let text = output(|engine, out| {
        engine.set_position(start)?;
        gtp::run(engine, limit, commands, out)
    });
    let answers = text.split_terminator("\n\n");
    answers.map(|answer| answer.trim_end().into()).collect()
}

fn converse(start: Position, exchanges: &[(&str, &str)]) {
    let (commands, expected): (Vec<_>, Vec<_>) = exchanges.iter().copied().unzip();
    assert_eq!(
        answers(start, LIMIT, commands.join("\n").as_bytes()),
        expected
    );
}

pub fn commands_get_their_answers() {
    let board = format!("= Black to move\n{:#}", Position::START);
    let exchanges = [
        ("\u{feff}7 protocol_version\r", "=7 2"),
        ("\n# a comment\n\tset_game  Othello # another", "="),
        ("set_game Go", "? unsupported game"),
        ("8 boardsize 19", "?8 unacceptable size"),
        ("boardsize eight", "? syntax error"),
        ("komi 6.5", "="),
        ("known_command dance", "= false"),
        ("dance", "? unknown command"),
        ("undo", "? cannot undo"),
        ("play black", "? syntax error"),
        ("play red d3", "? syntax error"),
        ("play black i9", "? syntax error"),
        ("play black a1", "? illegal move"),
        ("play black pass", "? illegal move"),
        ("play white e3", "? illegal move"),
        ("genmove white", "? it is Black's turn"),
        ("time_left black -1 0", "? syntax error"),
        ("final_score", "? cannot score"),
        ("showboard", &board),
        ("play B D3", "="),
        ("undo", "="),
        ("showboard", &board),
        ("play black f5", "="),
        ("clear_board", "="),
        ("showboard", &board),
        ("quit\nname", "="),
    ];
    converse(Position::START, &exchanges);

    let listed = answers(Position::START, LIMIT, b"\xff\nlist_commands").remove(1);
    for name in listed[2..].lines() {
        let said = answers(Position::START, LIMIT, name.as_bytes());
        assert_ne!(said, ["? unknown command"], "{name}");
    }
}

pub fn passes_may_be_sent_or_left_out() {
    let exchanges = [
        ("reg_genmove black", "= C1"),
        ("genmove white", "= pass"),
        ("undo", "="),
        ("genmove black", "= C1"),
        ("genmove white", "= pass"),
        ("play black pass", "="),
        ("final_score", "= B+64"),
    ];
    converse(sparse("XO", 'O'), &exchanges);

    let mut rng = fastrand::Rng::with_seed(8);
    let must_pass = |position: &Position| position.moves().eq([Move::PASS]);
    let games = std::iter::repeat_with(|| random_game(&mut rng));
    for game in games.filter(|game| game.iter().any(must_pass)).take(5) {
        for sends_passes in [true, false] {
            let mut commands = String::new();
            for pair in game
                .windows(2)
                .filter(|pair| sends_passes || !must_pass(&pair[0]))
            {
                let play = pair[0]
                    .moves()
                    .find(|&play| pair[0].play(play) == Ok(pair[1]));
                commands += &format!("play {:?} {}\n", pair[0].turn(), play.unwrap());
            }
            let text = output(|engine, out| {
                gtp::run(engine, LIMIT, commands.as_bytes(), out)?;
                assert_eq!(Some(&engine.position()), game.last());
                Ok(())
            });
            assert!(!text.contains('?'), "{text}");
        }
    }
}

/// Without a clock these searches would take minutes.
pub fn a_clock_cuts_a_search_short() {
    for clock in [
        "time_settings 1 0 0",
        "time_settings 0 1 50",
        "time_left b 0 0",
    ] {
        let commands = format!("{clock}\ngenmove b");
        let text = output(|engine, out| {
            gtp::run(
                engine,
                Limit::Playouts(50_000_000),
                commands.as_bytes(),
                out,
            )?;
            assert!(engine.diagnostics().playouts < 50_000_000);
            assert_eq!(engine.position().turn(), Color::White);
            Ok(())
        });
        assert!(!text.contains('?'), "{text}");
    }
}

fn play_against(command_line: &str, timeout: Duration) -> Outcome<String> {
    let mut opponent = Opponent::new(command_line, Config::default(), timeout)?;
    let (engine, mut out) = (Engine::cpu(Config::default())?, Vec::new());
    contest::run(&engine, &mut opponent, LIMIT, 4, &mut out)?;
    Ok(String::from_utf8(out)?)
}

fn this_program(manner: &str) -> String {
    let path = std::env::current_exe().unwrap();
    shlex::try_join([path.to_str().unwrap(), AS_ENGINE, manner]).unwrap()
}

pub fn a_match_is_played_against_a_program() {
    for manner in ["sound", "resign"] {
        let text = play_against(&this_program(manner), Duration::from_secs(60)).unwrap();
        assert!(text.contains("4 wins, 0 draws, 0 losses"), "{text}");
    }
}

pub fn a_faulty_program_is_named_with_its_fault() {
    let faults = [
        ("./no-such-engine -l 2".into(), 60, "cannot start"),
        ("engine 'open".into(), 60, "a quote is not closed"),
        (" ".into(), 60, "it is empty"),
        (
            this_program("crashes"),
            60,
            "ended before it answered `genmove white`",
        ),
        (this_program("stalls"), 1, "did not answer"),
        (this_program("rambles"), 60, "64 KiB"),
        (this_program("refuses"), 60, "refused `play black "),
        (this_program("A1"), 60, "played \"A1\", an illegal move"),
        (this_program("pass"), 60, "played \"pass\", an illegal move"),
        (
            this_program("no idea"),
            60,
            "played \"no idea\", an illegal move",
        ),
    ];
    for (command_line, seconds, cause) in faults {
        let error = play_against(&command_line, Duration::from_secs(seconds)).unwrap_err();
        let error = error.to_string();
        assert!(
            error.contains(&command_line) && error.contains(cause),
            "{error}"
        );
    }
}
