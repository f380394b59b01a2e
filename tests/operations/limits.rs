//! Each configurable limit refuses by name, and reads and deletes still work at it.

use std::time::Duration;

use dsm_client::Model::Linearizable;
use dsm_client::{Client, MAX_ACCESS};
use dsm_harness::{Cluster, ENGINES, PATIENCE, wait_for};
use dsm_wire::ByteSize;
use dsm_wire::config::NodeLimits;
use futures::future::{join_all, try_join_all};

use crate::operator::connect;
use crate::support::{DSM, PAGE, Result, User, assert_fails, start_with};

async fn limited(edit: impl FnOnce(&mut NodeLimits)) -> Result<Cluster> {
    start_with(Cluster::builder(DSM).nodes(1).limits(edit)).await
}

#[tokio::test]
async fn at_the_limit_of_resident_bytes_no_engine_takes_a_new_page() -> Result {
    const PAGES: u64 = 64;
    let cluster = limited(|limits| limits.resident_bytes = ByteSize(PAGES * PAGE)).await?;
    let (client, page) = (connect(&cluster).await?, [7; PAGE as usize]);
    for model in ENGINES {
        let region = client.region("full").size(1 << 30).model(model).create().await?;
        let mut taken = 0;
        let refusal = loop {
            match region.write(taken * PAGE, &page).await {
                Ok(()) if taken < PAGES => taken += 1,
                other => break other,
            }
        };
        assert_fails!(refusal, LimitReached, "limits.resident_bytes");
        assert!(taken > 0, "on {model}, the deletion before made no room");
        assert_eq!(region.load::<u8>(taken * PAGE).await?, 0);
        assert_eq!(region.load::<u8>(0).await?, 7);
        region.store(0, 1u64).await?;
        client.delete_region("full").await?;
    }
    assert_eq!(client.status().await?[0].resident_bytes, 0);
    Ok(())
}

#[tokio::test]
async fn a_write_that_is_refused_does_not_fail_those_that_were_made_with_it() -> Result {
    let cluster = limited(|limits| limits.resident_bytes = ByteSize(PAGE)).await?;
    let user = User::join(&cluster, Linearizable).await?;
    user.store(0, 0u64).await?;
    let offset = |task: u64| if task % 10 == 5 { task * PAGE } else { task * 8 };
    let results = join_all((0..100).map(|task| user.store(offset(task), task))).await;
    for (task, result) in (0..).zip(results) {
        let is_resident = offset(task) < PAGE;
        match result {
            Ok(()) => assert!(is_resident),
            refused => assert_fails!(refused, LimitReached, "limits.resident_bytes"),
        }
        assert_eq!(user.word(offset(task)).await?, if is_resident { task } else { 0 });
    }
    Ok(())
}

#[tokio::test]
async fn at_the_limit_of_regions_a_deletion_makes_room_for_another() -> Result {
    let cluster = limited(|limits| limits.regions = 2).await?;
    let client = connect(&cluster).await?;
    let create = async |name| client.region(name).size(8).create().await;
    let first = create("first").await?;
    create("second").await?;

    assert_fails!(create("third").await, LimitReached, "limits.regions");
    assert_eq!((first.fetch_add(0, 1).await?, first.load::<u64>(0).await?), (0, 1));
    client.delete_region("second").await?;
    create("third").await?;
    Ok(())
}

#[tokio::test]
async fn at_the_limit_of_sessions_a_new_client_still_reads_and_deletes() -> Result {
    let cluster = limited(|limits| limits.sessions = 1).await?;
    let first = User::join(&cluster, Linearizable).await?;
    first.store(0, 5u64).await?;
    let spare = first.client.region("spare").size(8).create().await?;
    spare.map(0..8).await?;

    let second = connect(&cluster).await?;
    let region = second.region(first.name()).open().await?;
    assert_fails!(region.store(0, 6u64).await, LimitReached, "limits.sessions");
    assert_eq!(region.load::<u64>(0).await?, 5);
    second.delete_region("spare").await?;
    assert_fails!(spare.load::<u64>(0).await, NotFound);

    first.client.close().await;
    assert_eq!(region.fetch_add(0, 1).await?, 5);
    Ok(())
}

#[tokio::test]
async fn at_the_limit_of_connections_a_newcomer_is_told_why_and_the_rest_carry_on() -> Result {
    let cluster = limited(|limits| limits.connections = 2).await?;
    let (first, second) = (User::join(&cluster, Linearizable).await?, connect(&cluster).await?);
    first.store(0, 5u64).await?;

    let for_ever = cluster.config()?.timeout(Duration::MAX);
    let refusal = tokio::time::timeout(PATIENCE, Client::connect(for_ever)).await?;
    assert_fails!(refusal, LimitReached, "limits.connections");
    assert_eq!(first.word(0).await?, 5);
    second.delete_region(first.name()).await?;

    second.close().await;
    let has_a_seat = async || Client::connect(cluster.config().unwrap()).await.ok();
    assert_eq!(wait_for("the seat to be free", has_a_seat).await?.regions().await?, []);
    Ok(())
}

#[tokio::test]
async fn at_the_limit_of_queued_bytes_calls_wait_their_turn_and_none_fails() -> Result {
    let cluster = limited(|limits| limits.queued_bytes = ByteSize(64 << 10)).await?;
    let user = User::join(&cluster, Linearizable).await?;
    let spare = user.client.region("spare").size(8).create().await?;
    let write_and_read = async |piece: u8| {
        let (offset, mut found) = (u64::from(piece) * MAX_ACCESS as u64, vec![0; MAX_ACCESS]);
        user.write(offset, &vec![piece; MAX_ACCESS]).await?;
        user.read(offset, &mut found).await.map(|()| found == vec![piece; MAX_ACCESS])
    };
    let calls = try_join_all((1..=8).map(write_and_read));
    let (matched, ()) = tokio::try_join!(calls, user.client.delete_region(spare.name()))?;
    assert_eq!(matched, [true; 8]);
    Ok(())
}
