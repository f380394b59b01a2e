//! The verdict on a run, for people and for programs.

use std::time::Duration;

use anyhow::Result;
use dsm_checker::Verdict;
use dsm_harness::{Access, Ending};
use serde_json::json;

use super::Run;
use super::measure::{self, Latency};
use crate::demo::headline;
use crate::output::{self, count, millis};

pub fn print(run: &Run) -> Result<()> {
    output::line(format_args!("{}.", headline(&run.verdict)))?;
    if let Verdict::Invalid(violation) = &run.verdict {
        output::line(violation)?;
    }
    let [completed, refused, unknown] = [Ending::Completed, Ending::Refused, Ending::Unknown]
        .map(|ending| count(measure::count(&run.samples, ending)));
    let latency = |access| {
        let Latency { median, p99, max } = run.latency(access);
        format!("median {}, p99 {}, slowest {}", millis(median), millis(p99), millis(max))
    };
    let outage = run.recovery().map(|recovery| {
        let (completed, recovery) = (run.completed_without_quorum(), millis(recovery));
        ("no majority", format!("{completed} completed; all clients were back {recovery} after it"))
    });
    let rows = [
        Some((
            "operations",
            format!("{completed} completed, {refused} refused, {unknown} unknown"),
        )),
        Some(("faults", format!("{} in {:.1} s", run.strikes.len(), run.length.as_secs_f64()))),
        Some(("reads", latency(Access::Read))),
        Some(("writes", latency(Access::Write))),
        Some(("longest pause", format!("{} while a quorum was up", millis(run.longest_pause())))),
        outage,
        Some(("same faults", run.command.clone())),
    ];
    output::table(rows.into_iter().flatten().map(|(name, text)| [format!("  {name}"), text]))
}

pub fn print_json(run: &Run) -> Result<()> {
    if let Verdict::Invalid(violation) = &run.verdict {
        output::note(violation);
    }
    let millis = |time: Duration| time.as_micros() as f64 / 1e3;
    let latency = |access| {
        let Latency { median, p99, max } = run.latency(access);
        let [median, p99, max] = [median, p99, max].map(|time| time.as_nanos() as f64 / 1e3);
        json!({ "p50_us": median, "p99_us": p99, "max_us": max })
    };
    output::line(json!({
        "linearizable": run.verdict == Verdict::Valid,
        "verdict": run.verdict.to_string(),
        "nodes": run.nodes,
        "seed": run.seed,
        "duration_ms": millis(run.length),
        "operations": measure::count(&run.samples, Ending::Completed),
        "refused": measure::count(&run.samples, Ending::Refused),
        "unknown": measure::count(&run.samples, Ending::Unknown),
        "completed_without_quorum": run.completed_without_quorum(),
        "faults": run.strikes.len(),
        "longest_pause_ms": millis(run.longest_pause()),
        "recovery_ms": run.recovery().map(millis),
        "reads": latency(Access::Read),
        "writes": latency(Access::Write),
    }))
}
