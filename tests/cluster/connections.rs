//! Finding nodes that are down, have moved or have restarted.

use dsm_client::Model::Linearizable;
use dsm_harness::{Node, eventually};
use quinn::ConnectionError;

use crate::support::{Result, User, dial, start};

#[tokio::test]
async fn a_client_connects_while_the_first_listed_node_is_down() -> Result {
    let cluster = start().await?;
    cluster.kill(Node(1)).await?;
    let user = User::join(&cluster, Linearizable).await?;
    assert_eq!(user.fetch_add(0, 1).await?, 0);
    Ok(())
}

#[tokio::test]
async fn a_node_that_moves_is_found_with_no_new_certificate_or_client_config() -> Result {
    let cluster = start().await?;
    let (moved, stayed) = (Node(1), Node(2));
    let old_client = User::join_at(&cluster, Linearizable, moved).await?;
    old_client.store(0, 1u64).await?;

    let site = cluster.relocate(moved).await?;
    cluster.start(moved).await?;
    // From here on, no majority is without the node that moved.
    cluster.kill(stayed).await?;

    assert_eq!(old_client.fetch_add(0, 1).await?, 1);
    let new_client = User::join_at(&cluster, Linearizable, moved).await?;
    assert_eq!(new_client.word(0).await?, 2);
    assert_eq!(new_client.client.status().await?[0].address, site.address.to_string());
    Ok(())
}

#[tokio::test]
async fn a_restarted_node_resets_its_old_connections_before_they_time_out() -> Result {
    let cluster = start().await?;
    let node = cluster.peers_of(cluster.leader().await?)[0];
    let user = User::join_at(&cluster, Linearizable, node).await?;
    let idle = dial(&cluster, node).await?;

    cluster.restart(node).await?;

    assert_eq!(idle.closed().await, ConnectionError::Reset);
    for peer in cluster.peers_of(node) {
        let was_reset = async || cluster.log_tail(peer).contains("reset by peer");
        eventually("a peer to be reset", was_reset).await?;
    }
    assert_eq!(user.fetch_add(0, 1).await?, 0);
    Ok(())
}
