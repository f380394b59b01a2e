//! Calls that are repeated or given up take effect once at most, and disturb no other.

use std::cell::Cell;

use dsm_client::Model::{Abd, Linearizable, Sequential};
use dsm_harness::{Node, eventually};
use futures::future::try_join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::support::{
    Result, User, builder, fill_log, kept_logs, kill_all, small_log, start, start_all, start_with,
    while_pending,
};

#[tokio::test]
async fn an_addition_whose_reply_dies_with_the_leader_counts_once() -> Result {
    let cluster = start().await?;
    let adder = User::join(&cluster, Linearizable).await?;
    let other = User::join(&cluster, Linearizable).await?;

    adder.deafen(&cluster);
    let mut addition = Box::pin(adder.fetch_add(0, 1));
    while_pending(&mut addition, other.sees(0, 1)).await?;
    other.fetch_add(0, 10).await?;
    cluster.kill(cluster.leader().await?).await?;
    cluster.proxy().heal();

    assert_eq!(addition.await?, 0);
    assert_eq!(other.word(0).await?, 11);
    Ok(())
}

#[tokio::test]
async fn a_node_that_got_an_addition_in_a_snapshot_answers_its_retry() -> Result {
    let cluster = start_with(builder().tuning(small_log)).await?;
    let laggard = cluster.peers_of(cluster.leader().await?)[0];
    cluster.kill(laggard).await?;
    let prefer = |config: dsm_client::Config| config.prefer_node(laggard.to_string());
    let adder = User::join_with(&cluster, Linearizable, prefer).await?;
    let other = User::join(&cluster, Linearizable).await?;

    adder.deafen(&cluster);
    let mut addition = Box::pin(adder.fetch_add(0, 1));
    while_pending(&mut addition, other.sees(0, 1)).await?;
    other.fetch_add(0, 10).await?;
    fill_log(&cluster).await?;
    cluster.start(laggard).await?;
    let has_a_snapshot = async || {
        let logs = kept_logs(&other.client).await.unwrap_or_default();
        logs.get(&laggard.name()).is_some_and(|log| log.start > 0)
    };
    eventually("the laggard to have a snapshot", has_a_snapshot).await?;
    let leader = cluster.leader().await?;
    cluster.kill(if leader == laggard { cluster.peers_of(laggard)[0] } else { leader }).await?;
    cluster.proxy().restore(laggard, adder.party);

    assert_eq!(addition.await?, 0);
    assert_eq!(other.word(0).await?, 11);
    Ok(())
}

#[tokio::test]
async fn nodes_that_restart_from_checkpoints_still_know_an_addition_for_a_retry() -> Result {
    let cluster = start_with(builder().tuning(small_log)).await?;
    let adder = User::join(&cluster, Linearizable).await?;
    let other = User::join(&cluster, Linearizable).await?;

    adder.deafen(&cluster);
    let mut addition = Box::pin(adder.fetch_add(0, 1));
    while_pending(&mut addition, other.sees(0, 1)).await?;
    fill_log(&cluster).await?;
    for node in cluster.nodes() {
        let first_segment = cluster.folder().data_dir(node).join("wal-000000000000");
        eventually("a checkpoint to replace the log", async || !first_segment.exists()).await?;
    }
    kill_all(&cluster).await?;
    start_all(&cluster).await?;
    cluster.proxy().heal();

    assert_eq!(addition.await?, 0);
    assert_eq!(other.word(0).await?, 1);
    Ok(())
}

#[tokio::test]
async fn a_retried_quorum_write_does_not_come_back_over_a_later_one() -> Result {
    let cluster = start().await?;
    let (proxy, [n1, n2, n3]) = (cluster.proxy(), [1, 2, 3].map(Node));
    let slow = User::join(&cluster, Abd).await?;
    let other = User::join(&cluster, Abd).await?;
    slow.reaches_all().await?;

    // The write hears of the tags of n2 and then of n1, and its value reaches n1 alone.
    proxy.hold(slow.party, n1);
    proxy.hold(slow.party, n3);
    let received = slow.client.stats().bytes_received;
    let mut write = Box::pin(slow.store(0, 1u64));
    let answered = async || slow.client.stats().bytes_received > received;
    while_pending(&mut write, eventually("n2 to answer", answered)).await?;
    proxy.hold(slow.party, n2);
    proxy.restore(slow.party, n1);
    proxy.cut(other.party, n3);
    while_pending(&mut write, other.sees(0, 1)).await?;

    other.store(0, 2u64).await?;
    assert_eq!(other.word(0).await?, 2);
    // With its connections gone, the client has to send the write again.
    kill_all(&cluster).await?;
    start_all(&cluster).await?;
    proxy.heal();
    write.await?;

    assert_eq!((slow.word(0).await?, other.word(0).await?), (2, 2));
    Ok(())
}

#[tokio::test]
async fn reads_that_are_cancelled_leave_every_other_call_its_own_reply() -> Result {
    const WORDS: u64 = 64;
    let cluster = start().await?;
    for model in [Linearizable, Sequential, Abd] {
        let user = User::join_with(&cluster, model, |config| config.cache_bytes(0)).await?;
        let words: Vec<u8> = (0..WORDS).flat_map(u64::to_ne_bytes).collect();
        user.write(0, &words).await?;

        let cancelled = Cell::new(0);
        let read = async |seed: u64| -> Result {
            let mut dice = StdRng::seed_from_u64(seed);
            for _ in 0..100 {
                let (doomed, kept) = (dice.random_range(0..WORDS), dice.random_range(0..WORDS));
                let turns = dice.random_range(0..1 << 8) >> dice.random_range(0..8);
                tokio::select! {
                    biased;
                    word = user.word(8 * doomed) => assert_eq!(word?, doomed),
                    () = yield_times(turns) => cancelled.set(cancelled.get() + 1),
                }
                assert_eq!(user.word(8 * kept).await?, kept, "on {model}");
            }
            Ok(())
        };
        try_join_all((0..8).map(read)).await?;
        assert!(cancelled.get() > 0);
    }
    Ok(())
}

async fn yield_times(turns: u32) {
    for _ in 0..turns {
        tokio::task::yield_now().await;
    }
}
