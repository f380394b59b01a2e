//! The client's side of the quorum engine: it carries the messages of ABD operations, which
//! [`dsm_quorum::Operation`] decides. It needs no leader and no session.
//!
//! Each round goes to every replica and ends with the first quorum of replies, so nothing ever waits
//! to find out that a node is dead. The replicas that made the last quorum will likely make the next,
//! so the requests to the others are [paced](Flush::Paced), which lets them share packets and syncs.
//! A paced replica that helps to end a round is part of the last quorum, and so is no longer paced.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use dsm_consistency::limits::MAX_CELLS;
use dsm_consistency::{Diff, Model, Name, NodeId, Refusal, RegionId, RegionInfo, Registers, Run};
use dsm_quorum::{CellId, Operation, Semantics, Slot, SlotSet, Step, WriteId};
use dsm_wire::{Failure, Flush, Reply, Request};
use futures::StreamExt;
use futures::future::try_join_all;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;

use crate::net::{Deadline, Links, Nodes, SEND_QUEUE, StreamClass, broadcast};
use crate::{Error, Result};

/// The pause before a request is sent to the same replica again.
const RETRY_DELAY: Duration = Duration::from_millis(10);
/// A round that has taken this long asks whether the region has moved, and waits as long for that.
const STALL_TIMEOUT: Duration = Duration::from_millis(250);

/// What a client keeps for all of its quorum regions.
#[derive(Debug)]
pub(crate) struct QuorumEngine {
    links: Arc<Links>,
    /// Drawn at random. With a count of the writes, it makes the tag of each write unique.
    client_id: u64,
    writes: AtomicU64,
    /// The latest known replicas of each region that has moved since it was opened.
    moved: Mutex<BTreeMap<RegionId, Arc<Registers>>>,
    last_quorums: Mutex<BTreeMap<RegionId, LastQuorums>>,
}

/// The replicas that were quickest in a region's latest rounds.
#[derive(Clone, Copy, Debug, Default)]
struct LastQuorums {
    /// Those that ended the last round of either kind.
    any: SlotSet,
    /// Those that ended the last round of stores. A query does not touch the disk, so a replica that
    /// is quick to answer one may still be slow to store.
    store: SlotSet,
}

impl QuorumEngine {
    pub(crate) fn new(links: Arc<Links>, client_id: u64) -> Self {
        Self {
            links,
            client_id,
            writes: AtomicU64::new(0),
            moved: Mutex::default(),
            last_quorums: Mutex::default(),
        }
    }

    fn next_write_id(&self) -> WriteId {
        WriteId { client: self.client_id, serial: self.writes.fetch_add(1, Ordering::Relaxed) }
    }

    fn handle_moved(&self, region: RegionId, layout: Registers) {
        let mut moved = self.moved.lock();
        if moved.get(&region).is_none_or(|known| known.epoch < layout.epoch) {
            moved.insert(region, Arc::new(layout));
        }
    }
}

/// One opening of a quorum region.
#[derive(Debug)]
pub(crate) struct QuorumRegion {
    engine: Arc<QuorumEngine>,
    id: RegionId,
    name: Name,
    semantics: Semantics,
    /// The layout when the region was opened. A move changes the replicas, but never the cell size.
    registers: Registers,
}

impl QuorumRegion {
    pub(crate) fn new(engine: Arc<QuorumEngine>, region: &RegionInfo) -> Result<Arc<Self>> {
        let registers = region.spec.registers.clone().ok_or_else(Error::unexpected)?;
        let semantics =
            if region.spec.model == Model::Abd { Semantics::Atomic } else { Semantics::Regular };
        let name = region.name.clone();
        Ok(Arc::new(Self { engine, id: region.id, name, semantics, registers }))
    }

    pub(crate) async fn read(&self, range: Range<u64>, deadline: Deadline) -> Result<Bytes> {
        let reads = self.cell_groups(&range).map(|cells| Operation::read(cells, self.semantics));
        let done = Access::new(self, &range).complete(reads, deadline).await;
        let done = done.map_err(|cause| self.error(cause, false, deadline))?;
        let run = |(cell, value): (CellId, &Bytes)| Run {
            offset: cell.0 * u64::from(self.registers.cell),
            data: value.clone(),
        };
        let found = Diff(done.iter().flat_map(Operation::values).map(run).collect());
        let mut bytes = vec![0; (range.end - range.start) as usize];
        found.overlay(range.start, &mut bytes);
        Ok(bytes.into())
    }

    /// Makes each write after the one before it has completed.
    pub(crate) async fn write_in_order(&self, writes: Diff, deadline: Deadline) -> Result<()> {
        for run in writes.0 {
            self.write(run, deadline).await?;
        }
        Ok(())
    }

    async fn write(&self, run: Run, deadline: Deadline) -> Result<()> {
        let range = run.range();
        let Run { offset, mut data } = run;
        let cell = self.registers.cell;
        let len = data.len() as u64;
        self.registers.check_write(&self.name, offset, len).map_err(Error::refused)?;
        let id = self.engine.next_write_id();
        let mut writes = Vec::new();
        for cells in self.cell_groups(&range) {
            let values = (cells.start.0..cells.end.0).map(|_| data.split_to(cell as usize));
            writes.push(Operation::write(cells.start, values.collect(), id));
        }
        debug_assert!(data.is_empty(), "every byte belongs to one cell");
        let access = Access::new(self, &range);
        let done = access.complete(writes, deadline).await;
        done.map_err(|cause| self.error(cause, access.may_have_stored(), deadline))?;
        self.engine.links.reply_loss.check()
    }

    /// The cells that overlap some bytes, in groups that each fit in one request.
    fn cell_groups(&self, bytes: &Range<u64>) -> impl Iterator<Item = Range<CellId>> + use<> {
        let cells = self.registers.cells_of(bytes);
        (cells.start.0..cells.end.0)
            .step_by(MAX_CELLS as usize)
            .map(move |first| CellId(first)..cells.end.min(CellId(first + MAX_CELLS)))
    }

    fn error(&self, cause: AccessFailure, may_have_happened: bool, deadline: Deadline) -> Error {
        match cause {
            AccessFailure::Refused(refusal) if may_have_happened => {
                Error::unanswered(true, refusal)
            }
            AccessFailure::Refused(refusal) => Error::refused(refusal),
            AccessFailure::NoQuorum => self.timed_out(may_have_happened, deadline),
        }
    }

    pub(crate) fn timed_out(&self, may_have_happened: bool, deadline: Deadline) -> Error {
        let cause = format!(
            "no quorum of region {} answered within {:?}; start or reconnect its nodes ({})",
            self.name,
            deadline.timeout,
            self.engine.links.nodes.borrow().describe()
        );
        Error::unanswered(may_have_happened, cause)
    }
}

/// Why a read or a write did not complete.
#[derive(PartialEq)]
enum AccessFailure {
    Refused(Refusal),
    NoQuorum,
}

/// Why a replica, or a whole round, gave no answer in the epoch that was asked.
#[derive(PartialEq)]
enum RoundFailure {
    Failed(AccessFailure),
    /// The region has these replicas now.
    Moved(Registers),
}

const UNKNOWN_WRITE: RoundFailure =
    RoundFailure::Failed(AccessFailure::Refused(Refusal::UnknownWrite));

/// One read or write, which may take several operations side by side.
struct Access<'a> {
    engine: &'a QuorumEngine,
    region: &'a QuorumRegion,
    class: StreamClass,
    /// How many stores were sent and not refused. Any one of them may be on a replica's disk.
    stores: AtomicUsize,
}

impl<'a> Access<'a> {
    fn new(region: &'a QuorumRegion, range: &Range<u64>) -> Self {
        // A replica sends whole cells, however few of their bytes are wanted.
        let bytes = (range.end - range.start).max(region.registers.cell.into());
        let class = StreamClass::for_bytes(bytes);
        Self { engine: &region.engine, region, class, stores: AtomicUsize::new(0) }
    }

    fn may_have_stored(&self) -> bool {
        self.stores.load(Ordering::Relaxed) > 0
    }

    /// Runs every round of each operation.
    async fn complete(
        &self,
        operations: impl IntoIterator<Item = Operation>,
        deadline: Deadline,
    ) -> Result<Vec<Operation>, AccessFailure> {
        let run = async |mut operation: Operation| loop {
            match self.round(&mut operation).await {
                Ok(Step::Send) => {}
                Ok(Step::Done | Step::Wait) => return Ok(operation),
                // The replicas write back for a client that may only read, and those that had the value are gone.
                Err(AccessFailure::Refused(Refusal::UnknownWrite)) if operation.restart_read() => {
                    tokio::time::sleep(RETRY_DELAY).await;
                }
                Err(failure) => return Err(failure),
            }
        };
        let all = try_join_all(operations.into_iter().map(run));
        self.engine.links.runtime.within(deadline, all).await.ok_or(AccessFailure::NoQuorum)?
    }

    /// Runs a round, and runs it again among the new replicas if the region moves meanwhile.
    async fn round(&self, operation: &mut Operation) -> Result<Step, AccessFailure> {
        let opened = &self.region.registers;
        loop {
            let moved = self.engine.moved.lock().get(&self.region.id).cloned();
            let layout =
                moved.as_deref().filter(|moved| moved.epoch > opened.epoch).unwrap_or(opened);
            let later = tokio::select! {
                biased;
                ended = self.round_in(layout, operation) => match ended {
                    Ok(step) => return Ok(step),
                    Err(RoundFailure::Failed(cause)) => return Err(cause),
                    Err(RoundFailure::Moved(later)) => later,
                },
                later = self.await_move(layout) => later,
            };
            self.engine.handle_moved(self.region.id, later);
            operation.restart_round();
        }
    }

    /// Resolves when some node's catalog has a later layout than this one.
    ///
    /// Normally an old replica reports a move. But all of the old replicas may be gone, so a round
    /// that stalls asks the other nodes too. With none of them in reach it asks soon, or a call with a short
    /// timeout never would.
    async fn await_move(&self, layout: &Registers) -> Registers {
        let reaches_a_replica = || {
            let nodes = self.engine.links.nodes.borrow();
            nodes.linked().any(|(_, link, _)| layout.replicas.contains(&link.id))
        };
        tokio::time::sleep(RETRY_DELAY).await;
        if reaches_a_replica() {
            tokio::time::sleep(STALL_TIMEOUT).await;
        }
        loop {
            let is_later = |info: &RegionInfo| {
                info.id == self.region.id
                    && info.spec.registers.as_ref().is_some_and(|found| found.epoch > layout.epoch)
            };
            let search = broadcast::find_region(&self.engine.links, &self.region.name, is_later);
            let found = Deadline::after(STALL_TIMEOUT).within(Box::pin(search)).await.flatten();
            if let Some(later) = found.and_then(|info| info.spec.registers) {
                return later;
            }
            tokio::time::sleep(STALL_TIMEOUT).await;
        }
    }

    /// Sends the operation's request to every replica of a layout, until a quorum has answered.
    async fn round_in(
        &self,
        layout: &Registers,
        operation: &mut Operation,
    ) -> Result<Step, RoundFailure> {
        let region = self.region.id;
        let is_store = matches!(operation.request(), dsm_quorum::Request::Store(_));
        let request = &Request::Register {
            region,
            epoch: layout.epoch,
            request: operation.request().clone(),
        };
        let last = self.engine.last_quorums.lock().get(&region).copied().unwrap_or_default();
        let quickest = if is_store { last.store } else { last.any };
        let paces_others = operation.can_finish(&layout.system, quickest);
        let ask = |(slot, &node): (Slot, &NodeId)| async move {
            let is_paced = paces_others && !quickest.contains(slot);
            let flush = if is_paced { Flush::Paced } else { Flush::Now };
            (slot, self.ask(node, flush, request, is_store).await)
        };
        let replicas = || (0..).map(Slot).zip(&layout.replicas);
        let mut replies: FuturesUnordered<_> = replicas().map(ask).collect();
        let mut not_refused: Vec<Slot> = replicas().map(|(slot, _)| slot).collect();
        let mut answered = SlotSet::default();
        // Once one replica could not write back for a reader, starting again may be quicker than waiting for the rest.
        let mut restart_at: Option<Deadline> = None;
        loop {
            let next = match restart_at {
                Some(deadline) => deadline.within(replies.next()).await.ok_or(UNKNOWN_WRITE)?,
                None => replies.next().await,
            };
            let (slot, reply) = next.ok_or(RoundFailure::Failed(AccessFailure::NoQuorum))?;
            if reply.as_ref().err() == Some(&UNKNOWN_WRITE) {
                restart_at.get_or_insert(Deadline::after(STALL_TIMEOUT));
            }
            match reply {
                Ok(reply) => {
                    answered.insert(slot);
                    let step = operation.handle_reply(&layout.system, slot, reply);
                    if step != Step::Wait {
                        let store = if is_store { answered } else { last.store };
                        let quorums = LastQuorums { any: answered, store };
                        self.engine.last_quorums.lock().insert(region, quorums);
                        return Ok(step);
                    }
                }
                // A move, a deletion or a denial is the same at every replica, so the word of one is enough.
                Err(
                    failure @ (RoundFailure::Moved(_)
                    | RoundFailure::Failed(AccessFailure::Refused(
                        Refusal::RegionDeleted | Refusal::ReadOnly { .. },
                    ))),
                ) => return Err(failure),
                // Any other refusal may be that replica's alone, and the rest may still make a quorum.
                Err(refusal @ RoundFailure::Failed(_)) => {
                    not_refused.retain(|&other| other != slot);
                    if !operation.can_finish(&layout.system, not_refused.iter().copied().collect())
                    {
                        return Err(refusal);
                    }
                }
            }
        }
    }

    /// Sends one request to one replica until it answers, across any number of reconnections.
    async fn ask(
        &self,
        node: NodeId,
        flush: Flush,
        request: &Request,
        is_store: bool,
    ) -> Result<dsm_quorum::Reply, RoundFailure> {
        let open_channel = |nodes: &Nodes| {
            let (_, link, _) = nodes.linked().find(|(_, link, _)| link.id == node)?;
            Some(link.channel(self.class).clone()).filter(|channel| !channel.is_closed())
        };
        loop {
            let channel = self.engine.links.until(open_channel).await;
            if channel.outbox().room(SEND_QUEUE).await {
                self.stores.fetch_add(is_store.into(), Ordering::Relaxed);
                match channel.call_with(flush, request).await {
                    Ok(Ok(Reply::Register(reply))) => return Ok(reply),
                    Ok(Err(failure)) => {
                        self.stores.fetch_sub(is_store.into(), Ordering::Relaxed);
                        if let Some(failure) = lasting(failure) {
                            return Err(failure);
                        }
                    }
                    // The store may have arrived, so it stays counted.
                    Ok(Ok(_)) | Err(_) => {}
                }
            }
            tokio::time::sleep(RETRY_DELAY).await;
        }
    }
}

/// What a replica's failure means for the round; `None` if the replica should be asked again.
fn lasting(failure: Failure) -> Option<RoundFailure> {
    match failure {
        Failure::Refused(refusal) => Some(RoundFailure::Failed(AccessFailure::Refused(refusal))),
        Failure::Moved(Some(later)) => Some(RoundFailure::Moved(later)),
        Failure::Moved(None)
        | Failure::Forbidden(_)
        | Failure::NoLeader
        | Failure::Overloaded
        | Failure::Declined(_)
        | Failure::Behind
        | Failure::Backlog
        | Failure::Uncertain
        | Failure::NoQuorum(_)
        | Failure::TooSlow => None,
    }
}
