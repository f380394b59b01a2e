//! Requests about data groups, and what nodes report of them.

use std::collections::BTreeMap;
use std::sync::Arc;

use dsm_consistency::group::GroupTable;
use dsm_consistency::{GroupId, LogIndex, Name, NodeId};
use serde::{Deserialize, Serialize};

use crate::{Health, View};

/// A change to the data groups. Asking again for one that is under way, or done, changes nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "a variant's description covers its fields")]
pub enum GroupChange {
    /// Adds groups.
    Add(NewGroups),
    /// Moves a group's replica from one node to another.
    Move { group: GroupId, from: Name, to: Name },
    /// Spreads replicas and leaders evenly over the running nodes.
    Balance,
    /// Removes a group, which must have no regions unless `is_forced`.
    Remove { group: GroupId, is_forced: bool },
}

/// Groups that are to be added.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NewGroups {
    /// Drawn at random, and the same in each repeat.
    pub request: u64,
    /// How many.
    pub count: u8,
    /// How many nodes each runs on.
    pub replicas: u8,
    /// The nodes to choose from; with none, all that are running.
    pub nodes: Vec<Name>,
    /// The memory limit of each; with none, a share of what its hosts have left.
    pub quota: Option<u64>,
}

/// Why a [`GroupChange`] or a change of membership was not begun.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each variant's message is its description")]
pub enum GroupRefusal {
    #[error("a group has 1 to {most} replicas, and at least one group must be added")]
    Shape { most: u8 },
    #[error(
        "a group of {replicas} replicas needs as many running nodes, and there are {nodes} to choose from; start, add or name more nodes, or ask for fewer replicas"
    )]
    TooFewNodes { replicas: u8, nodes: u64 },
    #[error("node {name} does not answer, or is leaving; start it, or choose another")]
    NotRunning { name: Name },
    #[error(
        "a cluster can add {most} groups in its life, and has added {added}; restore a backup into a new cluster to start afresh"
    )]
    OutOfIds { most: u8, added: u8 },
    #[error("node {name} would host more than {most} groups; add nodes, or fewer groups")]
    Crowded { name: Name, most: u64 },
    #[error(
        "node {name} would need {needed} bytes for its groups' quotas and data, and its `limits.resident_bytes` is {limit}; lower the quota, raise the limit, or add nodes"
    )]
    NoRoom { name: Name, needed: u64, limit: u64 },
    #[error("group {group} has no replica on node {name}; see `dsm group list`")]
    NotAHost { group: GroupId, name: Name },
    #[error(
        "group {group} already has a replica on node {name}, or one that has yet to leave it; choose another node. If it waits for a node that is lost, replace that node"
    )]
    AlreadyAHost { group: GroupId, name: Name },
    #[error(
        "most of the nodes of group {group} are down, so it cannot move; start them, or give up its regions with `dsm group remove {group} --force`"
    )]
    NoMajority { group: GroupId },
    #[error(
        "no other running node can take the replica of group {group} from node {name}; add a node first, replace this one, or remove the group"
    )]
    NoSuccessor { group: GroupId, name: Name },
    #[error(
        "group {group} has {regions} regions, such as {first}; delete them first, or pass --force"
    )]
    NotEmpty { group: GroupId, regions: u64, first: Name },
}

/// The data groups, as one node's copy of the catalog has them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Groups {
    /// Where they are meant to run.
    pub table: Arc<GroupTable>,
    /// How many regions each has.
    pub regions: BTreeMap<GroupId, u64>,
    /// The last entry that the node has applied.
    pub applied: LogIndex,
}

/// What one node hosts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hosting {
    /// Its `limits.resident_bytes`.
    pub limit: u64,
    /// The memory that the home group's regions take on it.
    pub home_bytes: u64,
    /// How many of its clients speak only format 1, and so cannot reach a data group.
    pub old_clients: u64,
    /// Its replicas of data groups.
    pub replicas: BTreeMap<GroupId, ReplicaStatus>,
}

/// How one replica of a data group is doing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplicaStatus {
    /// Its id in the group.
    pub id: NodeId,
    /// Its view of the group.
    pub view: View,
    /// Whether it leads, and no change of the group's members is left to do.
    pub is_settled: bool,
    /// The last entry that it has applied.
    pub applied: LogIndex,
    /// The memory that its regions take.
    pub resident_bytes: u64,
    /// What is wrong with it.
    pub health: Health,
}

impl ReplicaStatus {
    /// Whether it takes itself for the leader.
    pub fn leads(&self) -> bool {
        self.view.leader == Some(self.id)
    }
}

/// What a client and a group's leader say to each other before a backup of several groups.
///
/// The leader holds its proposals back and clones its state. When all leaders have, each is asked to confirm
/// that nothing has been committed since. If all do, there was an instant at which every clone was current.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cut {
    /// The leader has its clone. That of the home group says which data groups have regions.
    Held(Vec<GroupId>),
    /// The client asks for the confirmation.
    Confirm,
    /// The clone was still current, and its items follow. Otherwise the stream ends.
    Confirmed,
}
