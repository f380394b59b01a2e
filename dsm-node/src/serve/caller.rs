//! The node's end of a stream of calls.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use dsm_consistency::lease::HolderId;
use dsm_consistency::{LogIndex, PageNumber, RegionId};
use dsm_wire::{CallId, Failure, Outbox, Push, Reply, Response};
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;

/// What a stream that feeds a cache must be told before anything else is sent on it.
#[derive(Default)]
struct Owed {
    reached: LogIndex,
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
    /// On a stream that feeds a cache, the index that the node has applied.
    applied: Option<Arc<AtomicU64>>,
    owed: Mutex<Owed>,
}

impl Caller {
    pub(super) fn new(
        id: HolderId,
        outbox: Outbox,
        overflow: usize,
        applied: Option<Arc<AtomicU64>>,
    ) -> Arc<Self> {
        Arc::new(Self { id, outbox, overflow, applied, owed: Mutex::default() })
    }

    pub(super) fn feeds_a_cache(&self) -> bool {
        self.applied.is_some()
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
        if let Some(applied) = &self.applied {
            let index = LogIndex(applied.load(Ordering::Relaxed));
            if std::mem::replace(&mut self.owed.lock().reached, index) != index {
                self.outbox.send(&Response::Push(Push::Reached(index)));
            }
        }
        self.outbox.send(response);
    }
}

/// The duty to answer one request, and the share of the node's memory that it holds until then.
pub(crate) struct Responder {
    pub(super) caller: Arc<Caller>,
    pub(super) call: CallId,
    pub(super) permits: Option<[OwnedSemaphorePermit; 2]>,
}

impl Responder {
    pub(super) fn send(self, reply: Result<Reply, Failure>) {
        if self.caller.feeds_a_cache() {
            self.caller.send_notices();
        }
        self.caller.send(&Response::Reply(self.call, reply));
    }
}
