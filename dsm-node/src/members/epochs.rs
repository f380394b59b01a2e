//! Moving a quorum region from one set of replicas to another.
//!
//! Clients count a round's replies within one *epoch*. To start a new one, the leader logs it as the
//! region's target, *seals* the old one on enough replicas that no round can finish there any more,
//! copies the newest values that those hold to a write quorum of the target, and publishes it.
//!
//! The sealed replicas must make a read quorum, to hold every completed write and to stop any more.
//! They must also make a write quorum, to meet every read quorum: otherwise a read could go on in
//! the old epoch and miss what is written in the new one.

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::log::Command;
use dsm_consistency::{RegionId, RegionInfo, Registers};
use dsm_quorum::{CellId, Page, Slot, SlotSet, Store};
use dsm_wire::{Reply, Request};
use futures::StreamExt;
use futures::stream::FuturesUnordered;

use crate::node::Node;

/// How long one round may take. The caller then looks afresh at what is to be done.
const ROUND: Duration = Duration::from_secs(2);

impl Node {
    /// Sends a request to every replica. Returns the replies once `is_enough` of them have answered.
    async fn round(
        self: &Arc<Self>,
        layout: &Registers,
        request: Request,
        is_enough: impl Fn(SlotSet) -> bool,
    ) -> Option<Vec<Reply>> {
        let request = &request;
        let ask =
            |(slot, &node)| async move { (Slot(slot), self.ask(node, request.clone()).await) };
        let mut asked: FuturesUnordered<_> = (0..).zip(&layout.replicas).map(ask).collect();
        let (mut heard, mut replies) = (SlotSet::default(), Vec::new());
        while !is_enough(heard) {
            if let (slot, Ok(reply)) = tokio::time::timeout(ROUND, asked.next()).await.ok()?? {
                heard.insert(slot);
                replies.push(reply);
            }
        }
        Some(replies)
    }

    /// The newest values of some cells, from `from` on. With `seal`, the epoch is sealed first.
    pub(crate) async fn gather(
        self: &Arc<Self>,
        region: RegionId,
        layout: &Registers,
        from: CellId,
        seal: bool,
    ) -> Option<Page> {
        let is_enough = |heard| {
            if seal {
                layout.system.is_read_and_write_quorum(heard)
            } else {
                layout.system.is_read_quorum(heard)
            }
        };
        let replies = self
            .round(layout, Request::Scan { region, epoch: layout.epoch, from, seal }, is_enough)
            .await?;
        let pages = replies
            .into_iter()
            .map(|reply| if let Reply::Cells(page) = reply { Some(page) } else { None });
        Some(Page::merge(pages.collect::<Option<Vec<Page>>>()?))
    }

    /// Any part of this can be repeated, by this leader or by another, at any later time.
    pub(super) async fn move_registers(self: &Arc<Self>, region: &RegionInfo, target: &Registers) {
        let (Some(old), mut next) = (&region.spec.registers, Some(CellId(0))) else { return };
        // A seal is for good, so it is not begun unless the move looks like finishing.
        let can_seal =
            self.round(old, Request::Status, |heard| old.system.is_read_and_write_quorum(heard));
        let can_copy =
            self.round(target, Request::Status, |heard| target.system.is_write_quorum(heard));
        if can_seal.await.is_none() || can_copy.await.is_none() {
            return;
        }
        while let Some(from) = next {
            let Some(page) = self.gather(region.id, old, from, true).await else { return };
            let store = Request::Register {
                region: region.id,
                epoch: target.epoch,
                request: dsm_quorum::Request::Store(Store { cells: page.cells }),
            };
            if self
                .round(target, store, |heard| target.system.is_write_quorum(heard))
                .await
                .is_none()
            {
                return;
            }
            next = page.next;
        }
        self.commit(Command::Publish { region: region.id, epoch: target.epoch }).await;
    }
}
