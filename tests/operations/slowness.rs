//! Links and readers that are slow or far, and not dead.

use std::time::Duration;

use dsm_client::Model::{Causal, Linearizable, Sequential};
use dsm_client::internal::Backup;
use dsm_client::{Client, MAX_ACCESS, Region};
use dsm_harness::{Cluster, PATIENCE, eventually};
use dsm_wire::backup::Item;
use tokio::time::Instant;

use crate::operator::{connect_admin, open_at, status_says, times_logged};
use crate::support::{
    DSM, Result, User, assert_fails, builder, calm, kept_logs, small_log, start, start_with,
};

const MIB: u64 = MAX_ACCESS as u64;

async fn overwrite(region: &Region, mebibytes: u64, byte: u8) -> Result {
    let bytes = vec![byte; MAX_ACCESS];
    for at in 0..mebibytes {
        region.write(at * MIB, &bytes).await?;
    }
    Ok(region.flush().await?)
}

fn set_round_trip(cluster: &Cluster, round_trip: Duration) {
    for node in cluster.nodes() {
        for peer in cluster.peers_of(node) {
            cluster.proxy().delay(node, peer, round_trip / 2);
        }
    }
}

#[tokio::test]
async fn the_log_stays_bounded_while_a_follower_is_behind_a_slow_link() -> Result {
    const WRITE: usize = 16 << 10;
    /// Eight times the budget is 32 of these writes, and more arrive between two trims.
    const MOST_ENTRIES: u64 = 400;
    let cluster = start_with(builder().tuning(small_log).tuning(calm)).await?;
    let leader = cluster.leader().await?;
    let slow = cluster.peers_of(leader)[0];
    let user = User::join_at(&cluster, Sequential, leader).await?;
    cluster.proxy().throttle(leader, slow, 300_000);
    for round in 1..=1500 {
        user.write(0, &[(round % 251) as u8; WRITE]).await?;
        if round % 100 == 0 {
            let kept = kept_logs(&user.client).await?[&leader.name()].clone();
            assert!(kept.end - kept.start < MOST_ENTRIES, "after {round} writes it has {kept:?}");
        }
    }
    let write_on = async {
        loop {
            user.write(0, &[1; WRITE]).await.unwrap();
        }
    };
    let warning = format!("node \"{slow}\" cannot keep up");
    let warning = [warning.as_str()];
    tokio::select! {
        _ = status_says(&cluster, &warning) => {}
        () = write_on => {}
    }

    cluster.proxy().heal();
    user.store(WRITE as u64, 7u64).await?;
    User::join_at(&cluster, Sequential, slow).await?.sees(WRITE as u64, 7).await
}

#[tokio::test]
async fn nodes_that_are_a_round_trip_of_150_ms_apart_elect_a_leader_and_keep_it() -> Result {
    let cluster = start().await?;
    set_round_trip(&cluster, Duration::from_millis(150));
    let former = cluster.leader().await?;
    cluster.restart(former).await?;
    cluster.serving().await?;
    let user = User::join(&cluster, Linearizable).await?;
    let term = async || user.client.status().await.unwrap().iter().map(|it| it.term).max();
    let first = term().await;
    let end = Instant::now() + Duration::from_secs(8);
    while Instant::now() < end {
        let before = user.fetch_add(0, 1u64).await?;
        assert_eq!(user.word(0).await?, before + 1);
    }
    assert_eq!(term().await, first);
    Ok(())
}

#[tokio::test]
async fn the_status_of_nodes_that_are_too_far_apart_names_the_key_to_raise() -> Result {
    let cluster = start().await?;
    set_round_trip(&cluster, Duration::from_millis(500));
    status_says(&cluster, &["the round trip to node", "`tuning.heartbeat`"]).await;
    Ok(())
}

#[tokio::test]
async fn a_backup_that_is_not_read_is_ended_before_it_doubles_the_memory() -> Result {
    const DATA: u64 = 48;
    let cluster = start_with(Cluster::builder(DSM).nodes(1)).await?;
    let user = User::join(&cluster, Sequential).await?;
    overwrite(&user, DATA, 1).await?;
    let admin = connect_admin(&cluster).await?;
    let mut backup = Backup::start(&admin).await?;
    assert!(matches!(backup.next().await?, Item::Head { .. }));
    overwrite(&user, DATA, 2).await?;

    let ending = loop {
        match backup.next().await {
            Ok(Item::Region(_) | Item::Data(_)) => {}
            ending => break ending,
        }
    };
    assert_fails!(ending, Unavailable, "more slowly");
    Ok(())
}

#[tokio::test]
async fn a_large_gossip_region_that_a_returning_node_takes_over_is_durable() -> Result {
    const DATA: u64 = 24;
    let cluster = start_with(builder().tuning(|it| it.log_bytes.0 = 4 * MIB)).await?;
    let away = cluster.peers_of(cluster.leader().await?)[0];
    let config = cluster.config()?.timeout(PATIENCE).node(cluster.peers_of(away)[0].to_string());
    let client = Client::connect(config).await?;
    let region = client.region("large").size(DATA * MIB).model(Causal).create().await?;
    overwrite(&region, DATA, 1).await?;
    cluster.kill(away).await?;
    overwrite(&region, DATA, 2).await?;

    cluster.start(away).await?;
    cluster.serving().await?;
    let is_current = async || {
        let region = open_at(&cluster, away, "large").await.unwrap();
        let mut bytes = vec![0; MAX_ACCESS];
        for at in (0..DATA).rev() {
            if region.read(at * MIB, &mut bytes).await.is_err() || bytes != [2; MAX_ACCESS] {
                return false;
            }
        }
        true
    };
    eventually("the node to catch up", is_current).await?;
    cluster.restart(away).await?;
    cluster.serving().await?;
    assert!(is_current().await);
    assert_eq!(times_logged(&cluster, away, "installing a peer's state"), 1);
    Ok(())
}
