//! Waiting for updates to spread: for a flush, for a node that is leaving, and for a backup.

use std::sync::Arc;

use dsm_consistency::gossip::Vector;
use dsm_consistency::{LogIndex, Memory, NodeId, RegionId};
use dsm_wire::{Failure, Reply, Request};
use futures::StreamExt;
use futures::stream::FuturesUnordered;

use crate::node::Node;
use crate::tasks::until;

impl Node {
    fn voters(&self) -> Vec<NodeId> {
        self.view
            .borrow()
            .members
            .iter()
            .filter(|member| member.voter)
            .map(|member| member.id)
            .collect()
    }

    /// Each wait is short, and its caller asks again, so a caller that has gone leaves nothing here.
    async fn briefly<T>(&self, wait: impl Future<Output = T>) -> Result<T, Failure> {
        tokio::time::timeout(self.election_timeout() * 3, wait).await.map_err(|_| Failure::Backlog)
    }

    /// Waits until a majority of the voters has these updates on disk.
    pub(super) async fn await_majority(
        &self,
        region: RegionId,
        updates: &Vector,
    ) -> Result<Reply, Failure> {
        let is_held = || {
            let (voters, nothing) = (self.voters(), Vector::default());
            self.with_replica(region, |replica, live| {
                let applied = |voter: &NodeId| match live.peers.get(voter) {
                    _ if *voter == self.id => &replica.position().applied,
                    peer => peer.map_or(&nothing, |peer| &peer.applied),
                };
                voters.iter().filter(|voter| applied(voter).covers(updates)).count()
                    > voters.len() / 2
            })
        };
        self.briefly(until(&self.gossip.changed, is_held)).await.map(|()| Reply::Done)
    }

    /// Waits until a majority of the voters set at `since` has everything that this node has. If this
    /// node is leaving, it takes no more writes once it knows of that membership.
    pub(crate) async fn serve_drain(&self, since: LogIndex) -> Result<Reply, Failure> {
        self.briefly(async {
            drop(self.view.subscribe().wait_for(|view| view.since >= since).await)
        })
        .await?;
        self.storage.wal.sync().await.map_err(|_| Failure::Backlog)?;
        for region in self.gossip_regions() {
            self.await_majority(region, &self.gossip_position(region).applied).await?;
        }
        Ok(Reply::Done)
    }

    /// A copy of a region that includes every write which a majority had when this was called.
    pub(crate) async fn gossip_snapshot(self: &Arc<Self>, region: RegionId) -> Option<Memory> {
        let (voters, mut wanted, mut heard) = (self.voters(), Vector::default(), 0);
        let mut asked: FuturesUnordered<_> =
            voters.iter().map(|&voter| self.ask(voter, Request::Position(region))).collect();
        while heard <= voters.len() / 2 {
            if let Ok(Reply::Position(position)) = self.briefly(asked.next()).await.ok()?? {
                wanted.merge(&position.applied);
                heard += 1;
            }
        }
        self.briefly(until(&self.gossip.changed, || {
            self.gossip_position(region).applied.covers(&wanted)
        }))
        .await
        .ok()?;
        Some(self.storage.replicas.lock().get(region).memory().clone())
    }
}
