//! What a program is told when it drops writes, waits for itself, or prints a handle.

use std::cell::OnceCell;

use dsm_client::Model::{Entry, Linearizable, Release, Sequential};
use dsm_client::{Model, Region, blocking};
use dsm_harness::{eventually, wait_for};

use crate::support::{PAGE, Result, User, assert_fails, builder, start_alone, start_with};
use crate::support::{warnings_about, while_pending};

/// A region whose name no warning has mentioned yet.
async fn fresh(user: &User, name: &str, model: Model) -> Result<Region> {
    assert_eq!(warnings_about(name), [""; 0]);
    Ok(user.client.region(name).size(2 * PAGE).model(model).create().await?)
}

#[track_caller]
fn assert_one_warning(subject: &str, words: &[&str]) {
    let warnings = warnings_about(subject);
    let [warning] = &warnings[..] else { panic!("not one warning: {warnings:?}") };
    words.iter().for_each(|words| assert!(warning.contains(words), "{warning}"));
}

#[tokio::test]
async fn dropping_a_clone_warns_only_if_it_has_buffered_writes() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Release).await?;
    let region = fresh(&user, "dropped-clone", Release).await?;

    let careful = region.clone();
    careful.store(0, 1u64).await?;
    careful.flush().await?;
    drop(careful);
    region.clone().store(8, 2u64).await?;
    assert_one_warning("dropped-clone", &["8 bytes", "flush"]);
    Ok(())
}

#[tokio::test]
async fn dropping_a_handle_warns_of_a_pipelined_write_that_failed_unreported() -> Result {
    let one_page = builder().nodes(1).limits(|it| it.resident_bytes = dsm_wire::ByteSize(PAGE));
    let cluster = start_with(one_page).await?;
    let user = User::join(&cluster, Sequential).await?;
    fresh(&user, "dropped-pipeline", Sequential).await?.store(0, 1u64).await?;

    user.client.region("dropped-pipeline").pipelined().open().await?.store(PAGE, 2u64).await?;
    eventually("a warning", async || !warnings_about("dropped-pipeline").is_empty()).await?;
    assert_one_warning("dropped-pipeline", &["resident_bytes"]);
    Ok(())
}

#[tokio::test]
async fn dropping_a_guard_warns_only_if_changes_go_with_it() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Release).await?;
    for model in [Linearizable, Release, Entry] {
        let name = format!("dropped-guard-on-{model}");
        let region = fresh(&user, &name, model).await?;
        let mutex = region.mutex::<u64>("lock", 0).await?;

        drop(mutex.acquire().await?);
        let mut released = mutex.acquire().await?;
        *released = 1;
        released.release().await?;
        assert_eq!(warnings_about(&name), [""; 0]);

        *mutex.acquire().await? = 2;
        assert_one_warning(&name, &["\"lock\"", "release"]);

        // Only a write that has gone out at once outlives its guard, and then nothing is discarded.
        region.acquire("lock").await?.store(0, 3u64).await?;
        let (value, warnings) = if model == Linearizable { (3, 1) } else { (1, 2) };
        assert_eq!((*mutex.acquire().await?, warnings_about(&name).len()), (value, warnings));
    }
    Ok(())
}

#[tokio::test]
async fn a_release_that_is_dropped_and_then_fails_warns() -> Result {
    let one_page = builder().nodes(1).limits(|it| it.resident_bytes = dsm_wire::ByteSize(PAGE));
    let cluster = start_with(one_page).await?;
    let user = User::join(&cluster, Release).await?;
    let region = fresh(&user, "dropped-release", Release).await?;
    let mut guard = region.acquire("lock").await?;
    guard.write(PAGE - 1, &[1, 1]).await?;

    let paused = user.freeze();
    assert!(futures::poll!(Box::pin(guard.release())).is_pending());
    drop(paused);
    eventually("a warning", async || !warnings_about("dropped-release").is_empty()).await?;
    assert_one_warning("dropped-release", &["failed"]);
    Ok(())
}

#[tokio::test]
async fn no_flush_succeeds_once_the_client_is_closed_over_buffered_writes() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Release).await?;
    user.store(0, 1u64).await?;
    user.client.clone().close().await;
    assert_fails!(user.flush().await, Closed);
    assert_fails!(user.flush().await, Closed);
    Ok(())
}

#[tokio::test]
async fn a_handle_can_be_flushed_as_its_thread_ends() -> Result {
    struct Flushing(blocking::Region);

    impl Drop for Flushing {
        fn drop(&mut self) {
            self.0.flush().unwrap();
        }
    }

    thread_local!(static REGION: OnceCell<Flushing> = const { OnceCell::new() });

    let cluster = start_alone().await?;
    let user = User::join(&cluster, Release).await?;
    let region = blocking::Client::connect(cluster.config()?)?.region(user.name()).open()?;
    let write = move || {
        REGION.with(|cell| {
            let region = &cell.get_or_init(|| Flushing(region)).0;
            region.sync().and_then(|()| region.store(0, 7u64))
        })
    };
    std::thread::spawn(write).join().unwrap()?;
    user.sees(0, 7).await
}

#[tokio::test]
async fn a_long_wait_for_a_lock_warns_once_and_names_the_holder() -> Result {
    let cluster = start_alone().await?;
    let user = User::join_with(&cluster, Linearizable, |it| it.label("patient")).await?;
    let other = User::join_with(&cluster, Linearizable, |it| it.label("greedy")).await?;
    assert_eq!(warnings_about("-awaited"), [""; 0]);
    let _held = (user.acquire("own-awaited").await?, other.acquire("other-awaited").await?);

    let waits = ["own-awaited", "other-awaited", "other-awaited"].map(|lock| user.acquire(lock));
    let mut waits = Box::pin(futures::future::join_all(waits));
    let both = async || (warnings_about("-awaited").len() >= 2).then_some(());
    while_pending(&mut waits, wait_for("two warnings", both)).await?;
    assert_one_warning("own-awaited", &["patient", "this client", "not reentrant"]);
    assert_one_warning("other-awaited", &["greedy"]);
    Ok(())
}

#[tokio::test]
async fn every_handle_prints_in_a_line_or_two_and_without_shared_data() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Release).await?;
    user.map(0..PAGE).await?;
    user.store(0, [77u8; 64]).await?;
    let mutex = user.mutex::<[u8; 4096]>("mutex", PAGE).await?;
    let config = cluster.config()?;
    let plain = blocking::Client::connect(config.clone())?;
    let plain_region = plain.region(user.name()).open()?;

    let (map, queue) = (
        user.client.map::<[u8; 2]>("map").create().await?,
        user.client.queue("queue").create().await?,
    );
    let array = user.client.array::<u8>("array").shape([2]).create().await?;
    map.insert("key", &[77; 2]).await?;
    queue.push(&[77u8; 2]).await?;
    array.write(0, &[77; 2]).await?;

    let printed = [
        format!("{map:?}"),
        format!("{:?}", map.watch("")),
        format!("{:?}", map.follow("").await?),
        format!("{queue:?}"),
        format!("{:?}", queue.pop().await?),
        format!("{array:?}"),
        format!("{:?}", array.view(..).await?),
        format!("{config:?}"),
        format!("{:?}", user.client),
        format!("{:?}", user.client.region("any").size(8)),
        format!("{:?}", user.region),
        format!("{:?}", user.acquire("lock").await?),
        format!("{:?}", user.barrier("step", 2).await?),
        format!("{mutex:?}"),
        format!("{:?}", mutex.acquire().await?),
        format!("{:?}", mutex.acquire_shared().await?),
        format!("{:?}", user.load_link(0).await?),
        format!("{plain:?}"),
        format!("{plain_region:?}"),
        format!("{:?}", plain_region.acquire("lock")?),
        format!(
            "{:?}",
            dsm_algorithms::RegionMemory::new(User::join(&cluster, Sequential).await?.region)?
        ),
    ];
    for text in printed {
        assert!(text.len() <= 240 && !text.contains("77, 77"), "{} bytes: {text:.300}", text.len());
    }
    assert!(format!("{:?}", user.region).contains("release"));
    Ok(())
}
