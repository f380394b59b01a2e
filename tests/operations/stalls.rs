//! Disks that stall while Raft waits for them. A node recovers from a stall with no restart.

use std::time::Duration;

use dsm_client::Model::{Causal, Sequential};
use dsm_consistency::{NodeId, Term};
use dsm_harness::{CheckedLoad, Cluster, Node, PATIENCE, eventually, wait_for};
use dsm_wire::raft::{self, Append, Vote};
use dsm_wire::{
    CallId, Credentials, EndpointKeys, Envelope, Failure, Hello, Host, Inbox, Introduction, Outbox,
    Request, Response, StreamKind, runs,
};
use tokio::time::{Instant, sleep, timeout};

use crate::disks::StallableCluster;
use crate::load;
use crate::monitoring::{ask, readiness};
use crate::operator::{status_says, times_logged};
use crate::support::{PAGE, Result, User, builder, fill_log, log_of, small_log, status_of};

/// Raft's timer would tick some 1,500 times in this while, and a core that was silent for as long with
/// no disk to wait for would fail `/health`.
const STALL: Duration = Duration::from_secs(15);
const CALL_TIMEOUT: Duration = Duration::from_secs(1);

async fn passes(cluster: &Cluster, node: Node, route: &str) -> bool {
    let answer = ask(cluster, node, &format!("GET {route} HTTP/1.1")).await.unwrap();
    answer.starts_with("HTTP/1.1 200")
}

/// Lets a stall run its course. A liveness probe must find no reason to restart any node meanwhile.
async fn sit_out_stall(cluster: &Cluster) {
    let end = Instant::now() + STALL;
    while Instant::now() < end {
        for node in cluster.nodes() {
            assert!(passes(cluster, node, "/health").await, "{node} fails /health");
        }
        sleep(Duration::from_millis(250)).await;
    }
}

/// Every node must apply a new write, and the load must go on and have kept its promises.
async fn assert_recovers(cluster: &Cluster, load: CheckedLoad) -> Result {
    cluster.leader().await?;
    load.goes_on().await?;
    User::join(cluster, Sequential).await?.store(0, 7u64).await?;
    let written = cluster.status().await?.iter().map(|node| node.applied).max();
    let have_caught_up = async || {
        let nodes = cluster.status().await;
        nodes.is_ok_and(|nodes| nodes.iter().all(|it| it.ready && Some(it.applied) >= written))
    };
    eventually("every node to catch up", have_caught_up).await?;
    for node in cluster.nodes() {
        assert!(passes(cluster, node, "/health").await, "{node} fails /health");
    }
    load.finish().await?;
    Ok(())
}

/// Opens a stream of calls to a node, as a peer with this id would.
async fn call_as_peer(
    cluster: &Cluster,
    node: Node,
    id: NodeId,
) -> Result<(Outbox, Inbox<Response>)> {
    let config = cluster.folder().node_config(node)?;
    let tls = dsm_wire::client_config(&Host::real(), &Credentials::load(&config.tls)?)?;
    let host = Host::real();
    let keys = EndpointKeys::generate(&host);
    let endpoint = dsm_wire::endpoint(&host, ([127, 0, 0, 1], 0).into(), &keys, None).await?;
    let address = config.nodes[&config.name].as_str();
    let dial = async |hello: &Hello| {
        let attempt = async || dsm_wire::dial(&host, &endpoint, &tls, address, hello).await.ok();
        wait_for("the node to answer", attempt).await
    };
    let (_, welcome) = dial(&Hello::default()).await?;
    let from = Introduction { node: id, address: endpoint.local_addr()?.to_string() };
    let hello = Hello { cluster: welcome.cluster, node: None, from: Some(from) };
    let (connection, _) = dial(&hello).await?;
    let (meeting, mut theirs) =
        dsm_wire::open_stream::<runs::Message>(&connection, &StreamKind::Runs).await?;
    meeting.send(&runs::Message::Hello(runs::Run { number: 1, id: 1 }));
    meeting.send(&runs::Message::Challenge(runs::Challenge { seen: None, has_twin: false }));
    meeting.send(&runs::Message::Passed);
    meeting.send(&runs::Message::Revoked(Default::default()));
    // The node keeps the connection for as long as this stream lasts.
    tokio::spawn(async move {
        while theirs.next().await.is_ok() {}
        drop(meeting);
    });
    Ok(dsm_wire::open_stream(&connection, &StreamKind::Calls).await?)
}

#[tokio::test]
async fn a_cluster_recovers_after_every_disk_stalls_amid_an_election() -> Result {
    let cluster = StallableCluster::start(builder()).await?;
    let load = load::start(&cluster, CALL_TIMEOUT).await?;
    let leader = cluster.leader().await?;
    cluster.stall_disks(&cluster.nodes())?;
    cluster.isolate_from_peers(leader);
    sit_out_stall(&cluster).await;
    for node in cluster.nodes() {
        let is_unready = async || !passes(&cluster, node, "/ready").await;
        eventually(&format!("{node} to fail /ready"), is_unready).await?;
    }

    cluster.proxy().heal();
    cluster.resume_disks(&cluster.nodes()).await?;
    assert_recovers(&cluster, load).await?;

    // Their timers run again, so the others can replace a leader.
    let leader = cluster.leader().await?;
    cluster.kill(leader).await?;
    cluster.leader_other_than(leader).await?;
    Ok(())
}

#[tokio::test]
async fn a_follower_recovers_after_its_disk_stalls_amid_an_election() -> Result {
    let cluster = StallableCluster::start(builder()).await?;
    let load = load::start(&cluster, CALL_TIMEOUT).await?;
    let leader = cluster.leader().await?;
    let follower = cluster.peers_of(leader)[0];
    cluster.stall_disks(&[follower])?;
    cluster.isolate_from_peers(leader);
    sit_out_stall(&cluster).await;

    cluster.proxy().heal();
    cluster.resume_disks(&[follower]).await?;
    assert_recovers(&cluster, load).await
}

#[tokio::test]
async fn a_leader_that_is_deposed_while_its_disk_stalls_holds_nobody_up_and_recovers() -> Result {
    let cluster = StallableCluster::start(builder()).await?;
    let load = load::start(&cluster, CALL_TIMEOUT).await?;
    let deposed = cluster.leader().await?;
    cluster.stall_disks(&[deposed])?;
    cluster.isolate_from_peers(deposed);
    let successor = cluster.leader_other_than(deposed).await?;
    // It now hears of the new term, and cannot save it.
    cluster.proxy().heal();
    sit_out_stall(&cluster).await;
    User::join_at(&cluster, Sequential, successor).await?.store(0, 1u64).await?;

    cluster.resume_disks(&[deposed]).await?;
    assert_recovers(&cluster, load).await
}

#[tokio::test]
async fn a_follower_recovers_after_its_disk_stalls_as_it_installs_a_snapshot() -> Result {
    let cluster = StallableCluster::start(builder().tuning(small_log)).await?;
    let follower = cluster.peers_of(cluster.leader().await?)[0];
    cluster.kill(follower).await?;
    fill_log(&cluster).await?;
    // A node syncs as it starts, so its disk is stalled only once it runs.
    cluster.isolate_from_peers(follower);
    cluster.start(follower).await?;
    status_of(&cluster, follower).await?;
    cluster.stall_disks(&[follower])?;
    let load = load::start(&cluster, CALL_TIMEOUT).await?;
    cluster.proxy().heal();
    sit_out_stall(&cluster).await;

    cluster.resume_disks(&[follower]).await?;
    assert_recovers(&cluster, load).await?;
    let log = log_of(&cluster, follower);
    assert!(log.contains("installing a snapshot"), "{log}");
    Ok(())
}

#[tokio::test]
async fn a_node_whose_syncs_never_return_says_so_and_sheds_its_leadership_and_clients() -> Result {
    let cluster = StallableCluster::start(builder()).await?;
    let load = load::start(&cluster, CALL_TIMEOUT).await?;
    let stalled = cluster.leader().await?;
    let config = cluster.config()?.timeout(PATIENCE).prefer_node(stalled.to_string());
    let client = dsm_client::Client::connect(config).await?;
    let favouring = client.region("favouring").size(8).model(Causal).create().await?;
    favouring.store(0, 1u64).await?;
    favouring.flush().await?;

    cluster.stall_disks(&[stalled])?;
    status_says(&cluster, &["degraded", "its disk has stalled"]).await;
    let answer = readiness(&cluster, stalled).await;
    assert!(answer.contains("503") && answer.contains("mend the disk"), "{answer}");
    cluster.leader_other_than(stalled).await?;
    favouring.store(0, 2u64).await?;
    load.goes_on().await?;

    cluster.resume_disks(&[stalled]).await?;
    assert_recovers(&cluster, load).await
}

#[tokio::test]
async fn a_follower_whose_checkpoint_takes_seconds_needs_only_one_snapshot() -> Result {
    let cluster = StallableCluster::start(builder().tuning(small_log)).await?;
    let leader = cluster.leader().await?;
    let follower = cluster.peers_of(leader)[0];
    let user = User::join(&cluster, Sequential).await?;
    cluster.kill(follower).await?;
    fill_log(&cluster).await?;
    cluster.isolate_from_peers(follower);
    cluster.start(follower).await?;
    status_of(&cluster, follower).await?;
    cluster.stall_drafts(follower)?;
    cluster.proxy().heal();
    let snapshots = || times_logged(&cluster, follower, "installing a snapshot");
    eventually("a snapshot", async || snapshots() > 0).await?;

    // Four times the log's budget is written meanwhile.
    for round in 1..=64 {
        user.write(0, &[round; PAGE as usize]).await?;
        sleep(Duration::from_millis(90)).await;
    }
    cluster.resume_disks(&[follower]).await?;
    let last = u64::from_le_bytes([64; 8]);
    User::join_at(&cluster, Sequential, follower).await?.sees(0, last).await?;
    assert_eq!(snapshots(), 1);
    Ok(())
}

#[tokio::test]
async fn a_failed_sync_and_then_a_reboot_lose_no_acknowledged_write() -> Result {
    let cluster = StallableCluster::start(builder().nodes(1)).await?;
    let node = Node(1);
    let user = User::join(&cluster, Sequential).await?;
    cluster.keep_journal(node)?;
    user.store(0, 1u64).await?;
    cluster.fail_next_sync(node)?;
    user.impatient(&user).await?.store(8, 2u64).await.unwrap_err();
    eventually("the node to stop", async || cluster.exit_status(node).is_some()).await?;

    cluster.start(node).await?;
    user.store(0, 3u64).await?;
    assert!(cluster.reboot(node).await? > 0, "the sync dropped nothing");
    cluster.start(node).await?;
    cluster.serving().await?;
    assert_eq!(User::join(&cluster, Sequential).await?.word(0).await?, 3);
    Ok(())
}

#[tokio::test]
async fn heartbeats_do_not_pile_up_at_a_node_whose_disk_stalls() -> Result {
    const HEARTBEATS: u64 = 1000;
    let cluster = StallableCluster::start(builder().nodes(1)).await?;
    let node = Node(1);
    let vote = Vote { term: Term(100), node: NodeId(7), committed: true };
    let append = Append { vote, previous: None, entries: Vec::new(), committed: None };
    let heartbeat = Request::Raft(raft::Request::Heartbeat(append));
    let (outbox, mut inbox) = call_as_peer(&cluster, node, vote.node).await?;

    // The node cannot save the new term, so it can answer none of these.
    cluster.stall_disks(&[node])?;
    for call in 1..=HEARTBEATS {
        outbox.send(&Envelope(CallId(call), heartbeat.clone()));
    }
    let refusal_of_last = Response::Reply(CallId(HEARTBEATS), Err(Failure::NoLeader));
    while timeout(PATIENCE, inbox.next()).await?? != refusal_of_last {}

    cluster.resume_disks(&[node]).await?;
    while !matches!(timeout(PATIENCE, inbox.next()).await??, Response::Reply(CallId(1), Ok(_))) {}
    User::join(&cluster, Sequential).await?.store(0, 7u64).await?;
    Ok(())
}
