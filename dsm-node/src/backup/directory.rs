//! A backup from the data directory of one stopped node, for when the rest of its cluster is lost.
//!
//! Every entry of the node's log is applied, committed or not. The record of a commit reaches the
//! disk only with a later sync, so the last writes that a killed node acknowledged usually lie past
//! the last commit that it recorded. The price is that an entry which never was committed takes effect
//! too: a call whose outcome its client never learned, or that it repeated under a later leader.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{io, iter};

use dsm_consistency::log::{RegionState, StateMachine};
use dsm_consistency::{Engine, LogIndex, Memory, Name, NodeId, RegionId, RegionInfo};
use dsm_quorum::{CellId, Replica};
use dsm_wire::Host;
use dsm_wire::backup::Item;
use dsm_wire::raft::Membership;

use super::items;
use super::read_only::ReadOnlyFolder;
use crate::error::StorageError;
use crate::storage::{Identity, Storage};

/// A stopped node's data directory cannot be read.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message is its description")]
pub enum DirectoryError {
    #[error("cannot read {path:?}: {error}")]
    Io { path: PathBuf, error: io::Error },
    #[error(
        "the data directory {path:?} is in use; stop the node that runs on it, or take the backup from the cluster"
    )]
    InUse { path: PathBuf },
    #[error(
        "{path:?} holds no cluster's data; name the `data_dir` of a node that has been a member"
    )]
    NoData { path: PathBuf },
    #[error("{path:?} is damaged: {problem}; use another node's directory, or an earlier backup")]
    Damaged { path: PathBuf, problem: String },
    #[error(transparent)]
    Storage(StorageError),
}

/// A storage error's own advice is about starting a node, which is not what failed here.
impl From<StorageError> for DirectoryError {
    fn from(error: StorageError) -> Self {
        match error {
            StorageError::Io { path, error } => Self::Io { path, error },
            StorageError::Locked { path } => Self::InUse { path },
            StorageError::Damaged { path, problem } => Self::Damaged { path, problem },
            StorageError::Format { .. } => Self::Storage(error),
        }
    }
}

/// All that a stopped node holds, in memory.
#[derive(Debug)]
pub struct DataDirectory {
    /// The node's name.
    pub name: Name,
    /// The last log entry that is applied.
    pub applied: LogIndex,
    /// How many of the last entries the node did not know to be committed.
    pub unconfirmed_entries: u64,
    id: NodeId,
    membership: Membership,
    state: StateMachine,
    /// The regions of the catalog that are not in `state`.
    replicas: BTreeMap<RegionId, OwnReplica>,
}

#[derive(Debug)]
enum OwnReplica {
    Quorum(Replica),
    Gossip(Memory),
}

impl DataDirectory {
    /// Recovers the node's state, and changes nothing on the disk.
    pub fn read(path: &Path) -> Result<Self, DirectoryError> {
        let no_data = || DirectoryError::NoData { path: path.to_owned() };
        let disk = Arc::new(ReadOnlyFolder::lock(path)?);
        let host = Host::real();
        // An empty directory is given an identity of this name, which is in no cluster.
        let unnamed = "unnamed".parse().expect("it is a name");
        let identity = Identity::load_or_create(&*disk, &host, &unnamed)?;
        if identity.cluster.is_none() {
            return Err(no_data());
        }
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
        Ok(Self {
            name: identity.name,
            applied: machine.applied.last.ok_or_else(no_data)?.index,
            unconfirmed_entries: machine.next_index() - first_unconfirmed,
            id: identity.node,
            replicas: machine.state.catalog().filter_map(own_replica).collect(),
            membership: machine.applied.membership,
            state: machine.state,
        })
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

    /// A whole backup.
    pub fn items(&self) -> impl Iterator<Item = Item> {
        let outside_the_log: u64 =
            self.state.catalog().map(|info| self.bytes_outside_the_log(info)).sum();
        let bytes = self.state.resident_bytes() + outside_the_log;
        let regions = self.state.regions().flat_map(|region| self.items_of(region));
        items::head(&self.state, bytes).chain(regions).chain([Item::End])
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

    fn items_of<'a>(&'a self, region: &'a RegionState) -> Box<dyn Iterator<Item = Item> + 'a> {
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
