//! Gossip regions work on one node, and what that costs when the node is lost.

use dsm_client::{Client, Error, Model, Region};
use dsm_harness::{Cluster, Node, eventually};

use crate::support::{
    HASTE, NODES, builder, client_at, config, gossip_cluster, on_each_gossip_model, open_at,
    spreads, words,
};

/// A process that starts at `node` and is free to leave it. Every read of it asks a node.
async fn open_near(cluster: &Cluster, node: Node, model: Model) -> (Client, Region) {
    let config = config(cluster).prefer_node(node.to_string()).cache_bytes(0);
    let client = Client::connect(config).await.unwrap();
    let is_linked = async || client.status().await.unwrap().iter().all(|node| node.up);
    eventually("a link to every node", is_linked).await.unwrap();
    let region = client.region(&model.to_string()).open().await.unwrap();
    (client, region)
}

#[tokio::test]
async fn one_survivor_serves_new_clients_and_its_writes_spread_after_healing() {
    const CONTESTED: u64 = 64;
    let (cluster, [n1, n2, n3]) = (gossip_cluster(builder()).await, NODES);
    on_each_gossip_model(async |model| {
        open_at(&cluster, n2, model).await.store(0, 1u64).await.unwrap();
        spreads(&cluster, model, 0, &words(&[1])).await;
    })
    .await;

    // Two nodes take turns as the only survivor, so neither hears of the other's writes.
    let survive = async |offset: u64, value: u64, contested: (u64, &[u8])| {
        let client = Client::connect(config(&cluster)).await.unwrap();
        on_each_gossip_model(async |model| {
            let region = client.region(&model.to_string()).open().await.unwrap();
            assert_eq!(region.load::<u64>(0).await.unwrap(), 1);
            assert_eq!(region.load::<u64>(CONTESTED).await.unwrap(), 0);
            region.store(offset, value).await.unwrap();
            region.write(contested.0, contested.1).await.unwrap();
            assert_eq!(region.load::<u64>(offset).await.unwrap(), value);
        })
        .await;
    };
    cluster.kill(n1).await.unwrap();
    cluster.kill(n2).await.unwrap();
    survive(8, 2, (CONTESTED, b"earlier")).await;
    cluster.kill(n3).await.unwrap();
    cluster.start(n1).await.unwrap();
    survive(16, 3, (CONTESTED + 5, b"LATER")).await;

    cluster.start(n2).await.unwrap();
    cluster.start(n3).await.unwrap();
    on_each_gossip_model(async |model| spreads(&cluster, model, 0, &words(&[1, 2, 3])).await).await;
    let mut whole = words(&[1, 2, 3]);
    whole.resize(CONTESTED as usize, 0);
    whole.extend(b"earliLATER");
    whole.resize(open_at(&cluster, n1, Model::Causal).await.size() as usize, 0);
    spreads(&cluster, Model::Causal, 0, &whole).await;
}

#[tokio::test]
async fn writes_to_neighbouring_bytes_on_different_nodes_all_survive() {
    let cluster = gossip_cluster(builder()).await;
    NODES.into_iter().for_each(|node| cluster.isolate_from_peers(node));
    on_each_gossip_model(async |model| {
        for (node, offset) in NODES.into_iter().zip(0..) {
            let region = open_at(&cluster, node, model).await;
            region.map(0..8).await.unwrap();
            region.write(offset, &[node.0 as u8]).await.unwrap();
        }
    })
    .await;
    cluster.proxy().heal();
    on_each_gossip_model(async |model| spreads(&cluster, model, 0, &[1, 2, 3, 0]).await).await;
}

#[tokio::test]
async fn flush_waits_for_a_majority_so_the_writes_outlive_their_node() {
    let (cluster, [n1, n2, _]) = (gossip_cluster(builder()).await, NODES);
    let client = client_at(&cluster, n1).await;
    cluster.isolate_from_peers(n1);
    let writers = on_each_gossip_model(async |model| {
        let builder = client.region(&model.to_string());
        let writer = builder.clone().pipelined().open().await.unwrap();
        for value in 1..=100u64 {
            writer.store(0, value).await.unwrap();
        }
        assert_eq!(writer.load::<u64>(0).await.unwrap(), 100);
        let flushed = builder.timeout(HASTE).open().await.unwrap().flush().await;
        assert!(matches!(flushed, Err(Error::OutcomeUnknown { .. })), "{flushed:?}");
        writer
    })
    .await;

    // Only n2 can complete the majority, so it must have the writes the moment that `flush` returns.
    cluster.proxy().restore(n1, n2);
    cluster.proxy().restore(n2, n1);
    for writer in writers {
        writer.flush().await.unwrap();
    }
    cluster.kill(n1).await.unwrap();
    cluster.restart(n2).await.unwrap();
    on_each_gossip_model(async |model| {
        assert_eq!(open_at(&cluster, n2, model).await.load::<u64>(0).await.unwrap(), 100);
    })
    .await;
}

#[tokio::test]
async fn a_causal_process_moves_from_node_to_node_and_keeps_its_past() {
    let (cluster, [n1, n2, n3]) = (gossip_cluster(builder()).await, NODES);
    let (_client, traveller) = open_near(&cluster, n1, Model::Causal).await;
    for (value, stop) in (1u64..).zip([n1, n2, n3]) {
        traveller.store(0, value).await.unwrap();
        traveller.flush().await.unwrap();
        cluster.kill(stop).await.unwrap();
        assert_eq!(traveller.load::<u64>(0).await.unwrap(), value);
        cluster.start(stop).await.unwrap();
    }
    spreads(&cluster, Model::Causal, 0, &words(&[3])).await;
}

#[tokio::test]
async fn a_process_is_told_when_no_node_in_reach_has_its_past() {
    let (cluster, [n1, ..]) = (gossip_cluster(builder()).await, NODES);
    let processes = on_each_gossip_model(async |model| open_near(&cluster, n1, model).await).await;
    cluster.isolate_from_peers(n1);
    let mut hasty = Vec::new();
    for (client, region) in &processes {
        region.store(0, 7u64).await.unwrap();
        hasty.push(client.region(region.name()).timeout(HASTE).open().await.unwrap());
    }
    cluster.kill(n1).await.unwrap();

    let start_afresh = async |(client, _): &(Client, Region), stranded: &Region| {
        let is_told = async || match stranded.load::<u64>(0).await {
            Err(Error::ContinuityLost { .. }) => true,
            Err(Error::Unavailable { .. }) => false,
            other => panic!("{} went on without its write: {other:?}", stranded.name()),
        };
        eventually("the loss to be reported", is_told).await.unwrap();
        let successor = client.region(stranded.name()).open().await.unwrap();
        assert_eq!(successor.load::<u64>(0).await.unwrap(), 0);
    };
    let stories = processes.iter().zip(&hasty).map(|(process, hasty)| start_afresh(process, hasty));
    futures::future::join_all(stories).await;

    cluster.proxy().heal();
    cluster.start(n1).await.unwrap();
    on_each_gossip_model(async |model| spreads(&cluster, model, 0, &words(&[7])).await).await;
}
