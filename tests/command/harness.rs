//! The parts of the harness that need the command's binary.

use std::time::Duration;

use dsm_checker::{Model, Verdict, check};
use dsm_harness::{
    Cluster, Ending, FaultKind, Mix, Node, PATIENCE, Schedule, Workload, eventually,
};

use crate::shell::DSM;

#[tokio::test]
async fn the_proxy_tells_nodes_and_clients_apart() {
    let cluster = Cluster::builder(DSM).proxied().start().await.unwrap();
    let (client, party) = cluster.linked_client().await.unwrap();
    let deposed = cluster.leader().await.unwrap();
    cluster.isolate_from_peers(deposed);
    let successor = cluster.leader_other_than(deposed).await.unwrap();

    cluster.proxy().cut(successor, party);
    let misses_only_the_successor = async || {
        let status = client.status().await.unwrap();
        status.iter().all(|node| node.up == (node.name != successor.to_string()))
    };
    eventually("one link to fall silent", misses_only_the_successor).await.unwrap();
    assert_eq!(cluster.proxy().counts(party, successor).dropped, 0);
}

#[tokio::test]
async fn a_node_can_be_moved_wiped_and_added() {
    let cluster = Cluster::builder(DSM).proxied().start().await.unwrap();
    let site = cluster.relocate(Node(3)).await.unwrap();
    cluster.start(Node(3)).await.unwrap();
    cluster.serving().await.unwrap();
    let moved = cluster.folder().node_config(Node(3)).unwrap();
    assert_eq!(moved.nodes[&moved.name], site.address.into());

    cluster.wipe(Node(3)).await.unwrap();
    assert!(cluster.pid(Node(3)).is_none() && !moved.data_dir.exists());

    let (added, _) = cluster.add_node().unwrap();
    assert_eq!(cluster.folder().node_config(added).unwrap().nodes.len(), 4);
}

#[tokio::test]
async fn a_schedule_and_a_workload_run_on_a_cached_log_region() {
    let cluster = Cluster::builder(DSM).proxied().start().await.unwrap();
    let clients = [cluster.client().await.unwrap(), cluster.client().await.unwrap()];
    clients[0].region("r").size(4 << 12).create().await.unwrap();
    let mix = Mix { stride: 4096, writer_rest: Duration::from_millis(100), ..Mix::default() };
    let workload = Workload::start(&clients, "r", mix).await.unwrap();
    eventually("cache hits", async || clients[0].stats().hits > 0).await.unwrap();

    let schedule = Schedule::generate(1, 3, Duration::from_secs(3), &FaultKind::ALL);
    schedule.run(&cluster).await.unwrap();
    let so_far = workload.count(Ending::Completed);
    eventually("progress", async || workload.count(Ending::Completed) > so_far).await.unwrap();

    let recording = workload.finish().await.unwrap();
    assert_eq!(recording.samples.len(), recording.history.operations().len());
    assert_eq!(check(&recording.history, Model::Linearizable, PATIENCE), Ok(Verdict::Valid));
}
