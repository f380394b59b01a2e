//! Calls that overlap on one handle, as they do when tasks share it or a future is dropped.

use std::time::Duration;

use dsm_client::Model::{Causal, LazyRelease, Release, Sequential, Weak};
use dsm_client::{Guard, Model, Region};
use futures::future::{join_all, try_join_all};

use crate::support::{PAGE, Result, User, assert_fails, start, start_alone, while_pending};

const BUFFERED: [Model; 3] = [Weak, Release, LazyRelease];

/// Guards of `count` locks. Each has written its number, from 1, to a word of its own.
async fn guards_with_writes(region: &Region, count: u64) -> Result<Vec<Guard>> {
    let mut guards = Vec::new();
    for number in 1..=count {
        let mut guard = region.acquire(&format!("lock-{number}")).await?;
        guard.store(8 * number, number).await?;
        guards.push(guard);
    }
    Ok(guards)
}

#[tokio::test]
async fn a_pipelined_write_beside_a_release_or_an_arrival_lands() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Sequential).await?;
    let region = user.pipelined().await?;

    let guard = region.acquire("lock").await?;
    tokio::try_join!(biased; guard.release(), region.store(0, 7u64))?;
    region.flush().await?;
    assert_eq!(user.word(0).await?, 7);

    let barrier = region.barrier("step", 1).await?;
    tokio::try_join!(biased; barrier.wait(), region.store(0, 8u64))?;
    region.flush().await?;
    assert_eq!(user.word(0).await?, 8);
    Ok(())
}

#[tokio::test]
async fn pipelined_writes_after_a_dropped_release_land_and_make_room_for_more() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Sequential).await?;
    let region = user.pipelined().await?;
    let guard = region.acquire("lock").await?;

    let paused = user.freeze();
    assert!(futures::poll!(Box::pin(guard.release())).is_pending());
    region.write(0, &vec![7; 1 << 20]).await?;
    drop(paused);

    region.store(1 << 20, 9u64).await?;
    region.flush().await?;
    assert_eq!(user.load::<[u8; 2]>((1 << 20) - 1).await?, [7, 9]);
    Ok(())
}

#[tokio::test]
async fn nested_guards_and_their_handle_read_and_publish_the_latest_write() -> Result {
    let cluster = start_alone().await?;
    for model in BUFFERED {
        let (user, other) =
            (User::join(&cluster, model).await?, User::join(&cluster, model).await?);
        for (offset, releases_inner, expected) in [(0, true, 2), (8, false, 1)] {
            let mut outer = user.acquire("outer").await?;
            outer.store(offset, 1u64).await?;
            assert_eq!(user.word(offset).await?, 1);
            let mut inner = user.acquire("inner").await?;
            assert_eq!(inner.load::<u64>(offset).await?, 1);
            inner.store(offset, 2u64).await?;
            assert_eq!(outer.load::<u64>(offset).await?, 2);

            if releases_inner {
                inner.release().await?;
            } else {
                drop(inner);
            }
            assert_eq!(outer.load::<u64>(offset).await?, expected);
            outer.release().await?;
            other.sync().await?;
            assert_eq!(other.word(offset).await?, expected, "{model}");
        }
    }
    Ok(())
}

#[tokio::test]
async fn an_atomic_or_a_wait_is_refused_on_a_word_that_a_guard_has_not_published() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Release).await?;
    let mut guard = user.acquire("lock").await?;
    guard.store(0, 5u64).await?;

    assert_fails!(user.fetch_add(0, 1).await, InvalidInput, "release the guard");
    assert_fails!(user.load_link(0).await, InvalidInput, "release the guard");
    assert_fails!(user.wait_while(0, 5).await, InvalidInput, "release the guard");
    assert_eq!(user.fetch_add(8, 1).await?, 0);
    guard.release().await?;
    assert_eq!(user.fetch_add(0, 1).await?, 5);
    Ok(())
}

#[tokio::test]
async fn a_read_beside_a_sync_sees_the_write_before_both() -> Result {
    let cluster = start_alone().await?;
    for model in BUFFERED {
        let user = User::join(&cluster, model).await?;
        for offset in (0..20).map(|page| page * PAGE) {
            user.store(offset, 7u64).await?;
            let (words, ()) = tokio::try_join!(biased; user.load::<[u64; 2]>(offset), user.sync())?;
            assert_eq!(words, [7, 0], "{model}");
        }
    }
    Ok(())
}

#[tokio::test]
async fn each_of_several_releases_ends_within_its_own_timeout() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Release).await?;
    let region = user.impatient(&user).await?;
    let guards = guards_with_writes(&region, 5).await?;
    region.store(0, 1u64).await?;
    // The client's one thread keeps all the timers, so they expire in order on any machine.
    let slower =
        user.client.region(user.name()).timeout(Duration::from_millis(1900)).open().await?;

    cluster.pause(cluster.leader().await?).await?;
    let releases = join_all(guards.into_iter().map(Guard::release));
    tokio::select! {
        biased;
        results = releases => assert!(results.iter().all(std::result::Result::is_err)),
        _ = slower.sync() => panic!("a release has outlasted a call with a longer timeout"),
    }
    Ok(())
}

#[tokio::test]
async fn releases_on_one_handle_do_not_wait_for_each_others_replies() -> Result {
    const GUARDS: u64 = 500;
    let cluster = start().await?;
    let (user, other) =
        (User::join(&cluster, Release).await?, User::join(&cluster, Release).await?);
    let guards = guards_with_writes(&user, GUARDS).await?;

    // With no acknowledgements QUIC sends only so much, so only the first few are sure to arrive.
    cluster.nodes().into_iter().for_each(|node| cluster.proxy().hold(node, user.party));
    let mut releases = Box::pin(try_join_all(guards.into_iter().map(Guard::release)));
    while_pending(&mut releases, other.sees(8 * 10, 10)).await?;
    cluster.proxy().heal();
    releases.await?;

    other.sync().await?;
    let words: [u64; 512] = other.load(8).await?;
    assert!(words[..GUARDS as usize].iter().copied().eq(1..=GUARDS));
    Ok(())
}

#[tokio::test]
async fn writes_that_overlap_on_a_gossip_handle_share_a_round_trip() -> Result {
    const WRITES: u64 = 500;
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Causal).await?;
    user.store(0, 1u64).await?;
    let received = || user.client.stats().bytes_received;
    let before = received();
    user.store(0, 2u64).await?;
    let one_reply = received() - before;

    let before = received();
    let paused = user.freeze();
    let mut writes = Box::pin(tokio::task::unconstrained(join_all(
        (1..=WRITES).map(|word| user.store(8 * word, word)),
    )));
    assert!(futures::poll!(&mut writes).is_pending());
    drop(paused);
    assert!(writes.await.iter().all(std::result::Result::is_ok));
    assert!(received() - before < one_reply * WRITES / 10, "{} bytes", received() - before);
    assert_eq!(user.word(8 * WRITES).await?, WRITES);
    Ok(())
}

#[tokio::test]
async fn a_flush_publishes_the_handles_buffered_writes_and_not_a_guards() -> Result {
    let cluster = start_alone().await?;
    for model in BUFFERED {
        let (user, other) =
            (User::join(&cluster, model).await?, User::join(&cluster, model).await?);
        let mut guard = user.acquire("lock").await?;
        guard.store(8, 2u64).await?;
        user.store(0, 1u64).await?;
        user.flush().await?;

        other.sync().await?;
        assert_eq!(other.load::<[u64; 2]>(0).await?, [1, 0], "{model}");
        guard.release().await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_guard_that_has_lost_its_lock_lends_no_write_and_takes_none_in_silence() -> Result {
    let cluster = start().await?;
    let (user, rival) =
        (User::mortal(&cluster, Release).await?, User::join(&cluster, Release).await?);
    let mut stale = user.acquire("lock").await?;
    stale.store(0, 100u64).await?;

    cluster.proxy().isolate(user.party);
    rival.mutex::<u64>("lock", 0).await?.update(|count| *count = 5).await?;
    cluster.proxy().rejoin(user.party);
    user.mutex::<u64>("lock", 0).await?.update(|count| *count += 1).await?;
    assert_eq!(user.word(0).await?, 6);

    // The task that made this write need not be the one that gets the release's error.
    user.store(8, 7u64).await?;
    assert_fails!(stale.release().await, LockLost);
    assert_fails!(user.flush().await, OutcomeUnknown, "took this handle's writes");
    user.flush().await?;
    assert_eq!(user.load::<[u64; 2]>(0).await?, [6, 0]);
    Ok(())
}

#[tokio::test]
async fn a_release_of_unknown_outcome_is_not_undone_by_an_outer_guards() -> Result {
    let cluster = start().await?;
    let (user, other) =
        (User::join(&cluster, Release).await?, User::join(&cluster, Release).await?);
    let region = user.impatient(&user).await?;
    let mut guards = guards_with_writes(&region, 2).await?;
    let (mut inner, outer) = (guards.remove(1), guards.remove(0));
    inner.store(8, 2u64).await?;

    user.deafen(&cluster);
    let (released, seen) = tokio::join!(inner.release(), other.sees(16, 2));
    assert_fails!(released, OutcomeUnknown);
    seen?;
    cluster.proxy().heal();

    assert_fails!(outer.release().await, LockLost, "unknown outcome");
    other.acquire("lock-1").await?.release().await?;
    assert_eq!(other.load::<[u64; 2]>(8).await?, [2, 2]);
    Ok(())
}
