//! `dsm group`: the data groups.
//!
//! The home group's leader carries a change through by itself. These commands ask for it, and wait for it.

use anyhow::{Context, Result, ensure};
use dsm_client::internal::groups::{self, GroupStatus, Overview};
use dsm_client::{Client, Error};
use dsm_consistency::group::Quota;
use dsm_consistency::{FencingToken, GroupId, Name, PAGE_SIZE, Refusal};
use dsm_wire::Host;
use dsm_wire::groups::{GroupChange, GroupRefusal, NewGroups};
use indicatif::HumanBytes;
use serde_json::{Value, json};

use super::tokens;
use crate::exit::Exit;
use crate::global::{Global, with_client};
use crate::{output, parse};

#[derive(Debug, clap::Subcommand)]
#[command(after_help = "\
Examples:
  dsm group add --count 2
  dsm group list
  dsm group balance")]
pub enum Command {
    /// Add data groups, and wait until they serve. New regions then go to data groups
    Add(AddArgs),
    /// List the data groups, with their nodes, leaders and regions
    #[command(after_help = "Examples:\n  dsm group list\n  dsm group list --json")]
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Move a group's replica to another node, while the group serves
    #[command(after_help = "Example:\n  dsm group move 2 n1 n4")]
    Move {
        /// The group
        group: u8,
        /// The node that gives the replica up
        from: Name,
        /// The node that takes it
        to: Name,
    },
    /// Spread replicas and leaders evenly over the running nodes
    #[command(after_help = "Example:\n  dsm member add n4 && dsm group balance")]
    Balance,
    /// Remove a group that has no regions
    #[command(after_help = "\
Examples:
  dsm group remove 2
  dsm group remove 2 --force    and lose its regions")]
    Remove {
        /// The group
        group: u8,
        /// Delete its regions with it. If it has no leader, first stop any of its nodes that are cut off
        #[arg(long)]
        force: bool,
    },
}

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  dsm group add --count 2
  dsm group add --nodes n4,n5,n6 --quota 512MiB")]
pub struct AddArgs {
    /// How many groups
    #[arg(long, value_name = "N", default_value_t = 1)]
    count: u8,
    /// How many nodes each runs on
    #[arg(long, value_name = "R", default_value_t = 3)]
    replicas: u8,
    /// The nodes to choose each group's from [default: all that are running]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', num_args = 1..)]
    nodes: Vec<Name>,
    /// The memory that each may take on each of its nodes [default: a share of what is free]
    #[arg(long, value_name = "S", value_parser = parse::size)]
    quota: Option<u64>,
}

pub async fn run(global: &Global, command: Command) -> Result<Exit> {
    let is_list = matches!(command, Command::List { .. });
    let config = if is_list { global.config()? } else { global.admin_config()? };
    let work = async |client: &Client| {
        if !is_list {
            // With no leader this fails, and so shows that nothing was begun.
            dsm_client::internal::members(client).await?;
        }
        match command {
            Command::Add(args) => add(client, args).await,
            Command::List { json } => list(client, json).await,
            Command::Move { group, from, to } => {
                move_replica(client, GroupId(group), from, to).await
            }
            Command::Balance => change(client, GroupChange::Balance).await,
            Command::Remove { group, force } => remove(client, GroupId(group), force).await,
        }
    };
    with_client(config, work).await.map(|()| Exit::Done)
}

async fn change(client: &Client, change: GroupChange) -> Result<()> {
    Ok(groups::change(client, change, |step| output::note(step)).await?)
}

async fn add(client: &Client, AddArgs { count, replicas, nodes, quota }: AddArgs) -> Result<()> {
    ensure!(
        quota.is_none_or(|bytes| bytes >= PAGE_SIZE as u64),
        "a quota is at least one page of 4 KiB"
    );
    let request = Host::real().entropy.draw();
    change(client, GroupChange::Add(NewGroups { request, count, replicas, nodes, quota })).await?;
    let Overview { groups, old_clients, .. } = groups::overview(client).await?;
    for group in groups.iter().filter(|group| group.request == request) {
        announce(group);
    }
    if old_clients > 0 {
        output::note(
            "warning: clients of release 0.1.0 are connected. They keep the regions of group 0, but cannot \
             open one in a data group, where other clients now create theirs. Upgrade them.",
        );
    }
    Ok(())
}

/// A repeat of a change that is done succeeds, so the leader cannot tell that from a mistake. This can.
async fn find(client: &Client, id: GroupId) -> Result<GroupStatus> {
    ensure!(id != GroupId::HOME, "group 0 is on every node; change the nodes with `dsm member`");
    let found = groups::overview(client).await?.groups.into_iter().find(|group| group.id == id);
    found.context(Refusal::NoSuchGroup { group: id })
}

async fn move_replica(client: &Client, group: GroupId, from: Name, to: Name) -> Result<()> {
    let GroupStatus { nodes, leaving, .. } = find(client, group).await?;
    let is_host = nodes.contains(&from) || leaving.contains(&from);
    ensure!(is_host, GroupRefusal::NotAHost { group, name: from });
    change(client, GroupChange::Move { group, from, to }).await?;
    announce(&find(client, group).await?);
    Ok(())
}

async fn remove(client: &Client, group: GroupId, is_forced: bool) -> Result<()> {
    let has_leader = find(client, group).await?.leader.is_some();
    let mut lost = client.regions().await?;
    lost.retain(|region| is_forced && region.group == u32::from(group.0));
    if has_leader {
        // Only the group itself can recall its leases, and tell its clients.
        for region in &lost {
            match client.delete_region(&region.name).await {
                Ok(()) | Err(Error::NotFound { .. }) => {}
                Err(error) => return Err(error.into()),
            }
        }
    } else if is_forced {
        tokens::raise(client, FencingToken(0)).await?;
    }
    change(client, GroupChange::Remove { group, is_forced }).await?;
    for region in lost {
        output::note(format_args!("Region {:?} is gone.", region.name));
    }
    output::note(format_args!("Removed group {group}."));
    Ok(())
}

fn announce(group: &GroupStatus) {
    output::note(format_args!("Group {} serves on {}.", group.id, list_of(&group.nodes)));
}

async fn list(client: &Client, as_json: bool) -> Result<()> {
    let Overview { groups, home_quota, .. } = groups::overview(client).await?;
    if as_json {
        return output::line(json!({ "groups": to_json(&groups), "home_quota_bytes": home_quota }));
    }
    let Some(home_quota) = home_quota else {
        output::note("There are no data groups. `dsm group add` makes one.");
        return Ok(());
    };
    print_table(&groups)?;
    output::note(format_args!(
        "Group 0 is on every node, and may take {}.",
        HumanBytes(home_quota)
    ));
    Ok(())
}

pub fn to_json(groups: &[GroupStatus]) -> Value {
    let describe = |group: &GroupStatus| {
        json!({
            "id": group.id,
            "nodes": group.nodes,
            "leader": group.leader,
            "regions": group.regions,
            "resident_bytes": group.resident_bytes,
            "quota_bytes": group.quota.bytes(),
            "quota_is_fixed": matches!(group.quota, Quota::Fixed(_)),
            "unready": group.unready,
            "leaving": group.leaving,
        })
    };
    groups.iter().map(describe).collect()
}

pub fn print_table(groups: &[GroupStatus]) -> Result<()> {
    let header =
        ["GROUP", "NODES", "LEADER", "REGIONS", "DATA", "QUOTA", "STATE"].map(String::from);
    let cells = |group: &GroupStatus| {
        [
            group.id.to_string(),
            list_of(&group.nodes),
            group.leader.as_ref().map_or("-", Name::as_str).to_owned(),
            output::count(group.regions),
            if group.unready == group.nodes {
                "-".into()
            } else {
                HumanBytes(group.resident_bytes).to_string()
            },
            HumanBytes(group.quota.bytes()).to_string(),
            problem_of(group).unwrap_or("serving".into()),
        ]
    };
    output::table([header].into_iter().chain(groups.iter().map(cells)))
}

/// What keeps a group from being as it is meant to be.
pub fn problem_of(group: &GroupStatus) -> Option<String> {
    if group.leader.is_none() {
        Some("has no leader".into())
    } else if !group.leaving.is_empty() {
        Some(format!("is moving off {}", list_of(&group.leaving)))
    } else if !group.unready.is_empty() {
        Some(format!("is not served by {}", list_of(&group.unready)))
    } else {
        None
    }
}

fn list_of(nodes: &[Name]) -> String {
    nodes.iter().map(Name::as_str).collect::<Vec<&str>>().join(",")
}
