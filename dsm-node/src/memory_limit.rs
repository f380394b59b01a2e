//! The limits on what regions take: the one that is set for memory, and the room on the members' disks.
//!
//! Quorum and gossip regions do not pass through the log, so each node checks them. The leader logs how
//! much they leave of the lesser limit, and the state machine applies that to log regions, identically on
//! every node.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use dsm_consistency::Refusal;
use dsm_consistency::limits::MAX_ACCESS;

use crate::peers::Peers;
use crate::storage::Storage;

#[derive(Clone)]
pub(crate) struct MemoryLimit {
    /// The node's `limits.resident_bytes`, which all of its groups share.
    node_limit: u64,
    /// This group's part of that.
    quota: Arc<AtomicU64>,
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
        Self {
            node_limit: limit,
            quota: Arc::new(limit.into()),
            storage,
            peers,
            reserved: Arc::default(),
        }
    }

    pub(crate) fn limit(&self) -> u64 {
        self.quota.load(Ordering::Relaxed)
    }

    pub(crate) fn node_limit(&self) -> u64 {
        self.node_limit
    }

    /// With no quota, the group may take all that the node has.
    pub(crate) fn set_quota(&self, quota: Option<u64>) {
        self.quota.store(quota.unwrap_or(u64::MAX).min(self.node_limit), Ordering::Relaxed);
    }

    /// How many bytes of log regions this node's disk has room for, if that is less than the limit. It is
    /// rounded down, so that it does not change with every file that another program writes.
    pub(crate) fn own_disk_room(&self) -> Option<u64> {
        const SIGNIFICANT_BITS: u32 = 5;
        let room = self.storage.disk_limit().saturating_sub(self.storage.bytes_outside_the_log());
        let dropped_bits = (u64::BITS - room.leading_zeros()).saturating_sub(SIGNIFICANT_BITS);
        (room < self.limit()).then_some(room >> dropped_bits << dropped_bits)
    }

    /// The same for the member with the least room. Every member stores every log region.
    fn disk_room(&self) -> Option<u64> {
        self.own_disk_room().into_iter().chain(self.peers.disk_room()).min()
    }

    /// What quorum and gossip regions leave of the limit. It moves in steps, since each is logged.
    fn memory_room(&self) -> u64 {
        const STEPS: u64 = 32;
        let step = (self.limit() / STEPS).max(1);
        self.limit().saturating_sub(self.storage.bytes_outside_the_log() / step * step)
    }

    /// How many bytes log regions may take.
    pub(crate) fn room_for_the_log(&self) -> u64 {
        self.memory_room().min(self.disk_room().unwrap_or(u64::MAX))
    }

    /// The state machine knows only the room for log regions. This says which limit has set that.
    pub(crate) fn explain(&self, refusal: Refusal) -> Refusal {
        match refusal {
            Refusal::MemoryFull { limit: room } => {
                let outside = self.storage.bytes_outside_the_log();
                if self.disk_room().is_some_and(|disk| disk < self.memory_room()) {
                    Refusal::DiskFull { limit: room + outside }
                } else {
                    Refusal::MemoryFull {
                        limit: self.limit().clamp(room, room.saturating_add(outside)),
                    }
                }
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
        self.check(growth, self.limit() / 4 + MAX_ACCESS, held)
    }

    fn check(&self, growth: u64, headroom: u64, held: impl FnOnce() -> u64) -> Result<(), Refusal> {
        if growth > 0 && held() + growth > self.limit().saturating_add(headroom) {
            return Err(Refusal::MemoryFull { limit: self.limit() });
        }
        Ok(())
    }
}
