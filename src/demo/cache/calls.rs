//! The calls of several processes, timed by the one steady clock of their machine.

use std::collections::BTreeMap;

use anyhow::Result;
use dsm_checker::{Action, History, Recorder};
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// What stands for an absent key in the history. No write has this value.
pub const ABSENT: u64 = 0;

/// Nanoseconds since the machine started. Unlike an `Instant`, it means the same to another process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(pub i64);

impl Time {
    pub fn now() -> Self {
        let now = clock_gettime(ClockId::Monotonic);
        Self(now.tv_sec * 1_000_000_000 + now.tv_nsec)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Access {
    Read(u64),
    Write(u64),
    Replace { old: u64, new: u64 },
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Call {
    pub access: Access,
    pub began: Time,
    pub ended: Time,
    /// Otherwise it may take effect at any later time, or never.
    pub is_done: bool,
}

/// Puts the calls in one order. Those that meet at one time count as overlapping.
pub fn history(calls: &[Call]) -> Result<History> {
    let ends = |(id, call): (u64, &Call)| [(call.began, false, id), (call.ended, true, id)];
    let mut events: Vec<(Time, bool, u64)> = (0..).zip(calls).flat_map(ends).collect();
    events.sort_unstable();

    let recorder = Recorder::new();
    let mut pending = BTreeMap::new();
    for (_, _, id) in events {
        let Call { access, is_done, .. } = calls[id as usize];
        let Some(call) = pending.remove(&id) else {
            let action = match access {
                Access::Read(_) => Action::read(),
                Access::Write(value) => Action::write(value),
                Access::Replace { old, new } => Action::cas(old, new),
            };
            pending.insert(id, recorder.invoke(id, super::KEY, action));
            continue;
        };
        match access {
            _ if !is_done => call.info(),
            Access::Read(value) => call.ok_read(value),
            Access::Write(_) | Access::Replace { .. } => call.ok(),
        }
    }
    Ok(recorder.history()?)
}

#[cfg(test)]
mod tests {
    use dsm_checker::{Model, Verdict, check};

    use super::*;
    use crate::commands::check::TIME_LIMIT;

    #[test]
    fn an_old_value_may_be_read_until_the_write_has_ended() {
        let call = |access, began, ended| Call {
            access,
            began: Time(began),
            ended: Time(ended),
            is_done: true,
        };
        let is_valid = |began| {
            let calls = [call(Access::Write(1), 10, 20), call(Access::Read(ABSENT), began, 30)];
            check(&history(&calls).unwrap(), Model::Linearizable, TIME_LIMIT).unwrap()
                == Verdict::Valid
        };
        assert_eq!([is_valid(20), is_valid(21)], [true, false]);
    }
}
