//! The content of a backup, as a node streams it and as a file holds it.
//!
//! It describes regions and their contents, and nothing of how they were replicated, so it can be
//! restored into a cluster of any shape.

use std::collections::BTreeSet;
use std::ops::Range;

use dsm_consistency::object::{Job, Kind, Portable};
use dsm_consistency::{FencingToken, Format, GroupId, Model, Name, Run};
use dsm_quorum::QuorumSystem;
use serde::{Deserialize, Serialize};

/// How to create a region again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Region {
    /// Its name.
    pub name: Name,
    /// Its size in bytes.
    pub size: u64,
    /// Its model.
    pub model: Model,
    /// Whether clients may cache it.
    pub cached: bool,
    /// For a quorum region, the size of its cells.
    pub cell: Option<u32>,
    /// For weighted and grid quorums, the system and the name of the node in each of its slots.
    pub quorums: Option<(QuorumSystem, Vec<Name>)>,
}

/// How to create a map or a queue again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Object {
    /// Its name.
    pub name: Name,
    /// What it holds.
    pub kind: Kind,
    /// Whether clients may cache it.
    pub cached: bool,
}

/// One item of a backup. Bytes that no item covers are zero.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "a variant's description covers its fields")]
pub enum Item {
    /// Comes first, or after `Format`, with about how many bytes of data follow, and the last fencing token issued.
    Head { bytes: u64, last_token: FencingToken },
    /// The items up to the next region are about this one.
    Region(Region),
    /// In an `entry` region, a binding. All of the bound bytes follow as one item.
    Binding { lock: Name, range: Range<u64> },
    /// Up to 1 MiB of bytes. In a quorum region they are whole cells.
    Data(Run),
    /// Comes last. A backup without it is incomplete.
    End,
    /// The latest format among the items. It is left out at format 1.
    Format(Format),
    /// As `Region`, for a map or a queue.
    Object(Object),
    /// The next entries of a map, in order of key. There may be none. They fit in one transaction.
    Entries(Vec<Portable>),
    /// The next jobs of a queue, in order. They fit in one command.
    Jobs(Vec<Job>),
    /// The items up to the next such one are this group's, and go on from where its last ones stopped. Those before
    /// the first are the home group's.
    Group(GroupId),
    /// The holders whose certificates are shut out. It is left out if there are none.
    Revoked(BTreeSet<Name>),
}
