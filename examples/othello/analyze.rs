//! The best move in each position of a file.

use crate::Outcome;
use crate::selfplay::proof_note;
use banditalloc::mcts::{Engine, Limit, Move, Problem, Stop, read_obf};
use std::io::Write;
use std::path::Path;

pub fn read(file: &Path) -> Outcome<Vec<Problem>> {
    let problems = || match read_obf(&std::fs::read(file)?)? {
        none if none.is_empty() => Err("there is no position in it".into()),
        problems => Outcome::Ok(problems),
    };
    problems().map_err(|cause| format!("{}: {cause}", file.display()).into())
}

pub fn run(
    engine: &Engine,
    limit: Limit,
    problems: &[Problem],
    json: bool,
    out: &mut impl Write,
) -> Outcome {
    let mut verdicts = Vec::new();
    for problem in problems {
        engine.set_position(problem.position)?;
        let report = engine.search(limit)?;
        let (line, value, visits) = (problem.line, report.value, report.visits);
        let best = report.best().unwrap_or(Move::PASS);
        let (over, early) = (report.stop == Stop::GameOver, report.stop == Stop::Pressure);
        let kept = problem.keeps_result(best);
        if json {
            let kept = kept.map_or("null".into(), |kept| kept.to_string());
            let proven = (report.proven).map_or("null".into(), |proof| format!("\"{proof}\""));
            writeln!(
                out,
                r#"{{"line": {line}, "best": "{best}", "value": {value:.4}, "visits": {visits}, "kept": {kept}, "game_over": {over}, "early": {early}, "proven": {proven}}}"#
            )?;
        } else {
            let notes = [
                (over, ", the game is over"),
                (early, ", out of nodes"),
                (kept == Some(true), ", keeps the result"),
                (kept == Some(false), ", loses the result"),
            ];
            let notes: String = (notes.iter().filter(|note| note.0).map(|note| note.1)).collect();
            writeln!(
                out,
                "line {line}: {best}, value {value:.3}{}, {visits} visits{notes}",
                proof_note(&report)
            )?;
        }
        if !problem.scores.is_empty() {
            verdicts.push(kept);
        }
    }
    if verdicts.is_empty() {
        return Ok(());
    }
    let count = |verdict| verdicts.iter().filter(|&&kept| kept == verdict).count();
    let mut summary = format!(
        "kept the result in {} of {}",
        count(Some(true)),
        verdicts.len()
    );
    if count(None) != 0 {
        summary += &format!(
            "; the file does not score the move chosen in {}",
            count(None)
        );
    }
    match json {
        // Standard output holds nothing but positions.
        true => eprintln!("{summary}"),
        false => writeln!(out, "{summary}")?,
    }
    Ok(())
}
