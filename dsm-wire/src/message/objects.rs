//! The reads of maps and queues, and their answers. Their writes are commands of the log.

use dsm_consistency::object::{Entry, Key, Kind, Revision};
use dsm_consistency::{RegionInfo, Version};
use serde::{Deserialize, Serialize};

/// A linearizable read of an object.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "a variant's description covers its fields")]
pub enum Query {
    /// Looks keys up, at one instant. The reply is [`Reply::Values`].
    Get(Vec<Key>),
    /// Looks one key up in the same way, and also tries to lease it and send it for the cache. The number
    /// is a reading of the client's clock, from which the lease runs.
    Keep { key: Key, asked: u64 },
    /// Lists some of the entries whose keys begin with `prefix`, from just past `after`.
    Scan { prefix: Key, after: Option<Key> },
    /// Counts the entries or the jobs.
    Count,
}

/// What a node says of an object.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "a variant's description covers its fields")]
pub enum Reply {
    /// What the first few of the keys hold: at least one, and as many as make a reply of modest size.
    Values(Vec<Option<Entry>>),
    /// Some of the entries.
    Page(Page),
    /// How many there are.
    Count(u64),
    /// To a watch: all revisions up to version `through`, each cut down to the keys that are watched.
    Revisions { revisions: Vec<Revision>, through: Version },
    /// To a watch: the node's history no longer reaches back that far.
    Overrun,
}

/// Consecutive entries of a map, at one instant.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    /// In order of key.
    pub entries: Vec<(Key, Entry)>,
    /// The map's version at that instant.
    pub version: Version,
    /// Whether no later key has the prefix. Only the last page may be empty.
    pub is_last: bool,
}

/// A region of any kind, with its size on the node that answers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    /// Its entry in the catalog.
    pub info: RegionInfo,
    /// What it holds.
    pub kind: Kind,
    /// The memory that it takes.
    pub resident_bytes: u64,
    /// For an object, how many entries or jobs it has.
    pub items: Option<u64>,
}
