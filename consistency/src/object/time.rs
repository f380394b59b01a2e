//! Cluster time, by which entries end.
//!
//! A time to live must never end early, and no election or restart may start it again. No node's clock can
//! serve: wall clocks jump, and steady clocks mean nothing on another machine or after a reboot. So the
//! time is part of the replicated state, and leaders advance it by [`Tick`]s.
//!
//! The invariant is that *between the stamping of any two ticks, cluster time advances by no more than
//! has really passed*. A leader stamps a tick into each entry that starts a time to live, after the call
//! has begun. So when the cluster time has advanced by that much, at least as much has really passed.
//!
//! | The last tick was stamped by | The next one adds |
//! |---|---|
//! | the same stopwatch | the difference of their readings |
//! | another, and this leader had applied that tick | the time since it did, which is less |
//! | another, and it had not | nothing |
//!
//! The second row carries the time across an election. A restarted node counts from its start.

use std::ops::Add;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{LogIndex, Moment};

/// Nanoseconds since the cluster's first tick, less whatever nobody could measure.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ClusterTime(u64);

impl ClusterTime {
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Moment(self.0).since(Moment(earlier.0))
    }
}

impl Add<Duration> for ClusterTime {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self((Moment(self.0) + duration).0)
    }
}

/// Drawn at random each time that a node starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct StopwatchId(u64);

/// What a leader has measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tick {
    stopwatch: StopwatchId,
    reading: Duration,
    /// The entry of the last tick that the leader had applied, and how long ago it did.
    previous: LogIndex,
    since_previous: Duration,
}

/// The replicated part: the time, and what is needed of the last tick.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ClusterClock {
    now: ClusterTime,
    last_index: LogIndex,
    last_stopwatch: StopwatchId,
    last_reading: Duration,
}

impl ClusterClock {
    pub(crate) fn now(&self) -> ClusterTime {
        self.now
    }

    pub(crate) fn last_tick(&self) -> LogIndex {
        self.last_index
    }

    pub(crate) fn advance(&mut self, tick: Tick, index: LogIndex) {
        let mut reading = tick.reading;
        if tick.stopwatch == self.last_stopwatch {
            // Two entries of one leader may reach the log in the other order than they were stamped.
            reading = reading.max(self.last_reading);
            self.now = self.now + (reading - self.last_reading);
        } else if tick.previous == self.last_index {
            self.now = self.now + tick.since_previous;
        }
        self.last_index = index;
        self.last_stopwatch = tick.stopwatch;
        self.last_reading = reading;
    }
}

/// One node's part. Every node keeps one, since any may lead next.
#[derive(Debug)]
pub struct Stopwatch {
    id: StopwatchId,
    started: Moment,
    last_tick: LogIndex,
    applied_at: Moment,
}

impl Stopwatch {
    /// `last_tick` is what the node's state machine says as it starts.
    pub fn start(random: u64, last_tick: LogIndex, now: Moment) -> Self {
        Self { id: StopwatchId(random), started: now, last_tick, applied_at: now }
    }

    /// The state machine has changed, and its last tick is this one.
    pub fn handle_applied(&mut self, last_tick: LogIndex, now: impl FnOnce() -> Moment) {
        if last_tick != self.last_tick {
            self.last_tick = last_tick;
            self.applied_at = now();
        }
    }

    /// A tick for an entry that this node is about to append as the leader.
    ///
    /// It must go into no other entry. If it were logged after a later tick of another leader, the time
    /// between the two would be counted twice.
    pub fn stamp(&self, now: Moment) -> Tick {
        Tick {
            stopwatch: self.id,
            reading: now.since(self.started),
            previous: self.last_tick,
            since_previous: now.since(self.applied_at),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_goes_on_across_leaders_and_never_faster_than_it_really_does() {
        let mut clock = ClusterClock::default();
        let mut tick = |stopwatch: &Stopwatch, now, index| {
            clock.advance(stopwatch.stamp(Moment(now)), LogIndex(index));
            clock.now().0
        };
        let start = |id, last_tick, now| Stopwatch::start(id, LogIndex(last_tick), Moment(now));
        let first = start(1, 0, 0);
        let mut follower = start(2, 0, 0);
        let laggard = start(3, 0, 0);
        assert_eq!([tick(&first, 100, 1), tick(&first, 300, 2)], [100, 300]);
        assert_eq!(
            [tick(&first, 200, 3), tick(&first, 400, 4)],
            [300, 400],
            "stamped out of order"
        );

        follower.handle_applied(LogIndex(4), || Moment(410));
        assert_eq!(tick(&follower, 1000, 5), 990, "only the delay of the commit is lost");
        assert_eq!([tick(&laggard, 2000, 6), tick(&laggard, 2050, 7)], [990, 1040]);
        assert_eq!(tick(&start(4, 7, 9000), 9005, 8), 1045, "a restart counts from the start");
    }
}
