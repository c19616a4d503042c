//! Draws each replay's causal graph, and its rings' fill over time.

use std::path::Path;

use anyhow::{Context, Result};
use plotters::coord::Shift;
use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::Replay;
use super::graph::{DOWNLOAD, Node, SCRIPT, SERVER, STEPS, UPLOAD};

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Point = (i32, i32);

const INK: RGBColor = RGBColor(31, 35, 40);
const FAINT: RGBColor = RGBColor(175, 181, 188);
const LOST: RGBColor = RGBColor(207, 34, 46);
const KEPT: RGBColor = RGBColor(9, 105, 218);
const PROCESS: RGBColor = RGBColor(255, 236, 179);
const OBJECT: RGBColor = RGBColor(221, 244, 255);

/// Each node's centre, and whether it is a process.
const NODES: [(Node, Point, bool); 13] = [
    ("file1", (62, 20), false),
    ("file2", (62, 52), false),
    ("file3", (62, 84), false),
    ("file4", (62, 116), false),
    ("tar", (172, 68), true),
    ("secret.tar", (282, 68), false),
    (UPLOAD, (408, 68), true),
    (SERVER, (428, 146), false),
    (SCRIPT, (282, 146), true),
    (DOWNLOAD, (408, 224), true),
    ("suspicious.sh", (282, 224), false),
    ("cp", (172, 224), true),
    ("maintenance.sh", (72, 224), false),
];

fn font(size: u32, colour: &RGBColor) -> TextStyle<'_> {
    ("sans-serif", size)
        .into_font()
        .color(colour)
        .pos(Pos::new(HPos::Center, VPos::Center))
}

fn half_size(node: Node) -> Point {
    (12 + 3 * node.len() as i32, 12)
}

fn centre(node: Node) -> Result<Point> {
    let found = NODES.iter().find(|(name, ..)| *name == node);
    Ok(found.context("a step has a node with no place")?.1)
}

/// Where the line from a node's centre to `towards` leaves its box.
fn border(node: Node, towards: Point) -> Result<Point> {
    let ((x, y), (width, height)) = (centre(node)?, half_size(node));
    let (dx, dy) = (f64::from(towards.0 - x), f64::from(towards.1 - y));
    let scale = (f64::from(width + 2) / dx.abs()).min(f64::from(height + 2) / dy.abs());
    Ok((x + (dx * scale) as i32, y + (dy * scale) as i32))
}

fn draw_edge(area: &Area<'_>, from: Node, to: Node, is_recorded: bool) -> Result<()> {
    let (tail, tip) = (border(from, centre(to)?)?, border(to, centre(from)?)?);
    if !is_recorded {
        return Ok(area.draw(&DashedPathElement::new([tail, tip], 3, 4, LOST))?);
    }
    let angle = f64::from(tail.1 - tip.1).atan2(f64::from(tail.0 - tip.0));
    let barb = |turn: f64| {
        let (sine, cosine) = (angle + turn).sin_cos();
        (
            tip.0 + (9.0 * cosine).round() as i32,
            tip.1 + (9.0 * sine).round() as i32,
        )
    };
    area.draw(&PathElement::new([tail, tip], KEPT.stroke_width(2)))?;
    Ok(area.draw(&Polygon::new([tip, barb(0.45), barb(-0.45)], KEPT))?)
}

fn draw_graph(area: &Area<'_>, replay: &Replay) -> Result<()> {
    let mut seen = Vec::new();
    for (&(from, to, _), time) in STEPS.iter().zip(&replay.steps) {
        draw_edge(area, from, to, time.is_some())?;
        seen.extend(time.iter().flat_map(|_| [from, to]));
    }
    for (node, (x, y), is_process) in NODES {
        let (width, height) = half_size(node);
        let corners = [(x - width, y - height), (x + width, y + height)];
        let (fill, ink) = match (seen.contains(&node), is_process) {
            (false, _) => (WHITE, FAINT),
            (true, true) => (PROCESS, INK),
            (true, false) => (OBJECT, INK),
        };
        area.draw(&Rectangle::new(corners, fill.filled()))?;
        area.draw(&Rectangle::new(corners, ink))?;
        area.draw_text(node, &font(15, &ink), (x, y))?;
    }
    Ok(())
}

fn draw_fill(area: &Area<'_>, replay: &Replay, colour: RGBColor) -> Result<()> {
    let end = replay.fills.last().map_or(1.0, |&(time, _)| time);
    let mut chart = ChartBuilder::on(area)
        .margin(14)
        .x_label_area_size(38)
        .y_label_area_size(46)
        .build_cartesian_2d(0.0..end, 0.0..104.0)?;
    let whole = |value: &f64| format!("{value:.0}");
    chart
        .configure_mesh()
        .disable_mesh()
        .label_style(("sans-serif", 14))
        .x_labels(8)
        .y_labels(6)
        .x_label_formatter(&whole)
        .y_label_formatter(&whole)
        .x_desc("Seconds. The attack is shaded, with a dot for each step recorded.")
        .y_desc("Fullest ring, %")
        .draw()?;
    let attack = [(replay.attack.start, 0.0), (replay.attack.end, 104.0)];
    chart.draw_series([Rectangle::new(attack, PROCESS.mix(0.5).filled())])?;
    chart.draw_series(LineSeries::new(
        replay
            .fills
            .iter()
            .map(|&(time, fill)| (time, 100.0 * fill)),
        colour,
    ))?;
    chart.draw_series(
        replay
            .steps
            .iter()
            .flatten()
            .map(|&time| Circle::new((time, 4.0), 3, INK.filled())),
    )?;
    Ok(())
}

pub fn draw(path: &Path, replays: &[Replay; 2]) -> Result<()> {
    let page = SVGBackend::new(path, (1000, 560)).into_drawing_area();
    page.fill(&WHITE)?;
    let columns = page.split_evenly((1, 2));
    for ((column, replay), title) in columns
        .iter()
        .zip(replays)
        .zip(["Without Aegis", "With Aegis"])
    {
        let colour = if replay.counts.drops > 0 { LOST } else { KEPT };
        let (heading, rest) = column.split_vertically(70);
        let (graph, chart) = rest.split_vertically(260);
        let summary = format!(
            "{} events dropped; {} of {} attack steps recorded",
            replay.dropped(),
            replay.recorded(),
            STEPS.len()
        );
        heading.draw_text(title, &font(26, &INK), (250, 22))?;
        heading.draw_text(&summary, &font(17, &colour), (250, 50))?;
        draw_graph(&graph, replay)?;
        draw_fill(&chart, replay, colour)?;
    }
    Ok(page.present()?)
}
