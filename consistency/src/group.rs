//! Groups: spreading regions over several Raft logs.
//!
//! One log orders everything through one thread on every node, so more nodes only make it slower. A *data
//! group* is another log, with all three engines, on a few of the nodes. Each region lives in one group for
//! good, and its id says which. The *home group*, number 0, has every node as a member. It holds the catalog
//! of all regions, and the [`GroupTable`], which says where each data group is meant to run.
//!
//! No step spans two logs. Each protocol commits in one, and has a follow-up that any leader can repeat.
//!
//! | Protocol | Commits | Then |
//! |---|---|---|
//! | Create | in the home group, as a [`Placed`] region | the data group *adopts* its regions, in order of id |
//! | Delete | in the data group, which recalls the leases | the home group frees the name |
//! | Move | in the table | the data group changes its members, and the table drops the old host |
//!
//! A name is freed only after the deletion, or an old handle could write beside a namesake. Each follow-up
//! carries the last fencing token of its sender, so the tokens of one name rise from group to group.

use std::collections::BTreeMap;
use std::fmt;

use bytes::Bytes;
use dsm_quorum::QuorumSystem;
use serde::{Deserialize, Serialize};

use crate::object::Kind;
use crate::{Engine, FencingToken, Name, NodeId, RegionId, RegionInfo, RegionSpec, TableVersion};

/// How many of the low bits of a region's id number it within its group.
const SERIAL_BITS: u32 = 28;

/// A group. Ids rise and are never reused.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct GroupId(pub u8);

impl GroupId {
    /// The group that every node is a member of.
    pub const HOME: Self = Self(0);

    /// The id just before that of its first region.
    pub fn before_first_region(self) -> RegionId {
        RegionId(u64::from(self.0) << SERIAL_BITS)
    }

    /// The last id that one of its regions can have. The very last is left out, so that every id has a successor
    /// in 36 bits.
    pub fn last_region(self) -> RegionId {
        RegionId(self.before_first_region().0 + (1 << SERIAL_BITS) - 2)
    }
}

impl fmt::Display for GroupId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl RegionId {
    /// The group that holds the region.
    #[inline(always)]
    pub fn group(self) -> GroupId {
        GroupId((self.0 >> SERIAL_BITS) as u8)
    }

    /// Its number within that group, from 1.
    pub fn serial(self) -> u64 {
        self.0 % (1 << SERIAL_BITS)
    }

    /// The next id in the same group, if any is left.
    pub fn next(self) -> Option<Self> {
        (self < self.group().last_region()).then(|| Self(self.0 + 1))
    }
}

/// A node's part in a data group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Host {
    /// The node, as a member of the home group.
    pub node: NodeId,
    /// Its id as a member of the data group. Each replica draws a new one: a node that left and came back
    /// under its old id would have forgotten its votes.
    pub replica: NodeId,
    /// The first table that listed the replica.
    pub since: TableVersion,
    /// Once set, it stays set until the host is dropped from the table.
    pub is_leaving: bool,
}

/// How much memory a data group may take on each of its hosts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Quota {
    /// As an operator has set it.
    Fixed(u64),
    /// A share of what its hosts have left, which changes as groups come, go and move.
    Shared(u64),
}

impl Quota {
    /// The amount.
    pub fn bytes(self) -> u64 {
        match self {
            Self::Fixed(bytes) | Self::Shared(bytes) => bytes,
        }
    }
}

/// What a data group is meant to be, and how it was when it last reported.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    /// Names the request that added it, so that a repeat adds no other.
    pub request: u64,
    /// Its first replicas, by the names of their nodes. They fix its identity.
    pub founders: BTreeMap<Name, NodeId>,
    /// At most one for each node. The first that is staying is meant to lead.
    pub hosts: Vec<Host>,
    /// Its memory limit.
    pub quota: Quota,
    /// The memory that it takes, rounded down so that it seldom changes.
    pub used_bytes: u64,
    /// Whether it has a leader.
    pub is_serving: bool,
}

impl Group {
    /// The hosts that are not leaving.
    pub fn staying(&self) -> impl Iterator<Item = &Host> {
        self.hosts.iter().filter(|host| !host.is_leaving)
    }

    /// A node's part in it.
    pub fn host(&self, node: NodeId) -> Option<&Host> {
        self.hosts.iter().find(|host| host.node == node)
    }

    /// Whether a host has yet to leave.
    pub fn is_moving(&self) -> bool {
        self.hosts.iter().any(|host| host.is_leaving)
    }
}

/// The data groups. The home group's leader works out each table from the one before.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupTable {
    /// One more than that of the table before.
    pub version: TableVersion,
    /// The last id that was given out.
    pub last_group: GroupId,
    /// The groups.
    pub groups: BTreeMap<GroupId, Group>,
    /// The memory limit that each node has last reported.
    pub limits: BTreeMap<NodeId, u64>,
    /// What the quotas leave to the home group on the node with the least; `None` while there are none.
    pub home_quota: Option<u64>,
}

impl GroupTable {
    /// The groups that have a replica on a node.
    pub fn hosted_by(&self, node: NodeId) -> impl Iterator<Item = (GroupId, &Group)> {
        let groups = self.groups.iter().map(|(&id, group)| (id, group));
        groups.filter(move |(_, group)| group.host(node).is_some())
    }

    /// About how many bytes it takes when it is encoded, and never fewer.
    pub fn approx_bytes(&self) -> usize {
        const ITEM: usize = 40;
        let of_group = |group: &Group| {
            let names: usize = group.founders.keys().map(|name| name.as_str().len()).sum();
            names + ITEM * (1 + group.founders.len() + group.hosts.len())
        };
        ITEM * (1 + self.limits.len()) + self.groups.values().map(of_group).sum::<usize>()
    }
}

/// A region that is to be created.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "a variant's description covers its fields")]
pub enum Blueprint {
    /// A byte region.
    Bytes(RegionSpec),
    /// A byte region that starts with these bytes.
    Headed(RegionSpec, Bytes),
    /// A map or a queue.
    Object { kind: Kind, cached: bool },
}

impl Blueprint {
    /// What the region holds.
    pub fn kind(&self) -> Kind {
        match *self {
            Self::Bytes(_) | Self::Headed(..) => Kind::Bytes,
            Self::Object { kind, .. } => kind,
        }
    }

    /// Its size and its model.
    pub fn spec(&self) -> RegionSpec {
        match self {
            Self::Bytes(spec) | Self::Headed(spec, _) => spec.clone(),
            Self::Object { cached, .. } => RegionSpec::of_object(*cached),
        }
    }

    /// Whether its quorums name nodes. Only the home group has every node.
    pub fn names_nodes(&self) -> bool {
        self.spec().registers.is_some_and(|it| !matches!(it.system, QuorumSystem::Majority { .. }))
    }

    /// Gossip is for programs that want a replica on every node.
    pub(crate) fn belongs_at_home(&self) -> bool {
        self.names_nodes() || Engine::of(self.spec().model) == Engine::Gossip
    }

    pub(crate) fn approx_bytes(&self) -> usize {
        let head = match self {
            Self::Headed(_, head) => head.len(),
            Self::Bytes(_) | Self::Object { .. } => 0,
        };
        head + self.spec().registers.map_or(0, |registers| registers.approx_bytes())
    }
}

/// Which group a new region is to be in.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Placement {
    /// The serving data group with the most free quota, and then with the fewest regions. A gossip region, one
    /// whose quorums name nodes, and any while there is no data group, go to the home group.
    #[default]
    Anywhere,
    /// That of the region of this name.
    Beside(Name),
    /// This one.
    In(GroupId),
}

/// The home group's record of a region in a data group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placed {
    /// Its id.
    pub id: RegionId,
    /// Its name.
    pub name: Name,
    /// How it starts. The replicas of a quorum region are filled in by the group that adopts it.
    pub blueprint: Blueprint,
    /// No earlier region of this name has issued a higher token or version.
    pub floor: FencingToken,
}

impl Placed {
    /// Its entry in the catalog.
    pub fn info(&self) -> RegionInfo {
        RegionInfo { id: self.id, name: self.name.clone(), spec: self.blueprint.spec() }
    }
}
