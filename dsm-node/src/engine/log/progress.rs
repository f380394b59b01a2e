//! How far this node has applied the log, for tasks that wait for an entry and for clients' caches.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use dsm_consistency::LogIndex;
use dsm_wire::{Push, watch};
use tokio::sync::Notify;

use crate::streams::Feed;
use crate::tasks;

pub(crate) struct Progress {
    applied: AtomicU64,
    feed: Arc<Feed>,
    advanced: Notify,
    /// Changes when a region is deleted, and with the directory of groups.
    catalog: watch::Sender<()>,
}

impl Progress {
    pub(super) fn new(applied: LogIndex) -> Self {
        let feed = Feed::new(Push::Reached(applied));
        Self {
            applied: applied.0.into(),
            feed,
            advanced: Notify::new(),
            catalog: watch::Sender::default(),
        }
    }

    pub(crate) fn watch_catalog(&self) -> watch::Receiver<()> {
        self.catalog.subscribe()
    }

    pub(super) fn handle_catalog_change(&self) {
        self.catalog.send_replace(());
    }

    pub(crate) fn applied(&self) -> LogIndex {
        LogIndex(self.applied.load(Ordering::Relaxed))
    }

    /// The feed of the streams that cache log regions.
    pub(crate) fn feed(&self) -> &Arc<Feed> {
        &self.feed
    }

    /// Waits until a condition holds, looking again after each entry.
    pub(crate) async fn until(&self, holds: impl Fn() -> bool) {
        tasks::until(&self.advanced, holds).await;
    }

    pub(crate) async fn reach(&self, index: LogIndex) {
        self.until(|| self.applied() >= index).await;
    }

    /// Must come before anything that reflects the entry is sent on a stream.
    pub(super) fn advance(&self, applied: LogIndex) {
        debug_assert!(applied >= self.applied(), "the applied index never falls");
        self.applied.store(applied.0, Ordering::Relaxed);
        self.feed.advance(Push::Reached(applied));
    }

    pub(super) fn wake_tasks(&self) {
        self.advanced.notify_waiters();
    }
}
