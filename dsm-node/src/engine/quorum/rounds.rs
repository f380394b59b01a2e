//! The rounds that a node runs itself: reading a whole region, writing back for a reader, and moving a region to other
//! replicas.
//!
//! Clients count a round's replies within one *epoch*. To start a new one, the leader logs it as the
//! region's target, *seals* the old one on enough replicas that no round can finish there any more,
//! copies the newest values that those hold to a write quorum of the target, and publishes it.
//!
//! The sealed replicas must make a read quorum, to hold every completed write and to stop any more.
//! They must also make a write quorum, to meet every read quorum: otherwise a read could go on in
//! the old epoch and miss what is written in the new one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::{NodeId, Refusal, RegionId, Registers};
use dsm_quorum::{CellId, Epoch, Page, Query, Slot, SlotSet, Store, Tag};
use dsm_wire::{Failure, Reply, Request, Role};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::sync::{Semaphore, oneshot};

use super::replicas::QuorumEngine;
use crate::peers::Peers;

/// How long a round waits for its next reply. The caller then looks afresh at what is to be done.
const REPLY_TIMEOUT: Duration = Duration::from_secs(2);
/// How many write-backs may be asking the other replicas. A small request can bring a mebibyte from each.
const MAX_WRITE_BACKS: usize = 16;

pub(crate) struct Rounds {
    id: NodeId,
    own: Arc<QuorumEngine>,
    peers: Arc<Peers>,
    write_backs: Semaphore,
}

/// Asks each replica. Returns the answers as soon as the replicas that gave them are `enough`.
async fn round<T, F: Future<Output = Option<T>>>(
    layout: &Registers,
    ask: impl Fn(NodeId) -> F,
    enough: impl Fn(SlotSet) -> bool,
) -> Option<Vec<T>> {
    let ask_slot = |(slot, &node)| {
        let answer = ask(node);
        async move { (Slot(slot), answer.await) }
    };
    let mut asked: FuturesUnordered<_> = (0..).zip(&layout.replicas).map(ask_slot).collect();
    let mut heard = SlotSet::default();
    let mut answers = Vec::new();
    while !enough(heard) {
        let (slot, answer) = tokio::time::timeout(REPLY_TIMEOUT, asked.next()).await.ok()??;
        if let Some(answer) = answer {
            heard.insert(slot);
            answers.push(answer);
        }
    }
    Some(answers)
}

impl Rounds {
    pub(crate) fn new(id: NodeId, own: Arc<QuorumEngine>, peers: Arc<Peers>) -> Self {
        Self { id, own, peers, write_backs: Semaphore::new(MAX_WRITE_BACKS) }
    }

    /// The newest values of some cells, from `from` on. `None` if too few replicas answer.
    pub(crate) async fn read(
        &self,
        region: RegionId,
        layout: &Registers,
        from: CellId,
    ) -> Option<Page> {
        let scan = |node| self.scan(node, region, layout, from, false);
        round(layout, scan, |heard| layout.system.is_read_quorum(heard)).await.map(Page::merge)
    }

    /// Answers a store from a client that may only read.
    ///
    /// An atomic read must write back what it found, but a reader could make a value up. So none of its values is used.
    /// Its store only names the tags that this replica must reach, and the values come from the other replicas, which
    /// got them from a writer. If those that had a value have gone meanwhile, the reader must start its read again.
    pub(crate) async fn write_back(
        &self,
        region: RegionId,
        epoch: Epoch,
        store: Store,
    ) -> Result<Reply, Failure> {
        let stored = Reply::Register(dsm_quorum::Reply::Stored);
        let Some(lacking) = self.own.news(region, epoch, store)? else { return Ok(stored) };
        let wanted: BTreeMap<CellId, Tag> =
            lacking.cells.iter().map(|(cell, tagged)| (*cell, tagged.tag)).collect();
        let (first, last) =
            wanted.keys().next().zip(wanted.keys().last()).ok_or(Refusal::Malformed)?;
        let query = Query { cells: *first..CellId(last.0 + 1), values: true };
        let request =
            Request::Register { region, epoch, request: dsm_quorum::Request::Query(query) };

        let _permit = self.write_backs.acquire().await;
        let others = self.own.replicas(region)?.into_iter().filter(|&node| node != self.id);
        let mut replies: FuturesUnordered<_> =
            others.map(|node| self.peers.ask(node, &request)).collect();
        while let Ok(Some(reply)) = tokio::time::timeout(REPLY_TIMEOUT, replies.next()).await {
            if let Ok(Reply::Register(dsm_quorum::Reply::Held(mut cells))) = reply {
                cells.retain(|(cell, held)| wanted.get(cell).is_some_and(|&tag| held.tag >= tag));
                self.store_here(region, epoch, Store { cells }).await?;
            }
            if self.own.news(region, epoch, lacking.clone())?.is_none() {
                return Ok(stored);
            }
        }
        Err(Refusal::UnknownWrite.into())
    }

    /// Seals a region's `old` epoch, and copies its cells to the `target`. `None` if too few replicas
    /// answer. Any part of this can be repeated, by this leader or by another, at any later time.
    pub(crate) async fn copy(
        &self,
        region: RegionId,
        old: &Registers,
        target: &Registers,
    ) -> Option<()> {
        let can_seal = |heard| old.system.is_read_and_write_quorum(heard);
        let can_store = |heard| target.system.is_write_quorum(heard);
        // A seal cannot be undone, so none is made unless both quorums answer a ping.
        round(old, |node| self.ping(node), can_seal).await?;
        round(target, |node| self.ping(node), can_store).await?;
        let mut next = Some(CellId(0));
        while let Some(from) = next {
            let pages =
                round(old, |node| self.scan(node, region, old, from, true), can_seal).await?;
            let page = Page::merge(pages);
            let store = Store { cells: page.cells };
            round(target, |node| self.store(node, region, target, store.clone()), can_store)
                .await?;
            next = page.next;
        }
        Some(())
    }

    async fn ping(&self, node: NodeId) -> Option<()> {
        if node != self.id {
            self.peers.ask(node, &Request::Status).await.ok()?;
        }
        Some(())
    }

    async fn scan(
        &self,
        node: NodeId,
        region: RegionId,
        &Registers { epoch, .. }: &Registers,
        from: CellId,
        seal: bool,
    ) -> Option<Page> {
        if node == self.id {
            return self.own.scan(region, epoch, from, seal).await.ok();
        }
        match self.peers.ask(node, &Request::Scan { region, epoch, from, seal }).await {
            Ok(Reply::Cells(page)) => Some(page),
            _ => None,
        }
    }

    async fn store(
        &self,
        node: NodeId,
        region: RegionId,
        &Registers { epoch, .. }: &Registers,
        store: Store,
    ) -> Option<()> {
        if node == self.id {
            return self.store_here(region, epoch, store).await.ok();
        }
        let request = dsm_quorum::Request::Store(store);
        self.peers.ask(node, &Request::Register { region, epoch, request }).await.ok().map(drop)
    }

    async fn store_here(
        &self,
        region: RegionId,
        epoch: Epoch,
        store: Store,
    ) -> Result<(), Failure> {
        let request = dsm_quorum::Request::Store(store);
        let (sender, answer) = oneshot::channel();
        self.own.serve(region, epoch, request, Role::Node, |it| drop(sender.send(it)));
        answer.await.unwrap_or(Err(Failure::Uncertain)).map(drop)
    }
}
