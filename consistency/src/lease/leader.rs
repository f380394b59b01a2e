//! The leader's own lease, under which it answers a read without asking a quorum.
//!
//! A new leader holds back writes to leased regions for one [`LEASE`] after its voters last heard from
//! any leader. So when a quorum has answered what a leader sent at time `t`, no successor's write to
//! such a region takes effect before `t + LEASE`. Until then, less the drift of clocks, the leader's
//! state is the latest, however the leadership changes.
//!
//! The exception is a write of the leader's own that it has not applied. A successor may commit that
//! write and show it to readers. So a page that is being written is not read under this lease, and a
//! write whose outcome is unknown ends the lease.
//!
//! No client's lease is granted from this one, since it would outlast the successor's wait.

use std::time::Duration;

use super::LEASE;
use crate::Moment;
use crate::limits::less_drift;

#[derive(Debug, Default)]
pub(super) struct LeaderLease {
    expires: Option<Moment>,
    /// When a write last failed. A confirmation counts only if it was asked for later.
    failed_at: Option<Moment>,
}

impl LeaderLease {
    pub(super) fn handle_confirmed(&mut self, asked: Moment) {
        if Some(asked) > self.failed_at {
            self.expires = self.expires.max(Some(asked + less_drift(LEASE)));
        }
    }

    pub(super) fn handle_failed_write(&mut self, now: Moment) {
        *self = Self { expires: None, failed_at: Some(now) };
    }

    pub(super) fn time_left(&self, now: Moment) -> Option<Duration> {
        self.expires.filter(|&expires| now < expires).map(|expires| expires.since(now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(milliseconds: u64) -> Moment {
        Moment(0) + Duration::from_millis(milliseconds)
    }

    #[test]
    fn the_lease_runs_from_the_question_and_ends_before_a_successor_stops_waiting() {
        let mut lease = LeaderLease::default();
        assert_eq!(lease.time_left(at(0)), None);
        lease.handle_confirmed(at(1000));
        assert_eq!(lease.time_left(at(1237)), Some(Duration::from_micros(500)));
        assert_eq!(lease.time_left(at(1238)), None);
    }

    #[test]
    fn after_a_failed_write_only_a_later_question_renews_the_lease() {
        let mut lease = LeaderLease::default();
        lease.handle_confirmed(at(1000));
        lease.handle_failed_write(at(1020));
        lease.handle_confirmed(at(1010));
        assert_eq!(lease.time_left(at(1030)), None);
        lease.handle_confirmed(at(1021));
        assert!(lease.time_left(at(1030)).is_some());
    }
}
