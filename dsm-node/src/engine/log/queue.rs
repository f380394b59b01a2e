//! The commands that are ready to be proposed, and when they leave.
//!
//! Most leave as soon as the proposer has room. One kind waits for company, for at most [`PACE`]: an
//! acquire that only joins a lock's queue. It leaves with the next release, and so a hand-over of a
//! contended lock costs one entry and not two.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dsm_consistency::lease::Footprint;
use dsm_consistency::log::{Command, Proposal, ProposalId};
use dsm_wire::{Failure, PACE, Reply};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::streams::Responder;

/// An entry takes no more commands once it is about this large.
const ENTRY_BYTES: usize = 512 << 10;

/// A follower's request to log some proposals. It is answered when the last of their receipts is
/// dropped.
pub(super) struct Forwarded {
    responder: Option<Responder>,
    /// How many of its proposals are not known to have been applied.
    unapplied: AtomicUsize,
}

impl Forwarded {
    pub(super) fn new(responder: Responder, proposals: usize) -> Arc<Self> {
        Arc::new(Self { responder: Some(responder), unapplied: proposals.into() })
    }

    pub(super) fn handle_applied(&self) {
        let before = self.unapplied.fetch_sub(1, Ordering::Relaxed);
        debug_assert!(before > 0, "each proposal is applied at most once");
    }
}

impl Drop for Forwarded {
    fn drop(&mut self) {
        let is_done = *self.unapplied.get_mut() == 0;
        if let Some(responder) = self.responder.take() {
            responder.send(if is_done { Ok(Reply::Done) } else { Err(Failure::Uncertain) });
        }
    }
}

/// What must be seen to when a proposal has been applied, or has failed.
pub(super) struct Receipt {
    pub(super) id: ProposalId,
    /// The pages that it keeps from being leased.
    pub(super) footprint: Option<Footprint>,
    /// Present if it came from a follower.
    pub(super) forwarded: Option<Arc<Forwarded>>,
}

/// A command on its way to the log.
pub(super) struct Queued {
    pub(super) command: Command,
    pub(super) receipt: Receipt,
}

/// When a command leaves the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Urgency {
    /// At once, with all that is queued before it.
    Now,
    /// With the next urgent command, or after [`PACE`].
    MayWait,
}

#[derive(Default)]
struct State {
    /// Each with the size of its command.
    ready: VecDeque<(Queued, usize)>,
    /// The sum of those sizes.
    bytes: usize,
    /// Present while none of `ready` is urgent: when they must leave all the same.
    deadline: Option<Instant>,
}

#[derive(Default)]
pub(super) struct ProposalQueue {
    state: Mutex<State>,
    changed: Notify,
}

impl ProposalQueue {
    pub(super) fn push(&self, queued: Queued, urgency: Urgency) {
        let mut state = self.state.lock();
        match urgency {
            Urgency::Now => state.deadline = None,
            Urgency::MayWait if state.ready.is_empty() => {
                state.deadline = Some(Instant::now() + PACE);
            }
            Urgency::MayWait => {}
        }
        let bytes = queued.command.approx_bytes();
        state.bytes += bytes;
        state.ready.push_back((queued, bytes));
        self.wake();
    }

    /// The commands for one entry, if any are due.
    pub(super) fn take_batch(&self) -> Option<(Vec<Proposal>, Vec<Receipt>)> {
        let mut state = self.state.lock();
        if state.deadline.is_some_and(|deadline| deadline > Instant::now()) {
            return None;
        }
        state.deadline = None;
        let mut proposals = Vec::new();
        let mut receipts = Vec::new();
        let mut bytes = 0;
        while bytes < ENTRY_BYTES
            && let Some((Queued { command, receipt }, size)) = state.ready.pop_front()
        {
            bytes += size;
            proposals.push(Proposal { id: receipt.id, command });
            receipts.push(receipt);
        }
        state.bytes -= bytes;
        (!proposals.is_empty()).then_some((proposals, receipts))
    }

    /// Whether the next entry would be no larger for waiting.
    pub(super) fn fills_an_entry(&self) -> bool {
        self.state.lock().bytes >= ENTRY_BYTES
    }

    /// Takes everything, due or not.
    pub(super) fn take_all(&self) -> impl Iterator<Item = Queued> + use<> {
        let State { ready, .. } = std::mem::take(&mut *self.state.lock());
        ready.into_iter().map(|(queued, _)| queued)
    }

    /// When the commands that are waiting for company must leave.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.state.lock().deadline
    }

    /// Has the one task that waits in [`ProposalQueue::changed`] look again.
    pub(super) fn wake(&self) {
        self.changed.notify_one();
    }

    pub(super) async fn changed(&self) {
        self.changed.notified().await;
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    fn push(queue: &ProposalQueue, urgency: Urgency) {
        let receipt = Receipt { id: ProposalId(0), footprint: None, forwarded: None };
        queue.push(Queued { command: Command::SetLimits(Default::default()), receipt }, urgency);
    }

    fn take(queue: &ProposalQueue) -> usize {
        queue.take_batch().map_or(0, |(proposals, _)| proposals.len())
    }

    #[tokio::test(start_paused = true)]
    async fn commands_that_may_wait_leave_when_the_first_has_waited_its_time() {
        let queue = ProposalQueue::default();
        for _ in 0..2 {
            push(&queue, Urgency::MayWait);
            assert_eq!(take(&queue), 0);
            advance(PACE / 2).await;
        }
        assert_eq!(take(&queue), 2);
    }

    #[test]
    fn only_the_commands_that_are_still_queued_fill_an_entry() {
        let queue = ProposalQueue::default();
        let fill = || {
            while !queue.fills_an_entry() {
                push(&queue, Urgency::Now);
            }
        };
        fill();
        push(&queue, Urgency::Now);
        let full = take(&queue);
        assert!(!queue.fills_an_entry());
        assert_eq!(take(&queue), 1);
        fill();
        assert_eq!(queue.take_all().count(), full);
        assert!(!queue.fills_an_entry());
    }

    #[tokio::test(start_paused = true)]
    async fn an_urgent_command_takes_the_others_along() {
        let queue = ProposalQueue::default();
        for [first, second] in [[Urgency::MayWait, Urgency::Now], [Urgency::Now, Urgency::MayWait]]
        {
            push(&queue, first);
            push(&queue, second);
            assert_eq!(take(&queue), 2);
        }
    }
}
