//! The cached keys of maps.
//!
//! A key is held under the same lease as linearizable pages are, as the page that it hashes to. So the
//! cache's writer names it as it names pages, and the node recalls it in the same way. Readers find it in
//! its map's [`KeyTable`], a concurrent hash table whose lookups take no lock.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use dsm_consistency::object::Key;
use dsm_consistency::{GroupId, Moment, RegionId};

use super::eviction::Evictable;
use super::{key, split_key};
use crate::codec::Stored;

/// The most keys in a cache. A node leases twice as many pages to one client.
const MAX_KEYS: usize = 1 << 17;
/// What a key takes besides its text and its value: its places in two trees and a table, and its record.
const KEY_BYTES: usize = 320;

#[derive(Debug)]
pub(super) struct CachedKey {
    /// `None` if the key is known to be absent.
    pub(super) stored: Option<Stored>,
    /// Whether it has been read since the writer last asked.
    is_touched: AtomicBool,
}

impl CachedKey {
    #[inline]
    pub(super) fn touch(&self) {
        // Loading first keeps the cache line shared among the readers.
        if !self.is_touched.load(Relaxed) {
            self.is_touched.store(true, Relaxed);
        }
    }
}

/// What readers see of one map.
#[derive(Debug)]
pub(crate) struct KeyTable {
    pub(super) group: GroupId,
    pub(super) keys: papaya::HashMap<Key, Arc<CachedKey>, foldhash::fast::RandomState>,
}

#[derive(Debug)]
struct Resident {
    key: Key,
    cached: Arc<CachedKey>,
    bytes: usize,
    /// When it was filled.
    since: Moment,
}

/// The writer's record of all cached keys.
#[derive(Debug, Default)]
pub(super) struct ResidentKeys {
    tables: BTreeMap<RegionId, Arc<KeyTable>>,
    /// Exactly the keys in `tables`, by page. Of two keys with one page, only the later is kept.
    resident: BTreeMap<u64, Resident>,
    /// The pages of `resident`.
    evictable: Evictable,
    bytes: usize,
}

/// What a key counts as in the cache's budget. Its decoded value is taken to be as large as the encoded.
pub(super) fn weigh(key: &Key, stored: Option<&Stored>) -> usize {
    KEY_BYTES + key.as_str().len() + stored.map_or(0, |stored| 2 * stored.entry.value.len())
}

impl ResidentKeys {
    pub(super) fn table(&mut self, region: RegionId) -> Arc<KeyTable> {
        let new = || Arc::new(KeyTable { group: region.group(), keys: papaya::HashMap::default() });
        self.tables.entry(region).or_insert_with(new).clone()
    }

    pub(super) fn len(&self) -> usize {
        self.resident.len()
    }

    pub(super) fn has_any(&self, pages: Range<u64>) -> bool {
        self.resident.range(pages).next().is_some()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn are_too_many(&self) -> bool {
        self.len() > MAX_KEYS
    }

    pub(super) fn insert(
        &mut self,
        region: RegionId,
        new: Key,
        stored: Option<Stored>,
        now: Moment,
    ) {
        let page = key(region, new.page());
        self.remove(page);
        let Some(table) = self.tables.get(&region) else { return };
        let bytes = weigh(&new, stored.as_ref());
        let cached = Arc::new(CachedKey { stored, is_touched: AtomicBool::new(false) });
        table.keys.pin().insert(new.clone(), cached.clone());
        self.resident.insert(page, Resident { key: new, cached, bytes, since: now });
        self.evictable.insert(page);
        self.bytes += bytes;
    }

    /// Drops the key that has this page, and returns when it was filled.
    pub(super) fn remove(&mut self, page: u64) -> Option<Moment> {
        /// The table frees what it has dropped in batches. A value of this size does not wait for one.
        const LARGE: usize = 16 << 10;
        let Resident { key, bytes, since, .. } = self.resident.remove(&page)?;
        self.evictable.remove(page);
        self.bytes -= bytes;
        if let Some(KeyTable { keys: table, .. }) =
            self.tables.get(&split_key(page).0).map(Arc::as_ref)
        {
            let guard = table.guard();
            table.remove(&key, &guard);
            if bytes > LARGE {
                papaya::Guard::flush(&guard);
            }
        }
        Some(since)
    }

    pub(super) fn remove_range(&mut self, pages: Range<u64>) {
        while let Some((&page, _)) = self.resident.range(pages.clone()).next() {
            self.remove(page);
        }
    }

    /// Drops the table of a map that has been deleted, and that has no keys here any more.
    pub(super) fn forget(&mut self, region: RegionId) {
        self.tables.remove(&region);
    }

    /// Drops one key, if it can a key that has not been read lately, and returns its page.
    pub(super) fn evict(&mut self) -> Option<u64> {
        let was_read = |page| {
            self.resident.get(&page).is_some_and(|it| it.cached.is_touched.swap(false, Relaxed))
        };
        let victim = self.evictable.choose(1, &(0..0), was_read).pop()?;
        self.remove(victim);
        Some(victim)
    }
}
