//! What nodes make of their own files after a crash, and of a log that they have missed.

use std::fs;
use std::path::PathBuf;

use dsm_admin::Error;
use dsm_client::MAX_ACCESS;
use dsm_client::Model::Linearizable;
use dsm_harness::{Cluster, Node};

use crate::support::{
    Result, User, builder, fill_log, kill_all, log_of, small_log, start_all, start_alone,
    start_with,
};

const NODE: Node = Node(1);
const EARLIER: [u8; 16] = *b"an earlier write";
const LAST: [u8; 16] = *b"the latest write";
/// A block's header starts with this mark, and its length follows.
const BLOCK_MARK: &[u8] = b"DATA";

fn find(bytes: &[u8], part: &[u8]) -> usize {
    bytes.windows(part.len()).position(|window| window == part).expect("the file holds the write")
}

fn start_of_block(bytes: &[u8], within: usize) -> usize {
    let mut marks = bytes[..within].windows(BLOCK_MARK.len());
    marks.rposition(|window| window == BLOCK_MARK).expect("a record lies in a block")
}

/// A lone node that was killed after two writes to the same bytes, and its write-ahead log.
async fn killed_after_two_writes() -> Result<(Cluster, PathBuf)> {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Linearizable).await?;
    user.store(0, EARLIER).await?;
    user.store(0, LAST).await?;
    user.client.close().await;
    cluster.kill(NODE).await?;
    let log = cluster.folder().data_dir(NODE).join("wal-000000000000");
    Ok((cluster, log))
}

async fn restart_and_read(cluster: &Cluster) -> Result<[u8; 16]> {
    cluster.start(NODE).await?;
    cluster.serving().await?;
    let found = User::join(cluster, Linearizable).await?.load(0).await?;
    cluster.kill(NODE).await?;
    Ok(found)
}

#[tokio::test]
async fn a_node_starts_without_a_last_record_that_was_torn() -> Result {
    let (cluster, log) = killed_after_two_writes().await?;
    let whole = fs::read(&log)?;
    let value = find(&whole, &LAST);
    let block = start_of_block(&whole, value);

    for cut in [block + 1, block + 5, block + 15, block + 16, value, value + LAST.len() - 1] {
        let mut torn = whole.clone();
        torn[cut..].fill(0);
        fs::write(&log, torn)?;
        assert_eq!(restart_and_read(&cluster).await?, EARLIER, "cut {} bytes in", cut - block);
    }
    Ok(())
}

#[tokio::test]
async fn a_flipped_bit_stops_a_node_with_the_file_and_the_remedy() -> Result {
    let (cluster, log) = killed_after_two_writes().await?;
    let checkpoint = log.with_file_name("checkpoint");
    let whole = fs::read(&log)?;
    let record = find(&whole, &EARLIER);
    let length = start_of_block(&whole, record) + BLOCK_MARK.len();
    let middle = fs::read(&checkpoint)?.len() / 2;

    for (file, at) in [(&log, record), (&log, length), (&log, length + 3), (&checkpoint, middle)] {
        let flip = || {
            let mut bytes = fs::read(file)?;
            bytes[at] ^= 0x10;
            fs::write(file, bytes)
        };
        flip()?;
        cluster.start(NODE).await?;
        let Err(Error::Stopped { tail, code, .. }) = cluster.serving().await else {
            panic!("the node ran with byte {at} of {file:?} damaged");
        };
        let complaint = tail.lines().last().unwrap_or_default();
        assert!(complaint.contains(&format!("{file:?} is damaged")), "{complaint}");
        assert!(complaint.contains("replace the node"), "{complaint}");
        assert_eq!(code, Some(3));
        flip()?;
    }
    assert_eq!(restart_and_read(&cluster).await?, LAST, "a node that refuses changes no file");
    Ok(())
}

#[tokio::test]
async fn acknowledged_writes_survive_the_death_of_every_node_amid_checkpoints() -> Result {
    let cluster = start_with(builder().tuning(small_log)).await?;
    let user = User::join(&cluster, Linearizable).await?;
    let pieces =
        || (0..10).map(|piece| (piece * MAX_ACCESS as u64, vec![piece as u8 + 1; MAX_ACCESS]));
    for (offset, bytes) in pieces() {
        user.write(offset, &bytes).await?;
    }

    kill_all(&cluster).await?;
    start_all(&cluster).await?;
    let mut found = vec![0; MAX_ACCESS];
    for (offset, bytes) in pieces() {
        user.read(offset, &mut found).await?;
        assert!(found == bytes, "at offset {offset}");
    }
    Ok(())
}

#[tokio::test]
async fn a_node_that_missed_the_log_catches_up_by_snapshot_and_keeps_it() -> Result {
    let cluster = start_with(builder().tuning(small_log)).await?;
    let user = User::join(&cluster, Linearizable).await?;
    let (first, laggard) = (Node(1), Node(2));

    cluster.kill(laggard).await?;
    user.store(0, 1u64).await?;
    fill_log(&cluster).await?;
    cluster.kill(first).await?;
    cluster.start(laggard).await?;
    user.store(8, 2u64).await?;
    assert!(log_of(&cluster, laggard).contains("installing a snapshot"));

    // Of the two that come back, only the laggard has the second write, and so it must lead.
    kill_all(&cluster).await?;
    cluster.start(first).await?;
    cluster.start(laggard).await?;
    assert_eq!(user.load::<[u64; 2]>(0).await?, [1, 2]);
    Ok(())
}
