//! Clients' reads and writes of gossip regions.

use std::sync::Arc;

use dsm_consistency::gossip::{Growth, Numbered, Write};
use dsm_consistency::{LogIndex, Refusal, RegionId, RegionInfo};
use dsm_wire::gossip::Request;
use dsm_wire::{Failure, Reply};

use super::regions::Regions;
use super::spread::Spread;
use super::trim::Trimmer;
use crate::memory_limit::MemoryLimit;
use crate::streams::{ClientStream, Feed, Responder, Streams};
use crate::tasks::Tasks;

/// The largest write: a client's full pipeline, and one more of the largest accesses.
const MAX_WRITE_BYTES: usize = 2304 << 10;

pub(super) struct Clients {
    pub(super) regions: Arc<Regions>,
    pub(super) trimmer: Arc<Trimmer>,
    pub(super) spread: Arc<Spread>,
    pub(super) streams: Arc<Streams>,
    pub(super) memory: MemoryLimit,
    pub(super) tasks: Tasks,
}

impl Clients {
    /// The feed for a stream that mirrors a region; `None` if this node does not know the region.
    pub(super) fn feed(&self, region: RegionId) -> Option<Arc<Feed>> {
        self.regions.info(region).ok()?;
        Some(self.regions.with(region, |_, volatile| volatile.feed.clone()))
    }

    pub(super) fn serve(&self, region: RegionId, request: Request, responder: Responder) {
        if self.regions.was_deleted(region) {
            return responder.send(Err(Refusal::RegionDeleted.into()));
        }
        let Some(info) = self.served_on(region, responder.stream()) else {
            // Ending the stream sends its client to another node.
            let stream = responder.stream().clone();
            responder.send(Err(Failure::Behind));
            return stream.end();
        };
        match request {
            Request::Attach => responder.send(Ok(Reply::Position(self.regions.position(region)))),
            Request::Read { offset, len, keep } => {
                let reply = self.read(&info, offset, len, keep.then_some(responder.stream()));
                responder.send(reply.map_err(Failure::from));
            }
            Request::Write { write, sent_at } => self.write(&info, write, sent_at, responder),
            Request::Flush(seen) => {
                let spread = self.spread.clone();
                self.tasks.spawn(async move {
                    responder
                        .send(spread.await_majority(region, &seen).await.map(|()| Reply::Done));
                });
            }
        }
    }

    /// The region's entry, if the stream was opened for the region and this node serves it.
    fn served_on(&self, region: RegionId, stream: &ClientStream) -> Option<RegionInfo> {
        let info = self.regions.info(region).ok()?;
        let is_served =
            self.regions.with(region, |_, it| stream.is_fed_by(&it.feed) && !it.is_closed());
        (is_served && self.spread.takes_writes()).then_some(info)
    }

    /// With a `mirror`, also fills that stream's cache and keeps it current.
    fn read(
        &self,
        info: &RegionInfo,
        offset: u64,
        len: u32,
        mirror: Option<&Arc<ClientStream>>,
    ) -> Result<Reply, Refusal> {
        let range = info.check_access(offset, len.into())?;
        let bytes = self.regions.with(info.id, |replica, _| {
            if let Some(stream) = mirror.filter(|_| info.spec.cached) {
                let subscriptions = self.streams.subscriptions();
                subscriptions.subscribe(stream, info.id, replica.memory(), range.clone());
            }
            replica.memory().read(range)
        });
        Ok(Reply::Data { bytes, version: LogIndex(0) })
    }

    /// Answers once this node's disk has the write. A repeat waits for the disk too, since the first
    /// attempt may still be on its way there.
    fn write(&self, info: &RegionInfo, write: Write, sent_at: Option<u64>, responder: Responder) {
        let (numbered, new_bytes) = match self.admit(info, write, sent_at) {
            Ok(admitted) => admitted,
            Err(failure) => {
                self.trimmer.trim(info.id);
                return responder.send(Err(failure));
            }
        };
        if let Numbered::New(update) = numbered {
            self.regions.log_updates(info.id, vec![update]);
        }
        let reservation = self.memory.reserve(new_bytes);
        self.regions.on_durable(move || {
            drop(reservation);
            responder.send(Ok(Reply::Done));
        });
    }

    /// Checks a write, and numbers it. Also returns the memory that its new pages will take.
    fn admit(
        &self,
        info: &RegionInfo,
        write: Write,
        sent_at: Option<u64>,
    ) -> Result<(Numbered, u64), Failure> {
        if write.approx_bytes() > MAX_WRITE_BYTES {
            return Err(Refusal::AccessTooLarge { len: write.diff.bytes() }.into());
        }
        for run in &write.diff.0 {
            info.check_range(run.offset, run.data.len() as u64)?;
        }
        let new_bytes = self.check_memory(info.id, &write)?;
        self.regions.with(info.id, |replica, volatile| {
            if self.trimmer.is_full(replica, volatile) {
                return Err(Failure::Backlog);
            }
            let numbered =
                volatile.hold_back.handle_write(replica, info.spec.model, write, sent_at)?;
            if let Numbered::New(update) = &numbered {
                volatile.unapplied_bytes += update.write.approx_bytes();
            }
            Ok((numbered, new_bytes))
        })
    }

    /// A write that needs no new page goes on at the limit. But a `causal` region keeps a stamp for
    /// each run of bytes, and ever smaller runs could make a page's stamps 64 times its size. So
    /// writes that add stamps stop at the end of the headroom.
    fn check_memory(&self, region: RegionId, write: &Write) -> Result<u64, Refusal> {
        let Growth { pages, stamps } =
            self.regions.with(region, |replica, _| replica.growth(write));
        if pages > 0 {
            self.memory.check_room(pages + stamps)?;
        } else if let Err(full) = self.memory.check_headroom(stamps, || self.memory.held_bytes())
            && !self.regions.with(region, |replica, _| replica.reuses_stamps(write))
        {
            return Err(full);
        }
        Ok(pages)
    }
}
