//! Finding the replicas of data groups in a data directory.

use std::collections::BTreeSet;

use super::identity::Identity;
use crate::disk::{Disk, failed};
use crate::error::StorageError;
use crate::group_disk::{ReplicaKey, split_name};

/// The replicas that have files.
#[derive(Debug, Default)]
pub(crate) struct Stored {
    /// Those that have an identity, which is the first file to be made and the first to be removed.
    pub(crate) whole: BTreeSet<ReplicaKey>,
    /// All of them, the remains of a crash included.
    pub(crate) all: BTreeSet<ReplicaKey>,
}

impl Stored {
    pub(crate) fn on(disk: &dyn Disk) -> Result<Self, StorageError> {
        let mut stored = Self::default();
        for name in disk.list().map_err(failed(disk, ""))? {
            let (key, own_name) = split_name(&name);
            stored.all.extend(key);
            stored.whole.extend(key.filter(|_| own_name == Identity::FILE));
        }
        Ok(stored)
    }
}
