//! A panel for each race: every arm's time over the default scheduler's, with its range.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::figures::Race;

const COLUMNS: usize = 3;
const PANEL_WIDTH: usize = 400;
const ROW_HEIGHT: usize = 18;
/// A panel's title and axis.
const TRIM_HEIGHT: usize = 80;
const LEGEND_HEIGHT: usize = 30;
const LEGEND: &str = "Time over the default scheduler's: the median and the range. \
                      Red and hollow: the arm dropped events or failed, so it did less work.";
const FAINT: RGBColor = RGBColor(175, 181, 188);
const LOST: RGBColor = RGBColor(207, 34, 46);
const KEPT: RGBColor = RGBColor(9, 105, 218);

fn draw_race(
    area: &DrawingArea<SVGBackend<'_>, Shift>,
    race: &Race<'_>,
    rows: usize,
) -> Result<()> {
    let ratios = race.entries.values().filter_map(|entry| entry.over_default);
    let (end, top) = (
        ratios.map(|it| it.most).fold(1.0, f64::max) * 1.05,
        rows as f64,
    );
    let mut chart = ChartBuilder::on(area)
        .caption(
            format!("{}, beside {}", race.load, race.collector),
            ("sans-serif", 17),
        )
        .margin(12)
        .margin_left(100)
        .x_label_area_size(24)
        .build_cartesian_2d(0.0..end, 0.0..top)?;
    let mut mesh = chart.configure_mesh();
    mesh.disable_mesh()
        .x_labels(6)
        .label_style(("sans-serif", 14))
        .draw()?;
    chart.draw_series(LineSeries::new([(1.0, 0.0), (1.0, top)], FAINT))?;

    let label = TextStyle::from(("sans-serif", 14)).pos(Pos::new(HPos::Right, VPos::Center));
    for (row, (arm, entry)) in race.entries.iter().enumerate() {
        let y = top - row as f64 - 0.5;
        let (pixel, corner) = (chart.backend_coord(&(0.0, y)), area.get_base_pixel());
        area.draw_text(
            &arm.to_string(),
            &label,
            (pixel.0 - corner.0 - 6, pixel.1 - corner.1),
        )?;
        let Some(ratio) = entry.over_default else {
            continue;
        };
        let style = if entry.is_lossless() {
            KEPT.filled()
        } else {
            LOST.into()
        };
        chart.draw_series(LineSeries::new([(ratio.least, y), (ratio.most, y)], style))?;
        chart.draw_series([Circle::new((ratio.median, y), 4, style)])?;
    }
    Ok(())
}

/// As SVG.
pub fn draw(races: &[Race<'_>]) -> Result<String> {
    let rows = races
        .iter()
        .map(|race| race.entries.len())
        .max()
        .unwrap_or(1);
    let lines = races.len().div_ceil(COLUMNS).max(1);
    let height = LEGEND_HEIGHT + lines * (TRIM_HEIGHT + rows * ROW_HEIGHT);
    let mut svg = String::new();
    {
        let size = ((COLUMNS * PANEL_WIDTH) as u32, height as u32);
        let page = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        page.fill(&WHITE)?;
        let (legend, panels) = page.split_vertically(LEGEND_HEIGHT as u32);
        legend.draw_text(LEGEND, &("sans-serif", 16).into(), (12, 10))?;
        for (area, race) in panels.split_evenly((lines, COLUMNS)).iter().zip(races) {
            draw_race(area, race, rows)?;
        }
        page.present()?;
    }
    Ok(svg)
}
