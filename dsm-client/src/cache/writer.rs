//! The cache's one writer: it fills, updates, demotes and evicts pages.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::lease::LeaseId;
use dsm_consistency::object::Key;
use dsm_consistency::{
    Diff, Feature, GroupId, Moment, PAGE_SIZE, PageNumber, RegionId, RegionInfo, Run,
};

use super::eviction::Evictable;
use super::feeds::{Feeds, Source};
use super::frame::VACANT;
use super::keys::{self, KeyTable, ResidentKeys};
use super::promotion::PromotionPolicy;
use super::table::{Frame, FrameId, Table};
use super::usage::Usage;
use super::{PAGE_BITS, key, keys_in, split_key};
use crate::Stats;
use crate::codec::Stored;

/// How many misses promote a page. The models with buffered writes promote at the first miss instead,
/// since they are meant to work from the cache between one synchronization and the next.
const MISSES_TO_PROMOTE: u32 = 3;
/// A mirrored page is demoted after this many updates with no read among them.
const UPDATES_TO_DEMOTE: u32 = 64;
/// A leased page that is invalidated this soon after its fill is demoted.
const SHORT_STAY: Duration = Duration::from_millis(5);

/// What readers see.
#[derive(Debug)]
pub(super) struct Pages {
    pub(super) table: Table,
    pub(super) usage: Usage,
}

#[derive(Clone, Copy, Debug)]
struct Resident {
    frame: FrameId,
    /// When it was filled.
    since: Moment,
    /// How many updates it has had, modulo [`UPDATES_TO_DEMOTE`].
    updates: u32,
}

#[derive(Debug)]
pub(super) struct CacheWriter {
    /// The lease under which each group's leased pages were granted.
    leases: BTreeMap<GroupId, LeaseId>,
    pub(super) feeds: Feeds,
    resident: BTreeMap<u64, Resident>,
    /// Frames that were used and are vacant again. Any not here or in `resident` were never used.
    vacant: Vec<FrameId>,
    /// Exactly the pages that are resident and not pinned.
    evictable: Evictable,
    /// Pages that are not resident, and for which frames are reserved.
    reserved: BTreeSet<u64>,
    /// Resident or not, and never more than there are frames.
    pinned: BTreeSet<u64>,
    /// How many openings of each region still have a handle.
    pin_scopes: BTreeMap<RegionId, usize>,
    keys: ResidentKeys,
    promotion: PromotionPolicy,
    stats: Stats,
}

fn keys_of(region: RegionId) -> Range<u64> {
    region.0 << PAGE_BITS..(region.0 + 1) << PAGE_BITS
}

impl CacheWriter {
    pub(super) fn new(frames: usize) -> Self {
        Self {
            leases: BTreeMap::new(),
            feeds: Feeds::default(),
            resident: BTreeMap::new(),
            vacant: Vec::new(),
            evictable: Evictable::default(),
            reserved: BTreeSet::new(),
            pinned: BTreeSet::new(),
            pin_scopes: BTreeMap::new(),
            keys: ResidentKeys::default(),
            promotion: PromotionPolicy::new(frames),
            stats: Stats::default(),
        }
    }

    pub(super) fn stats(&self) -> Stats {
        Stats {
            cached_pages: self.resident.len() as u64,
            cached_keys: self.keys.len() as u64,
            ..self.stats
        }
    }

    /// Drops a group's pages of any other lease.
    pub(super) fn start_lease(&mut self, pages: &Pages, group: GroupId, lease: LeaseId) {
        if self.leases.insert(group, lease) != Some(lease) {
            self.clear(pages, |source| source.is_leased_by(group));
        }
    }

    pub(super) fn has_pins(&self) -> bool {
        !self.pinned.is_empty()
    }

    pub(super) fn has_leased_pages(&self, group: GroupId) -> bool {
        let group_keys =
            keys_of(group.before_first_region()).start..keys_of(group.last_region()).end;
        let mut leased = self.feeds.regions(|source| source.is_leased_by(group));
        self.keys.has_any(group_keys)
            || leased.any(|region| self.resident.range(keys_of(region)).next().is_some())
    }

    pub(super) fn key_table(&mut self, region: RegionId) -> Arc<KeyTable> {
        self.keys.table(region)
    }

    /// Counts a miss of some bytes. Their pages should be brought in only if all of them are due for
    /// promotion and fit beside the pinned ones, because a read with one page missing is still a miss.
    pub(super) fn record_miss(
        &mut self,
        pages: &Pages,
        region: &RegionInfo,
        range: Range<u64>,
    ) -> bool {
        self.stats.misses += 1;
        self.feeds.register(region);
        let least = if Feature::BufferedWrites.offered_by(region.spec.model) {
            1
        } else {
            MISSES_TO_PROMOTE
        };
        let mut wanted = true;
        let mut frames = self.pinned.len();
        for key in keys_in(region.id, range).filter(|key| !self.pinned.contains(key)) {
            if !self.resident.contains_key(&key) {
                wanted &= self.promotion.record_miss(key, least);
            }
            frames += 1;
        }
        wanted && frames <= pages.table.capacity()
    }

    /// Makes room for those of some pages that are not resident, and returns them.
    pub(super) fn reserve(&mut self, pages: &Pages, keys: Range<u64>) -> Vec<u64> {
        let absent: Vec<u64> =
            keys.clone().filter(|key| !self.resident.contains_key(key)).collect();
        self.reserved.extend(&absent);
        let needed = self.resident.len() + self.reserved.len();
        let excess = needed.saturating_sub(pages.table.capacity());
        self.evict(pages, excess.min(absent.len()), &keys);
        absent
    }

    pub(super) fn release_reserved(&mut self, keys: &[u64]) {
        for key in keys {
            self.reserved.remove(key);
        }
    }

    /// Returns the keys that were not pinned before, or `None` if they do not fit.
    pub(super) fn pin(
        &mut self,
        region: &RegionInfo,
        range: Range<u64>,
        capacity: usize,
    ) -> Option<Vec<u64>> {
        self.feeds.register(region);
        let room = capacity - self.pinned.len();
        let keys = keys_in(region.id, range);
        let new: Vec<u64> = keys.filter(|key| !self.pinned.contains(key)).take(room + 1).collect();
        if new.len() > room {
            return None;
        }
        for &key in &new {
            self.pinned.insert(key);
            self.evictable.remove(key);
        }
        debug_assert!(self.pinned.len() <= capacity);
        Some(new)
    }

    pub(super) fn unpin_each(&mut self, pins: &[u64]) {
        for &key in pins {
            self.unpin(key..key + 1);
        }
    }

    pub(super) fn open_pin_scope(&mut self, region: RegionId) {
        *self.pin_scopes.entry(region).or_default() += 1;
    }

    pub(super) fn close_pin_scope(&mut self, region: RegionId) {
        match self.pin_scopes.get_mut(&region) {
            Some(count @ 2..) => *count -= 1,
            Some(_) | None => {
                self.pin_scopes.remove(&region);
                self.unpin(keys_of(region));
            }
        }
    }

    pub(super) fn unpin(&mut self, keys: Range<u64>) {
        for key in self.pinned.extract_if(keys, |_| true) {
            if self.resident.contains_key(&key) {
                self.evictable.insert(key);
            }
        }
    }

    /// Installs consecutive pages.
    ///
    /// A feed delivers fills and updates in order. So a page that is already resident has had every
    /// update that the fill reflects, and is left as it is.
    pub(super) fn fill(&mut self, pages: &Pages, first: u64, bytes: &[u8], now: Moment) {
        self.feeds.set_withheld(split_key(first).0, false);
        let keys = first..first + (bytes.len() / PAGE_SIZE) as u64;
        for (key, bytes) in keys.clone().zip(bytes.chunks_exact(PAGE_SIZE)) {
            self.reserved.remove(&key);
            if self.resident.contains_key(&key) {
                continue;
            }
            let Some(id) = self.vacant_frame(pages, &keys) else {
                self.feeds.unsubscribe(key);
                continue;
            };
            let frame = pages.table.frame(id);
            debug_assert_eq!(frame.key(), VACANT);
            Frame::update(&[frame], || {
                frame.set_key(key);
                frame.write(0, bytes);
            });
            pages.table.insert(id);
            // It starts as unread, so a scan through many pages does not push out the hot ones.
            pages.usage.take_touched(id);
            self.resident.insert(key, Resident { frame: id, since: now, updates: 0 });
            if !self.pinned.contains(&key) {
                self.evictable.insert(key);
            }
            self.stats.promotions += 1;
        }
        self.share_budget(pages, &keys);
    }

    /// Installs what a key of a map holds, unless that would take over half of the cache.
    pub(super) fn fill_key(
        &mut self,
        pages: &Pages,
        region: RegionId,
        new: Key,
        stored: Option<Stored>,
        now: Moment,
    ) {
        if keys::weigh(&new, stored.as_ref()) > pages.table.capacity() * PAGE_SIZE / 2 {
            let page = key(region, new.page());
            self.keys.remove(page);
            self.feeds.unsubscribe(page);
            return self.demote(page);
        }
        self.keys.insert(region, new, stored, now);
        self.stats.promotions += 1;
        self.share_budget(pages, &(0..0));
    }

    /// Evicts until pages and keys together fit in the budget, each time from whichever take more.
    fn share_budget(&mut self, pages: &Pages, spared: &Range<u64>) {
        let budget = pages.table.capacity() * PAGE_SIZE;
        loop {
            let resident_pages = self.resident.len();
            let page_bytes = resident_pages * PAGE_SIZE;
            let is_over = page_bytes + self.keys.bytes() > budget;
            if !is_over && !self.keys.are_too_many() {
                return;
            }
            if is_over && page_bytes > self.keys.bytes() {
                self.evict(pages, 1, spared);
            }
            if self.resident.len() == resident_pages {
                let Some(victim) = self.keys.evict() else { return };
                self.handle_evicted(victim);
            }
        }
    }

    /// Applies writes to the mirrored pages as one change, and demotes those that nobody reads.
    pub(super) fn update(&mut self, pages: &Pages, region: RegionId, diff: &Diff) {
        let frame_of = |page| {
            self.resident.get(&key(region, page)).map(|resident| pages.table.frame(resident.frame))
        };
        let touched: BTreeMap<PageNumber, &Frame> =
            diff.pages().filter_map(|page| Some((page, frame_of(page)?))).collect();
        Frame::update(&touched.values().copied().collect::<Vec<&Frame>>(), || {
            for (page, Run { offset, data }) in diff.by_page() {
                if let Some(frame) = touched.get(&page) {
                    frame.write(offset as usize % PAGE_SIZE, &data);
                }
            }
        });
        for key in touched.into_keys().map(|page| key(region, page)) {
            let Some(resident) = self.resident.get_mut(&key) else { continue };
            resident.updates = (resident.updates + 1) % UPDATES_TO_DEMOTE;
            if resident.updates != 0 {
                continue;
            }
            let was_read = pages.usage.take_touched(resident.frame);
            if !was_read && !self.pinned.contains(&key) {
                self.remove(pages, key);
                self.feeds.unsubscribe(key);
                self.demote(key);
            }
        }
    }

    /// Drops pages that the node has stopped keeping current, so they need no unsubscribe.
    pub(super) fn invalidate(
        &mut self,
        pages: &Pages,
        region: RegionId,
        stale: &[PageNumber],
        now: Moment,
    ) {
        let leased = self.feeds.is_leased(region);
        for key in stale.iter().map(|&page| key(region, page)) {
            let filled = self.remove(pages, key).map(|resident| resident.since);
            match filled.or_else(|| self.keys.remove(key)) {
                Some(filled) if leased && now.since(filled) < SHORT_STAY => self.demote(key),
                Some(_) => self.promotion.reward(key),
                None => {}
            }
        }
    }

    pub(super) fn clear(&mut self, pages: &Pages, affected: impl Fn(&Source) -> bool) {
        let regions: Vec<RegionId> = self.feeds.regions(affected).collect();
        self.clear_regions(pages, &regions);
    }

    fn clear_regions(&mut self, pages: &Pages, regions: &[RegionId]) {
        let mut frames = Vec::new();
        for &region in regions {
            let dropped = self.resident.extract_if(keys_of(region), |_, _| true);
            frames.extend(dropped.map(|(_, resident)| resident.frame));
            self.evictable.remove_range(keys_of(region));
            self.keys.remove_range(keys_of(region));
        }
        if self.resident.is_empty() {
            pages.table.remove_all(&frames);
        } else {
            for &id in &frames {
                pages.table.remove(id);
            }
        }
        for id in frames {
            self.vacate(pages, id);
        }
    }

    pub(super) fn forget(&mut self, pages: &Pages, region: RegionId) {
        self.unpin(keys_of(region));
        self.clear_regions(pages, &[region]);
        self.keys.forget(region);
    }

    fn demote(&mut self, key: u64) {
        self.promotion.demote(key);
        self.stats.demotions += 1;
    }

    fn remove(&mut self, pages: &Pages, key: u64) -> Option<Resident> {
        let resident = self.resident.remove(&key)?;
        self.evictable.remove(key);
        pages.table.remove(resident.frame);
        self.vacate(pages, resident.frame);
        Some(resident)
    }

    fn vacate(&mut self, pages: &Pages, id: FrameId) {
        let frame = pages.table.frame(id);
        Frame::update(&[frame], || frame.set_key(VACANT));
        self.vacant.push(id);
    }

    /// A frame for a new page. A full cache evicts one outside `spared`, and fails if there is none.
    fn vacant_frame(&mut self, pages: &Pages, spared: &Range<u64>) -> Option<FrameId> {
        let capacity = pages.table.capacity();
        if self.resident.len() == capacity {
            self.evict(pages, 1, spared);
        }
        // With no vacant frame, the frames in use are exactly the first `resident.len()`.
        let unused =
            (self.resident.len() < capacity).then_some(FrameId(self.resident.len() as u32));
        self.vacant.pop().or(unused)
    }

    fn evict(&mut self, pages: &Pages, count: usize, spared: &Range<u64>) {
        let was_read = |key| {
            self.resident.get(&key).is_some_and(|resident| pages.usage.take_touched(resident.frame))
        };
        for victim in self.evictable.choose(count, spared, was_read) {
            debug_assert!(self.resident.contains_key(&victim) && !self.pinned.contains(&victim));
            self.remove(pages, victim);
            self.handle_evicted(victim);
        }
    }

    fn handle_evicted(&mut self, key: u64) {
        self.feeds.unsubscribe(key);
        self.promotion.forget(key);
        self.stats.evictions += 1;
    }
}
