//! Shared objects: maps and queues.
//!
//! An object is a region of another [`Kind`]. It has a name, an entry in the catalog and locks, but no
//! bytes. As in Orca (Bal, Kaashoek and Tanenbaum, 1992), the operation travels to the data: the log
//! orders it, and every replica runs it. So it takes one round trip however many clients contend.
//!
//! This module has the data structures. `log` runs commands on them, and `lease` lets clients read a
//! map's keys from their own memory.

mod edit;
mod history;
mod key;
mod map;
mod queue;
mod time;

use std::fmt;

pub(crate) use edit::check_transaction;
pub use edit::{Edit, Edited, Entry, Lifetime, Revision, Transaction};
pub use history::History;
pub use key::Key;
pub(crate) use map::{End, SavedEntry};
pub use map::{Map, Portable};
pub(crate) use queue::{Consumer, JobId, JobState};
pub use queue::{Job, Queue};
use serde::{Deserialize, Serialize};
pub(crate) use time::ClusterClock;
pub use time::{Stopwatch, Tick};

use crate::Refusal;
use crate::census::Census;
use crate::limits::MAX_VALUE;

/// What a region holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// Bytes at offsets.
    Bytes,
    /// Values under keys.
    Map(Encoding),
    /// Jobs in order.
    Queue(Encoding),
}

/// What an object's values are. Nodes store both kinds alike, and every opener checks which it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Encoding {
    /// JSON text.
    Json,
    /// Any bytes.
    Raw,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Bytes => "a byte region",
            Self::Map(Encoding::Json) => "a map of JSON values",
            Self::Map(Encoding::Raw) => "a map of raw bytes",
            Self::Queue(Encoding::Json) => "a queue of JSON values",
            Self::Queue(Encoding::Raw) => "a queue of raw bytes",
        })
    }
}

/// Checks the size of a map's value or a queue's job.
pub fn check_value(value: &[u8]) -> Result<(), Refusal> {
    if value.len() > MAX_VALUE {
        return Err(Refusal::ValueTooLarge { len: value.len() as u64 });
    }
    Ok(())
}

/// The contents of a region that is not a byte region.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Object {
    /// A map.
    Map(Map),
    /// A queue.
    Queue(Queue),
}

impl Object {
    /// An empty object; `None` for [`Kind::Bytes`]. `counter` is what [`Object::counter`] gave, or 0.
    pub(crate) fn new(kind: Kind, counter: u64) -> Option<Self> {
        match kind {
            Kind::Bytes => None,
            Kind::Map(encoding) => Some(Self::Map(Map::new(encoding, counter.into()))),
            Kind::Queue(encoding) => Some(Self::Queue(Queue::new(encoding, counter))),
        }
    }

    /// Its kind.
    pub fn kind(&self) -> Kind {
        match self {
            Self::Map(map) => Kind::Map(map.encoding),
            Self::Queue(queue) => Kind::Queue(queue.encoding),
        }
    }

    /// The one number that it has besides its items: a map's version, or a queue's last serial.
    pub(crate) fn counter(&self) -> u64 {
        match self {
            Self::Map(map) => map.version().0,
            Self::Queue(queue) => queue.last_serial,
        }
    }

    /// How many entries or jobs it has.
    pub fn items(&self) -> u64 {
        match self {
            Self::Map(map) => map.len() as u64,
            Self::Queue(queue) => queue.len() as u64,
        }
    }

    /// The memory that its items take.
    pub fn resident_bytes(&self) -> u64 {
        match self {
            Self::Map(map) => map.bytes,
            Self::Queue(queue) => queue.bytes,
        }
    }

    pub(crate) fn copied_bytes(&self) -> u64 {
        self.census().bytes() - self.resident_bytes()
    }

    pub(crate) fn census(&self) -> &Census {
        match self {
            Self::Map(map) => &map.census,
            Self::Queue(queue) => &queue.census,
        }
    }

    /// Moves all items to an object of their own.
    pub(crate) fn take_items(&mut self) -> Option<Self> {
        let empty = Self::new(self.kind(), self.counter())?;
        Some(std::mem::replace(self, empty))
    }

    /// Lets go of about 1 MiB of items, and says whether any are left.
    pub(crate) fn drop_some(&mut self) -> bool {
        const STEP_BYTES: u64 = 1 << 20;
        let goal = self.resident_bytes().saturating_sub(STEP_BYTES);
        while self.resident_bytes() > goal && self.items() > 0 {
            match self {
                Self::Map(map) => drop(map.pop_first()),
                Self::Queue(queue) => drop(queue.pop_first()),
            }
        }
        self.items() > 0
    }
}
