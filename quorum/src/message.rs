//! What clients and replicas say to each other.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// A register's position in its region.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CellId(pub u64);

/// Names one write among all that are ever made, so that no two values share a [`Tag`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct WriteId {
    /// Drawn at random when the client starts.
    pub client: u64,
    /// Tells apart the writes of that client's concurrent tasks.
    pub serial: u64,
}

/// Orders the writes to a cell. The default is the tag of a cell that was never written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tag {
    /// One more than the highest counter that the write heard of.
    pub counter: u64,
    /// Breaks ties between concurrent writes.
    pub write: WriteId,
}

/// A value, with the tag of the write that made it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tagged {
    /// The tag.
    pub tag: Tag,
    /// The cell's bytes; empty if it was never written, or if only tags were asked for.
    pub value: Bytes,
}

/// Asks a replica what it holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Query {
    /// The cells in question.
    pub cells: Range<CellId>,
    /// False when the tags are enough, as they are for a write.
    pub values: bool,
}

/// Asks a replica to keep each of these values unless it has a newer one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Store {
    /// The values, by cell.
    pub cells: Vec<(CellId, Tagged)>,
}

/// A message to a replica. Both kinds can be repeated, delayed and reordered without harm.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// The first round of every operation.
    Query(Query),
    /// The second round of a write, and the write-back of a read.
    Store(Store),
}

/// A replica's answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    /// Those of the queried cells that were ever written.
    Held(Vec<(CellId, Tagged)>),
    /// The replica's disk holds the stored values, or newer ones.
    Stored,
}
