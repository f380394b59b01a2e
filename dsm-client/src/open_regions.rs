//! The regions of one group that a client has open, and which of them have been deleted.
//!
//! A guard, a write buffer and a cached page all work without asking a node, so they must be told of
//! a deletion. The route's node pushes the news as it applies each one. Between routes the client may
//! miss some, so on a new route it counts its open regions as *unconfirmed*, and looks each up again.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use dsm_consistency::{Name, RegionId};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::cache::Cache;
use crate::entry_copies::EntryCopies;

/// Shared by all of a client's handles on one region.
#[derive(Debug)]
pub(crate) struct OpenRegion {
    pub(crate) id: RegionId,
    pub(crate) name: Name,
    is_deleted: AtomicBool,
    deleted: Notify,
}

impl OpenRegion {
    #[inline]
    pub(crate) fn is_deleted(&self) -> bool {
        self.is_deleted.load(Ordering::Acquire)
    }

    pub(crate) async fn deleted(&self) {
        let deleted = self.deleted.notified();
        if !self.is_deleted() {
            deleted.await;
        }
    }
}

/// Rises with each deletion that the client hears of, and with each new route.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Generation(u64);

#[derive(Debug, Default)]
struct State {
    open: BTreeMap<RegionId, Weak<OpenRegion>>,
    unconfirmed: BTreeMap<RegionId, Weak<OpenRegion>>,
    generation: Generation,
    /// The size at which `open` is next rid of the regions that have no handle left.
    next_sweep: usize,
}

#[derive(Debug)]
pub(crate) struct OpenRegions {
    cache: Arc<Cache>,
    copies: Arc<EntryCopies>,
    state: Mutex<State>,
    has_unconfirmed: Notify,
}

impl OpenRegions {
    pub(crate) fn new(cache: Arc<Cache>, copies: Arc<EntryCopies>) -> Self {
        Self { cache, copies, state: Mutex::default(), has_unconfirmed: Notify::new() }
    }

    pub(crate) fn generation(&self) -> Generation {
        self.state.lock().generation
    }

    /// Lists a region as open, given the `generation` from before it was looked up.
    ///
    /// A deletion is passed on only to the regions that are listed. If the generation has risen since
    /// the lookup, this region's deletion may have gone by unnoticed, so it starts as unconfirmed.
    pub(crate) fn open(
        &self,
        id: RegionId,
        name: &Name,
        generation: Generation,
    ) -> Arc<OpenRegion> {
        let mut state = self.state.lock();
        if let Some(region) = state.open.get(&id).and_then(Weak::upgrade) {
            return region;
        }
        let region = Arc::new(OpenRegion {
            id,
            name: name.clone(),
            is_deleted: AtomicBool::new(false),
            deleted: Notify::new(),
        });
        if state.open.len() >= state.next_sweep {
            state.open.retain(|_, region| region.strong_count() > 0);
            state.next_sweep = 2 * state.open.len();
        }
        state.open.insert(id, Arc::downgrade(&region));
        if generation != state.generation {
            state.unconfirmed.insert(id, Arc::downgrade(&region));
            self.has_unconfirmed.notify_one();
        }
        region
    }

    pub(crate) fn handle_deleted(&self, id: RegionId) {
        self.cache.forget(id);
        self.copies.forget(id);
        let mut state = self.state.lock();
        state.generation.0 += 1;
        let region = state.open.remove(&id).as_ref().and_then(Weak::upgrade);
        drop(state);
        if let Some(region) = region {
            region.is_deleted.store(true, Ordering::Release);
            region.deleted.notify_waiters();
        }
    }

    pub(crate) fn handle_all_deleted(&self) {
        let open: Vec<RegionId> = self.state.lock().open.keys().copied().collect();
        for id in open {
            self.handle_deleted(id);
        }
    }

    pub(crate) fn handle_new_route(&self) {
        let mut state = self.state.lock();
        state.generation.0 += 1;
        state.unconfirmed = state.open.clone();
        self.has_unconfirmed.notify_one();
    }

    /// Waits until some open regions are unconfirmed, and hands over the duty to look them up.
    pub(crate) async fn take_unconfirmed(&self) -> Vec<Arc<OpenRegion>> {
        loop {
            self.has_unconfirmed.notified().await;
            let unconfirmed = std::mem::take(&mut self.state.lock().unconfirmed);
            let regions: Vec<_> = unconfirmed.values().filter_map(Weak::upgrade).collect();
            if !regions.is_empty() {
                return regions;
            }
        }
    }
}
