//! Reads of log regions, and the cached pages and leases that ride on them.
//!
//! A linearizable read waits for a round of [`ReadIndex`]. One round serves every read that arrived
//! before the round began, and those that arrive during it wait for the next. The other models are
//! read from this node's state at once, unless its pages are away for a large change.

use std::ops::Range;
use std::sync::Arc;

use dsm_consistency::limits::MAX_ACCESS;
use dsm_consistency::log::RegionState;
use dsm_consistency::{LogIndex, Model, Refusal, RegionId, Term};
use dsm_wire::{Failure, Reply};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::leases::Leases;
use super::progress::Progress;
use super::read_index::{Confirmed, ReadIndex};
use crate::storage::Storage;
use crate::streams::{ClientStream, Responder, Streams};

/// Other tasks get a turn after about this much of a round has been read.
const MAX_BYTES_IN_TURN: u64 = 2 << 20;

/// What is read from a region. The fields are those of `Request::Read` and `Request::ReadBatch`.
pub(crate) enum Read {
    One { offset: u64, len: u32, keep: Option<u64> },
    Batch(Vec<Range<u64>>),
}

impl Read {
    fn bytes(&self) -> u64 {
        match self {
            Self::One { len, .. } => u64::from(*len),
            Self::Batch(ranges) => batch_bytes(ranges),
        }
    }
}

/// A request that is served once this node has caught up with the leader.
pub(crate) enum Query {
    Read(RegionId, Read),
    /// Has an empty reply.
    CatchUp,
    /// Has no reply but the lease, which only the leader grants.
    RenewLease {
        asked: u64,
    },
    /// A follower asks the leader for the index to catch up to.
    Index,
}

pub(crate) struct Reads {
    /// Bounded by the permits that the responders hold.
    next_round: Mutex<Vec<(Query, Responder)>>,
    arrived: Notify,
    read_index: Arc<ReadIndex>,
    leases: Arc<Leases>,
    progress: Arc<Progress>,
    streams: Arc<Streams>,
    storage: Arc<Storage>,
}

impl Reads {
    pub(super) fn new(
        read_index: Arc<ReadIndex>,
        leases: Arc<Leases>,
        progress: Arc<Progress>,
        streams: Arc<Streams>,
        storage: Arc<Storage>,
    ) -> Self {
        let next_round = Mutex::default();
        Self { next_round, arrived: Notify::new(), read_index, leases, progress, streams, storage }
    }

    pub(crate) fn serve(&self, query: Query, responder: Responder) {
        match query {
            Query::Read(region, read)
                if !self.storage.is_hollow() && !self.needs_the_leader(region) =>
            {
                self.answer(region, read, responder, None);
            }
            query => {
                self.next_round.lock().push((query, responder));
                self.arrived.notify_one();
            }
        }
    }

    fn needs_the_leader(&self, region: RegionId) -> bool {
        match self.storage.machine.lock().state.region(region) {
            Ok(region) => region.info.spec.model == Model::Linearizable,
            // This node may only be behind the region's creation.
            Err(_) => true,
        }
    }

    /// Runs one round after another, for as long as the node runs.
    pub(super) async fn run(self: Arc<Self>) {
        loop {
            self.arrived.notified().await;
            let round = std::mem::take(&mut *self.next_round.lock());
            if round.is_empty() {
                continue;
            }
            let confirmed = self.read_index.confirm().await;
            let mut bytes_in_turn = 0;
            for (query, responder) in round {
                if confirmed.is_some()
                    && let Query::Read(_, read) = &query
                {
                    if bytes_in_turn >= MAX_BYTES_IN_TURN {
                        bytes_in_turn = 0;
                        tokio::task::yield_now().await;
                    }
                    bytes_in_turn = read.bytes().saturating_add(bytes_in_turn);
                    self.storage.whole().await;
                }
                self.finish(query, responder, confirmed);
            }
        }
    }

    fn finish(&self, query: Query, responder: Responder, confirmed: Option<Confirmed>) {
        match (query, confirmed) {
            (Query::RenewLease { asked }, Some(Confirmed { leading: Some(term), .. })) => {
                self.leases.renew(term, responder.stream(), asked, None);
            }
            (Query::RenewLease { .. }, _) => {}
            (Query::Index, Some(Confirmed { index, leading: Some(_) })) => {
                responder.send(Ok(Reply::Index(index)));
            }
            (Query::CatchUp, Some(_)) => responder.send(Ok(Reply::Done)),
            (Query::Read(region, read), Some(Confirmed { leading, .. })) => {
                self.answer(region, read, responder, leading);
            }
            (Query::Index, _) | (Query::CatchUp | Query::Read(..), None) => {
                responder.send(Err(Failure::NoLeader));
            }
        }
    }

    /// Answers a read from this node's own state. `leading` is as in [`Confirmed`].
    fn answer(&self, region: RegionId, read: Read, responder: Responder, leading: Option<Term>) {
        let machine = self.storage.machine.lock();
        let reply = machine.state.region(region).and_then(|region| match read {
            Read::Batch(ranges) => read_batch(region, &ranges),
            Read::One { offset, len, keep } => {
                let range = region.check_read(offset, len.into())?;
                if let Some(asked) = keep {
                    self.cache(region, range.clone(), responder.stream(), asked, leading);
                }
                let version = region.memory.version(offset);
                Ok(Reply::Data { bytes: region.memory.read(range), version })
            }
        });
        responder.send(reply.map_err(Failure::from));
    }

    /// Sends the pages of a range to a stream's cache, if they can be kept current there.
    fn cache(
        &self,
        RegionState { info, memory, .. }: &RegionState,
        range: Range<u64>,
        stream: &Arc<ClientStream>,
        asked: u64,
        leading: Option<Term>,
    ) {
        if !info.spec.cached || !stream.is_fed_by(self.progress.feed()) || range.is_empty() {
            return;
        }
        if !info.is_leased() {
            return self.streams.subscriptions().subscribe(stream, info.id, memory, range);
        }
        let Some(term) = leading else { return };
        let is_granted = self.leases.renew(term, stream, asked, Some((info.id, range.clone())));
        if is_granted {
            stream.fill(info.id, memory, range);
        }
    }
}

/// How many bytes the ranges of a batch ask for. The ranges need not have been checked.
pub(crate) fn batch_bytes(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end.wrapping_sub(range.start)).fold(0, u64::saturating_add)
}

fn read_batch(region: &RegionState, ranges: &[Range<u64>]) -> Result<Reply, Refusal> {
    let len = batch_bytes(ranges);
    if len > MAX_ACCESS {
        return Err(Refusal::AccessTooLarge { len });
    }
    for range in ranges {
        region.check_read(range.start, range.end.wrapping_sub(range.start))?;
    }
    Ok(Reply::Data { bytes: region.memory.read_ranges(ranges), version: LogIndex(0) })
}
