//! Taking a cluster of release 1 to this release, and then to this release's format.

use std::time::Duration;

use dsm_client::Model::Sequential;
use dsm_harness::{CheckedLoad, Cluster, Node, eventually, wait_for};
use serde_json::{Value, json};

use crate::release::Release::{self, Current, First};
use crate::shell::{Finished, Shell};
use crate::support::{Result, User, fill_log, log_of, small_log, start_with};

const CALL_TIMEOUT: Duration = Duration::from_secs(2);
const NODES: [Node; 3] = [Node(1), Node(2), Node(3)];
const MODELS: [&str; 3] = ["linearizable", "abd", "causal"];
const UPGRADE: &str = "cluster upgrade --timeout 30s";

async fn start_on_release_1() -> Result<Cluster> {
    start_with(Cluster::builder(First.command()).tuning(small_log)).await
}

/// A cluster of format 1, all of whose nodes run this release.
pub async fn start_rolled_forward() -> Result<Cluster> {
    let cluster = start_on_release_1().await?;
    for node in NODES {
        Current.roll_onto(&cluster, node).await?;
    }
    Ok(cluster)
}

/// One key of each node, as this release's `cluster status` gives it.
async fn column(cluster: &Cluster, key: &str) -> Value {
    let ask = async || {
        let status = Current.shell(cluster).run("cluster status --json").await.exits(0).json();
        let nodes = status["nodes"].as_array().unwrap();
        let all_are_up = nodes.iter().all(|node| node["up"] == true);
        all_are_up.then(|| nodes.iter().map(|node| node[key].clone()).collect())
    };
    wait_for("every node to answer", ask).await.unwrap()
}

/// A script that was written for release 1, and that uses each engine and a lock.
struct Script {
    shell: Shell,
    runs: u64,
}

impl Script {
    async fn install(cluster: &Cluster) -> Self {
        let script = Self { shell: First.shell(cluster), runs: 0 };
        for model in MODELS {
            script.dsm(&format!("region create old-{model} --size 4096 --model {model}")).await;
        }
        script
    }

    async fn dsm(&self, line: &str) -> String {
        self.shell.ok(&format!("--timeout 30s {line}")).await
    }

    async fn run(&mut self) {
        assert_eq!(self.dsm("add old-linearizable 8 1").await, format!("{}\n", self.runs));
        self.runs += 1;
        for model in MODELS {
            // Only the node that took a causal write is sure to have it.
            self.dsm(&format!("write old-{model} 0 --u64 {} --node n1", self.runs)).await;
            let read = self.dsm(&format!("read old-{model} 0 --u64 --node n1")).await;
            assert_eq!(read, format!("{}\n", self.runs), "{model}");
        }
        assert_eq!(self.dsm("lock old-linearizable gate -- echo held").await, "held\n");
        assert!(self.dsm("region list").await.contains("old-causal"));
        assert!(self.dsm("cluster status").await.contains("leader"));
    }

    /// Restores a backup of release 1 into a new cluster, with the command of the same release.
    async fn assert_restores(&self, file: &str, release: Release, runs: u64) -> Result {
        let cluster = start_with(Cluster::builder(release.command()).nodes(1)).await?;
        let shell = release.shell(&cluster);
        shell.ok(&format!("restore '{}' --timeout 30s", self.shell.path(file).display())).await;
        for model in MODELS {
            let read = shell.ok(&format!("read old-{model} 0 --u64 --timeout 30s")).await;
            assert_eq!(read, format!("{runs}\n"), "{model} from {file} on {release:?}");
        }
        Ok(())
    }
}

#[tokio::test]
#[ignore = "needs DSM_RELEASE_1, the command of release 1"]
async fn a_cluster_is_upgraded_under_load_and_release_1s_command_works_throughout() -> Result {
    let cluster = start_on_release_1().await?;
    let clients = [cluster.client().await?, cluster.client().await?];
    let load = CheckedLoad::start(clients, CALL_TIMEOUT).await?;
    let mut script = Script::install(&cluster).await;
    script.run().await;
    script.dsm("backup before.dsm").await;
    assert_eq!(column(&cluster, "release").await, json!(["0.1.0", "0.1.0", "0.1.0"]));

    let [one, two, three] = NODES;
    let moves = [(Current, one), (Current, two), (Current, three), (First, two), (Current, two)];
    let mut speaks = [1, 1, 1];
    for (release, node) in moves {
        release.roll_onto(&cluster, node).await?;
        load.goes_on().await?;
        script.run().await;
        speaks[node.0 - 1] = if release == First { 1 } else { 2 };
        assert_eq!(column(&cluster, "latest_format").await, json!(speaks));
        assert_eq!(column(&cluster, "format").await, json!([1, 1, 1]));
    }

    let shell = Current.shell(&cluster);
    shell.run("cluster status --timeout 30s").await.exits(0).says(&["dsm cluster upgrade"]);
    shell.run(UPGRADE).await.exits(0).says(&["format 2"]);
    assert_eq!(column(&cluster, "format").await, json!([2, 2, 2]));
    assert_eq!(column(&cluster, "release").await, json!([env!("CARGO_PKG_VERSION"); 3].to_vec()));
    load.goes_on().await?;
    script.run().await;

    Current.roll_onto(&cluster, cluster.leader().await?).await?;
    load.goes_on().await?;
    script.run().await;
    script.dsm("backup after.dsm").await;
    load.finish().await?;

    script.assert_restores("before.dsm", Current, 1).await?;
    script.assert_restores("after.dsm", Current, script.runs).await?;
    script.assert_restores("after.dsm", First, script.runs).await
}

#[tokio::test]
#[ignore = "needs DSM_RELEASE_1, the command of release 1"]
async fn an_upgrade_is_refused_for_each_old_or_absent_member_and_changes_nothing() -> Result {
    let cluster = start_on_release_1().await?;
    let shell = Current.shell(&cluster);
    let old = |node| format!("node \"{node}\" runs an earlier release");
    shell.run(UPGRADE).await.fails(2, &[&old("n1"), &old("n2"), &old("n3")]);

    // Whichever node is asked, and whichever leads, the answer is the same.
    let [one, two, three] = NODES;
    Current.roll_onto(&cluster, one).await?;
    Current.roll_onto(&cluster, two).await?;
    for asked in NODES {
        shell.run(&format!("{UPGRADE} --node {asked}")).await.fails(2, &[&old("n3")]);
    }

    Current.roll_onto(&cluster, three).await?;
    cluster.kill(two).await?;
    cluster.leader_other_than(two).await?;
    shell.run(UPGRADE).await.fails(2, &["node \"n2\" does not answer"]);

    cluster.start(two).await?;
    for node in NODES {
        First.roll_onto(&cluster, node).await?;
    }
    assert_eq!(column(&cluster, "format").await, json!([1, 1, 1]));
    Ok(())
}

/// Starts release 1 on a node's directory, which it must refuse and leave as it is.
async fn assert_too_new_for_release_1(cluster: &Cluster, node: Node) -> Result {
    cluster.stop(node).await?;
    let config = cluster.folder().node_file(node);
    let run = First.shell(cluster).run(&format!("node --config '{}'", config.display())).await;
    run.fails(2, &["has format 2", "this release reads only up to 1"]);
    Current.roll_onto(cluster, node).await
}

#[tokio::test]
#[ignore = "needs DSM_RELEASE_1, the command of release 1"]
async fn release_1_refuses_the_directories_of_an_upgraded_cluster_as_a_later_format() -> Result {
    let cluster = start_rolled_forward().await?;
    User::join(&cluster, Sequential).await?.store(0, 7u64).await?;
    let shell = Current.shell(&cluster);
    shell.ok(UPGRADE).await;
    shell.ok(UPGRADE).await;

    // A node that joins now learns of the upgrade from a snapshot, and not from the log.
    fill_log(&cluster).await?;
    let (joiner, _) = cluster.add_node()?;
    cluster.install(joiner, &Current.command());
    cluster.start(joiner).await?;
    shell.ok(&format!("member add {joiner} --timeout 30s")).await;
    assert_eq!(User::join_at(&cluster, Sequential, joiner).await?.word(0).await?, 7);
    let log = log_of(&cluster, joiner);
    assert!(log.contains("installing a snapshot"), "{log}");

    for node in cluster.nodes() {
        assert_too_new_for_release_1(&cluster, node).await?;
    }
    assert_eq!(User::join(&cluster, Sequential).await?.word(0).await?, 7);
    Ok(())
}

/// Has the upgrade pass its checks, and some nodes stop before they can store it. They are then
/// started with release 1.
async fn roll_back_during_the_upgrade(cluster: &Cluster, nodes: &[Node]) -> Result<Finished> {
    let draft = |node| cluster.folder().data_dir(node).join("identity.tmp");
    for &node in nodes {
        std::fs::create_dir(draft(node))?;
    }
    let upgrade = Current.shell(cluster).run("cluster upgrade --timeout 5s").await;
    for &node in nodes {
        eventually("the node to stop", async || cluster.exit_status(node).is_some()).await?;
        std::fs::remove_dir(draft(node))?;
        cluster.install(node, &First.command());
    }
    for &node in nodes {
        cluster.start(node).await?;
    }
    Ok(upgrade)
}

#[tokio::test]
#[ignore = "needs DSM_RELEASE_1, the command of release 1"]
async fn a_majority_that_goes_back_during_an_upgrade_carries_on_at_format_1() -> Result {
    let cluster = start_rolled_forward().await?;
    let user = User::join(&cluster, Sequential).await?;
    let leader = cluster.leader().await?;
    let upgrade = roll_back_during_the_upgrade(&cluster, &cluster.peers_of(leader)).await?;
    upgrade.exits(4);

    user.store(0, 7u64).await?;
    User::join_at(&cluster, Sequential, leader).await?.sees(0, 7).await?;
    let status = Current.shell(&cluster).run("cluster status --json").await.exits(0).json();
    assert_eq!(status["format"], 1);

    for node in cluster.peers_of(leader) {
        Current.roll_onto(&cluster, node).await?;
    }
    Current.shell(&cluster).ok(UPGRADE).await;
    assert_eq!(column(&cluster, "format").await, json!([2, 2, 2]));
    Ok(())
}

#[tokio::test]
#[ignore = "needs DSM_RELEASE_1, the command of release 1"]
async fn a_node_that_goes_back_during_an_upgrade_is_told_why_it_is_left_out() -> Result {
    let cluster = start_rolled_forward().await?;
    let laggard = cluster.peers_of(cluster.leader().await?)[0];
    let upgrade = roll_back_during_the_upgrade(&cluster, &[laggard]).await?;
    upgrade.exits(0).says(&["format 2", &format!("\"{laggard}\" has not confirmed")]);

    let is_told = async || cluster.log_tail(laggard).contains("the cluster has format 2");
    eventually("the node's log to give the cause", is_told).await?;
    User::join(&cluster, Sequential).await?.store(0, 7u64).await?;
    Current.roll_onto(&cluster, laggard).await?;
    User::join_at(&cluster, Sequential, laggard).await?.sees(0, 7).await
}

#[tokio::test]
#[ignore = "needs DSM_RELEASE_1, the command of release 1"]
async fn a_new_cluster_is_closed_to_nodes_of_release_1() -> Result {
    let cluster = start_with(Cluster::builder(Current.command())).await?;
    let (joiner, _) = cluster.add_node()?;
    cluster.install(joiner, &First.command());
    cluster.start(joiner).await?;
    for release in [Current, First] {
        let add = release.shell(&cluster).run(&format!("member add {joiner} --timeout 30s")).await;
        add.fails(2, &["n4", "does not speak the cluster's format, 2"]);
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs DSM_RELEASE_1, the command of release 1"]
async fn a_cluster_with_one_founder_of_release_1_starts_at_format_1() -> Result {
    let cluster = Cluster::builder(Current.command()).prepare()?;
    cluster.install(Node(2), &First.command());
    for node in NODES {
        cluster.start(node).await?;
    }
    cluster.serving().await?;
    User::join(&cluster, Sequential).await?.store(0, 7u64).await?;
    assert_eq!(column(&cluster, "format").await, json!([1, 1, 1]));
    Ok(())
}
