//! Finding out that this node has gone back in time, or exists twice.
//!
//! Every engine relies on a node keeping what it has acknowledged. A node that is restored from an image,
//! or cloned, has its old identity and has forgotten the rest. It cannot know that by itself, but its
//! peers can tell it.
//!
//! Each start begins a *run*. A node records its past runs, and where each left the write-ahead log. It
//! tells its peers how much of that log is durable, and they record the latest that they have heard.
//! When two nodes meet, each shows the other its record. A node that cannot account for what a peer has
//! seen of it is shut out, for good.
//!
//! A node judges itself because what a peer has seen is always in an honest node's past. So no delay or
//! reordering of messages can make an honest node fail. `cluster::meeting` has the exchange.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::NodeId;
use dsm_wire::runs::{Challenge, Run, Sighting, WalPosition};
use dsm_wire::watch;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::disk::{Disk, offload};
use crate::storage::{History, ShutOutCause, Storage};
use crate::tasks::until;

/// What has been heard of peers goes to the disk at most this often.
const SAVE_INTERVAL: Duration = Duration::from_secs(1);

/// Whether this node may serve.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Trust {
    /// It has just started, and its peers have yet to be asked.
    Pending,
    Granted,
    Lost(ShutOutCause),
}

/// A run of a peer that has passed a challenge.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Vetted {
    pub(crate) node: NodeId,
    pub(crate) run: Run,
    /// The run that it has accounted for.
    pub(crate) after: Option<Run>,
}

pub(crate) struct Runs {
    history: Mutex<History>,
    trust: watch::Sender<Trust>,
    /// Signals that `history` should be saved.
    changed: Notify,
    /// Signals that a peer has been heard from, perhaps in a new run.
    succeeded: Notify,
    /// Held while `history` is saved.
    saving: tokio::sync::Mutex<()>,
    storage: Arc<Storage>,
    disk: Arc<dyn Disk>,
}

impl Runs {
    pub(crate) fn new(history: History, storage: Arc<Storage>, disk: Arc<dyn Disk>) -> Self {
        let trust = watch::Sender::new(history.shut_out_cause.map_or(Trust::Pending, Trust::Lost));
        let (changed, succeeded, saving) = Default::default();
        Self { history: history.into(), trust, changed, succeeded, saving, storage, disk }
    }

    /// This node's present run.
    pub(crate) fn own(&self) -> Run {
        self.history.lock().run
    }

    /// The latest that this node has heard of a peer.
    pub(crate) fn sighting(&self, node: NodeId) -> Option<Sighting> {
        self.history.lock().peers.get(&node).copied()
    }

    /// Checks this node against what a peer knows of it. If that fails, the node is shut out.
    pub(crate) fn check_challenge(&self, challenge: Challenge) -> Result<(), ShutOutCause> {
        let end = self.storage.wal.position();
        if challenge.has_twin {
            self.shut_out(ShutOutCause::Cloned);
        } else if challenge.seen.is_some_and(|seen| !self.history.lock().accounts_for(seen, end)) {
            self.shut_out(ShutOutCause::WentBack);
        }
        self.shut_out_cause().map_or(Ok(()), Err)
    }

    /// Records how far a peer has come, unless that run has been superseded.
    pub(crate) fn handle_position(&self, peer: Vetted, position: WalPosition) {
        if self.is_superseded(peer) {
            return;
        }
        let mut history = self.history.lock();
        let new = Sighting { run: peer.run, position };
        let known = history.peers.entry(peer.node).or_insert(new);
        if known.run != peer.run || known.position < position {
            *known = new;
        }
        self.succeeded.notify_waiters();
        self.changed.notify_one();
    }

    /// Whether this node has since heard from a run that the peer has not accounted for.
    fn is_superseded(&self, peer: Vetted) -> bool {
        let known = self.sighting(peer.node).map(|seen| seen.run);
        known.is_some_and(|known| known != peer.run && Some(known) != peer.after)
    }

    /// Resolves when the peer must be challenged again.
    pub(crate) async fn superseded(&self, peer: Vetted) {
        until(&self.succeeded, || self.is_superseded(peer)).await;
    }

    /// A member has been removed.
    pub(crate) fn forget(&self, node: NodeId) {
        self.history.lock().peers.remove(&node);
    }

    /// Every peer that could be reached has been asked, so this node may serve.
    pub(crate) fn grant_trust(&self) {
        if *self.trust.borrow() == Trust::Pending {
            self.trust.send_replace(Trust::Granted);
        }
    }

    /// Waits until this node may serve. It never may again once it is shut out.
    pub(crate) async fn trusted(&self) {
        self.trust.subscribe().wait_for(|trust| *trust == Trust::Granted).await.ok();
    }

    pub(crate) fn is_trusted(&self) -> bool {
        *self.trust.borrow() == Trust::Granted
    }

    pub(crate) fn shut_out(&self, cause: ShutOutCause) {
        let first = *self.history.lock().shut_out_cause.get_or_insert(cause);
        self.trust.send_replace(Trust::Lost(first));
    }

    pub(crate) fn shut_out_cause(&self) -> Option<ShutOutCause> {
        self.history.lock().shut_out_cause
    }

    /// Resolves when this node is shut out.
    pub(crate) async fn until_shut_out(&self) -> ShutOutCause {
        let mut trust = self.trust.subscribe();
        loop {
            if let Trust::Lost(cause) = *trust.borrow_and_update() {
                return cause;
            }
            trust.changed().await.ok();
        }
    }

    /// Saves the history as it changes.
    pub(crate) async fn keep_saved(&self) -> Infallible {
        loop {
            self.changed.notified().await;
            self.save().await;
            tokio::time::sleep(SAVE_INTERVAL).await;
        }
    }

    pub(crate) async fn save(&self) {
        let _turn = self.saving.lock().await;
        let history = self.history.lock().clone();
        if let Err(error) = offload(&self.disk, move |disk| history.save(disk)).await {
            self.storage.report(error);
            self.changed.notify_one();
        }
    }
}
