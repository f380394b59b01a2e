//! A node that has lost its disk is not the node that it was.

use std::time::Duration;

use dsm_client::Client;
use dsm_client::Model::{self, Abd, Linearizable};
use dsm_harness::{Node, wait_for};

use crate::support::{Result, User, assert_fails, start, wait_until};

async fn a_wiped_node_counts_in_no_quorum(model: Model) -> Result {
    let cluster = start().await?;
    let [a, b, c] = [1, 2, 3].map(Node);
    let user = User::join(&cluster, model).await?;
    let impatient = user.impatient(&user).await?;
    user.store(0, 1u64).await?;

    cluster.kill(c).await?;
    user.store(0, 2u64).await?;
    cluster.wipe(b).await?;
    cluster.kill(a).await?;
    cluster.start(b).await?;
    cluster.start(c).await?;
    let is_stranger = |problem: &String| problem.contains("wiped");
    wait_until(&cluster, b, "answers", |it| it.problem.as_ref().is_some_and(is_stranger)).await?;
    wait_until(&cluster, c, "is up", |status| status.up).await?;

    assert_fails!(impatient.load::<u64>(0).await, Unavailable);
    // A client that never knew the node's former self is not fooled either.
    let config = cluster.config()?.timeout(Duration::from_secs(2));
    let newcomer =
        wait_for("a client", async || Client::connect(config.clone()).await.ok()).await?;
    let read = async { newcomer.region(user.name()).open().await?.load::<u64>(0).await };
    assert_fails!(read.await, Unavailable);
    assert!(cluster.log_tail(b).contains("this data directory is not part of"));

    cluster.start(a).await?;
    assert_eq!(user.word(0).await?, 2);
    Ok(())
}

#[tokio::test]
async fn a_wiped_node_cannot_help_to_elect_a_leader_that_lacks_a_write() -> Result {
    a_wiped_node_counts_in_no_quorum(Linearizable).await
}

#[tokio::test]
async fn a_wiped_node_cannot_help_to_read_an_old_cell() -> Result {
    a_wiped_node_counts_in_no_quorum(Abd).await
}
