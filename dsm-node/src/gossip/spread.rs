//! Waiting for updates to spread: for a flush, for a node that is leaving, and for a backup.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use dsm_consistency::gossip::{Holdings, Position, RELAY_DELAY, Vector};
use dsm_consistency::{LogIndex, Memory, NodeId, RegionId};
use dsm_wire::{Failure, Member, Reply, Request, Standing, View};
use futures::StreamExt;
use futures::stream::FuturesUnordered;

use crate::members::majority_of;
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

    /// Waits until a majority of the voters has these updates on disk. While the voters are changing,
    /// a majority of the old ones and a majority of the new ones must both have them.
    pub(super) async fn await_majority(
        &self,
        region: RegionId,
        updates: &Vector,
    ) -> Result<Reply, Failure> {
        let is_held = || {
            let (members, nothing) = (self.view.borrow().members.clone(), Vector::default());
            self.with_replica(region, |replica, live| {
                let has_them = |member: &&Member| match live.peers.get(&member.id) {
                    _ if member.id == self.id => replica.position().applied.covers(updates),
                    peer => peer.map_or(&nothing, |peer| &peer.applied).covers(updates),
                };
                let most_of = |counts: fn(&&Member) -> bool| {
                    members.iter().filter(counts).filter(has_them).count()
                        >= majority_of(members.iter().filter(counts).count())
                };
                most_of(|member| member.voter)
                    && most_of(|member| member.standing == Standing::Voter)
            })
        };
        let _awaited = self.with_replica(region, |_, live| live.awaited.clone());
        self.announce_region(region);
        self.briefly(until(&self.gossip.changed, is_held)).await.map(|()| Reply::Done)
    }

    /// For a node that finds that it was removed while it was cut off. It takes no more writes, and
    /// waits until the voters in reach have those that it took. They no longer tell it what they
    /// have, so it asks.
    pub(crate) async fn bequeath_gossip(self: &Arc<Self>, later: &View) {
        self.gossip.retired.store(true, Ordering::Relaxed);
        self.storage.wal.sync().await.ok();
        for region in self.gossip_regions() {
            let own = self.gossip_position(region).applied.get(self.id);
            loop {
                let mut held = Vec::new();
                for heir in
                    later.members.iter().filter(|member| member.voter).map(|member| member.id)
                {
                    match self.briefly(self.ask(heir, Request::Position(region))).await {
                        Ok(Ok(Reply::Position(Position { applied, .. }))) => {
                            held.push(applied.get(self.id));
                            self.handle_holdings(
                                heir,
                                region,
                                Holdings { applied, trimmed: Vector::default() },
                            );
                        }
                        Ok(Err(Failure::Refused(_))) => held.push(own),
                        _ => {}
                    }
                }
                if own == 0 || held.iter().min().is_some_and(|&least| least >= own) {
                    break;
                }
                tokio::time::sleep(RELAY_DELAY / 5).await;
            }
        }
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
        while heard < majority_of(voters.len()) {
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
