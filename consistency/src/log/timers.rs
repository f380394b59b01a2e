//! When sessions are due to end.
//!
//! Every node times each renewal from the moment at which it applied it. That is later than the
//! client sent it, so the client always gives up first. And because followers keep time too, an
//! election does not restart the clock: a dead client's locks are freed however often leaders change.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Command, Event, StateMachine};
use crate::{LogIndex, Moment, SessionId};

/// How long clients have to renew once a cluster that could not hear them is back.
const GRACE: Duration = Duration::from_secs(1);
/// How soon a command is proposed again, in case it was lost with a leadership.
const REPEAT: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug)]
struct Timer {
    renewal: LogIndex,
    graced: bool,
    due: Moment,
}

/// One node's view of when each session runs out.
#[derive(Debug, Default)]
pub struct SessionTimers {
    timers: BTreeMap<SessionId, Timer>,
}

impl SessionTimers {
    /// Notes an event of the entry at `index`, which was applied at `now`.
    pub fn handle_event(&mut self, event: &Event, index: LogIndex, now: Moment) {
        match *event {
            Event::Renewed { session, timeout } => {
                self.timers
                    .insert(session, Timer { renewal: index, graced: false, due: now + timeout });
            }
            Event::Graced(session) => {
                if let Some(timer) = self.timers.get_mut(&session) {
                    (timer.graced, timer.due) = (true, timer.due.max(now + GRACE));
                }
            }
            Event::Ended(session) => drop(self.timers.remove(&session)),
            _ => {}
        }
    }

    /// Starts over from a snapshot. Renewals that were already being timed keep their time.
    pub fn handle_snapshot(&mut self, machine: &StateMachine, now: Moment) {
        let old = std::mem::take(&mut self.timers);
        for (&id, session) in &machine.sessions {
            let (renewal, graced) = (session.renewal, session.graced);
            let known =
                old.get(&id).filter(|timer| (timer.renewal, timer.graced) == (renewal, graced));
            self.timers.insert(
                id,
                *known.unwrap_or(&Timer { renewal, graced, due: now + session.timeout }),
            );
        }
    }

    /// The commands that a node must propose now, given that the cluster has been able to commit
    /// without a break since `serving_since`.
    pub fn poll_due(&mut self, now: Moment, serving_since: Moment) -> Vec<Command> {
        let just_back = now.since(serving_since) < GRACE;
        let due = self.timers.iter_mut().filter(|(_, timer)| timer.due <= now);
        due.map(|(&session, timer)| {
            timer.due = now + REPEAT;
            let renewal = timer.renewal;
            if just_back && !timer.graced {
                Command::Grace { session, renewal }
            } else {
                Command::Expire { session, renewal }
            }
        })
        .collect()
    }
}
