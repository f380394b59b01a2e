//! Maps and queues survive a snapshot, a member's replacement, and a backup.

use std::time::Duration;

use dsm_client::{Client, Delivery, MAX_ACCESS};
use dsm_harness::{Cluster, Node, PATIENCE, eventually};
use futures::future::try_join_all;

use crate::operator::{Operator, connect, times_logged};
use crate::shell::DSM;
use crate::support::{Result, fill_log, number, small_log};

const KEYS: i64 = 3000;

/// Returns the delivery of the first job, which is not acknowledged, and a version.
async fn fill(client: &Client) -> Result<(Delivery<i64>, u64)> {
    let map = client.map::<i64>("m").create().await?;
    try_join_all((0..KEYS).map(|n| map.insert(&n.to_string(), &n))).await?;
    map.insert("timed", &1).ttl(Duration::from_secs(3600)).await?;
    let version = map.insert("ephemeral", &1).ephemeral().await?;
    let blobs = client.map::<Vec<u8>>("blobs").raw().no_cache().create().await?;
    for (key, len) in [("a", 100_000), ("b", MAX_ACCESS), ("c", 0)] {
        blobs.insert(key, &vec![7; len]).await?;
    }
    let queue = client.queue::<i64>("q").create().await?;
    for job in 1..=2 {
        queue.push(&job).await?;
    }
    Ok((queue.pop().await?, version))
}

/// The first job must have gone back to the queue.
async fn assert_filled(client: &Client, ephemeral: Option<i64>) -> Result {
    let map = client.map::<i64>("m").open().await?;
    assert_eq!(map.count().await? as i64, KEYS + 1 + i64::from(ephemeral.is_some()));
    for (key, value) in [("2999", Some(2999)), ("timed", Some(1)), ("ephemeral", ephemeral)] {
        assert_eq!(number(&map, key).await?, value, "{key}");
    }
    let blobs = client.map::<Vec<u8>>("blobs").raw().no_cache().open().await?;
    assert_eq!(blobs.get("b").await?.map(|value| value.len()), Some(MAX_ACCESS));
    let queue = client.queue::<i64>("q").open().await?;
    for expected in [(1, 2), (2, 1)] {
        let delivery = queue.pop().await?;
        assert_eq!((delivery.job()?, delivery.attempt()), expected);
        delivery.ack().await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_replaced_member_gets_them_in_a_snapshot_and_keeps_them_across_a_restart() -> Result {
    let cluster = Operator::with(Cluster::builder(DSM).proxied().tuning(small_log)).await?;
    let client =
        Client::connect(cluster.config()?.timeout(PATIENCE).session_timeout(PATIENCE * 10));
    let client = client.await?;
    let (delivery, _) = fill(&client).await?;
    fill_log(&cluster).await?;
    let node = Node(3);
    cluster.wipe(node).await?;
    cluster.start(node).await?;
    cluster.ok("member replace n3").await;
    assert!(times_logged(&cluster, node, "installing a snapshot") > 0);
    cluster.kill(node).await?;
    cluster.restart(node).await?;

    delivery.give_back().await?;
    let through = Client::connect(cluster.config()?.timeout(PATIENCE).node("n3")).await?;
    assert_filled(&through, Some(1)).await?;
    client.close().await;
    let map = through.map::<i64>("m").open().await?;
    Ok(eventually("its end", async || map.get("ephemeral").await == Ok(None)).await?)
}

#[tokio::test]
async fn they_come_back_from_a_backup_of_the_cluster_and_of_a_directory() -> Result {
    let old = Operator::of(1).await?;
    let client = connect(&old).await?;
    let (_delivery, version) = fill(&client).await?;
    client.map::<i64>("short").create().await?.insert("k", &1).ttl(Duration::from_secs(3)).await?;
    let [live, rescued] = ["live.dsm", "rescued.dsm"].map(|name| old.shell.path(name));
    old.ok(&format!("backup '{}'", live.display())).await;
    old.kill(Node(1)).await?;
    let data = old.folder().data_dir(Node(1));
    old.ok(&format!("backup '{}' --data-dir '{}'", rescued.display(), data.display())).await;

    for file in [live, rescued] {
        let new = Operator::of(1).await?;
        new.ok(&format!("restore '{}'", file.display())).await;
        let client = connect(&new).await?;
        assert_filled(&client, None).await?;
        let short = client.map::<i64>("short").open().await?;
        eventually("the time to live to end", async || short.count().await == Ok(0)).await?;
        assert!(short.insert("k", &1).await? > version);
    }
    Ok(())
}
