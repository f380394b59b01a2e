//! A quick election after the leader has fallen silent.
//!
//! A voter refuses every candidate for five heartbeats after it last heard from the leader. openraft's
//! own timer waits for three to five more, a random time, so that candidates seldom split the vote.
//! Here the followers take turns instead, in the order of their ids, from when the voters stop refusing.
//! A follower asks only for pre-votes, so one that alone has lost the leader disturbs nobody. If the
//! turns elect no leader, or split the vote, openraft's timer takes over, up to five heartbeats after the last turn.

use std::time::Duration;

use dsm_consistency::Moment;

use crate::timeouts::Timeouts;

/// A node's place among the voters that could be the next leader.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    /// How many of them come before it.
    pub(super) rank: u32,
    pub(super) candidates: u32,
    /// When it last heard from the leader.
    pub(super) heard: Moment,
    /// The longest round trip to a voter.
    pub(super) round_trip: Duration,
}

#[derive(Debug)]
pub(super) struct Succession {
    timeouts: Timeouts,
    /// A longer gap between two polls means that this node was not running.
    max_gap: Duration,
    last_poll: Moment,
    /// Silence counts only from here. While this node was not running, messages may have come for it, and
    /// if a whole machine has stalled the leader is about to speak again.
    running_since: Moment,
}

impl Succession {
    /// The caller polls at least once a `tick`, and at [`Succession::next_turn`].
    pub(super) fn new(timeouts: Timeouts, tick: Duration, now: Moment) -> Self {
        Self { timeouts, max_gap: tick + timeouts.heartbeat, last_poll: now, running_since: now }
    }

    /// Whether to ask for pre-votes now. `place` is `None` unless this node votes, and follows a leader.
    pub(super) fn poll(&mut self, now: Moment, place: Option<Place>) -> bool {
        if now.since(self.last_poll) > self.max_gap {
            self.running_since = now;
        }
        let is_due = place.and_then(|place| self.next_turn(place)).is_some_and(|turn| turn <= now);
        self.last_poll = now;
        is_due
    }

    /// When this node's first turn since the last poll begins.
    pub(super) fn next_turn(&self, place: Place) -> Option<Moment> {
        let heartbeat = self.timeouts.heartbeat;
        let silent_since = place.heard.max(self.running_since);
        // Another voter may have heard the leader a little later. And an election takes two round trips
        // and two syncs, which the next turn must not interrupt.
        let first = self.timeouts.vote_refusal() + heartbeat / 10 + place.round_trip * 2;
        let length = heartbeat / 2 + place.round_trip * 2;
        // Each turn postpones openraft's timer, so the turns go on for as long as that could have taken.
        let last = self.timeouts.vote_refusal() * 2;
        (place.rank..)
            .step_by(place.candidates as usize)
            .map(|turn| first + length * turn)
            .take_while(|&silence| silence < last)
            .map(|silence| silent_since + silence)
            .find(|&turn| turn > self.last_poll)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUTS: Timeouts = Timeouts { heartbeat: Duration::from_millis(50) };

    /// At which of the polls a follower stands, if the leader was last heard at 0. All are in milliseconds.
    fn stands(rank: u32, round_trip: u64, polls: impl Iterator<Item = u64>) -> Vec<u64> {
        let round_trip = Duration::from_millis(round_trip);
        let place = Place { rank, candidates: 2, heard: Moment(0), round_trip };
        let mut succession = Succession::new(TIMEOUTS, Duration::from_millis(20), Moment(0));
        polls
            .filter(|&ms| succession.poll(Moment(0) + Duration::from_millis(ms), Some(place)))
            .collect()
    }

    #[test]
    fn followers_take_turns_from_when_voters_stop_refusing_until_rafts_own_timer_is_due() {
        assert_eq!(stands(0, 0, 0..1000), [255, 305, 355, 405, 455]);
        assert_eq!(stands(1, 0, 0..1000), [280, 330, 380, 430, 480]);
    }

    #[test]
    fn long_round_trips_lengthen_the_turns_and_then_leave_none() {
        assert_eq!(stands(1, 20, 0..1000), [360, 490]);
        assert!(stands(0, 125, 0..1000).is_empty());
    }

    #[test]
    fn a_followers_own_stall_is_not_taken_for_the_leaders_silence() {
        assert_eq!(stands(0, 0, (0..10).chain(270..550)), [525]);
    }
}
