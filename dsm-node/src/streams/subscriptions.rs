//! Which stream mirrors which page, and keeping those mirrors current.
//!
//! This serves every cached model but `linearizable`. A write is pushed to the mirrors after it has
//! taken effect and waits for none of them, whereas a lease must be recalled first.
//!
//! One change can concern millions of subscriptions. So a [`Delivery`] has a budget, and tells the
//! mirrors in the first of three ways that it can afford. Each leaves a cache with nothing but a past
//! state of this node, and a client of any release understands all three.
//!
//! | Way | Costs the node | Costs the client |
//! |---|---|---|
//! | An update | the bytes, for each mirror | nothing |
//! | An invalidation | a step for each page of each mirror | those pages |
//! | Ending the stream | a step for each mirror | all that the stream had cached |

use std::collections::{BTreeMap, BTreeSet, VecDeque, btree_set};
use std::ops::Range;
use std::sync::Arc;

use dsm_consistency::lease::HolderId;
use dsm_consistency::limits::{MAX_CACHED_PAGES, MAX_REGION};
use dsm_consistency::{Diff, Memory, PageNumber, PageRanges, RegionId, page_range, pages_of};
use dsm_wire::Push;
use parking_lot::Mutex;

use super::client_stream::ClientStream;

/// An update larger than this is replaced by an invalidation, which always fits in a frame.
const MAX_UPDATE_BYTES: usize = 1280 << 10;
/// The bytes of updates that one delivery may send, summed over the mirrors.
const UPDATE_BUDGET: usize = 16 << 20;
/// Handling one run in one page takes about as long as sending this many bytes.
const RUN_BYTES: usize = 256;
/// The pages that one delivery may invalidate, summed over the mirrors.
const INVALIDATION_BUDGET: usize = 20 << 10;
/// How many entries of removed mirrors each delivery and each subscription sweeps up. It is more than a
/// subscription can add, so they do not pile up.
const MAX_SWEPT: usize = 512;

type PageKey = (RegionId, PageNumber);

struct Mirror {
    stream: Arc<ClientStream>,
    pages: BTreeSet<PageKey>,
}

#[derive(Default)]
struct Table {
    mirrors: BTreeMap<HolderId, Mirror>,
    /// Exactly the pages of `mirrors` and of `removed`, by page.
    by_page: BTreeSet<(PageKey, HolderId)>,
    /// The mirrors that are gone, with those of their pages that have yet to be swept up. Their streams
    /// have ended, so their ids do not come back.
    removed: VecDeque<(HolderId, btree_set::IntoIter<PageKey>)>,
}

#[derive(Default)]
pub(crate) struct Subscriptions(Mutex<Table>);

impl Subscriptions {
    /// Fills a stream's cache with the pages of a range, and keeps them current from now on.
    pub(crate) fn subscribe(
        &self,
        stream: &Arc<ClientStream>,
        region: RegionId,
        memory: &Memory,
        range: Range<u64>,
    ) {
        debug_assert!(stream.feeds_a_cache());
        if stream.has_ended() {
            return;
        }
        let mut table = self.0.lock();
        table.sweep();
        let Table { mirrors, by_page, .. } = &mut *table;
        let new = || Mirror { stream: stream.clone(), pages: BTreeSet::new() };
        let mirror = mirrors.entry(stream.id()).or_insert_with(new);
        if mirror.pages.len() < MAX_CACHED_PAGES && !range.is_empty() {
            for page in pages_of(range.clone()) {
                mirror.pages.insert((region, page));
                by_page.insert(((region, page), stream.id()));
            }
            stream.fill(region, memory, range);
        }
    }

    /// Stops keeping pages current at a client's request. The client is still sent an invalidation,
    /// because a fill of one of the pages may have crossed its request on the wire.
    pub(crate) fn unsubscribe(&self, stream: HolderId, region: RegionId, pages: Vec<PageNumber>) {
        let mut table = self.0.lock();
        if pages.len() > INVALIDATION_BUDGET {
            table.remove(stream);
        } else {
            table.invalidate(stream, region, pages, false);
        }
    }

    pub(super) fn remove(&self, stream: HolderId) {
        self.0.lock().remove(stream);
    }

    /// Starts telling the mirrors of changes that take effect without a pause between them.
    pub(crate) fn deliver(&self) -> Delivery<'_> {
        self.0.lock().sweep();
        Delivery { table: &self.0, update_bytes: UPDATE_BUDGET, invalidations: INVALIDATION_BUDGET }
    }

    /// Delivers one write by itself.
    pub(crate) fn handle_write(
        &self,
        region: RegionId,
        diff: &Diff,
        is_lazy: impl FnOnce() -> bool,
    ) {
        self.deliver().handle_write(region, diff, is_lazy);
    }
}

/// Changes on their way to the mirrors, and what is left of their budget.
///
/// On a region that `is_lazy`, a mirror is only owed a notice, and hears no more of a page until it
/// fetches the page again.
pub(crate) struct Delivery<'a> {
    table: &'a Mutex<Table>,
    update_bytes: usize,
    invalidations: usize,
}

impl Delivery<'_> {
    /// Sends each mirror the part of a write that falls in its pages, in one message.
    pub(crate) fn handle_write(
        &mut self,
        region: RegionId,
        diff: &Diff,
        is_lazy: impl FnOnce() -> bool,
    ) {
        let mut table = self.table.lock();
        if table.subscribers(region, page_range(0..MAX_REGION)).next().is_none() {
            return;
        }
        let is_lazy = is_lazy();
        let parts = if is_lazy { None } else { self.cut(&table, region, diff) };
        let Some(parts) = parts else {
            return self.invalidate(&mut table, region, &PageRanges::covering(diff), is_lazy);
        };
        for (id, diff) in parts {
            if diff.approx_bytes() > MAX_UPDATE_BYTES {
                let pages: BTreeSet<PageNumber> = diff.pages().collect();
                table.invalidate(id, region, pages.into_iter().collect(), false);
            } else if let Some(mirror) = table.mirrors.get(&id) {
                mirror.stream.push(Push::Update { region, diff });
            }
        }
    }

    /// Takes pages that may have changed out of every mirror.
    pub(crate) fn handle_rewrite(&mut self, region: RegionId, pages: &PageRanges, is_lazy: bool) {
        self.invalidate(&mut self.table.lock(), region, pages, is_lazy);
    }

    pub(crate) fn handle_delete(&mut self, region: RegionId) {
        self.handle_rewrite(region, &PageRanges::of_bytes(0..MAX_REGION), false);
    }

    /// Each mirror's part of a diff; `None` if the budget does not cover them.
    fn cut(
        &mut self,
        table: &Table,
        region: RegionId,
        diff: &Diff,
    ) -> Option<BTreeMap<HolderId, Diff>> {
        let mut parts: BTreeMap<HolderId, Diff> = BTreeMap::new();
        for (page, run) in diff.by_page() {
            self.update_bytes = self.update_bytes.checked_sub(RUN_BYTES)?;
            for (_, id) in table.subscribers(region, page..PageNumber(page.0 + 1)) {
                self.update_bytes = self.update_bytes.checked_sub(RUN_BYTES + run.data.len())?;
                parts.entry(id).or_default().0.push(run.clone());
            }
        }
        Some(parts)
    }

    fn invalidate(
        &mut self,
        table: &mut Table,
        region: RegionId,
        pages: &PageRanges,
        is_lazy: bool,
    ) {
        let mut stale: BTreeMap<HolderId, Vec<PageNumber>> = BTreeMap::new();
        let mut subscribers = pages.iter().flat_map(|pages| table.subscribers(region, pages));
        for (page, id) in subscribers.by_ref().take(self.invalidations) {
            self.invalidations -= 1;
            stale.entry(id).or_default().push(page);
        }
        let is_over_budget = subscribers.next().is_some();
        drop(subscribers);
        if is_over_budget && let Some(span) = pages.span() {
            return table.remove_mirrors_of(region, span);
        }
        for (id, pages) in stale {
            table.invalidate(id, region, pages, is_lazy);
        }
    }
}

impl Table {
    /// Who has which of these pages. It includes removed mirrors that are not swept up yet.
    fn subscribers(
        &self,
        region: RegionId,
        pages: Range<PageNumber>,
    ) -> impl Iterator<Item = (PageNumber, HolderId)> {
        let first_of = |page| ((region, page), HolderId(0));
        self.by_page
            .range(first_of(pages.start)..first_of(pages.end))
            .map(|&((_, page), id)| (page, id))
    }

    /// Stops keeping pages current, and tells the client so: at once, or if `is_lazy` by a notice.
    fn invalidate(
        &mut self,
        id: HolderId,
        region: RegionId,
        pages: Vec<PageNumber>,
        is_lazy: bool,
    ) {
        // With no pages, the push would say that the region is deleted.
        let Some(mirror) = self.mirrors.get_mut(&id).filter(|_| !pages.is_empty()) else { return };
        for &page in &pages {
            let was_indexed = self.by_page.remove(&((region, page), id));
            let was_mirrored = mirror.pages.remove(&(region, page));
            debug_assert_eq!(was_indexed, was_mirrored);
        }
        if is_lazy {
            mirror.stream.add_notices(region, pages);
        } else {
            mirror.stream.push(Push::Invalidate { region, pages, serial: None });
        }
    }

    /// Ends a mirror's stream, which makes its client drop all that the stream has cached.
    fn remove(&mut self, id: HolderId) {
        let Some(mirror) = self.mirrors.remove(&id) else { return };
        mirror.stream.end();
        self.removed.push_back((id, mirror.pages.into_iter()));
    }

    fn remove_mirrors_of(&mut self, region: RegionId, pages: Range<PageNumber>) {
        let keys = (region, pages.start)..(region, pages.end);
        let affected = self
            .mirrors
            .iter()
            .filter(|(_, mirror)| mirror.pages.range(keys.clone()).next().is_some());
        for id in affected.map(|(&id, _)| id).collect::<Vec<HolderId>>() {
            self.remove(id);
        }
    }

    fn sweep(&mut self) {
        for _ in 0..MAX_SWEPT {
            let Some((id, pages)) = self.removed.front_mut() else { return };
            if let Some(key) = pages.next() {
                self.by_page.remove(&(key, *id));
            }
            self.removed.pop_front_if(|(_, pages)| pages.len() == 0);
        }
    }
}

#[cfg(test)]
mod tests;
