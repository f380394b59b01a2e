//! The node's end of a stream of calls.

use std::collections::BTreeMap;
use std::sync::Arc;

use dsm_consistency::lease::HolderId;
use dsm_consistency::{PageNumber, RegionId};
use dsm_wire::{CallId, Failure, Outbox, Push, Reply, Response};
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;

use crate::monitoring::{Meters, Timer};

/// How far the source of a cache has come: the log, or one gossip replica. Each of its streams is told
/// before anything else is sent on it, so a client always knows what it may have seen.
pub(crate) struct Feed(Mutex<(u64, Push)>);

impl Feed {
    pub(crate) fn new(position: Push) -> Arc<Self> {
        Arc::new(Self(Mutex::new((1, position))))
    }

    pub(crate) fn advance(&self, position: Push) {
        let mut current = self.0.lock();
        *current = (current.0 + 1, position);
    }
}

/// What a stream that feeds a cache has yet to be told.
#[derive(Default)]
struct Owed {
    /// How many of its feed's advances it has heard of.
    advances: u64,
    /// Pages of `lazy-release` regions that have changed. They wait for the next reply, because a
    /// process need not learn of them until it synchronizes.
    notices: BTreeMap<RegionId, Vec<PageNumber>>,
}

pub(crate) struct Caller {
    pub(super) id: HolderId,
    pub(super) outbox: Outbox,
    /// A stream with more than this unsent is ended. Requests stop being read long before, so only
    /// pushes to a client that has stopped reading get this far.
    overflow: usize,
    feed: Option<Arc<Feed>>,
    owed: Mutex<Owed>,
    meters: Arc<Meters>,
}

impl Caller {
    pub(super) fn new(
        id: HolderId,
        outbox: Outbox,
        overflow: usize,
        feed: Option<Arc<Feed>>,
        meters: Arc<Meters>,
    ) -> Arc<Self> {
        Arc::new(Self { id, outbox, overflow, feed, owed: Mutex::default(), meters })
    }

    pub(super) fn feeds_a_cache(&self) -> bool {
        self.feed.is_some()
    }

    pub(crate) fn is_fed_by(&self, feed: &Arc<Feed>) -> bool {
        self.feed.as_ref().is_some_and(|own| Arc::ptr_eq(own, feed))
    }

    pub(crate) fn end(&self) {
        self.outbox.close();
    }

    pub(super) fn push(&self, push: Push) {
        self.send(&Response::Push(push));
    }

    pub(super) fn add_notice(&self, region: RegionId, page: PageNumber) {
        self.owed.lock().notices.entry(region).or_default().push(page);
    }

    pub(super) fn send_notices(&self) {
        let notices = std::mem::take(&mut self.owed.lock().notices);
        notices.into_iter().for_each(|(region, pages)| {
            self.push(Push::Invalidate { region, pages, serial: None })
        });
    }

    fn send(&self, response: &Response) {
        if self.outbox.queued() > self.overflow {
            return self.outbox.close();
        }
        if let Some(feed) = &self.feed {
            let (advances, position) = &*feed.0.lock();
            if std::mem::replace(&mut self.owed.lock().advances, *advances) != *advances {
                self.outbox.send(&Response::Push(position.clone()));
            }
        }
        self.outbox.send(response);
    }
}

/// The duty to answer one request, and the share of the node's memory that it holds until then.
pub(crate) struct Responder {
    pub(crate) caller: Arc<Caller>,
    pub(super) call: CallId,
    pub(super) permits: Option<[OwnedSemaphorePermit; 2]>,
    pub(super) timer: Option<Timer>,
}

impl Responder {
    pub(crate) fn send(self, reply: Result<Reply, Failure>) {
        if reply.is_err() && self.permits.is_some() {
            self.caller.meters.failures.inc();
        }
        if self.caller.feeds_a_cache() {
            self.caller.send_notices();
        }
        self.caller.send(&Response::Reply(self.call, reply));
    }
}
