//! The figures of `dsm bench`, as a table or as JSON.

use std::time::Duration;

use anyhow::Result;
use dsm_client::Error;
use dsm_harness::{Latencies, Measurement};
use serde::Serialize;

use super::Args;
use crate::output;

const PERCENTILES: [f64; 5] = [50.0, 90.0, 99.0, 99.9, 100.0];

#[derive(Serialize)]
struct Report {
    model: String,
    duration_ms: f64,
    operations: u64,
    per_second: f64,
    errors: u64,
    unsent: u64,
    /// `None` if none succeeded, and likewise `writes`.
    reads: Option<Figures>,
    writes: Option<Figures>,
}

#[derive(Serialize)]
struct Figures {
    operations: u64,
    per_second: f64,
    p50_us: f64,
    p90_us: f64,
    p99_us: f64,
    p999_us: f64,
    max_us: f64,
}

impl Figures {
    fn of(latencies: &Latencies, elapsed: Duration) -> Option<Self> {
        let operations = Some(latencies.count()).filter(|&count| count > 0)?;
        let per_second = operations as f64 / elapsed.as_secs_f64();
        let [p50_us, p90_us, p99_us, p999_us, max_us] =
            PERCENTILES.map(|percent| latencies.percentile(percent).as_nanos() as f64 / 1e3);
        Some(Self { operations, per_second, p50_us, p90_us, p99_us, p999_us, max_us })
    }

    fn row(self, name: &str) -> [String; 8] {
        let (count, rate) = (self.operations, self.per_second.round() as u64);
        let [p50, p90, p99, p999, max] =
            [self.p50_us, self.p90_us, self.p99_us, self.p999_us, self.max_us].map(time);
        [name.into(), output::count(count), output::count(rate), p50, p90, p99, p999, max]
    }
}

pub fn print(args: &Args, found: &Measurement<Error>) -> Result<()> {
    let report = Report {
        model: args.model.to_string(),
        duration_ms: found.elapsed.as_micros() as f64 / 1e3,
        operations: found.reads.count() + found.writes.count(),
        per_second: found.rate(),
        errors: found.failures.as_ref().map_or(0, |failures| failures.count),
        unsent: found.unsent,
        reads: Figures::of(&found.reads, found.elapsed),
        writes: Figures::of(&found.writes, found.elapsed),
    };
    if args.json {
        return output::line(serde_json::to_string(&report)?);
    }
    output::line(format_args!(
        "{}: {} operations a second for {:.1} s, with {} errors\n",
        report.model,
        output::count(report.per_second.round() as u64),
        found.elapsed.as_secs_f64(),
        output::count(report.errors)
    ))?;
    let head = ["", "COUNT", "PER SECOND", "MEDIAN", "90%", "99%", "99.9%", "MAX"];
    let rows = [report.reads.map(|it| it.row("reads")), report.writes.map(|it| it.row("writes"))];
    output::table([head.map(String::from)].into_iter().chain(rows.into_iter().flatten()))
}

fn time(micros: f64) -> String {
    match micros {
        ..1.0 => format!("{:.0} ns", micros * 1e3),
        ..10.0 => format!("{micros:.1} µs"),
        ..1000.0 => format!("{micros:.0} µs"),
        _ => output::millis(Duration::from_secs_f64(micros / 1e6)),
    }
}
