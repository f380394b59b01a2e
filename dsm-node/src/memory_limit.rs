//! The limits on what regions take: the one that is set for memory, and the room on the members' disks.
//!
//! The state machine applies the lesser of the two to log regions, identically on every node, once the
//! leader has logged it. The other two engines do not pass through the log, so each node checks them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use dsm_consistency::Refusal;
use dsm_consistency::limits::MAX_ACCESS;

use crate::peers::Peers;
use crate::storage::Storage;

#[derive(Clone)]
pub(crate) struct MemoryLimit {
    limit: u64,
    storage: Arc<Storage>,
    peers: Arc<Peers>,
    /// The sum of all live [`Reservation`]s.
    reserved: Arc<AtomicU64>,
}

/// Memory that a write will take once it is durable. A small write can take many new pages, so the
/// writes that share a sync must not all be measured against the same free memory.
pub(crate) struct Reservation {
    bytes: u64,
    reserved: Arc<AtomicU64>,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.reserved.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

impl MemoryLimit {
    pub(crate) fn new(limit: u64, storage: Arc<Storage>, peers: Arc<Peers>) -> Self {
        Self { limit, storage, peers, reserved: Arc::default() }
    }

    pub(crate) fn limit(&self) -> u64 {
        self.limit
    }

    /// How many bytes of log regions this node's disk has room for, if that is less than the limit. It is
    /// rounded down, so that it does not change with every file that another program writes.
    pub(crate) fn own_disk_room(&self) -> Option<u64> {
        const SIGNIFICANT_BITS: u32 = 5;
        let room = self.storage.disk_limit().saturating_sub(self.storage.bytes_outside_the_log());
        let dropped_bits = (u64::BITS - room.leading_zeros()).saturating_sub(SIGNIFICANT_BITS);
        (room < self.limit).then_some(room >> dropped_bits << dropped_bits)
    }

    /// The same for the member with the least room. Every member stores every log region.
    pub(crate) fn disk_room(&self) -> Option<u64> {
        self.own_disk_room().into_iter().chain(self.peers.disk_room()).min()
    }

    /// The state machine knows only one limit. This says if it was a disk that set it.
    pub(crate) fn explain(&self, refusal: Refusal) -> Refusal {
        match refusal {
            Refusal::MemoryFull { limit } if limit < self.limit && self.disk_room().is_some() => {
                Refusal::DiskFull { limit: limit + self.storage.bytes_outside_the_log() }
            }
            refusal => refusal,
        }
    }

    /// The memory that regions take, or will once the disk has caught up.
    pub(crate) fn held_bytes(&self) -> u64 {
        self.storage.resident_bytes() + self.reserved.load(Ordering::Relaxed)
    }

    pub(crate) fn reserve(&self, bytes: u64) -> Reservation {
        self.reserved.fetch_add(bytes, Ordering::Relaxed);
        Reservation { bytes, reserved: self.reserved.clone() }
    }

    /// Checks that regions may grow by this many bytes.
    pub(crate) fn check_room(&self, growth: u64) -> Result<(), Refusal> {
        self.check(growth, 0, || self.held_bytes())?;
        if growth > 0
            && let Some(room) = self.disk_room()
        {
            let limit = room + self.storage.bytes_outside_the_log();
            if self.held_bytes() + growth > limit {
                return Err(Refusal::DiskFull { limit });
            }
        }
        Ok(())
    }

    /// As [`MemoryLimit::check_room`], for work that should go on at the limit, and so may take
    /// what is `held` a little past it.
    pub(crate) fn check_headroom(
        &self,
        growth: u64,
        held: impl FnOnce() -> u64,
    ) -> Result<(), Refusal> {
        self.check(growth, self.limit / 4 + MAX_ACCESS, held)
    }

    fn check(&self, growth: u64, headroom: u64, held: impl FnOnce() -> u64) -> Result<(), Refusal> {
        if growth > 0 && held() + growth > self.limit.saturating_add(headroom) {
            return Err(Refusal::MemoryFull { limit: self.limit });
        }
        Ok(())
    }
}
