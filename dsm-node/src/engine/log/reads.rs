//! Reads of log regions, and the cached pages and leases that ride on them.
//!
//! A linearizable read waits for a round of [`ReadIndex`]. One round serves every read that arrived
//! before the round began, and those that arrive during it wait for the next. Each round also renews
//! the leader's own lease, under which the leader reads a leased region with no round. The other models
//! are read from this node's state at once, unless its pages are away for a large change.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dsm_consistency::lease::LEASE;
use dsm_consistency::limits::{MAX_ACCESS, MAX_CACHED_PAGES};
use dsm_consistency::log::RegionState;
use dsm_consistency::object::Key;
use dsm_consistency::{LogIndex, Model, PageNumber, Refusal, RegionId, Term, page_range};
use dsm_wire::{Clock, Failure, Push, Reply};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::leases::Leases;
use super::objects;
use super::progress::Progress;
use super::read_index::{Confirmed, ReadIndex};
use crate::storage::Storage;
use crate::streams::{ClientStream, Responder, Streams};

/// Other tasks get a turn after about this much of a round has been read.
const MAX_BYTES_IN_TURN: usize = 2 << 20;

/// What is read from a region. The fields are those of `Request::Read`, `ReadBatch`, `Object` and `Changes`.
pub(crate) enum Read {
    One { offset: u64, len: u32, keep: Option<u64> },
    Batch(Vec<Range<u64>>),
    Object(dsm_wire::objects::Query),
    Changes { pages: Range<PageNumber>, since: Option<LogIndex> },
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
    /// Asks for a round, which the leader's lease may need though no query does.
    is_round_due: AtomicBool,
    arrived: Notify,
    read_index: Arc<ReadIndex>,
    leases: Arc<Leases>,
    progress: Arc<Progress>,
    streams: Arc<Streams>,
    storage: Arc<Storage>,
    clock: Clock,
}

impl Reads {
    pub(super) fn new(
        read_index: Arc<ReadIndex>,
        leases: Arc<Leases>,
        progress: Arc<Progress>,
        streams: Arc<Streams>,
        storage: Arc<Storage>,
        clock: Clock,
    ) -> Self {
        let (next_round, is_round_due, arrived) = Default::default();
        Self {
            next_round,
            is_round_due,
            arrived,
            read_index,
            leases,
            progress,
            streams,
            storage,
            clock,
        }
    }

    pub(crate) fn serve(&self, query: Query, responder: Responder) {
        match query {
            Query::Read(region, read) if self.may_answer_at_once(region, &read) => {
                self.answer(region, read, responder, None);
            }
            query => {
                self.next_round.lock().push((query, responder));
                self.arrived.notify_one();
            }
        }
    }

    /// If the leader's lease is the reason, this also has that lease renewed in good time.
    ///
    /// Only this thread changes the state. So the state that the caller then copies is the one that
    /// was the latest when the clock was read here, however long the process is paused in between.
    fn may_answer_at_once(&self, region: RegionId, read: &Read) -> bool {
        if self.storage.is_hollow() {
            return false;
        }
        let machine = self.storage.machine.lock();
        // This node may only be behind the region's creation.
        let Ok(region) = machine.state.region(region) else { return false };
        if region.info.spec.model != Model::Linearizable {
            return true;
        }
        let Some(time_left) = self.leader_lease_for(region, read) else { return false };
        if time_left < LEASE / 2 {
            self.is_round_due.store(true, Ordering::Relaxed);
            self.arrived.notify_one();
        }
        true
    }

    /// How long the leader's lease has left, if it covers a read. It covers what a client's lease could.
    /// A read that asks for a client's lease needs a round of its own.
    fn leader_lease_for(&self, region: &RegionState, read: &Read) -> Option<Duration> {
        use dsm_wire::objects::Query::{Count, Get, Keep, Scan};
        if !region.info.is_leased() || self.leases.term().is_none() {
            return None;
        }
        let id = region.info.id;
        match read {
            &Read::One { offset, len, keep: None } => {
                let bytes = region.check_read(offset, len.into()).ok()?;
                self.leases.leader_may_read(id, std::iter::once(page_range(bytes)))
            }
            Read::Batch(ranges) => {
                check_batch(region, ranges).ok()?;
                self.leases.leader_may_read(id, ranges.iter().cloned().map(page_range))
            }
            Read::Object(Get(keys)) => {
                let map = region.map().ok()?;
                if !keys.iter().all(|key| map.may_lease(key)) {
                    return None;
                }
                let pages = keys.iter().map(Key::page).map(|page| page..PageNumber(page.0 + 1));
                self.leases.leader_may_read(id, pages)
            }
            Read::One { keep: Some(_), .. }
            | Read::Object(Keep { .. } | Scan { .. } | Count)
            | Read::Changes { .. } => None,
        }
    }

    /// Runs one round after another, for as long as the node runs.
    pub(super) async fn run(self: Arc<Self>) {
        loop {
            self.arrived.notified().await;
            let round = std::mem::take(&mut *self.next_round.lock());
            if round.is_empty() && !self.is_round_due.load(Ordering::Relaxed) {
                continue;
            }
            let asked = self.clock.now();
            let confirmed = self.read_index.confirm().await;
            self.is_round_due.store(false, Ordering::Relaxed);
            if let Some(Confirmed { leading: Some(term), .. }) = confirmed {
                self.leases.handle_confirmed(term, asked);
            }
            let mut bytes_in_turn = 0;
            for (query, responder) in round {
                if confirmed.is_some() && matches!(query, Query::Read(..)) {
                    if bytes_in_turn >= MAX_BYTES_IN_TURN {
                        bytes_in_turn = 0;
                        tokio::task::yield_now().await;
                    }
                    self.storage.whole().await;
                }
                bytes_in_turn += self.finish(query, responder, confirmed);
            }
        }
    }

    /// Returns about how many bytes it has read.
    fn finish(&self, query: Query, responder: Responder, confirmed: Option<Confirmed>) -> usize {
        match (query, confirmed) {
            (Query::RenewLease { asked }, Some(Confirmed { leading: Some(term), .. })) => {
                self.leases.renew(term, responder.stream(), asked, |_| false);
            }
            (Query::RenewLease { .. }, _) => {}
            (Query::Index, Some(Confirmed { index, leading: Some(_) })) => {
                responder.send(Ok(Reply::Index(index)));
            }
            (Query::CatchUp, Some(_)) => responder.send(Ok(Reply::Done)),
            (Query::Read(region, read), Some(Confirmed { leading, .. })) => {
                return self.answer(region, read, responder, leading);
            }
            (Query::Index, _) | (Query::CatchUp | Query::Read(..), None) => {
                responder.send(Err(Failure::NoLeader));
            }
        }
        0
    }

    /// Answers a read from this node's own state, and returns about how many bytes it has read.
    /// `leading` is as in [`Confirmed`].
    fn answer(
        &self,
        region: RegionId,
        read: Read,
        responder: Responder,
        leading: Option<Term>,
    ) -> usize {
        let machine = self.storage.machine.lock();
        let stream = responder.stream();
        let mut item_bytes = 0;
        let reply = machine.state.region(region).and_then(|region| match read {
            Read::Batch(ranges) => {
                check_batch(region, &ranges)?;
                Ok(Reply::Data { bytes: region.memory.read_ranges(&ranges), version: LogIndex(0) })
            }
            Read::One { offset, len, keep } => {
                let range = region.check_read(offset, len.into())?;
                if let Some(asked) = keep {
                    self.cache(region, range.clone(), stream, asked, leading);
                }
                let version = region.memory.version(offset);
                Ok(Reply::Data { bytes: region.memory.read(range), version })
            }
            Read::Changes { pages, since } => {
                Ok(Reply::Changes(region.changes(pages, since)?, machine.index()))
            }
            Read::Object(query) => {
                let (reply, bytes) = objects::answer(region, &query)?;
                item_bytes = bytes;
                if let dsm_wire::objects::Query::Keep { key, asked } = query {
                    self.cache_key(region, key, stream, asked, leading);
                }
                Ok(Reply::Items(reply))
            }
        });
        let bytes = match &reply {
            Ok(Reply::Data { bytes, .. }) => bytes.len(),
            Ok(Reply::Changes(changes, _)) => changes.approx_bytes(),
            _ => item_bytes,
        };
        responder.send_sized(item_bytes, reply.map_err(Failure::from));
        bytes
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
        let is_granted = self.leases.renew(term, stream, asked, |table| {
            table.grant(stream.id(), info.id, range.clone(), MAX_CACHED_PAGES)
        });
        if is_granted {
            stream.fill(info.id, memory, range);
        }
    }

    /// Sends what a key holds to a stream's cache, if the key can be leased.
    fn cache_key(
        &self,
        region: &RegionState,
        key: Key,
        stream: &ClientStream,
        asked: u64,
        leading: Option<Term>,
    ) {
        let (Some(term), Ok(map)) = (leading, region.map()) else { return };
        let id = region.info.id;
        let may_keep = region.info.is_leased()
            && map.may_lease(&key)
            && stream.is_fed_by(self.progress.feed())
            && !stream.is_congested();
        if may_keep
            && self.leases.renew(term, stream, asked, |it| it.grant_key(stream.id(), id, &key))
        {
            let entry = map.get(&key).cloned();
            stream.push(Push::FillKey { region: id, key, entry });
        }
    }
}

/// How many bytes the ranges of a batch ask for. The ranges need not have been checked.
pub(crate) fn batch_bytes(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end.wrapping_sub(range.start)).fold(0, u64::saturating_add)
}

fn check_batch(region: &RegionState, ranges: &[Range<u64>]) -> Result<(), Refusal> {
    let len = batch_bytes(ranges);
    if len > MAX_ACCESS {
        return Err(Refusal::AccessTooLarge { len });
    }
    for range in ranges {
        region.check_read(range.start, range.end.wrapping_sub(range.start))?;
    }
    Ok(())
}
