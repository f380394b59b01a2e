//! The streams that are open.

use std::collections::BTreeMap;
use std::sync::Arc;

use dsm_consistency::access::{Access, Rights};
use dsm_consistency::lease::HolderId;
use dsm_consistency::{Name, RegionId};
use dsm_wire::{Outbox, Push};
use parking_lot::Mutex;

use super::client_stream::{ClientStream, Feed};
use super::subscriptions::Subscriptions;
use crate::metrics::Meters;

#[derive(Default)]
struct State {
    last_id: u64,
    /// Only the streams that feed caches. Nothing is ever pushed to another by its id.
    caching: BTreeMap<HolderId, Arc<ClientStream>>,
}

#[derive(Default)]
pub(crate) struct Streams {
    state: Mutex<State>,
    subscriptions: Subscriptions,
    meters: Arc<Meters>,
}

impl Streams {
    pub(crate) fn new(meters: Arc<Meters>) -> Self {
        Self { meters, ..Self::default() }
    }

    pub(crate) fn subscriptions(&self) -> &Subscriptions {
        &self.subscriptions
    }

    /// Registers a stream. With a `feed`, it feeds a cache.
    pub(crate) fn open(
        &self,
        outbox: Outbox,
        rights: Rights,
        feed: Option<Arc<Feed>>,
        max_unsent: usize,
    ) -> Arc<ClientStream> {
        let mut state = self.state.lock();
        state.last_id += 1;
        let id = HolderId(state.last_id);
        let stream = ClientStream::new(id, outbox, rights, max_unsent, feed, self.meters.clone());
        if stream.feeds_a_cache() {
            state.caching.insert(id, stream.clone());
        }
        stream
    }

    /// Ends a stream, and forgets it.
    pub(crate) fn close(&self, stream: &ClientStream) {
        stream.end();
        self.state.lock().caching.remove(&stream.id());
        self.subscriptions.remove(stream.id());
    }

    /// A stream that feeds a cache, if it is still open.
    pub(crate) fn get(&self, id: HolderId) -> Option<Arc<ClientStream>> {
        self.state.lock().caching.get(&id).cloned()
    }

    /// Tells of a region's deletion on those streams of a feed whose clients may know of the region.
    pub(crate) fn push_deletion(&self, feed: &Arc<Feed>, region: RegionId, name: &Name) {
        for stream in self.state.lock().caching.values().filter(|stream| stream.is_fed_by(feed)) {
            if stream.rights().allows(name, Access::Read) {
                stream.push(Push::deletion(region));
            }
        }
    }

    /// Ends the streams of a feed, which makes their clients drop their caches.
    pub(crate) fn end_feed(&self, feed: &Arc<Feed>) {
        for stream in self.state.lock().caching.values().filter(|stream| stream.is_fed_by(feed)) {
            stream.end();
        }
    }

    /// As [`Streams::end_feed`], for every feed.
    pub(crate) fn end_all_feeds(&self) {
        for stream in self.state.lock().caching.values() {
            stream.end();
        }
    }
}
