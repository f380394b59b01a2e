//! Descriptions of regions, locks, nodes and the client itself.

use std::ops::Range;

use dsm_consistency::log::{LockEntry, LockMode, LockReport};
use dsm_consistency::object;

use crate::Model;

/// What a region holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// Bytes at offsets: it opens as a [`Region`](crate::Region).
    Bytes,
    /// It opens as a [`Map`](crate::Map).
    Map,
    /// It opens as a [`Queue`](crate::Queue).
    Queue,
}

/// A region's entry in the catalog.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RegionInfo {
    /// Its name.
    pub name: String,
    /// What it holds.
    pub kind: Kind,
    /// Its size in bytes, which is 0 for a map or a queue.
    pub size: u64,
    /// Its consistency model.
    pub model: Model,
    /// Whether clients cache its pages or keys.
    pub cached: bool,
    /// For a quorum region, the size of its registers in bytes.
    pub cell: Option<u32>,
    /// The group that holds it, which is 0 unless the cluster has data groups.
    pub group: u32,
}

impl RegionInfo {
    pub(crate) fn of(info: &dsm_consistency::RegionInfo, kind: object::Kind) -> Self {
        let spec = &info.spec;
        let cell = spec.registers.as_ref().map(|registers| registers.cell);
        Self {
            name: info.name.as_str().to_owned(),
            kind: match kind {
                object::Kind::Bytes => Kind::Bytes,
                object::Kind::Map(_) => Kind::Map,
                object::Kind::Queue(_) => Kind::Queue,
            },
            size: spec.size,
            model: spec.model,
            cached: spec.cached,
            cell,
            group: info.id.group().0.into(),
        }
    }
}

/// A lock that is held, or that has bytes bound to it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LockInfo {
    /// Its name.
    pub name: String,
    /// In an `entry` region, the bytes that it guards.
    pub bound: Option<Range<u64>>,
    /// Who holds it.
    pub holders: Vec<LockUser>,
    /// Who waits for it, in the order in which they will get it.
    pub waiters: Vec<LockUser>,
}

/// One acquisition of a lock, granted or not.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LockUser {
    /// The client's label; see [`Config::label`](crate::Config::label).
    pub label: String,
    /// A number that tells apart clients with the same label.
    pub session: u64,
    /// Whether it is shared.
    pub shared: bool,
    /// A holder's fencing token.
    pub token: Option<u64>,
}

impl LockInfo {
    pub(crate) fn of(report: LockReport) -> Self {
        let user = |entry: LockEntry| LockUser {
            label: entry.label.as_str().to_owned(),
            session: entry.session.0,
            shared: entry.mode == LockMode::Shared,
            token: entry.token.map(|token| token.0),
        };
        let (holders, waiters) =
            report.line.into_iter().map(user).partition(|user| user.token.is_some());
        Self { name: report.name.as_str().to_owned(), bound: report.bound, holders, waiters }
    }
}

/// How one node is doing. The figures of a node that is not up are zero.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its name.
    pub name: String,
    /// Where the client reached it, or tried to.
    pub address: String,
    /// Whether it answered, as a member of the cluster.
    pub up: bool,
    /// Why it is not up, or not ready.
    pub problem: Option<String>,
    /// What an operator should see to, although the node may be ready.
    pub warnings: Vec<String>,
    /// Whether it is the leader.
    pub leader: bool,
    /// Whether it is up to date with a leader and is not leaving, and so serves every model.
    pub ready: bool,
    /// Whether it counts in elections and commits.
    pub voter: bool,
    /// Its Raft term.
    pub term: u64,
    /// The index of the last log entry that it has applied.
    pub applied: u64,
    /// The memory that its regions take, which counts against `limits.resident_bytes`.
    pub resident_bytes: u64,
    /// The version of the program that it runs; empty if it is not up.
    pub release: String,
    /// The format of its data directory. It can run any release that reads this format.
    pub format: u16,
    /// The latest format that its release speaks.
    pub latest_format: u16,
    /// The cluster's format, as far as it has applied the log.
    pub cluster_format: u16,
}

/// What a client has done since it connected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Reads of pages and keys that the cache served. With over 64 reading threads, a few may go uncounted.
    pub hits: u64,
    /// Reads of cached regions that had to ask a node.
    pub misses: u64,
    /// The pages that are in the cache now.
    pub cached_pages: u64,
    /// The keys of maps that are in the cache now.
    pub cached_keys: u64,
    /// Pages and keys that were brought into the cache.
    pub promotions: u64,
    /// Those that were dropped for being written more than read.
    pub demotions: u64,
    /// Those that were dropped to make room.
    pub evictions: u64,
    /// The bytes of all requests, before encryption.
    pub bytes_sent: u64,
    /// The bytes of all replies and updates, after decryption.
    pub bytes_received: u64,
}
