//! `dsm demo cache`: reads from local memory stay linearizable while leaders die and readers freeze.

mod calls;
mod reader;
mod writer;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use dsm_checker::Verdict;
use dsm_client::Client;
use dsm_harness::{Cluster, PATIENCE};
use serde_json::json;
use tokio::time::{Instant, sleep};

use self::reader::{Reader, Report};
use crate::commands::check::{TIME_LIMIT, exit_for};
use crate::exit::Exit;
use crate::local::this_program;
use crate::output::{self, count};

const MAP: &str = "settings";
const KEY: &str = "hot";
/// The time between two faults.
const CALM: Duration = Duration::from_secs(1);
/// Several leases long, so that the writer goes on without the frozen reader.
const FREEZE: Duration = Duration::from_millis(800);

#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  dsm demo cache --readers 4 --seconds 20")]
pub struct Args {
    /// How many processes read the key
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=16))]
    readers: u8,
    /// About how long to run
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// Print the verdict as one JSON object
    #[arg(long)]
    json: bool,
    /// Be one of the readers of the cluster in this folder
    #[arg(long, hide = true)]
    read_from: Option<PathBuf>,
}

#[derive(Default)]
struct Faults {
    kills: u64,
    freezes: u64,
}

pub async fn run(args: Args) -> Result<Exit> {
    let length = Duration::from_secs(args.seconds);
    if let Some(folder) = &args.read_from {
        return reader::run(folder, length).await.map(|()| Exit::Done);
    }
    output::note("Starting 3 nodes.");
    let cluster = Cluster::builder(this_program()?).start().await?;
    let client = Client::connect(cluster.config()?.timeout(PATIENCE)).await?;
    let map = client.map(MAP).create().await?;
    let start = |_| Reader::start(cluster.folder().path(), length);
    let readers: Vec<Reader> = (0..args.readers).map(start).collect::<Result<_>>()?;
    output::note(
        "Each reader is a process that reads one key as fast as it can. A writer keeps changing it.\n",
    );

    let end = Instant::now() + length;
    let (mut calls, faults) =
        tokio::try_join!(writer::write_until(end, &map), strike_until(end, &cluster, &readers))?;
    let (mut reads, mut hits) = (0, 0);
    let writes = calls.iter().filter(|call| call.is_done).count() as u64;
    for reader in readers {
        let Report { reads: own_reads, hits: own_hits, samples } = reader.finish().await?;
        reads += own_reads;
        hits += own_hits;
        calls.extend(samples);
    }
    cluster.serving().await?;
    client.close().await;
    drop(cluster);

    let history = calls::history(&calls)?;
    let verdict = dsm_checker::check(&history, dsm_checker::Model::Linearizable, TIME_LIMIT)?;
    if let Verdict::Invalid(violation) = &verdict {
        output::note(violation);
    }
    let (per_second, checked) = (reads / args.seconds, calls.len() as u64);
    if args.json {
        output::line(json!({
            "linearizable": verdict == Verdict::Valid,
            "reads": reads,
            "hits": hits,
            "reads_per_second": per_second,
            "writes": writes,
            "checked": checked,
            "leaders_killed": faults.kills,
            "readers_frozen": faults.freezes,
        }))?;
    } else {
        output::line(format_args!("\n{}.", super::headline(&verdict)))?;
        let local = 100.0 * hits as f64 / reads.max(1) as f64;
        let rows = [
            ("reads", format!("{} a second, {local:.2}% from local memory", count(per_second))),
            ("writes", count(writes)),
            (
                "faults",
                format!("{} leaders killed, {} readers frozen", faults.kills, faults.freezes),
            ),
            ("checked", format!("{} calls", count(checked))),
        ];
        output::table(rows.map(|(name, text)| [format!("  {name}"), text]))?;
    }
    Ok(exit_for(&verdict))
}

/// Freezes a reader and kills the leader, in turn.
async fn strike_until(end: Instant, cluster: &Cluster, readers: &[Reader]) -> Result<Faults> {
    let mut faults = Faults::default();
    while Instant::now() + CALM < end {
        sleep(CALM).await;
        if faults.freezes == faults.kills {
            let number = faults.freezes as usize % readers.len();
            output::note(format_args!("freezing reader {} while it holds its lease", number + 1));
            readers[number].freeze(FREEZE).await?;
            faults.freezes += 1;
        } else {
            let leader = cluster.leader().await?;
            output::note(format_args!("killing the leader, {leader}"));
            cluster.restart(leader).await?;
            faults.kills += 1;
        }
    }
    Ok(faults)
}
