//! A map of very many small entries: its memory, its latency, and what its end costs other work.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use dsm_client::{Client, Error, Map};
use dsm_harness::{Access, Cluster, Resident, Worker};
use futures::{StreamExt, TryStreamExt, stream};

use super::ROUNDS;
use super::memory::highest_peak;
use crate::lab::Lab;
use crate::race::{Contestant, Figure, millis, race};
use crate::rows::objects::small_text;
use crate::systems::Dsm;
use crate::table::{Table, add};

const NAME: &str = "entries";
const MIB: f64 = (1 << 20) as f64;

pub async fn entries(lab: &Lab) -> Result<Table> {
    let mut table = Table::new(&[
        "Entries",
        "Counted, MiB",
        "Peak, MiB",
        "Limit, MiB",
        "Met",
        "Insert, ms",
        "Get, ms",
        "Expiry, s",
        "Longest write in the expiry, ms",
        "Longest write in the deletion, ms",
        "Elections",
    ]);
    for entries in lab.or_quick(vec![1000, 1_000_000], vec![1000]) {
        let dsm = lab.dsm().await?;
        let client = dsm.client(0).await?;
        let first_term = term(&dsm.cluster).await?;
        let map = client.map(NAME).no_cache().create().await?;
        let start = Instant::now();
        fill(&map, entries, None).await?;
        let time_to_fill = start.elapsed();
        let [insert, get] = latencies(lab, &map, entries).await?;

        let end = Instant::now() + 3 * time_to_fill + Duration::from_secs(1);
        fill(&map, entries, Some(end)).await?;
        let counted = dsm.cluster.status().await?[0].resident_bytes;
        tokio::time::sleep_until(end.into()).await;
        let in_expiry = longest_write(&client, until_empty(&map)).await?;
        let expiry = end.elapsed().as_secs_f64();

        fill(&map, entries, None).await?;
        let deletion = async {
            client.delete_region(NAME).await?;
            // The entries are freed in the background.
            tokio::time::sleep(Duration::from_secs(2)).await;
            Ok(())
        };
        let in_deletion = longest_write(&client, deletion).await?;

        let peak = highest_peak(&dsm.cluster);
        let limit = Resident::bound(counted);
        let elections = (term(&dsm.cluster).await? - first_term) as usize;
        add!(
            table,
            entries,
            counted as f64 / MIB,
            peak,
            limit,
            peak < limit,
            insert,
            get,
            expiry,
            millis(in_expiry),
            millis(in_deletion),
            elections
        );
        dsm.disconnect().await;
    }
    Ok(table)
}

fn key(index: usize) -> String {
    format!("user/{index:08}")
}

async fn term(cluster: &Cluster) -> Result<u64> {
    cluster.status().await?.iter().map(|node| node.term).max().context("there is no node")
}

/// Writes every entry. If there is an `end`, the time to live of each runs out then.
async fn fill(map: &Map<String>, entries: usize, end: Option<Instant>) -> Result<()> {
    let value = small_text();
    let insert = async |index| {
        let insert = map.insert(&key(index), &value);
        let Some(end) = end else { return Ok(insert.await?) };
        ensure!(Instant::now() < end, "the map took too long to fill");
        Ok(insert.ttl(end - Instant::now()).await?)
    };
    stream::iter(0..entries).map(insert).buffer_unordered(512).map_ok(drop).try_collect().await
}

async fn until_empty(map: &Map<String>) -> Result<()> {
    while map.count().await? > 0 {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}

/// Writes to another map, one call at a time, until `work` is done.
async fn longest_write(
    client: &Client,
    work: impl Future<Output = Result<()>>,
) -> Result<Duration> {
    let other = client.map::<i64>("other").open_or_create().await?;
    let mut work = std::pin::pin!(work);
    let mut longest = Duration::ZERO;
    loop {
        let start = Instant::now();
        let mut write = other.add("writes", 1);
        let is_done = tokio::select! {
            written = &mut write => written.map(|_| false)?,
            done = &mut work => done.and(write.await.map_err(Into::into)).map(|_| true)?,
        };
        longest = longest.max(start.elapsed());
        if is_done {
            return Ok(longest);
        }
    }
}

/// Of an insertion, and of a read.
async fn latencies(lab: &Lab, map: &Map<String>, entries: usize) -> Result<[f64; 2]> {
    let contestants = [Access::Write, Access::Read].map(|access| {
        let task = Task { map: map.clone(), entries, access, value: small_text() };
        Contestant::new(Dsm::NAME, move || vec![task.clone()])
    });
    let records = race(&contestants, lab.turn(), lab.rounds(ROUNDS)).await?;
    Ok([Figure::WRITE.median(&records[0]), Figure::READ.median(&records[1])])
}

#[derive(Clone)]
struct Task {
    map: Map<String>,
    entries: usize,
    access: Access,
    value: String,
}

impl Worker for Task {
    type Error = Error;

    async fn operate(&mut self) -> Result<Access, Error> {
        let key = key(rand::random_range(0..self.entries));
        match self.access {
            Access::Write => drop(self.map.insert(&key, &self.value).await?),
            Access::Read => drop(self.map.get(&key).await?),
        }
        Ok(self.access)
    }
}
