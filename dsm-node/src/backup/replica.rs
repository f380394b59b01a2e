//! One group's state, as the files of a stopped node have it.
//!
//! Every entry of the node's log is applied, committed or not. The record of a commit reaches the
//! disk only with a later sync, so the last writes that a killed node acknowledged usually lie past
//! the last commit that it recorded. The price is that an entry which never was committed takes effect
//! too: a call whose outcome its client never learned, or that it repeated under a later leader.

use std::collections::BTreeMap;
use std::iter;
use std::sync::Arc;

use dsm_consistency::log::{RegionState, StateMachine};
use dsm_consistency::{Engine, LogIndex, Memory, Name, NodeId, RegionId, RegionInfo, Term};
use dsm_quorum::{CellId, Replica};
use dsm_wire::backup::Item;
use dsm_wire::raft::Membership;
use dsm_wire::{ClusterId, Host};

use super::items;
use crate::disk::Disk;
use crate::error::StorageError;
use crate::storage::{Identity, Storage};

/// All that a stopped node holds of one group, in memory.
#[derive(Debug)]
pub struct StoppedReplica {
    /// The node's name.
    pub name: Name,
    /// The last entry of its log. Of two replicas, the one with the greater has all that the other had committed.
    pub last: (Term, LogIndex),
    /// How many of the last entries the node did not know to be committed.
    pub unconfirmed_entries: u64,
    id: NodeId,
    membership: Membership,
    pub(super) cluster: ClusterId,
    pub(super) state: StateMachine,
    /// The regions of the catalog that are not in `state`.
    replicas: BTreeMap<RegionId, OwnReplica>,
}

#[derive(Debug)]
enum OwnReplica {
    Quorum(Replica),
    Gossip(Memory),
}

impl StoppedReplica {
    /// `None` if it has never had any of its group's log.
    pub(super) fn read(disk: Arc<dyn Disk>) -> Result<Option<Self>, StorageError> {
        let host = Host::real();
        // An empty directory is given an identity of this name, which is in no cluster.
        let unnamed = "unnamed".parse().expect("it is a name");
        let identity = Identity::load_or_create(&*disk, &host, &unnamed)?;
        let Some(cluster) = identity.cluster else { return Ok(None) };
        let (storage, _writer) = Storage::open(disk, host.entropy, identity.node, false, 0)?;

        let mut machine = std::mem::take(&mut *storage.machine.lock());
        let first_unconfirmed = machine.next_index();
        for entry in storage.log.lock().range(first_unconfirmed..u64::MAX) {
            machine.apply(entry, &mut Vec::new());
        }
        let own_replica = |info: &RegionInfo| {
            let replica = match Engine::of(info.spec.model) {
                Engine::Log => return None,
                Engine::Quorum => {
                    OwnReplica::Quorum(storage.registers.lock().replica(info.id).clone())
                }
                Engine::Gossip => {
                    OwnReplica::Gossip(storage.replicas.lock().get(info.id).memory().clone())
                }
            };
            Some((info.id, replica))
        };
        let Some(last) = machine.applied.last else { return Ok(None) };
        Ok(Some(Self {
            name: identity.name,
            last: (last.term, last.index),
            cluster,
            unconfirmed_entries: machine.next_index() - first_unconfirmed,
            id: identity.node,
            replicas: machine.state.catalog().filter_map(own_replica).collect(),
            membership: machine.applied.membership,
            state: machine.state,
        }))
    }

    /// Whether there are quorum or gossip regions, of which the node has only its own replica.
    pub fn has_regions_outside_the_log(&self) -> bool {
        !self.replicas.is_empty()
    }

    /// The quorum regions whose writes did not go to this node.
    pub fn regions_held_elsewhere(&self) -> impl Iterator<Item = &Name> {
        let is_elsewhere = |info: &&RegionInfo| {
            info.spec.registers.as_ref().is_some_and(|it| !it.replicas.contains(&self.id))
        };
        self.state.catalog().filter(is_elsewhere).map(|info| &info.name)
    }

    /// About how much data it has.
    pub(super) fn bytes(&self) -> u64 {
        let outside_the_log: u64 =
            self.state.catalog().map(|info| self.bytes_outside_the_log(info)).sum();
        self.state.resident_bytes() + outside_the_log
    }

    fn bytes_outside_the_log(&self, info: &RegionInfo) -> u64 {
        match self.replicas.get(&info.id) {
            None => 0,
            Some(OwnReplica::Quorum(replica)) => {
                let cell = info.spec.registers.as_ref().map_or(0, |registers| registers.cell);
                replica.written() as u64 * u64::from(cell)
            }
            Some(OwnReplica::Gossip(memory)) => memory.extents().map(|it| it.end - it.start).sum(),
        }
    }

    pub(super) fn items_of<'a>(
        &'a self,
        region: &'a RegionState,
    ) -> Box<dyn Iterator<Item = Item> + 'a> {
        let info = &region.info;
        let name_of = |id| self.membership.nodes.get(&id)?.name.parse().ok();
        let opening = iter::once(items::describe(info, name_of));
        match self.replicas.get(&info.id) {
            None => items::of_log_region(&self.state, region),
            Some(OwnReplica::Quorum(replica)) => {
                let first = replica.scan(CellId(0));
                let pages = iter::successors(Some(first), |page| Some(replica.scan(page.next?)));
                Box::new(opening.chain(pages.flat_map(|page| items::of_cells(&page))))
            }
            Some(OwnReplica::Gossip(memory)) => {
                Box::new(opening.chain(items::of_memory(info, memory.clone())))
            }
        }
    }
}
