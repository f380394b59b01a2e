//! Working out the next step from what the members are meant to be.

use std::collections::BTreeSet;
use std::fmt;

use dsm_consistency::{NodeId, Registers};
use dsm_quorum::QuorumSystem;
use dsm_wire::{Member, Standing, View};

use crate::catalog::{Catalog, QuorumRegion};
use crate::engine::log::LogGroup;
use crate::peers::majority_of;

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
    Retarget(QuorumRegion, Registers),
    Move(QuorumRegion, Registers),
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

/// What the leader of `log` should do next.
pub(super) fn next_step(log: &LogGroup, catalog: &Catalog) -> Step {
    let leadership = log.leadership();
    let view = leadership.view().clone();
    let replication = log.configuration().replication();
    let applied = log.progress().applied();
    let needed = applied.0.saturating_sub(CAUGHT_UP).max(view.since.0);
    let members = view.members.iter().map(|member| member.id);
    let alive: BTreeSet<NodeId> = members.filter(|&id| leadership.is_alive(id)).collect();
    let has_caught_up =
        |id: &NodeId| matches!(replication.matched.get(id), Some(Some(index)) if index.0 >= needed);
    let progress = Progress {
        is_joint: replication.is_joint,
        is_committed: applied >= view.since && replication.configured_at == Some(view.since),
        caught_up: alive.iter().copied().filter(has_caught_up).collect(),
        alive,
    };
    let step = plan(leadership.id(), &view, &progress, catalog.quorum_regions());
    let Step::Drop(leaving) = &step else { return step };
    let table = catalog.directory().table;
    match leaving.iter().find_map(|&node| table.hosted_by(node).next()) {
        Some((group, _)) => Step::Wait(format!("group {group} to move off a node that is leaving")),
        None => step,
    }
}

/// Whether this node leads, and every member is what it is meant to be.
pub(crate) fn is_settled(log: &LogGroup, catalog: &Catalog) -> bool {
    log.leadership().is_leader() && next_step(log, catalog) == Step::Done
}

fn plan(me: NodeId, view: &View, progress: &Progress, regions: Vec<QuorumRegion>) -> Step {
    let ids = |wanted: &dyn Fn(&Member) -> bool| {
        view.members
            .iter()
            .filter(|member| wanted(member))
            .map(|member| member.id)
            .collect::<BTreeSet<NodeId>>()
    };
    let voters = ids(&|member| member.voter);
    let meant = ids(&|member| member.standing == Standing::Voter);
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
            // This node is to stop voting. It can hand over only to a node that votes already.
            None if voters.is_superset(&meant) => Step::HandOver,
            None => Step::SetVoters(meant.into_iter().chain([me]).collect()),
        };
    }
    if let Some(step) = regions.into_iter().find_map(|region| plan_move(region, view)) {
        return step;
    }
    match ids(&|member| member.standing == Standing::Leaving) {
        leaving if leaving.is_empty() => Step::Done,
        leaving => Step::Drop(leaving),
    }
}

/// `None` if the region is where it should be.
fn plan_move(region: QuorumRegion, view: &View) -> Option<Step> {
    let Some(wanted) = layout_for(&region.layout, view) else {
        return Some(Step::Wait(format!(
            "region {} to be deleted, since its quorums name a node that is leaving",
            region.name
        )));
    };
    let is_wanted =
        |layout: &Registers| layout.replicas == wanted.replicas && layout.system == wanted.system;
    match region.target.clone() {
        None if is_wanted(&region.layout) => None,
        Some(target) if is_wanted(&target) => Some(Step::Move(region, target)),
        // Once a target is logged the old epoch may be sealed. So the region must move to a new
        // epoch even if its present replicas are the wanted ones again.
        target => {
            let epoch = target.as_ref().unwrap_or(&region.layout).epoch.next();
            Some(Step::Retarget(region, Registers { epoch, ..wanted }))
        }
    }
}

/// A majority region spans all the voters. Any other keeps its slots, each filled by the voter that
/// now has the name of the node that was there. `None` if there is no such voter.
fn layout_for(current: &Registers, view: &View) -> Option<Registers> {
    let voters = || view.voters();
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
            Vec::new(),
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
    fn a_leader_that_is_leaving_first_makes_its_successor_a_voter_and_then_hands_over() {
        assert_eq!(step(&[LEAVER, JOINER], &[1, 2]), Step::SetVoters(set(&[1, 2])));
        assert_eq!(step(&[LEAVER, VOTER], &[1, 2]), Step::HandOver);
    }
}
