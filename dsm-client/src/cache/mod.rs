//! The cache of pages, and of the [keys] of maps.
//!
//! A hit takes no lock, allocates nothing, writes no shared cache line and never waits. Everything
//! else, from fills to eviction, happens on the client's thread, under the [`CacheWriter`]'s lock.
//!
//! A node keeps a page current in one of two ways. A *mirror* is sent each change, or a notice of it,
//! and may lag; that is enough for every model but one. A linearizable page is held under a *lease*,
//! and the leader lets no write to it proceed until the client has dropped it or the lease is over.

mod eviction;
mod feeds;
mod frame;
mod keys;
mod pins;
mod promotion;
mod reservation;
mod table;
#[cfg(test)]
mod tests;
mod usage;
mod writer;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{self, AtomicU64, Ordering};
use std::time::Duration;

use dsm_consistency::lease::LEASE;
use dsm_consistency::limits::{MAX_CACHED_PAGES, less_drift};
use dsm_consistency::{GroupId, Moment, PAGE_SIZE, PageNumber, RegionId, RegionInfo, pages_of};
use dsm_wire::{Channel, Clock, Push, Request};
pub(crate) use feeds::Feed;
pub(crate) use keys::KeyTable;
use parking_lot::Mutex;
use pins::NewPins;
pub(crate) use pins::PinScope;
use table::{Frame, Table};
use usage::Usage;
use writer::{CacheWriter, Pages};

use crate::codec::Stored;
use crate::{Error, Result, Stats};

/// A region has at most 2^28 pages, which leaves 36 bits of a key for its id.
const PAGE_BITS: u32 = 28;
/// A lease that has served no read and brought no page for this long is left to lapse.
const LEASE_IDLE_TIMEOUT: Duration = Duration::from_secs(5);

/// Names a page among those of all regions. Consecutive pages of a region have consecutive keys.
#[inline]
fn key(region: RegionId, page: PageNumber) -> u64 {
    region.0 << PAGE_BITS | page.0
}

fn split_key(key: u64) -> (RegionId, PageNumber) {
    (RegionId(key >> PAGE_BITS), PageNumber(key % (1 << PAGE_BITS)))
}

/// The keys of the pages that some bytes touch.
fn keys_in(region: RegionId, bytes: Range<u64>) -> Range<u64> {
    let mut keys = pages_of(bytes).map(|page| key(region, page));
    let Some(first) = keys.next() else { return 0..0 };
    let last = keys.next_back().unwrap_or(first);
    first..last + 1
}

#[derive(Debug)]
pub(crate) struct Cache {
    pages: Pages,
    /// For each group, when its leased pages stop being good, by `clock`. One leader's renewal says nothing of
    /// another's pages. There is a place for every id, so a hit checks no bound.
    lease_deadlines: [AtomicU64; 1 << u8::BITS],
    clock: Clock,
    writer: Mutex<CacheWriter>,
}

impl Cache {
    pub(crate) fn new(bytes: usize, clock: Clock) -> Self {
        let frames = (bytes / PAGE_SIZE).min(MAX_CACHED_PAGES);
        let pages = Pages { table: Table::new(frames), usage: Usage::new(frames) };
        let writer = Mutex::new(CacheWriter::new(frames));
        Self { pages, lease_deadlines: [const { AtomicU64::new(0) }; _], clock, writer }
    }

    /// Serves a read that lies within its region, or returns false and leaves rubbish in `buffer`.
    #[inline(always)]
    pub(crate) fn read(
        &self,
        region: RegionId,
        leased: bool,
        offset: u64,
        buffer: &mut [u8],
    ) -> bool {
        // The deadline is loaded before the copy and the clock is read after it. A thread that is
        // paused in between then cannot pair an old page with a newer lease, or with an older time.
        let deadline =
            if leased { self.lease_deadline(region.group()).load(Ordering::Acquire) } else { 0 };
        let stripe = self.pages.usage.mine();
        let find = |key| {
            let (id, frame) = self.pages.table.find(key)?;
            stripe.touch(id);
            Some(frame)
        };
        let first = key(region, PageNumber(offset / PAGE_SIZE as u64));
        let start = (offset % PAGE_SIZE as u64) as usize;
        let hit =
            Frame::read(&find, first, start, buffer) && (!leased || self.clock.now().0 < deadline);
        if hit {
            stripe.count_hit();
        }
        hit
    }

    /// The table in which a map's cached keys are found.
    pub(crate) fn key_table(&self, region: RegionId) -> Arc<KeyTable> {
        self.writer.lock().key_table(region)
    }

    /// Gives `read` what a key holds, if the cache knows.
    #[inline]
    pub(crate) fn read_key<R>(
        &self,
        table: &KeyTable,
        key: &str,
        read: impl FnOnce(Option<&Stored>) -> R,
    ) -> Option<R> {
        // The deadline, the lookup and the clock are in the same order as for a page.
        let deadline = self.lease_deadline(table.group).load(Ordering::Acquire);
        let table = table.keys.pin();
        let cached = table.get(key)?;
        if self.clock.now().0 >= deadline {
            return None;
        }
        cached.touch();
        self.pages.usage.mine().count_hit();
        Some(read(cached.stored.as_ref()))
    }

    /// Serves a read whose pages have just been asked for. Unlike [`Cache::read`], it counts no hit
    /// and leaves the pages unread, so that a scan does not push out the hot ones.
    pub(crate) fn read_filled(&self, region: &RegionInfo, offset: u64, buffer: &mut [u8]) -> bool {
        // Under the lock, neither the pages nor their lease can be replaced.
        let mut writer = self.writer.lock();
        let find = |key| self.pages.table.find(key).map(|(_, frame)| frame);
        let first = key(region.id, PageNumber(offset / PAGE_SIZE as u64));
        let start = (offset % PAGE_SIZE as u64) as usize;
        let is_served = Frame::read(&find, first, start, buffer)
            && (!region.is_leased() || self.has_lease(region.id.group()));
        if !is_served && region.is_leased() {
            writer.feeds.set_withheld(region.id, true);
        }
        is_served
    }

    /// Whether a read has asked for leased pages of a region without getting them, and none has come
    /// since. A follower grants no lease, and the leader withholds a page that a write is waiting for.
    pub(crate) fn is_withheld(&self, region: RegionId) -> bool {
        self.writer.lock().feeds.is_withheld(region)
    }

    #[inline(always)]
    fn lease_deadline(&self, group: GroupId) -> &AtomicU64 {
        &self.lease_deadlines[usize::from(group.0)]
    }

    fn has_lease(&self, group: GroupId) -> bool {
        self.clock.now().0 < self.lease_deadline(group).load(Ordering::Acquire)
    }

    /// Counts a miss, and says whether its pages should be brought in.
    pub(crate) fn record_miss(&self, region: &RegionInfo, range: Range<u64>) -> bool {
        self.writer.lock().record_miss(&self.pages, region, range)
    }

    /// Exempts pages from demotion and eviction, whether or not they are in the cache yet.
    pub(crate) fn pin(&self, region: &RegionInfo, range: Range<u64>) -> Result<NewPins<'_>> {
        let capacity = self.pages.table.capacity();
        if let Some(keys) = self.writer.lock().pin(region, range, capacity) {
            return Ok(NewPins { cache: self, keys });
        }
        let budget = capacity * PAGE_SIZE;
        Err(Error::LimitReached {
            message: format!(
                "mapped pages would exceed the cache's {budget} bytes; unmap some, or raise `Config::cache_bytes`"
            ),
        })
    }

    pub(crate) fn unpin(&self, region: RegionId, range: Range<u64>) {
        self.writer.lock().unpin(keys_in(region, range));
    }

    /// Drops the pages of a stream that has ended.
    pub(crate) fn clear(&self, feed: Feed) {
        let mut writer = self.writer.lock();
        writer.clear(&self.pages, |source| source.feed == feed);
        writer.feeds.remove_channel(feed);
    }

    /// Drops the pages and the pins of a region that has been deleted.
    pub(crate) fn forget(&self, region: RegionId) {
        self.writer.lock().forget(&self.pages, region);
    }

    pub(crate) fn clear_all(&self) {
        self.writer.lock().clear(&self.pages, |_| true);
    }

    /// Applies news from a node, and sends back whatever that calls for.
    pub(crate) fn handle_push(&self, push: Push, feed: Feed, channel: &Arc<Channel>) {
        if matches!(push, Push::Fill { .. } | Push::FillKey { .. }) {
            self.writer.lock().feeds.set_channel(feed, channel);
        }
        for request in self.apply(push, feed) {
            channel.tell(&request);
        }
    }

    fn apply(&self, push: Push, feed: Feed) -> Vec<Request> {
        let mut writer = self.writer.lock();
        let pages = &self.pages;
        let mut answer = None;
        match push {
            Push::Fill { region, first, bytes } => {
                writer.fill(pages, key(region, first), &bytes, self.clock.now())
            }
            Push::FillKey { region, key, entry } => {
                writer.fill_key(pages, region, key, entry.map(Stored::new), self.clock.now());
            }
            Push::Update { region, diff } => writer.update(pages, region, &diff),
            Push::Invalidate { region, pages: stale, serial } => {
                writer.invalidate(pages, region, &stale, self.clock.now());
                answer = serial.map(|serial| Request::Invalidated { serial });
            }
            Push::Lease { id, asked } => {
                // A new id means that the old lease lapsed, and writes may have passed its pages by.
                // They must be gone before the later deadline would make them readable again.
                writer.start_lease(pages, feed.group(), id);
                self.lease_deadline(feed.group())
                    .fetch_max((Moment(asked) + less_drift(LEASE)).0, Ordering::Release);
            }
            Push::View(_) | Push::Reached(_) | Push::Position(_) => {}
        }
        writer.feeds.take_unsubscribes(feed).chain(answer).collect()
    }

    /// Keeps one group's lease alive for as long as it is in use. It never returns.
    pub(crate) async fn renew_leases(&self, group: GroupId, channel: &Channel) {
        let mut last_uses = 0;
        let mut last_used = self.clock.now();
        loop {
            tokio::time::sleep(LEASE / 4).await;
            let now = self.clock.now();
            let writer = self.writer.lock();
            let uses = self.pages.usage.hits() + writer.stats().promotions;
            if uses != last_uses || writer.has_pins() {
                last_uses = uses;
                last_used = now;
            }
            if writer.has_leased_pages(group) && now.since(last_used) < LEASE_IDLE_TIMEOUT {
                channel.tell(&Request::RenewLease { asked: now.0 });
            }
        }
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats { hits: self.pages.usage.hits(), ..self.writer.lock().stats() }
    }
}
