//! Configuring and starting openraft.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::{Name, NodeId};
use dsm_wire::raft::Contact;
use dsm_wire::{Entropy, Founders, Standing};
use openraft::{Config, SnapshotPolicy};
use tokio::sync::Semaphore;

use super::log_store::LogStore;
use super::network::Network;
use super::runtime;
use super::state_machine::{Applier, Observer};
use super::types::Types;
use super::watchdog::Watchdog;
use crate::error::NodeError;
use crate::storage::Storage;
use crate::timeouts::Timeouts;

pub(crate) type Raft = openraft::Raft<Types, Applier>;

pub(crate) async fn start(
    id: NodeId,
    timeouts: Timeouts,
    storage: &Arc<Storage>,
    network: Network,
    observer: Arc<dyn Observer>,
    watchdog: &Arc<Watchdog>,
    entropy: Arc<dyn Entropy>,
) -> Result<Raft, NodeError> {
    let config = Arc::new(config(timeouts).validate().map_err(NodeError::raft)?);
    let applier = Applier { storage: storage.clone(), observer, watchdog: watchdog.clone() };
    let log = LogStore { storage: storage.clone(), watchdog: watchdog.clone() };
    runtime::with_entropy(entropy, Raft::new(id, config, network, log, applier))
        .await
        .map_err(NodeError::raft)
}

/// On a founder whose log is empty, writes the first entry, which makes the founders the voters.
/// Every founder writes the same entry, so it does not matter which of them comes first.
pub(crate) async fn initialize(
    raft: &Raft,
    id: NodeId,
    founders: &Founders,
) -> Result<(), NodeError> {
    let is_founder = founders.0.values().any(|&founder| founder == id);
    if !is_founder || raft.is_initialized().await.map_err(NodeError::raft)? {
        return Ok(());
    }
    let contact = |name: &Name| Contact::new(name, None, Standing::Voter);
    let members: BTreeMap<NodeId, Contact> =
        founders.0.iter().map(|(name, &id)| (id, contact(name))).collect();
    raft.initialize(members).await.map_err(NodeError::raft)
}

fn config(timeouts: Timeouts) -> Config {
    let millis = |duration: Duration| duration.as_millis() as u64;
    Config {
        // openraft sends a heartbeat at the first tick after it is due, which may be a fifth of the
        // interval late.
        heartbeat_interval: millis(timeouts.heartbeat),
        // openraft waits `max`, then a random time in `min..max`: 8 to 10 intervals in all.
        // `succession` usually has a leader elected before that.
        election_timeout_min: millis(timeouts.heartbeat) * 3,
        election_timeout_max: millis(timeouts.vote_refusal()),
        // A node that was cut off must not unseat a healthy leader when it returns.
        enable_pre_vote: Some(true),
        // `quorum_loss` does this instead.
        quorum_loss_probe_interval: None,
        // Each term has one lease table, which does not survive a restart.
        enable_leader_restore: Some(false),
        // The log is trimmed by its size in bytes, which openraft does not know.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        // The delay before a follower that was out of reach is tried again doubles from 10 to 100 ms.
        backoff: "10ms 20ms ...100ms".into(),
        // The core never sends on this channel, so when it is full only callers wait.
        api_channel_size: Some(1024),
        // This channel must never be full. Only the core drains it, yet the core also sends on it, as
        // after saving a vote, and waits for the state machine's worker, which sends on it too. If ticks
        // filled it while the disk stalled, those sends would wait for ever. So it has no limit, and its
        // senders are bounded instead: the watchdog stops the timer, and the rest only report on work
        // that the core gave them. tokio allocates a channel's room as it is used.
        notification_channel_size: Some(Semaphore::MAX_PERMITS as u64),
        ..Config::default()
    }
}
