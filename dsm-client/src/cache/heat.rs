//! Which pages are worth caching.
//!
//! A cached page costs its writers something: an update on a mirror, a round trip under a lease. So
//! a page is promoted only after it has been missed a few times, and each time that it is dropped
//! for being written too often, it must be missed four times as often to come back.

use std::collections::HashMap;

const FIRST_THRESHOLD: u32 = 8;
const MAX_THRESHOLD: u32 = 2048;
/// When this many pages are being tracked, the record starts afresh.
const MAX_TRACKED: usize = 1 << 16;

#[derive(Clone, Copy, Debug, Default)]
struct Record {
    misses: u32,
    /// Zero until the page has been demoted.
    threshold: u32,
}

#[derive(Debug, Default)]
pub(super) struct Heat(HashMap<u64, Record>);

impl Heat {
    fn record(&mut self, key: u64) -> &mut Record {
        if self.0.len() >= MAX_TRACKED {
            self.0.clear();
        }
        self.0.entry(key).or_default()
    }

    /// Counts a miss, and says whether the page has had at least `least` and is due for promotion.
    pub(super) fn miss(&mut self, key: u64, least: u32) -> bool {
        let record = self.record(key);
        record.misses = record.misses.saturating_add(1);
        record.misses >= record.threshold.max(least)
    }

    /// The page left the cache without having earned its keep.
    pub(super) fn demote(&mut self, key: u64) {
        let record = self.record(key);
        *record = Record {
            misses: 0,
            threshold: (record.threshold * 4).clamp(FIRST_THRESHOLD, MAX_THRESHOLD),
        };
    }

    /// The page served well until a write came. That undoes one demotion, and with none left it may
    /// return at its next miss. Even a busy page has a quiet moment, so one must not undo them all.
    pub(super) fn reward(&mut self, key: u64) {
        let record = self.record(key);
        *record = match record.threshold / 4 {
            ..FIRST_THRESHOLD => Record { misses: MAX_THRESHOLD, threshold: 0 },
            threshold => Record { misses: 0, threshold },
        };
    }

    /// The page was evicted, and must prove itself again.
    pub(super) fn forget(&mut self, key: u64) {
        self.0.remove(&key);
    }
}
