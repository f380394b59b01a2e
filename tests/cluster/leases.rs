//! A cached linearizable page is never stale, and holds its writers up for one lease at most.

use dsm_client::Model::Linearizable;
use dsm_consistency::lease::LEASE;
use dsm_harness::{PATIENCE, eventually};

use crate::support::{PAGE, Result, User, start, start_alone};

/// Starts a read at once, and fails if the cache answers it with anything but `latest`.
async fn read_across(reader: &User, latest: u64, recover: impl FnOnce()) -> Result {
    let (found, ()) = tokio::join!(biased; reader.word(0), async { recover() });
    assert_eq!(found?, latest);
    Ok(())
}

#[tokio::test]
async fn a_write_returns_only_when_no_cache_has_the_old_value() -> Result {
    let cluster = start().await?;
    let reader = User::join(&cluster, Linearizable).await?;
    reader.map(0..PAGE).await?;
    for (value, node) in (1..=12).zip(cluster.nodes().into_iter().cycle()) {
        let writer = User::join_at(&cluster, Linearizable, node).await?;
        cluster.proxy().delay(cluster.leader().await?, reader.party, LEASE / 10);
        assert_eq!(reader.caches(0).await?, value - 1);
        match value % 4 {
            0 => writer.store(0, value).await?,
            1 => writer.acquire("lock").await?.store(0, value).await?,
            2 => assert_eq!(writer.fetch_add(0, 1).await?, value - 1),
            _ => assert!(writer.store_conditional(writer.load_link(0).await?, value).await?),
        }
        assert_eq!(reader.word(0).await?, value);
    }
    Ok(())
}

#[tokio::test]
async fn a_reader_that_wakes_before_its_clients_thread_gets_no_stale_hit() -> Result {
    let cluster = start().await?;
    let reader = User::join(&cluster, Linearizable).await?;
    let writer = User::join(&cluster, Linearizable).await?;
    writer.store(0, 1u64).await?;
    assert_eq!(reader.caches(0).await?, 1);

    let paused = reader.freeze();
    writer.store(0, 2u64).await?;
    read_across(&reader, 2, || drop(paused)).await
}

#[tokio::test]
async fn a_reader_cut_off_with_its_leader_gets_no_stale_hit() -> Result {
    let cluster = start().await?;
    let reader = User::join(&cluster, Linearizable).await?;
    reader.map(0..PAGE).await?;
    let deposed = cluster.leader().await?;
    let writer = User::join_at(&cluster, Linearizable, cluster.peers_of(deposed)[0]).await?;
    assert_eq!(reader.caches(0).await?, 0);

    cluster.isolate_from_peers(deposed);
    for peer in cluster.peers_of(deposed) {
        cluster.proxy().cut(peer, reader.party);
    }
    writer.store(0, 1u64).await?;
    read_across(&reader, 1, || cluster.proxy().heal()).await
}

#[tokio::test]
async fn a_leader_that_was_handed_its_office_waits_out_the_leases_before_it() -> Result {
    let cluster = start().await?;
    let reader = User::join(&cluster, Linearizable).await?;
    let leader = cluster.leader().await?;
    let writer = User::join_at(&cluster, Linearizable, cluster.peers_of(leader)[0]).await?;
    writer.store(0, 1u64).await?;
    assert_eq!(reader.caches(0).await?, 1);

    let paused = reader.freeze();
    cluster.stop(leader).await?;
    writer.store(0, 2u64).await?;
    read_across(&reader, 2, || drop(paused)).await
}

#[tokio::test]
async fn a_frozen_reader_holds_up_its_own_page_once_and_no_other() -> Result {
    let cluster = start_alone().await?;
    let reader = User::join(&cluster, Linearizable).await?;
    let writer = User::join(&cluster, Linearizable).await?;
    reader.map(0..PAGE).await?;
    let mut watch = Box::pin(reader.wait_while(8, 0));
    assert!(futures::poll!(&mut watch).is_pending());

    // On a busy machine a lease can run out before either write arrives, and such a turn shows nothing.
    let is_overtaken = async || {
        reader.caches(0).await.unwrap();
        let _paused = reader.freeze();
        tokio::select! {
            biased;
            held = writer.store(0, 1u64) => held.map(|()| false).unwrap(),
            other = async { writer.store(PAGE, 1u64).await.and(writer.store(PAGE, 2u64).await) } => other.map(|()| true).unwrap(),
        }
    };
    eventually("writes to another page to overtake a held one", is_overtaken).await?;

    reader.caches(0).await?;
    let paused = reader.freeze();
    let too_many_to_wait_for_each = async {
        for _ in 0..2 * PATIENCE.div_duration_f64(LEASE) as u64 {
            writer.fetch_add(8, 1).await.unwrap();
        }
    };
    tokio::time::timeout(PATIENCE, too_many_to_wait_for_each).await?;
    drop(paused);
    assert!(watch.await? > 0);
    Ok(())
}
