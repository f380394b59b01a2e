//! `dsm member`.

use std::fs;
use std::time::Duration;

use dsm_client::Model::Sequential;
use dsm_client::internal;
use dsm_harness::{ENGINES, Node, Port, eventually, read_back};
use dsm_wire::MemberChange;
use dsm_wire::config::{CLIENT_FILE, ClientConfig};
use rustix::process::Signal;

use crate::load;
use crate::operator::{Operator, connect, connect_admin, open_at};
use crate::support::{PAGE, Result, User};

/// The folder, every config file and the cluster itself must name the same nodes.
async fn agreed_nodes(cluster: &Operator) -> Result<Vec<Node>> {
    let (folder, status) = (cluster.folder(), cluster.run("cluster status --json").await.json());
    let nodes = folder.nodes()?;
    let names = || nodes.iter().map(|node| node.name());
    let shown = status["nodes"].as_array().unwrap().iter().map(|node| node["name"].as_str());
    assert!(shown.map(|name| Node::named(name?)).eq(nodes.iter().copied().map(Some)), "{status}");
    assert!(folder.listing()?.into_keys().eq(names()));
    assert!(ClientConfig::load(&folder.path().join(CLIENT_FILE))?.nodes.into_keys().eq(names()));
    for &node in &nodes {
        assert!(folder.node_config(node)?.nodes.into_keys().eq(names()));
    }
    Ok(nodes)
}

#[tokio::test]
async fn a_loaded_cluster_grows_replaces_a_wiped_node_and_shrinks_with_valid_histories() -> Result {
    let cluster = Operator::of(3).await?;
    let load = load::start(&cluster, Duration::from_secs(2)).await?;
    for model in ENGINES {
        let region = connect(&cluster).await?.region(&model.to_string()).open().await?;
        region.store(PAGE, 77u64).await?;
        region.flush().await?;
    }

    for node in ["n4", "n5"] {
        cluster.ok(&format!("member add {node}")).await;
        load.goes_on().await?;
    }
    assert_eq!(cluster.voters().await?, ["n1", "n2", "n3", "n4", "n5"]);

    cluster.wipe(Node(2)).await?;
    cluster.start(Node(2)).await?;
    cluster.ok("member replace n2").await;
    load.goes_on().await?;

    let leader = cluster.leader().await?;
    let founder = if leader == Node(1) { Node(3) } else { Node(1) };
    for node in [leader, founder] {
        cluster.ok(&format!("member remove {node}")).await;
        load.goes_on().await?;
    }
    load.finish().await?;

    cluster.ok("cluster down").await;
    cluster.ok("cluster up --detach --nodes 3").await;
    let left = agreed_nodes(&cluster).await?;
    assert!(!left.contains(&leader) && !left.contains(&founder));
    assert_eq!(cluster.voters().await?.len(), 3);
    for (node, model) in left.into_iter().flat_map(|node| ENGINES.map(|model| (node, model))) {
        let region = open_at(&cluster, node, &model.to_string()).await?;
        let has_it = async || Some(region.load::<u64>(PAGE).await.ok()? == 77);
        read_back(model, &format!("{node} to have the first write to {model}"), has_it).await?;
    }
    Ok(())
}

#[tokio::test]
async fn named_quorums_follow_a_replacement_and_forbid_a_removal() -> Result {
    let cluster = Operator::of(3).await?;
    // In both, n2 and n3 together make every quorum, and so do n1 and n3.
    let systems =
        [("weighted", "weighted:n1=1,n2=1,n3=2:read=2:write=3"), ("grid", "grid:n1,n2/n3")];
    for (name, quorums) in systems {
        cluster.ok(&format!("region create {name} --size 64 --model abd --quorum {quorums}")).await;
        cluster.ok(&format!("write {name} 8 --u64 5")).await;
    }
    cluster.run("member remove n2").await.fails(2, &["quorums of region", "replace the node"]);
    cluster.run("member add n2 --replica").await.fails(2, &["quorums of region"]);

    cluster.kill(Node(2)).await?;
    let identity = fs::read(cluster.folder().data_dir(Node(2)).join("identity"))?;
    cluster.run("member replace n2").await.exits(0).says(&["data.old-1", "started n2"]);
    assert_eq!(fs::read(cluster.folder().path().join("n2/data.old-1/identity"))?, identity);

    cluster.kill(Node(1)).await?;
    for (name, _) in systems {
        assert_eq!(cluster.ok(&format!("read {name} 8 --u64")).await, "5\n");
        cluster.ok(&format!("write {name} 8 --u64 6")).await;
    }
    Ok(())
}

#[tokio::test]
async fn a_replica_serves_a_mirror_and_counts_in_no_quorum_until_it_is_promoted() -> Result {
    let cluster = Operator::of(1).await?;
    let writer = User::join_at(&cluster, Sequential, Node(1)).await?;
    writer.store(0, 1u64).await?;
    cluster.run("member add n2 --replica").await.exits(0).says(&["n2 (replica)"]);

    let reader = User::join_at(&cluster, Sequential, Node(2)).await?;
    assert_eq!(reader.caches(0).await?, 1);
    writer.store(0, 2u64).await?;
    reader.sees(0, 2).await?;
    assert_eq!(cluster.voters().await?, ["n1"]);

    cluster.kill(Node(2)).await?;
    writer.store(0, 3u64).await?;
    cluster.ok("member add n2").await;
    assert_eq!(cluster.voters().await?, ["n1", "n2"]);
    reader.sees(0, 3).await
}

#[tokio::test]
async fn a_command_that_was_killed_midway_can_be_run_again() -> Result {
    let cluster = Operator::of(3).await?;
    let interrupt = async |line: &str, step: &str| {
        let mut first = cluster.shell.spawn(&format!("{line} --timeout 30"));
        first.says(step).await;
        first.signal(Signal::KILL);
        first.finish().await;
        cluster.ok(line).await;
    };
    interrupt("member add n4", "wrote").await;

    cluster.kill(Node(3)).await?;
    fs::remove_dir_all(cluster.folder().path().join("n3"))?;
    interrupt("member replace n3", "wrote").await;
    let successor = cluster.pid(Node(3));
    cluster.run("member replace n3").await.exits(0).says(&["keeps its data"]);
    assert_eq!(cluster.pid(Node(3)), successor);

    // The cluster has dropped the node, and the command got no further.
    let admin = connect_admin(&cluster).await?;
    let remove = MemberChange::Remove { name: Node(1).name() };
    internal::change_members(&admin, remove, |_| ()).await?;
    cluster.run("member remove n1").await.exits(0).says(&["n1.removed-1"]);
    assert!(cluster.folder().path().join("n1.removed-1/data/identity").exists());
    assert_eq!(agreed_nodes(&cluster).await?, [2, 3, 4].map(Node));
    Ok(())
}

#[tokio::test]
async fn a_change_that_makes_no_sense_is_refused_and_leaves_the_folder_alone() -> Result {
    let cluster = Operator::of(1).await?;
    for (line, words) in [
        ("member remove n1", "no majority"),
        ("member remove n7", "no member"),
        ("member replace n7", "no member"),
        ("member add ../n2", "--address"),
        ("member add n1 --address 127.0.0.1:1", "leave out --address"),
        ("member add n2 --address nowhere", "not an address"),
    ] {
        cluster.run(line).await.fails(2, &[words]);
    }
    assert_eq!(agreed_nodes(&cluster).await?, [Node(1)]);
    Ok(())
}

#[tokio::test]
async fn a_replica_that_is_removed_as_soon_as_it_was_added_stops() -> Result {
    let cluster = Operator::of(1).await?;
    let admin = connect_admin(&cluster).await?;
    let (node, site) = cluster.add_node()?;
    cluster.start(node).await?;
    let add = MemberChange::Add { name: node.name(), address: site.address.into(), voter: false };
    for change in [add, MemberChange::Remove { name: node.name() }] {
        internal::change_members(&admin, change, |_| {}).await?;
    }
    Ok(eventually("the node to stop", async || cluster.pid(node).is_none()).await?)
}

#[tokio::test]
async fn replacing_a_live_replica_waits_for_its_successor() -> Result {
    let (cluster, port) = (Operator::of(1).await?, Port::reserve()?);
    let (name, address) = (Node(2).name(), port.address());
    cluster.ok("member add n2 --replica").await;
    cluster.ok(&format!("certs issue --role node --name n2 --address {address} heir")).await;
    let mut heir = cluster.shell.spawn("node --config heir/node.toml");
    heir.says("started").await;

    let admin = connect_admin(&cluster).await?;
    let replace = MemberChange::Replace { name, address: Some(address.into()) };
    internal::change_members(&admin, replace, |_| {}).await?;
    let status = admin.status().await?.remove(1);
    assert!(status.ready && status.address == address.to_string(), "{status:?}");
    Ok(())
}

#[tokio::test]
async fn a_node_on_another_host_has_no_local_directory_whatever_its_name() -> Result {
    let (cluster, port) = (Operator::of(1).await?, Port::reserve()?);
    let address = port.address();
    cluster.ok(&format!("certs issue --role node --name n2 --address {address} far")).await;
    let mut far = cluster.shell.spawn("node --config far/node.toml");
    far.says("started").await;
    cluster.ok(&format!("member add n2 --address {address}")).await;
    let status = cluster.ok("cluster status --json").await;
    assert!(status.contains("n1/data") && !status.contains("n2/data"), "{status}");
    Ok(())
}

#[tokio::test]
async fn a_replacement_that_is_refused_gives_the_node_its_data_back() -> Result {
    let cluster = Operator::of(3).await?;
    cluster.ok("region create tiles --size 64 --model abd --quorum grid:n1,n2/n3").await;
    cluster.ok("write tiles 8 --u64 5").await;
    cluster.kill(Node(3)).await?;
    cluster.run("member replace n3").await.fails(2, &["could not be moved", "has its data back"]);

    cluster.start(Node(3)).await?;
    assert_eq!(cluster.ok("read tiles 8 --u64").await, "5\n");
    Ok(())
}

#[tokio::test]
async fn a_replacement_whose_node_does_not_start_gives_it_its_data_back() -> Result {
    let cluster = Operator::of(3).await?;
    let (file, data) = (cluster.folder().node_file(Node(3)), cluster.folder().data_dir(Node(3)));
    cluster.kill(Node(3)).await?;
    cluster.leader_other_than(Node(3)).await?;
    let identity = fs::read(data.join("identity"))?;
    fs::write(&file, format!("misspelt = 1\n{}", fs::read_to_string(&file)?))?;

    cluster.run("member replace n3").await.fails(2, &["misspelt", "has its data back"]);
    assert_eq!(fs::read(data.join("identity"))?, identity);
    Ok(())
}
