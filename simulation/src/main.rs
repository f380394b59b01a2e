//! Searches seeds for failures, or replays one.

use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::ops::Range;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::Parser;
use dsm_simulation::{Coverage, Detail};

const PROGRESS_EVERY: Duration = Duration::from_secs(10);

/// Runs whole dsm clusters in a deterministic simulation. Exits with 1 if a seed fails.
#[derive(Parser)]
enum Command {
    /// Run many seeds, and total what they exercised
    Search {
        /// The seeds, like 0..10000; the last is left out
        #[arg(value_parser = parse_seeds)]
        seeds: Range<u64>,
        /// How many to run at once [default: the number of cores]
        #[arg(long)]
        threads: Option<NonZeroUsize>,
        /// Stop at the first seed that fails
        #[arg(long)]
        until_failure: bool,
    },
    /// Run one seed, and print what happens
    Replay {
        /// The seed
        seed: u64,
        /// How much to print
        #[arg(long, value_enum, default_value_t = Detail::Calls)]
        detail: Detail,
    },
}

fn parse_seeds(text: &str) -> Result<Range<u64>, &'static str> {
    let parse = |(first, end): (&str, &str)| Some(first.parse().ok()?..end.parse().ok()?);
    let seeds = text.split_once("..").and_then(parse).filter(|seeds| !seeds.is_empty());
    seeds.ok_or("give the first seed and a higher one to stop before, like 0..10000")
}

fn main() -> ExitCode {
    let passed = match Command::parse() {
        Command::Search { seeds, threads, until_failure } => {
            let threads = threads.or_else(|| std::thread::available_parallelism().ok());
            search(seeds, threads.map_or(1, NonZeroUsize::get), until_failure)
        }
        Command::Replay { seed, detail } => replay(seed, detail),
    };
    if passed.unwrap_or(false) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn search(seeds: Range<u64>, threads: usize, until_failure: bool) -> io::Result<bool> {
    let (total, started) = (seeds.end - seeds.start, Instant::now());
    let (mut coverage, mut simulated) = (Coverage::default(), Duration::ZERO);
    let (mut done, mut failed, mut last_progress) = (0, 0, started);
    dsm_simulation::search(seeds, threads, |seed, report| {
        (done, simulated) = (done + 1, simulated + report.elapsed);
        coverage += &report.coverage;
        if let Some(failure) = report.failure {
            failed += 1;
            let replay = format!("cargo run -p dsm-simulation -- replay {seed}");
            writeln!(io::stdout(), "seed {seed} failed: {failure}\n  to replay it: {replay}").ok();
            if until_failure {
                std::process::exit(1);
            }
        }
        if last_progress.elapsed() >= PROGRESS_EVERY {
            last_progress = Instant::now();
            let left = started.elapsed().mul_f64((total - done) as f64 / done as f64);
            eprintln!("{done} of {total} seeds, {failed} failed, about {left:.0?} to go");
        }
    });
    writeln!(
        io::stdout(),
        "{coverage}{failed} of {total} seeds failed; {simulated:.0?} simulated in {:.1?}",
        started.elapsed()
    )?;
    Ok(failed == 0)
}

fn replay(seed: u64, detail: Detail) -> io::Result<bool> {
    let report = dsm_simulation::run(seed, detail);
    let verdict = report.failure.as_ref().map_or("passed".into(), |why| format!("failed: {why}"));
    writeln!(io::stdout(), "digest {:016x}\nseed {seed} {verdict}", report.digest)?;
    Ok(report.failure.is_none())
}
