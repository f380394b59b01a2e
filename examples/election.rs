//! Leader election with a live member list: the oldest member leads, until it leaves.
//!
//! Each member inserts an ephemeral entry, which goes when its client closes or dies. Versions only
//! rise, so the entry with the lowest is the oldest. A leader that is cut off is replaced before it
//! can hear of that, so whatever it commands should take its version as a fencing token.
//!
//! Start a cluster with `dsm cluster up --detach`, then `cargo run --example election`.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use dsm_client::{Client, Config, Map};
use tokio::task::JoinSet;

/// In order of joining, which is not the order of their keys.
const NAMES: [&str; 3] = ["oak", "ash", "elm"];
const TIMEOUT: Duration = Duration::from_secs(60);

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let client = connect().await?;
    let name = format!("election-{}", SystemTime::UNIX_EPOCH.elapsed()?.as_nanos());
    client.map::<()>(&name).create().await?;
    let result = tokio::time::timeout(2 * TIMEOUT, elect_each_in_turn(&name)).await;
    let deleted = client.delete_region(&name).await;
    client.close().await;
    result.context("nobody took over")??;
    println!("{} members led one at a time, in order of joining", NAMES.len());
    Ok(deleted?)
}

async fn connect() -> Result<Client> {
    Ok(Client::connect(Config::discover()?.timeout(TIMEOUT).session_timeout(TIMEOUT)).await?)
}

/// Waits until `name` is the oldest member, and returns the members at that time.
async fn wait_to_lead(members: &Map<()>, name: &str) -> Result<Vec<String>> {
    let mut online = members.follow("").await?;
    loop {
        let entries = online.entries()?;
        let own = entries.iter().find(|entry| entry.key == name).context("the session ended")?;
        if entries.iter().all(|entry| entry.version >= own.version) {
            return Ok(entries.iter().map(|entry| entry.key.clone()).collect());
        }
        online.changed().await?;
    }
}

async fn elect_each_in_turn(map: &str) -> Result<()> {
    let mut clients = Vec::new();
    let mut candidates = JoinSet::new();
    for name in NAMES {
        let client = connect().await?;
        let members = client.map::<()>(map).open().await?;
        members.insert(name, &()).ephemeral().await?;
        clients.push(client);
        candidates.spawn(async move { (name, wait_to_lead(&members, name).await) });
    }
    for (turn, client) in clients.into_iter().enumerate() {
        let (leader, online) = candidates.join_next().await.context("no candidate is left")??;
        let online = online?;
        ensure!(leader == NAMES[turn], "{leader} led in place of {}", NAMES[turn]);
        let former = &NAMES[..turn];
        ensure!(
            online.iter().all(|member| !former.contains(&member.as_str())),
            "{leader} led while a former leader was among {online:?}"
        );
        println!("{leader} leads {online:?}, and then leaves");
        client.close().await;
    }
    Ok(())
}
