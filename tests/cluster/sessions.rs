//! Locks pass on when their holder is gone, and only then.

use std::time::Duration;

use dsm_client::Error;
use dsm_client::Model::{Entry, LazyRelease, Linearizable, Release, Sequential};
use futures::future::try_join_all;

use crate::support::{Result, SESSION, User, assert_fails, start, while_pending};

#[tokio::test]
async fn a_paused_holder_cannot_overwrite_its_successor() -> Result {
    let cluster = start().await?;
    let story = async |model| -> Result {
        let (a, b) = (User::mortal(&cluster, model).await?, User::join(&cluster, model).await?);
        let word = b.mutex::<u64>("lock", 0).await?;
        let mut stale = a.acquire("lock").await?;
        stale.store(0, 1u64).await?;

        let paused = a.freeze();
        let mut held = word.acquire().await?;
        assert!(held.token() > stale.token());
        *held = 2;
        held.release().await?;
        drop(paused);

        assert_fails!(stale.store(0, 1u64).await, LockLost);
        assert_fails!(stale.release().await, LockLost, "acquire it again");
        assert_eq!(*word.acquire_shared().await?, 2, "on {model}");
        Ok(())
    };
    try_join_all([Linearizable, Sequential, Release, LazyRelease, Entry].map(story)).await.map(drop)
}

#[tokio::test]
async fn writes_that_left_in_time_and_arrive_after_the_lock_has_passed_are_refused() -> Result {
    let cluster = start().await?;
    let story = async |model| -> Result {
        let (a, b) = (User::mortal(&cluster, model).await?, User::join(&cluster, model).await?);
        let word = b.mutex::<u64>("lock", 0).await?;
        let mut stale = a.acquire("lock").await?;

        cluster.proxy().isolate(a.party);
        let mut late = Box::pin(async {
            stale.store(0, 1u64).await?;
            stale.release().await
        });
        let mut held = while_pending(&mut late, word.acquire()).await?;
        *held = 2;
        held.release().await?;
        cluster.proxy().rejoin(a.party);

        let late = late.await;
        assert!(matches!(late, Err(Error::LockLost { .. } | Error::OutcomeUnknown { .. })));
        assert_eq!(*word.acquire_shared().await?, 2, "on {model}");
        Ok(())
    };
    try_join_all([Linearizable, Release, Entry].map(story)).await.map(drop)
}

#[tokio::test]
async fn a_waiter_whose_session_ends_gets_an_error_and_the_next_gets_the_lock() -> Result {
    let cluster = start().await?;
    let a = User::join(&cluster, Linearizable).await?;
    let b = User::mortal(&cluster, Linearizable).await?;
    let c = User::join(&cluster, Linearizable).await?;
    let guard = a.acquire("lock").await?;
    let (mut second, mut third) = (Box::pin(b.acquire("lock")), Box::pin(c.acquire("lock")));
    while_pending(&mut second, a.sees_line(1, 1)).await?;
    while_pending(&mut third, a.sees_line(1, 2)).await?;

    let paused = b.freeze();
    a.sees_line(1, 1).await?;
    guard.release().await?;
    let guard = third.await?;
    drop(paused);

    assert_fails!(second.await, Unavailable, "session has ended");
    guard.release().await?;
    Ok(b.acquire("lock").await?.release().await?)
}

#[tokio::test]
async fn a_leader_that_wakes_from_a_stall_takes_no_lock_from_a_live_holder() -> Result {
    let cluster = start().await?;
    let holder = User::mortal(&cluster, Linearizable).await?;
    let mut guard = holder.acquire("lock").await?;

    let stalled = cluster.leader().await?;
    cluster.pause(stalled).await?;
    tokio::time::sleep(SESSION * 2).await;
    cluster.resume(stalled)?;

    let rival = User::join_at(&cluster, Linearizable, stalled).await?;
    assert!(rival.try_acquire("lock", Duration::from_secs(1)).await?.is_none());
    guard.store(0, 1u64).await?;
    Ok(guard.release().await?)
}

#[tokio::test]
async fn leaders_that_keep_restarting_free_a_dead_holders_lock_and_no_other() -> Result {
    let cluster = start().await?;
    let dead = User::mortal(&cluster, Linearizable).await?;
    let live = User::mortal(&cluster, Linearizable).await?;
    let heir = User::join(&cluster, Linearizable).await?;
    let (_lost, kept) = (dead.acquire("lost").await?, live.acquire("kept").await?);

    cluster.proxy().isolate(dead.party);
    let restart_leaders = async {
        let mut turns = tokio::time::interval(SESSION / 2);
        turns.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        for _ in 0..=6 {
            turns.tick().await;
            let leader = cluster.leader().await?;
            cluster.stop(leader).await?;
            cluster.start(leader).await?;
        }
        Result::Ok(())
    };
    tokio::select! {
        granted = heir.acquire("lost") => drop(granted?),
        _ = restart_leaders => panic!("the lock outlived its holder by three session timeouts"),
    }
    Ok(kept.release().await?)
}

#[tokio::test]
async fn a_holder_that_is_cut_off_knows_of_its_loss_before_another_is_granted() -> Result {
    let cluster = start().await?;
    let holder = User::mortal(&cluster, Linearizable).await?;
    let next = User::join(&cluster, Linearizable).await?;
    let guard = holder.acquire("lock").await?;
    let mut lost = Box::pin(guard.lost());
    let mut granted = Box::pin(next.acquire("lock"));
    while_pending(&mut lost, while_pending(&mut granted, next.sees_line(1, 1))).await?;

    cluster.proxy().isolate(holder.party);
    let _held = granted.await?;
    assert!(guard.is_lost());
    lost.await;
    Ok(())
}
