//! The limits that every replica must agree on.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The longest name, in bytes.
pub const MAX_NAME: usize = 255;
/// The largest region, in bytes.
pub const MAX_REGION: u64 = 1 << 40;
/// The most bytes in one read or write, and in one lock's binding.
pub const MAX_ACCESS: u64 = 1 << 20;
/// The most bytes that one release publishes.
pub const MAX_RELEASE: u64 = 64 << 20;
/// The largest cell of a quorum region, in bytes.
pub const MAX_CELL: u32 = 64 << 10;
/// The most cells in one request to a replica, which keeps small cells and their tags within a frame.
pub const MAX_CELLS: u64 = 16 << 10;
/// The most pages that a client caches: 1 GiB of them.
pub const MAX_CACHED_PAGES: usize = 1 << 18;
/// The most results that a session keeps unconfirmed, and the most claims that it holds.
pub const MAX_CALLS: usize = 1 << 16;
/// The most bindings in one `entry` region.
pub const MAX_BINDINGS: usize = 1 << 16;
/// The most parties at a barrier, holders and waiters of a lock, and waiting consumers of a queue.
pub const MAX_PARTIES: usize = 1 << 14;
/// The most holders whose certificates a cluster can revoke. All of their names fit in one command.
pub const MAX_REVOKED: usize = 4096;
/// The longest key of a map, in bytes.
pub const MAX_KEY: usize = 1 << 10;
/// The largest value of a map and the largest job, in bytes.
pub const MAX_VALUE: usize = 1 << 20;
/// The most conditions and writes in one transaction.
pub const MAX_TRANSACTION_STEPS: usize = 1 << 10;
/// The most bytes in one transaction: the largest value, and a quarter as much besides.
pub const MAX_TRANSACTION_BYTES: usize = 1280 << 10;
/// The most bytes that one condition of a transaction compares.
pub const MAX_CONDITION: usize = 4 << 10;
/// How long an entry may ask to live: up to ten years.
pub const TIMES_TO_LIVE: RangeInclusive<Duration> =
    Duration::from_nanos(1)..=Duration::from_secs(3653 * 24 * 3600);
/// How long a session may ask to live without a renewal.
pub const SESSION_TIMEOUTS: RangeInclusive<Duration> =
    Duration::from_millis(500)..=Duration::from_secs(3600);

/// The limits that an operator sets.
///
/// They travel through the log. If each node enforced its own configuration, one would apply a
/// write that another refused, and the replicas would fork.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Limits {
    /// The memory that written pages, entries and jobs may take, in bytes.
    pub resident_bytes: u64,
    /// How many regions may exist.
    pub regions: u64,
    /// How many sessions may be open.
    pub sessions: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self { resident_bytes: 4 << 30, regions: 4096, sessions: 16_384 }
    }
}

/// How much of a lease its holder may count on.
///
/// The holder gives up a twentieth, so it stops before the grantor's time is up as long as the
/// rates of their clocks are within 5% of each other.
pub fn less_drift(lease: Duration) -> Duration {
    lease - lease / 20
}

/// How far fencing tokens rise when the last that was issued is not known: after a restore, or when a group is
/// dropped with its regions. The command that asks for either also raises them to the clock, in microseconds.
pub const TOKEN_LEAP: u64 = 1 << 32;
