//! Who a data directory is, and which format it has.
//!
//! Every release reads this file first. So the format in its header is what makes an earlier release
//! say that the directory is of a later format, where it would otherwise meet a record that it cannot
//! decode and call that damage.

use dsm_consistency::{Format, Name, NodeId};
use dsm_wire::{ClusterId, EndpointKeys, Founders, Host};
use serde::{Deserialize, Serialize};

use super::blocks::Header;
use super::draft::{read_one, write_whole};
use super::segment::SegmentId;
use crate::disk::{Disk, exists, failed};
use crate::error::StorageError;

const FILE: &str = "identity";
pub(super) const CHECKPOINT: &str = "checkpoint";
/// An empty file; see [`Identity::was_admitted`].
const ADMITTED: &str = "admitted";
const MAGIC: &[u8; 8] = b"dsm-who\n";

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Identity {
    /// Drawn when the directory is first used, so a wiped node cannot pass for its former self.
    pub(crate) node: NodeId,
    pub(crate) name: Name,
    pub(crate) keys: EndpointKeys,
    /// The one list of founders that this node has accepted.
    pub(crate) founders: Option<Founders>,
    /// Set once it is a member. From then on its other files must exist.
    pub(crate) cluster: Option<ClusterId>,
    /// Nothing in the directory needs a later format. It is kept in the file's header.
    #[serde(skip)]
    pub(crate) format: Format,
}

impl Identity {
    pub(crate) const FILE: &str = FILE;

    pub(crate) fn load_or_create(
        disk: &dyn Disk,
        host: &Host,
        name: &Name,
    ) -> Result<Self, StorageError> {
        let files = disk.list().map_err(failed(disk, ""))?;
        let is_ours =
            |file: &String| file == FILE || file == CHECKPOINT || SegmentId::parse(file).is_some();
        if !files.iter().any(is_ours) {
            let identity = Self {
                node: NodeId(host.entropy.draw()),
                name: name.clone(),
                keys: EndpointKeys::generate(host),
                founders: None,
                cluster: None,
                format: Format::V1,
            };
            return identity.save(disk).map(|()| identity);
        }
        let identity = Self::load(disk)?;
        if identity.format > host.speaks {
            return Err(StorageError::Format { path: disk.path_of(FILE), found: identity.format });
        }
        // A killed process may have renamed a file without syncing, and it is about to be relied on.
        disk.sync_folder().map_err(failed(disk, ""))?;
        Ok(identity)
    }

    fn load(disk: &dyn Disk) -> Result<Self, StorageError> {
        let (identity, format) = read_one(disk, FILE, MAGIC)?;
        Ok(Self { format, ..identity })
    }

    /// Durably raises the directory's format.
    pub(super) fn mark(disk: &dyn Disk, format: Format) -> Result<(), StorageError> {
        let identity = Self::load(disk)?;
        Self { format: format.max(identity.format), ..identity }.save(disk)
    }

    /// Whether a committed membership has ever listed this node. Only that tells a node which has
    /// been removed from one which is still joining: the membership that each has leaves it out.
    pub(crate) fn was_admitted(&self, disk: &dyn Disk) -> Result<bool, StorageError> {
        let mut founders = self.founders.iter().flat_map(|founders| founders.0.values());
        Ok(founders.any(|&founder| founder == self.node)
            || exists(disk, ADMITTED).map_err(failed(disk, ""))?)
    }

    pub(crate) fn record_admission(disk: &dyn Disk) -> Result<(), StorageError> {
        disk.create(ADMITTED).and_then(|_| disk.sync_folder()).map_err(failed(disk, ADMITTED))
    }

    pub(crate) fn save(&self, disk: &dyn Disk) -> Result<(), StorageError> {
        let header = Header { magic: MAGIC, format: self.format, salt: self.node.0 };
        write_whole(disk, FILE, header, self)
    }
}
