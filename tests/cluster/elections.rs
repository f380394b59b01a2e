//! Changes of leader: those that must happen, those that must not, and reads across them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use dsm_client::Model::Linearizable;
use dsm_harness::{Cluster, Node};
use tokio::task::JoinSet;

use crate::support::{
    CALM_ELECTION_TIMEOUT, Result, User, start, start_calm, status_of, wait_until, while_pending,
};

#[tokio::test]
async fn a_leader_that_was_paused_with_reads_in_flight_serves_none_that_is_stale() -> Result {
    let cluster = start().await?;
    let writer = User::join(&cluster, Linearizable).await?;
    let written = Arc::new(AtomicU64::new(0));
    for value in 1..=2 {
        let deposed = cluster.leader().await?;
        let uncached = |config: dsm_client::Config| config.node(deposed.to_string()).cache_bytes(0);
        let reader = User::join_with(&cluster, Linearizable, uncached).await?;
        let mut readers = JoinSet::new();
        for (region, written) in (0..8).map(|_| (reader.region.clone(), written.clone())) {
            readers.spawn(async move {
                loop {
                    let least = written.load(SeqCst);
                    let found: u64 = region.load(0).await.unwrap();
                    assert!(found >= least, "read {found} after {least} was written");
                    if found == value {
                        return;
                    }
                }
            });
        }
        assert_eq!(reader.word(0).await?, value - 1);

        // It wakes to the answers that its followers gave before the pause, and to no later news.
        cluster.pause(deposed).await?;
        cluster.isolate_from_peers(deposed);
        cluster.leader_other_than(deposed).await?;
        writer.store(0, value).await?;
        written.store(value, SeqCst);

        let mut late_read = Box::pin(reader.word(0));
        assert!(futures::poll!(&mut late_read).is_pending());
        cluster.resume(deposed)?;
        wait_until(&cluster, deposed, "has stood down", |it| it.up && !it.ready).await?;
        cluster.proxy().heal();
        assert_eq!(late_read.await?, value);
        readers.join_all().await;
    }
    Ok(())
}

async fn outlives_the_isolation_of_a_follower(cut: fn(&Cluster, Node, Node)) -> Result {
    let cluster = start_calm().await?;
    let user = User::join(&cluster, Linearizable).await?;
    let leader = cluster.leader().await?;
    let (term, follower) = (status_of(&cluster, leader).await?.term, cluster.peers_of(leader)[0]);

    // Nothing is written meanwhile, so the follower's log is good enough to win an election.
    cluster.peers_of(follower).into_iter().for_each(|peer| cut(&cluster, follower, peer));
    tokio::time::sleep(CALM_ELECTION_TIMEOUT * 10).await;
    cluster.proxy().heal();
    wait_until(&cluster, follower, "is back", |status| status.ready).await?;
    user.store(0, 1u64).await?;
    assert_eq!(User::join_at(&cluster, Linearizable, follower).await?.word(0).await?, 1);

    assert_eq!(cluster.leader().await?, leader);
    for node in cluster.nodes() {
        assert_eq!(status_of(&cluster, node).await?.term, term);
    }
    Ok(())
}

#[tokio::test]
async fn a_follower_cut_off_in_either_direction_or_both_unseats_no_leader() -> Result {
    tokio::try_join!(
        outlives_the_isolation_of_a_follower(|it, follower, peer| it.proxy().cut(follower, peer)),
        outlives_the_isolation_of_a_follower(|it, follower, peer| it.proxy().cut(peer, follower)),
        outlives_the_isolation_of_a_follower(|it, follower, _| it.isolate_from_peers(follower)),
    )
    .map(drop)
}

#[tokio::test]
async fn a_leader_that_is_stopped_hands_over_before_it_exits() -> Result {
    let cluster = start_calm().await?;
    let user = User::join(&cluster, Linearizable).await?;
    user.store(0, 1u64).await?;
    user.reaches_all().await?;
    let leader = cluster.leader().await?;
    let term = status_of(&cluster, leader).await?.term;

    cluster.stop(leader).await?;
    assert!(cluster.exit_status(leader).is_some_and(|status| status.success()));
    let status = user.client.status().await?;
    assert!(status.iter().any(|node| node.term > term), "{status:#?}");
    let successor = cluster.leader_other_than(leader).await?;
    assert_eq!(status_of(&cluster, successor).await?.term, term + 1);
    assert_eq!(user.fetch_add(0, 1).await?, 1);
    Ok(())
}

#[tokio::test]
async fn a_write_at_a_leader_that_is_cut_off_waits_and_lands_once() -> Result {
    let cluster = start().await?;
    let deposed = cluster.leader().await?;
    let stranded = User::join_at(&cluster, Linearizable, deposed).await?;
    let other = User::join(&cluster, Linearizable).await?;

    cluster.isolate_from_peers(deposed);
    let mut addition = Box::pin(stranded.fetch_add(0, 1));
    assert_eq!(while_pending(&mut addition, other.fetch_add(0, 10)).await?, 0);
    cluster.proxy().heal();

    assert_eq!(addition.await?, 10);
    assert_eq!(other.word(0).await?, 11);
    Ok(())
}
