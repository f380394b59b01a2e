//! The Raft messages that this node receives.

use std::sync::Arc;

use dsm_wire::raft::{Append, Appended, LogId, Reply, Request, Snapshot, Vote};
use dsm_wire::{Clock, Inbox, Outbox};
use futures::StreamExt;
use openraft::raft::{AppendEntriesResponse, TransferLeaderRequest, VoteResponse};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::convert::Convert;
use super::snapshot::SnapshotData;
use super::start::Raft;
use super::types::Types;
use crate::engine::log::freshness::Freshness;
use crate::engine::log::last_contact::LastLeaderContact;
use crate::engine::log::progress::Progress;
use crate::engine::log::retention::Retention;
use crate::runs::Runs;
use crate::storage::{IncomingSnapshot, ShutOutCause, Storage};

/// How many requests of peers may wait for Raft. A leader sends heartbeats whether or not they are
/// answered, so they would pile up for as long as this node's disk stalls.
const MAX_PENDING_REQUESTS: usize = 256;

pub(crate) struct Inbound {
    pub(in crate::engine::log) raft: Raft,
    pub(in crate::engine::log) last_contact: Arc<LastLeaderContact>,
    pub(in crate::engine::log) freshness: Arc<Mutex<Freshness>>,
    pub(in crate::engine::log) progress: Arc<Progress>,
    pub(in crate::engine::log) retention: Arc<Retention>,
    pub(in crate::engine::log) runs: Arc<Runs>,
    pub(in crate::engine::log) storage: Arc<Storage>,
    pub(in crate::engine::log) clock: Clock,
    pub(in crate::engine::log) busy: Busy,
}

/// Permits for the work that peers can give this node.
pub(in crate::engine::log) struct Busy {
    requests: Semaphore,
    snapshots: Semaphore,
    /// Is held while a snapshot is handed to Raft, and no append may be.
    installing: tokio::sync::Mutex<()>,
}

impl Default for Busy {
    fn default() -> Self {
        Self {
            requests: Semaphore::new(MAX_PENDING_REQUESTS),
            snapshots: Semaphore::new(1),
            installing: Default::default(),
        }
    }
}

impl Inbound {
    /// `None` if Raft has stopped, or has too many requests waiting.
    pub(crate) async fn handle_request(&self, request: Request) -> Option<Reply> {
        let _permit = self.busy.requests.try_acquire().ok()?;
        Some(match request {
            Request::Heartbeat(append) => Reply::Appended(self.handle_heartbeat(append).await?),
            Request::PreVote(candidacy) => {
                self.ballot(self.raft.pre_vote(candidacy.theirs()).await.ok()?)
            }
            Request::Vote(candidacy) => self.ballot(self.raft.vote(candidacy.theirs()).await.ok()?),
            Request::Transfer { from, to, last } => {
                let request = TransferLeaderRequest::new(from.theirs(), to, last.theirs());
                self.raft.handle_transfer_leader(request).await.ok()?.ok()?;
                Reply::Transferring
            }
        })
    }

    async fn handle_heartbeat(&self, append: Append) -> Option<Appended> {
        let previous = append.previous;
        self.check_append(&append)?;
        self.note_contact(&append);
        Some(match self.raft.append_entries(append.theirs()).await.ok()? {
            AppendEntriesResponse::Success | AppendEntriesResponse::PartialSuccess(_) => {
                Appended::Matched(previous)
            }
            // A heartbeat names the last entry that this node has acknowledged to that leader.
            AppendEntriesResponse::Conflict => {
                self.runs.shut_out(ShutOutCause::WentBack);
                return None;
            }
            AppendEntriesResponse::HigherVote(vote) => Appended::HigherVote(Convert::ours(vote)),
        })
    }

    fn ballot(&self, response: VoteResponse<Types>) -> Reply {
        Reply::Ballot {
            vote: Convert::ours(response.vote),
            granted: response.vote_granted,
            last: Convert::ours(response.last_log_id),
            last_contact: self.last_contact.age(),
        }
    }

    /// Must come before the append is answered.
    fn note_contact(&self, append: &Append) {
        self.last_contact.advance();
        self.freshness.lock().handle_append(append, self.clock.now());
    }

    fn check_append(&self, append: &Append) -> Option<()> {
        let entries = append.entries.iter().map(|entry| entry.id);
        self.check_log(append.vote, append.previous.into_iter().chain(entries))
    }

    /// A leader of this node's term or a later one has every committed entry. If its log differs, a
    /// majority has lost entries, and the replicas would fork. This node is then shut out.
    fn check_log(&self, leader: Vote, mut theirs: impl Iterator<Item = LogId>) -> Option<()> {
        let log = self.storage.log.lock();
        let is_current = log.vote.is_none_or(|own| leader.term >= own.term);
        if is_current && theirs.any(|id| log.is_contradicted_by(id)) {
            self.runs.shut_out(ShutOutCause::Contradicted);
            return None;
        }
        Some(())
    }

    /// Serves a leader's pipeline of appends, until it ends.
    pub(crate) async fn serve_appends(self: &Arc<Self>, inbox: Inbox<Append>, outbox: Outbox) {
        let appends = futures::stream::unfold((inbox, self.clone()), |(mut inbox, this)| async {
            let append = inbox.next().await.ok()?;
            this.room().await;
            this.check_append(&append)?;
            this.note_contact(&append);
            Some((append.theirs(), (inbox, this)))
        });
        let mut answers = std::pin::pin!(self.raft.stream_append(appends));
        while let Some(Ok(answer)) = answers.next().await {
            outbox.send(&Appended::ours(answer));
        }
    }

    /// Waits while the disk or the state machine is behind. Only an entry that has been applied can be
    /// trimmed, and one that is not committed may need the next append before it is.
    async fn room(&self) {
        let has_room = || {
            let log = self.storage.log.lock();
            log.approx_bytes() <= self.retention.budget().saturating_mul(3) / 2
                || log.committed.is_none_or(|committed| committed.index <= self.progress.applied())
        };
        self.progress.until(has_room).await;
        self.storage.room().await;
        drop(self.busy.installing.lock().await);
    }

    /// Receives a snapshot, and installs it. If anything fails, the leader gets no answer, and sends
    /// the snapshot again.
    pub(crate) async fn serve_snapshot(&self, mut inbox: Inbox<Snapshot>, outbox: Outbox) {
        let Ok(_permit) = self.busy.snapshots.try_acquire() else { return };
        if let Some(vote) = self.install_snapshot(&mut inbox).await {
            outbox.send(&vote);
        }
    }

    async fn install_snapshot(&self, inbox: &mut Inbox<Snapshot>) -> Option<Vote> {
        let report = |error| self.storage.report(error);
        let mut incoming = IncomingSnapshot::start(&self.storage);
        let (vote, applied) = loop {
            match inbox.next().await.ok()? {
                Snapshot::Piece(piece) => incoming.push(piece).await.map_err(report).ok()?,
                Snapshot::End { vote, applied } => break (vote, applied),
            }
        };
        incoming.flush().await.map_err(report).ok()?;
        self.check_log(vote, applied.last.into_iter())?;
        self.last_contact.advance();
        let _installing = self.busy.installing.lock().await;
        let vote = match self.commit_through(vote, applied.last).await? {
            AppendEntriesResponse::Success | AppendEntriesResponse::PartialSuccess(_) => vote,
            AppendEntriesResponse::HigherVote(higher) => Vote::ours(higher),
            AppendEntriesResponse::Conflict => {
                let snapshot = SnapshotData::Received(incoming);
                let snapshot = openraft::Snapshot { meta: applied.theirs(), snapshot };
                Vote::ours(
                    self.raft.install_full_snapshot(vote.theirs(), snapshot).await.ok()?.vote,
                )
            }
        };
        // Raft may have the snapshot's entries only in memory, and the leader takes them for durable.
        self.storage.wal.sync().await.ok()?;
        Some(vote)
    }

    /// A follower whose answers were lost may have all of a snapshot's entries, and more. If it were to
    /// install the snapshot, openraft would move its record of the disk's progress backwards. An empty
    /// append finds that out, and commits the entries instead.
    async fn commit_through(
        &self,
        vote: Vote,
        last: Option<LogId>,
    ) -> Option<AppendEntriesResponse<Types>> {
        let append = Append { vote, previous: last, entries: Vec::new(), committed: last };
        self.raft.append_entries(append.theirs()).await.ok()
    }
}
