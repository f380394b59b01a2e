//! When sessions are due to end.
//!
//! Every node times each renewal from the moment at which it applied it. That is later than the
//! client sent it, so the client always gives up first. And because followers keep time too, an
//! election does not restart the clock: a dead client's locks are freed however often leaders change.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Command, Event, StateMachine};
use crate::{LogIndex, Moment, SessionId};

/// Clients cannot renew while the cluster cannot commit. After such an outage they get this long to do
/// so, before their sessions are ended.
const GRACE: Duration = Duration::from_secs(1);
/// How soon a command is proposed again, in case it was lost with a leadership.
const REPROPOSE_DELAY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug)]
struct Timer {
    /// The entry that opened or last renewed the session.
    renewal: LogIndex,
    /// Whether that renewal has been extended by [`GRACE`], which happens at most once.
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
                    timer.graced = true;
                    timer.due = timer.due.max(now + GRACE);
                }
            }
            Event::Ended(session) => {
                self.timers.remove(&session);
            }
            Event::Answered(..)
            | Event::Voided(_)
            | Event::Written(..)
            | Event::Rewritten(..)
            | Event::Revised { .. }
            | Event::ClaimChanged(_)
            | Event::Created(_)
            | Event::Moved(_)
            | Event::Regrouped
            | Event::Revoked
            | Event::Deleted(..) => {}
        }
    }

    /// Starts over from a snapshot. Renewals that were already being timed keep their time.
    pub fn handle_snapshot(&mut self, machine: &StateMachine, now: Moment) {
        let old = std::mem::take(&mut self.timers);
        for (&id, session) in &machine.sessions {
            let fresh = Timer {
                renewal: session.renewal,
                graced: session.graced,
                due: now + session.timeout,
            };
            let running = old
                .get(&id)
                .filter(|timer| timer.renewal == fresh.renewal && timer.graced == fresh.graced);
            self.timers.insert(id, running.copied().unwrap_or(fresh));
        }
    }

    /// The commands that a node must propose now, given that the cluster has been able to commit
    /// without a break since `serving_since`.
    pub fn poll_due(&mut self, now: Moment, serving_since: Moment) -> Vec<Command> {
        let just_back = now.since(serving_since) < GRACE;
        let mut commands = Vec::new();
        for (&session, timer) in &mut self.timers {
            if timer.due > now {
                continue;
            }
            timer.due = now + REPROPOSE_DELAY;
            let renewal = timer.renewal;
            commands.push(if just_back && !timer.graced {
                Command::Grace { session, renewal }
            } else {
                Command::Expire { session, renewal }
            });
        }
        commands
    }
}
