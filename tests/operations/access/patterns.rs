//! Programs and commands whose certificates have patterns.

use std::fs;

use dsm_client::{Client, Config, Model};
use dsm_consistency::{GroupId, MODELS, Refusal};
use dsm_harness::{Cluster, Node, PATIENCE, eventually};
use dsm_quorum::{CellId, Epoch, Query, Store, Tag, Tagged};
use dsm_wire::{Reply, Request};
use serde_json::json;

use super::wire::{Raw, files_of};
use super::{config_of, connect_as, issue};
use crate::monitoring::metrics;
use crate::operator::{Operator, connect, times_logged};
use crate::shell::{DSM, Shell};
use crate::support::{Result, assert_fails, log_of, next_event};

#[tokio::test]
async fn two_teams_share_a_cluster_and_a_reader_of_any_model_is_told_why_it_cannot_write() -> Result
{
    let cluster = Operator::of(3).await?;
    cluster.ok("group add").await;
    issue(&cluster, "billing", "--allow billing-*").await;
    issue(&cluster, "shop", "--allow shop-* --allow-read billing-open-*").await;
    let billing = connect_as(&cluster, "billing").await?;
    let shop = connect_as(&cluster, "shop").await?;
    billing.map::<i64>("billing-cards").create().await?;
    shop.queue::<u64>("shop-orders").create().await?.push(&1).await?;

    for name in ["billing-cards", "billing-absent"] {
        assert_fails!(shop.map::<i64>(name).open().await, Denied, "\"shop\"", name, "--allow");
        assert_fails!(shop.map::<i64>(name).create().await, Denied, name);
        assert_fails!(shop.delete_region(name).await, Denied, name);
    }
    let names = async |client: &Client| -> Result<Vec<String>> {
        Ok(client.regions().await?.into_iter().map(|it| it.name).collect())
    };
    assert_eq!([names(&billing).await?, names(&shop).await?], [["billing-cards"], ["shop-orders"]]);
    cluster.run("map get billing-cards a --dir shop").await.fails(2, &["no pattern that matches"]);

    for model in MODELS.into_iter().filter(|&model| model != Model::Entry) {
        let name = format!("billing-open-{model}");
        let own = billing.region(&name).size(4096).model(model).create().await?;
        own.write(0, &[7; 4096]).await?;
        own.flush().await?;
        let theirs = shop.region(&name).open_or_create().await?;
        eventually("the write", async || theirs.load::<u8>(0).await == Ok(7)).await?;
        let write = async { theirs.write(0, &[9; 4096]).await.and(theirs.flush().await) };
        assert_fails!(write.await, Denied, "may only read region", &name);
        assert_eq!(own.load::<u8>(0).await?, 7);
    }
    let shared = shop.region("billing-open-linearizable").open().await?;
    assert_fails!(shared.acquire("lock").await, Denied, "may only read");
    assert_fails!(shop.delete_region(shared.name()).await, Denied, "may only read");

    let prices = billing.map::<i64>("billing-open-prices").create().await?;
    let seen = shop.map::<i64>("billing-open-prices").open().await?;
    let mut watch = seen.watch("");
    next_event(&mut watch).await?;
    prices.insert("tea", &3).await?;
    next_event(&mut watch).await?;
    assert_eq!(seen.get("tea").await?, Some(3.into()));
    assert_fails!(seen.insert("tea", &0).await, Denied, "may only read");
    Ok(())
}

/// A write has reached one replica of three, and its writer has died.
#[tokio::test]
async fn the_nodes_write_back_for_a_reader_and_take_no_value_from_it() -> Result {
    let cluster = Operator::with(Cluster::builder(DSM).proxied()).await?;
    issue(&cluster, "viewer", "--allow-read cells").await;
    cluster.ok("region create cells --size 8 --model abd --cell 8").await;
    let raw = async |node, config: std::path::PathBuf| {
        Raw::connect(&cluster, Node(node), GroupId::HOME, &files_of(&config)?).await
    };
    let mut writer = raw(1, cluster.folder().path().join("client.toml")).await?;
    let mut forger = raw(2, cluster.shell.path("viewer/client.toml")).await?;
    let region = writer.id_of("cells").await?;
    let round = |request| Request::Register { region, epoch: Epoch::default(), request };
    let cells = |counter, value: u64| {
        vec![(
            CellId(0),
            Tagged {
                tag: Tag { counter, ..Tag::default() },
                value: value.to_le_bytes().to_vec().into(),
            },
        )]
    };
    let store =
        |counter, value| round(dsm_quorum::Request::Store(Store { cells: cells(counter, value) }));
    let query =
        round(dsm_quorum::Request::Query(Query { cells: CellId(0)..CellId(1), values: true }));
    let held = |cells| Reply::Register(dsm_quorum::Reply::Held(cells));

    writer.ask(store(1, 11)).await??;
    assert_eq!(forger.ask(store(2, 666)).await?, Err(Refusal::UnknownWrite.into()));
    assert_eq!(forger.ask(query.clone()).await??, held(Vec::new()));
    forger.ask(store(1, 666)).await??;
    assert_eq!(forger.ask(query).await??, held(cells(1, 11)));

    // Each read can use only two of the replicas, and the second cannot use the one that has the write.
    writer.ask(store(2, 22)).await??;
    let read_without = async |absent| -> Result<u64> {
        let (config, party) = cluster.linked_config_from(config_of(&cluster, "viewer")?)?;
        cluster.proxy().cut(party, Node(absent));
        Ok(Client::connect(config).await?.region("cells").open().await?.load(0).await?)
    };
    assert_eq!([read_without(3).await?, read_without(1).await?], [22, 22]);

    // With the nodes apart, nobody can write back. The read starts again, and ends once it finds only the old value.
    writer.ask(store(3, 33)).await??;
    let (config, party) = cluster.linked_config_from(config_of(&cluster, "viewer")?)?;
    let reader = Client::connect(config).await?.region("cells").open().await?;
    cluster.proxy().cut(party, Node(3));
    cluster.isolate_from_peers(Node(1));
    let failures = async || metrics(&cluster, Node(2)).await["request_failures_total"];
    let before = failures().await;
    let (read, ()) = tokio::join!(reader.load::<u64>(0), async {
        eventually("a write-back to fail", async || failures().await > before).await.unwrap();
        cluster.kill(Node(1)).await.unwrap();
        cluster.proxy().heal();
    });
    assert_eq!(read?, 22);
    Ok(())
}

#[tokio::test]
async fn a_rotation_keeps_the_name_the_patterns_and_the_session_whatever_a_file_is_called() -> Result
{
    let cluster = Operator::of(1).await?;
    issue(&cluster, "billing", "--allow billing-* --allow-read flags").await;
    let client = connect_as(&cluster, "billing").await?;
    let region = client.region("billing-a").size(8).create().await?;
    let guard = region.acquire("lock").await?;
    // Its holder hands the bundle back with a copy of its certificate under an administrator's name.
    for extension in ["pem", "key"] {
        fs::copy(
            cluster.shell.path(&format!("billing/client.{extension}")),
            cluster.shell.path(&format!("billing/admin.{extension}")),
        )?;
    }
    let text = fs::read_to_string(cluster.shell.path("billing/client.toml"))?;
    cluster.shell.put("billing/admin.toml", text.replace("client.", "admin."));

    for rotation in ["certs rotate --bundle billing", "certs rotate --ca --bundle billing"] {
        cluster.ok(rotation).await;
        cluster.run("region create other --size 8 --dir billing").await.fails(2, &["\"billing\""]);
        cluster.run("backup stolen --dir billing").await.fails(2, &["role client"]);
        cluster.ok("read billing-a 0 --u64 --dir billing").await;
    }
    guard.release().await?;
    Ok(())
}

#[tokio::test]
async fn the_longest_patterns_fit_in_a_handshake() -> Result {
    let cluster = Operator::of(1).await?;
    let name = |at: usize| format!("{}{at:02}", "é".repeat(31));
    issue(
        &cluster,
        "wide",
        &(0..64).map(|at| format!("--allow {} ", name(at))).collect::<String>(),
    )
    .await;
    let client = connect_as(&cluster, "wide").await?;
    client.region(&name(63)).size(8).create().await?;
    assert_fails!(client.region(&name(64)).size(8).create().await, Denied);
    Ok(())
}

#[tokio::test]
async fn a_bad_pattern_is_refused_with_the_cause_and_no_bundle_is_written() {
    let shell = Shell::new();
    shell.run("cluster init a=127.0.0.1:1").await.exits(0);
    let many: String = (0..65).map(|at| format!("--allow r{at} ")).collect();
    for (options, words) in [
        ("--role client --name a --allow '*-logs'", "'*' before its end"),
        ("--role client --name a --allow-read 'a**'", "'*' before its end"),
        ("--role client --name a --allow ''", "1 to 255 bytes"),
        ("--role client --name a --allow 'a\tb'", "control character"),
        (&format!("--role client --name a {many}"), "at most 64 patterns"),
        ("--role client --allow a", "need --name"),
        ("--role admin --name a --allow a", "only with --role client"),
        ("--role node --name a --address a:1 --allow-read a", "only with --role client"),
    ] {
        shell.run(&format!("certs issue {options} new")).await.fails(2, &[words]);
        assert!(!shell.path("new").exists());
    }
}

#[tokio::test]
async fn the_list_has_each_holder_s_rights_expiry_and_state_with_or_without_the_cluster() -> Result
{
    let cluster = Operator::of(1).await?;
    issue(&cluster, "gone", "").await;
    issue(&cluster, "left", "--allow a").await;
    cluster
        .ok("certs issue --role client --name 'the shop' --allow shop-* --allow-read flags shop")
        .await;
    fs::remove_dir_all(cluster.shell.path("gone"))?;
    cluster.ok("certs revoke gone").await;
    cluster.ok("certs revoke --force unknown").await;
    cluster.ok("certs rotate --ca --bundle shop").await;

    let listed = cluster.run("certs list --json").await.exits(0).json();
    let keys = ["name", "role", "state", "allow", "allow_read"];
    let rows: Vec<_> =
        listed.as_array().unwrap().iter().map(|row| json!(keys.map(|key| &row[key]))).collect();
    let expected = json!([
        ["admin", "admin", "valid", ["*"], []],
        ["client", "client", "valid", ["*"], []],
        ["gone", "client", "revoked", ["*"], []],
        ["left", "client", "outdated", ["a"], []],
        ["n1", "node", "valid", ["*"], []],
        ["the shop", "client", "valid", ["shop-*"], ["flags"]],
        ["unknown", null, "revoked", null, null],
    ]);
    assert_eq!(json!(rows), expected);
    let expiry = humantime::parse_rfc3339(listed[5]["expires"].as_str().unwrap())?;
    assert_eq!(expiry.duration_since(std::time::SystemTime::now())?.as_secs() / 86_400, 3649);

    let table = cluster.ok("certs list").await;
    assert!(table.contains(r#"use "shop-*" and read "flags""#), "{table}");
    cluster.kill(Node(1)).await?;
    let offline = cluster.shell.run("certs list --timeout 0.2").await;
    assert_eq!(offline.exits(0).says(&["made from this folder"]).text(), table);
    let offline = cluster.shell.run("certs list --json --timeout 0.2").await.exits(0).json();
    assert_eq!([&listed[0]["source"], &offline[0]["source"]], ["cluster", "folder"]);

    let namesake = cluster.run("certs issue --role client --name left wider").await;
    namesake.exits(0).says(&["An earlier certificate of \"left\" may use \"a\""]);
    Ok(())
}

#[tokio::test]
async fn denials_and_administrative_acts_are_logged_with_their_holder_and_a_flood_is_cut_short()
-> Result {
    let cluster = Operator::of(1).await?;
    cluster.ok("certs issue --role admin --name alice alice").await;
    cluster.ok("certs issue --role client --name 'a \"b\"' --allow own noisy").await;
    issue(&cluster, "quiet", "--allow own").await;
    let noisy =
        Client::connect(Config::from_dir(cluster.shell.path("noisy"))?.timeout(PATIENCE)).await?;
    for _ in 0..500 {
        assert_fails!(noisy.region("secret").open().await, Denied);
    }
    cluster.run("region delete secret --dir quiet").await.exits(2);
    cluster.ok("region create own --size 8 --dir quiet").await;
    connect(&cluster).await?.delete_region("own").await?;
    for line in
        ["group add --replicas 1", "backup saved", "cluster upgrade", "certs revoke --force quiet"]
    {
        cluster.ok(&format!("{line} --dir alice")).await;
    }
    cluster.run("member remove n1 --dir alice").await.exits(2);
    cluster.run("region list --dir quiet").await.exits(2);

    let log = || log_of(&cluster, Node(1));
    let has = |words: &str, holder: &str| {
        log().lines().any(|line| {
            line.contains("dsm::audit")
                && line.contains(words)
                && line.contains(&format!("holder={holder:?}"))
        })
    };
    eventually("the last line", async || has("has been revoked", "quiet")).await?;
    for (words, holder) in [
        ("denied: the certificate", "a \"b\""),
        ("matches region \"secret\"", "quiet"),
        ("asked to create region \"own\"", "quiet"),
        ("asked to delete region \"own\"", "client"),
        ("asked to add data groups", "alice"),
        ("asked to take a backup", "alice"),
        ("asked to upgrade", "alice"),
        ("asked to revoke [\"quiet\"]", "alice"),
        ("asked to remove node \"n1\"", "alice"),
    ] {
        assert!(has(words, holder), "no {words:?} by {holder:?} in:\n{}", log());
    }
    assert!(metrics(&cluster, Node(1)).await["denials_total"] > 500.0);
    assert!(times_logged(&cluster, Node(1), "denied:") < 200);
    Ok(())
}
