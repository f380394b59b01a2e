//! What peers gossip to this node.

use std::sync::Arc;

use dsm_consistency::gossip::{Holdings, Piece, Replica};
use dsm_consistency::{NodeId, RegionId};
use dsm_wire::gossip::{Envelope, Message};
use dsm_wire::{FrameError, Inbox};
use tokio::io::AsyncRead;
use tokio::sync::oneshot;

use super::install::install;
use super::regions::Regions;
use super::trim::Trimmer;
use crate::activity::ActivityGuard;
use crate::storage::IncomingReplica;
use crate::tasks::Tasks;

pub(super) struct Inbound {
    pub(super) regions: Arc<Regions>,
    pub(super) trimmer: Arc<Trimmer>,
    pub(super) tasks: Tasks,
}

impl Inbound {
    /// Serves one stream of a peer until it ends. A stream carries either updates, or one region's state.
    pub(super) async fn serve(
        &self,
        peer: NodeId,
        mut inbox: Inbox<Envelope, impl AsyncRead + Unpin>,
    ) -> Result<(), FrameError> {
        loop {
            let Envelope(region, message) = inbox.next().await?;
            match message {
                Message::Piece(first) => return self.receive_state(region, first, inbox).await,
                Message::End => return Err(FrameError::Ended),
                Message::Update(update) if !update.is_valid() => return Err(FrameError::Ended),
                // A region that this node has yet to hear of is taken on trust, so that nothing is lost.
                _ if self.regions.was_deleted(region) => {}
                Message::Have(holdings) => self.handle_holdings(peer, region, holdings),
                Message::Update(update) => {
                    self.regions.storage().room().await;
                    let due = self.regions.with(region, |_, it| it.hold_back.handle_update(update));
                    self.regions.log_updates(region, due);
                }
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

    /// Returns once the state is installed. A state that is of no use ends the stream.
    async fn receive_state(
        &self,
        region: RegionId,
        first: Piece,
        mut inbox: Inbox<Envelope, impl AsyncRead + Unpin>,
    ) -> Result<(), FrameError> {
        let mut head = Replica::default();
        head.restore(first.clone()).map_err(|_| FrameError::Ended)?;
        let receiving = self.start_receiving(region, &head).ok_or(FrameError::Ended)?;
        let storage = self.regions.storage();
        let mut incoming = IncomingReplica::start(storage, region, head);
        let mut message = Message::Piece(first);
        loop {
            match message {
                Message::Piece(piece) if piece.is_valid() => {
                    if let Err(error) = incoming.push(piece).await {
                        storage.report(error);
                        return Err(FrameError::Ended);
                    }
                }
                Message::End => break,
                Message::Piece(_) | Message::Have(_) | Message::Update(_) => {
                    return Err(FrameError::Ended);
                }
            }
            Envelope(_, message) = inbox.next().await?;
        }
        // An installation must run to its end, even if the connection does not last that long.
        let (done, installed) = oneshot::channel::<()>();
        let regions = self.regions.clone();
        self.tasks.spawn(async move {
            install(&regions, region, incoming).await;
            drop((receiving, done));
        });
        installed.await.ok();
        Ok(())
    }

    /// This node's updates may have to be replayed over the state that arrives, so none is trimmed
    /// while the guard lives. `None` if the state is not needed, or another peer's is arriving.
    fn start_receiving(&self, region: RegionId, head: &Replica) -> Option<ActivityGuard> {
        self.regions.with(region, |_, it| {
            (it.hold_back.needs(head) && !it.receiving.is_ongoing()).then(|| it.receiving.begin())
        })
    }
}
