//! Data groups: what programs see of them, and `dsm group`.

use std::time::Duration;

use dsm_client::{Client, Error, Model};
use dsm_harness::{Cluster, MODELS, Node, eventually, read_back};
use serde_json::{Value, json};

use crate::monitoring::{metrics, readiness};
use crate::operator::{Operator, connect, status_says};
use crate::shell::DSM;
use crate::support::{Result, kill_all, start_all};

pub async fn groups(cluster: &Operator) -> Vec<Value> {
    cluster.run("group list --json").await.exits(0).json()["groups"].as_array().unwrap().clone()
}

pub async fn group_of(client: &Client, region: &str) -> Result<u32> {
    Ok(client.regions().await?.into_iter().find(|info| info.name == region).unwrap().group)
}

fn files_of_groups(cluster: &Cluster, node: Node) -> usize {
    let files = cluster.folder().data_dir(node).read_dir().unwrap();
    files
        .filter(|file| file.as_ref().unwrap().file_name().to_string_lossy().starts_with("group-"))
        .count()
}

/// Group 1 is on the first node alone, and group 2 on the second. Each has a region, named for its number.
async fn apart(nodes: usize) -> Result<Operator> {
    let cluster = Operator::of(nodes).await?;
    for (group, region) in [(1, "one"), (2, "two")] {
        cluster.ok(&format!("group add --replicas 1 --nodes n{group}")).await;
        cluster.ok(&format!("region create {region} --size 8 --group {group}")).await;
        cluster.ok(&format!("write {region} 0 --u64 {group}")).await;
    }
    Ok(cluster)
}

#[tokio::test]
async fn every_model_and_kind_works_in_a_data_group_through_a_move_and_a_restart() -> Result {
    let cluster = Operator::of(4).await?;
    cluster.run("group add").await.exits(0).says(&["Group 1 serves on n1,n2,n3"]);
    let client = connect(&cluster).await?;
    client.map::<u64>("map").create().await?.insert("key", &7).await?;
    client.queue::<u64>("queue").beside("map").create().await?.push(&7).await?;
    client.array::<u64>("array").shape([2]).beside("map").create().await?.write(0, &[7, 8]).await?;
    let lock_of = |model| if model == Model::Entry { "--lock all" } else { "" };
    for model in MODELS {
        let region =
            client.region(&model.to_string()).size(8).model(model).beside("map").create().await?;
        if model == Model::Entry {
            region.bind("all", 0..8).await?;
        }
        cluster.ok(&format!("write {model} 0 --u64 7 {}", lock_of(model))).await;
    }
    assert!(client.regions().await?.iter().all(|info| info.group == 1));

    cluster.ok("group move 1 n1 n4").await;
    eventually("the files to go", async || files_of_groups(&cluster, Node(1)) == 0).await?;
    cluster.ok("group move 1 n2 n1").await;
    kill_all(&cluster).await?;
    start_all(&cluster).await?;
    for model in MODELS {
        let read = format!("read {model} 0 --u64 {}", lock_of(model));
        read_back(model, &read, async || Some(cluster.ok(&read).await == "7\n")).await?;
    }
    assert_eq!(client.map::<u64>("map").open().await?.get("key").await?, Some(7.into()));
    assert_eq!(client.queue::<u64>("queue").open().await?.pop().await?.job()?, 7);
    assert_eq!(client.array::<u64>("array").open().await?.view(..).await?[..], [7, 8]);

    status_says(&cluster, &["healthy", "n1,n3,n4"]).await;
    let listed = &groups(&cluster).await[0];
    assert_eq!((&listed["nodes"], &listed["regions"]), (&json!(["n1", "n3", "n4"]), &json!(15)));
    let (host, other) = (metrics(&cluster, Node(1)).await, metrics(&cluster, Node(2)).await);
    assert_eq!(
        (host["group_ready{group=\"1\"}"], host["regions"], host["map_entries"]),
        (1.0, 15.0, 1.0)
    );
    assert!(host["resident_bytes"] > 0.0 && other["resident_bytes"] == 0.0);
    Ok(())
}

#[tokio::test]
async fn a_group_without_its_majority_stops_no_other_and_can_be_given_up() -> Result {
    let cluster = Operator::of(5).await?;
    cluster.ok("group add --nodes n1,n2,n3").await;
    cluster.ok("group add --nodes n3,n4,n5").await;
    let client = connect(&cluster).await?;
    let lost = client.region("lost").size(8).create().await?;
    let kept = client.region("kept").size(8).create().await?;
    assert_eq!([group_of(&client, "lost").await?, group_of(&client, "kept").await?], [1, 2]);
    let token = lost.acquire("lock").await?.token();
    cluster.kill(Node(1)).await?;
    cluster.kill(Node(2)).await?;

    kept.store(0, 1u64).await?;
    cluster.ok("region create new --size 8 --beside kept").await;
    status_says(&cluster, &["degraded", "group 1 has no leader"]).await;
    eventually("n3 to say so", async || readiness(&cluster, Node(3)).await.contains("group 1"))
        .await?;
    assert!(readiness(&cluster, Node(4)).await.contains("200"));
    cluster.shell.run("read lost 0 --u64 --timeout 1s").await.fails(3, &["group 1"]);
    cluster.shell.run("backup part.dsm --timeout 1s").await.fails(3, &["group 1"]);
    cluster.run("group move 1 n1 n4").await.fails(2, &["cannot move", "--force"]);

    cluster.run("group remove 1 --force").await.exits(0).says(&["\"lost\" is gone"]);
    let namesake = client.region("lost").size(8).create().await?;
    assert!(namesake.acquire("lock").await?.token() > token);
    let is_gone = async || matches!(lost.store(0, 1u64).await, Err(Error::NotFound { .. }));
    eventually("the old handle to fail", is_gone).await?;
    cluster.start(Node(1)).await?;
    Ok(eventually("the files to go", async || files_of_groups(&cluster, Node(1)) == 0).await?)
}

#[tokio::test]
async fn regions_work_and_their_group_restarts_while_the_home_group_has_no_leader() -> Result {
    let cluster = Operator::of(6).await?;
    cluster.ok("group add --nodes n1,n2,n3").await;
    let region = connect(&cluster).await?.region("open").size(8).create().await?;
    cluster.ok("region create registers --size 8 --model abd").await;
    for node in [4, 5, 6].map(Node) {
        cluster.kill(node).await?;
    }
    status_says(&cluster, &["unavailable"]).await;
    assert_eq!(region.fetch_add(0, 1).await?, 0);
    region.acquire("lock").await?.release().await?;
    assert_eq!(cluster.ok("read open 0 --u64").await, "1\n");

    for node in [1, 2, 3].map(Node) {
        cluster.restart(node).await?;
    }
    assert_eq!(region.fetch_add(0, 1).await?, 1);
    assert_eq!(cluster.ok("read registers 0 --u64").await, "0\n");
    cluster.shell.run("region create new --size 8 --timeout 1s").await.fails(3, &["no answer"]);
    Ok(())
}

#[tokio::test]
async fn what_is_impossible_is_refused_with_its_cause_and_changes_nothing() -> Result {
    let builder = Cluster::builder(DSM).limits(|limits| limits.resident_bytes.0 = 8 << 20);
    let cluster = Operator::with(builder).await?;
    cluster.ok("group add --quota 5MiB").await;
    cluster.ok("region create tenant --size 8").await;
    let before = groups(&cluster).await;
    for (line, words) in [
        ("group add --replicas 4", "there are 3 to choose from"),
        ("group add --nodes n1,n2", "there are 2 to choose from"),
        ("group add --nodes n1,n2,n9", "no member"),
        ("group add --count 0", "at least one group"),
        ("group add --count 40", "more than 32 groups"),
        ("group add --quota 0", "at least one page"),
        ("group add --quota 4MiB", "limits.resident_bytes"),
        ("group add --count 2 --quota 2MiB", "limits.resident_bytes"),
        ("group move 1 n1 n2", "already has a replica"),
        ("group move 1 n9 n2", "no replica on node"),
        ("group move 2 n1 n2", "no group 2"),
        ("group remove 1", "tenant"),
        ("group remove 2", "no group 2"),
        ("group remove 0", "dsm member"),
        ("member remove n3", "no other running node"),
        ("region create x --size 8 --group 2", "no group 2"),
        ("region create x --size 8 --beside nothing", "nothing"),
        (
            "region create x --size 8 --model abd --quorum grid:n1,n2/n3 --group 1",
            "only be in group 0",
        ),
    ] {
        cluster.run(line).await.fails(2, &[words]);
    }
    assert_eq!(groups(&cluster).await, before);
    assert_eq!(cluster.voters().await?.len(), 3);

    let tenant = connect(&cluster).await?.region("tenant").open().await?;
    cluster.ok("group remove 1 --force").await;
    assert!(matches!(tenant.load::<u64>(0).await, Err(Error::NotFound { .. })));
    cluster.run("group add").await.exits(0).says(&["Group 2"]);
    Ok(())
}

#[tokio::test]
async fn tokens_and_versions_rise_when_a_name_returns_in_a_younger_group() -> Result {
    let cluster = apart(2).await?;
    let client = connect(&cluster).await?;
    let mut highest = (0, 0);
    for (neighbour, writes) in [("one", 50), ("two", 1)] {
        let map = client.map::<u64>("map").beside(neighbour).create().await?;
        for _ in 0..writes {
            let drawn = (map.acquire("lock").await?.token(), map.insert("key", &1).await?);
            assert!(drawn.0 > highest.0 && drawn.1 > highest.1, "{drawn:?} after {highest:?}");
            highest = drawn;
        }
        client.delete_region("map").await?;
        assert!(matches!(map.get("key").await, Err(Error::NotFound { .. })));
    }
    Ok(())
}

#[tokio::test]
async fn openers_that_race_or_give_up_all_find_one_region() -> Result {
    let cluster = apart(2).await?;
    let clients = [connect(&cluster).await?, connect(&cluster).await?];
    let add = async |turn: usize| {
        let builder = clients[turn % 2].region(&format!("r{}", turn / 4)).size(8);
        tokio::time::timeout(Duration::from_micros(turn as u64 * 5), builder.clone().create())
            .await
            .ok();
        builder.open_or_create().await?.fetch_add(0, 1).await
    };
    let mut found = futures::future::try_join_all((0..1200).map(add)).await?;
    for sums in found.chunks_mut(4) {
        sums.sort_unstable();
        assert_eq!(sums, [0, 1, 2, 3]);
    }
    assert_eq!(clients[0].regions().await?.len(), 302);
    Ok(())
}

#[tokio::test]
async fn the_directories_of_stopped_nodes_make_one_backup_and_say_what_it_lacks() -> Result {
    let cluster = apart(2).await?;
    cluster.ok("region create other --size 8 --beside two").await;
    kill_all(&cluster).await?;
    let [first, second] = [1, 2]
        .map(|node| format!("--data-dir '{}'", cluster.folder().data_dir(Node(node)).display()));
    let part = cluster.run(&format!("backup part.dsm {first}")).await;
    part.exits(0).says(&["1 region ", "Region \"two\" is left out", "group 2"]);
    cluster.run(&format!("backup all.dsm {first} {second}")).await.exits(0).says(&["3 regions"]);

    let restored = Operator::of(1).await?;
    restored.ok("group add --count 3 --replicas 1").await;
    restored.ok(&format!("restore '{}'", cluster.shell.path("all.dsm").display())).await;
    assert_eq!(
        restored.ok("read one 0 --u64").await + &restored.ok("read two 0 --u64").await,
        "1\n2\n"
    );
    let client = connect(&restored).await?;
    assert_eq!(group_of(&client, "two").await?, group_of(&client, "other").await?);
    assert_ne!(group_of(&client, "two").await?, group_of(&client, "one").await?);

    restored.kill(Node(1)).await?;
    let mixed = format!(
        "backup mixed.dsm {first} --data-dir '{}'",
        restored.folder().data_dir(Node(1)).display()
    );
    cluster.run(&mixed).await.fails(2, &["another cluster"]);
    Ok(())
}
