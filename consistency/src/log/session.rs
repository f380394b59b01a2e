//! Sessions, which make retried calls take effect exactly once.
//!
//! A client that hears nothing cannot know whether its call was logged, so it sends the call again
//! and the log may hold it twice. The session remembers each result by sequence number and answers
//! a repeat from memory. The client confirms results with a rising *floor*; they are then
//! forgotten, and a straggler from below the floor is refused.

use std::time::Duration;

use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use super::{Answer, Call};
use crate::access::Owner;
use crate::limits::MAX_CALLS;
use crate::persistent::{self, pop_first};
use crate::{LogIndex, Name, Refusal, Sequence};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    pub(super) label: Name,
    pub(super) timeout: Duration,
    /// The entry that opened or last renewed it.
    pub(super) renewal: LogIndex,
    /// Whether that renewal has been extended after an outage, which happens at most once.
    pub(super) graced: bool,
    /// How many claims it holds.
    pub(super) claims: usize,
    /// The client has confirmed every call below this, and will not ask about one again.
    pub(super) floor: Sequence,
    /// Holds no number below `floor`.
    #[serde(with = "persistent::as_map")]
    pub(super) results: OrdMap<Sequence, Answer>,
    /// A session that was opened at format 1 has none. A snapshot has it in a piece of its own.
    #[serde(skip)]
    pub(super) owner: Option<Owner>,
}

/// Who may use the session with some id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ownership {
    /// It is open, and belongs to this owner until it ends.
    Owned(Owner),
    /// It was opened at format 1, which cannot record an owner.
    Unowned,
    /// It has ended, so nothing can be done in it.
    Ended,
    /// No entry that has been applied opens it, but a later one may.
    NotYet,
}

impl Session {
    pub(super) fn new(
        owner: Option<Owner>,
        label: Name,
        timeout: Duration,
        renewal: LogIndex,
    ) -> Self {
        Self {
            owner,
            label,
            timeout,
            renewal,
            graced: false,
            claims: 0,
            floor: Sequence(0),
            results: OrdMap::new(),
        }
    }

    /// Raises the floor, and forgets the results below it.
    pub(super) fn confirm(&mut self, floor: Sequence) {
        self.floor = self.floor.max(floor);
        while self.results.get_min().is_some_and(|&(oldest, _)| oldest < self.floor) {
            pop_first(&mut self.results);
        }
    }

    /// Whether the call with this number could still be performed.
    pub(super) fn awaits(&self, sequence: Sequence) -> bool {
        sequence >= self.floor && !self.results.contains_key(&sequence)
    }

    /// The answer to a call that must not be performed now; `None` if it must.
    pub(super) fn screen(&mut self, call: &Call) -> Option<Answer> {
        self.confirm(call.floor);
        let sequence = call.request_id.sequence;
        if !self.awaits(sequence) {
            return Some(self.results.get(&sequence).cloned().unwrap_or(Err(Refusal::Abandoned)));
        }
        // The limit is on the distance from the floor, and not on the number of results. So the oldest
        // call is always let through, without which the floor could never rise again.
        if sequence.0 - self.floor.0 >= MAX_CALLS as u64 {
            return Some(Err(Refusal::TooManyCalls));
        }
        // A client confirms a failed write only together with all that were pipelined behind it,
        // so a predecessor below the floor has succeeded.
        let predecessor = call.after.filter(|&after| after >= self.floor)?;
        match self.results.get(&predecessor) {
            Some(Ok(_)) => None,
            Some(Err(_)) => Some(self.record(sequence, Err(Refusal::PredecessorFailed))),
            None => Some(Err(Refusal::OutOfOrder)),
        }
    }

    pub(super) fn record(&mut self, sequence: Sequence, answer: Answer) -> Answer {
        self.results.insert(sequence, answer.clone());
        answer
    }
}
