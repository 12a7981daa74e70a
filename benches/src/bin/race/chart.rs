//! The speed ratios as an SVG bar chart: a band for each workload, a bar for each contestant.

use crate::lineup::{BASELINES, CONTROL};
use crate::summary::Summary;
use anyhow::{Result, ensure};
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use std::path::Path;

const WIDTH: i32 = 820;
const LEFT: i32 = 150;
const RIGHT: i32 = WIDTH - 60;
const TOP: i32 = 70;
const BAR: i32 = 12;
const GAP: i32 = 8;
/// Okabe and Ito's colours, which colour-blind readers can tell apart.
pub const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
];

/// Bars grow from the baseline's line on a log scale, so a loss looks as large as an equal win.
pub fn draw(summary: &Summary, file: &Path) -> Result<()> {
    // The baseline is the line at 1×, so it needs no bars.
    let mut shown: Vec<_> = summary
        .contestants
        .iter()
        .map(|c| &c.label)
        .enumerate()
        .collect();
    shown.retain(|(_, label)| !BASELINES.contains(&label.as_str()) && **label != summary.baseline);
    shown.retain(|(_, label)| *label != CONTROL);
    let mut bands: Vec<(&str, Vec<f64>)> = Vec::new();
    for row in summary.timed() {
        let speeds = shown
            .iter()
            .map(|&(index, _)| row.results[index].ratios.speed_ratio.value);
        bands.push((row.name, speeds.collect()));
    }
    for mean in &summary.geomeans {
        let speeds = shown
            .iter()
            .map(|&(index, _)| mean.results[index].speed_ratio.value);
        bands.push((mean.name, speeds.collect()));
    }
    ensure!(
        !shown.is_empty() && !bands.is_empty(),
        "no speed was compared with the baseline"
    );

    let doublings = || {
        bands
            .iter()
            .flat_map(|(_, speeds)| speeds)
            .map(|speed| speed.log2())
    };
    let (low, high) = (
        doublings().fold(-1.0, f64::min),
        doublings().fold(1.0, f64::max),
    );
    let (start, length) = (LEFT + 40, f64::from(RIGHT - LEFT - 40));
    let x = |speed: f64| start + (length * (speed.log2() - low) / (high - low)) as i32;
    let band_height = BAR * shown.len() as i32 + GAP;
    let bottom = TOP + band_height * bands.len() as i32;

    let area = SVGBackend::new(file, (WIDTH as u32, bottom as u32 + 30)).into_drawing_area();
    area.fill(&WHITE)?;
    let text = |text: &str, size: i32, anchor: HPos, at: (i32, i32)| {
        let style = TextStyle::from(("sans-serif", size)).pos(Pos::new(anchor, VPos::Center));
        area.draw_text(text, &style, at)
    };
    let bar = |series: usize, corners| {
        area.draw(&Rectangle::new(
            corners,
            COLOURS[series % COLOURS.len()].filled(),
        ))
    };
    let title = format!("Speed against {} (higher is faster)", summary.baseline);
    text(&title, 20, HPos::Center, (WIDTH / 2, 20))?;
    for (series, (_, label)) in shown.iter().enumerate() {
        let left = LEFT + (RIGHT - LEFT) * series as i32 / shown.len() as i32;
        bar(series, [(left, 42), (left + BAR, 42 + BAR)])?;
        text(label, 15, HPos::Left, (left + BAR + 5, 42 + BAR / 2))?;
    }
    for doubling in low.ceil() as i32..=high.floor() as i32 {
        let speed = 2f64.powi(doubling);
        let colour = BLACK.mix(if doubling == 0 { 1.0 } else { 0.12 });
        area.draw(&PathElement::new(
            [(x(speed), TOP - GAP), (x(speed), bottom)],
            colour,
        ))?;
        text(
            &format!("{speed}×"),
            15,
            HPos::Center,
            (x(speed), bottom + 14),
        )?;
    }
    for (band, (name, speeds)) in (0..).zip(&bands) {
        let top = TOP + band * band_height;
        text(
            name,
            16,
            HPos::Right,
            (LEFT - 10, top + (band_height - GAP) / 2),
        )?;
        for (series, &speed) in speeds.iter().enumerate() {
            let y = top + series as i32 * BAR;
            bar(
                series,
                [(x(speed.min(1.0)), y), (x(speed.max(1.0)), y + BAR - 1)],
            )?;
            let (anchor, offset) = if speed < 1.0 {
                (HPos::Right, -4)
            } else {
                (HPos::Left, 4)
            };
            text(
                &format!("{speed:.2}"),
                13,
                anchor,
                (x(speed) + offset, y + BAR / 2),
            )?;
        }
    }
    Ok(area.present()?)
}
