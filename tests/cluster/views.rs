//! Views show what was published before they synchronized, and fetch only what has changed.

use std::time::Duration;

use dsm_client::Model::{Entry, LazyRelease, Linearizable, Release, Weak};
use dsm_client::View;
use dsm_harness::{Node, eventually};
use dsm_wire::ByteSize;
use futures::FutureExt;

use crate::support::{
    PAGE, Result, User, assert_fails, builder, start, start_alone, start_with, warnings_about,
    while_pending,
};

const WORDS: usize = PAGE as usize / 8;

async fn pages(user: &User, count: u64) -> Result<View<u64>> {
    Ok(user.view(0..count * PAGE).await?)
}

#[tokio::test]
async fn writers_that_share_a_page_see_each_other_after_a_barrier_and_not_before() -> Result {
    let cluster = start_alone().await?;
    for model in [Weak, Release, LazyRelease] {
        let (one, two) = (User::join(&cluster, model).await?, User::join(&cluster, model).await?);
        let (mut first, mut second) = (pages(&one, 2).await?, pages(&two, 2).await?);
        let (left, right) = (one.barrier("b", 2).await?, two.barrier("b", 2).await?);
        first.get_mut(..2)?.fill(1);
        second.get_mut(2..WORDS + 1)?.fill(2);
        first.sync().await?;
        assert_eq!((&first[..3], &second[..3]), (&[1, 1, 0][..], &[0, 0, 2][..]));
        tokio::try_join!(first.wait(&left), second.wait(&right))?;
        assert_eq!((&first[..3], &first[WORDS..WORDS + 2]), (&[1, 1, 2][..], &[2, 0][..]));
        assert_eq!(first[..], second[..], "on {model}");
    }
    Ok(())
}

#[tokio::test]
async fn a_barrier_of_another_region_or_client_serves_too() -> Result {
    let cluster = start_alone().await?;
    let (one, two) = (User::join(&cluster, Weak).await?, User::join(&cluster, Weak).await?);
    let other = User::join(&cluster, Linearizable).await?;
    let (left, right) = (other.barrier("b", 2).await?, other.barrier("b", 2).await?);
    let (mut first, mut second) = (pages(&one, 1).await?, pages(&two, 1).await?);
    first.get_mut(..1)?[0] = 7;
    tokio::try_join!(first.wait(&left), second.wait(&right))?;
    assert_eq!(second[0], 7);
    Ok(())
}

#[tokio::test]
async fn a_value_that_the_view_already_shows_still_overwrites_anothers() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Release).await?;
    let mut view = pages(&user, 1).await?;
    user.swap(0, 9).await?;
    view.get_mut(..1)?[0] = 0;
    view.sync().await?;
    assert_eq!((view[0], user.swap(0, 1).await?), (0, 0));
    Ok(())
}

#[tokio::test]
async fn a_view_may_start_and_end_inside_pages_and_sees_discards() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Release).await?;
    user.write(0, &[1; 4 * PAGE as usize]).await?;
    user.sync().await?;
    let mut view = user.view::<u8>(PAGE - 3..3 * PAGE + 2).await?;
    assert!(view.iter().all(|&byte| byte == 1));
    user.discard(PAGE - 1..2 * PAGE + 1).await?;
    view.sync().await?;
    let mut expected = vec![1; view.len()];
    expected[2..PAGE as usize + 4].fill(0);
    assert!(view[..] == expected);
    assert!(user.view::<u8>(5..5).await?.is_empty());
    Ok(())
}

#[tokio::test]
async fn writes_under_a_dropped_guard_are_never_published_and_are_read_again() -> Result {
    let cluster = start_alone().await?;
    warnings_about("");
    let user = User::join(&cluster, Release).await?;
    let mut view = pages(&user, 2).await?;
    view.get_mut(..1)?[0] = 1;
    let mut guard = view.acquire("dropped-view").await?;
    guard.get_mut(..WORDS + 1)?.fill(2);
    drop(guard);
    assert_eq!(warnings_about("dropped-view").len(), 1);
    assert_fails!(view.get_mut(1..2), InvalidInput, "discarded");
    view.sync().await?;
    assert_eq!((&view[..2], view[WORDS]), (&[1, 0][..], 0));

    let mut guard = view.acquire("dropped-view").await?;
    guard.get_mut(1..2)?[0] = 3;
    guard.release().await?;
    let mut other = pages(&user, 1).await?;
    let mut shared = other.acquire_shared("dropped-view").await?;
    assert_eq!(shared[..2], [1, 3]);
    assert_fails!(shared.get_mut(..), InvalidInput, "shared");
    assert!(view.try_acquire("dropped-view", Duration::ZERO).await?.is_none());
    Ok(())
}

#[tokio::test]
async fn a_holder_that_was_paused_publishes_nothing_and_then_sees_its_successors_writes() -> Result
{
    let cluster = start_alone().await?;
    let (paused, next) = (User::mortal(&cluster, Weak).await?, User::join(&cluster, Weak).await?);
    let (mut stale, mut fresh) = (pages(&paused, 2).await?, pages(&next, 2).await?);
    let mut lost = stale.acquire("l").await?;
    lost.get_mut(..)?.fill(1);
    let frozen = paused.freeze();
    let mut guard = fresh.acquire("l").await?;
    guard.get_mut(..1)?[0] = 2;
    guard.release().await?;
    drop(frozen);
    assert_fails!(lost.release().await, LockLost);
    stale.sync().await?;
    assert_eq!((stale[0], stale.iter().sum::<u64>()), (2, 2));
    Ok(())
}

#[tokio::test]
async fn dropped_calls_lose_no_write_and_skip_no_generation() -> Result {
    let cluster = start_alone().await?;
    let (one, two) = (User::join(&cluster, Release).await?, User::join(&cluster, Release).await?);
    let (mut first, mut second) = (pages(&one, 1).await?, pages(&two, 1).await?);
    let (left, right) = (one.barrier("b", 2).await?, two.barrier("b", 2).await?);
    one.deafen(&cluster);
    first.get_mut(..1)?[0] = 1;
    assert!(first.sync().now_or_never().is_none());
    assert_eq!(two.wait_while(0, 0).await?, 1);
    cluster.proxy().heal();
    first.sync().await?;

    first.get_mut(..1)?[0] = 2;
    let mut wait = Box::pin(first.wait(&left));
    while_pending(&mut wait, two.wait_while(0, 1)).await?;
    drop(wait);
    second.get_mut(1..2)?[0] = 3;
    second.wait(&right).await?;
    first.wait(&left).await?;
    assert_eq!((&first[..2], &second[..2]), (&[2, 3][..], &[2, 3][..]));
    Ok(())
}

#[tokio::test]
async fn writes_that_the_memory_limit_refuses_are_kept() -> Result {
    let limited = builder().nodes(1).limits(|it| it.resident_bytes = ByteSize(2 * PAGE));
    let cluster = start_with(limited).await?;
    let user = User::join(&cluster, Release).await?;
    let mut view = pages(&user, 2).await?;
    user.swap(9 * PAGE, 1).await?;
    view.get_mut(..)?.fill(7);
    assert_fails!(view.sync().await, LimitReached);
    user.discard(9 * PAGE..10 * PAGE).await?;
    view.sync().await?;
    assert!(pages(&user, 2).await?.iter().all(|&word| word == 7));
    Ok(())
}

#[tokio::test]
async fn more_than_one_release_is_published_in_pieces_but_not_under_a_lock() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Release).await?;
    let mut view = user.view::<u64>(0..70 << 20).await?;
    assert_fails!(view.acquire("l").await?.get_mut(..), InvalidInput, "64 MiB");
    for (index, word) in (0..).zip(view.get_mut(..)?) {
        *word = index;
    }
    view.wait(&user.barrier("b", 1).await?).await?;
    assert!(user.view::<u64>(0..70 << 20).await?.iter().copied().eq(0..(70 << 20) / 8));
    Ok(())
}

#[tokio::test]
async fn a_dropped_release_of_a_lost_lock_is_reported_as_that() -> Result {
    let cluster = start_alone().await?;
    let user = User::mortal(&cluster, Weak).await?;
    let mut view = pages(&user, 1).await?;
    let mut guard = view.acquire("l").await?;
    guard.get_mut(..)?.fill(1);
    cluster.proxy().isolate(user.party);
    guard.lost().await;
    let frozen = user.freeze();
    assert!(guard.release().now_or_never().is_none());
    drop(frozen);
    cluster.proxy().heal();
    assert_fails!(view.sync().await, LockLost, "discarded");
    view.sync().await?;
    assert_eq!(view[0], 0);
    Ok(())
}

#[tokio::test]
async fn scattered_writes_count_their_overhead_and_a_torn_publication_says_so() -> Result {
    const ELEMENTS: usize = 3 << 20;
    let limited = builder().nodes(1).limits(|it| it.resident_bytes = ByteSize(ELEMENTS as u64));
    let cluster = start_with(limited).await?;
    let user = User::join(&cluster, Release).await?;
    let mut view = user.view::<u8>(0..ELEMENTS as u64 + 1).await?;
    // As one release these would be staged as 74 MiB. Only the last is past the memory limit.
    for index in (0..=ELEMENTS).step_by(2) {
        view.get_mut(index..=index)?[0] = 1;
    }
    assert_fails!(view.sync().await, OutcomeUnknown, "only some", "resident_bytes");
    assert_fails!(view.sync().await, LimitReached);
    assert_eq!(user.load::<[u8; 3]>(0).await?, [1, 0, 1]);
    Ok(())
}

#[tokio::test]
async fn a_full_release_passes_a_barrier_whose_handle_has_writes_of_its_own() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Release).await?;
    let barrier = user.barrier("b", 1).await?;
    let mut view = user.view::<u64>(0..(64 << 20) + 8).await?;
    view.get_mut(1..)?.fill(2);
    user.store(0, 1u64).await?;
    view.wait(&barrier).await?;
    assert_eq!(view[..2], [1, 2]);
    Ok(())
}

#[tokio::test]
async fn a_refresh_moves_one_changed_page_even_after_a_pause_or_a_failover() -> Result {
    let cluster = start().await?;
    let (reader, writer) = (User::join(&cluster, Weak).await?, User::join(&cluster, Weak).await?);
    let mut bulk = writer.bulk_writer().await?;
    bulk.write(0, &vec![1; 8 << 20]).await?;
    bulk.finish().await?;
    let mut view = reader.view::<u64>(0..reader.size()).await?;
    let mut costs_one_page = async |page: u64| -> Result {
        writer.swap(page * PAGE, page).await?;
        let before = reader.client.stats().bytes_received;
        view.sync().await?;
        let received = reader.client.stats().bytes_received - before;
        assert_eq!(view[page as usize * WORDS], page);
        assert!((PAGE..2 * PAGE).contains(&received), "{received} bytes");
        Ok(())
    };
    costs_one_page(300).await?;

    // The pause lasts until the node has given the reader's connection up.
    let leader: Node = cluster.leader().await?;
    let frozen = reader.freeze();
    let passed = || cluster.proxy().counts(leader, reader.party);
    let has_fallen_silent = async || {
        let before = passed();
        tokio::time::sleep(Duration::from_secs(2)).await;
        passed() == before
    };
    eventually("the node to fall silent", has_fallen_silent).await?;
    drop(frozen);
    costs_one_page(301).await?;

    cluster.kill(cluster.leader().await?).await?;
    costs_one_page(20_000).await
}

#[tokio::test]
async fn a_range_that_cannot_be_a_view_is_refused_with_its_cause() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Release).await?;
    assert_fails!(user.view::<u64>(4..12).await, InvalidInput, "u64", "alignment, 8");
    assert_fails!(user.view::<[u32; 3]>(0..16).await, InvalidInput, "its size, 12");
    assert_fails!(user.view::<()>(0..0).await, InvalidInput, "must have a size");
    assert_fails!(user.view::<u8>(0..user.size() + 1).await, InvalidInput, "ends past it");
    assert_fails!(user.view::<u8>(user.size()..0).await, InvalidInput, "ends before it starts");
    assert_fails!(pages(&user, 1).await?.get_mut(..=WORDS), InvalidInput, "0..513", "512 elements");
    let huge = user.client.region("huge").size(1 << 40).model(Release).create().await?;
    assert_fails!(huge.view::<u8>(0..1 << 40).await, InvalidInput, "does not fit in memory");
    for model in [Linearizable, Entry] {
        let other = User::join(&cluster, model).await?;
        assert_fails!(other.view::<u8>(0..8).await, Unsupported, "views", "lazy-release");
    }

    let mut view = pages(&user, 1).await?;
    user.client.delete_region(user.name()).await?;
    assert_fails!(view.sync().await, NotFound);
    assert_eq!(view[0], 0);
    Ok(())
}

#[tokio::test]
async fn an_entry_guard_lends_its_bytes() -> Result {
    let cluster = start_alone().await?;
    let (one, two) = (User::join(&cluster, Entry).await?, User::join(&cluster, Entry).await?);
    one.bind("row", 8..32).await?;
    let mut guard = one.acquire("row").await?;
    guard.slice_mut::<f64>()?.copy_from_slice(&[1.0, 2.0, 3.0]);
    assert_eq!(guard.load::<f64>(16).await?, 2.0);
    assert_fails!(guard.slice::<[u64; 2]>(), InvalidInput, "its size, 16");
    guard.release().await?;

    let mut shared = two.acquire_shared("row").await?;
    assert_eq!(shared.slice::<f64>()?, [1.0, 2.0, 3.0]);
    assert_fails!(shared.slice_mut::<f64>(), InvalidInput, "shared");
    assert_fails!(two.acquire("unbound").await?.slice::<u8>(), InvalidInput, "`bind`");
    let other = User::join(&cluster, Release).await?;
    assert_fails!(other.acquire("l").await?.slice::<u8>(), Unsupported, "entry");
    Ok(())
}
