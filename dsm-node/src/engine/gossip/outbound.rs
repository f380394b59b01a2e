//! What this node gossips to one peer.

use std::collections::BTreeMap;
use std::sync::Arc;

use dsm_consistency::gossip::{Holdings, RELAY_DELAY, Replica, SendWindow};
use dsm_consistency::{NodeId, RegionId};
use dsm_wire::gossip::{Envelope, Message};
use dsm_wire::{Flush, Outbox};
use tokio::time::Instant;

use super::regions::Regions;
use super::trim::Trimmer;
use crate::activity::{Activity, ActivityGuard};
use crate::disk::Bulky;
use crate::storage::Reader;

/// How much is encoded ahead of the network.
const MAX_UNSENT: usize = 1 << 20;
/// How many regions' states are on their way to one peer at a time.
const MAX_TRANSFERS: usize = 8;

/// What the peer has been sent of one region.
#[derive(Default)]
struct Sent {
    window: SendWindow,
    holdings: Option<Holdings>,
    transfer: Activity,
}

/// A region's whole state, for a peer that needs updates which this node has trimmed.
pub(super) struct Transfer {
    region: RegionId,
    replica: Bulky<Replica>,
    /// Until this is dropped, it counts among the region's transfers and among the peer's.
    _ongoing: [ActivityGuard; 2],
}

impl Transfer {
    /// Sends the state on a stream of its own, where it holds up no other region. `installed` resolves
    /// when the peer has done with it. A transfer that breaks off or is shed is made again later.
    pub(super) async fn send(self, trimmer: &Trimmer, outbox: Outbox, installed: impl Future) {
        let Self { region, replica, .. } = self;
        let regions = &trimmer.regions;
        let reader = Reader::new(regions.storage(), replica.resident_bytes());
        let pieces = replica.into_inner().into_pieces().map(Message::Piece);
        let mut messages = regions.storage().bulky(pieces.chain([Message::End]));
        let sending = async {
            for message in &mut *messages {
                if !outbox.room(MAX_UNSENT).await {
                    return;
                }
                reader.advance(outbox.send(&Envelope(region, message)));
            }
            // A peer of release 1 reads on until the stream ends.
            drop(outbox);
            installed.await;
        };
        let kept_log = || Some(regions.with(region, |replica, _| trimmer.usage(replica)));
        reader.supervise(kept_log, sending).await.ok();
    }
}

/// One stream to one peer. A new stream starts from what the peer has acknowledged, so whatever a
/// crash or a partition lost is sent again.
pub(super) struct Outbound {
    regions: Arc<Regions>,
    peer: NodeId,
    outbox: Outbox,
    sent: BTreeMap<RegionId, Sent>,
    transfers: Activity,
}

impl Outbound {
    pub(super) fn new(regions: Arc<Regions>, peer: NodeId, outbox: Outbox) -> Self {
        Self { regions, peer, outbox, sent: BTreeMap::new(), transfers: Activity::default() }
    }

    /// Keeps the peer supplied until the stream ends. It looks at a region when that is marked dirty,
    /// and at all of them on each tick.
    pub(super) async fn run(mut self, start_transfer: impl Fn(Transfer)) {
        let regions = self.regions.clone();
        let mut next_tick = Instant::now();
        loop {
            let changed = regions.changed().notified();
            let mut due = regions.take_dirty(self.peer);
            let is_tick = Instant::now() >= next_tick;
            if is_tick {
                next_tick = Instant::now() + RELAY_DELAY;
                due = regions.all();
                self.sent.retain(|region, _| due.contains(region));
            }
            for region in due {
                if !self.outbox.room(MAX_UNSENT).await {
                    return;
                }
                if let Some(transfer) = self.send_due(region, is_tick) {
                    start_transfer(transfer);
                }
            }
            tokio::time::timeout_at(next_tick, changed).await.ok();
        }
    }

    /// Sends what is due of one region, and says if the peer needs its whole state.
    fn send_due(&mut self, region: RegionId, is_tick: bool) -> Option<Transfer> {
        let model = self.regions.info(region).ok()?.spec.model;
        let sent = self.sent.entry(region).or_default();
        self.regions.with(region, |replica, volatile| {
            let mut needs_state = false;
            let mut updates = Vec::new();
            if let Some(theirs) = volatile.peers.get(&self.peer) {
                if is_tick {
                    needs_state = sent.window.handle_tick(model, replica, theirs);
                }
                updates = sent.window.poll_updates(self.regions.id(), replica, theirs);
            }
            let mine = Holdings::of(replica);
            if sent.holdings.as_ref() != Some(&mine) {
                // The holdings acknowledge the peer's updates, and a flush there may be waiting for
                // that. So they are delayed only to share a frame with updates.
                let flush = if updates.is_empty() { Flush::Now } else { Flush::Paced };
                self.outbox.send_with(flush, &Envelope(region, Message::Have(mine.clone())));
                sent.holdings = Some(mine);
            }
            for update in updates {
                self.outbox.send_with(Flush::Paced, &Envelope(region, Message::Update(update)));
            }
            if volatile.awaited.is_ongoing() {
                self.outbox.hurry();
            }
            let is_busy = sent.transfer.is_ongoing() || self.transfers.count() >= MAX_TRANSFERS;
            if !needs_state || is_busy || volatile.is_closed() {
                return None;
            }
            volatile.catching_up.insert(self.peer, replica.position().applied.clone());
            Some(Transfer {
                region,
                replica: self.regions.storage().bulky(replica.clone()),
                _ongoing: [sent.transfer.begin(), self.transfers.begin()],
            })
        })
    }
}
