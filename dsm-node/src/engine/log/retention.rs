//! How much of the log is kept for followers that are behind.
//!
//! The leader's `trim` decides, and the streams to its followers abide by that. This is what they share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::{LogIndex, NodeId};
use dsm_wire::watch;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::storage::{Storage, Usage};

/// For a follower that is catching up, the log may grow by 7 budgets, and by at most this.
const MAX_EXTRA_BYTES: u64 = 32 << 20;
/// Writers wait once the log is past its limit by this many segments' worth.
const OVERRUN_SEGMENTS: u64 = 4;
/// For how long after it was shed a follower is said not to keep up.
const SHED_MEMORY: Duration = Duration::from_secs(30);

/// The entry from which a follower will go on, once it has installed a snapshot.
#[derive(Clone, Copy)]
struct Pin {
    index: LogIndex,
    /// `None` while the follower is at it.
    installed_at: Option<Instant>,
}

pub(super) struct Retention {
    /// How much of the log is kept when nobody is behind.
    budget: usize,
    /// How long a follower has, after a snapshot, to show that it is alive.
    grace: Duration,
    storage: Arc<Storage>,
    pins: Mutex<BTreeMap<NodeId, Pin>>,
    shed_at: Mutex<BTreeMap<NodeId, Instant>>,
    /// The entries up to this one are to be dropped, whoever needs them.
    floor: watch::Sender<LogIndex>,
}

/// Keeps the log for a follower that is being sent a snapshot.
pub(super) struct PinGuard<'a> {
    retention: &'a Retention,
    follower: NodeId,
    appended_before: u64,
}

impl PinGuard<'_> {
    /// The log after the snapshot, and the most that it may be.
    pub(super) fn usage(&self) -> Usage {
        let bytes = self.retention.storage.log.lock().appended_bytes() - self.appended_before;
        Usage { bytes, allowed: self.retention.limit() }
    }

    /// A follower answers no heartbeat while it installs, so it seems dead for a moment afterwards.
    pub(super) fn handle_installed(self) {
        if let Some(pin) = self.retention.pins.lock().get_mut(&self.follower) {
            pin.installed_at = Some(Instant::now());
        }
    }
}

impl Drop for PinGuard<'_> {
    fn drop(&mut self) {
        let mut pins = self.retention.pins.lock();
        pins.retain(|&follower, pin| follower != self.follower || pin.installed_at.is_some());
    }
}

impl Retention {
    pub(super) fn new(budget: usize, grace: Duration, storage: Arc<Storage>) -> Self {
        let (pins, shed_at, floor) = Default::default();
        Self { budget, grace, storage, pins, shed_at, floor }
    }

    pub(super) fn budget(&self) -> usize {
        self.budget
    }

    /// The most that is kept for a follower. A larger state takes longer to send, so this grows with
    /// the data.
    pub(super) fn limit(&self) -> u64 {
        let budget = self.budget as u64;
        let extra = budget.saturating_mul(7).min(MAX_EXTRA_BYTES);
        budget.saturating_add(extra + self.storage.resident_bytes() / 10)
    }

    /// Whether the leader must take no more commands for now. Shedding a follower takes a moment, because
    /// openraft trims nothing during its pause after a failed stream, and writers may be quick.
    pub(super) fn is_overrun(&self) -> bool {
        let bytes = self.storage.log.lock().approx_bytes() as u64;
        let slack = OVERRUN_SEGMENTS * self.storage.segment_bytes();
        bytes.saturating_sub(slack) > self.budget as u64 && bytes - slack > self.limit()
    }

    pub(super) fn pin(&self, follower: NodeId, index: LogIndex) -> PinGuard<'_> {
        self.pins.lock().insert(follower, Pin { index, installed_at: None });
        let appended_before = self.storage.log.lock().appended_bytes();
        PinGuard { retention: self, follower, appended_before }
    }

    /// The index of the snapshot that a follower is being sent, or has just installed.
    pub(super) fn pinned_by(&self, follower: NodeId) -> Option<LogIndex> {
        let mut pins = self.pins.lock();
        pins.retain(|_, pin| pin.installed_at.is_none_or(|at| at.elapsed() < self.grace));
        pins.get(&follower).map(|pin| pin.index)
    }

    pub(super) fn raise_floor(&self, through: LogIndex) {
        self.floor
            .send_if_modified(|floor| std::mem::replace(floor, through.max(*floor)) < through);
    }

    pub(super) fn floor(&self) -> watch::Receiver<LogIndex> {
        self.floor.subscribe()
    }

    /// A follower that is alive has fallen so far behind that the leader gave up on what it was sending.
    pub(super) fn handle_shed(&self, follower: NodeId) {
        let mut shed_at = self.shed_at.lock();
        shed_at.retain(|_, at| at.elapsed() < SHED_MEMORY);
        shed_at.insert(follower, Instant::now());
    }

    pub(super) fn was_shed_lately(&self, follower: NodeId) -> bool {
        self.shed_at.lock().get(&follower).is_some_and(|at| at.elapsed() < SHED_MEMORY)
    }
}
