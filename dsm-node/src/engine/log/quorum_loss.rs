//! Falling silent as a leader that hears no quorum.
//!
//! Followers that hear a leader elect no other, even if the leader cannot hear them. So such a leader
//! sends no heartbeats for a while, then sends them for as long, and so on.
//!
//! openraft can do this itself, but begins as soon as its leader lease has lapsed. With a long round trip
//! that lease lapses between any two answers.

use std::time::Duration;

use dsm_consistency::Moment;

#[derive(Debug)]
pub(super) struct QuorumLoss {
    election_timeout: Duration,
    /// Since when this node has led without a quorum.
    since: Option<Moment>,
}

impl QuorumLoss {
    pub(super) fn new(election_timeout: Duration) -> Self {
        Self { election_timeout, since: None }
    }

    /// Whether to send heartbeats. A new leader has yet to hear from anyone, so the first silence comes
    /// only after an election timeout. Each lasts long enough for the others to elect a leader.
    pub(super) fn may_beat(&mut self, now: Moment, leads_without_quorum: bool) -> bool {
        self.since = leads_without_quorum.then(|| self.since.unwrap_or(now));
        let overdue =
            self.since.and_then(|since| now.since(since).checked_sub(self.election_timeout));
        let period = self.election_timeout * 3;
        overdue.is_none_or(|overdue| overdue.as_nanos() / period.as_nanos() % 2 == 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_leader_without_a_quorum_is_silent_and_heard_by_turns_until_it_has_one() {
        let mut loss = QuorumLoss::new(Duration::from_nanos(1));
        let beats = (0..9).map(|time| loss.may_beat(Moment(time), true));
        assert!(beats.eq([true, false, false, false, true, true, true, false, false]));
        assert!(loss.may_beat(Moment(9), false));
        assert!(loss.may_beat(Moment(10), true));
    }
}
