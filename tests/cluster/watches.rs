//! Watches and followed copies miss nothing and repeat nothing, or say that they have.

use std::time::Duration;

use dsm_client::Model::Linearizable;
use dsm_client::{Watch, WatchEvent};
use futures::FutureExt;
use futures::future::try_join_all;

use crate::support::{
    Result, User, assert_fails, builder, next_event, small_log, start, start_alone, start_with,
};

#[tokio::test]
async fn a_watch_gives_the_entries_and_then_each_change_with_its_prefix() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Linearizable).await?;
    let map = user.numbers().await?;
    map.transaction().insert("a/1", &1).insert("b/1", &1).commit().await?;
    let mut watch = map.watch("a/");
    assert_eq!(next_event(&mut watch).await?, "entries a/1=1");
    assert!(watch.next().now_or_never().is_none());
    map.insert("b/1", &2).await?;
    map.remove("a/absent").await?;
    map.transaction().remove("a/1").insert("a/2", &2).insert("b/2", &2).commit().await?;
    assert_eq!(next_event(&mut watch).await?, "changes a/1 a/2=2");

    let texts = user.client.map::<String>("numbers").open().await?;
    texts.transaction().insert("a/3", &"x".into()).remove("a/2").commit().await?;
    assert_fails!(watch.next().await.unwrap(), InvalidInput, "\"a/3\"");
    assert_eq!(next_event(&mut watch).await?, "changes a/2");
    user.client.delete_region("numbers").await?;
    assert_fails!(watch.next().await.unwrap(), NotFound);
    assert!(watch.next().await.is_none());
    Ok(())
}

#[tokio::test]
async fn every_change_comes_once_and_in_order_while_leaders_are_cut_off() -> Result {
    let cluster = start().await?;
    let map = User::join(&cluster, Linearizable).await?.numbers().await?;
    let mut watch = User::join(&cluster, Linearizable).await?.numbers().await?.watch("n");
    assert_eq!(next_event(&mut watch).await?, "entries");
    let write = async {
        for _ in 0..3 {
            let leader = cluster.leader().await?;
            let additions = try_join_all((0..100).map(|_| map.add("n", 1)));
            tokio::join!(additions, async { cluster.isolate_from_peers(leader) }).0?;
            cluster.leader_other_than(leader).await?;
            cluster.proxy().heal();
        }
        Result::Ok(())
    };
    let read = async {
        for sum in 1..=300 {
            assert_eq!(next_event(&mut watch).await?, format!("changes n={sum}"));
        }
        Ok(())
    };
    tokio::try_join!(write, read).map(drop)
}

#[tokio::test]
async fn a_watch_that_is_not_polled_holds_up_no_writer_and_then_says_that_it_lagged() -> Result {
    let cluster = start_with(builder().nodes(1).tuning(small_log)).await?;
    let map = User::join(&cluster, Linearizable).await?.numbers().await?;
    let mut watch = map.watch("");
    assert_eq!(next_event(&mut watch).await?, "entries");
    try_join_all((0..2000).map(|_| map.add("n", 1))).await?;
    assert_eq!(next_event(&mut watch).await?, "lagged");
    assert_eq!(next_event(&mut watch).await?, "entries n=2000");
    map.add("n", 1).await?;
    assert_eq!(next_event(&mut watch).await?, "changes n=2001");
    Ok(())
}

#[tokio::test]
async fn entries_that_take_many_pages_are_of_one_instant() -> Result {
    const KEYS: i64 = 20_000;
    let cluster = start_alone().await?;
    let map = User::join(&cluster, Linearizable).await?.numbers().await?;
    let key = |n: i64| format!("{n:05}");
    try_join_all((0..KEYS).map(|n| map.insert(&key(n), &0))).await?;
    let keep_writing = async {
        for round in 1.. {
            let both = map.transaction().insert(&key(0), &round).insert(&key(KEYS - 1), &round);
            both.commit().await?;
        }
        Ok(())
    };
    let read = async {
        for _ in 0..5 {
            let mut watch = map.watch("");
            let WatchEvent::Entries(entries) = watch.next().await.unwrap()? else { panic!() };
            let round = *entries[0].value;
            assert_eq!((entries.len() as i64, *entries[entries.len() - 1].value), (KEYS, round));
            assert_eq!(
                next_event(&mut watch).await?,
                format!("changes 00000={0} 19999={0}", round + 1)
            );
        }
        Ok(())
    };
    tokio::select! {
        failed = keep_writing => failed,
        done = read => done,
    }
}

#[tokio::test]
async fn in_an_outage_a_watch_says_so_and_a_followed_copy_still_answers() -> Result {
    let cluster = start().await?;
    let map = User::join(&cluster, Linearizable).await?.numbers().await?;
    map.insert("a/1", &1).await?;
    let node = cluster.peers_of(cluster.leader().await?)[0];
    let user = User::join_at(&cluster, Linearizable, node).await?;
    let impatient = user.client.map::<i64>("numbers").timeout(Duration::from_secs(1));
    let open = async || impatient.clone().open().await.ok();
    let impatient = dsm_harness::wait_for("the map to open", open).await?;
    let mut watch = impatient.watch("a/");
    let next_but_outages = async |watch: &mut Watch<i64>| loop {
        match watch.next().await.unwrap() {
            Err(dsm_client::Error::Unavailable { .. }) => {}
            event => return event,
        }
    };
    assert!(matches!(next_but_outages(&mut watch).await?, WatchEvent::Entries(_)));
    let mut copy = user.numbers().await?.follow("a/").await?;
    assert_fails!(copy.get("b/1"), InvalidInput, "prefix");

    cluster.isolate_from_peers(node);
    map.insert("a/1", &2).await?;
    assert_fails!(watch.next().await.unwrap(), Unavailable);
    assert_eq!((copy.get("a/1")?.as_deref(), copy.is_connected()), (Some(&1), false));
    cluster.proxy().heal();
    copy.changed().await?;
    assert_eq!(*copy.entries()?[0].value, 2);
    assert!(matches!(next_but_outages(&mut watch).await?, WatchEvent::Changes(_)));

    user.client.delete_region("numbers").await?;
    assert_fails!(copy.changed().await, NotFound);
    assert_fails!(copy.get("a/1"), NotFound);
    Ok(())
}
