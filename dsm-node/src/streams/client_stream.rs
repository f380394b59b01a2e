//! The node's end of one stream of calls.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dsm_consistency::access::Rights;
use dsm_consistency::lease::HolderId;
use dsm_consistency::{Memory, PAGE_SIZE, PageNumber, RegionId};
use dsm_wire::{CallId, Failure, Outbox, Push, Reply, Response};
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;

use crate::metrics::{Meters, Timer};

/// How far the source of a cache has come. The source is the log, or one gossip replica.
///
/// Before anything is sent on a stream, the stream is told the position of its feed if that has
/// changed. So a client always knows how recent the data that it has seen may be.
pub(crate) struct Feed(Mutex<Position>);

struct Position {
    /// Rises with each change of `push`, and is never 0.
    version: u64,
    push: Push,
}

impl Feed {
    pub(crate) fn new(push: Push) -> Arc<Self> {
        Arc::new(Self(Mutex::new(Position { version: 1, push })))
    }

    pub(crate) fn advance(&self, push: Push) {
        let mut position = self.0.lock();
        *position = Position { version: position.version + 1, push };
    }
}

/// What a stream that feeds a cache has yet to be told.
#[derive(Default)]
struct Untold {
    /// The version of its feed's position that it was last sent.
    feed_version: u64,
    /// Pages of `lazy-release` regions that have changed. They wait for the next reply, because a
    /// process need not learn of them until it synchronizes.
    notices: BTreeMap<RegionId, Vec<PageNumber>>,
}

pub(crate) struct ClientStream {
    id: HolderId,
    outbox: Outbox,
    /// Those of its client's certificate.
    rights: Rights,
    /// A stream with more than this unsent is ended. Requests stop being read long before, so only
    /// pushes to a client that has stopped reading get this far.
    max_unsent: usize,
    /// Present if the stream feeds a cache.
    feed: Option<Arc<Feed>>,
    untold: Mutex<Untold>,
    has_ended: AtomicBool,
    meters: Arc<Meters>,
}

impl ClientStream {
    pub(super) fn new(
        id: HolderId,
        outbox: Outbox,
        rights: Rights,
        max_unsent: usize,
        feed: Option<Arc<Feed>>,
        meters: Arc<Meters>,
    ) -> Arc<Self> {
        let has_ended = AtomicBool::new(false);
        Arc::new(Self {
            id,
            outbox,
            rights,
            max_unsent,
            feed,
            untold: Mutex::default(),
            has_ended,
            meters,
        })
    }

    pub(crate) fn id(&self) -> HolderId {
        self.id
    }

    pub(crate) fn rights(&self) -> &Rights {
        &self.rights
    }

    pub(crate) fn feeds_a_cache(&self) -> bool {
        self.feed.is_some()
    }

    pub(crate) fn is_fed_by(&self, feed: &Arc<Feed>) -> bool {
        self.feed.as_ref().is_some_and(|own| Arc::ptr_eq(own, feed))
    }

    /// Waits until at most `limit` bytes are unsent. Returns false if the stream has ended.
    pub(crate) async fn room(&self, limit: usize) -> bool {
        self.outbox.room(limit).await
    }

    /// Whether so much is unsent that nothing large should be added to it.
    pub(crate) fn is_congested(&self) -> bool {
        self.outbox.queued() > self.max_unsent / 4
    }

    /// Ends the stream after what is already queued. Its client then drops what the stream cached.
    pub(crate) fn end(&self) {
        self.has_ended.store(true, Ordering::Relaxed);
        self.outbox.close();
    }

    pub(super) fn has_ended(&self) -> bool {
        self.has_ended.load(Ordering::Relaxed)
    }

    pub(crate) fn push(&self, push: Push) {
        self.send(&Response::Push(push));
    }

    /// Sends the whole pages that a range touches, for the client's cache.
    pub(crate) fn fill(&self, region: RegionId, memory: &Memory, range: Range<u64>) {
        let page = PAGE_SIZE as u64;
        let first = PageNumber(range.start / page);
        let bytes = memory.read(first.0 * page..range.end.next_multiple_of(page));
        // These pages are newer than any notice that waits. If the notices came later, the cache
        // would hold old and new pages side by side meanwhile.
        self.send_notices();
        self.push(Push::Fill { region, first, bytes });
    }

    pub(super) fn add_notices(&self, region: RegionId, pages: Vec<PageNumber>) {
        self.untold.lock().notices.entry(region).or_default().extend(pages);
    }

    fn send_notices(&self) {
        let notices = std::mem::take(&mut self.untold.lock().notices);
        for (region, pages) in notices {
            self.push(Push::Invalidate { region, pages, serial: None });
        }
    }

    fn send(&self, response: &Response) {
        if self.outbox.queued() > self.max_unsent {
            return self.end();
        }
        if let Some(feed) = &self.feed {
            let position = feed.0.lock();
            let mut untold = self.untold.lock();
            if untold.feed_version != position.version {
                untold.feed_version = position.version;
                self.outbox.send(&Response::Push(position.push.clone()));
            }
        }
        self.outbox.send(response);
    }
}

/// The duty to answer one request.
pub(crate) struct Responder {
    stream: Arc<ClientStream>,
    call: CallId,
    /// The request's share of its connection's budget, and of the node's. A peer's request has none.
    permits: Option<[OwnedSemaphorePermit; 2]>,
    _timer: Option<Timer>,
}

impl Responder {
    pub(crate) fn new(stream: Arc<ClientStream>, call: CallId) -> Self {
        Self { stream, call, permits: None, _timer: None }
    }

    /// Holds the permits, and keeps the timer running, until the request is answered.
    pub(crate) fn holding(self, permits: [OwnedSemaphorePermit; 2], timer: Option<Timer>) -> Self {
        Self { permits: Some(permits), _timer: timer, ..self }
    }

    pub(crate) fn stream(&self) -> &Arc<ClientStream> {
        &self.stream
    }

    pub(crate) fn call(&self) -> CallId {
        self.call
    }

    pub(crate) fn release_permits(&mut self) {
        self.permits = None;
    }

    /// Sends a reply that carries `bytes` for which its request held no permits, since nobody knew its
    /// size. Many of those at once could end the stream, so on a congested one the client must ask again.
    pub(crate) fn send_sized(self, bytes: usize, reply: Result<Reply, Failure>) {
        let must_wait = bytes > 0 && self.stream.is_congested();
        self.send(if must_wait { Err(Failure::Overloaded) } else { reply });
    }

    pub(crate) fn send(self, reply: Result<Reply, Failure>) {
        if reply.is_err() && self.permits.is_some() {
            self.stream.meters.failures.inc();
        }
        if self.stream.feeds_a_cache() {
            self.stream.send_notices();
        }
        let reply = dsm_wire::downgrade(reply, self.stream.outbox.format());
        self.stream.send(&Response::Reply(self.call, reply));
    }
}
