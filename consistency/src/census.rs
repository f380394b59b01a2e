//! Counting memory, and above all the memory that clones of a state share.
//!
//! A clone keeps alive whatever the original overwrites or drops afterwards. Each such allocation is
//! counted for as long as it lives, so the count less the original's own size is what the clones cost.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// What an allocation of this length takes in memory. The allocator has four sizes from each power of
/// two to the next, and rounds up to one of them.
///
/// Replicas must agree on what is counted against the limit, so this may never change.
pub fn allocated(len: usize) -> u64 {
    let step = (len.next_power_of_two() / 8).max(1);
    len.next_multiple_of(step) as u64
}

/// Counts the bytes that are allocated for one region and all its clones.
#[derive(Clone, Debug, Default)]
pub(crate) struct Census(Arc<AtomicU64>);

impl Census {
    pub(crate) fn bytes(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    pub(crate) fn enter(&self, bytes: u64) -> Counted {
        self.0.fetch_add(bytes, Ordering::Relaxed);
        Counted { census: self.clone(), bytes }
    }
}

/// A census is no part of the replicated state, so all are equal.
impl PartialEq for Census {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Census {}

/// Counts as some bytes in a census for as long as it lives.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Counted {
    census: Census,
    bytes: u64,
}

impl Counted {
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }
}

impl Clone for Counted {
    fn clone(&self) -> Self {
        self.census.enter(self.bytes)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.census.0.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}
