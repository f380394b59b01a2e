//! `dsm demo`: each demo starts a temporary cluster of real nodes, and shows one thing on it.

mod abd;
mod algorithms;
mod cache;
mod files;
mod html;
mod inversion;
mod litmus;

use anyhow::Result;
use dsm_checker::Verdict;
use dsm_harness::{Cluster, ClusterBuilder};

use crate::exit::Exit;
use crate::interrupt::Interrupts;
use crate::local::this_program;

#[derive(Debug, clap::Subcommand)]
#[command(after_help = "\
Examples:
  dsm demo abd
  dsm demo litmus")]
pub enum Command {
    /// Read and write quorum registers while nodes and links fail, then check the history
    Abd(abd::Args),
    /// Read a hot key from local memory while leaders die and readers freeze, then check the history
    Cache(cache::Args),
    /// Show the read anomaly that abd-regular allows and abd prevents
    Inversion(inversion::Args),
    /// Provoke four classic anomalies on every model, and show which models have them
    Litmus(litmus::Args),
    /// Run seven classic locks, and break Peterson's on a model that is too weak for it
    Mutex(algorithms::mutex::Args),
    /// Build strong registers from weak ones, up from a safe bit
    #[command(after_help = "Example:\n  dsm demo registers")]
    Registers,
    /// Compare the simple collect with those built on splitters
    Collect(algorithms::collect::Args),
    /// Take wait-free atomic snapshots while others update
    Snapshot(algorithms::snapshot::Args),
}

pub async fn run(command: Command) -> Result<Exit> {
    let demo = async {
        match command {
            Command::Abd(args) => abd::run(args).await,
            Command::Cache(args) => cache::run(args).await,
            Command::Inversion(args) => inversion::run(args).await,
            Command::Litmus(args) => litmus::run(args).await,
            Command::Mutex(args) => algorithms::mutex::run(args).await,
            Command::Registers => algorithms::registers::run().await,
            Command::Collect(args) => algorithms::collect::run(args).await,
            Command::Snapshot(args) => algorithms::snapshot::run(args).await,
        }
    };
    // Dropping a demo drops its cluster, which kills the nodes and removes their files.
    Interrupts::catch()?.unless(demo).await
}

fn cluster() -> Result<ClusterBuilder> {
    Ok(Cluster::builder(this_program()?).proxied())
}

fn headline(verdict: &Verdict) -> &'static str {
    match verdict {
        Verdict::Valid => "The history is linearizable",
        Verdict::Invalid(_) => "The history is NOT linearizable",
        Verdict::Unknown => "The check of the history ran out of time",
    }
}
