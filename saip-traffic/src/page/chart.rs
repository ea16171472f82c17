//! Draws a chart of stacked bars. Only the bars stretch with the page, so the labels stay readable on a phone.

use std::fmt::{self, Write};

use super::escape::Escaped;
use super::numbers;
use super::times::{self, DAY};
use crate::counts::sum;
use crate::period::Period;

/// The height of the plot, in the SVG's own units.
const HEIGHT: f64 = 1_000.0;

/// The width of a bar with its gaps, in the SVG's own units.
const BAR_WIDTH: usize = 10;

/// So that one or two bars do not fill the chart.
const MIN_BARS: usize = 12;

const MAX_TIME_LABELS: u64 = 5;

/// The distances between the labels of the time axis, after which they double.
const LABEL_SECONDS: [u64; 14] = [5, 15, 30, 60, 120, 300, 900, 1_800, 3_600, 7_200, 10_800, 21_600, 43_200, DAY];

pub struct Chart<'a> {
    pub class: &'a str,
    pub title: &'a str,
    pub unit: Unit,
    /// From the bottom of the stack to its top.
    pub series: Vec<Series<'a>>,
    /// What is said in place of a chart that has nothing to show.
    pub when_empty: &'a str,
}

pub struct Series<'a> {
    pub label: &'a str,
    /// The class that gives it its colour.
    pub colour: String,
    /// One for each bar of the period.
    pub values: Vec<u64>,
}

#[derive(Clone, Copy)]
pub enum Unit {
    Count,
    Bytes,
}

impl Chart<'_> {
    pub fn write(mut self, out: &mut String, period: &Period<'_>) -> fmt::Result {
        let Self { class, title, .. } = self;
        let has_legend = self.series.len() > 1;
        self.series.retain(|series| series.values.iter().any(|&value| value > 0));
        let per = times::length(period.bar_seconds);
        write!(
            out,
            "<figure class=\"chart {class}\"><figcaption><h3>{title}</h3> <span>per {per}</span></figcaption>"
        )?;
        if self.series.is_empty() {
            return writeln!(out, "<p class=\"nothing\">{}</p></figure>", self.when_empty);
        }
        self.write_plot(out, period)?;
        if has_legend {
            self.write_legend(out)?;
        }
        writeln!(out, "</figure>")
    }

    fn write_plot(&self, out: &mut String, period: &Period<'_>) -> fmt::Result {
        let totals = (0..period.bars.len()).map(|bar| sum(self.series.iter().map(|series| series.values[bar])));
        let peak = totals.max().unwrap_or(0);
        let top = round_above(peak);
        let [upper, middle] = [top, top / 2].map(|value| self.unit.short(value));
        write!(
            out,
            "<div class=\"plot\"><div class=\"scale\" aria-hidden=\"true\"><span>{upper}</span><span>{middle}</span>\
             <span>0</span></div><svg class=\"bars\" viewBox=\"0 0 {width} {HEIGHT}\" preserveAspectRatio=\"none\" \
             role=\"img\" aria-label=\"{title}. The highest bar is {peak}.\">\
             <path class=\"grid\" d=\"M0 0H{width}M0 {half}H{width}M0 {HEIGHT}H{width}\"/>",
            width = period.bars.len().max(MIN_BARS) * BAR_WIDTH,
            half = HEIGHT / 2.0,
            title = self.title,
            peak = self.unit.full(peak),
        )?;
        (0..period.bars.len()).try_for_each(|bar| self.write_bar(out, period, bar, top))?;
        out.write_str("</svg>")?;
        write_time_axis(out, period)?;
        out.write_str("</div>")
    }

    fn write_bar(&self, out: &mut String, period: &Period<'_>, bar: usize, top: u64) -> fmt::Result {
        let parts: Vec<_> = self.series.iter().filter(|series| series.values[bar] > 0).collect();
        if parts.is_empty() {
            return Ok(());
        }
        let began = period.start + bar as u64 * period.bar_seconds;
        write!(out, "<g><title>{} UTC", times::moment(began, period.bar_seconds))?;
        for series in parts.iter().rev() {
            write!(out, "\n{}: {}", Escaped(series.label), self.unit.full(series.values[bar]))?;
        }
        // The column behind the bar lets the pointer find the title of a low bar too.
        let left = bar * BAR_WIDTH;
        write!(out, "</title><rect class=\"column\" x=\"{left}\" width=\"{BAR_WIDTH}\" height=\"{HEIGHT}\"/>")?;
        let mut y = HEIGHT;
        for Series { colour, values, .. } in parts {
            let height = (values[bar] as f64 / top as f64 * HEIGHT).min(y);
            y -= height;
            let (x, width) = (left + 1, BAR_WIDTH - 2);
            write!(out, "<rect class=\"{colour}\" x=\"{x}\" y=\"{y:.1}\" width=\"{width}\" height=\"{height:.1}\"/>")?;
        }
        out.write_str("</g>")
    }

    fn write_legend(&self, out: &mut String) -> fmt::Result {
        out.write_str("<ul class=\"legend\">")?;
        for Series { label, colour, .. } in &self.series {
            write!(out, "<li><span class=\"swatch {colour}\"></span>{}</li>", Escaped(label))?;
        }
        out.write_str("</ul>")
    }
}

impl Unit {
    fn short(self, value: u64) -> String {
        match self {
            Self::Count => numbers::short_count(value),
            Self::Bytes => numbers::bytes(value),
        }
    }

    fn full(self, value: u64) -> String {
        match self {
            Self::Count => numbers::count(value),
            Self::Bytes => numbers::bytes(value),
        }
    }
}

fn write_time_axis(out: &mut String, period: &Period<'_>) -> fmt::Result {
    let span = period.bars.len().max(MIN_BARS) as u64 * period.bar_seconds;
    let mut distance = LABEL_SECONDS.into_iter().find(|seconds| seconds * MAX_TIME_LABELS >= span).unwrap_or(DAY);
    // Dates are wider than times, so fewer fit.
    while distance >= DAY && distance * (MAX_TIME_LABELS - 1) < span {
        distance *= 2;
    }
    out.write_str("<svg class=\"times\" aria-hidden=\"true\">")?;
    for time in (period.start.div_ceil(distance)..).map(|n| n * distance).take_while(|&time| time < period.start + span)
    {
        let percent = 100.0 * (time - period.start) as f64 / span as f64;
        let label = match distance {
            ..60 => times::second(time),
            60..DAY => times::minute(time),
            _ => times::date(time),
        };
        write!(out, "<line x1=\"{percent:.1}%\" x2=\"{percent:.1}%\" y2=\"4\"/>")?;
        // A label at the very end would stick out of the chart.
        if percent <= 94.0 {
            write!(out, "<text x=\"{percent:.1}%\" y=\"16\">{label}</text>")?;
        }
    }
    out.write_str("</svg>")
}

/// A round number that is no less than the peak, and whose half is round too.
fn round_above(peak: u64) -> u64 {
    if peak <= 10 {
        return peak.max(1).next_multiple_of(2);
    }
    let tenth = 10u64.pow(peak.ilog10() - 1);
    let candidates = [10, 12, 16, 20, 24, 30, 40, 50, 60, 80, 100].map(|tenths| tenth.saturating_mul(tenths));
    candidates.into_iter().find(|&top| top >= peak).unwrap_or(peak)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scale_ends_at_a_round_number_above_the_peak() {
        assert_eq!([0, 3, 11, 100, 2_401, u64::MAX].map(round_above), [2, 4, 12, 100, 3_000, u64::MAX]);
    }
}
