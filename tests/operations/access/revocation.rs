//! `dsm certs revoke`.

use std::fs;

use dsm_admin::Folder;
use dsm_client::{Client, Error, Model};
use dsm_consistency::GroupId;
use dsm_harness::{Cluster, Node, PATIENCE, eventually};
use dsm_wire::DialError;
use tokio::time::timeout;

use super::wire::files_of;
use super::{config_of, connect_as, issue};
use crate::operator::{Operator, connect};
use crate::shell::{DSM, Shell};
use crate::support::{Result, assert_fails, dial_as, kill_all, next_event, start_all};

async fn assert_shut_out(cluster: &Operator, bundle: &str) -> Result {
    assert_fails!(Client::connect(config_of(cluster, bundle)?).await, Denied, "has been revoked");
    Ok(())
}

/// Starts the cluster afresh with the same certificates, as after the loss of every disk.
async fn found_again(cluster: &Operator) -> Result {
    for node in cluster.nodes() {
        cluster.wipe(node).await?;
    }
    start_all(cluster).await?;
    cluster.serving().await?;
    Ok(())
}

#[tokio::test]
async fn a_revoked_client_s_connections_watches_waits_locks_and_cached_reads_end() -> Result {
    let cluster = Operator::of(3).await?;
    cluster.ok("group add").await;
    issue(&cluster, "leaked", "--allow team-*").await;
    issue(&cluster, "fellow", "--allow team-*").await;
    let leaked = connect_as(&cluster, "leaked").await?;
    let mut regions = Vec::new();
    for model in [Model::Linearizable, Model::Sequential, Model::Causal, Model::Abd] {
        let region =
            leaked.region(&format!("team-{model}")).size(4096).model(model).create().await?;
        let hits = leaked.stats().hits;
        let is_cached = async || region.load::<u64>(0).await.is_ok() && leaked.stats().hits > hits;
        if model != Model::Abd {
            eventually("a cache hit", is_cached).await?;
        }
        regions.push(region);
    }
    let map = leaked.map::<i64>("team-map").create().await?;
    let mut watch = map.watch("");
    next_event(&mut watch).await?;
    let guard = regions[0].acquire("lock").await?;
    // These take no hint from any other connection, as the client would.
    let files = files_of(&cluster.shell.path("leaked/client.toml"))?;
    let mut connections = Vec::new();
    for (node, group) in
        cluster.nodes().into_iter().flat_map(|node| [0, 1].map(|it| (node, GroupId(it))))
    {
        connections.push(dial_as(&cluster, node, group, &files).await?);
    }

    let waits = async { tokio::join!(watch.next(), regions[0].wait_while(0, 0)) };
    let (ended, _) = tokio::join!(timeout(PATIENCE, waits), cluster.ok("certs revoke leaked"));
    let (event, word) = ended?;
    assert_fails!(event.unwrap(), Denied, "\"leaked\" has been revoked");
    assert_fails!(word, Denied, "revoked");
    assert!(watch.next().await.is_none());
    for region in &regions {
        assert_fails!(region.load::<u64>(0).await, Denied, "revoked");
    }
    timeout(PATIENCE, guard.lost()).await?;
    assert_fails!(guard.release().await, LockLost, "has been revoked");
    for connection in connections {
        let why = DialError::from(timeout(PATIENCE, connection.closed()).await?);
        assert!(matches!(why, DialError::Revoked(_)), "{why}");
    }
    assert_shut_out(&cluster, "leaked").await?;

    let fellow = connect_as(&cluster, "fellow").await?.region("team-linearizable").open().await?;
    timeout(PATIENCE, fellow.acquire("lock")).await??.release().await?;
    Ok(())
}

#[tokio::test]
async fn a_revoked_holder_stays_out_after_a_restart_a_rotation_and_a_restore() -> Result {
    let cluster = Operator::with(Cluster::builder(DSM)).await?;
    cluster.ok("certs issue --role admin --name alice alice").await;
    for name in ["first", "second"] {
        issue(&cluster, name, "").await;
    }
    cluster.ok("region create data --size 8").await;
    cluster.ok("backup before").await;
    cluster.ok("certs revoke first").await;
    // The cluster's folder does not hear of this one.
    cluster.ok("certs revoke second --force --dir alice").await;
    cluster.ok("backup after").await;

    // Each node must know by itself, with no leader to tell it.
    kill_all(&cluster).await?;
    for node in cluster.nodes() {
        cluster.start(node).await?;
        assert_shut_out(&cluster, "second").await?;
        cluster.kill(node).await?;
    }
    let data = cluster.folder().data_dir(Node(1));
    cluster.ok(&format!("backup rescued --data-dir {}", data.display())).await;
    start_all(&cluster).await?;
    cluster.serving().await?;

    for rotation in ["certs rotate", "certs rotate --ca"] {
        cluster.ok(&format!("{rotation} --bundle first --bundle second")).await;
        assert_shut_out(&cluster, "first").await?;
    }
    cluster
        .run("certs issue --role client --name first again")
        .await
        .fails(2, &["revoked for good"]);

    for (backup, holders) in
        [("before", &["first"][..]), ("after", &["first", "second"]), ("rescued", &["second"])]
    {
        found_again(&cluster).await?;
        cluster.run("certs list").await.exits(0).says(&["\"first\" was revoked from this folder"]);
        fs::write(
            cluster.folder().path().join("revoked.toml"),
            "names = [ 'first' ] # leaked\r\n",
        )?;
        cluster.ok(&format!("restore {backup}")).await;
        for holder in holders {
            assert_shut_out(&cluster, holder).await?;
        }
        cluster.ok("read data 0 --u64").await;
    }
    Ok(())
}

/// The two nodes that run are too few to elect a leader, who would bring the late one's log up to date.
#[tokio::test]
async fn a_node_that_was_down_learns_of_a_revocation_from_any_peer() -> Result {
    let cluster = Operator::of(5).await?;
    issue(&cluster, "leaked", "").await;
    cluster.kill(Node(5)).await?;
    cluster.run("certs revoke leaked").await.exits(0).says(&["\"n5\" has not confirmed"]);
    for node in [2, 3, 4] {
        cluster.kill(Node(node)).await?;
    }
    cluster.start(Node(5)).await?;
    let text = fs::read_to_string(cluster.shell.path("leaked/client.toml"))?;
    let only_n5: Vec<&str> =
        text.lines().filter(|line| !line.starts_with('n') || line.starts_with("n5")).collect();
    cluster.shell.put("leaked/client.toml", only_n5.join("\n"));
    let config = config_of(&cluster, "leaked")?;
    let is_shut_out =
        async || matches!(Client::connect(config.clone()).await, Err(Error::Denied { .. }));
    Ok(eventually("the late node to refuse the holder", is_shut_out).await?)
}

#[tokio::test]
async fn a_node_that_is_cut_off_from_the_leader_alone_learns_of_a_revocation() -> Result {
    let cluster = Operator::with(Cluster::builder(DSM).proxied()).await?;
    issue(&cluster, "leaked", "").await;
    let leader = cluster.leader().await?;
    let lagging = Node(leader.0 % 3 + 1);
    let files = files_of(&cluster.shell.path("leaked/client.toml"))?;
    let connection = dial_as(&cluster, lagging, GroupId::HOME, &files).await?;
    cluster.proxy().cut(leader, lagging);
    cluster.proxy().cut(lagging, leader);
    cluster.shell.run("certs revoke leaked --timeout 10s").await.exits(0);
    let why = DialError::from(timeout(PATIENCE, connection.closed()).await?);
    assert!(matches!(why, DialError::Revoked(_)), "{why}");
    Ok(())
}

#[tokio::test]
async fn a_folder_that_another_admin_has_revoked_gets_back_in_by_repeating_that() -> Result {
    let cluster = Operator::of(1).await?;
    cluster.ok("certs issue --role admin --name alice alice").await;
    cluster.ok("certs revoke --force admin --dir alice").await;
    cluster.run("backup saved").await.fails(2, &["has been revoked"]);
    cluster.run("certs revoke admin").await.exits(0).says(&["\"admin-2\""]);
    cluster.ok("backup saved").await;
    Ok(())
}

#[tokio::test]
async fn revoking_the_folder_s_own_names_shuts_out_their_copies_and_not_the_folder() -> Result {
    let cluster = Operator::of(1).await?;
    cluster.ok("certs issue --role client copy").await;
    cluster.ok("certs issue --role admin copy").await;
    let program = connect(&cluster).await?;
    cluster.run("certs revoke admin --dir copy").await.fails(2, &["cannot revoke itself"]);

    cluster.run("certs revoke client admin").await.exits(0).says(&["\"client-2\"", "\"admin-2\""]);
    for line in ["region list", "backup stolen"] {
        cluster.run(&format!("{line} --dir copy")).await.fails(2, &["has been revoked"]);
    }
    eventually("the program to be told", async || {
        matches!(program.regions().await, Err(Error::Denied { .. }))
    })
    .await?;
    cluster.ok("region create after --size 8").await;
    cluster.ok("backup saved").await;

    // A new cluster's folder starts with the very names that the backup revokes.
    let other = Operator::of(1).await?;
    other.ok(&format!("restore {}", cluster.shell.path("saved").display())).await;
    other.ok("read after 0 --u64").await;
    other.ok("backup again").await;
    Ok(())
}

#[tokio::test]
async fn the_bundles_that_a_folder_keeps_give_up_a_revoked_name_with_it() -> Result {
    let shell = Shell::new();
    shell.ok("cluster init a=127.0.0.1:1 --dir cluster").await;
    Folder::at(&shell.path("cluster"))?
        .step_aside(&["admin".parse()?, "client".parse()?].into())?;
    for (bundle, names) in [("admin", &["admin-2", "admin-2"][..]), ("client", &["client-2"])] {
        let certificates = Folder::at(&shell.path("cluster").join(bundle))?.certificates()?;
        assert_eq!(Vec::from_iter(certificates.iter().map(|it| it.holder.name.as_str())), names);
    }
    Ok(())
}

#[tokio::test]
async fn a_misspelt_name_a_node_and_a_caller_that_is_no_admin_revoke_nothing() -> Result {
    let cluster = Operator::of(1).await?;
    issue(&cluster, "billing", "").await;
    issue(&cluster, "plain", "").await;
    fs::copy(cluster.shell.path("billing/client.toml"), cluster.shell.path("billing/admin.toml"))?;
    for (line, words) in [
        ("certs revoke billing biling", "no record of \"biling\""),
        ("certs revoke n1", "is a node"),
        ("certs revoke billing --dir plain", "admin.toml"),
        ("certs issue --role client new --dir plain", "cluster's own folder"),
        ("certs revoke --force client --dir billing", "role client"),
    ] {
        cluster.run(line).await.fails(2, &[words]);
    }
    assert!(!cluster.ok("certs list").await.contains("revoked"));

    cluster.kill(Node(1)).await?;
    let key = fs::read(cluster.folder().path().join("client.key"))?;
    cluster.shell.run("certs revoke client --timeout 0.2").await.fails(3, &[]);
    assert_eq!(fs::read(cluster.folder().path().join("client.key"))?, key);
    Ok(())
}
