//! The node's timeouts. All follow from one setting, the interval between a leader's heartbeats.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Timeouts {
    pub(crate) heartbeat: Duration,
}

impl Timeouts {
    /// How long after it has heard from a leader a voter refuses every candidate.
    pub(crate) fn vote_refusal(self) -> Duration {
        self.heartbeat * 5
    }

    /// About how long it takes to replace a leader that has fallen silent.
    pub(crate) fn election(self) -> Duration {
        self.heartbeat * 6
    }

    /// The longest round trip between voters at which a leader stays in office.
    pub(crate) fn max_round_trip(self) -> Duration {
        self.heartbeat * 7 / 2
    }

    /// How long ago a quorum may have been sent what it last answered, before the leader doubts that
    /// it has one. openraft has one heartbeat in flight to each follower, so just before an answer
    /// arrives that is two round trips and a little over one interval.
    pub(crate) fn quorum_silence(self) -> Duration {
        (self.max_round_trip() + self.heartbeat) * 2
    }

    /// How long a node waits for something that it was asked about, before it has the caller ask
    /// again. So a caller that has gone leaves no wait behind.
    pub(crate) fn request(self) -> Duration {
        self.election() * 3
    }

    /// How long a member may be silent before the leader takes it for dead.
    pub(crate) fn dead_member(self) -> Duration {
        self.election() * 10
    }
}
