//! A cluster with data groups grows and shrinks, and holds more as it grows.

use std::cell::Cell;
use std::time::Duration;

use dsm_client::{Error, MAX_ACCESS, NodeStatus, Region};
use dsm_harness::{Cluster, Node, eventually};

use crate::groups::{group_of, groups};
use crate::load;
use crate::operator::{Operator, connect, status_says};
use crate::shell::DSM;
use crate::support::Result;

/// How many replicas each node that has any has, in order of name, and how many nodes lead.
async fn spread(cluster: &Operator) -> (Vec<usize>, usize) {
    let groups = groups(cluster).await;
    let mut hosts: Vec<&str> = groups
        .iter()
        .flat_map(|it| it["nodes"].as_array().unwrap())
        .map(|it| it.as_str().unwrap())
        .collect();
    hosts.sort_unstable();
    let leaders: std::collections::BTreeSet<_> =
        groups.iter().map(|it| it["leader"].as_str()).collect();
    (hosts.chunk_by(PartialEq::eq).map(<[_]>::len).collect(), leaders.len())
}

/// Raises the first word and then the second, over and over. So they are equal, or the first is one ahead.
async fn count_in_step(pair: &[Region; 2], is_done: &Cell<bool>) -> Result {
    for count in (1u64..).take_while(|_| !is_done.get()) {
        for region in pair {
            region.store(0, count).await?;
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_loaded_cluster_grows_balances_replaces_a_node_and_shrinks_while_it_is_backed_up()
-> Result {
    let cluster = Operator::of(3).await?;
    cluster.ok("group add --count 2").await;
    let load = load::start(&cluster, Duration::from_secs(2)).await?;
    let client = connect(&cluster).await?;
    let pair = [
        client.region("ahead").size(8).create().await?,
        client.region("behind").size(8).create().await?,
    ];
    assert_eq!([group_of(&client, "ahead").await?, group_of(&client, "behind").await?], [1, 2]);

    let is_done = Cell::new(false);
    let operate = async {
        for node in ["n4", "n5", "n6"] {
            cluster.ok(&format!("member add {node}")).await;
        }
        tokio::join!(cluster.ok("group balance"), cluster.ok("backup balancing.dsm"));
        assert_eq!(spread(&cluster).await, (vec![1; 6], 2));
        load.goes_on().await?;

        let before = groups(&cluster).await;
        cluster.wipe(Node(2)).await?;
        cluster.ok("backup degraded.dsm").await;
        cluster.ok("member replace n2").await;
        let after = groups(&cluster).await;
        assert!(
            before.iter().zip(&after).all(|(before, after)| before["nodes"] == after["nodes"]),
            "{after:?}"
        );
        load.goes_on().await?;

        tokio::join!(cluster.ok("member remove n1"), cluster.ok("backup shrinking.dsm"));
        cluster.ok("member remove n5").await;
        is_done.set(true);
        Result::Ok(load.goes_on().await?)
    };
    tokio::try_join!(operate, count_in_step(&pair, &is_done))?;
    load.finish().await?;
    assert_eq!(cluster.voters().await?, ["n2", "n3", "n4", "n6"]);
    assert_eq!(spread(&cluster).await.0.iter().sum::<usize>(), 6);
    status_says(&cluster, &["healthy"]).await;

    for file in ["balancing.dsm", "degraded.dsm", "shrinking.dsm"] {
        let restored = Operator::of(1).await?;
        restored.ok(&format!("restore '{}'", cluster.shell.path(file).display())).await;
        let ahead: u64 = restored.ok("read ahead 0 --u64").await.trim().parse()?;
        let behind: u64 = restored.ok("read behind 0 --u64").await.trim().parse()?;
        assert!(
            behind > 0 && (behind..=behind + 1).contains(&ahead),
            "{ahead} and {behind} in {file}"
        );
    }
    Ok(())
}

/// Fills one region for each group until it is refused, and returns how many bytes they took.
async fn capacity(nodes: usize) -> Result<u64> {
    const LIMIT: u64 = 16 << 20;
    const STEP: usize = MAX_ACCESS / 4;
    let builder =
        Cluster::builder(DSM).nodes(nodes).limits(|limits| limits.resident_bytes.0 = LIMIT);
    let cluster = Operator::with(builder).await?;
    cluster.ok(&format!("group add --count {}", nodes / 3)).await;
    let client = connect(&cluster).await?;
    let mut total = 0;
    for index in 0..nodes / 3 {
        let region = client.region(&format!("r{index}")).size(4 * LIMIT).create().await?;
        for offset in (0..).step_by(STEP) {
            match region.write(offset, &vec![1; STEP]).await {
                Err(Error::LimitReached { .. }) => break,
                written => written?,
            }
            total += STEP as u64;
        }
    }
    let is_full = |node: &NodeStatus| (LIMIT * 9 / 10..=LIMIT).contains(&node.resident_bytes);
    eventually("every node to be full", async || {
        client.status().await.unwrap().iter().all(is_full)
    })
    .await?;
    Ok(total)
}

#[tokio::test]
async fn six_nodes_hold_twice_as_much_as_three() -> Result {
    assert_eq!(capacity(6).await?, 2 * capacity(3).await?);
    Ok(())
}
