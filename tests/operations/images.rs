//! Nodes that are put back to an image of their disk, or cloned.

use dsm_client::Model::{self, Linearizable};
use dsm_harness::{Cluster, ENGINES, Node, eventually};
use dsm_wire::config::Tuning;
use tempfile::TempDir;

use crate::monitoring::readiness;
use crate::operator::{Operator, copy_files, status_says, times_logged};
use crate::support::{Result, User, builder, kill_all, start_all};

const SHUT_OUT: &str = "It serves nothing";

/// The node is frozen meanwhile, as a snapshot of its volume would find it.
async fn take_image(cluster: &Cluster, node: Node) -> Result<TempDir> {
    let image = TempDir::new()?;
    cluster.pause(node).await?;
    copy_files(&cluster.folder().data_dir(node), image.path())?;
    cluster.resume(node)?;
    Ok(image)
}

async fn put_back(cluster: &Cluster, node: Node, image: &TempDir) -> Result {
    cluster.wipe(node).await?;
    copy_files(image.path(), &cluster.folder().data_dir(node))
}

async fn is_shut_out(cluster: &Cluster, node: Node, times: usize) -> Result {
    let has_said_so = async || times_logged(cluster, node, SHUT_OUT) >= times;
    eventually("the node to say that it is shut out", has_said_so).await?;
    let answer = readiness(cluster, node).await;
    assert!(answer.contains("503") && answer.contains("dsm member replace"), "{answer}");
    Ok(())
}

/// Only the leader and the node that goes back have the write.
async fn a_write_outlives_a_node_that_forgets_it(model: Model) -> Result {
    let cluster = Operator::with(builder()).await?;
    let leader = cluster.leader().await?;
    let [reverted, absent] = cluster.peers_of(leader)[..] else { panic!("there are three nodes") };
    let writer = User::join(&cluster, model).await?;
    let image = take_image(&cluster, reverted).await?;
    cluster.kill(absent).await?;
    writer.store(0, 7u64).await?;
    writer.flush().await?;
    // A node tells its peers how far its log has come once in each heartbeat interval.
    for _ in 0..10 {
        writer.store(8, 1u64).await?;
        tokio::time::sleep(Tuning::default().heartbeat).await;
    }

    put_back(&cluster, reverted, &image).await?;
    cluster.start(reverted).await?;
    is_shut_out(&cluster, reverted, 1).await?;
    status_says(&cluster, &["older image", "dsm member replace"]).await;

    cluster.kill(leader).await?;
    cluster.restart(reverted).await?;
    cluster.start(absent).await?;
    is_shut_out(&cluster, reverted, 2).await?;
    status_says(&cluster, &["unavailable"]).await;

    cluster.start(leader).await?;
    cluster.leader().await?;
    cluster.ok(&format!("member replace {reverted}")).await;
    status_says(&cluster, &["healthy"]).await;
    for node in cluster.nodes() {
        User::join_at(&cluster, model, node).await?.sees(0, 7).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_node_that_is_put_back_to_an_image_counts_in_no_quorum_of_the_log() -> Result {
    a_write_outlives_a_node_that_forgets_it(ENGINES[0]).await
}

#[tokio::test]
async fn a_node_that_is_put_back_to_an_image_counts_in_no_quorum_of_registers() -> Result {
    a_write_outlives_a_node_that_forgets_it(ENGINES[1]).await
}

#[tokio::test]
async fn a_node_that_is_put_back_to_an_image_serves_no_gossip() -> Result {
    a_write_outlives_a_node_that_forgets_it(ENGINES[2]).await
}

#[tokio::test]
async fn a_clone_is_shut_out_and_does_not_take_the_place_of_an_original_that_restarts() -> Result {
    let cluster = Operator::with(builder()).await?;
    let original = cluster.peers_of(cluster.leader().await?)[0];
    let user = User::join(&cluster, Linearizable).await?;
    let image = take_image(&cluster, original).await?;
    let (clone, site) = cluster.add_node()?;
    let mut nodes = cluster.folder().node_config(original)?.nodes;
    nodes.insert(original.name(), site.address.into());
    cluster
        .folder()
        .edit_node(clone, |config| (config.name, config.nodes) = (original.name(), nodes))?;
    copy_files(image.path(), &cluster.folder().data_dir(clone))?;
    cluster.start(clone).await?;
    is_shut_out(&cluster, clone, 1).await?;

    cluster.restart(original).await?;
    user.store(0, 7u64).await?;
    User::join_at(&cluster, Linearizable, original).await?.sees(0, 7).await?;
    assert!(readiness(&cluster, clone).await.contains("503"));
    assert_eq!(times_logged(&cluster, original, SHUT_OUT), 0);
    Ok(())
}

#[tokio::test]
async fn a_cluster_that_is_put_back_to_images_of_all_its_stopped_nodes_serves() -> Result {
    let cluster = Operator::of(3).await?;
    User::join(&cluster, Linearizable).await?.store(0, 1u64).await?;
    let mut images = Vec::new();
    kill_all(&cluster).await?;
    for node in cluster.nodes() {
        images.push(TempDir::new()?);
        copy_files(&cluster.folder().data_dir(node), images[node.0 - 1].path())?;
    }
    start_all(&cluster).await?;
    User::join(&cluster, Linearizable).await?.store(0, 2u64).await?;

    for node in cluster.nodes() {
        put_back(&cluster, node, &images[node.0 - 1]).await?;
    }
    start_all(&cluster).await?;
    cluster.serving().await?;
    assert_eq!(User::join(&cluster, Linearizable).await?.word(0).await?, 1);
    Ok(())
}
