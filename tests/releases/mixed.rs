//! One cluster whose nodes run different releases, as during an upgrade or a rollback.
//!
//! Each story runs both ways. At its crux only two of three nodes are up, one of each release, so every
//! vote, commit and read must pass between the releases.

use std::time::Duration;

use dsm_client::Model::Sequential;
use dsm_harness::{CheckedLoad, Cluster, Node};

use crate::release::Release::{self, Current, First};
use crate::support::{Result, User, calm, fill_log, log_of, small_log, start_with};

const CALL_TIMEOUT: Duration = Duration::from_secs(2);

/// A cluster under a checked load, in which one follower runs another release than the rest.
struct Mixed {
    load: CheckedLoad,
    cluster: Cluster,
    leader: Node,
    /// The follower that runs the other release.
    odd: Node,
    /// The follower that runs the leader's release.
    third: Node,
}

impl Mixed {
    async fn start(most: Release, other: Release) -> Result<Self> {
        // The stories say who leads, so a busy machine must cause no election by itself.
        let builder = Cluster::builder(First.command()).tuning(small_log).tuning(calm);
        // A cluster that this release has founded has a format that release 1 cannot join.
        let cluster = start_with(builder).await?;
        if most == Current {
            for node in cluster.nodes() {
                Current.roll_onto(&cluster, node).await?;
            }
        }
        let clients = [cluster.client().await?, cluster.client().await?];
        let load = CheckedLoad::start(clients, CALL_TIMEOUT).await?;
        let leader = cluster.leader().await?;
        let [odd, third] = cluster.peers_of(leader)[..] else { panic!("there are three nodes") };
        other.roll_onto(&cluster, odd).await?;
        assert_eq!(cluster.leader().await?, leader);
        Ok(Self { load, cluster, leader, odd, third })
    }
}

async fn hands_over(from: Release, to: Release) -> Result {
    let Mixed { load, cluster, leader, odd, third } = Mixed::start(from, to).await?;
    cluster.kill(third).await?;
    load.goes_on().await?;

    // The heir needs the vote of the leader, which refuses any candidate that it did not ask to stand.
    let before = log_of(&cluster, leader).len();
    cluster.stop(leader).await?;
    assert!(cluster.exit_status(leader).is_some_and(|status| status.success()));
    let farewell = log_of(&cluster, leader).split_off(before);
    let names_heir =
        |line: &str| line.contains("has a leader") && line.contains(&format!("\"{odd}\""));
    assert!(farewell.lines().any(names_heir), "{farewell}");

    // The third node's log is too short to win an election.
    cluster.start(third).await?;
    assert_eq!(cluster.leader().await?, odd);
    load.goes_on().await?;
    cluster.start(leader).await?;
    cluster.serving().await?;
    load.goes_on().await?;
    load.finish().await?;
    Ok(())
}

async fn succeeds_and_sends_a_snapshot(crashed: Release, successor: Release) -> Result {
    let Mixed { load, cluster, leader, odd, third } = Mixed::start(crashed, successor).await?;
    cluster.kill(third).await?;
    User::join(&cluster, Sequential).await?.store(0, 7u64).await?;
    fill_log(&cluster).await?;

    // The third node's log is too short to win an election, and ends before the winner's begins.
    let before = log_of(&cluster, third).len();
    cluster.kill(leader).await?;
    cluster.start(third).await?;
    assert_eq!(cluster.leader().await?, odd);
    load.goes_on().await?;
    // A read of a sequential region is served from the node's own replica.
    assert_eq!(User::join_at(&cluster, Sequential, third).await?.word(0).await?, 7);
    let comeback = log_of(&cluster, third).split_off(before);
    assert!(comeback.contains("installing a snapshot"), "{comeback}");

    cluster.start(leader).await?;
    cluster.serving().await?;
    load.goes_on().await?;
    load.finish().await?;
    Ok(())
}

#[tokio::test]
#[ignore = "needs DSM_RELEASE_1, the command of release 1"]
async fn a_leader_of_release_1_hands_over_to_a_current_node() -> Result {
    hands_over(First, Current).await
}

#[tokio::test]
#[ignore = "needs DSM_RELEASE_1, the command of release 1"]
async fn a_current_leader_hands_over_to_a_node_of_release_1() -> Result {
    hands_over(Current, First).await
}

#[tokio::test]
#[ignore = "needs DSM_RELEASE_1, the command of release 1"]
async fn a_node_of_release_1_elects_a_current_one_and_takes_its_snapshot() -> Result {
    succeeds_and_sends_a_snapshot(First, Current).await
}

#[tokio::test]
#[ignore = "needs DSM_RELEASE_1, the command of release 1"]
async fn a_current_node_elects_one_of_release_1_and_takes_its_snapshot() -> Result {
    succeeds_and_sends_a_snapshot(Current, First).await
}
