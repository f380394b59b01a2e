//! Memory, latency and recovery, at three sizes of data.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use dsm_client::Region;
use dsm_harness::{Cluster, Layout, RegionWorker, Resident};

use super::ROUNDS;
use crate::lab::{Lab, SMALL};
use crate::race::{Contestant, Figure, median, race};
use crate::systems::{Dsm, Shape};
use crate::table::{Table, add};

const IDLE_LIMIT: f64 = 20.0;
/// How long nodes have to read gigabytes from their disks, or from the leader.
const TIME_TO_SERVE: Duration = Duration::from_secs(300);
/// What is overwritten while a follower is slow or down, which is more than any log keeps for it.
const BURST: Layout = Layout { size: 1 << 20, locations: 512 };

fn sizes(lab: &Lab) -> Vec<usize> {
    lab.or_quick(vec![100, 1024, 3072], vec![4, 16])
}

/// Fills a region, and overwrites all of it.
async fn load(dsm: &Dsm, mebibytes: usize) -> Result<(Region, Layout)> {
    let layout = Layout { locations: ((mebibytes as u64) << 20) / u64::from(SMALL.size), ..SMALL };
    let region = dsm.region(Shape::UNCACHED, layout).await.context("cannot load the data")?;
    layout.fill(&region, drop).await.context("cannot overwrite the data")?;
    Ok((region, layout))
}

pub async fn memory(lab: &Lab) -> Result<Table> {
    let mut table = Table::new(&[
        "Data, MiB",
        "Overwritten, MiB",
        "Follower slow, MiB",
        "Snapshot, MiB",
        "Limit, MiB",
        "Met",
        "Write, ms",
        "Read, ms",
        "Write with a follower down, ms",
    ]);
    let idle = lab.dsm().await?;
    tokio::time::sleep(Duration::from_secs(1)).await;
    let peak = highest_peak(&idle.cluster);
    add!(table, 0, peak, "", "", IDLE_LIMIT, peak < IDLE_LIMIT, "", "", "");
    drop(idle);

    for mebibytes in sizes(lab) {
        let dsm = lab.dsm().await?;
        let cluster = &dsm.cluster;
        let (region, layout) = load(&dsm, mebibytes).await?;
        let [write, read] = latencies(lab, &region, layout).await?;
        let overwritten = highest_peak(cluster);

        let follower = cluster.peers_of(cluster.leader().await?)[0];
        tokio::select! {
            starved = cluster.starve(follower, TIME_TO_SERVE) => starved?,
            written = burst(lab, &region) => written?,
        }
        cluster.resume(follower)?;
        cluster.serving_within(TIME_TO_SERVE).await?;
        let slow = highest_peak(cluster);

        let follower = cluster.peers_of(cluster.leader().await?)[0];
        cluster.kill(follower).await?;
        burst(lab, &region).await?;
        let [write_degraded, _] = latencies(lab, &region, layout).await?;
        cluster.start(follower).await?;
        tokio::select! {
            served = cluster.serving_within(TIME_TO_SERVE) => served?,
            failed = trickle(&region) => failed?,
        }
        let snapshot = highest_peak(cluster).max(slow);

        let limit = Resident::bound(layout.bytes());
        let is_met = snapshot < limit;
        add!(
            table,
            mebibytes,
            overwritten,
            slow,
            snapshot,
            limit,
            is_met,
            write,
            read,
            write_degraded
        );
    }
    Ok(table)
}

pub async fn recovery(lab: &Lab) -> Result<Table> {
    let mut table = Table::new(&["Data, MiB", "Recovery, s"]);
    for mebibytes in sizes(lab) {
        let dsm = lab.dsm().await?;
        let (region, _) = load(&dsm, mebibytes).await?;
        let mut times = Vec::new();
        for _ in 0..lab.rounds(ROUNDS) {
            times.push(recover(&dsm, region.name()).await.context("cannot recover")?.as_secs_f64());
        }
        add!(table, mebibytes, median(times));
    }
    Ok(table)
}

/// The most that any running node has ever taken, in MiB.
pub(super) fn highest_peak(cluster: &Cluster) -> f64 {
    let residents = cluster.nodes().into_iter().filter_map(|node| Resident::of(cluster, node));
    residents.map(|resident| resident.peak).fold(0.0, f64::max)
}

/// Overwrites [`BURST`] at full speed. A smaller region is gone over several times.
async fn burst(lab: &Lab, region: &Region) -> Result<()> {
    let pass = Layout { locations: BURST.locations.min(region.size() >> 20), ..BURST };
    for _ in 0..lab.or_quick(BURST.locations.div_ceil(pass.locations), 1) {
        pass.fill(region, drop).await?;
    }
    Ok(())
}

/// Overwrites 6 MiB a second, all over the region.
async fn trickle(region: &Region) -> Result<()> {
    const BLOCK: u64 = 64 << 10;
    let mut ticks = tokio::time::interval(Duration::from_secs(1) / 96);
    loop {
        ticks.tick().await;
        let block = rand::random_range(0..region.size() / BLOCK);
        region.write(block * BLOCK, &[1; BLOCK as usize]).await?;
    }
}

/// Of a write, and of a read.
async fn latencies(lab: &Lab, region: &Region, layout: Layout) -> Result<[f64; 2]> {
    let contestants = [1.0, 0.0].map(|write_share| {
        let region = region.clone();
        let workers = move || vec![RegionWorker::new(region.clone(), layout, write_share)];
        Contestant::new(Dsm::NAME, workers)
    });
    let records = race(&contestants, lab.turn(), lab.rounds(ROUNDS)).await?;
    Ok([Figure::WRITE.median(&records[0]), Figure::READ.median(&records[1])])
}

async fn recover(dsm: &Dsm, name: &str) -> Result<Duration> {
    let (cluster, mark) = (&dsm.cluster, rand::random::<u64>());
    dsm.client(0).await?.region(name).open().await?.store(0, mark).await?;
    dsm.disconnect().await;
    futures::future::try_join_all(cluster.nodes().into_iter().map(|it| cluster.kill(it))).await?;

    let start = Instant::now();
    for node in cluster.nodes() {
        cluster.start(node).await?;
    }
    cluster.serving_within(TIME_TO_SERVE).await?;
    let reopened = dsm.client(0).await?.region(name).open().await?;
    ensure!(reopened.load::<u64>(0).await? == mark, "the last write was lost");
    let recovery = start.elapsed();
    dsm.disconnect().await;
    Ok(recovery)
}
