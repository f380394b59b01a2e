//! One node's durable copy of a gossip region.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::log::{Log, Trimmed};
use super::stamps::Stamps;
use super::{ProcessId, Stamp, Update, Vector, Write};
use crate::{Diff, LogIndex, Memory, NodeId, Run, Sequence};

/// How many processes' last writes are remembered. Past that, the older half is forgotten.
const MAX_AUTHORS: usize = 8192;
/// What one stamped range takes in memory.
const STAMP_BYTES: u64 = 64;

/// How far a replica has come. A process that has seen the replica has seen at most this.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// The updates that it has applied.
    pub applied: Vector,
    /// The latest time in any of their stamps.
    pub time: u64,
    /// Rises with each state transfer. Within one incarnation, the replica's states are the prefixes
    /// of one order of updates, which is what the models that do not converge rely on.
    pub incarnation: u64,
}

/// The bytes of memory that a write may add to a replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Growth {
    /// For pages that were never written.
    pub pages: u64,
    /// For stamps, which on `causal` even an overwrite may add.
    pub stamps: u64,
}

/// The last write of each process that wrote through this node.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Authors {
    /// That write's sequence number in its process, and its number among this node's updates.
    pub(super) last: BTreeMap<ProcessId, (Sequence, u64)>,
    /// A process whose last write had at most this number may be missing from `last`.
    pub(super) forgotten: u64,
}

impl Authors {
    fn note(&mut self, update: &Update) {
        self.last.insert(update.write.process, (update.write.sequence, update.number));
        if self.last.len() > MAX_AUTHORS {
            let mut numbers: Vec<u64> = self.last.values().map(|&(_, number)| number).collect();
            self.forgotten = *numbers.select_nth_unstable(MAX_AUTHORS / 2).1;
            self.last.retain(|_, &mut (_, number)| number > self.forgotten);
        }
    }
}

/// The bytes of a region, and the updates that a peer may still need. A clone is a snapshot, and
/// shares all that is large with the original.
///
/// It is never ahead of the disk: each change is made when its record is durable.
#[derive(Clone, Debug, Default)]
pub struct Replica {
    pub(super) memory: Memory,
    /// On `causal`, the stamp of the winning write to each byte.
    pub(super) stamps: Stamps,
    pub(super) position: Position,
    /// The updates that have left the log.
    pub(super) trimmed: Vector,
    /// For each origin, exactly its updates after `trimmed` and up to `position.applied`.
    pub(super) log: Log,
    pub(super) authors: Arc<Authors>,
}

impl Replica {
    /// The bytes.
    pub fn memory(&self) -> &Memory {
        &self.memory
    }

    /// How far it has come.
    pub fn position(&self) -> &Position {
        &self.position
    }

    /// The updates that it can no longer send one by one.
    pub fn trimmed(&self) -> &Vector {
        &self.trimmed
    }

    /// About how much memory the updates in its log take.
    pub fn log_bytes(&self) -> usize {
        self.log.bytes()
    }

    /// The memory that its pages, stamps and log take.
    pub fn resident_bytes(&self) -> u64 {
        self.memory.resident_bytes()
            + self.stamps.len() as u64 * STAMP_BYTES
            + self.log.bytes() as u64
    }

    /// The memory of the pages that only clones still hold.
    pub fn copied_bytes(&self) -> u64 {
        self.memory.copied_bytes()
    }

    /// The most memory that a write can add. On `causal`, each run adds a stamped span in each of its
    /// pages, and one more if it splits an old span in two.
    pub fn growth(&self, write: &Write) -> Growth {
        let spans =
            write.time.map_or(0, |_| (write.diff.0.len() + write.diff.pages().count()) as u64);
        Growth { pages: self.memory.growth(write.diff.pages()), stamps: spans * STAMP_BYTES }
    }

    /// Whether a write's stamps would only take the place of others. If so they add no memory, although
    /// [`Replica::growth`], which is an upper bound, counts some.
    pub fn reuses_stamps(&self, write: &Write) -> bool {
        write.diff.0.iter().all(|run| self.stamps.has_span_within(run.range()))
    }

    /// Applies an update that a [`HoldBackQueue`](super::HoldBackQueue) let through, on the node `me`.
    /// Returns the writes that took effect.
    pub fn apply(&mut self, me: NodeId, update: Arc<Update>) -> Arc<Diff> {
        if update.number <= self.position.applied.get(update.origin) {
            return Arc::default();
        }
        let write = &update.write;
        let changed = match write.time {
            Some(time) => self.contest(&write.diff, Stamp { time, process: write.process }),
            None => {
                for run in &write.diff.0 {
                    self.memory.write(run.offset, &run.data, LogIndex(0));
                }
                write.diff.clone()
            }
        };
        self.position.applied.raise(update.origin, update.number);
        if update.origin == me {
            Arc::make_mut(&mut self.authors).note(&update);
        }
        self.log.push(update);
        changed
    }

    /// Writes those bytes of a diff that no higher stamp holds, and returns them.
    ///
    /// A byte with an equal stamp comes from an earlier run of the same write, or from a copy of that
    /// write. Later runs must win over earlier ones, so such a byte is overwritten.
    pub(super) fn contest(&mut self, diff: &Arc<Diff>, stamp: Stamp) -> Arc<Diff> {
        self.position.time = self.position.time.max(stamp.time);
        let mut won = Vec::with_capacity(diff.0.len());
        let mut bytes = 0;
        for run in &diff.0 {
            self.stamps.contest(run.range(), stamp, |range| {
                let part = (range.start - run.offset) as usize..(range.end - run.offset) as usize;
                self.memory.write(range.start, &run.data[part.clone()], LogIndex(0));
                bytes += part.len() as u64;
                won.push((run, part));
            });
        }
        if bytes == diff.bytes() {
            return diff.clone();
        }
        let cut = |(run, part): (&Run, Range<usize>)| Run {
            offset: run.offset + part.start as u64,
            data: run.data.slice(part),
        };
        Arc::new(Diff(won.into_iter().map(cut).collect()))
    }

    /// An update that is in the log.
    pub(super) fn logged(&self, origin: NodeId, number: u64) -> Option<&Arc<Update>> {
        let at = number.checked_sub(self.trimmed.get(origin) + 1)?;
        self.log.get(origin, at as usize)
    }

    /// Takes out of the log the updates that `through` includes, for the caller to drop.
    pub fn trim(&mut self, through: &Vector) -> Trimmed {
        self.log.trim(through, &mut self.trimmed)
    }
}
