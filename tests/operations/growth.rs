//! What a node that is away costs the others, and what it takes to come back.

use dsm_client::MAX_ACCESS;
use dsm_client::Model::{self, Abd, Linearizable, Sequential};
use dsm_harness::{Cluster, Node, PATIENCE, eventually, wait_for_within};
use dsm_wire::ByteSize;

use crate::operator::{connect, open_at};
use crate::support::{
    DSM, PAGE, Result, User, builder, calm, kept_logs, small_log, start_with, status_of,
};

/// What a data directory holds. Each checkpoint begins a new segment of the write-ahead log.
#[derive(Debug, Default)]
struct Files {
    checkpoint_bytes: u64,
    segments: Vec<u64>,
}

fn files_of(cluster: &Cluster, node: Node) -> Result<Files> {
    let data = cluster.folder().data_dir(node);
    let mut files =
        Files { checkpoint_bytes: data.join("checkpoint").metadata()?.len(), ..Files::default() };
    for entry in data.read_dir()? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        files.segments.extend(name.strip_prefix("wal-").and_then(|it| it.parse::<u64>().ok()));
    }
    Ok(files)
}

async fn disk_and_memory_level_off_with_a_node_down(model: Model) -> Result {
    const ROUNDS: u64 = 60;
    const CYCLES: u64 = 10;
    // A session that was not freed would soon meet this limit.
    let builder = Cluster::builder(DSM).tuning(small_log).limits(|limits| limits.sessions = 16);
    let cluster = start_with(builder).await?;
    let (up, down) = ([Node(1), Node(2)], Node(3));
    let client = connect(&cluster).await?;
    let page = client.region("page").size(PAGE).model(model);
    let page = if model == Abd { page.cell(PAGE as u32) } else { page }.create().await?;
    client.region("locks").size(8).create().await?;
    cluster.kill(down).await?;

    let (mut round, mut cycles) = (0, 0);
    while round < ROUNDS || cycles < CYCLES {
        round += 1;
        assert!(round < 20 * ROUNDS, "only {cycles} checkpoints were written");
        let client = connect(&cluster).await?;
        client.region("locks").open().await?.acquire("turn").await?.release().await?;
        client.close().await;
        for _ in 0..6 {
            page.write(0, &[round as u8; PAGE as usize]).await?;
        }
        cycles = u64::MAX;
        for node in up {
            let files = files_of(&cluster, node)?;
            assert!(files.segments.len() <= 3 && files.checkpoint_bytes < 16 * PAGE, "{files:?}");
            cycles = cycles.min(files.segments.into_iter().max().unwrap_or(0));
        }
    }
    for node in up {
        let status = status_of(&cluster, node).await?;
        assert!(status.resident_bytes < 2 * PAGE, "{status:?}");
        let is_trimmed = async || {
            let logs = kept_logs(&client).await.unwrap_or_default();
            logs.get(&node.name()).is_some_and(|log| log.end - log.start < 2 * ROUNDS)
        };
        eventually("the log in memory to be short", is_trimmed).await?;
    }

    cluster.start(down).await?;
    cluster.kill(up[0]).await?;
    assert_eq!(open_at(&cluster, down, "page").await?.load::<u8>(0).await?, round as u8);
    Ok(())
}

#[tokio::test]
async fn overwrites_through_the_log_level_off_with_a_node_down() -> Result {
    disk_and_memory_level_off_with_a_node_down(Linearizable).await
}

#[tokio::test]
async fn overwrites_of_a_quorum_region_level_off_with_a_node_down() -> Result {
    disk_and_memory_level_off_with_a_node_down(Abd).await
}

#[tokio::test]
async fn a_node_far_behind_catches_up_over_a_slow_link_with_one_snapshot() -> Result {
    const PIECES: u64 = 48;
    const STATE: u64 = PIECES * MAX_ACCESS as u64;
    const RATE: u64 = 8 << 20;
    // While the state is on its way, the writes come to more than the log normally keeps.
    let builder = builder().tuning(calm).tuning(|tuning| tuning.log_bytes = ByteSize(2 << 20));
    let cluster = start_with(builder).await?;
    let laggard = cluster.peers_of(cluster.leader().await?)[0];
    let (writer, peers) = (User::join(&cluster, Sequential).await?, cluster.peers_of(laggard));
    cluster.kill(laggard).await?;
    for piece in 1..=PIECES {
        writer.write(piece * MAX_ACCESS as u64, &vec![piece as u8; MAX_ACCESS]).await?;
    }

    peers.iter().for_each(|&peer| cluster.proxy().throttle(peer, laggard, RATE));
    let sent =
        || peers.iter().map(|&peer| cluster.proxy().counts(peer, laggard).bytes).sum::<u64>();
    let (before, mut written) = (sent(), 0);
    cluster.start(laggard).await?;
    // The writes keep pace with the link, so that a slow machine does not change their share.
    let write_steadily = async || {
        while written < (sent() - before) / 12 {
            writer.write(0, &[1; 4 * PAGE as usize]).await.unwrap();
            written += 4 * PAGE;
        }
        let status = writer.client.status().await.ok()?;
        let is_back = status
            .iter()
            .any(|it| it.name == laggard.to_string() && it.ready && it.resident_bytes > STATE);
        is_back.then_some(())
    };
    wait_for_within(3 * PATIENCE, "the node to catch up", write_steadily).await?;

    let reader = open_at(&cluster, laggard, writer.name()).await?;
    assert_eq!(reader.load::<u8>(STATE).await?, PIECES as u8);
    let sent = sent() - before;
    assert!((STATE..2 * STATE).contains(&sent), "{sent} bytes were sent");
    assert!(written > 2 << 20, "{written} bytes were written meanwhile");
    Ok(())
}
