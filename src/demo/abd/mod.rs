//! `dsm demo abd`: quorum registers stay linearizable while nodes and links fail.

mod measure;
mod report;
mod summary;
mod timeline;

use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use dsm_checker::Verdict;
use dsm_client::{Client, Model};
use dsm_harness::{
    Cluster, Ending, Fault, FaultKind, Mix, PATIENCE, Recording, Sample, Schedule, Workload,
};
use futures::future::{join_all, try_join_all};

use super::files;
use crate::commands::check::{TIME_LIMIT, exit_for};
use crate::exit::Exit;
use crate::output;

const CLIENTS: usize = 3;
const REGION: &str = "registers";

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  dsm demo abd --report abd.html
  dsm demo abd --nodes 5 --seed 7 --faults crash,partition --json")]
pub struct Args {
    /// How many nodes to start
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=9))]
    nodes: u8,
    /// About how long to run
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// Picks the faults [default: a random one]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// The kinds of fault to inject, or none
    #[arg(long, value_name = "KINDS", default_value = "crash,pause,partition,loss,delay", value_parser = fault_kinds)]
    faults: Box<[FaultKind]>,
    /// Write the history, for `dsm check`
    #[arg(long, value_name = "F")]
    history: Option<PathBuf>,
    /// Write a timeline of the run as one HTML page
    #[arg(long, value_name = "F.html")]
    report: Option<PathBuf>,
    /// Print the verdict as one JSON object
    #[arg(long)]
    json: bool,
}

fn names(kinds: &[FaultKind]) -> String {
    match kinds {
        [] => "none".to_owned(),
        kinds => kinds.iter().map(|kind| kind.name()).collect::<Vec<_>>().join(","),
    }
}

fn fault_kinds(text: &str) -> Result<Box<[FaultKind]>, String> {
    let text = text.to_ascii_lowercase();
    let named: Vec<&str> = text.split(',').map(str::trim).collect();
    let is_known = |name: &&str| FaultKind::ALL.iter().any(|kind| kind.name() == *name);
    if named != ["none"] && !named.iter().all(is_known) {
        return Err(format!("choose from {}, or write none", names(&FaultKind::ALL)));
    }
    Ok(FaultKind::ALL.into_iter().filter(|kind| named.contains(&kind.name())).collect())
}

/// A fault as it happened.
struct Strike {
    fault: Fault,
    /// From when it was fully in place to when its healing began.
    during: Range<Duration>,
    takes_majority: bool,
}

/// All that one run saw. Times count from the start of the workload.
struct Run {
    nodes: usize,
    seed: u64,
    /// The command that injects the same faults again.
    command: String,
    mix: Mix,
    length: Duration,
    strikes: Vec<Strike>,
    /// In the order in which they ended.
    samples: Vec<Sample>,
    verdict: Verdict,
}

pub async fn run(args: Args) -> Result<Exit> {
    args.history.iter().chain(&args.report).try_for_each(|path| files::check_writable(path))?;
    let nodes = usize::from(args.nodes);
    let seed = args.seed.unwrap_or_else(|| rand::random_range(0..1_000_000));
    let schedule = Schedule::generate(seed, nodes, Duration::from_secs(args.seconds), &args.faults);
    let mix = Mix { seed, ..Mix::default() };

    output::note(format_args!("Starting {nodes} nodes behind a fault proxy. The seed is {seed}."));
    let cluster = super::cluster()?.nodes(nodes).seed(seed).start().await?;
    let config = cluster.config()?.timeout(PATIENCE);
    let clients = try_join_all((0..CLIENTS).map(|_| Client::connect(config.clone()))).await?;
    clients[0].region(REGION).size(mix.registers * mix.stride).model(Model::Abd).create().await?;
    output::note(format_args!("{}.\n", cast(&mix)));

    let workload = Workload::start(&clients, REGION, mix).await?;
    let strikes = play(&schedule, &cluster, &workload).await?;
    let length = workload.elapsed();
    let Recording { history, samples } = workload.finish().await?;
    // A node that died by itself would have been hidden by the majority.
    cluster.serving().await?;
    join_all(clients.into_iter().map(Client::close)).await;
    drop(cluster);

    output::note("");
    let verdict = dsm_checker::check(&history, dsm_checker::Model::Linearizable, TIME_LIMIT)?;
    let command = format!(
        "dsm demo abd --nodes {nodes} --seconds {} --seed {seed} --faults {}",
        args.seconds,
        names(&args.faults)
    );
    let run = Run { nodes, seed, command, mix, length, strikes, samples, verdict };
    if args.json { summary::print_json(&run) } else { summary::print(&run) }?;
    if let Some(path) = &args.history {
        files::save(path, |file| history.write_to(file))?;
    }
    if let Some(path) = &args.report {
        files::save(path, |file| file.write_all(report::page(&run).as_bytes()))?;
    }
    Ok(exit_for(&run.verdict))
}

fn cast(mix: &Mix) -> String {
    let (readers, writers) = (CLIENTS * mix.readers, CLIENTS * mix.writers);
    let registers = mix.registers;
    format!(
        "{readers} readers and {writers} writers on {CLIENTS} clients share {registers} ABD registers"
    )
}

async fn play(schedule: &Schedule, cluster: &Cluster, workload: &Workload) -> Result<Vec<Strike>> {
    let (mut strikes, mut calm) = (Vec::new(), "all is well");
    for episode in &schedule.episodes {
        narrate(workload, calm, episode.calm).await;
        let fault = episode.fault.clone();
        let takes_majority = fault.takes_majority(cluster.nodes().len());
        fault.inject(cluster).await?;
        let during = narrate(workload, &caption(&fault, takes_majority), episode.length).await;
        fault.heal(cluster).await?;
        calm = match fault.kind {
            FaultKind::Crash => "  restart",
            FaultKind::Pause => "  thaw",
            _ => "  heal",
        };
        strikes.push(Strike { fault, during, takes_majority });
    }
    narrate(workload, calm, schedule.rest).await;
    Ok(strikes)
}

fn caption(fault: &Fault, takes_majority: bool) -> String {
    format!("{fault}{}", if takes_majority { ": no majority" } else { "" })
}

/// Announces a phase, lets it run, and adds what the clients got done in it.
async fn narrate(workload: &Workload, what: &str, length: Duration) -> Range<Duration> {
    let counts =
        || [Ending::Completed, Ending::Refused, Ending::Unknown].map(|it| workload.count(it));
    let (start, before) = (workload.elapsed(), counts());
    output::begin_note(format_args!("{:5.1} s  {what:<42}", start.as_secs_f64()));
    tokio::time::sleep(length).await;
    let (end, after) = (workload.elapsed(), counts());
    let [completed, refused, unknown] = std::array::from_fn(|it| after[it] - before[it]);
    let rate = output::count(measure::rate(completed, end - start));
    match refused + unknown {
        0 => output::note(format_args!("{rate:>7} ops/s")),
        _ => output::note(format_args!("{rate:>7} ops/s, {refused} refused, {unknown} unknown")),
    }
    start..end
}
