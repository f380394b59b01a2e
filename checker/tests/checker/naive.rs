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
    let (writes, reads): (Vec<_>, Vec<_>) =
        calls(history).into_iter().partition(|call| call.action.written().is_some());
    reads.into_iter().all(|read| {
        let calls = [writes.as_slice(), &[read]].concat();
        can_run(&calls, |call| call.end.is_some(), Call::ends_before)
    })
}
