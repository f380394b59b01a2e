//! Memory, latency and recovery, at two sizes of data.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use dsm_client::Region;
use dsm_harness::{Cluster, Layout, Node, RegionWorker};

use super::ROUNDS;
use crate::lab::{Lab, SMALL};
use crate::race::{Contestant, Figure, race};
use crate::systems::{Dsm, Shape};
use crate::table::{Cell, Table, add};

const IDLE_LIMIT: f64 = 30.0;

/// One node's resident memory, in MiB.
struct Resident {
    node: String,
    now: f64,
    peak: f64,
}

pub async fn measure(lab: &Lab) -> Result<Table> {
    let mut table = Table::new(&[
        "Data, MiB",
        "Node",
        "Now, MiB",
        "Peak, MiB",
        "Limit, MiB",
        "Met",
        "Write, ms",
        "Read, ms",
        "Recovery, s",
    ]);
    let idle = lab.dsm().await?;
    tokio::time::sleep(Duration::from_secs(1)).await;
    for Resident { node, now, peak } in residents(&idle.cluster).await? {
        add!(table, 0, &*node, now, peak, IDLE_LIMIT, peak < IDLE_LIMIT, "", "", "");
    }
    drop(idle);

    for mebibytes in lab.or_quick([100, 1024], [4, 16]) {
        let layout =
            Layout { locations: ((mebibytes as u64) << 20) / u64::from(SMALL.size), ..SMALL };
        let dsm = lab.dsm().await?;
        let region = dsm.region(Shape::UNCACHED, layout).await.context("cannot load the data")?;
        layout.fill(&region, drop).await.context("cannot overwrite the data")?;
        let [write, read] = latencies(lab, &region, layout).await?;
        let residents = residents(&dsm.cluster).await?;
        let recovery = recover(&dsm, &region).await.context("cannot recover")?.as_secs_f64();

        let limit = 1.5 * mebibytes as f64 + 150.0;
        let mut of_cluster = [write, read, recovery].map(Cell::from).into_iter();
        for Resident { node, now, peak } in residents {
            let [write, read, recovery] = [(); 3].map(|()| of_cluster.next().unwrap_or("".into()));
            add!(table, mebibytes, &*node, now, peak, limit, peak < limit, write, read, recovery);
        }
    }
    Ok(table)
}

async fn residents(cluster: &Cluster) -> Result<Vec<Resident>> {
    let leader = cluster.leader().await?;
    let resident = |node: Node| {
        let pid = cluster.pid(node).with_context(|| format!("{node} is not running"))?;
        let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
        let mebibytes = |field: &str| {
            let value = status.lines().find_map(|line| line.strip_prefix(field));
            let kibibytes = value.and_then(|it| it.split_whitespace().next()?.parse::<f64>().ok());
            kibibytes.map(|it| it / 1024.0).with_context(|| format!("{node} has no {field}"))
        };
        let name = if node == leader { format!("{node}, leader") } else { node.to_string() };
        Ok(Resident { node: name, now: mebibytes("VmRSS:")?, peak: mebibytes("VmHWM:")? })
    };
    cluster.nodes().into_iter().map(resident).collect()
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

async fn recover(dsm: &Dsm, region: &Region) -> Result<Duration> {
    let (cluster, mark) = (&dsm.cluster, rand::random::<u64>());
    region.store(0, mark).await?;
    dsm.disconnect().await;
    futures::future::try_join_all(cluster.nodes().into_iter().map(|it| cluster.kill(it))).await?;

    let start = Instant::now();
    for node in cluster.nodes() {
        cluster.start(node).await?;
    }
    cluster.serving().await?;
    let reopened = dsm.client(0).await?.region(region.name()).open().await?;
    ensure!(reopened.load::<u64>(0).await? == mark, "the last write was lost");
    let recovery = start.elapsed();
    dsm.disconnect().await;
    Ok(recovery)
}
