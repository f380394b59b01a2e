//! `dsm restore`. It reads the file twice: to check all of it, and then to load it, through the
//! same calls as any program would.

mod placer;
mod survey;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufReader, Read, Seek};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use dsm_admin::Folder;
use dsm_admin::backup::Reader;
use dsm_client::internal::{self, Restored, groups};
use dsm_client::{BulkWriter, Client, Model, Quorums, Region};
use dsm_consistency::group::Placement;
use dsm_consistency::limits::TOKEN_LEAP;
use dsm_consistency::{FencingToken, GroupId, Name, Run};
use dsm_quorum::QuorumSystem;
use dsm_wire::backup::{self, Item};
use placer::Placer;
use survey::Survey;

use super::backup::Tally;
use super::certs::revoke;
use super::tokens;
use crate::exit::Exit;
use crate::global::{Global, with_client};
use crate::interrupt::Interrupts;
use crate::output;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  dsm cluster up --detach --dir new-cluster
  dsm restore monday.dsm --dir new-cluster")]
pub struct Args {
    /// A file that `dsm backup` wrote
    file: PathBuf,
}

pub async fn run(global: &Global, Args { file: path }: Args) -> Result<Exit> {
    let config = global.admin_config()?;
    let unusable = || format!("cannot restore {path:?}");
    let mut file = File::open(&path).with_context(unusable)?;
    let survey = Survey::of(&file).with_context(unusable)?;
    file.rewind().with_context(unusable)?;

    with_client(config, async |client| check_cluster(client, &survey).await).await?;

    // This comes before any data, and may give the folder's administrator a new certificate.
    let folder = Folder::at(&global.dir())?;
    let revoked = &survey.revoked | &folder.revoked()?;
    if !revoked.is_empty() {
        revoke::shut_out(global, &folder, revoked).await?;
    }

    let restore = async |client: &Client| {
        tokens::raise(client, FencingToken(survey.last_token.0.saturating_add(TOKEN_LEAP))).await?;
        let load = load(client, BufReader::new(&file), &survey);
        let load = async { load.await.context(Exit::Unknown.because("the restore broke off")) };
        let loaded = Interrupts::catch()?.unless(load).await;
        loaded.context("delete the regions that were made, and restore again")
    };
    with_client(global.admin_config()?, restore).await?;
    output::note(format_args!("Restored {}.", survey.tally));
    Ok(Exit::Done)
}

async fn check_cluster(client: &Client, survey: &Survey) -> Result<()> {
    if let Some(region) = client.regions().await?.first() {
        bail!(
            "the cluster already has region {:?}; restore into a new cluster, or delete every region first",
            region.name
        );
    }
    let members = internal::members(client).await?;
    for (node, region) in &survey.named_nodes {
        ensure!(
            members.iter().any(|member| member.voter && member.name == *node),
            "the quorums of region {region} name node {node}, which is not a voter of this cluster; \
             add it with `dsm member add`"
        );
    }
    Ok(())
}

/// The region that the next items are about.
enum Target {
    None,
    Bytes(Region, BulkWriter),
    /// An `entry` region, and the lock whose bytes come next.
    Bound(Region, Option<Name>),
    Object(Restored),
}

impl Target {
    async fn of(region: Region) -> Result<Self> {
        if region.model() == Model::Entry {
            return Ok(Self::Bound(region, None));
        }
        let writer = region.bulk_writer().await?;
        Ok(Self::Bytes(region, writer))
    }

    async fn finish(self) -> Result<()> {
        if let Self::Bytes(region, writer) = self {
            writer.finish().await?;
            // On a gossip region, only this puts the writes on a majority.
            region.flush().await?;
        }
        Ok(())
    }
}

/// How far one group's items have come.
struct Part {
    target: Target,
    placer: Placer,
}

async fn load(client: &Client, file: impl Read, survey: &Survey) -> Result<()> {
    let mut reader = Reader::new(file)?;
    let progress = output::progress(survey.tally.bytes);
    let mut tally = Tally::default();
    let mut parts = BTreeMap::new();
    let mut group = GroupId::HOME;
    loop {
        let item = reader.read()?;
        tally.count(&item);
        match item {
            Item::Group(next) => group = next,
            Item::End => break,
            item => {
                let new = || Part { target: Target::None, placer: Placer::new(survey.has_groups) };
                parts.entry(group).or_insert_with(new).load(client, item).await?;
            }
        }
        progress.set_position(tally.bytes);
    }
    for part in parts.into_values() {
        part.target.finish().await?;
    }
    Ok(())
}

impl Part {
    async fn load(&mut self, client: &Client, item: Item) -> Result<()> {
        if let Item::Region(_) | Item::Object(_) = item {
            std::mem::replace(&mut self.target, Target::None).finish().await?;
        }
        match (item, &mut self.target) {
            (
                Item::Format(_) | Item::Head { .. } | Item::Group(_) | Item::Revoked(_) | Item::End,
                _,
            ) => {}
            (Item::Region(described), _) => {
                let placement = self.placer.place(&described.name, described.model);
                self.target = Target::of(create(client, described, placement).await?).await?;
            }
            (Item::Object(described), _) => {
                let placement = self.placer.place(&described.name, Model::Linearizable);
                self.target =
                    Target::Object(Restored::create(client, &described, placement).await?);
            }
            (Item::Binding { lock, range }, Target::Bound(region, bound)) => {
                region.bind(lock.as_str(), range).await?;
                *bound = Some(lock);
            }
            (Item::Data(run), Target::Bytes(_, writer)) => {
                writer.write(run.offset, &run.data).await?
            }
            (Item::Data(run), Target::Bound(region, Some(lock))) => {
                fill_bound(region, lock, &run).await?
            }
            (Item::Entries(entries), Target::Object(map)) => map.insert(entries).await?,
            (Item::Jobs(jobs), Target::Object(queue)) => queue.push(jobs).await?,
            (Item::Binding { .. } | Item::Data(_) | Item::Entries(_) | Item::Jobs(_), _) => {
                bail!("the file has changed since it was checked")
            }
        }
        Ok(())
    }
}

async fn create(
    client: &Client,
    described: backup::Region,
    placement: Placement,
) -> Result<Region> {
    let backup::Region { name, size, model, cached, cell, quorums } = described;
    let mut builder =
        groups::place(client.region(name.as_str()), placement).size(size).model(model);
    if !cached {
        builder = builder.no_cache();
    }
    if let Some(cell) = cell {
        builder = builder.cell(cell);
    }
    if let Some((system, nodes)) = quorums {
        builder = builder.quorums(quorums_of(system, &nodes));
    }
    Ok(builder.create().await?)
}

fn quorums_of(system: QuorumSystem, nodes: &[Name]) -> Quorums {
    let mut nodes = nodes.iter().map(Name::as_str);
    match system {
        QuorumSystem::Majority { .. } => Quorums::majority(),
        QuorumSystem::Weighted { weights, read, write } => {
            Quorums::weighted(nodes.zip(weights), read, write)
        }
        QuorumSystem::Grid { rows } => Quorums::grid(
            rows.into_iter().map(|row| nodes.by_ref().take(row.into()).collect::<Vec<_>>()),
        ),
    }
}

/// Writes bytes of an `entry` region, under the lock that they are bound to.
async fn fill_bound(region: &Region, lock: &Name, run: &Run) -> Result<()> {
    let mut guard = region.acquire(lock.as_str()).await?;
    guard.write(run.offset, &run.data).await?;
    Ok(guard.release().await?)
}
