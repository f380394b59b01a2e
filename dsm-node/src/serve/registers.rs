//! Serving quorum regions. This needs neither a leader nor any peer.

use dsm_consistency::limits::{MAX_ACCESS, MAX_CELL, MAX_CELLS};
use dsm_consistency::log::StateMachine;
use dsm_consistency::{Refusal, RegionId};
use dsm_quorum::{CellId, Epoch, Query, Request, Store};
use dsm_wire::{Failure, Reply, Role};

use crate::node::Node;
use crate::storage::Record;

/// The most bytes of values in one reply: the largest read, and a part of a cell at each end.
const MAX_VALUES: usize = MAX_ACCESS as usize + 2 * MAX_CELL as usize;

/// A region that this node has not heard of yet passes. The node may have been down when it was
/// created, and must still be able to complete a quorum while there is no leader to tell it.
fn check(catalog: &StateMachine, id: RegionId, request: &Request) -> Result<(), Refusal> {
    if catalog.was_deleted(id) {
        return Err(Refusal::RegionDeleted);
    }
    let spec = catalog.region(id).ok().map(|region| &region.info.spec);
    let layout = spec.map(|spec| {
        spec.registers.as_ref().map(|registers| (u64::from(registers.cell), spec.size))
    });
    let fits = |cell: u64, len: u64| {
        layout
            .flatten()
            .map_or(len <= MAX_CELL.into(), |(size, total)| len == size && cell < total / size)
    };
    let is_sound = match request {
        _ if layout == Some(None) || !catalog.is_plausible(id) => false,
        Request::Query(query) => query.cells.end.0.saturating_sub(query.cells.start.0) <= MAX_CELLS,
        Request::Store(store) => {
            store.cells.iter().all(|(cell, tagged)| fits(cell.0, tagged.value.len() as u64))
        }
    };
    if is_sound { Ok(()) } else { Err(Refusal::Malformed) }
}

type Answer = Result<Reply, Failure>;

impl Node {
    pub(super) fn serve_register(
        &self,
        region: RegionId,
        epoch: Epoch,
        request: Request,
        sender: Role,
        answer: impl FnOnce(Answer) + Send + 'static,
    ) {
        let checked = check(&self.storage.machine.lock().state, region, &request);
        match (
            checked.map_err(Failure::from).and_then(|()| self.check_epoch(region, epoch)),
            request,
        ) {
            (Err(failure), _) => answer(Err(failure)),
            (Ok(()), Request::Store(store)) => self.store(region, store, sender, answer),
            (Ok(()), Request::Query(query))
                if !query.values
                    && let Err(full) = self.check_write(region, &query) =>
            {
                answer(Err(full.into()))
            }
            (Ok(()), Request::Query(query)) => {
                let reply = self.storage.registers.lock().replica(region).handle_query(&query);
                let len = match &reply {
                    dsm_quorum::Reply::Held(cells) => {
                        cells.iter().map(|(_, tagged)| tagged.value.len()).sum()
                    }
                    dsm_quorum::Reply::Stored => 0,
                };
                let too_large = Refusal::AccessTooLarge { len: len as u64 };
                answer(if len <= MAX_VALUES {
                    Ok(Reply::Register(reply))
                } else {
                    Err(too_large.into())
                });
            }
        }
    }

    /// A write meets the memory limit in its first round, where a refusal changes nothing.
    fn check_write(&self, region: RegionId, query: &Query) -> Result<(), Refusal> {
        let cell = {
            let machine = self.storage.machine.lock();
            machine
                .state
                .region(region)
                .ok()
                .and_then(|region| Some(region.info.spec.registers.as_ref()?.cell))
        };
        let cells = (query.cells.start.0..query.cells.end.0)
            .map(|id| (CellId(id), cell.unwrap_or(0) as usize));
        let growth = self.storage.registers.lock().growth(region, cells);
        self.check_room(growth)
    }

    fn check_epoch(&self, region: RegionId, epoch: Epoch) -> Result<(), Failure> {
        let machine = self.storage.machine.lock();
        let published = machine
            .state
            .region(region)
            .ok()
            .and_then(|region| region.info.spec.registers.as_ref());
        match published.filter(|published| published.epoch > epoch) {
            None if epoch >= self.storage.registers.lock().replica(region).open_from() => Ok(()),
            later => Err(Failure::Moved(later.cloned())),
        }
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
        let growth = self
            .storage
            .registers
            .lock()
            .growth(region, news.cells.iter().map(|(cell, tagged)| (*cell, tagged.value.len())));
        // Writes that are under way and reads' write-backs may pass the limit a little, whatever the
        // other engines hold. A node's store moves a sealed region, which is down until that is done.
        let held = || self.storage.registers.lock().resident_bytes();
        if sender != Role::Node
            && let Err(refusal) = self.check_headroom(growth, held)
        {
            return answer(Err(refusal.into()));
        }
        self.storage.wal.append(&Record::Store(region, news.clone()));
        let storage = self.storage.clone();
        self.storage.wal.then(move || {
            if !storage.machine.lock().state.was_deleted(region) {
                storage.registers.lock().handle_durable(region, news);
            }
            answer(Ok(stored));
        });
    }

    pub(super) async fn serve_scan(
        &self,
        region: RegionId,
        epoch: Epoch,
        from: CellId,
        seal: bool,
    ) -> Answer {
        if seal {
            // Requests are refused from this instant, and the sync brings in those already accepted.
            self.storage.registers.lock().seal_before(region, epoch.next());
            self.storage.wal.append(&Record::Seal(region, epoch.next()));
            self.storage.wal.sync().await.map_err(|_| Failure::Uncertain)?;
        } else {
            self.check_epoch(region, epoch)?;
        }
        Ok(Reply::Cells(self.storage.registers.lock().replica(region).scan(from)))
    }
}
