//! Working out the next step from what the members are meant to be.

use std::collections::BTreeSet;
use std::fmt;

use dsm_consistency::log::StateMachine;
use dsm_consistency::{NodeId, RegionInfo, Registers};
use dsm_quorum::QuorumSystem;
use dsm_wire::{Member, Standing, View};
use openraft::async_runtime::WatchReceiver;

use super::majority_of;
use crate::node::Node;

/// A learner has caught up when it is at most this many entries behind.
const CAUGHT_UP: u64 = 256;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Step {
    Done,
    /// Says what for.
    Wait(String),
    /// The leader is not to be a voter.
    HandOver,
    SetVoters(BTreeSet<NodeId>),
    /// Logs where a quorum region is to move.
    Retarget(RegionInfo, Registers),
    Move(RegionInfo, Registers),
    Drop(BTreeSet<NodeId>),
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Done => write!(f, "done"),
            Self::Wait(what) => write!(f, "waiting for {what}"),
            Self::HandOver => write!(f, "handing over the leadership"),
            Self::SetVoters(voters) => write!(f, "changing to {} voters", voters.len()),
            Self::Retarget(region, _) => write!(f, "preparing to move region {}", region.name),
            Self::Move(region, _) => {
                write!(f, "moving region {}, which needs its old and its new quorums", region.name)
            }
            Self::Drop(_) => write!(f, "spreading gossip before nodes leave"),
        }
    }
}

/// What the leader knows of its followers.
struct Progress {
    is_joint: bool,
    is_committed: bool,
    alive: BTreeSet<NodeId>,
    caught_up: BTreeSet<NodeId>,
}

impl Node {
    pub(super) fn next_step(&self) -> Step {
        let (view, metrics) =
            (self.view.borrow().clone(), self.raft.metrics().borrow_watched().clone());
        let machine = self.storage.machine.lock();
        let needed = machine.index().0.saturating_sub(CAUGHT_UP).max(view.since.0);
        let matched = metrics
            .replication
            .iter()
            .flatten()
            .filter(|(_, matched)| matched.is_some_and(|matched| matched.index >= needed));
        let alive: BTreeSet<NodeId> =
            view.members.iter().map(|member| member.id).filter(|&id| self.is_alive(id)).collect();
        let progress = Progress {
            is_joint: metrics.membership_config.get_joint_config().len() > 1,
            is_committed: machine.index() >= view.since
                && metrics.membership_config.log_id().is_some_and(|id| id.index == view.since.0),
            caught_up: matched.map(|(&id, _)| id).filter(|id| alive.contains(id)).collect(),
            alive,
        };
        plan(self.id, &view, &progress, &machine.state)
    }
}

fn plan(me: NodeId, view: &View, progress: &Progress, catalog: &StateMachine) -> Step {
    let ids = |wanted: &dyn Fn(&Member) -> bool| {
        view.members
            .iter()
            .filter(|member| wanted(member))
            .map(|member| member.id)
            .collect::<BTreeSet<NodeId>>()
    };
    let (voters, meant) =
        (ids(&|member| member.voter), ids(&|member| member.standing == Standing::Voter));
    if !progress.is_committed {
        return Step::Wait("the membership to be committed".into());
    }
    if voters != meant || progress.is_joint {
        // All joiners are waited for, so that a replacement is one swap and never a smaller cluster.
        let is_behind = |member: &&Member| {
            member.standing == Standing::Voter
                && !member.voter
                && !progress.caught_up.contains(&member.id)
        };
        return match view.members.iter().find(is_behind) {
            Some(member) => Step::Wait(format!("node {} to catch up", member.name)),
            None if meant.intersection(&progress.alive).count() < majority_of(meant.len()) => {
                Step::Wait("a majority of the new voters to be running".into())
            }
            None if meant.contains(&me) => Step::SetVoters(meant),
            // An heir must be a voter first.
            None if voters.is_superset(&meant) => Step::HandOver,
            None => Step::SetVoters(meant.into_iter().chain([me]).collect()),
        };
    }
    for info in catalog.catalog() {
        let Some(current) = &info.spec.registers else { continue };
        let Some(wanted) = layout_for(current, view) else {
            return Step::Wait(format!(
                "region {} to be deleted, since its quorums name a node that is leaving",
                info.name
            ));
        };
        let is_wanted = |layout: &Registers| {
            (&layout.replicas, &layout.system) == (&wanted.replicas, &wanted.system)
        };
        match catalog.region(info.id).ok().and_then(|region| region.target.as_ref()) {
            // Once a target is logged, the old epoch may be sealed, so some move must be finished.
            Some(target) if is_wanted(target) => return Step::Move(info.clone(), target.clone()),
            None if is_wanted(current) => {}
            target => {
                return Step::Retarget(
                    info.clone(),
                    Registers { epoch: target.unwrap_or(current).epoch.next(), ..wanted },
                );
            }
        }
    }
    match ids(&|member| member.standing == Standing::Leaving) {
        leaving if leaving.is_empty() => Step::Done,
        leaving => Step::Drop(leaving),
    }
}

/// A majority region spans all the voters. Any other keeps its slots, each filled by the voter that
/// now has the name of the node that was there. `None` if there is no such voter.
fn layout_for(current: &Registers, view: &View) -> Option<Registers> {
    let voters = || view.members.iter().filter(|member| member.voter);
    if let QuorumSystem::Majority { .. } = current.system {
        let replicas: Vec<NodeId> = voters().map(|member| member.id).collect();
        return Some(Registers {
            system: QuorumSystem::Majority { replicas: replicas.len() as u8 },
            replicas,
            ..*current
        });
    }
    let successor = |&id: &NodeId| match view.member(id) {
        Some(old) if old.standing == Standing::Leaving => {
            voters().find(|member| member.name == old.name).map(|member| member.id)
        }
        _ => Some(id),
    };
    Some(Registers {
        replicas: current.replicas.iter().map(successor).collect::<Option<_>>()?,
        ..current.clone()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plans for node 1, among nodes that are each given as whether it votes and what it is meant to be.
    fn step(members: &[(bool, Standing)], running: &[u64]) -> Step {
        let member = |(id, &(voter, standing)): (u64, _)| Member {
            id: NodeId(id),
            name: format!("n{id}").parse().unwrap(),
            address: None,
            voter,
            standing,
        };
        let view = View { members: (1..).zip(members).map(member).collect(), ..View::default() };
        let alive: BTreeSet<NodeId> = running.iter().copied().map(NodeId).collect();
        plan(
            NodeId(1),
            &view,
            &Progress { is_joint: false, is_committed: true, caught_up: alive.clone(), alive },
            &StateMachine::default(),
        )
    }

    fn set(ids: &[u64]) -> BTreeSet<NodeId> {
        ids.iter().copied().map(NodeId).collect()
    }

    const VOTER: (bool, Standing) = (true, Standing::Voter);
    const JOINER: (bool, Standing) = (false, Standing::Voter);
    const LEAVER: (bool, Standing) = (true, Standing::Leaving);

    #[test]
    fn a_replacement_is_swapped_in_once_it_has_caught_up() {
        assert!(matches!(step(&[VOTER, VOTER, LEAVER, JOINER], &[1, 2]), Step::Wait(_)));
        assert_eq!(
            step(&[VOTER, VOTER, LEAVER, JOINER], &[1, 2, 4]),
            Step::SetVoters(set(&[1, 2, 4]))
        );
        assert_eq!(
            step(&[VOTER, VOTER, (false, Standing::Leaving), VOTER], &[1, 2, 4]),
            Step::Drop(set(&[3]))
        );
    }

    #[test]
    fn the_voters_never_change_to_a_set_that_could_not_commit() {
        assert!(matches!(step(&[VOTER, VOTER, LEAVER], &[1, 3]), Step::Wait(_)));
    }

    #[test]
    fn a_leader_that_is_leaving_first_makes_an_heir_and_then_hands_over() {
        assert_eq!(step(&[LEAVER, JOINER], &[1, 2]), Step::SetVoters(set(&[1, 2])));
        assert_eq!(step(&[LEAVER, VOTER], &[1, 2]), Step::HandOver);
    }
}
