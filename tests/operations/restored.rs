//! A client whose nodes come to answer as another cluster.

use std::pin::pin;

use dsm_client::Model::{Abd, Causal, Linearizable, Release, Sequential};
use dsm_client::{Client, Region};
use dsm_harness::{Node, PATIENCE, eventually};
use futures::future::join_all;

use crate::operator::{Operator, connect};
use crate::support::{Result, assert_fails, kill_all, start_all};

/// Waits until the client's status of a node has this problem.
async fn hears(client: &Client, node: Node, problem: &str) -> Result {
    let has_heard = async || {
        let mut nodes = client.status().await.unwrap().into_iter();
        nodes.any(|it| {
            it.name == node.to_string() && it.problem.is_some_and(|it| it.contains(problem))
        })
    };
    Ok(eventually(&format!("{node} to have the problem {problem:?}"), has_heard).await?)
}

#[tokio::test]
async fn every_call_of_a_client_that_outlives_a_restore_says_to_connect_again() -> Result {
    let cluster = Operator::of(3).await?;
    let config = cluster.config()?.timeout(2 * PATIENCE).session_timeout(10 * PATIENCE);
    let client = Client::connect(config).await?;
    let mut regions: Vec<Region> = Vec::new();
    for model in [Linearizable, Sequential, Release, Abd, Causal] {
        let region = client.region(&model.to_string()).size(64).model(model).create().await?;
        region.store(0, 7u64).await?;
        region.flush().await?;
        if model != Abd {
            region.map(0..64).await?;
        }
        regions.push(region);
    }
    let log = &regions[0];
    let guard = log.acquire("held").await?;
    let barrier = log.barrier("step", 2).await?;
    cluster.ok("backup backup").await;

    let waits = async { tokio::join!(log.wait_while(0, 7), log.acquire("held"), guard.lost()) };
    let outage = async {
        let is_queued = async || log.locks().await.unwrap().iter().any(|it| it.waiters.len() == 1);
        eventually("the wait for the lock", is_queued).await?;
        kill_all(&cluster).await?;
        for node in cluster.nodes() {
            hears(&client, node, "no answer").await?;
            cluster.wipe(node).await?;
        }
        let reads = join_all(regions.iter().map(|region| region.load::<u64>(0)));
        let writes = join_all([0, 3, 4].map(|at| regions[at].store(8, 1u64)));
        let (reads, writes, started) = tokio::join!(biased; reads, writes, start_all(&cluster));
        started?;
        for result in reads.into_iter().map(|read| read.map(drop)).chain(writes) {
            assert_fails!(result, Closed, "another cluster", "connect again");
        }
        Result::Ok(())
    };
    let story = pin!(async { tokio::join!(waits, outage) });
    let ((word, lock, ()), outage) = tokio::time::timeout(PATIENCE, story).await?;
    outage?;
    assert_fails!(word, Closed, "another cluster", "connect again");
    assert_fails!(lock, Closed, "another cluster", "connect again");
    assert!(guard.is_lost());

    cluster.ok("restore backup").await;
    for region in &regions {
        assert_fails!(region.load::<u64>(0).await, Closed, "connect again");
        let write = async { region.store(0, 8u64).await.and(region.flush().await) };
        assert_fails!(write.await, Closed, "connect again");
    }
    assert_fails!(log.fetch_add(0, 1).await, Closed, "connect again");
    assert_fails!(log.acquire("other").await, Closed, "connect again");
    assert_fails!(barrier.wait().await, Closed, "connect again");
    assert_fails!(client.regions().await, Closed, "another cluster");
    assert_fails!(client.region("abd").open().await, Closed, "another cluster");

    let region = connect(&cluster).await?.region("linearizable").open().await?;
    assert_eq!(region.load::<u64>(0).await?, 7);
    Ok(())
}

#[tokio::test]
async fn one_address_that_another_cluster_has_taken_does_not_close_a_client() -> Result {
    let cluster = Operator::of(3).await?;
    let client = connect(&cluster).await?;
    let region = client.region("r").size(8).create().await?;
    region.store(0, 7u64).await?;

    kill_all(&cluster).await?;
    let stray = Node(3);
    cluster.wipe(stray).await?;
    cluster.folder().edit_node(stray, |config| {
        config.nodes.retain(|name, _| *name == stray.name());
    })?;
    cluster.start(stray).await?;
    hears(&client, stray, "another cluster").await?;
    for node in cluster.peers_of(stray) {
        hears(&client, node, "no answer").await?;
    }

    start_all(&cluster).await?;
    assert_eq!(region.load::<u64>(0).await?, 7);
    Ok(())
}
