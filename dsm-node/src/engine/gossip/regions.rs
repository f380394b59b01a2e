//! The gossip regions on this node, and the one way in which they change: through the disk.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use dsm_consistency::gossip::{
    HoldBackQueue, Holdings, Position, Replica, Update, Vector, Witness,
};
use dsm_consistency::{Engine, NodeId, Refusal, RegionId, RegionInfo};
use dsm_wire::Push;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::activity::Activity;
use crate::catalog::Catalog;
use crate::storage::{Change, Record, Storage};
use crate::streams::{Feed, Streams};

/// Trimmed updates of more than this many bytes are freed off the serving thread.
const BULKY_TRIM: usize = 4 << 20;

/// What a node knows of a region besides its replica. A restart forgets it.
pub(super) struct Volatile {
    pub(super) hold_back: HoldBackQueue,
    pub(super) feed: Arc<Feed>,
    /// What each peer last said that it has.
    pub(super) peers: BTreeMap<NodeId, Holdings>,
    /// The peers that have been sent this node's state, and how far that state had come.
    pub(super) catching_up: BTreeMap<NodeId, Vector>,
    /// For each peer, a past state of it all of which this node has applied too. Trimming counts on it.
    pub(super) witnesses: BTreeMap<NodeId, Witness>,
    /// The size of this node's own updates that are on their way to the disk.
    pub(super) unapplied_bytes: usize,
    /// A peer's state is arriving.
    pub(super) receiving: Activity,
    /// Somebody waits for updates to spread, so they leave without delay.
    pub(super) awaited: Activity,
    /// A trim is on its way to the disk.
    pub(super) trimming: Activity,
    /// While the region is closed, the updates that have been admitted and wait to be logged. The
    /// senders' windows bound them.
    closed: Option<Vec<Arc<Update>>>,
}

impl Volatile {
    fn new(id: NodeId, replica: &Replica) -> Self {
        Self {
            hold_back: HoldBackQueue::new(id, replica),
            feed: Feed::new(Push::Position(replica.position().clone())),
            peers: BTreeMap::new(),
            catching_up: BTreeMap::new(),
            witnesses: BTreeMap::new(),
            unapplied_bytes: 0,
            receiving: Activity::default(),
            awaited: Activity::default(),
            trimming: Activity::default(),
            closed: None,
        }
    }

    /// Whether a peer's state is being installed. The replica's bytes must not be read then.
    pub(super) fn is_closed(&self) -> bool {
        self.closed.is_some()
    }
}

#[derive(Default)]
struct State {
    regions: BTreeMap<RegionId, Volatile>,
    /// For each peer, the regions in which there may be something to tell it.
    dirty: BTreeMap<NodeId, BTreeSet<RegionId>>,
}

pub(super) struct Regions {
    id: NodeId,
    storage: Arc<Storage>,
    catalog: Catalog,
    streams: Arc<Streams>,
    /// Locked after the storage's replicas.
    state: Mutex<State>,
    changed: Notify,
}

impl Regions {
    pub(super) fn new(
        id: NodeId,
        storage: Arc<Storage>,
        catalog: Catalog,
        streams: Arc<Streams>,
    ) -> Self {
        Self { id, storage, catalog, streams, state: Mutex::default(), changed: Notify::new() }
    }

    /// This node's id.
    pub(super) fn id(&self) -> NodeId {
        self.id
    }

    pub(super) fn storage(&self) -> &Arc<Storage> {
        &self.storage
    }

    /// Signals a change to any replica, or to what a peer has.
    pub(super) fn changed(&self) -> &Notify {
        &self.changed
    }

    pub(super) fn all(&self) -> BTreeSet<RegionId> {
        self.catalog.regions_of(Engine::Gossip)
    }

    /// A gossip region's entry in this node's catalog.
    pub(super) fn info(&self, region: RegionId) -> Result<RegionInfo, Refusal> {
        let info = self.catalog.get(region)?;
        let is_gossip = Engine::of(info.spec.model) == Engine::Gossip;
        if is_gossip { Ok(info) } else { Err(Refusal::Malformed) }
    }

    pub(super) fn was_deleted(&self, region: RegionId) -> bool {
        self.catalog.was_deleted(region)
    }

    pub(super) fn position(&self, region: RegionId) -> Position {
        self.storage.replicas.lock().get(region).position().clone()
    }

    pub(super) fn resident_bytes(&self, region: RegionId) -> u64 {
        self.storage.replicas.lock().get(region).memory().resident_bytes()
    }

    pub(super) fn with<T>(
        &self,
        region: RegionId,
        work: impl FnOnce(&Replica, &mut Volatile) -> T,
    ) -> T {
        let replicas = self.storage.replicas.lock();
        let replica = replicas.get(region);
        let mut state = self.state.lock();
        work(
            replica,
            state.regions.entry(region).or_insert_with(|| Volatile::new(self.id, replica)),
        )
    }

    /// Has every peer told whatever is due of a region.
    pub(super) fn mark_dirty(&self, region: RegionId) {
        for regions in self.state.lock().dirty.values_mut() {
            regions.insert(region);
        }
        self.changed.notify_waiters();
    }

    pub(super) fn mark_dirty_for(&self, peer: NodeId, region: RegionId) {
        self.state.lock().dirty.entry(peer).or_default().insert(region);
        self.changed.notify_waiters();
    }

    pub(super) fn take_dirty(&self, peer: NodeId) -> BTreeSet<RegionId> {
        std::mem::take(self.state.lock().dirty.entry(peer).or_default())
    }

    pub(super) fn forget_deleted(&self) {
        let catalog = &self.storage.machine.lock().state;
        let mut state = self.state.lock();
        state.regions.retain(|&region, _| !catalog.was_deleted(region));
        // A peer that is gone for good never takes its dirty regions.
        for regions in state.dirty.values_mut() {
            regions.retain(|&region| !catalog.was_deleted(region));
        }
    }

    /// Runs `callback` once all that has been logged is durable and applied.
    pub(super) fn on_durable(&self, callback: impl FnOnce() + Send + 'static) {
        self.storage.wal.on_durable(callback);
    }

    /// Waits until all that has been logged is durable and applied.
    pub(super) async fn sync(&self) -> std::io::Result<()> {
        self.storage.wal.sync().await
    }

    /// Writes admitted updates to the disk, and then applies them.
    pub(super) fn log_updates(self: &Arc<Self>, region: RegionId, mut updates: Vec<Arc<Update>>) {
        self.with(region, |_, volatile| {
            if let Some(waiting) = &mut volatile.closed {
                waiting.append(&mut updates);
            }
        });
        let held_back: usize = updates.iter().skip(1).map(|it| it.write.approx_bytes()).sum();
        self.storage.released.fetch_add(held_back as u64, Ordering::Relaxed);
        for update in &updates {
            self.storage.wal.append(&Record::Gossip(region, Change::Update(update.clone())));
        }
        for update in updates {
            let regions = Arc::downgrade(self);
            let pages = update.write.diff.pages().count();
            self.storage.wal.write_pages_on_durable(pages, move || {
                if let Some(regions) = regions.upgrade() {
                    regions.apply(region, update);
                }
            });
        }
    }

    fn apply(&self, region: RegionId, update: Arc<Update>) {
        let written = self.change(region, |replica, volatile| {
            volatile.hold_back.handle_applied(&update);
            if update.origin == self.id {
                volatile.unapplied_bytes -= update.write.approx_bytes();
            }
            replica.apply(self.id, update)
        });
        if let Some(diff) = written {
            self.streams.subscriptions().handle_write(region, &diff, || false);
        }
    }

    /// Writes a trim to the disk, and then drops the updates.
    pub(super) fn log_trim(self: &Arc<Self>, region: RegionId, through: Vector) {
        let trimming = self.with(region, |_, volatile| volatile.trimming.begin());
        self.storage.wal.append(&Record::Gossip(region, Change::Trim(through.clone())));
        let regions = Arc::downgrade(self);
        self.on_durable(move || {
            drop(trimming);
            let Some(regions) = regions.upgrade() else { return };
            let trimmed = regions.change(region, |replica, _| replica.trim(&through));
            if trimmed.as_ref().is_some_and(|trimmed| trimmed.bytes() > BULKY_TRIM) {
                drop(regions.storage.bulky(trimmed));
            }
        });
    }

    /// Stops a replica from changing, and waits for the changes that are on their way to the disk.
    pub(super) async fn close(&self, region: RegionId) {
        self.with(region, |_, volatile| volatile.closed = Some(Vec::new()));
        self.storage.wal.durable().await;
    }

    /// Puts a replica that is durable in place of a closed region's.
    pub(super) fn replace(&self, region: RegionId, new: Replica) {
        let mut other = self.storage.bulky(new);
        self.change(region, |replica, volatile| {
            std::mem::swap(replica, &mut other);
            // The mirrors were not told of the updates that the transfer skipped.
            self.streams.end_feed(&volatile.feed);
        });
    }

    pub(super) fn reopen(self: &Arc<Self>, region: RegionId) {
        let waiting = self.with(region, |_, volatile| volatile.closed.take());
        self.log_updates(region, waiting.unwrap_or_default());
        self.mark_dirty(region);
    }

    /// Makes a change that is now durable, unless the region has been deleted meanwhile.
    fn change<T>(
        &self,
        region: RegionId,
        change: impl FnOnce(&mut Replica, &mut Volatile) -> T,
    ) -> Option<T> {
        if self.was_deleted(region) {
            return None;
        }
        let result = {
            let mut replicas = self.storage.replicas.lock();
            let replica = replicas.get_mut(region);
            let mut state = self.state.lock();
            let volatile = state.regions.get_mut(&region)?;
            let result = change(replica, volatile);
            volatile.feed.advance(Push::Position(replica.position().clone()));
            result
        };
        self.mark_dirty(region);
        Some(result)
    }
}
