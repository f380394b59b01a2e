//! Entries that end by themselves: after a time to live, or with a session.
//!
//! How late a key may end is checked in the simulation, whose clock no busy machine disturbs.

use std::time::{Duration, Instant};

use dsm_client::Model::Linearizable;
use dsm_harness::eventually;
use futures::future::try_join_all;

use crate::support::{Result, User, kill_all, next_event, number, start, start_all, start_alone};

const TTL: Duration = Duration::from_secs(3);

#[tokio::test]
async fn a_time_to_live_is_not_shortened_or_started_again_by_elections_and_restarts() -> Result {
    let cluster = start().await?;
    let user = User::join(&cluster, Linearizable).await?;
    let map = user.numbers().await?;
    let began = Instant::now();
    map.insert("k", &1).ttl(TTL).await?;
    kill_all(&cluster).await?;
    start_all(&cluster).await?;
    // No leader lasts as long as the time to live, so one that started it again would never end it.
    let ends = async || {
        if map.get("k").await.is_ok_and(|value| value.is_none()) {
            return true;
        }
        tokio::time::sleep(TTL / 6).await;
        let leader = cluster.leader().await.unwrap();
        cluster.kill(leader).await.unwrap();
        cluster.restart(leader).await.unwrap();
        false
    };
    eventually("the key to end", ends).await?;
    assert!(began.elapsed() >= TTL);
    Ok(())
}

#[tokio::test]
async fn an_expiry_reaches_caches_and_watches_and_then_nothing_more_is_logged() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Linearizable).await?;
    let map = user.numbers().await?;
    let mut watch = map.watch("");
    assert_eq!(next_event(&mut watch).await?, "entries");
    map.add("k", 1).ttl(TTL).await?;
    user.caches_key(&map, "k").await?;
    assert_eq!(next_event(&mut watch).await?, "changes k=1");
    assert_eq!(next_event(&mut watch).await?, "changes k");
    assert_eq!(number(&map, "k").await?, None);

    let applied = async || Ok::<_, dsm_client::Error>(user.client.status().await?[0].applied);
    let before = applied().await?;
    tokio::time::sleep(Duration::from_millis(500)).await;
    assert_eq!(applied().await?, before);
    Ok(())
}

#[tokio::test]
async fn ephemeral_entries_are_never_cached_and_end_with_a_client_that_closes_or_is_cut_off()
-> Result {
    let cluster = start_alone().await?;
    let observer = User::join(&cluster, Linearizable).await?;
    let map = observer.numbers().await?;
    let closing = User::join(&cluster, Linearizable).await?;
    let many = closing.numbers().await?;
    try_join_all((0..5000).map(|n| many.insert(&format!("many/{n}"), &n).ephemeral())).await?;
    let mortal = User::mortal(&cluster, Linearizable).await?;
    mortal.numbers().await?.insert("one", &1).ephemeral().await?;
    for _ in 0..10 {
        assert_eq!(number(&map, "one").await?, Some(1));
    }
    assert_eq!(observer.client.stats().cached_keys, 0);

    closing.client.close().await;
    eventually("the closed client's entries to end", async || map.count().await == Ok(1)).await?;
    let mut watch = map.watch("");
    assert_eq!(next_event(&mut watch).await?, "entries one=1");
    cluster.proxy().isolate(mortal.party);
    assert_eq!(next_event(&mut watch).await?, "changes one");
    Ok(())
}

#[tokio::test]
async fn keys_end_while_large_transactions_keep_adding_more() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Linearizable).await?;
    let map = user.numbers().await?;
    let flood = async |writer: u32| -> Result {
        for round in 0.. {
            let mut transaction = map.transaction();
            for n in 0..1024 {
                let key = format!("{writer}/{round}/{n}");
                transaction = transaction.insert_with_ttl(&key, &n, Duration::from_millis(1));
            }
            transaction.commit().await?;
        }
        Ok(())
    };
    map.insert("k", &1).ttl(TTL).await?;
    // Keys end in the order of their deadlines, so this one waits for all that the flood has added.
    tokio::select! {
        flooded = try_join_all((0..4).map(flood)) => panic!("{flooded:?}"),
        ended = eventually("the key to end", async || map.get("k").await == Ok(None)) => Ok(ended?),
    }
}
