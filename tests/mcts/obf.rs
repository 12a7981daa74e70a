//! The OBF reader.

use crate::naive::sparse;
use banditalloc::mcts::{Error, Position, read_obf};

/// A win, a draw and a loss to choose from; a forced pass; and a position with no scores.
pub fn sample() -> String {
    let (pass, start) = (sparse("XO", 'O'), Position::START);
    format!("{start}; D3:+2; C4:+0; F5:-2;\n{pass}; PA:-64;\n{start};\n")
}

pub fn every_spelling_reads_like_the_clean_file() {
    let contents = |file: &[u8]| -> Vec<_> {
        let problems = read_obf(file).unwrap().into_iter();
        (problems.map(|problem| (problem.position, problem.scores))).collect()
    };
    let clean = sample();
    let expected = contents(clean.as_bytes());
    assert_eq!(expected.len(), 3);
    assert_eq!(expected[0].1[2], ("f5".parse().unwrap(), -2));

    let spellings = [
        clean.clone(),
        clean.to_lowercase(),
        clean.replace('\n', "\r\n"),
        clean.replace('\n', "\r"),
        clean.replace(";\n", "\n").trim_end().into(),
        clean
            .replace(' ', " \t")
            .replace(':', " : ")
            .replace('+', ""),
        clean.replace('\n', " % été 😀\n\n  \n# a; b\n// c\n"),
        format!("% a title\n{clean}\x1a"),
    ];
    for text in spellings
        .iter()
        .flat_map(|text| [text.clone(), format!("\u{feff}{text}")])
    {
        let (short, wide) = (|| text.encode_utf16(), || text.chars().map(u32::from));
        let files = [
            text.as_bytes().to_vec(),
            short().flat_map(u16::to_le_bytes).collect(),
            short().flat_map(u16::to_be_bytes).collect(),
            wide().flat_map(u32::to_le_bytes).collect(),
            wide().flat_map(u32::to_be_bytes).collect(),
        ];
        for file in files {
            assert_eq!(contents(&file), expected, "{text:?}");
        }
    }
    assert_eq!(
        contents(&[b"% \xe9t\xe9\n", clean.as_bytes()].concat()),
        expected
    );
}

pub fn a_bad_line_gets_its_number_and_cause() {
    let start = Position::START.to_string();
    let board = &start[..64];
    for (line, expected) in [
        (start[1..].into(), "63 squares"),
        (format!("-{start}"), "65 squares"),
        (start.replacen('O', "0", 1), "square 28 is '0'"),
        (format!("{board};"), "side to move, X or O, is missing"),
        (format!("{board} -;"), "side to move is \"-\""),
        (format!("{start} D3:+2;"), "with no ';'"),
        (format!("{start}; D3;"), "is not MOVE:SCORE"),
        (format!("{start}; Z9:+2;"), "\"Z9\" is not a move"),
        (format!("{start}; A1:+2;"), "a1 is not a legal move"),
        (format!("{start}; D3:+65;"), "from -64 to +64"),
        (format!("{start}; D3:2; d3:4;"), "a second time"),
    ] {
        let file = format!("% a comment\r\n\r\n{start}\r\n{line}\r\n");
        let Err(Error::Obf { line: 4, cause }) = read_obf(file.as_bytes()) else {
            panic!("{line} was not refused as line 4");
        };
        assert!(cause.contains(expected), "{cause}");
    }
}

pub fn results_are_judged_only_where_the_scores_tell() {
    for (scores, verdicts) in [
        ("", [None; 3]),
        ("D3:+8; C4:+2;", [Some(true), Some(true), None]),
        ("D3:+2; C4:+0;", [Some(true), Some(false), Some(false)]),
        ("C4:-2; D3:+0;", [Some(true), Some(false), Some(false)]),
        ("D3:-2;", [Some(true); 3]),
    ] {
        let problems = read_obf(format!("{}; {scores}", Position::START).as_bytes()).unwrap();
        let judge = |play: &str| problems[0].keeps_result(play.parse().unwrap());
        assert_eq!(["d3", "c4", "f5"].map(judge), verdicts, "{scores}");
    }
}
