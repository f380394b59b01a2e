//! Who is in the cluster, and requests to change that.

use dsm_consistency::{Format, LogIndex, Name, NodeId, Term};
use serde::{Deserialize, Serialize};

use crate::Obstacles;
use crate::config::Address;
use crate::groups::GroupRefusal;

/// What a member is meant to be. The leader works towards this, one safe step at a time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    /// It votes, once it has caught up.
    #[default]
    Voter,
    /// It holds a copy of the log and gossip regions and serves clients, but counts in no quorum.
    Replica,
    /// It is being removed.
    Leaving,
}

/// A node of the cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// Its identity.
    pub id: NodeId,
    /// Its name. A node that is leaving may share it with its replacement.
    pub name: Name,
    /// The address that it last gave for itself.
    pub address: Option<String>,
    /// Whether it counts in elections and commits now.
    pub voter: bool,
    /// What it is meant to be.
    pub standing: Standing,
}

impl Member {
    /// The one of this name among `members`; its successor, if it is being replaced.
    pub fn named<'a>(members: &'a [Self], name: &Name) -> Option<&'a Self> {
        let namesakes = members.iter().filter(|member| member.name == *name);
        namesakes.min_by_key(|member| member.standing == Standing::Leaving)
    }
}

/// What one node believes about the cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    /// Its current term.
    pub term: Term,
    /// The leader of that term, if this node has been up to date with it lately.
    pub leader: Option<NodeId>,
    /// The members, in order of name.
    pub members: Vec<Member>,
    /// The log entry that set them. It may not be committed yet.
    pub since: LogIndex,
}

impl View {
    /// A member, by id.
    pub fn member(&self, id: NodeId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    /// The members that have a vote.
    pub fn voters(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.voter)
    }

    /// The members that are not leaving.
    pub fn staying(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.standing != Standing::Leaving)
    }

    /// Whether a node is one of those.
    pub fn is_staying(&self, id: NodeId) -> bool {
        self.staying().any(|member| member.id == id)
    }
}

/// A change of membership. Asking again for one that is under way, or done, changes nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "a variant's description covers its fields")]
pub enum MemberChange {
    /// Admits the node that is running at `address`, or changes whether a member votes.
    Add { name: Name, address: Address, voter: bool },
    /// Removes a node, alive or dead.
    Remove { name: Name },
    /// Admits a node with an empty data directory in place of the member of the same name. It is
    /// looked for at that member's address unless another is given.
    Replace { name: Name, address: Option<Address> },
}

/// Why a [`MemberChange`], an upgrade or a change to the groups was not begun.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each variant's message is its description")]
pub enum MemberRefusal {
    #[error("there is no member {name}; list the members with `dsm cluster status`")]
    Unknown { name: Name },
    #[error(
        "the cluster already has another node named {name}; replace that one, or choose another name"
    )]
    NameTaken { name: Name },
    #[error("the leader cannot reach node {name} at {address:?} ({problem}); start it there first")]
    Unreachable { name: Name, address: String, problem: String },
    #[error("node {found} answers at {address:?}, not {name}; check the address")]
    WrongNode { name: Name, address: String, found: Name },
    #[error("node {name} belongs to another cluster; empty its data directory first")]
    OtherCluster { name: Name },
    #[error("a cluster has at most {limit} members; remove one first")]
    TooMany { limit: u64 },
    #[error(
        "that would leave {alive} of {voters} voters running, which is no majority; start or replace the others first"
    )]
    NoMajority { alive: u64, voters: u64 },
    #[error(
        "the quorums of region {region} name node {name}; replace the node instead, or delete the region first"
    )]
    InQuorums { name: Name, region: Name },
    #[error(
        "region {region} could not be moved, since its running nodes make no read and write quorum; start them, or copy out its data and delete it"
    )]
    Immovable { region: Name },
    #[error(
        "node {name} at {address:?} runs a release that does not speak the cluster's format, {format}; restart it with a later one"
    )]
    TooOld { name: Name, address: String, format: Format },
    #[error("{0}")]
    NotUpgradable(Obstacles),
    #[error(transparent)]
    Groups(#[from] GroupRefusal),
}
