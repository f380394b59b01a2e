//! Adapts this node's storage and connections to openraft, which supplies the Raft protocol.

mod convert;
mod inbound;
mod log_store;
mod network;
mod pacer;
mod pipeline;
mod runtime;
mod state_machine;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use convert::Mirror;
use dsm_consistency::NodeId;
use dsm_consistency::log::Batch;
use dsm_wire::Entropy;
use dsm_wire::raft::Contact;
pub(crate) use inbound::{handle_request, serve_appends, serve_snapshot};
pub(crate) use network::Network;
use openraft::{Config, SnapshotPolicy};
pub(crate) use state_machine::Observer;

use crate::NodeError;
use crate::storage::Storage;

/// The payload of an entry, in the form that openraft wants.
#[derive(Clone, Debug)]
pub(crate) struct Commands(pub(crate) Arc<Batch>);

impl fmt::Display for Commands {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} commands", self.0.proposals.len())
    }
}

openraft::declare_raft_types!(
    /// Results reach clients through the [`Observer`], on whichever node they use, so `R` is empty.
    /// The standard leader id allows one leader in a term, which leases rely on.
    pub(crate) Types:
        D = Commands,
        R = (),
        NodeId = NodeId,
        Node = Contact,
        LeaderId = openraft::impls::leader_id_std::LeaderId<u64, NodeId>,
        AsyncRuntime = runtime::Runtime,
);

pub(crate) type Raft = openraft::Raft<Types, state_machine::Applier>;

/// How long a leader may be silent before a node suspects it.
pub(crate) fn election_timeout(heartbeat: Duration) -> Duration {
    heartbeat * 6
}

pub(crate) async fn start(
    id: NodeId,
    heartbeat: Duration,
    storage: &Arc<Storage>,
    network: Network,
    observer: Arc<dyn Observer>,
    entropy: Arc<dyn Entropy>,
) -> Result<Raft, NodeError> {
    let election = election_timeout(heartbeat).as_millis() as u64;
    let config = Config {
        heartbeat_interval: heartbeat.as_millis() as u64,
        // A follower stands after a silence of the maximum, and then of a time between the two.
        election_timeout_min: heartbeat.as_millis() as u64 * 3,
        election_timeout_max: heartbeat.as_millis() as u64 * 5,
        // A node that was cut off must not unseat a healthy leader when it returns.
        enable_pre_vote: Some(true),
        // A leader that hears nobody falls silent, so that those who hear it can elect another.
        quorum_loss_probe_interval: Some(election * 3),
        // Each term has one lease table, which does not survive a restart.
        enable_leader_restore: Some(false),
        // The log is trimmed by its size in bytes, which openraft does not know.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        backoff: "10ms 20ms ...100ms".into(),
        api_channel_size: Some(1024),
        notification_channel_size: Some(1024),
        ..Config::default()
    };
    let config = Arc::new(config.validate().map_err(NodeError::raft)?);
    let applier = state_machine::Applier { storage: storage.clone(), observer };
    let log = log_store::LogStore(storage.clone());
    runtime::with_entropy(entropy, Raft::new(id, config, network, log, applier))
        .await
        .map_err(NodeError::raft)
}
