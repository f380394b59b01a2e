//! Writes that wait for a release, and are then published whole.

use dsm_client::Model::{Entry, LazyRelease, Linearizable, Release, Sequential, Weak};
use dsm_client::{Guard, MAX_ACCESS};
use dsm_consistency::limits::MAX_RELEASE;
use dsm_harness::{Node, eventually};

use crate::support::{Result, User, assert_fails, start, start_alone, start_direct, while_pending};

#[tokio::test]
async fn a_write_is_seen_by_its_process_at_once_and_by_others_after_both_sync() -> Result {
    let cluster = start().await?;
    for model in [Weak, Release, LazyRelease] {
        let a = User::join_at(&cluster, model, Node(1)).await?;
        let b = User::join_at(&cluster, model, Node(2)).await?;
        b.caches(0).await?;
        a.store(0, 1u64).await?;
        b.sync().await?;
        assert_eq!((a.word(0).await?, b.word(0).await?), (1, 0));
        assert_eq!(a.region.clone().load::<u64>(0).await?, 0, "a clone is another process");

        a.sync().await?;
        b.sync().await?;
        assert_eq!(b.word(0).await?, 1, "on {model}");
    }
    Ok(())
}

#[tokio::test]
async fn writers_of_neighbouring_bytes_under_different_locks_do_not_undo_each_other() -> Result {
    let cluster = start().await?;
    for model in [Linearizable, Sequential, Weak, Release, LazyRelease, Entry] {
        let a = User::join_at(&cluster, model, Node(1)).await?;
        let b = User::join_at(&cluster, model, Node(2)).await?;
        let (left, right) =
            (a.mutex::<[u8; 3]>("left", 0).await?, b.mutex::<u8>("right", 3).await?);
        let (mut one, mut two) = (left.acquire().await?, right.acquire().await?);
        (*one, *two) = ([1; 3], 2);
        tokio::try_join!(one.release(), two.release())?;

        assert_eq!(b.acquire("left").await?.load::<[u8; 3]>(0).await?, [1; 3], "on {model}");
        assert_eq!(a.acquire("right").await?.load::<u8>(3).await?, 2, "on {model}");
    }
    Ok(())
}

#[tokio::test]
async fn a_guard_that_is_dropped_publishes_nothing() -> Result {
    let cluster = start_alone().await?;
    for model in [Weak, Release, LazyRelease, Entry] {
        let user = User::join(&cluster, model).await?;
        let word = user.mutex::<u64>("lock", 0).await?;
        let mut guard = user.acquire("lock").await?;
        guard.store(0, 1u64).await?;
        assert_eq!(guard.load::<u64>(0).await?, 1);
        drop(guard);

        word.acquire().await?.release().await?;
        assert_eq!(*word.acquire().await?, 0, "on {model}");
    }
    Ok(())
}

#[tokio::test]
async fn entry_bytes_are_reached_only_through_their_own_lock() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Entry).await?;
    user.bind("a", 0..8).await?;
    user.bind("b", 8..16).await?;

    assert_fails!(user.load::<u64>(0).await, InvalidInput, "through a guard");
    assert_fails!(user.store(0, 1u64).await, InvalidInput, "through a guard");
    let mut guard = user.acquire("a").await?;
    assert_fails!(guard.store(4, u64::MAX).await, InvalidInput, "not bound to lock \"a\"");
    assert_fails!(guard.load::<u64>(8).await, InvalidInput, "not bound");
    guard.release().await?;

    for lock in ["a", "b"] {
        let guard = user.acquire(lock).await?;
        assert_eq!(guard.load::<u64>(guard.bound().expect("it is bound").start).await?, 0);
    }
    Ok(())
}

#[tokio::test]
async fn bindings_neither_overlap_nor_move() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Entry).await?;
    user.bind("a", 8..16).await?;
    user.bind("a", 8..16).await?;
    let before = user.locks().await?;

    assert_fails!(user.bind("b", 15..24).await, InvalidInput, "may not overlap", "8..16");
    assert_fails!(user.bind("a", 32..40).await, InvalidInput, "permanent");
    assert_fails!(user.bind("c", 16..17 + MAX_ACCESS as u64).await, InvalidInput, "1 MiB");
    assert_eq!(user.locks().await?, before);
    Ok(())
}

async fn fill_the_largest_release(user: &User) -> Result<Guard> {
    let mut guard = user.acquire("lock").await?;
    for offset in (0..MAX_RELEASE).step_by(MAX_ACCESS) {
        guard.write(offset, &vec![1; MAX_ACCESS]).await?;
    }
    Ok(guard)
}

#[tokio::test]
async fn the_largest_release_appears_all_at_once_and_a_larger_is_refused() -> Result {
    let cluster = start_direct().await?;
    let writer = User::join(&cluster, Release).await?;
    let reader = User::join_at(&cluster, Release, Node(2)).await?;
    let mut guard = fill_the_largest_release(&writer).await?;
    assert_fails!(
        guard.store(MAX_RELEASE, 1u8).await,
        InvalidInput,
        "64 MiB",
        "release more often"
    );

    let is_whole = async || {
        let mut seen = Vec::new();
        for offset in [0, MAX_RELEASE / 2, MAX_RELEASE - 1, 0] {
            seen.push(reader.load::<u8>(offset).await.unwrap());
        }
        assert!(seen.is_sorted(), "a part was published alone: {seen:?}");
        seen[0] == 1
    };
    let (released, seen) = tokio::join!(guard.release(), eventually("the release", is_whole));
    released?;
    seen?;

    let mut piece = vec![0; MAX_ACCESS];
    for offset in (0..MAX_RELEASE).step_by(MAX_ACCESS) {
        reader.read(offset, &mut piece).await?;
        assert!(piece.iter().all(|&byte| byte == 1), "at offset {offset}");
    }
    assert_eq!(reader.load::<u8>(MAX_RELEASE).await?, 0);
    Ok(())
}

#[tokio::test]
async fn a_large_release_whose_client_dies_midway_leaves_nothing() -> Result {
    let cluster = start_alone().await?;
    let (writer, next) =
        (User::mortal(&cluster, Release).await?, User::join(&cluster, Release).await?);
    let mut release = Box::pin(fill_the_largest_release(&writer).await?.release());

    cluster.proxy().throttle(writer.party, Node(1), MAX_RELEASE / 8);
    let is_under_way = async || writer.client.stats().bytes_sent > MAX_RELEASE / 8;
    while_pending(&mut release, eventually("some chunks to be staged", is_under_way)).await?;
    cluster.proxy().isolate(writer.party);

    assert_eq!(next.acquire("lock").await?.load::<u8>(0).await?, 0);
    assert_eq!(next.client.status().await?[0].resident_bytes, 0);
    Ok(())
}
