//! A discard zeroes a range and frees its pages, and nothing takes those for unchanged.

use dsm_client::Model::{Abd, Causal, Entry, LazyRelease, Linearizable, Release, Sequential, Weak};
use dsm_harness::Node;
use dsm_wire::ByteSize;

use crate::support::{
    PAGE, Result, User, assert_fails, builder, fill_log, kill_all, small_log, start_all,
    start_alone, start_with, while_pending,
};

#[tokio::test]
async fn a_discard_reaches_caches_and_waiters_on_every_model_that_has_them() -> Result {
    let cluster = start_alone().await?;
    for model in [Linearizable, Sequential, Weak, Release, LazyRelease] {
        let writer = User::join(&cluster, model).await?;
        let reader = User::join(&cluster, model).await?;
        let offsets = [0, 8, PAGE, 2 * PAGE, 2 * PAGE + 8];
        for offset in offsets {
            writer.swap(offset, 7).await?;
        }
        for user in [&writer, &reader] {
            user.map(0..3 * PAGE).await?;
            assert_eq!(user.caches(PAGE).await?, 7);
        }
        let mut woken = Box::pin(reader.wait_while(PAGE, 7));
        while_pending(&mut woken, reader.locks()).await?;

        writer.discard(8..2 * PAGE + 8).await?;
        assert_eq!(woken.await?, 0, "on {model}");
        for (offset, word) in offsets.into_iter().zip([7, 0, 0, 0, 7]) {
            let words = [writer.word(offset).await?, reader.word(offset).await?];
            assert_eq!(words, [word; 2], "on {model} at {offset}");
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_discard_comes_after_the_handles_buffered_and_pipelined_writes() -> Result {
    let cluster = start_alone().await?;
    let buffered = User::join(&cluster, Weak).await?;
    let user = User::join(&cluster, Sequential).await?;
    let pipelined = user.pipelined().await?;
    for region in [&buffered.region, &pipelined] {
        for offset in [0, 8, 16] {
            region.store(offset, 7u64).await?;
        }
        region.discard(8..PAGE).await?;
        assert_eq!(region.clone().load::<[u64; 3]>(0).await?, [7, 0, 0]);
        region.sync().await?;
        assert_eq!(region.load::<[u64; 3]>(0).await?, [7, 0, 0]);
    }

    let mut guard = buffered.acquire("l").await?;
    guard.store(PAGE, 7u64).await?;
    assert_fails!(buffered.discard(0..buffered.size()).await, InvalidInput, "release the guard");
    buffered.discard(0..PAGE).await?;
    Ok(guard.release().await?)
}

#[tokio::test]
async fn on_entry_a_discard_is_refused_under_a_holder_and_reaches_its_copy() -> Result {
    let cluster = start_alone().await?;
    let holder = User::join(&cluster, Entry).await?;
    let other = User::join(&cluster, Entry).await?;
    holder.bind("l", 0..16).await?;
    let mut guard = holder.acquire("l").await?;
    guard.store(0, [7u64; 2]).await?;
    assert_fails!(other.discard(8..PAGE).await, Unavailable, "lock \"l\" is held");
    guard.release().await?;
    other.discard(8..PAGE).await?;
    assert_eq!(holder.acquire("l").await?.load::<[u64; 2]>(0).await?, [7, 0]);
    Ok(())
}

#[tokio::test]
async fn a_discard_makes_room_at_the_memory_limit() -> Result {
    let limited = builder().nodes(1).limits(|limits| limits.resident_bytes = ByteSize(2 * PAGE));
    let cluster = start_with(limited).await?;
    let user = User::join(&cluster, Linearizable).await?;
    user.write(0, &[1; 2 * PAGE as usize]).await?;
    assert_fails!(user.store(2 * PAGE, 1u8).await, LimitReached);
    user.discard(1..user.size() - 1).await?;
    assert_eq!(user.client.status().await?[0].resident_bytes, PAGE);
    Ok(user.store(2 * PAGE, 1u8).await?)
}

#[tokio::test]
async fn a_link_stays_broken_by_a_discard_through_a_snapshot_and_a_checkpoint() -> Result {
    let cluster = start_with(builder().tuning(small_log)).await?;
    let user = User::join(&cluster, Linearizable).await?;
    let link = user.load_link(0).await?;
    user.store(0, 7u64).await?;
    cluster.kill(Node(3)).await?;
    user.discard(0..PAGE).await?;
    fill_log(&cluster).await?;
    cluster.start(Node(3)).await?;
    kill_all(&cluster).await?;
    start_all(&cluster).await?;
    for node in cluster.nodes() {
        let through = User::join_at(&cluster, Linearizable, node).await?;
        assert!(!through.store_conditional(link, 1).await?, "on {node}");
        assert_eq!(through.word(0).await?, 0, "on {node}");
    }
    Ok(())
}

#[tokio::test]
async fn a_bad_range_or_a_model_off_the_log_is_refused() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Linearizable).await?;
    assert_fails!(user.discard(0..user.size() + 1).await, InvalidInput, "ends past it");
    assert_fails!(user.discard(user.size()..0).await, InvalidInput, "ends before it starts");
    for model in [Abd, Causal] {
        let other = User::join(&cluster, model).await?;
        assert_fails!(other.discard(0..8).await, Unsupported, "no discards", "linearizable");
    }
    Ok(())
}
