//! Answering the queries and stores of quorum regions.

use std::sync::Arc;

use dsm_consistency::limits::{MAX_ACCESS, MAX_CELL, MAX_CELLS};
use dsm_consistency::{NodeId, Refusal, RegionId};
use dsm_quorum::{CellId, Epoch, Page, Query, Request, Store};
use dsm_wire::{Failure, Reply, Role};

use crate::catalog::{Catalog, Lookup};
use crate::memory_limit::MemoryLimit;
use crate::storage::{Record, Storage};

/// The most bytes of values in one reply: the largest read, and a part of a cell at each end.
const MAX_VALUES: usize = MAX_ACCESS as usize + 2 * MAX_CELL as usize;

type Answer = Result<Reply, Failure>;

/// The size and the number of a region's cells.
#[derive(Clone, Copy)]
struct Cells {
    bytes: u64,
    count: u64,
}

pub(crate) struct QuorumEngine {
    storage: Arc<Storage>,
    catalog: Catalog,
    memory: MemoryLimit,
}

impl QuorumEngine {
    pub(crate) fn new(storage: Arc<Storage>, catalog: Catalog, memory: MemoryLimit) -> Self {
        Self { storage, catalog, memory }
    }

    /// Answers one round of an operation. A store is answered once it is durable.
    pub(crate) fn serve(
        &self,
        region: RegionId,
        epoch: Epoch,
        request: Request,
        sender: Role,
        answer: impl FnOnce(Answer) + Send + 'static,
    ) {
        let cells = match self.check(region, epoch, &request) {
            Ok(cells) => cells,
            Err(failure) => return answer(Err(failure)),
        };
        match request {
            Request::Query(query) => answer(self.query(region, cells, &query)),
            Request::Store(store) => self.store(region, store, sender, answer),
        }
    }

    /// The part of a store that this replica lacks, if it lacks any.
    pub(super) fn news(
        &self,
        region: RegionId,
        epoch: Epoch,
        store: Store,
    ) -> Result<Option<Store>, Failure> {
        self.check(region, epoch, &Request::Store(store.clone()))?;
        Ok(self.storage.registers.lock().replica(region).news(store))
    }

    /// The nodes that hold a region, as far as this one has applied the log.
    pub(super) fn replicas(&self, region: RegionId) -> Result<Vec<NodeId>, Refusal> {
        Ok(self.catalog.get(region)?.spec.registers.map(|it| it.replicas).unwrap_or_default())
    }

    /// Checks a request, and returns the region's cells if this node knows them.
    ///
    /// A region that this node has not heard of yet passes. The node may have been down when the
    /// region was created, and must be able to complete a quorum while there is no leader to tell it.
    fn check(
        &self,
        region: RegionId,
        epoch: Epoch,
        request: &Request,
    ) -> Result<Option<Cells>, Failure> {
        let known = self.catalog.lookup(region, |info| {
            let bytes = u64::from(info.spec.registers.as_ref()?.cell);
            Some(Cells { bytes, count: info.spec.size / bytes })
        });
        let cells = match known {
            Lookup::Found(Some(cells)) => Some(cells),
            Lookup::NotYet if self.catalog.is_plausible(region) => None,
            Lookup::Found(None) | Lookup::NotYet => return Err(Refusal::Malformed.into()),
            Lookup::Deleted => return Err(Refusal::RegionDeleted.into()),
        };
        let fits = |cell: CellId, len: u64| match cells {
            Some(cells) => len == cells.bytes && cell.0 < cells.count,
            None => len <= MAX_CELL.into(),
        };
        let is_sound = match request {
            Request::Query(query) => {
                query.cells.end.0.saturating_sub(query.cells.start.0) <= MAX_CELLS
            }
            Request::Store(store) => {
                store.cells.iter().all(|(cell, tagged)| fits(*cell, tagged.value.len() as u64))
            }
        };
        if !is_sound {
            return Err(Refusal::Malformed.into());
        }
        self.check_epoch(region, epoch)?;
        Ok(cells)
    }

    fn check_epoch(&self, region: RegionId, epoch: Epoch) -> Result<(), Failure> {
        let later = self.catalog.lookup(region, |info| {
            info.spec.registers.as_ref().filter(|published| published.epoch > epoch).cloned()
        });
        if let Lookup::Found(Some(later)) = later {
            return Err(Failure::Moved(Some(later)));
        }
        let is_sealed = epoch < self.storage.registers.lock().replica(region).open_from();
        if is_sealed { Err(Failure::Moved(None)) } else { Ok(()) }
    }

    fn query(&self, region: RegionId, cells: Option<Cells>, query: &Query) -> Answer {
        // A query for tags alone is the first round of a write. The write meets the memory limit
        // here, where a refusal changes nothing.
        if !query.values {
            let len = cells.map_or(0, |cells| cells.bytes as usize);
            let written = (query.cells.start.0..query.cells.end.0).map(|id| (CellId(id), len));
            let growth = self.storage.registers.lock().growth(region, written);
            self.memory.check_room(growth)?;
        }
        let reply = self.storage.registers.lock().replica(region).handle_query(query);
        if let dsm_quorum::Reply::Held(cells) = &reply {
            let len: usize = cells.iter().map(|(_, tagged)| tagged.value.len()).sum();
            if len > MAX_VALUES {
                return Err(Refusal::AccessTooLarge { len: len as u64 }.into());
            }
        }
        Ok(Reply::Register(reply))
    }

    fn store(
        &self,
        region: RegionId,
        store: Store,
        sender: Role,
        answer: impl FnOnce(Answer) + Send + 'static,
    ) {
        let stored = Reply::Register(dsm_quorum::Reply::Stored);
        let news = self.storage.registers.lock().replica(region).news(store);
        let Some(news) = news else { return answer(Ok(stored)) };
        // A node's store is never refused: it moves a sealed region, which is down until it is moved.
        if sender != Role::Node
            && let Err(full) = self.check_headroom(region, &news)
        {
            return answer(Err(full.into()));
        }
        self.storage.wal.append(&Record::Store(region, news.clone()));
        let storage = Arc::downgrade(&self.storage);
        self.storage.wal.on_durable(move || {
            let Some(storage) = storage.upgrade() else { return };
            if !storage.machine.lock().state.was_deleted(region) {
                storage.registers.lock().handle_durable(region, news);
            }
            answer(Ok(stored));
        });
    }

    /// A store is the second round of a write that has passed the limit in its first, or the
    /// write-back of a read. Both should finish. So a store is refused only if the registers alone
    /// would pass the limit and its headroom, whatever the other engines hold.
    fn check_headroom(&self, region: RegionId, store: &Store) -> Result<(), Refusal> {
        let written = store.cells.iter().map(|(cell, tagged)| (*cell, tagged.value.len()));
        let growth = self.storage.registers.lock().growth(region, written);
        self.memory.check_headroom(growth, || self.storage.registers.lock().resident_bytes())
    }

    /// Reads some cells, from `from` on. With `seal`, the epoch is first sealed, durably.
    pub(crate) async fn scan(
        &self,
        region: RegionId,
        epoch: Epoch,
        from: CellId,
        seal: bool,
    ) -> Result<Page, Failure> {
        if seal {
            // Requests are refused from this instant, and the sync brings in those already accepted.
            self.storage.registers.lock().seal_before(region, epoch.next());
            self.storage.wal.append(&Record::Seal(region, epoch.next()));
            self.storage.wal.sync().await.map_err(|_| Failure::Uncertain)?;
        } else {
            self.check_epoch(region, epoch)?;
        }
        Ok(self.storage.registers.lock().replica(region).scan(from))
    }

    /// How many cells of a region this node holds.
    pub(crate) fn written_cells(&self, region: RegionId) -> u64 {
        self.storage.registers.lock().replica(region).written() as u64
    }
}
