//! The engine against itself, and the lines that describe a game.

use crate::Outcome;
use banditalloc::mcts::{Color, Diagnostics, Engine, Event, Limit, Position, Report};
use std::io::Write;

pub fn run(engine: &Engine, limit: Limit, out: &mut impl Write) -> Outcome {
    let events = engine.subscribe();
    writeln!(out, "{:#}\n", engine.position())?;
    while !engine.position().is_over() {
        play_and_tell(engine, limit, out)?;
        for event in events.try_iter() {
            match event {
                Event::Pressure { failures } => {
                    writeln!(out, "  out of nodes: {failures} allocations failed")?;
                }
                Event::EarlyMove { visits } => writeln!(out, "  played early, at {visits} visits")?,
                Event::Recycled { leaves } => writeln!(out, "  recycled {leaves} leaves")?,
                Event::ExpansionStopped => writeln!(out, "  went on without expanding")?,
                _ => {}
            }
        }
        writeln!(out, "{:#}\n", engine.position())?;
    }
    writeln!(out, "{}", result(&engine.position()))?;
    print_diagnostics(&engine.diagnostics(), out)
}

/// Has the engine make a move, and describes it in a line.
pub fn play_and_tell(engine: &Engine, limit: Limit, out: &mut impl Write) -> Outcome {
    let mover = engine.position().turn();
    let (report, reroot) = engine.play(limit)?;
    let (best, reroot) = report.best().zip(reroot).ok_or("the game is over")?;
    Ok(writeln!(
        out,
        "{mover:?} plays {best}: value {:.2}{}, {} playouts, {:.0} playouts/s; \
         nodes: {} live, {} freed, {} reused",
        report.value,
        proof_note(&report),
        report.playouts,
        report.playouts as f64 / report.elapsed.as_secs_f64(),
        report.live_nodes,
        reroot.freed,
        reroot.kept,
    )?)
}

pub fn proof_note(report: &Report) -> String {
    (report.proven).map_or(String::new(), |proof| format!(" (a proven {proof})"))
}

pub fn result(end: &Position) -> String {
    let [black, white] = [Color::Black, Color::White].map(|side| end.discs(side).count_ones());
    let verdict = match black.cmp(&white) {
        std::cmp::Ordering::Greater => "Black wins",
        std::cmp::Ordering::Equal => "a draw",
        std::cmp::Ordering::Less => "White wins",
    };
    format!("Game over: {verdict}. Black has {black} discs and White {white}.")
}

pub fn print_diagnostics(counts: &Diagnostics, out: &mut impl Write) -> Outcome {
    Ok(writeln!(
        out,
        "selections: {} in {} batches; {} tried to expand, {} reached the end of the game, \
         {} could not expand\n\
         expansions: {} succeeded, {} collided, {} found no memory\n\
         proofs: {} nodes solved, {} freed below them\n\
         nodes: {} freed, {} recycled; by value, from a loss to a win: {:?}",
        counts.playouts,
        counts.batches,
        counts.expansion_attempts(),
        counts.terminal,
        counts.unexpanded,
        counts.expansions,
        counts.collisions,
        counts.allocation_failures,
        counts.solved,
        counts.reclaimed,
        counts.freed,
        counts.recycled(),
        counts.recycled_by_value,
    )?)
}
