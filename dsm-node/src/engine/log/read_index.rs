//! ReadIndex: catching up with everything that has been committed, without writing to the log.
//!
//! The leader notes its commit index, and hears from a quorum that it is still the leader. Any node
//! that has applied that index has then applied every write that finished before it asked. No clock
//! is trusted. See section 6.4 of Ongaro's dissertation.

use std::sync::Arc;

use dsm_consistency::{LogIndex, NodeId, Term};
use dsm_wire::{Failure, Reply, Request};
use openraft::{LinearizerOption, ReadPolicy};

use super::last_contact::LastLeaderContact;
use super::leadership::Leadership;
use super::progress::Progress;
use super::raft::Raft;
use crate::peers::Peers;
use crate::storage::Storage;
use crate::timeouts::Timeouts;

/// This node has applied everything that was committed before it asked.
#[derive(Clone, Copy)]
pub(crate) struct Confirmed {
    pub(super) index: LogIndex,
    /// The term in which a quorum confirmed this node as the leader, if it is.
    pub(super) leading: Option<Term>,
}

pub(crate) struct ReadIndex {
    pub(super) raft: Raft,
    pub(super) leadership: Arc<Leadership>,
    pub(super) last_contact: Arc<LastLeaderContact>,
    pub(super) progress: Arc<Progress>,
    pub(super) storage: Arc<Storage>,
    pub(super) peers: Arc<Peers>,
    pub(super) timeouts: Timeouts,
}

impl ReadIndex {
    /// Catches up. `None` if there is no leader, or the leader changes meanwhile.
    pub(crate) async fn confirm(&self) -> Option<Confirmed> {
        tokio::select! {
            biased;
            confirmed = self.catch_up() => confirmed,
            () = self.leadership.change() => None,
        }
    }

    /// As [`ReadIndex::confirm`], and checks that this node is the leader.
    pub(crate) async fn confirm_leadership(&self) -> Result<(), Failure> {
        match self.confirm().await {
            Some(Confirmed { leading: Some(_), .. }) => Ok(()),
            _ => Err(Failure::NoLeader),
        }
    }

    async fn catch_up(&self) -> Option<Confirmed> {
        let leader = self.leadership.leader()?;
        let confirmed = if leader == self.leadership.id() {
            self.ask_quorum().await?
        } else {
            self.ask_leader(leader).await?
        };
        self.progress.reach(confirmed.index).await;
        // If a successor's entries brought this node up to the index, it leads no longer.
        let last_applied = self.storage.machine.lock().applied.last;
        let is_own = |term: &Term| last_applied.is_some_and(|last| last.term == *term);
        Some(Confirmed { leading: confirmed.leading.filter(is_own), ..confirmed })
    }

    async fn ask_quorum(&self) -> Option<Confirmed> {
        self.last_contact.advance();
        // The heartbeat may have to wait for the answer to the one before.
        let option = LinearizerOption::from(ReadPolicy::ReadIndex)
            .with_wait_timeout(self.timeouts.quorum_silence());
        let (read, _) = self.raft.get_read_log_id(option).await.ok()?;
        let term = Term(read.committed_leader_id().term);
        Some(Confirmed { index: LogIndex(read.index()), leading: Some(term) })
    }

    async fn ask_leader(&self, leader: NodeId) -> Option<Confirmed> {
        let reply = self.peers.link(leader)?.control.call(&Request::ReadIndex);
        // Without a timeout, two nodes that each take the other for the leader would wait for ever.
        match tokio::time::timeout(self.timeouts.election() * 2, reply).await {
            Ok(Ok(Ok(Reply::Index(index)))) => Some(Confirmed { index, leading: None }),
            _ => None,
        }
    }
}
