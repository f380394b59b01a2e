//! Maps: their calls, their cache, and what they refuse.

use std::collections::BTreeMap;
use std::time::Duration;

use dsm_client::Model::Linearizable;
use dsm_client::{Error, Found, Kind, MAX_ACCESS};
use dsm_wire::ByteSize;
use futures::future::{join_all, try_join_all};
use futures::{FutureExt, TryStreamExt};
use serde::{Deserialize, Serialize};

use crate::support::{
    Result, User, assert_fails, builder, number, start, start_alone, start_with, while_pending,
};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Account {
    balance: f64,
}

#[tokio::test]
async fn values_are_written_read_updated_and_removed_with_versions_that_only_rise() -> Result {
    let cluster = start_alone().await?;
    let client = cluster.client().await?;
    let accounts = client.map::<Account>("accounts").create().await?;
    let first = accounts.insert("ada", &Account { balance: 0.1 }).await?;
    assert_eq!(accounts.update("bob", |it| it.balance += 0.2).await?, None);
    assert_eq!(accounts.update("ada", |it| it.balance += 0.2).await?, Some(()));
    let ada = accounts.get_entry("ada").await?.unwrap();
    assert_eq!((ada.value.balance, ada.version > first), (0.1 + 0.2, true));
    assert_eq!([accounts.remove("ada").await?, accounts.remove("ada").await?], [true, false]);
    assert_eq!((accounts.get("ada").await?, accounts.count().await?), (None, 0));
    assert_eq!(client.regions().await?[0].kind, Kind::Map);

    client.delete_region("accounts").await?;
    assert_fails!(accounts.get("ada").await, NotFound);
    let again = client.map::<Vec<u8>>("accounts").raw().create().await?;
    assert!(again.insert("", &vec![0xff, 0]).await? > ada.version);
    assert_eq!(again.get("").await?.as_deref(), Some(&vec![0xff, 0]));
    Ok(())
}

#[tokio::test]
async fn overlapping_additions_and_updates_each_count_once() -> Result {
    let cluster = start().await?;
    let maps = [
        User::join(&cluster, Linearizable).await?.numbers().await?,
        User::join(&cluster, Linearizable).await?.numbers().await?,
    ];
    let mut sums = try_join_all((0..2000).map(|n| maps[n % 2].add("hot", 1))).await?;
    sums.sort_unstable();
    assert_eq!(sums, Vec::from_iter(1..=2000));
    try_join_all((0..40).map(|n| maps[n % 2].update("hot", |sum| *sum += 1))).await?;
    assert_eq!(number(&maps[0], "hot").await?, Some(2040));
    Ok(())
}

#[tokio::test]
async fn an_addition_whose_reply_dies_with_the_leader_counts_once() -> Result {
    let cluster = start().await?;
    let adder = User::join(&cluster, Linearizable).await?;
    let other = User::join(&cluster, Linearizable).await?;
    let (own, others) = (adder.numbers().await?, other.numbers().await?);
    let is_applied = async || others.get("n").await.is_ok_and(|it| it.is_some());

    adder.deafen(&cluster);
    let mut addition = Box::pin(own.add("n", 1));
    while_pending(&mut addition, dsm_harness::eventually("the addition", is_applied)).await?;
    cluster.kill(cluster.leader().await?).await?;
    cluster.proxy().heal();
    assert_eq!((addition.await?, number(&others, "n").await?), (1, Some(1)));
    Ok(())
}

#[tokio::test]
async fn a_cached_key_present_or_absent_never_misses_a_write_even_in_a_frozen_client() -> Result {
    let cluster = start_alone().await?;
    let reader = User::join(&cluster, Linearizable).await?;
    let writer = User::join(&cluster, Linearizable).await?;
    let (read, written) = (reader.numbers().await?, writer.numbers().await?);

    assert_eq!(reader.caches_key(&read, "k").await?, None);
    written.insert("k", &1).await?;
    assert_eq!(number(&read, "k").await?, Some(1));
    assert_eq!(reader.caches_key(&read, "k").await?, Some(1));
    written.transaction().insert("k", &2).insert("other", &0).commit().await?;
    assert_eq!(reader.caches_key(&read, "k").await?, Some(2));

    let frozen = reader.freeze();
    written.remove("k").await?;
    assert!(read.get("k").now_or_never().is_none(), "the lease is over");
    drop(frozen);
    assert_eq!(reader.caches_key(&read, "k").await?, None);
    writer.client.delete_region("numbers").await?;
    assert_fails!(read.get("k").await, NotFound);
    Ok(())
}

#[tokio::test]
async fn a_hit_allocates_nothing_and_shares_the_decoded_value() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Linearizable).await?;
    let map = user.numbers().await?;
    map.insert("k", &1).await?;
    let hit_twice = async || {
        user.caches_key(&map, "k").await.ok()?;
        let mut hits = [None, None];
        let counted = allocation_counter::measure(|| {
            hits = [(); 2].map(|()| map.get("k").now_or_never()?.ok()?);
        });
        // The lease may have lapsed just then.
        let [Some(first), Some(second)] = hits else { return None };
        Some((counted.count_total, std::sync::Arc::ptr_eq(&first, &second)))
    };
    assert_eq!(dsm_harness::wait_for("two hits", hit_twice).await?, (0, true));
    Ok(())
}

#[tokio::test]
async fn a_transaction_reports_what_it_found_and_can_be_fenced() -> Result {
    let cluster = start_alone().await?;
    let user = User::mortal(&cluster, Linearizable).await?;
    let map = user.numbers().await?;
    let version = map.insert("a", &1).await?;
    let rename = |version| map.transaction().expect("a", version).remove("a").insert("b", &1);
    let Err(Error::Conflict { found, .. }) = rename(version + 1).commit().await else { panic!() };
    assert!(
        matches!(*found, Found::Version { version: it, ref key, .. } if it == version && key == "a")
    );

    let foreign = user.acquire("l").await?;
    assert_fails!(rename(version).fenced_by(&foreign).commit().await, InvalidInput, "own region");
    let shared = map.acquire_shared("shared").await?;
    assert_fails!(rename(version).fenced_by(&shared).commit().await, InvalidInput, "exclusively");
    let guard = map.acquire("l").await?;
    assert_fails!(guard.load::<u64>(0).await, InvalidInput, "has no bytes");
    assert_eq!(number(&map, "b").await?, None);
    rename(version).fenced_by(&guard).commit().await?;

    let rival = User::join(&cluster, Linearizable).await?.numbers().await?;
    cluster.proxy().isolate(user.party);
    let _taken = rival.acquire("l").await?;
    cluster.proxy().heal();
    assert_fails!(map.transaction().remove("b").fenced_by(&guard).commit().await, LockLost);
    assert_eq!([number(&rival, "a").await?, number(&rival, "b").await?], [None, Some(1)]);
    Ok(())
}

#[tokio::test]
async fn a_scan_takes_many_pages_and_reports_a_bad_value_in_its_place() -> Result {
    let cluster = start_alone().await?;
    let client = cluster.client().await?;
    let map = client.map::<i64>("m").create().await?;
    let key = |n: i64| format!("{}/{n:05}", ["even", "odd"][n as usize % 2]);
    try_join_all((0..20_000).map(|n| map.insert(&key(n), &n))).await?;
    let odd: Vec<i64> = map.scan("odd/").map_ok(|entry| *entry.value).try_collect().await?;
    assert_eq!(odd, Vec::from_iter((1..20_000).step_by(2)));

    client.map::<String>("m").open().await?.insert("odd/00001", &"one".into()).await?;
    let mut scan = map.scan("odd/");
    assert_fails!(scan.next().await.unwrap(), InvalidInput, "\"odd/00001\"", "i64");
    assert_eq!(*scan.next().await.unwrap()?.value, 3);
    Ok(())
}

#[tokio::test]
async fn a_hundred_of_the_largest_values_can_be_asked_for_at_once() -> Result {
    let cluster = start_with(builder().nodes(1)).await?;
    let user = User::join_with(&cluster, Linearizable, |it| it.cache_bytes(0)).await?;
    let blobs = user.client.map::<Vec<u8>>("blobs").raw().create().await?;
    blobs.insert("big", &vec![7; MAX_ACCESS]).await?;
    let len = async |_| Ok::<_, Error>(blobs.get("big").await?.map(|value| value.len()));
    assert_eq!(join_all((0..100).map(len)).await, vec![Ok(Some(MAX_ACCESS)); 100]);
    Ok(())
}

#[tokio::test]
async fn bad_input_gets_its_cause_and_changes_nothing() -> Result {
    let limited = builder().nodes(1).limits(|it| it.resident_bytes = ByteSize(1 << 20));
    let cluster = start_with(limited).await?;
    let user = User::join(&cluster, Linearizable).await?;
    let client = &user.client;
    let map = user.numbers().await?;
    let texts = client.map::<String>("numbers").open().await?;
    map.insert("max", &i64::MAX).await?;
    texts.insert("text\n", &"7".into()).await?;

    let long = "k".repeat(1025);
    assert_fails!(map.insert(&long, &1).await, InvalidInput, "1 KiB", "1025");
    assert_fails!(map.get(&long).await, InvalidInput, "1 KiB");
    assert_fails!(map.watch(&long).next().await.unwrap(), InvalidInput, "1 KiB");
    assert_fails!(map.transaction().insert("a", &1).remove(&long).commit().await, InvalidInput);
    assert_fails!(texts.insert("a", &"v".repeat(MAX_ACCESS)).await, InvalidInput, "1 MiB");
    assert_fails!(texts.insert("a", &"v".repeat(MAX_ACCESS - 2)).await, LimitReached);
    let many = (0..1025).fold(map.transaction(), |it, n| it.insert(&n.to_string(), &n));
    assert_fails!(many.commit().await, InvalidInput, "1024 conditions and writes");
    assert_fails!(map.insert("a", &1).ttl(Duration::ZERO).await, InvalidInput, "time to live");
    assert_fails!(map.add("max", 1).await, InvalidInput, "\"max\"", "does not fit");
    assert_fails!(map.add("text\n", 1).await, InvalidInput, r#""text\n""#, "whole number");
    assert_fails!(map.get("text\n").await, InvalidInput, r#""text\n""#, "as i64");
    assert_fails!(map.update("text\n", |_| ()).await, InvalidInput, r#""text\n""#);
    let pairs = client.map::<BTreeMap<(u8, u8), u8>>("numbers").open().await?;
    assert_fails!(pairs.insert("a", &[((1, 2), 3)].into()).await, InvalidInput, "as JSON");

    assert_fails!(
        client.region("numbers").size(8).open_or_create().await,
        InvalidInput,
        "is a map"
    );
    assert_fails!(client.queue::<i64>("numbers").open_or_create().await, InvalidInput, "is a map");
    assert_fails!(client.map::<i64>(user.name()).open().await, InvalidInput, "is a byte region");
    assert_fails!(client.map("numbers").raw().open().await, InvalidInput, "raw bytes");
    assert_fails!(client.map::<i64>("numbers").no_cache().open().await, InvalidInput, "caching");
    assert_eq!((map.count().await?, number(&map, "max").await?), (2, Some(i64::MAX)));
    Ok(())
}

#[tokio::test]
async fn the_blocking_calls_do_the_same() -> Result {
    let cluster = start_alone().await?;
    let client = dsm_client::blocking::Client::connect(cluster.config()?)?;
    let map = client.map::<i64>("m").open_or_create()?;
    map.insert_ephemeral("a", &1)?;
    assert_eq!(map.add_with_ttl("b", 2, Duration::from_secs(3600))?, 2);
    let mut watch = map.watch("");
    assert!(matches!(watch.next(), Some(Ok(dsm_client::WatchEvent::Entries(it))) if it.len() == 2));
    map.transaction().expect_absent("c").insert("c", &3).commit()?;
    let values = map.scan("").map(|entry| entry.map(|it| *it.value));
    assert_eq!(values.collect::<dsm_client::Result<Vec<i64>>>()?, [1, 2, 3]);
    assert_eq!(map.follow("c")?.get("c")?.as_deref(), Some(&3));

    let queue = client.queue::<i64>("q").open_or_create()?;
    queue.push(&4)?;
    let delivery = queue.pop()?;
    assert_eq!(delivery.job()?, 4);
    Ok(delivery.ack()?)
}
