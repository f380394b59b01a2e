//! `dsm add`, `dsm cas` and `dsm wait`: the operations on one aligned 64-bit word.

use std::time::Duration;

use anyhow::{Context, Result};
use dsm_client::Region;

use super::access::Place;
use crate::exit::Exit;
use crate::global::{Global, with_region};
use crate::{output, parse};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  dsm add stats 0 1
  dsm add stats 0 -1")]
pub struct AddArgs {
    #[command(flatten)]
    place: Place,
    /// What to add. The sum wraps around
    #[arg(value_name = "N", value_parser = parse::amount, allow_negative_numbers = true)]
    amount: u64,
}

#[derive(Debug, clap::Args)]
#[command(after_help = "\
If the word is not OLD, this prints what it is and exits with 1.

Example:
  dsm cas stats 8 0 1 && echo 'first here'")]
pub struct CasArgs {
    #[command(flatten)]
    place: Place,
    /// What the word must be
    #[arg(value_parser = parse::word)]
    old: u64,
    /// What it becomes
    #[arg(value_parser = parse::word)]
    new: u64,
}

#[derive(Debug, clap::Args)]
#[command(after_help = "\
It waits as long as the cluster is reachable. With --timeout, it exits with 1 when that is up.

Example:
  dsm wait stats 0 --while 0")]
pub struct WaitArgs {
    #[command(flatten)]
    place: Place,
    /// Sleep while the word has this value
    #[arg(long = "while", value_name = "N", value_parser = parse::word)]
    value: u64,
}

pub async fn add(global: &Global, AddArgs { place, amount }: AddArgs) -> Result<Exit> {
    let add = async |region: &Region| {
        output::line(region.fetch_add(place.offset, amount).await?).map(|()| Exit::Done)
    };
    with_region(global.config()?, &place.name, add).await
}

pub async fn cas(global: &Global, CasArgs { place, old, new }: CasArgs) -> Result<Exit> {
    let cas = async |region: &Region| match region.compare_and_swap(place.offset, old, new).await? {
        found if found == old => Ok(Exit::Done),
        found => output::line(found).map(|()| Exit::No),
    };
    with_region(global.config()?, &place.name, cas).await
}

pub async fn wait(global: &Global, WaitArgs { place, value }: WaitArgs) -> Result<Exit> {
    let within = global.timeout.unwrap_or(Duration::MAX);
    let unchanged = || Exit::No.because(format!("the word is still {value} after {within:?}"));
    let wait = async |region: &Region| {
        let changed = region.wait_while_timeout(place.offset, value, within).await?;
        output::line(changed.with_context(unchanged)?).map(|()| Exit::Done)
    };
    with_region(global.config_for_waiting()?, &place.name, wait).await
}
