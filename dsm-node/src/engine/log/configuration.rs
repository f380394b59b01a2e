//! Raft's configuration: which nodes vote and which only learn, and how far each has come.
//!
//! This module makes one change at a time. `cluster::membership` decides which.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use dsm_consistency::{LogIndex, NodeId};
use dsm_wire::Failure;
use dsm_wire::raft::Contact;
use openraft::ChangeMembers;
use openraft::async_runtime::WatchReceiver;
use openraft::raft::Precondition;

use super::late_quorum;
use super::leadership::Leadership;
use super::raft::Raft;
use crate::timeouts::Timeouts;

pub(crate) enum ConfigurationChange {
    /// Adds learners, or rewrites the contacts of members.
    SetNodes(BTreeMap<NodeId, Contact>),
    /// Changes the voters, through a joint configuration. The old voters stay on as learners.
    SetVoters(BTreeSet<NodeId>),
    /// Removes learners.
    RemoveNodes(BTreeSet<NodeId>),
}

/// How far replication has come.
pub(crate) struct Replication {
    /// The end of this node's log.
    pub(crate) last: Option<LogIndex>,
    /// On the leader, the last entry that each member is known to hold.
    pub(crate) matched: BTreeMap<NodeId, Option<LogIndex>>,
    /// The entry that set the configuration in force.
    pub(crate) configured_at: Option<LogIndex>,
    /// Whether that configuration has two sets of voters.
    pub(crate) is_joint: bool,
}

pub(crate) struct Configuration {
    pub(super) raft: Raft,
    pub(super) leadership: Arc<Leadership>,
    pub(super) timeouts: Timeouts,
}

impl Configuration {
    pub(crate) fn replication(&self) -> Replication {
        let metrics = self.raft.metrics().borrow_watched().clone();
        let matched = metrics.replication.into_iter().flatten();
        Replication {
            last: metrics.last_log_index.map(LogIndex),
            matched: matched.map(|(node, id)| (node, id.map(|id| LogIndex(id.index)))).collect(),
            configured_at: metrics.membership_config.log_id().map(|id| LogIndex(id.index)),
            is_joint: metrics.membership_config.get_joint_config().len() > 1,
        }
    }

    /// Changes the configuration, provided that it is still the one set at `since`. Returns once
    /// this node's view shows the change.
    pub(crate) async fn change(
        &self,
        change: ConfigurationChange,
        since: LogIndex,
    ) -> Result<(), Failure> {
        let current = *self.raft.metrics().borrow_watched().membership_config.log_id();
        if current.is_none_or(|id| id.index != since.0) {
            return Err(Failure::NoLeader);
        }
        let change = match change {
            ConfigurationChange::SetNodes(nodes) => ChangeMembers::SetNodes(nodes),
            ConfigurationChange::SetVoters(voters) => ChangeMembers::ReplaceAllVoters(voters),
            ConfigurationChange::RemoveNodes(nodes) => ChangeMembers::RemoveNodes(nodes),
        };
        let attempt = || {
            let unchanged = Precondition::LastMembershipLogId { last_membership_log_id: current };
            self.raft.change_membership_if(change.clone(), true, [unchanged])
        };
        let changed = tokio::select! {
            biased;
            changed = late_quorum::write(self.timeouts, attempt) => {
                changed.map_err(|_| Failure::Uncertain)?
            }
            () = self.leadership.change() => return Err(Failure::Uncertain),
        };
        self.leadership.watch().wait_for(|view| view.since.0 >= changed.log_id.index).await.ok();
        Ok(())
    }
}
