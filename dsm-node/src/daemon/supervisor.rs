//! Running the replicas that the table of groups gives this node.
//!
//! This node's copy of the table may be old, and after a crash older than it once was. So two steps, which cannot
//! be taken back, are guarded:
//!
//! - A replica's files are removed only by a table that is at least as new as the replica, and lacks it.
//! - They are made only by a table that is known to be current. An old one could list a replica that has been
//!   removed since, which would come back with its old id and without its votes.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::NodeId;
use dsm_consistency::group::{Group, GroupTable, Host};
use dsm_consistency::log::Command;
use dsm_wire::{View, watch};
use futures::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::life::{Dependants, SYNC_TIMEOUT, Shared};
use super::replica::{self, Launch, Running};
use crate::cluster::groups::{Charter, Errand, Uplink};
use crate::disk::offload;
use crate::error::NodeError;
use crate::group_disk::ReplicaKey;
use crate::node::Node;
use crate::storage::Stored;

/// The pause before a replica is tried again, while the home group has no leader.
const RETRY_DELAY: Duration = Duration::from_millis(100);
/// A group repeats an errand that there was no room for.
const MAX_ERRANDS: usize = 256;

pub(super) struct Supervisor {
    shared: Arc<Shared>,
    /// A replica that has been removed from its group ends by itself, and stays here until the table drops it.
    running: Mutex<BTreeMap<ReplicaKey, Running>>,
    shutdown: CancellationToken,
}

/// Ends the replicas when the home group stops serving, as it does when the node is shut out.
struct Supervising<'a>(&'a Supervisor);

impl Drop for Supervising<'_> {
    fn drop(&mut self) {
        self.0.running.lock().clear();
    }
}

fn charter_of(home: &Node) -> Charter {
    let View { members, leader, .. } = home.log().leadership().view().clone();
    Charter { directory: home.catalog().directory(), members, has_leader: leader.is_some() }
}

/// The replicas that a table gives a node.
fn listed(table: &GroupTable, node: NodeId) -> BTreeMap<ReplicaKey, (&Group, &Host)> {
    let hosts =
        table.hosted_by(node).filter_map(|(id, group)| Some((id, group, group.host(node)?)));
    hosts
        .map(|(id, group, host)| (ReplicaKey { group: id, since: host.since }, (group, host)))
        .collect()
}

impl Dependants for Supervisor {
    fn run<'a>(&'a self, home: &'a Arc<Node>) -> BoxFuture<'a, NodeError> {
        Box::pin(self.supervise(home))
    }

    fn finish<'a>(&'a self, home: &'a Node) -> BoxFuture<'a, ()> {
        Box::pin(self.let_drain(home, |_| true))
    }
}

impl Supervisor {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self { shared, running: Mutex::default(), shutdown: CancellationToken::new() }
    }

    /// Has each replica hand over and stop, and starts no other.
    pub(super) async fn stop_all(&self) {
        self.shutdown.cancel();
        let ends: Vec<CancellationToken> =
            self.running.lock().values().map(|it| it.ended.clone()).collect();
        // A thread ends only when its disk has answered.
        timeout(2 * SYNC_TIMEOUT, join_all(ends.iter().map(CancellationToken::cancelled)))
            .await
            .ok();
    }

    /// Lets replicas that have been dropped from their groups hand over the gossip that they took while they were cut
    /// off. Each ends when it has, but one that no peer answers would not.
    async fn let_drain(&self, home: &Node, is_dropped: impl Fn(&ReplicaKey) -> bool) {
        self.shared.hosted.refresh().await;
        let summaries = self.shared.hosted.summaries();
        let may_have_gossip =
            |key: &ReplicaKey| summaries.get(&key.group).is_some_and(|it| !it.is_free_of_gossip);
        let ends: Vec<CancellationToken> = {
            let running = self.running.lock();
            let draining =
                running.iter().filter(|(key, _)| is_dropped(key) && may_have_gossip(key));
            draining.map(|(_, it)| it.ended.clone()).collect()
        };
        timeout(
            2 * home.timeouts().dead_member(),
            join_all(ends.iter().map(CancellationToken::cancelled)),
        )
        .await
        .ok();
    }

    /// Runs until a replica fails, which ends the node: its groups share a disk.
    async fn supervise(&self, home: &Arc<Node>) -> NodeError {
        let _supervising = Supervising(self);
        let charter = watch::Sender::new(charter_of(home));
        let (errands, asked) = mpsc::channel(MAX_ERRANDS);
        let uplink = Uplink { charter: charter.subscribe(), errands };
        let (failures, mut failed) = mpsc::unbounded_channel();
        tokio::select! {
            biased;
            Some(failure) = failed.recv() => failure,
            never = publish_charters(home, &charter) => match never {},
            never = run_errands(home, asked) => match never {},
            Err(failure) = self.follow_table(home, uplink, failures) => failure,
        }
    }

    async fn follow_table(
        &self,
        home: &Node,
        uplink: Uplink,
        failures: mpsc::UnboundedSender<NodeError>,
    ) -> Result<Infallible, NodeError> {
        let me = home.log().leadership().id();
        let mut charters = uplink.charter.clone();
        let mut stored = offload(self.shared.disk.whole(), Stored::on).await?;
        home.runs().trusted().await;
        loop {
            let table = charters.borrow_and_update().directory.table.clone();
            let wanted = listed(&table, me);
            let is_gone =
                |key: &&ReplicaKey| key.since <= table.version && !wanted.contains_key(key);
            let gone: Vec<ReplicaKey> = stored.all.iter().filter(is_gone).copied().collect();
            if !gone.is_empty() {
                self.let_drain(home, |key| {
                    gone.contains(key) && table.groups.contains_key(&key.group)
                })
                .await;
            }
            for key in gone {
                let running = self.running.lock().remove(&key);
                if let Some(running) = running {
                    running.kill().await;
                }
                replica::delete(&self.shared, key).await?;
                stored.all.remove(&key);
                stored.whole.remove(&key);
                tracing::info!(group = key.group.0, "removed this node's replica");
            }

            for (&key, &(_, host)) in wanted.iter().filter(|(key, _)| stored.whole.contains(key)) {
                let mut running = self.running.lock();
                if !running.contains_key(&key) && !self.shutdown.is_cancelled() {
                    let launch = Launch {
                        shared: self.shared.clone(),
                        key,
                        id: host.replica,
                        uplink: uplink.clone(),
                        shutdown: self.shutdown.clone(),
                        failures: failures.clone(),
                    };
                    running.insert(key, launch.start()?);
                }
            }

            if wanted.keys().all(|key| stored.whole.contains(key)) {
                charters.changed().await.ok();
            } else if home.log().read_index().confirm().await.is_some() {
                self.create_missing(home, &mut stored).await?;
                tokio::task::yield_now().await;
            } else {
                sleep(RETRY_DELAY).await;
            }
        }
    }

    /// The home group must just have caught up.
    async fn create_missing(&self, home: &Node, stored: &mut Stored) -> Result<(), NodeError> {
        let table = home.catalog().directory().table;
        // Once the commit of this table is on the disk, the replicas start again even with no leader at home.
        home.storage().wal.durable().await;
        for (key, (group, host)) in listed(&table, home.log().leadership().id()) {
            if !stored.whole.contains(&key) {
                replica::create(&self.shared, key, group, host, home.log().format()).await?;
                stored.all.insert(key);
                stored.whole.insert(key);
            }
        }
        Ok(())
    }
}

async fn publish_charters(home: &Node, charter: &watch::Sender<Charter>) -> Infallible {
    let mut catalogs = home.log().progress().watch_catalog();
    let mut views = home.log().leadership().watch();
    loop {
        let next = charter_of(home);
        home.memory().set_quota(next.directory.table.home_quota);
        charter.send_replace(next);
        tokio::select! {
            biased;
            _ = catalogs.changed() => {}
            _ = views.changed() => {}
        }
    }
}

async fn run_errands(home: &Arc<Node>, mut errands: mpsc::Receiver<Errand>) -> Infallible {
    loop {
        match errands.recv().await {
            Some(Errand::Free { regions, last_token }) => {
                home.log().propose_own(Command::Free { regions, last_token });
            }
            Some(Errand::Current(asker)) => {
                let node = home.clone();
                home.tasks().spawn(async move {
                    if node.log().read_index().confirm().await.is_some() {
                        asker.send(charter_of(&node)).ok();
                    }
                });
            }
            None => std::future::pending().await,
        }
    }
}
