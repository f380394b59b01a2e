//! The verdict of `dsm cluster status` agrees with what a write would meet.

use dsm_client::Model::Linearizable;
use dsm_harness::Party;

use crate::disks::StallableCluster;
use crate::operator::status_says;
use crate::support::{Result, User, builder, start_calm};

#[tokio::test]
async fn a_leader_whose_followers_cannot_write_is_unavailable() -> Result {
    let cluster = StallableCluster::start(builder()).await?;
    let user = User::join(&cluster, Linearizable).await?;
    let impatient = user.impatient(&user).await?;
    let followers = cluster.peers_of(cluster.leader().await?);
    cluster.stall_disks(&followers)?;
    impatient.store(0, 1u64).await.unwrap_err();
    status_says(&cluster, &["unavailable: ", "its disk has stalled"]).await;

    cluster.resume_disks(&followers).await?;
    status_says(&cluster, &["healthy: "]).await;
    Ok(user.store(0, 2u64).await?)
}

#[tokio::test]
async fn a_leader_that_only_the_command_cannot_reach_leaves_the_cluster_degraded() -> Result {
    let cluster = start_calm().await?;
    let leader = cluster.leader().await?;
    cluster.proxy().cut(Party::Others, leader);
    status_says(&cluster, &["degraded: writes succeed"]).await;
    Ok(())
}
