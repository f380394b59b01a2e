//! The lines of a node's log that say who was denied what, and who asked for which administrative act.
//!
//! A node logs what its own callers ask, when they ask. The line of an act does not say whether the act succeeded.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use dsm_consistency::log::{Command, Operation, StateMachine};
use dsm_consistency::{FencingToken, Format, Name};
use dsm_wire::groups::{GroupChange, NewGroups};
use dsm_wire::{Holder, MemberChange, Request};
use parking_lot::Mutex;
use tokio::time::Instant;

const TARGET: &str = "dsm::audit";
/// At most [`DENIALS_PER_PERIOD`] of one holder's denials are logged in this time, so that they crowd out no other's.
const PERIOD: Duration = Duration::from_secs(10);
const DENIALS_PER_PERIOD: u32 = 20;

/// What is logged although it is allowed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Act {
    Create(Name),
    Delete(Name),
    Members(MemberChange),
    Groups(GroupChange),
    Upgrade(Format),
    RaiseTokens(FencingToken),
    Revoke(Vec<Name>),
    Backup,
}

/// All of a node's groups share one. It has an entry for each name that the authority has certified, at most.
#[derive(Default)]
pub(in crate::server) struct Audit {
    denials: Mutex<BTreeMap<Name, Denials>>,
    /// A command that waits for its change asks for it again and again. Those repeats make one line in a [`PERIOD`].
    last_change: Mutex<Option<(SocketAddr, Act, Instant)>>,
}

/// One holder's denials.
struct Denials {
    period_began: Instant,
    logged: u32,
    /// How many have been left out since the last line.
    skipped: u64,
}

impl Denials {
    /// Counts one. If it is to be logged, returns how many were left out before it.
    fn count(&mut self, now: Instant) -> Option<u64> {
        if now >= self.period_began + PERIOD {
            self.period_began = now;
            self.logged = 0;
        }
        if self.logged == DENIALS_PER_PERIOD {
            self.skipped += 1;
            return None;
        }
        self.logged += 1;
        Some(std::mem::take(&mut self.skipped))
    }
}

impl Audit {
    pub(super) fn record_denial(&self, holder: &Holder, from: SocketAddr, why: &dyn fmt::Display) {
        let now = Instant::now();
        let fresh = Denials { period_began: now, logged: 0, skipped: 0 };
        let skipped = self.denials.lock().entry(holder.name.clone()).or_insert(fresh).count(now);
        if let Some(skipped) = skipped {
            let skipped = Some(skipped).filter(|&count| count > 0);
            tracing::warn!(target: TARGET, holder = holder.name.as_str(), role = %holder.role, %from, skipped, "denied: {why}");
        }
    }

    pub(super) fn record_act(&self, holder: &Holder, from: SocketAddr, act: &Act) {
        if let Act::Groups(_) = act {
            let mut last = self.last_change.lock();
            let is_repeat = |(by, asked, at): &(_, Act, Instant)| {
                (*by, asked) == (from, act) && at.elapsed() < PERIOD
            };
            if last.as_ref().is_some_and(is_repeat) {
                return;
            }
            *last = Some((from, act.clone(), Instant::now()));
        }
        tracing::info!(target: TARGET, holder = holder.name.as_str(), role = %holder.role, %from, "asked to {act}");
    }
}

impl Act {
    pub(super) fn of(request: &Request, state: &StateMachine) -> Option<Self> {
        let deletion = |id| Some(Self::Delete(state.region(id).ok()?.info.name.clone()));
        match request {
            Request::Members(change) => change.clone().map(Self::Members),
            Request::Regroup(change) => Some(Self::Groups(change.clone())),
            Request::Upgrade(format) => Some(Self::Upgrade(*format)),
            Request::Propose(Command::RaiseTokens(floor)) => Some(Self::RaiseTokens(*floor)),
            Request::Propose(Command::Revoke(holders)) if !holders.is_empty() => {
                Some(Self::Revoke(holders.clone()))
            }
            Request::Propose(Command::Delete(region)) => deletion(*region),
            Request::Propose(Command::Call(call)) => match &call.operation {
                Operation::Create { name, .. }
                | Operation::CreateObject { name, .. }
                | Operation::CreateHeaded { name, .. }
                | Operation::Place { name, .. } => Some(Self::Create(name.clone())),
                Operation::Delete { region } => deletion(*region),
                _ => None,
            },
            _ => None,
        }
    }
}

impl fmt::Display for Act {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Create(region) => write!(f, "create region {region}"),
            Self::Delete(region) => write!(f, "delete region {region}"),
            Self::Members(MemberChange::Add { name, address, .. }) => {
                write!(f, "add node {name} at {:?}", address.as_str())
            }
            Self::Members(MemberChange::Replace { name, .. }) => write!(f, "replace node {name}"),
            Self::Members(MemberChange::Remove { name }) => write!(f, "remove node {name}"),
            Self::Groups(GroupChange::Add(NewGroups { count, .. })) => {
                write!(f, "add data groups: {count}")
            }
            Self::Groups(GroupChange::Move { group, from, to }) => {
                write!(f, "move group {group} from node {from} to node {to}")
            }
            Self::Groups(GroupChange::Balance) => f.write_str("balance the groups"),
            Self::Groups(GroupChange::Remove { group, is_forced: false }) => {
                write!(f, "remove group {group}")
            }
            Self::Groups(GroupChange::Remove { group, is_forced: true }) => {
                write!(f, "remove group {group} with its regions")
            }
            Self::Upgrade(format) => write!(f, "upgrade the cluster to format {format}"),
            Self::RaiseTokens(floor) => {
                write!(f, "raise fencing tokens to {floor}, as a restore does")
            }
            Self::Revoke(holders) => write!(f, "revoke {holders:?}"),
            Self::Backup => f.write_str("take a backup"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_denials_that_are_left_out_are_counted_in_the_next_line() {
        let start = Instant::now();
        let mut denials = Denials { period_began: start, logged: 0, skipped: 0 };
        let lines: Vec<u64> = (0..1000).filter_map(|_| denials.count(start)).collect();
        assert_eq!(lines, [0; 20]);
        assert_eq!([(); 2].map(|()| denials.count(start + PERIOD)), [Some(980), Some(0)]);
    }
}
