//! One node's durable copy of a gossip region.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rangemap::RangeMap;
use serde::{Deserialize, Serialize};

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

/// The last write of each process that wrote through this node.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Authors {
    /// Its sequence, and the number that it got.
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

/// An update in the log.
#[derive(Clone, Debug)]
pub(super) struct Logged {
    /// Its place in the order in which this replica applied updates of all origins.
    pub(super) turn: u64,
    pub(super) update: Arc<Update>,
}

/// The bytes of a region, and the updates that a peer may still need. A clone is a snapshot.
///
/// It is never ahead of the disk: each change is made when its record is durable.
#[derive(Clone, Debug, Default)]
pub struct Replica {
    pub(super) memory: Memory,
    /// On `causal`, the stamp of the winning write to each byte.
    pub(super) stamps: RangeMap<u64, Stamp>,
    pub(super) position: Position,
    /// The updates that have left the log.
    pub(super) trimmed: Vector,
    /// For each origin, exactly its updates after `trimmed` and up to `position.applied`.
    pub(super) log: BTreeMap<NodeId, VecDeque<Logged>>,
    pub(super) log_weight: usize,
    pub(super) turns: u64,
    pub(super) authors: Authors,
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

    /// The weight of the updates in its log.
    pub fn log_weight(&self) -> usize {
        self.log_weight
    }

    /// The memory that its pages, stamps and log take.
    pub fn resident_bytes(&self) -> u64 {
        self.memory.resident_bytes()
            + self.stamps.len() as u64 * STAMP_BYTES
            + self.log_weight as u64
    }

    /// The most that a write can add to the pages and stamps. A run can split a stamped range in three.
    pub fn growth(&self, write: &Write) -> u64 {
        let stamps = write.time.map_or(0, |_| 2 * write.diff.0.len() as u64);
        self.memory.growth(write.diff.pages()) + stamps * STAMP_BYTES
    }

    /// Applies an update that an [`Intake`](super::Intake) let through, on the node `me`. Returns the
    /// writes that took effect.
    pub fn apply(&mut self, me: NodeId, update: Arc<Update>) -> Diff {
        if update.number <= self.position.applied.get(update.origin) {
            return Diff::default();
        }
        let write = &update.write;
        let changed = match write.time {
            Some(time) => {
                let stamp = Stamp { time, process: write.process };
                Diff(write.diff.0.iter().flat_map(|run| self.contest(run, stamp)).collect())
            }
            None => {
                write
                    .diff
                    .0
                    .iter()
                    .for_each(|run| self.memory.write(run.offset, &run.data, LogIndex(0)));
                write.diff.clone()
            }
        };
        self.position.applied.raise(update.origin, update.number);
        if update.origin == me {
            self.authors.note(&update);
        }
        self.push_to_log(update);
        changed
    }

    /// Writes those bytes of a run that no higher stamp holds, and returns them.
    ///
    /// An equal stamp is an earlier run of the same write, or a copy of it, and gives way.
    pub(super) fn contest(&mut self, run: &Run, stamp: Stamp) -> Vec<Run> {
        self.position.time = self.position.time.max(stamp.time);
        let range = run.range();
        if range.is_empty() {
            return Vec::new();
        }
        let lost = self
            .stamps
            .overlapping(&range)
            .filter(|&(_, held)| *held > stamp)
            .map(|(lost, _)| lost.clone());
        let (mut won, mut from) = (Vec::new(), range.start);
        for lost in lost.chain(std::iter::once(range.end..range.end)) {
            if from < lost.start {
                let part = (from - range.start) as usize..(lost.start - range.start) as usize;
                won.push(Run { offset: from, data: run.data.slice(part) });
            }
            from = lost.end;
        }
        for run in &won {
            self.memory.write(run.offset, &run.data, LogIndex(0));
            self.stamps.insert(run.range(), stamp);
        }
        won
    }

    pub(super) fn push_to_log(&mut self, update: Arc<Update>) {
        self.turns += 1;
        self.log_weight += update.write.weight();
        self.log.entry(update.origin).or_default().push_back(Logged { turn: self.turns, update });
    }

    /// An update that is in the log.
    pub(super) fn logged(&self, origin: NodeId, number: u64) -> Option<&Arc<Update>> {
        let at = number.checked_sub(self.trimmed.get(origin) + 1)?;
        Some(&self.log.get(&origin)?.get(at as usize)?.update)
    }

    /// Drops from the log the updates that `through` includes.
    pub fn trim(&mut self, through: &Vector) {
        for (&origin, log) in &mut self.log {
            while let Some(Logged { update, .. }) =
                log.pop_front_if(|first| first.update.number <= through.get(origin))
            {
                self.log_weight -= update.write.weight();
                self.trimmed.raise(origin, update.number);
            }
        }
    }
}
