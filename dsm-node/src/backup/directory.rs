//! A backup from the data directories of stopped nodes, for when the rest of their cluster is lost.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use dsm_consistency::log::RegionState;
use dsm_consistency::{Format, GroupId, Name, RegionId};
use dsm_wire::backup::Item;

use super::items;
use super::read_only::ReadOnlyFolder;
use super::replica::StoppedReplica;
use crate::error::StorageError;
use crate::group_disk::SharedDisk;
use crate::storage::Stored;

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
    #[error(
        "{path:?} is of another cluster than the first directory; name the directories of one cluster"
    )]
    OtherCluster { path: PathBuf },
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

/// The data directories of some stopped nodes of one cluster, in memory. Of each group they keep the replica
/// whose log is furthest along.
#[derive(Debug)]
pub struct DataDirectories {
    home: StoppedReplica,
    data: BTreeMap<GroupId, StoppedReplica>,
}

impl DataDirectories {
    /// Recovers a node's state, and changes nothing on the disk.
    pub fn read(path: &Path) -> Result<Self, DirectoryError> {
        let disk = SharedDisk::new(Arc::new(ReadOnlyFolder::lock(path)?));
        let home = StoppedReplica::read(disk.part(None))?;
        let home = home.ok_or_else(|| DirectoryError::NoData { path: path.to_owned() })?;
        let mut read = Self { home, data: BTreeMap::new() };
        for key in Stored::on(&**disk.whole())?.whole {
            if let Some(replica) = StoppedReplica::read(disk.part(Some(key)))? {
                read.offer(key.group, replica);
            }
        }
        Ok(read)
    }

    /// Adds the directory of another node.
    pub fn add(&mut self, path: &Path) -> Result<(), DirectoryError> {
        let Self { home, data } = Self::read(path)?;
        if home.cluster != self.home.cluster {
            return Err(DirectoryError::OtherCluster { path: path.to_owned() });
        }
        if home.last > self.home.last {
            self.home = home;
        }
        for (group, replica) in data {
            self.offer(group, replica);
        }
        Ok(())
    }

    fn offer(&mut self, group: GroupId, replica: StoppedReplica) {
        if self.data.get(&group).is_none_or(|best| replica.last > best.last) {
            self.data.insert(group, replica);
        }
    }

    /// The replica that stands for each group, the home group first.
    pub fn replicas(&self) -> impl Iterator<Item = (GroupId, &StoppedReplica)> {
        let data = self.data.iter().map(|(&group, replica)| (group, replica));
        [(GroupId::HOME, &self.home)].into_iter().chain(data)
    }

    /// The regions that the catalog lists, and that none of the directories has.
    pub fn missing_regions(&self) -> impl Iterator<Item = (GroupId, &Name)> {
        let is_missing = |id: RegionId| {
            self.data.get(&id.group()).is_none_or(|replica| replica.state.last_region() < id)
        };
        let placed = self.home.state.directory().after(RegionId(0));
        placed.filter(move |it| is_missing(it.id)).map(|it| (it.id.group(), &it.name))
    }

    /// The region that each name stands for. The replicas may have stopped at different times, so one may have a
    /// region whose name has been freed, or one that the catalog has not heard of. The latter is the later.
    fn regions_by_name(&self) -> BTreeMap<&Name, RegionId> {
        let catalog = &self.home.state;
        let mut regions = BTreeMap::new();
        for info in self.replicas().flat_map(|(_, replica)| replica.state.catalog()) {
            if catalog.id_of(&info.name) == Ok(info.id) {
                regions.entry(&info.name).or_insert(info.id);
            } else if !catalog.directory().has_placed(info.id) {
                regions.insert(&info.name, info.id);
            }
        }
        regions
    }

    /// A whole backup.
    pub fn items(&self) -> impl Iterator<Item = Item> {
        let kept: BTreeSet<RegionId> = self.regions_by_name().into_values().collect();
        let replicas = || self.replicas().map(|(_, replica)| replica);
        let format =
            if self.data.is_empty() { items::format_of(&self.home.state) } else { Format::V2 };
        let last_token = replicas().map(|it| it.state.last_token()).max().unwrap_or_default();
        let bytes = replicas().map(StoppedReplica::bytes).sum();
        let head = items::head(format, bytes, last_token, self.home.state.revoked());
        let parts = self.replicas().flat_map(move |(group, replica)| {
            let regions = replica.state.regions().filter(|region| kept.contains(&region.info.id));
            let regions: Vec<&RegionState> = regions.collect();
            let opening = (group != GroupId::HOME).then_some(Item::Group(group));
            opening
                .into_iter()
                .chain(regions.into_iter().flat_map(|region| replica.items_of(region)))
        });
        head.chain(parts).chain([Item::End])
    }
}
