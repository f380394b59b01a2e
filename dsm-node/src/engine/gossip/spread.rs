//! Waiting for updates to spread: for a flush, for a node that is leaving, and for a backup.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dsm_consistency::gossip::{Holdings, Position, RELAY_DELAY, Vector};
use dsm_consistency::{LogIndex, Memory, NodeId, Refusal, RegionId};
use dsm_wire::{Failure, Member, Reply, Request, Standing, View, watch};
use futures::StreamExt;
use futures::stream::FuturesUnordered;

use super::inbound::Inbound;
use super::regions::Regions;
use crate::peers::{Peers, majority_of};
use crate::tasks::until;
use crate::timeouts::Timeouts;

pub(crate) struct Spread {
    regions: Arc<Regions>,
    inbound: Arc<Inbound>,
    peers: Arc<Peers>,
    view: watch::Receiver<View>,
    timeouts: Timeouts,
    /// Set when this node learns from a peer that it has been removed.
    was_removed: AtomicBool,
}

fn voters(view: &View) -> Vec<NodeId> {
    view.voters().map(|member| member.id).collect()
}

impl Spread {
    pub(super) fn new(
        regions: Arc<Regions>,
        inbound: Arc<Inbound>,
        peers: Arc<Peers>,
        view: watch::Receiver<View>,
        timeouts: Timeouts,
    ) -> Self {
        Self { regions, inbound, peers, view, timeouts, was_removed: false.into() }
    }

    /// Whether a write that this node takes now is sure to spread, unless the node dies. That is not
    /// so on a node that is leaving.
    pub(super) fn takes_writes(&self) -> bool {
        self.view.borrow().is_staying(self.regions.id())
            && !self.was_removed.load(Ordering::Relaxed)
    }

    /// How far this node's replica of a region has come.
    pub(crate) fn position(&self, region: RegionId) -> Result<Position, Failure> {
        if self.regions.was_deleted(region) {
            return Err(Refusal::RegionDeleted.into());
        }
        Ok(self.regions.position(region))
    }

    async fn position_at(&self, node: NodeId, region: RegionId) -> Result<Position, Failure> {
        if node == self.regions.id() {
            return self.position(region);
        }
        match self.peers.ask(node, &Request::Position(region)).await? {
            Reply::Position(position) => Ok(position),
            _ => Err(Failure::Uncertain),
        }
    }

    async fn briefly<T>(&self, wait: impl Future<Output = T>) -> Result<T, Failure> {
        tokio::time::timeout(self.timeouts.request(), wait).await.map_err(|_| Failure::Backlog)
    }

    /// Waits until a majority of the voters has these updates on disk.
    pub(super) async fn await_majority(
        &self,
        region: RegionId,
        updates: &Vector,
    ) -> Result<(), Failure> {
        let _awaited = self.regions.with(region, |_, volatile| volatile.awaited.begin());
        self.regions.mark_dirty(region);
        self.briefly(until(self.regions.changed(), || self.majority_has(region, updates))).await
    }

    /// While the voters are changing, a majority of the old ones and a majority of the new ones must
    /// both have the updates.
    fn majority_has(&self, region: RegionId, updates: &Vector) -> bool {
        let members = self.view.borrow().members.clone();
        let nothing = Holdings::default();
        self.regions.with(region, |replica, volatile| {
            let has_them = |member: &&Member| {
                let applied = if member.id == self.regions.id() {
                    &replica.position().applied
                } else {
                    &volatile.peers.get(&member.id).unwrap_or(&nothing).applied
                };
                applied.covers(updates)
            };
            let most_of = |counts: fn(&&Member) -> bool| {
                let counted = || members.iter().filter(counts);
                counted().filter(has_them).count() >= majority_of(counted().count())
            };
            most_of(|member| member.voter) && most_of(|member| member.standing == Standing::Voter)
        })
    }

    /// Waits until a majority of the voters set at `since` has everything that this node has. If this
    /// node is leaving, it takes no more writes once it knows of that membership.
    pub(crate) async fn drain(&self, since: LogIndex) -> Result<(), Failure> {
        let mut views = self.view.clone();
        self.briefly(async { drop(views.wait_for(|view| view.since >= since).await) }).await?;
        self.regions.sync().await.map_err(|_| Failure::Backlog)?;
        for region in self.regions.all() {
            self.await_majority(region, &self.regions.position(region).applied).await?;
        }
        Ok(())
    }

    /// For a node that finds that it was removed while it was cut off. It takes no more writes, and
    /// waits until the voters of the `later` view that are in reach have those that it took.
    pub(crate) async fn drain_before_exit(&self, later: &View) {
        self.was_removed.store(true, Ordering::Relaxed);
        self.regions.sync().await.ok();
        for region in self.regions.all() {
            let own = self.regions.position(region).applied.get(self.regions.id());
            loop {
                let least = self.least_held(region, own, later).await;
                if own == 0 || least.is_some_and(|least| least >= own) {
                    break;
                }
                tokio::time::sleep(RELAY_DELAY / 5).await;
            }
        }
    }

    /// The fewest of this node's `own` updates that any voter in reach holds. The voters no longer
    /// gossip to a node that was removed, so it asks for their holdings.
    async fn least_held(&self, region: RegionId, own: u64, view: &View) -> Option<u64> {
        let mut held = Vec::new();
        for voter in voters(view) {
            match self.briefly(self.position_at(voter, region)).await.flatten() {
                Ok(Position { applied, .. }) => {
                    held.push(applied.get(self.regions.id()));
                    let holdings = Holdings { applied, trimmed: Vector::default() };
                    self.inbound.handle_holdings(voter, region, holdings);
                }
                // The region has been deleted.
                Err(Failure::Refused(_)) => held.push(own),
                Err(_) => {}
            }
        }
        held.into_iter().min()
    }

    /// A copy of a region that includes every write which a majority had when this was called.
    pub(crate) async fn snapshot(&self, region: RegionId) -> Option<Memory> {
        let voters = voters(&self.view.borrow());
        let mut asked: FuturesUnordered<_> =
            voters.iter().map(|&voter| self.position_at(voter, region)).collect();
        let mut wanted = Vector::default();
        let mut heard = 0;
        while heard < majority_of(voters.len()) {
            if let Ok(position) = self.briefly(asked.next()).await.ok()?? {
                wanted.merge(&position.applied);
                heard += 1;
            }
        }
        let has_caught_up = || {
            self.regions.with(region, |replica, volatile| {
                replica.position().applied.covers(&wanted) && !volatile.is_closed()
            })
        };
        self.briefly(until(self.regions.changed(), has_caught_up)).await.ok()?;
        Some(self.regions.with(region, |replica, _| replica.memory().clone()))
    }
}
