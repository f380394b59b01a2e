//! Each model's definition, searched exhaustively. Slow, and plainly right.

use std::collections::{BTreeMap, HashMap, HashSet};

use dsm_checker::{Action, EventKind, History, Name, Value};

/// An operation that did not fail, and is not a read without a result.
#[derive(Clone, Debug)]
pub struct Call {
    /// Its index in the history.
    pub id: usize,
    pub process: Name,
    pub key: Name,
    pub action: Action,
    pub start: usize,
    /// When it returned `ok`, if it did.
    pub end: Option<usize>,
}

impl Call {
    pub fn ends_before(&self, other: &Self) -> bool {
        self.end.is_some_and(|end| end < other.start)
    }

    fn precedes_in_program(&self, other: &Self) -> bool {
        self.process == other.process && self.ends_before(other)
    }

    fn is_write(&self) -> bool {
        self.action.written().is_some()
    }

    pub fn is_source_of(&self, read: &Self) -> bool {
        self.key == read.key && self.is_write() && self.action.written() == read.action.observed()
    }
}

pub fn calls(history: &History) -> Vec<Call> {
    let (mut calls, mut open, mut failed) = (Vec::new(), HashMap::new(), HashSet::new());
    for (time, event) in history.events().enumerate() {
        let (process, key, action) = (event.process, event.key, event.action);
        match event.kind {
            EventKind::Invoke => {
                open.insert(process.clone(), calls.len());
                calls.push(Call { id: calls.len(), process, key, action, start: time, end: None });
            }
            EventKind::Ok => {
                let call = &mut calls[open[&process]];
                (call.action, call.end) = (action, Some(time));
            }
            EventKind::Fail => drop(failed.insert(open[&process])),
            EventKind::Info => {}
        }
    }
    calls.retain(|call| !failed.contains(&call.id) && call.action != Action::read());
    calls
}

/// Whether some of the calls, with all the `required` ones among them, can run one at a time on a
/// plain memory in an order that respects `precedes`.
pub fn can_run(
    calls: &[Call],
    required: impl Fn(&Call) -> bool,
    precedes: impl Fn(&Call, &Call) -> bool,
) -> bool {
    let set = |is_member: &dyn Fn(&Call) -> bool| -> u64 {
        (0..calls.len()).filter(|&index| is_member(&calls[index])).map(|index| 1 << index).sum()
    };
    let required = set(&required);
    let later: Vec<_> = calls.iter().map(|call| set(&|other| precedes(call, other))).collect();
    let earlier: Vec<_> = calls.iter().map(|call| set(&|other| precedes(other, call))).collect();

    let mut stack = vec![(0u64, BTreeMap::new())];
    let mut met = HashSet::new();
    while let Some((done, memory)) = stack.pop() {
        if done & required == required {
            return true;
        }
        for (index, call) in calls.iter().enumerate() {
            let held = memory.get(&call.key).copied().unwrap_or(Value::INITIAL);
            let in_order =
                done & (later[index] | 1 << index) == 0 && earlier[index] & required & !done == 0;
            if in_order && call.action.observed().is_none_or(|value| value == held) {
                let mut memory = memory.clone();
                memory.insert(&call.key, call.action.written().unwrap_or(held));
                let next = (done | 1 << index, memory);
                if met.insert(next.clone()) {
                    stack.push(next);
                }
            }
        }
    }
    false
}

pub fn linearizable(history: &History) -> bool {
    can_run(&calls(history), |call| call.end.is_some(), Call::ends_before)
}

/// Each read, taken alone with all the writes, is linearizable.
pub fn regular(history: &History) -> bool {
    let (writes, reads): (Vec<_>, Vec<_>) = calls(history).into_iter().partition(Call::is_write);
    reads.into_iter().all(|read| {
        let calls = [writes.as_slice(), &[read]].concat();
        can_run(&calls, |call| call.end.is_some(), Call::ends_before)
    })
}

pub fn sequential(history: &History) -> bool {
    can_run(&calls(history), |call| call.end.is_some(), Call::precedes_in_program)
}

/// Each process can order its own reads and everyone's writes, keeping `precedes`.
fn has_views(calls: &[Call], precedes: impl Fn(&Call, &Call) -> bool) -> bool {
    let processes: HashSet<_> = calls.iter().map(|call| &call.process).collect();
    processes.into_iter().all(|process| {
        let mut view = calls.to_vec();
        view.retain(|call| call.is_write() || call.process == *process);
        can_run(&view, |_| true, &precedes)
    })
}

/// Whether `holds` for some choice of which writes of unknown outcome happened.
fn for_some_outcome(history: &History, holds: impl Fn(&[Call]) -> bool) -> bool {
    let (certain, unknown): (Vec<_>, Vec<_>) =
        calls(history).into_iter().partition(|call| call.end.is_some());
    (0..1u32 << unknown.len()).any(|choice| {
        let chosen = (0..unknown.len()).filter(|index| choice >> index & 1 == 1);
        let calls = certain.iter().chain(chosen.map(|index| &unknown[index]));
        holds(&calls.cloned().collect::<Vec<_>>())
    })
}

pub fn pram(history: &History) -> bool {
    for_some_outcome(history, |calls| has_views(calls, Call::precedes_in_program))
}

pub fn slow(history: &History) -> bool {
    for_some_outcome(history, |calls| {
        let mut calls = calls.to_vec();
        calls.sort_by_key(|call| call.key.clone());
        let mut keys = calls.chunk_by(|a, b| a.key == b.key);
        keys.all(|calls| has_views(calls, Call::precedes_in_program))
    })
}

/// The transitive closure of program order and reading from, by id, if it has no cycle.
fn causal_order(calls: &[Call]) -> Option<impl Fn(&Call, &Call) -> bool> {
    let pairs = || calls.iter().flat_map(|a| calls.iter().map(move |b| (a, b)));
    let mut order = [[false; 64]; 64];
    for (a, b) in pairs() {
        order[a.id][b.id] = a.precedes_in_program(b) || a.is_source_of(b);
    }
    for middle in calls {
        for (a, b) in pairs() {
            order[a.id][b.id] |= order[a.id][middle.id] && order[middle.id][b.id];
        }
    }
    let is_acyclic = calls.iter().all(|call| !order[call.id][call.id]);
    is_acyclic.then_some(move |a: &Call, b: &Call| order[a.id][b.id])
}

pub fn causal_memory(history: &History) -> bool {
    for_some_outcome(history, |calls| {
        causal_order(calls).is_some_and(|order| has_views(calls, order))
    })
}

/// Some order of all the writes keeps causal order, and each read returns the last write to its
/// key, in that order, among its causes.
pub fn causal(history: &History) -> bool {
    for_some_outcome(history, |calls| {
        let Some(causes) = causal_order(calls) else { return false };
        let (writes, reads): (Vec<&Call>, Vec<&Call>) =
            calls.iter().partition(|call| call.is_write());
        let mut stack = vec![(Vec::<&Call>::new(), writes)];
        while let Some((placed, left)) = stack.pop() {
            let is_explained = |read: &&Call| {
                let last =
                    placed.iter().rfind(|write| write.key == read.key && causes(write, read));
                read.action.observed() == last.map_or(Some(Value::INITIAL), |w| w.action.written())
            };
            if left.is_empty() && reads.iter().all(is_explained) {
                return true;
            }
            for (index, &next) in left.iter().enumerate() {
                if !left.iter().any(|other| causes(other, next)) {
                    let rest = [&left[..index], &left[index + 1..]].concat();
                    stack.push(([placed.as_slice(), &[next]].concat(), rest));
                }
            }
        }
        false
    })
}
