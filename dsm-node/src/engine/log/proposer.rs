//! Getting commands into the log.
//!
//! A follower forwards them to the leader. The leader first holds back each write until no lease
//! covers it, and then makes one entry of all that are ready. Only a few entries are in flight at
//! once, so under load commands gather into large entries, and a lone command waits for nothing.
//!
//! This module answers a client only if its proposal fails. The result of one that is committed
//! comes from `apply`, on whichever node the client uses.

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::lease::Footprint;
use dsm_consistency::log::{Batch, Command, Proposal};
use dsm_consistency::{NodeId, Term};
use dsm_wire::{Failure, Request};
use futures::StreamExt;
use futures::future::OptionFuture;
use futures::stream::FuturesOrdered;
use tokio::time::{sleep, sleep_until};

use super::last_contact::LastLeaderContact;
use super::late_quorum;
use super::leadership::Leadership;
use super::leases::Leases;
use super::pending::PendingProposals;
use super::queue::{Forwarded, ProposalQueue, Queued, Receipt, Urgency};
use super::raft::{Commands, Raft};
use super::retention::Retention;
use super::timekeeper::Timekeeper;
use crate::activity::{Activity, ActivityGuard};
use crate::peers::Peers;
use crate::storage::Storage;
use crate::streams::Responder;
use crate::tasks::Tasks;
use crate::timeouts::Timeouts;

/// One entry is being synced while the next travels. More would only make smaller entries.
const ENTRIES_IN_FLIGHT: usize = 2;
/// A full entry gains nothing by waiting, and takes longer at each step of its way.
const FULL_ENTRIES_IN_FLIGHT: usize = 4;
/// How often a leader whose log is overrun looks whether it has been trimmed.
const TRIM_POLL: Duration = Duration::from_millis(5);
const HOLD_POLL: Duration = Duration::from_millis(1);

pub(super) struct Proposer {
    pub(super) raft: Raft,
    pub(super) leadership: Arc<Leadership>,
    pub(super) last_contact: Arc<LastLeaderContact>,
    pub(super) leases: Arc<Leases>,
    pub(super) queue: Arc<ProposalQueue>,
    pub(super) pending: Arc<PendingProposals>,
    pub(super) timekeeper: Arc<Timekeeper>,
    pub(super) retention: Arc<Retention>,
    pub(super) storage: Arc<Storage>,
    pub(super) peers: Arc<Peers>,
    pub(super) tasks: Tasks,
    pub(super) timeouts: Timeouts,
    /// Goes on while a leader is to begin no entry.
    pub(super) holds: Activity,
    /// Goes on while an entry is on its way.
    pub(super) appends: Activity,
}

/// While this lives, a leader begins no entry.
pub(crate) struct Hold {
    proposer: Arc<Proposer>,
    held: Option<ActivityGuard>,
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.held = None;
        self.proposer.queue.wake();
    }
}

impl Proposer {
    /// Takes a command, and answers its `responder` if it fails.
    pub(super) fn propose(&self, command: Command, responder: Option<Responder>) {
        let id = self.pending.add(responder);
        match self.leadership.leader() {
            Some(_) => self.enqueue(Proposal { id, command }, None),
            None => self.pending.answer(id, Err(Failure::NoLeader)),
        }
    }

    /// Takes a command that this node will propose again if it is not applied. While the disk holds the
    /// queue up, such commands would only pile up in it, so they are dropped.
    pub(super) fn propose_own(&self, command: Command) {
        if !self.storage.wal.is_stalled() {
            self.propose(command, None);
        }
    }

    /// Holds proposals back, and waits until those that were on their way have been applied.
    pub(super) async fn hold(self: &Arc<Self>) -> Hold {
        let hold = Hold { proposer: self.clone(), held: Some(self.holds.begin()) };
        while self.appends.is_ongoing() {
            sleep(HOLD_POLL).await;
        }
        hold
    }

    /// Takes the commands that a follower has forwarded.
    pub(super) fn handle_forward(&self, proposals: Vec<Proposal>, responder: Responder) {
        if !self.leadership.is_leader() {
            return responder.send(Err(Failure::NoLeader));
        }
        let forwarded = Forwarded::new(responder, proposals.len());
        for proposal in proposals {
            self.enqueue(proposal, Some(forwarded.clone()));
        }
    }

    fn enqueue(&self, Proposal { id, command }: Proposal, forwarded: Option<Arc<Forwarded>>) {
        let (footprint, urgency) = self.classify(&command);
        let receipt = Receipt { id, footprint, forwarded };
        self.leases.admit(Queued { command, receipt }, urgency);
    }

    /// The pages that a command writes and that may be leased, and whether the command may wait.
    fn classify(&self, command: &Command) -> (Option<Footprint>, Urgency) {
        let state = &self.storage.machine.lock().state;
        let may_be_leased = |footprint: &Footprint| match state.region(footprint.region) {
            Ok(region) => region.info.is_leased(),
            // A new leader may not have applied the region's creation, and the last leader had.
            Err(_) => !state.was_deleted(footprint.region),
        };
        let only_queues =
            matches!(command, Command::Call(call) if state.would_only_queue(&call.operation));
        let urgency = if only_queues { Urgency::MayWait } else { Urgency::Now };
        (Footprint::of(command).filter(may_be_leased), urgency)
    }

    /// Sends queued commands on their way, for as long as the node runs.
    pub(super) async fn run(self: Arc<Self>) {
        let mut in_flight = FuturesOrdered::new();
        let mut last_led = None;
        loop {
            // Entries of an earlier term may never be heard of again, and block no page in this one.
            let leading = self.leases.term();
            if leading != last_led {
                last_led = leading;
                in_flight = FuturesOrdered::new();
            }
            // Only a leader writes what it takes. A follower's disk must not hold up its clients' calls.
            let waits_for_disk = leading.is_some() && !self.storage.has_room();
            let waits_for_trim = leading.is_some() && self.retention.is_overrun();
            let is_held = leading.is_some() && self.holds.is_ongoing();
            let has_room = !waits_for_disk && !waits_for_trim && !is_held;
            while has_room
                && in_flight.len() < self.most_in_flight()
                && let Some((proposals, receipts)) = self.queue.take_batch()
            {
                match leading {
                    Some(term) => {
                        in_flight.push_back(self.append(self.batch(term, proposals), receipts))
                    }
                    None => self.forward(proposals, receipts),
                }
            }
            let may_send = has_room && in_flight.len() < self.most_in_flight();
            let deadline = self.queue.deadline().filter(|_| may_send);
            tokio::select! {
                biased;
                Some(()) = in_flight.next() => {}
                Some(()) = OptionFuture::from(deadline.map(sleep_until)) => {}
                () = self.storage.room(), if waits_for_disk => {}
                () = async { sleep(TRIM_POLL).await }, if waits_for_trim => {}
                () = self.queue.changed() => {}
            }
        }
    }

    fn most_in_flight(&self) -> usize {
        if self.queue.fills_an_entry() { FULL_ENTRIES_IN_FLIGHT } else { ENTRIES_IN_FLIGHT }
    }

    /// On the leader: the payload of an entry, which begins with a tick if any command needs the time.
    fn batch(&self, term: Term, mut proposals: Vec<Proposal>) -> Batch {
        if proposals.iter().any(|proposal| proposal.command.needs_time()) {
            let tick = Proposal { id: self.pending.add(None), command: self.timekeeper.tick() };
            proposals.insert(0, tick);
        }
        Batch { term, proposals }
    }

    /// On the leader: returns once the entry has been applied here, or has failed.
    async fn append(&self, batch: Batch, receipts: Vec<Receipt>) {
        let _appending = self.appends.begin();
        let term = batch.term;
        let commands = Commands(Arc::new(batch));
        let write = || self.raft.client_write(commands.clone());
        let result = late_quorum::write(self.timeouts, write).await.map(drop);
        if result.is_err() {
            self.leases.handle_failed_entry(term);
        }
        self.leases.handle_settled(term, &receipts);
        self.settle(receipts, result);
    }

    /// On a follower.
    fn forward(self: &Arc<Self>, proposals: Vec<Proposal>, receipts: Vec<Receipt>) {
        let Some(link) = self.leadership.leader().and_then(|leader| self.peers.link(leader)) else {
            return self.settle(receipts, Err(Failure::NoLeader));
        };
        let reply = link.bulk.call(&Request::Forward(proposals));
        let proposer = self.clone();
        self.tasks.spawn(async move {
            let result = reply.await.unwrap_or(Err(Failure::Uncertain));
            proposer.settle(receipts, result.map(drop));
        });
    }

    fn settle(&self, receipts: Vec<Receipt>, result: Result<(), Failure>) {
        for receipt in receipts {
            match (&result, receipt.forwarded) {
                (Ok(()), Some(forwarded)) => forwarded.handle_applied(),
                (Err(failure), None) => self.pending.answer(receipt.id, Err(failure.clone())),
                // This node's own client is answered by `apply`.
                (Ok(()), None) => {}
                // The follower is answered when the last receipt drops its `Forwarded`.
                (Err(_), Some(_)) => {}
            }
        }
    }

    /// The term or the leader has changed. Whatever was queued before is refused, and its clients
    /// try again.
    pub(super) fn handle_leadership(&self, term: Term, leader: Option<NodeId>) {
        let last_led = self.leases.term();
        let queued = self.leases.take_held().into_iter().chain(self.queue.take_all());
        let receipts: Vec<Receipt> = queued.map(|queued| queued.receipt).collect();
        if let Some(last_led) = last_led {
            self.leases.handle_settled(last_led, &receipts);
        }
        self.settle(receipts, Err(Failure::NoLeader));
        self.pending.fail_all();
        // A leader that lost its quorum and finds it again in the same term keeps its table, since
        // the leases in that table may still be running.
        if last_led != Some(term) {
            if leader == Some(self.leadership.id()) {
                self.leases.lead(term, self.last_contact.at());
            } else {
                self.leases.follow();
            }
        }
        self.queue.wake();
    }
}
