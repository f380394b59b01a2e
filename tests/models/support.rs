//! Clusters, and regions as one node holds them.

use std::time::Duration;

use dsm_client::{Client, Config, Model, Region};
use dsm_harness::{Cluster, ClusterBuilder, GOSSIP_MODELS, Node, PATIENCE, eventually};
use futures::future::join_all;

use crate::shell::DSM;

pub const NODES: [Node; 3] = [Node(1), Node(2), Node(3)];
pub const PAGE: u64 = 4096;
/// The timeout of a call that is meant to fail.
pub const HASTE: Duration = Duration::from_secs(2);

pub fn builder() -> ClusterBuilder {
    Cluster::builder(DSM).proxied()
}

pub fn config(cluster: &Cluster) -> Config {
    cluster.config().unwrap().timeout(PATIENCE)
}

/// A client that talks through one node only.
pub async fn client_at(cluster: &Cluster, node: Node) -> Client {
    Client::connect(config(cluster).node(node.to_string())).await.unwrap()
}

/// Creates a region of two pages, and waits until every node knows of it.
pub async fn create(cluster: &Cluster, name: &str, model: Model) {
    for node in cluster.nodes() {
        let client = client_at(cluster, node).await;
        client.region(name).size(2 * PAGE).model(model).open_or_create().await.unwrap();
        client.close().await;
    }
}

/// Starts a cluster that has a region for each gossip model, named after it.
pub async fn gossip_cluster(builder: ClusterBuilder) -> Cluster {
    let cluster = builder.start().await.unwrap();
    on_each_gossip_model(async |model| create(&cluster, &model.to_string(), model).await).await;
    cluster
}

/// Tells a story on the four gossip models at once.
pub async fn on_each_gossip_model<T>(story: impl AsyncFn(Model) -> T) -> Vec<T> {
    join_all(GOSSIP_MODELS.map(|model| story(model))).await
}

/// A new process at one node, on the region that is named after its model.
pub async fn open_at(cluster: &Cluster, node: Node, model: Model) -> Region {
    client_at(cluster, node).await.region(&model.to_string()).open().await.unwrap()
}

/// Waits until every node's replica has these bytes at `offset`.
pub async fn spreads(cluster: &Cluster, model: Model, offset: u64, expected: &[u8]) {
    for node in cluster.nodes() {
        let (client, mut found) = (client_at(cluster, node).await, vec![0; expected.len()]);
        // A state transfer ends a process, so each look is by a new one.
        let has_them = async || {
            let region = client.region(&model.to_string()).open().await.unwrap();
            match region.read(offset, &mut found).await {
                Err(dsm_client::Error::ContinuityLost { .. }) => false,
                read => read.map(|()| found == expected).unwrap(),
            }
        };
        let what = format!("the bytes at {offset} of {model} to reach {node}");
        eventually(&what, has_them).await.unwrap();
    }
}

pub fn words(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_ne_bytes()).collect()
}
