//! The replicas of data groups that this node runs, as its other threads see them.
//!
//! A group's parts take their locks in any order, since they share one thread. So no other thread touches
//! them. It hands the group its new connections, and reads the summary that the group publishes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::{GroupId, NodeId};
use dsm_wire::groups::ReplicaStatus;
use dsm_wire::{Health, watch};
use futures::future::join_all;
use parking_lot::Mutex;
use quinn::Incoming;
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, timeout};

use crate::activity::Activity;

/// How many new connections may wait for a group's thread.
const MAX_INCOMING: usize = 256;
/// How old a summary gets while nobody asks for a new one.
const SUMMARY_INTERVAL: Duration = Duration::from_millis(250);
/// How long a thread that is busy, as one that recovers is, has to publish a new summary.
const SUMMARY_TIMEOUT: Duration = Duration::from_millis(100);

/// A thread that has published nothing for this long is stuck.
const MAX_SILENCE: Duration = Duration::from_secs(10);

/// How one replica is doing.
#[derive(Clone, Debug, Default)]
pub(crate) struct Summary {
    pub(crate) status: ReplicaStatus,
    /// Whether only a restart would help it.
    pub(crate) is_stuck: bool,
    /// Whether it is known to have no gossip regions, whose last writes may be on no other replica.
    pub(crate) is_free_of_gossip: bool,
    pub(crate) quota: u64,
    /// `None` while its maps and queues are away for a large change.
    pub(crate) items: Option<Items>,
}

/// How much the maps and queues of one replica hold.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Items {
    pub(crate) map_entries: u64,
    pub(crate) queue_jobs: u64,
}

impl Summary {
    /// That of a replica which does not serve.
    pub(crate) fn not_ready(id: NodeId, why: String) -> Self {
        let health = Health { why_not_ready: Some(why), warnings: Vec::new() };
        let status = ReplicaStatus { id, health, ..ReplicaStatus::default() };
        Self { status, items: Some(Items::default()), ..Self::default() }
    }
}

/// The way to one group's thread.
pub(crate) struct Mailbox {
    incoming: mpsc::Sender<Incoming>,
    summary: watch::Sender<Summary>,
    /// `None` while the replica recovers, which may take its thread for any time.
    published: Mutex<Option<Instant>>,
    wanted: Notify,
}

impl Mailbox {
    /// Also returns the group's new connections.
    pub(crate) fn new(first: Summary) -> (Arc<Self>, mpsc::Receiver<Incoming>) {
        let (incoming, accepted) = mpsc::channel(MAX_INCOMING);
        (
            Arc::new(Self {
                incoming,
                summary: watch::Sender::new(first),
                published: Mutex::default(),
                wanted: Notify::new(),
            }),
            accepted,
        )
    }

    /// A connection that there is no room for is refused, by being dropped.
    pub(crate) fn hand_over(&self, incoming: Incoming) {
        self.incoming.try_send(incoming).ok();
    }

    fn summary(&self) -> Summary {
        let mut summary = self.summary.borrow().clone();
        if self.published.lock().is_some_and(|at| at.elapsed() > MAX_SILENCE) {
            summary.is_stuck = true;
            summary.status.view.leader = None;
            summary.status.health.why_not_ready =
                Some("its thread is stuck; restart this node".into());
        }
        summary
    }

    /// Runs on the group's thread, for ever.
    pub(crate) async fn publish(
        &self,
        summarize: impl Fn() -> Summary,
    ) -> std::convert::Infallible {
        loop {
            self.summary.send_replace(summarize());
            *self.published.lock() = Some(Instant::now());
            timeout(SUMMARY_INTERVAL, self.wanted.notified()).await.ok();
        }
    }
}

#[derive(Default)]
pub(crate) struct Hosted {
    replicas: Mutex<BTreeMap<GroupId, Arc<Mailbox>>>,
    /// Goes on for each client that speaks only format 1.
    pub(crate) old_clients: Activity,
}

impl Hosted {
    pub(crate) fn insert(&self, group: GroupId, mailbox: Arc<Mailbox>) {
        self.replicas.lock().insert(group, mailbox);
    }

    pub(crate) fn remove(&self, group: GroupId) {
        self.replicas.lock().remove(&group);
    }

    pub(crate) fn mailbox(&self, group: GroupId) -> Option<Arc<Mailbox>> {
        self.replicas.lock().get(&group).cloned()
    }

    /// The summaries that were published last.
    pub(crate) fn summaries(&self) -> BTreeMap<GroupId, Summary> {
        let replicas = self.replicas.lock();
        replicas.iter().map(|(&group, mailbox)| (group, mailbox.summary())).collect()
    }

    /// The memory that the regions of all those groups take.
    pub(crate) fn resident_bytes(&self) -> u64 {
        self.replicas.lock().values().map(|it| it.summary.borrow().status.resident_bytes).sum()
    }

    /// Has each replica publish a new summary.
    pub(crate) async fn refresh(&self) {
        let mailboxes: Vec<Arc<Mailbox>> = self.replicas.lock().values().cloned().collect();
        let refresh = |mailbox: Arc<Mailbox>| async move {
            let mut summary = mailbox.summary.subscribe();
            mailbox.wanted.notify_one();
            timeout(SUMMARY_TIMEOUT, summary.changed()).await.ok();
        };
        join_all(mailboxes.into_iter().map(refresh)).await;
    }
}
