//! Runs a workload in an order that could have happened, on an ideal memory.
//!
//! Without races every such order gives each read the same write, so any one will do. Vector
//! clocks confirm that there are none: each access to a key must already know of the last write to
//! it, and each write of the reads since then.
//!
//! A write waits in its process's buffer, where only that process sees it. When it is published it
//! becomes the key's newest [version](super::versions).

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use super::order::{Event, Order};
use super::sections::Sections;
use super::versions::{VersionIndex, Versions};
use super::{Instruction, ReleaseOutcome, Workload, WorkloadError};
use crate::graph::Node;
use crate::history::{Name, Value};
use crate::trace::ProcessIndex;
use crate::verdict::Verdict;

/// For each process, the index past the last of its instructions that is known to have happened.
type Clock = Rc<Vec<usize>>;

#[derive(Clone, Default)]
struct Process<'a> {
    clock: Clock,
    /// The unpublished writes to each key, oldest first.
    buffer: BTreeMap<&'a Name, Vec<Buffered<'a>>>,
    /// The locks that it holds and may have lost.
    doubtful: Vec<&'a Name>,
}

#[derive(Clone)]
struct Buffered<'a> {
    index: usize,
    value: Value,
    guard: Option<&'a Name>,
    /// What its process knew when it wrote.
    clock: Clock,
}

#[derive(Default)]
struct Key {
    newest: Option<VersionIndex>,
    /// The last write, and the instruction that published it.
    write: Option<(usize, usize)>,
    /// Each process's last read since then.
    reads: BTreeMap<ProcessIndex, usize>,
}

struct Replay<'a> {
    workload: &'a Workload,
    sections: &'a Sections<'a>,
    processes: Vec<Process<'a>>,
    keys: HashMap<&'a Name, Key>,
    versions: Versions,
}

pub(super) fn judge(
    workload: &Workload,
    sections: &Sections,
    order: &Order,
    nodes: &[Node],
) -> Result<Verdict, WorkloadError> {
    let ignorant = Rc::new(vec![0; sections.process_count]);
    let process = Process { clock: ignorant.clone(), ..Process::default() };
    let mut replay = Replay {
        workload,
        sections,
        processes: vec![process; sections.process_count],
        keys: HashMap::new(),
        versions: Versions::default(),
    };
    // What each hub, and each call that publishes, passes on.
    let mut sent: Vec<Option<Clock>> = vec![None; order.before.len()];
    for &node in nodes {
        let received = order.before[node].iter().filter_map(|&earlier| sent[earlier].as_ref());
        match order.event(node) {
            Event::Call(index) => sent[node] = replay.call(index)?,
            Event::Hub => sent[node] = Some(received.fold(ignorant.clone(), join)),
            Event::Return(index) => {
                let clock = &mut replay.processes[sections.processes[index]].clock;
                *clock = received.fold(clock.clone(), join);
            }
        }
    }
    Ok(replay.versions.judge(workload))
}

fn join(mut clock: Clock, other: &Clock) -> Clock {
    for (own, &other) in Rc::make_mut(&mut clock).iter_mut().zip(other.iter()) {
        *own = other.max(*own);
    }
    clock
}

impl<'a> Replay<'a> {
    /// Performs an instruction. Returns the clock that it sends, if it synchronizes.
    fn call(&mut self, index: usize) -> Result<Option<Clock>, WorkloadError> {
        let process = &mut self.processes[self.sections.processes[index]];
        let outcome = self.sections.outcome(index).unwrap_or(ReleaseOutcome::Abandoned);
        match &self.workload.entries[index].1 {
            Instruction::Read { key, value } => self.read(index, key, *value)?,
            Instruction::Write { key, value, guard } => {
                let (guard, clock) = (guard.as_ref(), process.clock.clone());
                let write = Buffered { index, value: *value, guard, clock };
                process.buffer.entry(key).or_default().push(write);
            }
            Instruction::Acquire { lock, .. } => {
                process.doubtful.extend((outcome != ReleaseOutcome::Published).then_some(lock));
            }
            Instruction::Release { lock, .. } => {
                process.doubtful.retain(|&held| held != lock);
                return self.flush(index, Some(lock), outcome).map(Some);
            }
            Instruction::Barrier { .. } | Instruction::Sync { .. } => {
                return self.flush(index, None, ReleaseOutcome::Published).map(Some);
            }
        }
        Ok(None)
    }

    fn read(&mut self, index: usize, key: &'a Name, value: Value) -> Result<(), WorkloadError> {
        let reader = self.sections.processes[index];
        let process = &self.processes[reader];
        if !process.doubtful.is_empty() {
            return Ok(());
        }
        let version = match process.buffer.get(key).and_then(|writes| writes.last()) {
            Some(own) => Some(self.versions.add(own.index, own.value, None, None)),
            None => {
                let write = self.keys.get(key).and_then(|key| key.write);
                self.require_known(write, index, &process.clock)?;
                let key = self.keys.entry(key).or_default();
                key.reads.insert(reader, index);
                key.newest
            }
        };
        self.versions.expect(index, value, version);
        Ok(())
    }

    /// Publishes or discards the writes that go with the instruction at `index`.
    fn flush(
        &mut self,
        index: usize,
        lock: Option<&Name>,
        outcome: ReleaseOutcome,
    ) -> Result<Clock, WorkloadError> {
        let writer = self.sections.processes[index];
        let goes = |write: &mut Buffered| match write.guard {
            Some(_) => write.guard == lock,
            None => outcome != ReleaseOutcome::Abandoned,
        };
        let mut flushed = Vec::new();
        self.processes[writer].buffer.retain(|&key, writes| {
            flushed.extend(writes.extract_if(.., goes).map(|write| (key, write)));
            !writes.is_empty()
        });

        if matches!(outcome, ReleaseOutcome::Published | ReleaseOutcome::Unknown) {
            let doubt = (outcome == ReleaseOutcome::Unknown).then_some(index);
            for (name, write) in flushed {
                let old = self.keys.remove(name).unwrap_or_default();
                let reads = old.reads.into_values().map(|read| (read, read));
                self.require_known(reads.chain(old.write), write.index, &write.clock)?;
                let newest = Some(self.versions.add(write.index, write.value, doubt, old.newest));
                let write = Some((write.index, index));
                self.keys.insert(name, Key { newest, write, reads: BTreeMap::new() });
            }
        }
        let clock = &mut self.processes[writer].clock;
        Rc::make_mut(clock)[writer] = index + 1;
        Ok(clock.clone())
    }

    /// Fails unless the access at `index`, made with `clock`, knows of the `earlier` ones. Each of
    /// those comes with the instruction from which it counts.
    fn require_known(
        &self,
        earlier: impl IntoIterator<Item = (usize, usize)>,
        index: usize,
        clock: &Clock,
    ) -> Result<(), WorkloadError> {
        let processes = &self.sections.processes;
        let race = earlier.into_iter().find(|&(access, since)| {
            processes[access] != processes[index] && clock[processes[access]] <= since
        });
        race.map_or(Ok(()), |(access, _)| {
            Err(WorkloadError::Race(self.workload.describe(access), self.workload.describe(index)))
        })
    }
}
