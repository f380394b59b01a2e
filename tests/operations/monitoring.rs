//! Metrics, health, readiness and logs, as a monitoring system sees them.

use std::collections::BTreeMap;

use dsm_client::Model::Linearizable;
use dsm_harness::{Cluster, Node, eventually};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::operator::Operator;
use crate::support::{Result, User};

pub async fn ask(cluster: &Cluster, node: Node, request: &str) -> Result<String> {
    let address = cluster.folder().node_config(node)?.monitoring_address();
    assert!(address.ip().is_loopback());
    let (mut stream, mut answer) = (TcpStream::connect(address).await?, String::new());
    stream.write_all(format!("{request}\r\n\r\n").as_bytes()).await?;
    stream.read_to_string(&mut answer).await?;
    Ok(answer)
}

/// The status line and the body of the answer to `/ready`.
pub async fn readiness(cluster: &Cluster, node: Node) -> String {
    let answer = ask(cluster, node, "GET /ready HTTP/1.1").await.unwrap();
    format!("{} {}", answer.lines().next().unwrap(), answer.lines().last().unwrap())
}

pub async fn metrics(cluster: &Cluster, node: Node) -> BTreeMap<String, f64> {
    let answer = ask(cluster, node, "GET /metrics HTTP/1.1").await.unwrap();
    assert!(answer.ends_with("# EOF\n"), "{answer}");
    let series = answer.lines().filter_map(|line| line.strip_prefix("dsm_")?.rsplit_once(' '));
    series.map(|(name, value)| (name.into(), value.parse().unwrap())).collect()
}

#[tokio::test]
async fn metrics_follow_the_work_that_a_node_does() -> Result {
    let cluster = Operator::of(3).await?;
    let user = User::join(&cluster, Linearizable).await?;
    user.map(0..8).await?;
    user.caches(0).await?;
    for value in 0..20u64 {
        user.store(0, value).await?;
    }
    user.acquire("door").await?.release().await?;

    let mut all = BTreeMap::<String, f64>::new();
    for node in cluster.nodes() {
        metrics(&cluster, node)
            .await
            .into_iter()
            .for_each(|(name, value)| *all.entry(name).or_default() += value);
    }
    for (name, least) in [
        ("requests_total{kind=\"log_write\"}", 20),
        ("requests_total{kind=\"lock\"}", 2),
        ("request_duration_seconds_count{kind=\"log_write\"}", 2),
        ("sync_duration_seconds_count", 20),
        ("lock_wait_seconds_count", 1),
        ("invalidations_total", 1),
        ("leader_changes_total", 3),
        ("resident_bytes", 4096),
        ("process_resident_memory_bytes", 1 << 20),
        ("sessions", 1),
        ("connections", 1),
    ] {
        assert!(all[name] >= least.into(), "{name} in {all:#?}");
    }
    assert_eq!(all["requests_total{kind=\"gossip_write\"}"], 0.0);
    assert_eq!(all["resident_limit_bytes"], (12u64 << 30) as f64);
    Ok(())
}

#[tokio::test]
async fn losing_nodes_shows_as_lag_and_then_as_unreadiness() -> Result {
    let cluster = Operator::of(3).await?;
    let user = User::join(&cluster, Linearizable).await?;
    let has_health =
        async |word: &str| cluster.run("cluster status --json").await.json()["health"] == word;
    eventually("health", async || has_health("healthy").await).await?;
    let leader = cluster.leader().await?;
    let [first, second] = cluster.peers_of(leader)[..] else { panic!("there are three nodes") };
    let probe = async |node: Node, route: &str| {
        let file = cluster.folder().node_file(node);
        cluster.run(&format!("node --config {} --probe {route}", file.display())).await
    };
    assert_eq!(probe(leader, "ready").await.exits(0).text().trim(), "ready");

    cluster.kill(first).await?;
    for value in 0..5u64 {
        user.store(0, value).await?;
    }
    let leader = cluster.leader().await?;
    assert!(
        metrics(&cluster, leader).await[&format!("replication_lag_entries{{peer=\"{first}\"}}")]
            >= 5.0
    );
    eventually("the loss to show", async || has_health("degraded").await).await?;
    probe(first, "health").await.fails(3, &["no node answers"]);

    let last = cluster.peers_of(second).into_iter().find(|&node| node != first).unwrap();
    cluster.kill(second).await?;
    eventually("the last node to give up", async || metrics(&cluster, last).await["ready"] == 0.0)
        .await?;
    assert!(probe(last, "ready").await.exits(1).text().contains("leader"));
    probe(last, "health").await.exits(0);
    assert!(has_health("unavailable").await);
    cluster.run("cluster status").await.says(&["Start a majority", "backup --data-dir"]);
    Ok(())
}

#[tokio::test]
async fn other_requests_get_an_error_and_a_silent_client_holds_nobody_up() -> Result {
    let cluster = Operator::of(1).await?;
    let address = cluster.folder().node_config(Node(1))?.monitoring_address();
    let _silent = TcpStream::connect(address).await?;
    for (request, status) in [
        ("GET /other HTTP/1.1", "404"),
        ("POST /ready HTTP/1.1", "405"),
        ("hello", "400"),
        ("GET /health HTTP/1.1", "200"),
    ] {
        assert_eq!(ask(&cluster, Node(1), request).await?.split(' ').nth(1), Some(status));
    }
    Ok(())
}

#[tokio::test]
async fn a_chosen_port_that_is_taken_stops_the_node_with_a_line_of_json() -> Result {
    let cluster = Operator::of(1).await?;
    cluster.kill(Node(1)).await?;
    let (taken, file) =
        (TcpListener::bind("127.0.0.1:0").await?, cluster.folder().node_file(Node(1)));
    let config = std::fs::read_to_string(&file)?;
    std::fs::write(&file, format!("{config}\n[monitoring]\nlisten = '{}'\n", taken.local_addr()?))?;

    let run = cluster
        .shell
        .command(&format!("node --config {} --log-format json", file.display()))
        .output()
        .await?;
    assert_eq!(run.status.code(), Some(2));
    let line: serde_json::Value = serde_json::from_slice(&run.stderr)?;
    assert_eq!(line["level"], "ERROR");
    assert!(line["message"].as_str().unwrap().contains("monitoring.listen"), "{line}");
    Ok(())
}
