//! A node whose standard error is a pipe that nobody reads.

use std::io::{self, PipeWriter, Write};
use std::os::fd::OwnedFd;

use dsm_client::Client;
use dsm_harness::{Cluster, Node, PATIENCE};
use rustix::fs::{OFlags, fcntl_setfl};
use rustix::process::Signal;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::unix::pipe::Receiver;

use crate::shell::{DSM, Running, Shell};
use crate::support::Result;

/// A pipe that is full of empty lines.
fn full_pipe() -> Result<(Receiver, PipeWriter)> {
    let (reader, mut writer) = io::pipe()?;
    fcntl_setfl(&writer, OFlags::NONBLOCK)?;
    while writer.write(b"\n").is_ok() {}
    fcntl_setfl(&writer, OFlags::empty())?;
    Ok((Receiver::from_owned_fd(OwnedFd::from(reader))?, writer))
}

/// Starts the cluster's one node, and has it log far more than its queue holds.
async fn flood(cluster: &Cluster, shell: &Shell, stderr: PipeWriter) -> Result<Running> {
    let config = cluster.folder().node_file(Node(1));
    let line = format!("node --config '{}' --log-format json", config.display());
    let node = shell
        .spawn_with(&line, |node| node.env("DSM_LOG", "dsm=info,openraft=trace").stderr(stderr));
    let client = Client::connect(cluster.config()?.timeout(PATIENCE)).await?;
    let region = client.region("r").size(8).create().await?;
    for value in 0..300u64 {
        region.store(0, value).await?;
    }
    Ok(node)
}

#[tokio::test]
async fn a_node_serves_while_its_log_is_stalled_and_then_says_how_many_lines_it_dropped() -> Result
{
    let cluster = Cluster::builder(DSM).nodes(1).prepare()?;
    let (shell, (reader, writer)) = (Shell::on(&cluster), full_pipe()?);
    let node = flood(&cluster, &shell, writer).await?;

    let read = async {
        let mut dropped = 0;
        let mut last = serde_json::Value::Null;
        let mut lines = BufReader::new(reader).lines();
        while let Some(line) = lines.next_line().await.unwrap() {
            if line.is_empty() {
                continue;
            }
            let line: serde_json::Value = serde_json::from_str(&line).expect(&line);
            match line["dropped_lines"].as_u64() {
                Some(count) => {
                    if dropped == 0 {
                        node.signal(Signal::TERM);
                    }
                    dropped += count;
                }
                None if line["target"] == "dsm_node::daemon" => last = line,
                None => {}
            }
        }
        (dropped, last)
    };
    let (dropped, last) = tokio::time::timeout(PATIENCE, read).await?;
    assert!(dropped > 0);
    assert_eq!(last["message"], "stopped");
    node.finish().await.exits(0);
    Ok(())
}

#[tokio::test]
async fn a_node_whose_log_is_stalled_exits_when_told_to_and_when_it_fails() -> Result {
    let cluster = Cluster::builder(DSM).nodes(1).prepare()?;
    let (shell, (_unread, writer)) = (Shell::on(&cluster), full_pipe()?);
    let node = flood(&cluster, &shell, writer.try_clone()?).await?;
    node.signal(Signal::TERM);
    node.finish().await.exits(0);

    let failing = shell.spawn_with("node --config missing.toml", |node| node.stderr(writer));
    failing.finish().await.exits(2);
    Ok(())
}
