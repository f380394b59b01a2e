//! What a client keeps of the bytes that are bound to `entry` locks, so that a grant need carry only
//! those that have changed.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use dsm_consistency::{LogIndex, Name, RegionId};
use parking_lot::Mutex;

use crate::aligned::AlignedBytes;

/// The bytes bound to a lock of an `entry` region, as of one log index.
#[derive(Clone, Debug, Default)]
pub(crate) struct EntryCopy {
    pub(crate) range: Range<u64>,
    pub(crate) index: LogIndex,
    pub(crate) bytes: Arc<AlignedBytes>,
}

/// The copies that a client keeps between acquisitions, within a budget of bytes.
#[derive(Debug)]
pub(crate) struct EntryCopies {
    budget: usize,
    kept: Mutex<Kept>,
}

#[derive(Debug, Default)]
struct Kept {
    copies: BTreeMap<(RegionId, Name), EntryCopy>,
    /// The sum of the lengths of `copies`.
    bytes: usize,
}

impl EntryCopies {
    pub(crate) fn new(budget: usize) -> Self {
        Self { budget, kept: Mutex::default() }
    }

    /// With no copy kept, this is an empty one as of index zero, so the grant carries every byte.
    pub(crate) fn get(&self, region: RegionId, lock: &Name) -> EntryCopy {
        self.kept.lock().copies.get(&(region, lock.clone())).cloned().unwrap_or_default()
    }

    /// Keeps a copy in place of the lock's last. It does no harm if that one was newer: a copy carries
    /// its log index, and the next grant brings every change since then.
    pub(crate) fn put(&self, region: RegionId, lock: &Name, copy: EntryCopy) {
        let Kept { copies, bytes } = &mut *self.kept.lock();
        *bytes += copy.bytes.len();
        if let Some(old) = copies.insert((region, lock.clone()), copy) {
            *bytes -= old.bytes.len();
        }
        while *bytes > self.budget
            && let Some((_, dropped)) = copies.pop_first()
        {
            *bytes -= dropped.bytes.len();
        }
    }

    pub(crate) fn forget(&self, region: RegionId) {
        let Kept { copies, bytes } = &mut *self.kept.lock();
        for (_, dropped) in copies.extract_if(.., |(id, _), _| *id == region) {
            *bytes -= dropped.bytes.len();
        }
    }
}
