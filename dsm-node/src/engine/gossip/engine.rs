//! Builds the parts of the gossip engine, and is the way in to them.

use std::sync::Arc;

use dsm_consistency::{NodeId, RegionId};
use dsm_wire::gossip::{Envelope, Request};
use dsm_wire::{FrameError, Inbox, Outbox, StreamKind, View, watch};
use tokio::io::AsyncRead;

use super::clients::Clients;
use super::inbound::Inbound;
use super::outbound::{Outbound, Transfer};
use super::regions::Regions;
use super::spread::Spread;
use super::trim::Trimmer;
use crate::catalog::Catalog;
use crate::memory_limit::MemoryLimit;
use crate::peers::{Link, Peers};
use crate::storage::Storage;
use crate::streams::{Feed, Responder, Streams};
use crate::tasks::Tasks;
use crate::timeouts::Timeouts;

/// What a [`GossipEngine`] is built from.
pub(crate) struct Setup {
    pub(crate) id: NodeId,
    pub(crate) timeouts: Timeouts,
    /// How many bytes of updates each region keeps for peers that are behind.
    pub(crate) log_bytes: u64,
    /// Says who the members are.
    pub(crate) view: watch::Receiver<View>,
    pub(crate) storage: Arc<Storage>,
    pub(crate) catalog: Catalog,
    pub(crate) memory: MemoryLimit,
    pub(crate) streams: Arc<Streams>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) tasks: Tasks,
}

/// Hand it the requests of clients. For each peer, run [`GossipEngine::send_to`] on the link to the
/// peer, and [`GossipEngine::receive_from`] on each stream that the peer opens.
pub(crate) struct GossipEngine {
    regions: Arc<Regions>,
    clients: Clients,
    inbound: Arc<Inbound>,
    spread: Arc<Spread>,
    pub(super) trimmer: Arc<Trimmer>,
    tasks: Tasks,
}

impl GossipEngine {
    pub(crate) fn start(setup: Setup) -> Self {
        let Setup {
            id,
            timeouts,
            log_bytes,
            view,
            storage,
            catalog,
            memory,
            streams,
            peers,
            tasks,
        } = setup;
        let regions = Arc::new(Regions::new(id, storage, catalog, streams.clone()));
        let trimmer = Arc::new(Trimmer {
            regions: regions.clone(),
            peers: peers.clone(),
            view: view.clone(),
            budget: log_bytes,
        });
        tasks.spawn(trimmer.clone().run());
        let inbound = Arc::new(Inbound {
            regions: regions.clone(),
            trimmer: trimmer.clone(),
            tasks: tasks.clone(),
        });
        let spread = Arc::new(Spread::new(regions.clone(), inbound.clone(), peers, view, timeouts));
        let clients = Clients {
            regions: regions.clone(),
            trimmer: trimmer.clone(),
            spread: spread.clone(),
            streams,
            memory,
            tasks: tasks.clone(),
        };
        Self { regions, clients, inbound, spread, trimmer, tasks }
    }

    /// The feed for a stream that mirrors a region; `None` if this node does not know the region.
    pub(crate) fn feed(&self, region: RegionId) -> Option<Arc<Feed>> {
        self.clients.feed(region)
    }

    pub(crate) fn serve(&self, region: RegionId, request: Request, responder: Responder) {
        self.clients.serve(region, request, responder);
    }

    /// Tells the peers at once that this node is ready for a new region.
    pub(crate) fn announce(&self, region: RegionId) {
        self.regions.mark_dirty(region);
    }

    /// The memory that a region's pages take.
    pub(crate) fn resident_bytes(&self, region: RegionId) -> u64 {
        self.regions.resident_bytes(region)
    }

    pub(crate) fn spread(&self) -> &Spread {
        &self.spread
    }

    pub(crate) async fn receive_from(
        &self,
        peer: NodeId,
        inbox: Inbox<Envelope, impl AsyncRead + Unpin>,
    ) -> Result<(), FrameError> {
        self.inbound.serve(peer, inbox).await
    }

    /// Keeps a peer supplied for as long as the link lasts.
    pub(crate) async fn send_to(&self, peer: NodeId, link: &Arc<Link>) {
        let opened = dsm_wire::open_stream::<()>(&link.connection, &StreamKind::Gossip).await;
        let Ok((outbox, unused)) = opened else { return };
        drop(unused);
        let start_transfer =
            |transfer| self.tasks.spawn(send_state(self.trimmer.clone(), link.clone(), transfer));
        self.outbound(peer, outbox).run(start_transfer).await;
    }

    pub(super) fn outbound(&self, peer: NodeId, outbox: Outbox) -> Outbound {
        Outbound::new(self.regions.clone(), peer, outbox)
    }
}

async fn send_state(trimmer: Arc<Trimmer>, link: Arc<Link>, transfer: Transfer) {
    let opened = dsm_wire::open_stream::<u8>(&link.connection, &StreamKind::Gossip).await;
    let Ok((outbox, mut inbox)) = opened else { return };
    // The peer sends nothing, and ends its side when it has done with the state.
    transfer.send(&trimmer, outbox, inbox.next()).await;
}
