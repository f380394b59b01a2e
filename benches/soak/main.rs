//! Gigabytes on three real nodes, which are slow, hung, dead and returning in turn.
//!
//! `cargo bench --bench soak` runs it. It fails if a history is invalid, an acknowledged write is lost, a
//! node outgrows its cap on memory, or there is an election while the leader has no fault.

mod bulk;
mod caps;
mod faults;

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Parser;
use dsm_client::Client;
use dsm_client::Model::{Abd, Causal, Linearizable};
use dsm_harness::{CheckedLoad, Cluster, Resident};
use futures::future::select_all;

use crate::bulk::Bulk;
use crate::caps::Caps;
use crate::faults::Nemesis;

/// How long a checked operation may take.
const TIMEOUT: Duration = Duration::from_secs(2);

/// Runs a checked workload on a large cluster under faults
#[derive(Debug, Parser)]
struct Args {
    /// The data, of which half is on the log engine and a quarter on each of the others
    #[arg(long, default_value_t = 2048, value_parser = clap::value_parser!(u64).range(4..))]
    mebibytes: u64,
    /// How long the faults go on
    #[arg(long, default_value = "10m", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Decides the faults
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let args = Args::parse();
    let cluster = Cluster::builder(env!("CARGO_BIN_EXE_dsm")).start().await?;
    let outcome = soak(&cluster, &args).await;
    if outcome.is_err() {
        for node in cluster.nodes() {
            eprintln!("The log of {node} ends with:\n{}", cluster.log_tail(node));
        }
    }
    outcome
}

async fn soak(cluster: &Cluster, args: &Args) -> Result<()> {
    let client = cluster.client().await?;
    let mut bulks = Vec::new();
    for (model, quarters) in [(Linearizable, 2), (Abd, 1), (Causal, 1)] {
        bulks.push(Bulk::fill(&client, model, args.mebibytes / 4 * quarters).await?);
    }
    let counted = client.status().await?.iter().map(|node| node.resident_bytes).min();
    let counted = counted.unwrap_or_default();
    let caps = Caps::new(cluster, Resident::bound(counted));
    println!("{} MiB are counted, so each node is capped at {:.0} MiB", counted >> 20, caps.cap());

    tokio::select! {
        killed = caps.enforce() => killed.map(|never| match never {})?,
        ended = run(cluster, client, bulks, args) => ended?,
    }
    caps.report();
    Ok(())
}

async fn run(cluster: &Cluster, client: Client, mut bulks: Vec<Bulk>, args: &Args) -> Result<()> {
    let load =
        CheckedLoad::start([cluster.client().await?, cluster.client().await?], TIMEOUT).await?;
    let mut nemesis = Nemesis::new(cluster, client, args.seed);
    let overwrite = select_all(bulks.iter_mut().map(|bulk| Box::pin(bulk.overwrite())));
    tokio::select! {
        (never, ..) = overwrite => match never {},
        ended = nemesis.run(args.duration) => ended?,
    }
    load.goes_on().await?;
    let tally = load.finish().await?;
    println!(
        "every history is valid: {} operations completed, {} failed",
        tally.completed, tally.failed
    );
    for bulk in &bulks {
        bulk.verify(cluster).await?;
    }
    let unexplained = nemesis.report();
    ensure!(unexplained == 0, "no fault explains {unexplained} of the elections");
    Ok(())
}
