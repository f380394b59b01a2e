//! `dsm region`: the catalog.

use anyhow::{Context, Result};
use dsm_client::internal::{self, Usage, groups};
use dsm_client::{Client, LockInfo, LockUser, Model, Quorums, RegionInfo};
use dsm_consistency::group::Placement;
use dsm_consistency::object::{Encoding, Kind};
use dsm_consistency::{Feature, GroupId, Refusal};
use indicatif::HumanBytes;
use serde_json::{Value, json};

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
    /// Create a byte region. It is all zero, and takes memory only where it is written
    Create(CreateArgs),
    /// List the regions of every kind, with the memory that each takes
    #[command(after_help = "Examples:\n  dsm region list\n  dsm region list --json")]
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show a region, and who holds and awaits each of its locks
    #[command(after_help = "Example:\n  dsm region show stats")]
    Show {
        /// The region
        name: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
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
  dsm region create totals --size 4KiB --beside stats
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
    /// Put it in the group of this region [default: the data group with the most room]
    #[arg(long, value_name = "REGION")]
    beside: Option<String>,
    /// Put it in this group
    #[arg(long, value_name = "G", conflicts_with = "beside")]
    group: Option<u8>,
}

fn cell(text: &str) -> Result<u32> {
    parse::size(text)?.try_into().map_err(|_| anyhow::anyhow!("a cell is at most 64 KiB"))
}

pub async fn run(global: &Global, command: Command) -> Result<Exit> {
    let work = async |client: &Client| match command {
        Command::Create(args) => create(client, args).await,
        Command::List { json } => list(client, json).await,
        Command::Show { name, json } => show(client, &name, json).await,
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
    if let Some(other) = &args.beside {
        region = region.beside(other);
    }
    if let Some(group) = args.group {
        region = groups::place(region, Placement::In(GroupId(group)));
    }
    region.create().await?;
    Ok(())
}

const COLUMNS: [&str; 8] = ["NAME", "SIZE", "MODEL", "CACHE", "CELL", "KIND", "MEMORY", "GROUP"];

/// A region, and what it takes on the node that was asked.
type Listed = (RegionInfo, Kind, Option<Usage>);

fn kind_and_encoding(kind: Kind) -> (&'static str, Option<&'static str>) {
    let name = |encoding| match encoding {
        Encoding::Json => "json",
        Encoding::Raw => "raw",
    };
    match kind {
        Kind::Bytes => ("bytes", None),
        Kind::Map(encoding) => ("map", Some(name(encoding))),
        Kind::Queue(encoding) => ("queue", Some(name(encoding))),
    }
}

fn cells(&(ref region, kind, usage): &Listed) -> [String; 8] {
    let items = usage.and_then(|usage| usage.items);
    let size = match (kind, items) {
        (Kind::Bytes, _) => HumanBytes(region.size).to_string(),
        (_, None) => "-".to_owned(),
        (Kind::Map(_), Some(1)) => "1 entry".to_owned(),
        (Kind::Map(_), Some(items)) => format!("{} entries", output::count(items)),
        (Kind::Queue(_), Some(1)) => "1 job".to_owned(),
        (Kind::Queue(_), Some(items)) => format!("{} jobs", output::count(items)),
    };
    [
        region.name.clone(),
        size,
        region.model.to_string(),
        if region.cached { "yes" } else { "no" }.into(),
        region.cell.map_or("-".into(), |cell| cell.to_string()),
        kind_and_encoding(kind).0.into(),
        usage.map_or("-".into(), |usage| HumanBytes(usage.resident_bytes).to_string()),
        region.group.to_string(),
    ]
}

fn region_json(&(ref region, kind, usage): &Listed) -> Value {
    let (kind, encoding) = kind_and_encoding(kind);
    json!({
        "name": region.name,
        "kind": kind,
        "encoding": encoding,
        "size": region.size,
        "model": region.model,
        "cached": region.cached,
        "cell": region.cell,
        "group": region.group,
        "items": usage.and_then(|usage| usage.items),
        "resident_bytes": usage.map(|usage| usage.resident_bytes),
    })
}

fn lock_json(lock: &LockInfo) -> Value {
    let user = |user: &LockUser| {
        let LockUser { label, session, shared, token, .. } = user;
        json!({ "label": label, "session": session, "shared": shared, "token": token })
    };
    json!({
        "name": lock.name,
        "bound": lock.bound,
        "holders": Vec::from_iter(lock.holders.iter().map(user)),
        "waiters": Vec::from_iter(lock.waiters.iter().map(user)),
    })
}

async fn list(client: &Client, as_json: bool) -> Result<()> {
    let regions = internal::regions(client).await?;
    if as_json {
        return output::line(Value::from_iter(regions.iter().map(region_json)));
    }
    if regions.is_empty() {
        output::note("There are no regions. `dsm region create` makes one.");
        return Ok(());
    }
    output::table([COLUMNS.map(String::from)].into_iter().chain(regions.iter().map(cells)))
}

async fn show(client: &Client, name: &str, as_json: bool) -> Result<()> {
    let region = internal::open_any(client, name).await?;
    let has_locks = Feature::Locks.offered_by(region.model());
    let locks = if has_locks { region.locks().await? } else { Vec::new() };
    let listed = match internal::regions(client).await {
        // A quorum or gossip region can be shown with no leader, if not its memory.
        Err(_) if !has_locks => (region.info(), Kind::Bytes, None),
        regions => {
            let listed = regions?.into_iter().find(|(info, ..)| info.name == name);
            listed.context(Refusal::RegionDeleted)?
        }
    };
    if as_json {
        let mut shown = region_json(&listed);
        shown["locks"] = locks.iter().map(lock_json).collect();
        return output::line(shown);
    }
    output::table([COLUMNS.map(String::from), cells(&listed)])?;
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
