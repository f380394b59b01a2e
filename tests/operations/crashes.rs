//! Nodes that are killed at their busiest, and a node whose disk takes no more.

use std::cell::Cell;

use dsm_client::Model::{Abd, Linearizable, Sequential};
use dsm_harness::{Cluster, eventually, wait_for};
use futures::future::try_join_all;
use rustix::process::Resource;

use crate::operator::{cap, open_at};
use crate::support::{
    DSM, PAGE, Result, User, kill_all, small_log, start_all, start_direct, start_with,
};

const PAGES: u64 = 16;

#[tokio::test]
async fn kills_amid_increments_and_checkpoints_lose_nothing_and_leave_equal_replicas() -> Result {
    let cluster = start_with(Cluster::builder(DSM).tuning(small_log)).await?;
    // A read of a sequential region is served from the node's own replica.
    let (user, cells) = (User::join(&cluster, Sequential).await?, User::join(&cluster, Abd).await?);
    let (acknowledged, is_over) = (Cell::new(0), Cell::new(false));
    let count = async |own: u64| {
        let mut rounds = 0;
        while !is_over.get() {
            rounds += 1;
            let sum = user.fetch_add(0, 1).await?;
            acknowledged.update(|count| count + 1);
            user.write((1 + sum % PAGES) * PAGE, &[sum as u8; PAGE as usize]).await?;
            cells.store(8 * own, rounds).await?;
        }
        Ok::<u64, dsm_client::Error>(rounds)
    };
    let kill = async {
        for turn in 0..5 {
            let goal = acknowledged.get() + 40;
            eventually("more increments", async || acknowledged.get() >= goal).await?;
            match turn % 3 {
                0 => cluster.restart(cluster.leader().await?).await?,
                1 => kill_all(&cluster).await?,
                _ => cluster.restart(cluster.peers_of(cluster.leader().await?)[0]).await?,
            }
            start_all(&cluster).await?;
        }
        is_over.set(true);
        Result::Ok(())
    };
    let counters = async { Result::Ok(try_join_all((0..3).map(count)).await?) };
    let (rounds, ()): (Vec<u64>, ()) = tokio::try_join!(counters, kill)?;

    assert_eq!(cells.load::<[u64; 3]>(0).await?[..], rounds);
    let mut replicas = Vec::new();
    for node in cluster.nodes() {
        let (region, mut bytes) =
            (open_at(&cluster, node, user.name()).await?, vec![0; ((1 + PAGES) * PAGE) as usize]);
        region.read(0, &mut bytes).await?;
        assert_eq!(bytes[..8], u64::to_le_bytes(acknowledged.get()), "at {node}");
        let first_segment = cluster.folder().data_dir(node).join("wal-000000000000");
        eventually("a checkpoint to have been written", async || !first_segment.exists()).await?;
        replicas.push(bytes);
    }
    assert!(replicas.iter().all(|replica| *replica == replicas[0]));
    Ok(())
}

#[tokio::test]
async fn a_node_that_cannot_write_stops_and_says_why_and_no_write_is_lost() -> Result {
    const ROOM: u64 = 64 * PAGE;
    let cluster = start_direct().await?;
    let (user, full) = (User::join(&cluster, Linearizable).await?, cluster.leader().await?);
    cap(&cluster, full, Resource::Fsize, ROOM)?;
    let offsets = || (0..2 * ROOM).step_by(8 * PAGE as usize);
    for offset in offsets() {
        user.write(offset, &[9; 8 * PAGE as usize]).await?;
    }

    let status = wait_for("the node to stop", async || cluster.exit_status(full)).await?;
    let log = cluster.log_tail(full);
    assert_eq!(status.code(), Some(3), "{status}");
    assert!(["wal-", "File too large", "mend the disk"].iter().all(|it| log.contains(it)), "{log}");

    cluster.start(full).await?;
    let mended = open_at(&cluster, full, user.name()).await?;
    for offset in offsets() {
        assert_eq!(mended.load::<u8>(offset).await?, 9);
    }
    Ok(())
}
