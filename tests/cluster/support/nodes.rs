//! Starting clusters, and bringing their nodes into a given state.

use std::collections::BTreeMap;
use std::io::Write;
use std::ops::Range;
use std::time::Duration;

use dsm_client::{Client, Model, NodeStatus, internal};
use dsm_consistency::Name;
use dsm_harness::{Cluster, ClusterBuilder, Node, wait_for};
use dsm_wire::ByteSize;
use dsm_wire::config::Tuning;

use super::{Result, User};

pub const CALM_ELECTION_TIMEOUT: Duration = Duration::from_millis(1500);

/// Waits for locks and barriers have no deadline of their own, so each test has one as a whole.
const LONGEST_TEST: Duration = Duration::from_secs(150);
pub const DSM: &str = env!("CARGO_BIN_EXE_dsm");
const SMALL_LOG: u64 = 64 << 10;

pub fn builder() -> ClusterBuilder {
    Cluster::builder(DSM).proxied()
}

/// Three nodes behind a proxy.
pub async fn start() -> Result<Cluster> {
    start_with(builder()).await
}

/// Three nodes with no proxy.
pub async fn start_direct() -> Result<Cluster> {
    start_with(Cluster::builder(DSM)).await
}

/// One node, for a story that a chance election would spoil.
pub async fn start_alone() -> Result<Cluster> {
    start_with(builder().nodes(1)).await
}

/// Three [`calm`] nodes.
pub async fn start_calm() -> Result<Cluster> {
    start_with(builder().tuning(calm)).await
}

pub async fn start_with(builder: ClusterBuilder) -> Result<Cluster> {
    let test = std::thread::current();
    tokio::spawn(async move {
        tokio::time::sleep(LONGEST_TEST).await;
        // Written past the capture of output, which an exit would discard.
        writeln!(std::io::stderr(), "{} hangs", test.name().unwrap_or("a test")).ok();
        std::process::exit(101);
    });
    Ok(builder.start().await?)
}

pub async fn kill_all(cluster: &Cluster) -> Result {
    for node in cluster.nodes() {
        cluster.kill(node).await?;
    }
    Ok(())
}

/// Starts the nodes that are down, and does not wait for them to serve.
pub async fn start_all(cluster: &Cluster) -> Result {
    for node in cluster.nodes() {
        cluster.start(node).await?;
    }
    Ok(())
}

pub async fn status_of(cluster: &Cluster, node: Node) -> Result<NodeStatus> {
    wait_until(cluster, node, "is up", |status| status.up).await
}

/// Waits until a node describes itself in a way that `fits`.
pub async fn wait_until(
    cluster: &Cluster,
    node: Node,
    what: &str,
    fits: impl Fn(&NodeStatus) -> bool,
) -> Result<NodeStatus> {
    let find = async || {
        let mut nodes = cluster.status().await.ok()?.into_iter();
        nodes.find(|status| status.name == node.to_string() && fits(status))
    };
    Ok(wait_for(&format!("the time when {node} {what}"), find).await?)
}

/// All that a node has logged.
pub fn log_of(cluster: &Cluster, node: Node) -> String {
    std::fs::read_to_string(cluster.folder().log_file(node)).unwrap()
}

/// Makes the heartbeat so slow that a busy machine causes no election by itself.
pub fn calm(tuning: &mut Tuning) {
    tuning.heartbeat = CALM_ELECTION_TIMEOUT / 6;
}

/// Makes nodes write checkpoints and trim their logs early.
pub fn small_log(tuning: &mut Tuning) {
    (tuning.log_bytes, tuning.checkpoint_bytes) = (ByteSize(SMALL_LOG), ByteSize(SMALL_LOG));
}

/// For each node that is up, the last entry that it has trimmed and the last that it has applied.
pub async fn kept_logs(client: &Client) -> dsm_client::Result<BTreeMap<Name, Range<u64>>> {
    let reports = internal::node_reports(client).await?.into_iter();
    Ok(reports
        .filter_map(|(name, it)| it.map(|it| (name, it.status.trimmed.0..it.status.applied.0)))
        .collect())
}

/// Writes to a region of its own until no node that is up has the entries logged so far. The
/// cluster must have a [`small_log`].
pub async fn fill_log(cluster: &Cluster) -> Result {
    let user = User::join(cluster, Model::Sequential).await?;
    let filler = user.client.region("filler").size(SMALL_LOG).open_or_create().await?;
    let so_far = user.client.status().await?.iter().map(|node| node.applied).max();
    let fill = async || {
        for _ in 0..16 {
            filler.write(0, &[1; SMALL_LOG as usize]).await.ok()?;
        }
        kept_logs(&user.client)
            .await
            .ok()?
            .values()
            .all(|log| Some(log.start) > so_far)
            .then_some(())
    };
    Ok(wait_for("the logs to be trimmed", fill).await?)
}
