//! SVG plots.

use std::path::Path;

use anyhow::{Context, Result};
use plotters::prelude::*;

const WIDTH: u32 = 760;
const FONT: (&str, u32) = ("sans-serif", 16);
/// Okabe and Ito's, which readers with any colour vision can tell apart.
const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(90, 90, 90),
];

pub struct Axes<'a> {
    pub title: &'a str,
    pub x: &'a str,
    pub y: &'a str,
    pub x_label: &'a dyn Fn(f64) -> String,
}

/// A median, with the least and the most.
pub struct Bar {
    pub name: String,
    pub values: [f64; 3],
    pub is_ours: bool,
}

pub fn lines(path: &Path, axes: Axes<'_>, series: &[(String, Vec<(f64, f64)>)]) -> Result<()> {
    let points = || series.iter().flat_map(|(_, points)| points);
    let left = points().map(|point| point.0).reduce(f64::min).unwrap_or(0.0);
    let right = points().map(|point| point.0).fold(left + 0.1, f64::max);
    let top = points().map(|point| point.1).fold(1e-3, f64::max);

    let area = SVGBackend::new(path, (WIDTH, 400)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut builder = ChartBuilder::on(&area);
    builder.caption(axes.title, (FONT.0, 22)).margin(20).margin_right(40).x_label_area_size(45).y_label_area_size(80);
    let mut chart = builder.build_cartesian_2d(left..right, 0.0..top * 1.1)?;
    let x_label = |x: &f64| (axes.x_label)(*x);
    chart
        .configure_mesh()
        .max_light_lines(0)
        .x_labels(6)
        .x_desc(axes.x)
        .y_desc(axes.y)
        .x_label_formatter(&x_label)
        .y_label_formatter(&|y| number(*y))
        .label_style(FONT)
        .draw()?;
    for ((name, points), colour) in series.iter().zip(COLOURS.into_iter().cycle()) {
        let style = colour.stroke_width(2);
        let line = chart.draw_series(LineSeries::new(points.iter().copied(), style))?;
        line.label(name).legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::MiddleLeft)
        .background_style(WHITE.mix(0.8))
        .label_font(FONT)
        .draw()?;
    area.present().with_context(|| format!("cannot write {}", path.display()))
}

pub fn bars(path: &Path, title: &str, bars: &[Bar]) -> Result<()> {
    const ROW: i32 = 26;
    const LEFT: i32 = 330;
    let area = SVGBackend::new(path, (WIDTH, (60 + ROW * bars.len() as i32) as u32)).into_drawing_area();
    area.fill(&WHITE)?;
    area.draw(&Text::new(title, (10, 12), (FONT.0, 22)))?;
    let most = bars.iter().map(|bar| bar.values[2]).fold(1e-9, f64::max);
    for (top, bar) in (50..).step_by(ROW as usize).zip(bars) {
        let [median, least, most] =
            bar.values.map(|value| LEFT + (value.max(0.0) / most * f64::from(WIDTH as i32 - LEFT - 70)) as i32);
        area.draw(&Text::new(bar.name.as_str(), (10, top + 3), FONT))?;
        area.draw(&Rectangle::new([(LEFT, top), (median, top + 18)], COLOURS[usize::from(!bar.is_ours)].filled()))?;
        area.draw(&PathElement::new([(least, top + 9), (most, top + 9)], BLACK))?;
        area.draw(&Text::new(number(bar.values[0]), (most + 6, top + 3), FONT))?;
    }
    area.present().with_context(|| format!("cannot write {}", path.display()))
}

/// With about three digits, or whole.
pub fn number(value: f64) -> String {
    let decimals = [100.0, 10.0].iter().filter(|bound| value.abs() < **bound && value != 0.0).count();
    format!("{value:.decimals$}")
}
