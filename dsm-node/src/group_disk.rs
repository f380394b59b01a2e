//! One group's files in a node's data directory.
//!
//! The directory is flat. The home group's files have their plain names, and those of a data group's replica
//! have a prefix, as in `group-2.7.identity`. Each group sees only its own, so the storage needs to know
//! nothing of groups.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use dsm_consistency::{GroupId, TableVersion};
use parking_lot::{Mutex, RwLock};

use crate::disk::{Disk, DiskFile};

const PREFIX: &str = "group-";

/// Names one replica among all that a node has ever had.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ReplicaKey {
    pub(crate) group: GroupId,
    /// The first table that listed it.
    pub(crate) since: TableVersion,
}

/// Whose a file is, with `None` for the home group, and what its owner calls it.
pub(crate) fn split_name(name: &str) -> (Option<ReplicaKey>, &str) {
    let split = || {
        let (group, rest) = name.strip_prefix(PREFIX)?.split_once('.')?;
        let (since, own_name) = rest.split_once('.')?;
        let key = ReplicaKey {
            group: GroupId(group.parse().ok()?),
            since: TableVersion(since.parse().ok()?),
        };
        Some((Some(key), own_name))
    };
    split().unwrap_or((None, name))
}

/// A whole data directory.
#[derive(Debug)]
pub(crate) struct SharedDisk {
    whole: Arc<dyn Disk>,
    /// The home group measures it for all, since that takes a look at every file.
    usage: Mutex<Usage>,
    /// A job that such a replica has left behind must make no file after the others have been removed.
    retired: RwLock<BTreeSet<ReplicaKey>>,
}

#[derive(Debug, Default)]
struct Usage {
    /// See [`Disk::capacity`].
    capacity: u64,
    /// The bytes of each group's files. It is empty if there is no data group.
    taken: BTreeMap<Option<ReplicaKey>, u64>,
}

impl Usage {
    fn of(disk: &dyn Disk) -> io::Result<Self> {
        let mut usage = Self { capacity: disk.capacity()?, taken: BTreeMap::new() };
        let names = disk.list()?;
        if names.iter().any(|name| split_name(name).0.is_some()) {
            for name in &names {
                match disk.size_of(name) {
                    Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                    size => *usage.taken.entry(split_name(name).0).or_default() += size?,
                }
            }
        }
        Ok(usage)
    }

    /// A group has its files and an equal share of the free space. So no two count on the same room for their
    /// checkpoints.
    fn capacity_for(&self, owner: Option<ReplicaKey>) -> u64 {
        let free = self.capacity.saturating_sub(self.taken.values().sum());
        let others = self.taken.keys().filter(|&&other| other != owner).count() as u64;
        self.taken.get(&owner).unwrap_or(&0) + free / (others + 1)
    }
}

impl SharedDisk {
    pub(crate) fn new(whole: Arc<dyn Disk>) -> Arc<Self> {
        Arc::new(Self { whole, usage: Mutex::default(), retired: RwLock::default() })
    }

    pub(crate) fn whole(&self) -> &Arc<dyn Disk> {
        &self.whole
    }

    /// From now on, no file of a replica gets a new name. It blocks until those that are getting one have.
    pub(crate) fn retire(&self, replica: ReplicaKey) {
        self.retired.write().insert(replica);
    }

    /// With no `owner`, that of the home group, which must be opened first.
    pub(crate) fn part(self: &Arc<Self>, owner: Option<ReplicaKey>) -> Arc<dyn Disk> {
        Arc::new(GroupDisk { whole: self.whole.clone(), shared: self.clone(), owner })
    }
}

#[derive(Debug)]
struct GroupDisk {
    whole: Arc<dyn Disk>,
    shared: Arc<SharedDisk>,
    owner: Option<ReplicaKey>,
}

impl GroupDisk {
    fn unless_retired<T>(&self, change: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let Some(replica) = self.owner else { return change() };
        let retired = self.shared.retired.read();
        if retired.contains(&replica) {
            Err(io::Error::other("the replica has been removed"))
        } else {
            change()
        }
    }

    fn full_name(&self, name: &str) -> String {
        match self.owner {
            Some(ReplicaKey { group, since }) => format!("{PREFIX}{group}.{since}.{name}"),
            None => name.to_owned(),
        }
    }
}

impl Disk for GroupDisk {
    fn folder(&self) -> &Path {
        self.whole.folder()
    }

    fn path_of(&self, name: &str) -> PathBuf {
        self.whole.path_of(&if name.is_empty() { String::new() } else { self.full_name(name) })
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let names = self.whole.list()?;
        let own =
            names.iter().map(|name| split_name(name)).filter(|(owner, _)| *owner == self.owner);
        Ok(own.map(|(_, name)| name.to_owned()).collect())
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        self.unless_retired(|| self.whole.create(&self.full_name(name)))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        self.whole.open(&self.full_name(name))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.unless_retired(|| self.whole.rename(&self.full_name(from), &self.full_name(to)))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.whole.remove(&self.full_name(name))
    }

    fn sync_folder(&self) -> io::Result<()> {
        self.whole.sync_folder()
    }

    fn offload(&self, job: Box<dyn FnOnce() + Send>) {
        self.whole.offload(job);
    }

    fn capacity(&self) -> io::Result<u64> {
        if self.owner.is_none() {
            let usage = Usage::of(&*self.whole)?;
            *self.shared.usage.lock() = usage;
        }
        Ok(self.shared.usage.lock().capacity_for(self.owner))
    }

    fn segment_bytes(&self) -> u64 {
        self.whole.segment_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_job_of_a_retired_replica_leaves_no_file() {
        let folder = tempfile::tempdir().unwrap();
        let shared = SharedDisk::new(Arc::new(crate::disk::Folder::lock(folder.path()).unwrap()));
        let key = split_name("group-1.3.runs").0.unwrap();
        let disk = shared.part(Some(key));
        disk.create("runs.tmp").unwrap();
        shared.retire(key);
        assert!(disk.create("late").is_err() && disk.rename("runs.tmp", "runs").is_err());
        disk.remove("runs.tmp").unwrap();
        assert!(shared.whole().list().unwrap().is_empty());
    }

    #[test]
    fn the_groups_together_count_on_no_more_than_the_disk() {
        let owners =
            ["identity", "group-1.3.identity", "group-2.3.wal-0"].map(|it| split_name(it).0);
        let usage =
            Usage { capacity: 1000, taken: owners.into_iter().zip([10, 300, 90]).collect() };
        assert_eq!(owners.map(|owner| usage.capacity_for(owner)), [210, 500, 290]);
        assert_eq!(Usage { capacity: 1000, taken: BTreeMap::new() }.capacity_for(None), 1000);
    }
}
