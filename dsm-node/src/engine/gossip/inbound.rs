//! What peers gossip to this node.

use std::sync::Arc;

use dsm_consistency::gossip::{Holdings, Replica};
use dsm_consistency::{NodeId, RegionId};
use dsm_wire::gossip::{Envelope, Message};
use dsm_wire::{FrameError, Inbox};
use tokio::io::AsyncRead;

use super::regions::Regions;
use super::trim::Trimmer;
use crate::activity::ActivityGuard;

pub(super) struct Inbound {
    pub(super) regions: Arc<Regions>,
    pub(super) trimmer: Arc<Trimmer>,
}

impl Inbound {
    /// Serves one stream of a peer until it ends. The sender's window waits for this node's disk, so
    /// nothing here needs a bound of its own.
    pub(super) async fn serve(
        &self,
        peer: NodeId,
        mut inbox: Inbox<Envelope, impl AsyncRead + Unpin>,
    ) -> Result<(), FrameError> {
        let mut donor = Replica::default();
        let mut receiving = None;
        loop {
            let Envelope(region, message) = inbox.next().await?;
            // A region that this node has yet to hear of is taken on trust, so that nothing is lost.
            if self.regions.was_deleted(region) {
                continue;
            }
            match message {
                Message::Have(holdings) => self.handle_holdings(peer, region, holdings),
                Message::Update(update) => {
                    let due = self.regions.with(region, |_, it| it.hold_back.handle_update(update));
                    self.regions.log_updates(region, due);
                }
                Message::Piece(piece) => {
                    if receiving.is_none() {
                        // One peer's state is enough, so the stream of a second is ended.
                        receiving = Some(self.start_receiving(region).ok_or(FrameError::Ended)?);
                    }
                    donor.restore(piece).map_err(|_| FrameError::Ended)?;
                }
                Message::End => self.install(region, std::mem::take(&mut donor)).await,
            }
        }
    }

    pub(super) fn handle_holdings(&self, peer: NodeId, region: RegionId, holdings: Holdings) {
        let is_filling = self.regions.with(region, |replica, volatile| {
            volatile.peers.insert(peer, holdings);
            self.trimmer.is_filling(replica)
        });
        self.regions.mark_dirty_for(peer, region);
        if is_filling {
            self.trimmer.trim(region);
        }
    }

    /// This node's updates may have to be replayed over the state that arrives, so none is trimmed
    /// while the guard lives. `None` if a state is arriving already.
    fn start_receiving(&self, region: RegionId) -> Option<ActivityGuard> {
        self.regions
            .with(region, |_, it| (!it.receiving.is_ongoing()).then(|| it.receiving.begin()))
    }

    async fn install(&self, region: RegionId, donor: Replica) {
        // Whether the state can be installed depends on what has been trimmed, so no trim may be on
        // its way to the disk.
        while self.regions.with(region, |_, volatile| volatile.rewrites > 0) {
            if self.regions.sync().await.is_err() || self.regions.info(region).is_err() {
                return;
            }
        }
        let Ok(info) = self.regions.info(region) else { return };
        let due = self.regions.with(region, |replica, volatile| {
            let is_useful = volatile.hold_back.needs(&donor)
                && donor.can_replace(info.spec.model, replica.trimmed());
            is_useful.then(|| volatile.hold_back.handle_transfer(&donor))
        });
        let Some(due) = due else { return };
        tracing::info!(region = info.name.as_str(), "installing a peer's state");
        self.regions.log_transfer(region, donor);
        self.regions.log_updates(region, due);
    }
}
