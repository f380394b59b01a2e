//! Faults, operations and latency, drawn as SVG on one axis of time.

use std::ops::Range;
use std::time::Duration;

use dsm_harness::{Ending, FaultKind, Node, Sample};

use super::measure::{self, Latency};
use super::{Run, Strike};
use crate::demo::html::escape;
use crate::output::{count, millis};

const WIDTH: f64 = 1000.0;
const PLOT: Range<f64> = 62.0..990.0;
const HEADING: f64 = 38.0;
const LANE: f64 = 22.0;
const PANEL: f64 = 140.0;
const BUCKETS: u32 = 200;
/// The latency axis runs over these powers of ten of a second.
const DECADES: Range<i32> = -4..0;

/// A drawing that grows downwards, one panel at a time.
struct Timeline<'a> {
    run: &'a Run,
    markup: String,
    bottom: f64,
}

pub fn svg(run: &Run) -> String {
    let mut timeline = Timeline { run, markup: String::new(), bottom: -16.0 };
    timeline.faults();
    timeline.operations();
    timeline.latency();
    timeline.seconds();
    format!(
        "<svg viewBox=\"0 0 {WIDTH} {}\" role=\"img\" \
         aria-label=\"Faults, operations and latency over time\">\n{}</svg>\n",
        timeline.bottom, timeline.markup
    )
}

/// The least of 1, 2, 5, 10, 20, 50 and so on that is at least `least`.
fn round_up(least: u64) -> u64 {
    let steps = (0..18).flat_map(|power| [1, 2, 5].map(|step| step * 10u64.pow(power)));
    steps.into_iter().find(|&step| step >= least).unwrap_or(least)
}

impl<'a> Timeline<'a> {
    fn faults(&mut self) {
        let run = self.run;
        let is_used = |kind: &FaultKind| run.strikes.iter().any(|it| it.fault.kind == *kind);
        let kinds = FaultKind::ALL.into_iter().filter(is_used).map(|it| (it.name(), it.name()));
        let panel = self.panel("Faults", &kinds.collect::<Vec<_>>(), LANE * run.nodes as f64);
        let lane = |node: Node| {
            let top = panel.start + LANE * (node.0 - 1) as f64;
            top + 2.0..top + LANE - 2.0
        };
        for node in Node::first(run.nodes) {
            self.rect("lane", PLOT, lane(node), "");
            self.text("", "end", PLOT.start - 8.0, lane(node).end - 5.0, &node.to_string());
        }
        for Strike { fault, during, .. } in &run.strikes {
            let (across, name) = (self.across(during), fault.kind.name());
            let label = match fault.kind {
                FaultKind::Loss => format!("{}%", fault.severity),
                FaultKind::Delay => format!("{} ms", fault.severity),
                FaultKind::Partition => "cut".to_owned(),
                FaultKind::Crash | FaultKind::Pause => name.to_owned(),
            };
            for &node in &fault.victims {
                self.rect(name, across.clone(), lane(node), &fault.to_string());
                if across.end - across.start > 6.0 * label.len() as f64 {
                    let middle = across.start.midpoint(across.end);
                    self.text("label", "middle", middle, lane(node).end - 5.0, &label);
                }
            }
        }
    }

    fn operations(&mut self) {
        let failures = [("refused", Ending::Refused), ("unknown", Ending::Unknown)];
        let legend =
            [("completed", "completed"), ("refused", "one refused"), ("unknown", "one unknown")];
        let panel = self.panel("Operations a second", &legend, PANEL);
        self.shade(&panel);
        let width = self.run.length / BUCKETS;
        let rate = |samples| measure::rate(measure::count(samples, Ending::Completed), width);
        let buckets = self.buckets();
        let highest = buckets.iter().map(|(_, samples)| rate(samples)).max().unwrap_or(0).max(1);
        let step = round_up(highest.div_ceil(5));
        let lines = highest.div_ceil(step);
        let y = |rate: u64| panel.end - PANEL * rate as f64 / (lines * step) as f64;
        (0..=lines).for_each(|line| self.rule(y(line * step), &count(line * step)));
        for (across, samples) in buckets {
            let tip = format!("{} a second", count(rate(samples)));
            self.rect("completed", across.clone(), y(rate(samples))..panel.end, &tip);
            // Failures are too few to show at this scale, so each is a mark of its own.
            let mut bottom = y(rate(samples));
            for (class, ending) in failures {
                for _ in 0..measure::count(samples, ending) {
                    self.rect(class, across.clone(), bottom - 5.0..bottom - 1.0, class);
                    bottom = (bottom - 5.0).max(panel.start);
                }
            }
        }
    }

    fn latency(&mut self) {
        let legend = [("median", "median"), ("slowest", "up to the slowest")];
        let panel = self.panel("Latency", &legend, PANEL);
        self.shade(&panel);
        let y = |time: Duration| {
            let decades = time.as_secs_f64().log10() - f64::from(DECADES.start);
            panel.end - PANEL * (decades / DECADES.len() as f64).clamp(0.0, 1.0)
        };
        for seconds in (DECADES.start..=DECADES.end).map(|decade| 10f64.powi(decade)) {
            self.rule(y(Duration::from_secs_f64(seconds)), &format!("{} ms", seconds * 1e3));
        }
        for (across, samples) in self.buckets() {
            let Latency { median, max, .. } = Latency::of(samples);
            if !max.is_zero() {
                let tip = format!("median {}, slowest {}", millis(median), millis(max));
                self.rect("slowest", across.clone(), y(max)..y(median), &tip);
                self.rect("median", across, y(median) - 1.5..y(median) + 1.5, &tip);
            }
        }
    }

    fn seconds(&mut self) {
        let last = self.run.length.as_secs();
        for second in (0..=last).step_by(round_up(last / 12) as usize) {
            let x = self.x(Duration::from_secs(second)).min(WIDTH - 16.0);
            self.text("", "middle", x, self.bottom + 18.0, &format!("{second} s"));
        }
        self.bottom += 24.0;
    }

    /// Equal slices of the run: where each is drawn, and the operations that ended in it.
    fn buckets(&self) -> Vec<(Range<f64>, &'a [Sample])> {
        let (run, width) = (self.run, self.run.length / BUCKETS);
        let bucket = |index| {
            let span = width * index..width * (index + 1);
            (self.x(span.start)..self.x(span.end) - 0.8, run.ended_in(&span))
        };
        (0..BUCKETS).map(bucket).collect()
    }

    fn x(&self, time: Duration) -> f64 {
        PLOT.start + (PLOT.end - PLOT.start) * time.div_duration_f64(self.run.length)
    }

    fn across(&self, span: &Range<Duration>) -> Range<f64> {
        self.x(span.start)..self.x(span.end)
    }

    /// Writes a heading and a legend of classes and their names, and returns the room below them.
    fn panel(&mut self, heading: &str, legend: &[(&str, &str)], height: f64) -> Range<f64> {
        let top = self.bottom + HEADING;
        self.text("heading", "start", PLOT.start, top - 9.0, heading);
        let mut x = PLOT.end;
        for (class, name) in legend.iter().rev() {
            x -= 6.4 * name.len() as f64 + 30.0;
            self.rect(class, x..x + 10.0, top - 18.0..top - 8.0, "");
            self.text("", "start", x + 15.0, top - 9.0, name);
        }
        self.bottom = top + height;
        top..self.bottom
    }

    fn shade(&mut self, panel: &Range<f64>) {
        for strike in &self.run.strikes {
            let across = self.across(&strike.during);
            if strike.takes_majority && across.end - across.start > 70.0 {
                let middle = across.start.midpoint(across.end);
                self.text("", "middle", middle, panel.start + 18.0, "no majority");
            }
            let class = if strike.takes_majority { "outage" } else { "shade" };
            self.rect(class, across, panel.clone(), &strike.fault.to_string());
        }
    }

    fn rule(&mut self, y: f64, label: &str) {
        let Range { start, end } = PLOT;
        self.markup += &format!("<path class=\"rule\" d=\"M{start} {y:.1}H{end}\"/>\n");
        self.text("", "end", start - 8.0, y + 4.0, label);
    }

    fn rect(&mut self, class: &str, across: Range<f64>, down: Range<f64>, tip: &str) {
        let (x, y) = (across.start, down.start);
        let (width, height, tip) = (across.end - x, down.end - y, escape(tip));
        self.markup += &format!(
            "<rect class=\"{class}\" x=\"{x:.1}\" y=\"{y:.1}\" width=\"{width:.1}\" \
             height=\"{height:.1}\"><title>{tip}</title></rect>\n"
        );
    }

    fn text(&mut self, class: &str, anchor: &str, x: f64, y: f64, text: &str) {
        self.markup += &format!(
            "<text class=\"{class}\" text-anchor=\"{anchor}\" x=\"{x:.1}\" y=\"{y:.1}\">{}</text>\n",
            escape(text)
        );
    }
}
