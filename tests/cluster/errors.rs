//! An error tells the truth about what became of its call.

use dsm_client::Model::{Abd, Linearizable, Sequential};
use dsm_client::{Client, MAX_ACCESS, Quorums};
use dsm_harness::{Node, eventually};

use crate::support::{Result, User, assert_fails, builder, start, start_all, start_alone};

#[tokio::test]
async fn a_write_with_no_majority_is_unavailable_and_never_lands() -> Result {
    let cluster = start().await?;
    let log = User::join(&cluster, Linearizable).await?;
    let quorum = User::join(&cluster, Abd).await?;
    let handles = [log.impatient(&log).await?, quorum.impatient(&quorum).await?];

    cluster.kill(Node(1)).await?;
    cluster.kill(Node(2)).await?;
    // A write to a node that still passes for connected to a leader would be unknown.
    let knows_it = async || {
        let failure = handles[0].load::<u64>(0).await.err().map(|error| error.to_string());
        failure.is_some_and(|it| it.contains("knows no leader") && !it.contains("connected;"))
    };
    eventually("the client to see that there is no leader", knows_it).await?;
    for handle in &handles {
        assert_fails!(handle.store(0, 1u64).await, Unavailable, "nothing was changed", "n1");
    }

    start_all(&cluster).await?;
    assert_eq!((log.fetch_add(0, 0).await?, quorum.word(0).await?), (0, 0));
    Ok(())
}

#[tokio::test]
async fn a_lost_reply_leaves_a_write_unknown_and_a_read_unavailable() -> Result {
    let cluster = start().await?;
    let user = User::join(&cluster, Linearizable).await?;
    let other = User::join(&cluster, Linearizable).await?;
    let handle = user.impatient(&user).await?;

    user.deafen(&cluster);
    let (write, read) = tokio::join!(handle.store(0, 1u64), handle.load::<u64>(8));
    assert_fails!(write, OutcomeUnknown, "read before you repeat");
    assert_fails!(read, Unavailable);
    other.sees(0, 1).await
}

#[tokio::test]
async fn a_quorum_write_that_reaches_too_few_replicas_is_unknown() -> Result {
    let cluster = start().await?;
    let user = User::join(&cluster, Abd).await?;
    let write_all = Quorums::weighted([("n1", 1), ("n2", 1), ("n3", 1)], 1, 3);
    let region = user.client.region("all").size(8).model(Abd).quorums(write_all).create().await?;
    let handle = user.impatient(&region).await?;

    cluster.kill(Node(3)).await?;
    assert_fails!(handle.store(0, 1u64).await, OutcomeUnknown, "no quorum");
    Ok(())
}

#[tokio::test]
async fn bad_input_is_refused_by_name_and_changes_nothing() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Linearizable).await?;
    let abd = User::join(&cluster, Abd).await?;
    let (region, end) = (|name| user.client.region(name), user.size());

    assert_fails!(region("absent").open().await, NotFound, "absent", "create it");
    assert_fails!(region("").open().await, InvalidInput, "name");
    assert_fails!(region("huge").size(1 << 41).create().await, InvalidInput, "1 TiB");
    assert_fails!(region(user.name()).size(8).create().await, AlreadyExists);
    assert_fails!(region(user.name()).model(Sequential).open().await, InvalidInput, "model");
    assert_fails!(user.store(end - 4, u64::MAX).await, InvalidInput, "ends past it");
    assert_fails!(user.load::<u64>(u64::MAX).await, InvalidInput, "ends past it");
    assert_fails!(user.fetch_add(4, 1).await, InvalidInput, "multiple of 8");
    assert_fails!(user.write(0, &vec![1; MAX_ACCESS + 1]).await, InvalidInput, "1 MiB");
    assert_fails!(abd.write(0, &[1; 4]).await, InvalidInput, "cells of 8 bytes");
    assert_fails!(abd.compare_and_swap(0, 0, 1).await, Unsupported, "linearizable");
    assert_fails!(abd.acquire("lock").await, Unsupported, "entry");

    assert_eq!(user.client.regions().await?, [abd.info(), user.info()]);
    assert_eq!((user.load::<[u64; 2]>(0).await?, user.word(end - 8).await?), ([0; 2], 0));
    assert_eq!(abd.word(0).await?, 0);
    Ok(())
}

#[tokio::test]
async fn handles_fail_once_their_region_is_deleted_or_their_client_closed() -> Result {
    let cluster = start_alone().await?;
    for model in [Linearizable, Abd] {
        let old = User::join(&cluster, model).await?;
        old.store(0, 1u64).await?;
        old.client.delete_region(old.name()).await?;

        let new = User::join(&cluster, model).await?;
        assert_fails!(old.store(0, 2u64).await, NotFound, "deleted");
        assert_eq!(new.word(0).await?, 0);

        new.client.clone().close().await;
        assert_fails!(new.load::<u64>(0).await, Closed);
    }
    Ok(())
}

#[tokio::test]
async fn connecting_to_a_cluster_that_is_down_says_how_to_start_it() -> Result {
    let cluster = builder().prepare()?;
    let config = cluster.config()?.timeout(std::time::Duration::from_millis(100));
    assert_fails!(Client::connect(config).await, Unavailable, "dsm cluster up");
    Ok(())
}
