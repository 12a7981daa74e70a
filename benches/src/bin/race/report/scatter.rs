//! The README's chart: each allocator's speed against its peak RSS.

use crate::chart::COLOURS;
use crate::lineup::OURS;
use crate::summary::{Geomean, Summary};
use anyhow::{Context, Result};
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use std::path::Path;

/// The contestants that get a mark, and its name. The baseline gets one besides.
const SHOWN: [(&str, &str); 4] = [
    (OURS, OURS),
    ("jemalloc", "jemalloc"),
    ("system", "system (glibc)"),
    ("snmalloc", "snmalloc"),
];

const SIZE: (u32, u32) = (760, 470);
const LEFT: i32 = 80;
const RIGHT: i32 = 730;
const TOP: i32 = 50;
const BOTTOM: i32 = 405;
const RADIUS: i32 = 7;
const FONT: i32 = 17;
const GREY: RGBColor = RGBColor(90, 90, 90);

/// The grid's spacing, as a ratio.
const STEP: f64 = 0.25;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// Peak RSS and speed, against the baseline's.
type Point = (f64, f64);

#[derive(Debug, PartialEq)]
pub struct Mark {
    pub name: &'static str,
    pub all: Point,
    /// On the real libraries alone.
    pub real: Point,
}

fn geomean<'a>(summary: &'a Summary, name: &str) -> Result<&'a Geomean> {
    let mean = summary.geomeans.iter().find(|mean| mean.name == name);
    mean.with_context(|| format!("the race has no `{name}`"))
}

pub fn marks(summary: &Summary) -> Result<Vec<Mark>> {
    let mut marks = Vec::new();
    for (label, name) in SHOWN {
        let Some(index) = (summary.contestants.iter()).position(|each| each.label == label) else {
            continue;
        };
        let point = |mean| -> Result<Point> {
            let ratios = geomean(summary, mean)?.results[index];
            let rss = ratios.rss_ratio.context("only Linux reports peak RSS")?;
            Ok((rss.value, ratios.speed_ratio.value))
        };
        let (all, real) = (point("geomean")?, point("geomean real")?);
        marks.push(Mark { name, all, real });
    }
    Ok(marks)
}

/// Both axes start at zero, so that distances are in proportion.
pub fn draw(summary: &Summary, file: &Path) -> Result<()> {
    let marks = marks(summary)?;
    let points = || marks.iter().flat_map(|mark| [mark.all, mark.real]);
    let steps = |most: f64| (most / STEP + 0.4).ceil() as i32;
    let columns = steps(points().map(|point| point.0).fold(1.0, f64::max));
    let rows = steps(points().map(|point| point.1).fold(1.0, f64::max));
    let place = |(rss, speed): Point| {
        let along = |ratio: f64, pixels: i32, steps: i32| {
            (ratio / STEP * f64::from(pixels) / f64::from(steps)).round() as i32
        };
        (
            LEFT + along(rss, RIGHT - LEFT, columns),
            BOTTOM - along(speed, BOTTOM - TOP, rows),
        )
    };

    let area = SVGBackend::new(file, SIZE).into_drawing_area();
    area.fill(&WHITE)?;
    axes(&area, columns, rows, place)?;
    legend(&area, summary)?;
    let (x, y) = place((1.0, 1.0));
    area.draw(&Circle::new((x, y), RADIUS, GREY.filled()))?;
    text(&area, "mimalloc", GREY, HPos::Left, (x + 12, y - 12))?;

    // A name stands on the side of its dot that faces away from its ring, below any name in its way.
    let mut taken: Vec<(i32, i32)> = Vec::new();
    let mut from_top = Vec::from_iter(marks.iter().zip(COLOURS));
    from_top.sort_by_key(|(mark, _)| place(mark.all).1);
    for (mark, colour) in from_top {
        let (dot, ring) = (place(mark.all), place(mark.real));
        area.draw(&PathElement::new([dot, ring], colour.mix(0.5)))?;
        draw_ring(&area, ring, colour)?;
        area.draw(&Circle::new(dot, RADIUS, colour.filled()))?;
        let (anchor, side) = match ring.0 < dot.0 {
            true => (HPos::Left, 1),
            false => (HPos::Right, -1),
        };
        let middle = dot.0 + side * 60;
        let above = taken.iter().filter(|other| (other.0 - middle).abs() < 110);
        let y = above.map(|other| other.1 + FONT).fold(dot.1, i32::max);
        taken.push((middle, y));
        text(&area, mark.name, colour, anchor, (dot.0 + side * 12, y))?;
    }
    Ok(area.present()?)
}

fn axes(area: &Area, columns: i32, rows: i32, place: impl Fn(Point) -> (i32, i32)) -> Result<()> {
    let line = |ratio: f64, ends: [(i32, i32); 2]| {
        let strength = if ratio == 1.0 { 0.4 } else { 0.1 };
        area.draw(&PathElement::new(ends, BLACK.mix(strength)))
    };
    for ratio in (0..=columns).map(|step| f64::from(step) * STEP) {
        let (x, _) = place((ratio, 0.0));
        line(ratio, [(x, TOP), (x, BOTTOM)])?;
        let at = (x, BOTTOM + 16);
        text(area, &format!("{ratio}×"), GREY, HPos::Center, at)?;
    }
    for ratio in (1..=rows).map(|step| f64::from(step) * STEP) {
        let (_, y) = place((0.0, ratio));
        line(ratio, [(LEFT, y), (RIGHT, y)])?;
        text(area, &format!("{ratio}×"), GREY, HPos::Right, (LEFT - 8, y))?;
    }
    line(0.0, [(LEFT, BOTTOM), (RIGHT, BOTTOM)])?;
    let title = "Peak memory against mimalloc (left is leaner)";
    let middle = ((LEFT + RIGHT) / 2, BOTTOM + 44);
    text(area, title, BLACK, HPos::Center, middle)?;
    let upright = style(&BLACK, HPos::Center).transform(FontTransform::Rotate270);
    let title = "Speed against mimalloc (up is faster)";
    Ok(area.draw_text(title, &upright, (18, (TOP + BOTTOM) / 2))?)
}

fn legend(area: &Area, summary: &Summary) -> Result<()> {
    let count = |name| geomean(summary, name).map(|mean| mean.workloads);
    let all = format!("geometric mean of {} workloads", count("geomean")?);
    let real = format!("the {} real libraries among them", count("geomean real")?);
    let (first, second, y) = (LEFT + 30, (LEFT + RIGHT) / 2 + 30, TOP / 2);
    area.draw(&Circle::new((first, y), RADIUS, BLACK.filled()))?;
    text(area, &all, BLACK, HPos::Left, (first + 14, y))?;
    draw_ring(area, (second, y), BLACK)?;
    text(area, &real, BLACK, HPos::Left, (second + 14, y))
}

fn draw_ring(area: &Area, at: (i32, i32), colour: RGBColor) -> Result<()> {
    area.draw(&Circle::new(at, RADIUS - 1, colour.filled()))?;
    Ok(area.draw(&Circle::new(at, RADIUS - 3, WHITE.filled()))?)
}

fn style(colour: &RGBColor, anchor: HPos) -> TextStyle<'_> {
    let font = TextStyle::from(("sans-serif", FONT));
    font.color(colour).pos(Pos::new(anchor, VPos::Center))
}

fn text(area: &Area, text: &str, colour: RGBColor, anchor: HPos, at: (i32, i32)) -> Result<()> {
    Ok(area.draw_text(text, &style(&colour, anchor), at)?)
}
