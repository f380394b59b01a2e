//! Data groups on nodes that are cut off or stalled, but not dead.

use dsm_client::internal::Backup;
use dsm_client::{Client, MAX_ACCESS};
use dsm_harness::{Cluster, Node, PATIENCE, eventually};
use dsm_wire::backup::Item;

use crate::disks::StallableCluster;
use crate::groups::groups;
use crate::operator::{Operator, connect, connect_admin, open_at};
use crate::shell::{DSM, Shell};
use crate::support::{Result, builder};

#[tokio::test]
async fn a_replica_that_was_moved_while_cut_off_hands_its_gossip_over() -> Result {
    for change in ["group move 1 n3 n4", "member remove n3"] {
        let cluster = Operator::with(Cluster::builder(DSM).nodes(4).proxied()).await?;
        cluster.ok("group add").await;
        cluster.ok("region create notes --size 8 --model causal --group 1").await;
        let stranded = Node(3);
        cluster.isolate_from_peers(stranded);
        let (local, party) = cluster.linked_config()?;
        for peer in cluster.peers_of(stranded) {
            cluster.proxy().cut(party, peer);
        }
        let writer = Client::connect(local.timeout(PATIENCE)).await?;
        writer.region("notes").open().await?.store(0, 7u64).await?;

        if change.starts_with("group") {
            cluster.ok(change).await;
        } else {
            let admin = connect_admin(&cluster).await?;
            let remove = dsm_wire::MemberChange::Remove { name: stranded.name() };
            dsm_client::internal::change_members(&admin, remove, |_| {}).await?;
        }
        cluster.proxy().heal();
        let notes = open_at(&cluster, Node(1), "notes").await?;
        eventually(&format!("the write, after {change}"), async || {
            notes.load::<u64>(0).await == Ok(7)
        })
        .await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_leader_whose_node_has_lost_the_home_group_makes_way() -> Result {
    let cluster = Operator::with(Cluster::builder(DSM).nodes(4).proxied()).await?;
    let home_leader = cluster.leader().await?;
    let hosts: Vec<String> = cluster.peers_of(home_leader).iter().map(Node::to_string).collect();
    cluster.ok(&format!("group add --nodes {}", hosts.join(","))).await;
    let leader = Node::named(groups(&cluster).await[0]["leader"].as_str().unwrap()).unwrap();
    cluster.proxy().cut(home_leader, leader);
    cluster.proxy().cut(leader, home_leader);

    let client = connect(&cluster).await?;
    for _ in 0..2 {
        client.region("new").size(8).create().await?.store(0, 1u64).await?;
        client.delete_region("new").await?;
    }
    cluster.proxy().heal();
    let has_the_lead_back = async || groups(&cluster).await[0]["leader"] == leader.to_string();
    Ok(eventually("the lead to return", has_the_lead_back).await?)
}

#[tokio::test]
async fn a_node_stops_when_asked_although_a_group_waits_for_the_disk() -> Result {
    let cluster = StallableCluster::start(builder().nodes(1)).await?;
    let shell = Shell::on(&cluster);
    shell.ok("group add --replicas 1 --count 3 --timeout 30s").await;
    for group in 1..=3 {
        shell.ok(&format!("region create r{group} --size 8 --timeout 30s")).await;
    }
    cluster.stall_disks(&[Node(1)])?;
    for group in 1..=3 {
        shell.run(&format!("write r{group} 0 --u64 1 --timeout 500ms")).await;
    }
    cluster.await_stall(Node(1)).await?;
    crate::shell::send(cluster.pid(Node(1)).unwrap().into(), rustix::process::Signal::TERM);
    eventually("the node to stop", async || cluster.exit_status(Node(1)).is_some()).await?;
    assert!(cluster.exit_status(Node(1)).unwrap().success());
    Ok(())
}

/// A part that waited for its turn would look like a reader that is too slow for the writes.
#[tokio::test]
async fn a_backup_reads_all_groups_at_once_and_restores() -> Result {
    const PIECES: u64 = 24;
    let cluster = Operator::of(1).await?;
    cluster.ok("group add --replicas 1 --count 2").await;
    let admin = connect_admin(&cluster).await?;
    for (name, byte) in [("one", 1), ("two", 2)] {
        let region = admin.region(name).size(PIECES * MAX_ACCESS as u64).create().await?;
        for piece in 0..PIECES {
            region.write(piece * MAX_ACCESS as u64, &vec![byte; MAX_ACCESS]).await?;
        }
    }
    let mut backup = Backup::start(&admin).await?;
    let mut order = Vec::new();
    loop {
        match backup.next().await? {
            Item::Data(run) => order.push(run.data[0]),
            Item::End => break,
            _ => {}
        }
    }
    order.dedup();
    assert!(order.len() > 2, "{order:?}");

    cluster.ok("backup both.dsm").await;
    let restored = Operator::of(1).await?;
    restored.ok(&format!("restore '{}'", cluster.shell.path("both.dsm").display())).await;
    for (name, byte) in [("one", 1), ("two", 2)] {
        let region = connect(&restored).await?.region(name).open().await?;
        for piece in 0..PIECES {
            assert_eq!(region.load::<u8>(piece * MAX_ACCESS as u64).await?, byte);
        }
    }
    Ok(())
}
