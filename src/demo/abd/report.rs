//! A run as one HTML page.

use dsm_checker::Verdict;
use dsm_harness::{Access, Ending};

use super::measure::{self, Latency};
use super::{Run, Strike, timeline};
use crate::demo::html::{self, escape};
use crate::output::{count, millis};

pub fn page(run: &Run) -> String {
    let headline = crate::demo::headline(&run.verdict);
    let violation = match &run.verdict {
        Verdict::Invalid(violation) => format!("<pre class=\"card\">{}</pre>\n", escape(violation)),
        _ => String::new(),
    };
    let faults = html::table(
        ["At", "Fault", "For", "Operations/s", "Refused", "Unknown", "Longest pause"],
        2,
        run.strikes.iter().map(|strike| fault_row(run, strike)),
    );
    let latencies = [("Read", Access::Read), ("Write", Access::Write)].map(|(name, access)| {
        let Latency { median, p99, max } = run.latency(access);
        [name.to_owned(), millis(median), millis(p99), millis(max)]
    });
    let body = format!(
        "<h1 class=\"{verdict}\">{headline}</h1>\n\
         <p>{cast} on {nodes} real nodes. Every operation was recorded, and the checker looked for \
         one order of them all that agrees with real time.</p>\n\
         <p><code>{command}</code></p>\n{violation}\
         <div class=\"tiles\">\n{tiles}</div>\n\
         <h2>Timeline</h2>\n<div class=\"card\">\n{timeline}</div>\n\
         <h2>Faults</h2>\n{faults}\
         <h2>Latency of completed operations</h2>\n{latencies}\
         <h2>How to read this</h2>\n\
         <p>An operation gives up after {timeout}. It is <b>refused</b> if it certainly had no \
         effect, and <b>unknown</b> if it may have had one; the checker holds it to that.</p>\n\
         <p>A <b>pause</b> is a stretch in which one client completed nothing. A quorum counts as up \
         except while a majority is held dead, frozen or cut off, so the time that nodes take to \
         restart and clients to reconnect is part of a pause. Clients rest between operations, so \
         the rates are not the cluster's capacity.</p>\n",
        verdict = run.verdict,
        cast = super::cast(&run.mix),
        nodes = run.nodes,
        command = escape(&run.command),
        tiles = tiles(run),
        timeline = timeline::svg(run),
        latencies = html::table(["Operation", "Median", "p99", "Slowest"], 1, latencies),
        timeout = millis(run.mix.timeout),
    );
    html::page(&format!("dsm demo abd: {headline}"), &body)
}

fn tiles(run: &Run) -> String {
    let ended = |ending| count(measure::count(&run.samples, ending));
    let mut tiles = vec![
        (ended(Ending::Completed), "operations completed"),
        (run.strikes.len().to_string(), "faults injected"),
        (format!("{} / {}", ended(Ending::Refused), ended(Ending::Unknown)), "refused / unknown"),
        (millis(run.longest_pause()), "longest pause while a quorum was up"),
    ];
    tiles
        .extend(run.recovery().map(|time| (millis(time), "to recover once the majority was back")));
    let tile =
        |(figure, name)| format!("<div class=\"card\"><b>{figure}</b><span>{name}</span></div>\n");
    tiles.into_iter().map(tile).collect()
}

fn fault_row(run: &Run, Strike { fault, during, takes_majority }: &Strike) -> [String; 7] {
    let ended = |ending| measure::count(run.ended_in(during), ending);
    let length = during.end - during.start;
    [
        format!("{:.1} s", during.start.as_secs_f64()),
        super::caption(fault, *takes_majority),
        millis(length),
        count(measure::rate(ended(Ending::Completed), length)),
        count(ended(Ending::Refused)),
        count(ended(Ending::Unknown)),
        if *takes_majority { "no quorum".to_owned() } else { millis(run.longest_pause_in(during)) },
    ]
}
