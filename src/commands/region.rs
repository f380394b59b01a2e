//! `dsm region`: the catalog.

use anyhow::Result;
use dsm_client::{Client, LockInfo, LockUser, Model, Quorums, RegionInfo};
use dsm_consistency::Feature;

use super::quorums;
use crate::exit::Exit;
use crate::global::{Global, with_client};
use crate::{output, parse};

#[derive(Debug, clap::Subcommand)]
#[command(after_help = "\
Examples:
  dsm region create stats --size 1MiB
  dsm region list")]
pub enum Command {
    /// Create a region. It is all zero, and takes memory only where it is written
    Create(CreateArgs),
    /// List the regions
    #[command(after_help = "Example:\n  dsm region list")]
    List,
    /// Show a region, and who holds and awaits each of its locks
    #[command(after_help = "Example:\n  dsm region show stats")]
    Show {
        /// The region
        name: String,
    },
    /// Delete a region, with its data and locks
    #[command(after_help = "Example:\n  dsm region delete stats")]
    Delete {
        /// The region
        name: String,
    },
}

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  dsm region create stats --size 1MiB
  dsm region create bank --size 64KiB --model entry
  dsm region create flags --size 4KiB --model abd --cell 64
  dsm region create votes --size 4KiB --model abd --quorum weighted:n1=2,n2=1,n3=1:read=2:write=3
  dsm region create tiles --size 4KiB --model abd --quorum grid:n1,n2/n3,n4")]
pub struct CreateArgs {
    /// The new region's name
    name: String,
    /// Its size, up to 1 TiB
    #[arg(long, value_name = "S", value_parser = parse::size)]
    size: u64,
    #[arg(long, value_name = "M", default_value_t, help = parse::models())]
    model: Model,
    /// Let no client cache its pages
    #[arg(long)]
    no_cache: bool,
    /// On abd and abd-regular, the size of each register [default: 8]
    #[arg(long, value_name = "S", value_parser = cell)]
    cell: Option<u32>,
    /// On abd and abd-regular, which nodes make a quorum [default: majority]
    #[arg(long, value_name = "Q", value_parser = quorums::parse)]
    quorum: Option<Quorums>,
}

fn cell(text: &str) -> Result<u32> {
    parse::size(text)?.try_into().map_err(|_| anyhow::anyhow!("a cell is at most 64 KiB"))
}

pub async fn run(global: &Global, command: Command) -> Result<Exit> {
    let work = async |client: &Client| match command {
        Command::Create(args) => create(client, args).await,
        Command::List => list(client).await,
        Command::Show { name } => show(client, &name).await,
        Command::Delete { name } => Ok(client.delete_region(&name).await?),
    };
    with_client(global.config()?, work).await.map(|()| Exit::Done)
}

async fn create(client: &Client, args: CreateArgs) -> Result<()> {
    let mut region = client.region(&args.name).size(args.size).model(args.model);
    if args.no_cache {
        region = region.no_cache();
    }
    if let Some(cell) = args.cell {
        region = region.cell(cell);
    }
    if let Some(quorums) = args.quorum {
        region = region.quorums(quorums);
    }
    region.create().await?;
    Ok(())
}

const COLUMNS: [&str; 5] = ["NAME", "SIZE", "MODEL", "CACHE", "CELL"];

fn cells(region: RegionInfo) -> [String; 5] {
    let cache = if region.cached { "yes" } else { "no" };
    let cell = region.cell.map_or("-".into(), |cell| cell.to_string());
    [region.name, region.size.to_string(), region.model.to_string(), cache.into(), cell]
}

async fn list(client: &Client) -> Result<()> {
    let regions = client.regions().await?;
    if regions.is_empty() {
        output::note("There are no regions. `dsm region create` makes one.");
        return Ok(());
    }
    output::table([COLUMNS.map(String::from)].into_iter().chain(regions.into_iter().map(cells)))
}

async fn show(client: &Client, name: &str) -> Result<()> {
    let region = client.region(name).open().await?;
    let has_locks = Feature::Locks.offered_by(region.model());
    let locks = if has_locks { region.locks().await? } else { Vec::new() };
    output::table([COLUMNS.map(String::from), cells(region.info())])?;
    locks.iter().try_for_each(show_lock)
}

fn show_lock(lock: &LockInfo) -> Result<()> {
    let bound = lock.bound.as_ref().map(|bytes| format!(", bound to bytes {bytes:?}"));
    output::line(format_args!("\nlock {:?}{}", lock.name, bound.unwrap_or_default()))?;
    if lock.holders.is_empty() {
        output::line("  free")?;
    }
    let row = |user: &LockUser| {
        let state = if user.token.is_some() { "  held by" } else { "  awaited by" };
        [
            state.into(),
            user.label.clone(),
            format!("session {}", user.session),
            if user.shared { "shared" } else { "exclusive" }.into(),
            user.token.map(|token| format!("token {token}")).unwrap_or_default(),
        ]
    };
    output::table(lock.holders.iter().chain(&lock.waiters).map(row))
}
