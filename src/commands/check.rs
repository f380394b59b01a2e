//! `dsm check`: judging recorded histories.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use dsm_checker::{History, Model, Verdict};

use crate::exit::Exit;
use crate::global::Global;
use crate::{output, parse};

pub const TIME_LIMIT: Duration = Duration::from_secs(60);

#[derive(Debug, clap::Args)]
#[command(after_help = "\
The exit code is 2 if any file cannot be checked, else 1 if any is invalid, else 4 if any is unknown.

Examples:
  dsm demo abd --history run.jsonl && dsm check --model linearizable run.jsonl
  dsm check --model causal --time-limit 5m histories/*.jsonl")]
pub struct Args {
    /// linearizable, regular, sequential, causal, causal-memory, pram or slow
    #[arg(long, value_name = "M")]
    model: Model,
    /// Call a file unknown after this long [default: --timeout if given, else 60s]
    #[arg(long, value_name = "TIME", value_parser = parse::duration)]
    time_limit: Option<Duration>,
    /// Histories as JSON Lines, or - for the standard input
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
}

pub fn run(global: &Global, args: Args) -> Result<Exit> {
    let limit = args.time_limit.or(global.timeout).unwrap_or(TIME_LIMIT);
    let mut exits = Vec::new();
    for file in &args.files {
        let name = output::path(file);
        match judge(file, args.model, limit) {
            Ok(verdict) => {
                output::line(format_args!("{name}: {verdict}"))?;
                explain(&name, &verdict, limit);
                exits.push(exit_for(&verdict));
            }
            Err(error) => {
                output::note(format_args!("dsm: {name}: {error:#}"));
                exits.push(Exit::BadInput);
            }
        }
    }
    let gravest =
        [Exit::BadInput, Exit::No, Exit::Unknown].into_iter().find(|it| exits.contains(it));
    Ok(gravest.unwrap_or(Exit::Done))
}

pub fn exit_for(verdict: &Verdict) -> Exit {
    match verdict {
        Verdict::Valid => Exit::Done,
        Verdict::Invalid(_) => Exit::No,
        Verdict::Unknown => Exit::Unknown,
    }
}

fn judge(file: &Path, model: Model, limit: Duration) -> Result<Verdict> {
    let mut bytes = Vec::new();
    let read = if file == Path::new("-") {
        std::io::stdin().read_to_end(&mut bytes)
    } else {
        std::fs::File::open(file).and_then(|mut file| file.read_to_end(&mut bytes))
    };
    read.context("cannot read it")?;
    let history = History::parse(&bytes)?;
    if history.operations().is_empty() {
        let name = output::path(file);
        output::note(format_args!("{name}: warning: it has no operations, so any model allows it"));
    }
    Ok(dsm_checker::check(&history, model, limit)?)
}

fn explain(name: &str, verdict: &Verdict, limit: Duration) {
    match verdict {
        Verdict::Valid => {}
        Verdict::Invalid(violation) => output::note(format_args!("{name}: {violation}")),
        Verdict::Unknown => output::note(format_args!(
            "{name}: the check ran out of memory or of its {limit:?}; raise --time-limit"
        )),
    }
}
