//! The first stream between two members: each checks itself against what the other knows of it, and then
//! the dialer keeps the other told of its disk. `crate::runs` gives the reasons. They also swap their revocations,
//! and the dialer passes on any that it learns of later.
//!
//! A node of release 1 has no such stream. It is taken on trust, and vouches for nobody.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::NodeId;
use dsm_wire::runs::{Challenge, Message, Pulse, Run};
use dsm_wire::{Inbox, Outbox, Request};
use tokio::time::{sleep, timeout};

use crate::memory_limit::MemoryLimit;
use crate::peers::Peers;
use crate::revocations::Revocations;
use crate::runs::{Runs, Vetted};
use crate::storage::Storage;
use crate::timeouts::Timeouts;

/// How long an earlier run has to answer before it is taken to have ended.
const TWIN_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a meeting may take in all.
pub(super) const MEETING_TIMEOUT: Duration = Duration::from_secs(4);
/// How soon a change that comes with no write, such as a stall, is noticed.
const PULSE_POLL: Duration = Duration::from_millis(100);

/// A meeting that both nodes have passed.
pub(crate) struct Met {
    pub(crate) peer: Vetted,
    outbox: Outbox,
    inbox: Inbox<Message>,
}

pub(crate) struct Meetings {
    pub(crate) runs: Arc<Runs>,
    pub(crate) revocations: Revocations,
    pub(crate) peers: Arc<Peers>,
    pub(crate) storage: Arc<Storage>,
    pub(crate) memory: MemoryLimit,
    pub(crate) timeouts: Timeouts,
}

impl Meetings {
    /// Both ends call this. `None` if either fails, or the stream ends.
    pub(crate) async fn meet(
        &self,
        node: NodeId,
        outbox: Outbox,
        mut inbox: Inbox<Message>,
    ) -> Option<Met> {
        let exchange = async {
            outbox.send(&Message::Hello(self.runs.own()));
            let Ok(Message::Hello(run)) = inbox.next().await else { return None };

            let has_twin = self.another_run_answers(node, run).await;
            let seen = self.runs.sighting(node);
            outbox.send(&Message::Challenge(Challenge { seen, has_twin }));
            let Ok(Message::Challenge(theirs)) = inbox.next().await else { return None };
            self.runs.check_challenge(theirs).ok()?;

            outbox.send(&Message::Passed);
            outbox.send(&Message::Revoked(self.revocations.all()));
            let Ok(Message::Passed) = inbox.next().await else { return None };
            let Ok(Message::Revoked(holders)) = inbox.next().await else { return None };
            self.revocations.add(&holders);
            Some(Vetted { node, run, after: seen.map(|seen| seen.run) })
        };
        let peer = timeout(MEETING_TIMEOUT, exchange).await.ok()??;
        Some(Met { peer, outbox, inbox })
    }

    /// The question is asked after `run` has said hello. A directory has one run at a time, so if another
    /// run answers, there are two directories.
    async fn another_run_answers(&self, node: NodeId, run: Run) -> bool {
        let link = self.peers.link(node).filter(|link| link.run.is_some_and(|other| other != run));
        let Some(link) = link else { return false };
        matches!(timeout(TWIN_TIMEOUT, link.control.call(&Request::Status)).await, Ok(Ok(_)))
    }

    /// On the dialer: sends pulses until the peer's run is superseded.
    pub(super) async fn send_pulses(&self, met: Met) {
        tokio::select! {
            biased;
            () = self.runs.superseded(met.peer) => {}
            never = self.pulse(&met.outbox) => match never {},
        }
    }

    /// The first change after a quiet time leaves at once, with the acknowledgements that it covers.
    /// Under load there is one pulse in each heartbeat interval.
    async fn pulse(&self, outbox: &Outbox) -> Infallible {
        let mut last = None;
        let mut revocations_sent = 0;
        loop {
            if self.revocations.count() > revocations_sent {
                let holders = self.revocations.all();
                revocations_sent = holders.len();
                outbox.send(&Message::Revoked(holders));
            }
            let written = self.storage.wal.advanced.notified();
            let pulse = Pulse {
                position: self.storage.wal.position(),
                is_stalled: self.storage.wal.is_stalled(),
                disk_room: self.memory.own_disk_room(),
            };
            if last == Some(pulse) {
                timeout(PULSE_POLL, written).await.ok();
                continue;
            }
            last = Some(pulse);
            outbox.send(&Message::Pulse(pulse));
            sleep(self.timeouts.heartbeat).await;
            outbox.room(0).await;
        }
    }

    /// On the node that was dialed: takes pulses until they end, or the peer's run is superseded.
    pub(crate) async fn receive_pulses(&self, mut met: Met) {
        let receive = async {
            loop {
                match met.inbox.next().await {
                    Ok(Message::Pulse(pulse)) => {
                        self.runs.handle_position(met.peer, pulse.position);
                        self.peers.handle_pulse(met.peer.node, pulse);
                    }
                    Ok(Message::Revoked(holders)) => self.revocations.add(&holders),
                    Ok(Message::Hello(_) | Message::Challenge(_) | Message::Passed) | Err(_) => {
                        return;
                    }
                }
            }
        };
        tokio::select! {
            biased;
            () = self.runs.superseded(met.peer) => {}
            () = receive => {}
        }
    }
}
