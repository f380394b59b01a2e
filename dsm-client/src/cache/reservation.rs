//! Making room for pages before they are asked for.
//!
//! Evicting only as pages arrive would be too late. One page of a read could push out another before
//! the read is served. Also, a node keeps only as many pages current for a client as the largest cache
//! holds. Once a cache of that size was full, the node would send no page, and so none would be evicted.

use std::ops::Range;

use dsm_consistency::{PageNumber, RegionInfo};

use super::{Cache, keys_in, split_key};

/// Frames that are set aside for the pages of one call, until those arrive or this is dropped.
#[derive(Debug)]
#[must_use]
pub(crate) struct FrameReservation<'a> {
    cache: &'a Cache,
    missing: Vec<u64>,
}

impl Cache {
    /// Evicts enough pages for those of a range to fit, and tells their nodes.
    pub(crate) fn reserve(&self, region: &RegionInfo, range: Range<u64>) -> FrameReservation<'_> {
        let keys = keys_in(region.id, range);
        let mut writer = self.writer.lock();
        let absent = writer.reserve(&self.pages, keys.clone());
        writer.feeds.send_unsubscribes();
        // Resident pages cannot be read while the lease has lapsed, and will be dropped if the node
        // answers with a new one. So they are asked for again too.
        let has_lapsed = region.is_leased() && !self.has_lease(region.id.group());
        FrameReservation { cache: self, missing: if has_lapsed { keys.collect() } else { absent } }
    }
}

impl FrameReservation<'_> {
    /// The pages to ask for, in order.
    pub(crate) fn missing(&self) -> impl Iterator<Item = PageNumber> {
        self.missing.iter().map(|&key| split_key(key).1)
    }
}

impl Drop for FrameReservation<'_> {
    fn drop(&mut self) {
        self.cache.writer.lock().release_reserved(&self.missing);
    }
}
