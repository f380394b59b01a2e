//! Each row's ratio, as an SVG bar chart on a log scale.
//!
//! It has no background, and only mid-tones, so that it reads on a light page and on a dark one.

use std::fmt::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::rows::{Outcome, Row};
use crate::table::rounded;

const INK: &str = "#768390";
const AHEAD: &str = "#3b8edb";
const BEHIND: &str = "#e0803a";

const WIDTH: f64 = 760.0;
const LEFT: f64 = 140.0;
const RIGHT: f64 = 530.0;
const TOP: f64 = 12.0;
const PITCH: f64 = 24.0;

/// Places ratios between [`LEFT`] and [`RIGHT`].
struct Scale {
    least: f64,
    most: f64,
}

impl Scale {
    fn holding(ratios: impl Iterator<Item = f64> + Clone) -> Self {
        let (least, most) = (ratios.clone().fold(1.0, f64::min), ratios.fold(2.0, f64::max));
        Self { least: least / 1.3, most: most * 1.1 }
    }

    fn x(&self, ratio: f64) -> f64 {
        LEFT + (RIGHT - LEFT) * (ratio / self.least).ln() / (self.most / self.least).ln()
    }

    fn ticks(&self) -> impl Iterator<Item = f64> {
        let steps: &[f64] = if self.most / self.least > 1e3 { &[1.0] } else { &[1.0, 2.0, 5.0] };
        let decade = move |power| steps.iter().map(move |step| step * 10f64.powi(power) / 1e6);
        (0..13).flat_map(decade).filter(|tick| (self.least..=self.most).contains(tick))
    }
}

pub fn save(path: &Path, outcomes: &[Outcome]) -> Result<()> {
    ensure!(!outcomes.is_empty(), "there is no row to draw");
    let bar = |Outcome { row, ratio, .. }: &Outcome| {
        ensure!(ratio.is_finite() && *ratio > 0.0, "{row:?} has a ratio of {ratio}");
        Ok((Row::named(row).with_context(|| format!("there is no row {row:?}"))?, *ratio))
    };
    let mut svg = String::new();
    draw(&mut svg, &outcomes.iter().map(bar).collect::<Result<Vec<_>>>()?)?;
    std::fs::write(path, svg).with_context(|| format!("cannot write {path:?}"))
}

fn draw(svg: &mut String, bars: &[(&Row, f64)]) -> fmt::Result {
    let scale = Scale::holding(bars.iter().map(|&(_, ratio)| ratio));
    let bottom = TOP + PITCH * bars.len() as f64;
    let height = bottom + 46.0;
    writeln!(
        svg,
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' \
         viewBox='0 0 {WIDTH} {height}' font-family='sans-serif' font-size='13' fill='{INK}'>\n\
         <title>How many times better dsm is than each peer</title>"
    )?;
    for tick in scale.ticks() {
        let (x, opacity) = (scale.x(tick), if tick == 1.0 { 1.0 } else { 0.25 });
        writeln!(svg, "<path d='M{x:.1} {TOP}V{bottom}' stroke='{INK}' opacity='{opacity}'/>")?;
        text(svg, (x, bottom + 12.0), "middle", format_args!("{tick}×"))?;
    }
    let caption = "times better than the peer (log scale)";
    text(svg, (LEFT.midpoint(RIGHT), bottom + 32.0), "middle", caption)?;

    for (index, (row, ratio)) in bars.iter().enumerate() {
        let y = TOP + PITCH * (index as f64 + 0.5);
        text(svg, (LEFT - 8.0, y), "end", row.name)?;
        let (from, to) = (scale.x(1.0), scale.x(*ratio));
        let colour = if *ratio >= 1.0 { AHEAD } else { BEHIND };
        writeln!(svg, "<path d='M{from:.1} {y}H{to:.1}' stroke='{colour}' stroke-width='12'/>")?;
        text(svg, (RIGHT + 56.0, y), "end", format_args!("{}×", rounded(*ratio)))?;
        text(svg, (RIGHT + 64.0, y), "start", row.against)?;
    }
    writeln!(svg, "</svg>")
}

fn text(svg: &mut String, (x, y): (f64, f64), anchor: &str, it: impl fmt::Display) -> fmt::Result {
    writeln!(svg, "<text x='{x:.1}' y='{}' text-anchor='{anchor}'>{it}</text>", y + 4.5)
}
