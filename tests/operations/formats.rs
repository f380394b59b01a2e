//! What a release stored must open in every later one.

use std::fs;
use std::path::Path;

use dsm_client::Client;
use dsm_client::internal::{members, node_reports, revoked};
use dsm_consistency::log::Command;
use dsm_consistency::{Format, GroupId, SessionId};
use dsm_harness::{Cluster, Node, PATIENCE, wait_for};
use dsm_wire::Request;

use crate::access::wire::{Raw, files_of};
use crate::operator::{Operator, connect_admin, copy_files};
use crate::shell::{DSM, Shell};
use crate::support::{Result, start_with};

/// For each format, the directory of a one-node cluster. Each region has one value in the checkpoint
/// and one in the write-ahead log, whose segments have had their unused zeros cut off. The fixture of
/// a released format must never be edited.
pub const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
const NODE: Node = Node(1);

async fn open_fixture(format: Format) -> Result<Cluster> {
    open_directory(&format!("format-{format}/data")).await
}

async fn open_directory(fixture: &str) -> Result<Cluster> {
    let cluster = Cluster::builder(DSM).nodes(1).prepare()?;
    copy_files(&Path::new(FIXTURES).join(fixture), &cluster.folder().data_dir(NODE))?;
    cluster.restart(NODE).await?;
    cluster.leader().await?;
    Ok(cluster)
}

pub async fn assert_holds_the_fixtures_data(cluster: &Cluster) {
    let shell = Shell::on(cluster);
    let run = async |line: String| shell.ok(&format!("{line} --timeout 30s")).await;
    for model in ["linearizable", "release", "entry", "abd", "causal", "pram"] {
        for (offset, value) in [(0, "1001\n"), (4096, "2002\n")] {
            let lock = if model == "entry" { format!("--lock at-{offset}") } else { String::new() };
            assert_eq!(run(format!("read {model} {offset} --u64 {lock}")).await, value, "{model}");
        }
    }
    assert!(!run("region list".into()).await.contains("deleted"));
    assert_eq!(run("add linearizable 0 0".into()).await, "1001\n");
}

/// Checks the format of the cluster and of its first node's directory.
async fn assert_format(cluster: &Cluster, format: Format) -> Result {
    let client =
        Client::connect(cluster.config()?.node(NODE.to_string()).timeout(PATIENCE)).await?;
    // This has the node catch up with the leader.
    members(&client).await?;
    let ask = async || node_reports(&client).await.ok()?.remove(0).1;
    let versions = wait_for("the node to answer", ask).await?.versions;
    assert_eq!((versions.cluster, versions.directory), (format, format));
    let identity = fs::read(cluster.folder().data_dir(NODE).join("identity"))?;
    assert_eq!(identity[8..10], format.0.to_le_bytes());
    Ok(())
}

#[tokio::test]
async fn a_data_directory_of_each_format_opens_whole_and_keeps_its_format() -> Result {
    for format in (1..=Format::LATEST.0).map(Format) {
        let cluster = open_fixture(format).await?;
        assert_holds_the_fixtures_data(&cluster).await;
        assert_format(&cluster, format).await?;
    }
    Ok(())
}

/// The early items are in the checkpoint, and the late ones in the write-ahead log. The timed keys have 3,000
/// days to live, which pass only while the cluster runs.
#[tokio::test]
async fn maps_and_queues_open_from_a_directory_and_from_a_backup() -> Result {
    let restored = Operator::of(1).await?;
    restored.ok(&format!("restore '{FIXTURES}/format-2/objects/backup.dsm'")).await;
    for cluster in [&open_directory("format-2/objects/data").await?, &restored] {
        let shell = Shell::on(cluster);
        let entries =
            [("early", r#"{"n":1}"#), ("early-timed", "2"), ("late", "3"), ("late-timed", "4")];
        for (key, value) in entries {
            assert_eq!(shell.ok(&format!("map get map {key} --timeout 30s")).await.trim(), value);
        }
        let client = Client::connect(cluster.config()?.timeout(PATIENCE)).await?;
        let queue = client.queue::<String>("queue").open().await?;
        let deliveries = [queue.pop().await?, queue.pop().await?];
        assert_eq!([deliveries[0].job()?, deliveries[1].job()?], ["early", "late"]);
    }
    Ok(())
}

#[tokio::test]
async fn an_array_opens_from_a_directory_and_from_a_backup() -> Result {
    let restored = Operator::of(1).await?;
    restored.ok(&format!("restore '{FIXTURES}/format-2/arrays/backup.dsm'")).await;
    for cluster in [&open_directory("format-2/arrays/data").await?, &restored] {
        let client = Client::connect(cluster.config()?.timeout(PATIENCE)).await?;
        let array = client.array::<f64>("array").shape([2, 3]).open().await?;
        assert_eq!(array.view(..).await?[..], [0.0, 0.0, 0.0, 1.5, 2.5, 3.5]);
    }
    Ok(())
}

/// In each group, what is early is in the checkpoint, and what is late in the write-ahead log. Group 3 was removed.
#[tokio::test]
async fn data_groups_open_from_a_directory_and_from_a_backup() -> Result {
    let restored = Operator::of(1).await?;
    restored.ok(&format!("restore '{FIXTURES}/format-2/groups/backup.dsm'")).await;
    let opened = open_directory("format-2/groups/data").await?;
    for (cluster, groups) in [(&opened, [2, 1, 1]), (&restored, [0; 3])] {
        let client = Client::connect(cluster.config()?.timeout(PATIENCE)).await?;
        assert_eq!(client.region("early").open().await?.load::<u64>(0).await?, 1001);
        assert_eq!(client.region("late").open().await?.load::<u64>(0).await?, 2002);
        assert_eq!(client.map::<u64>("map").open().await?.get("key").await?, Some(3.into()));
        assert!(client.regions().await?.iter().map(|info| info.group).eq(groups));
    }
    Shell::on(&opened)
        .run("group add --replicas 1 --timeout 30s")
        .await
        .exits(0)
        .says(&["Group 4"]);
    Ok(())
}

/// The early holder and session are in the checkpoint, and the late ones in the write-ahead log. Both sessions are those
/// of the folder's client, and have an hour to live.
#[tokio::test]
async fn revocations_and_the_owners_of_sessions_open_from_a_directory_and_from_a_backup() -> Result
{
    let restored = Operator::of(1).await?;
    restored.ok(&format!("restore '{FIXTURES}/format-2/access/backup.dsm'")).await;
    let opened = open_directory("format-2/access/data").await?;
    for cluster in [&opened, &restored] {
        let admin = connect_admin(cluster).await?;
        assert_eq!(revoked(&admin).await?, ["early".parse()?, "late".parse()?].into());
    }
    for (config, is_owner) in [("admin.toml", false), ("client.toml", true)] {
        let files = files_of(&opened.folder().path().join(config))?;
        let mut caller = Raw::connect(&opened, NODE, GroupId::HOME, &files).await?;
        for session in [2, 15].map(SessionId) {
            let renew = Request::Propose(Command::Renew { session, floor: 0.into() });
            assert_eq!(caller.ask(renew).await?.is_ok(), is_owner);
        }
    }
    Ok(())
}

#[tokio::test]
async fn an_upgrade_needs_an_admin_keeps_the_data_and_survives_a_crash() -> Result {
    let cluster = open_fixture(Format::V1).await?;
    let denied = dsm_client::internal::upgrade(&cluster.client().await?).await;
    assert!(matches!(denied, Err(dsm_client::Error::Denied { .. })), "{denied:?}");
    assert_format(&cluster, Format::V1).await?;

    Shell::on(&cluster).ok("cluster upgrade --timeout 30s").await;
    cluster.kill(NODE).await?;
    cluster.restart(NODE).await?;
    assert_holds_the_fixtures_data(&cluster).await;
    assert_format(&cluster, Format::LATEST).await
}

#[tokio::test]
async fn a_new_cluster_has_the_latest_format_before_its_first_region() -> Result {
    let cluster = start_with(Cluster::builder(DSM)).await?;
    let shell = Shell::on(&cluster);
    shell.ok("region create first --size 8 --timeout 30s").await;
    assert_format(&cluster, Format::LATEST).await?;
    let status = shell.run("cluster status --json --timeout 30s").await.exits(0).json();
    for node in status["nodes"].as_array().unwrap() {
        assert_eq!(node["release"], env!("CARGO_PKG_VERSION"));
        assert_eq!(node["format"], Format::LATEST.0);
        assert_eq!(node["latest_format"], Format::LATEST.0);
    }
    Ok(())
}
