//! Files that are replaced whole: written under a temporary name, synced, and renamed.

use dsm_consistency::Format;
use dsm_wire::codec;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::blocks::{BLOCK_HEADER, BlockFile, Header, Kind};
use crate::disk::{Disk, failed};
use crate::error::StorageError;

const SUFFIX: &str = ".tmp";
/// A draft's blocks are about this large.
pub(super) const BLOCK: usize = 1 << 20;
/// A draft is synced this often, or one long sync at the end would stall the log's short ones.
const SYNC_EVERY: u64 = 4 << 20;

/// A file that nothing relies on yet.
#[derive(Debug)]
pub(super) struct Draft {
    pub(super) file: BlockFile,
    name: String,
    synced: u64,
}

/// Which to report of an error and the removal that followed it. That is the first, unless the node would
/// go on after it.
fn graver(first: StorageError, removal: Result<(), StorageError>) -> StorageError {
    removal.err().filter(|_| first.is_disk_full()).unwrap_or(first)
}

impl Draft {
    /// Starts a draft, in place of any with the same `stem`.
    pub(super) fn start(disk: &dyn Disk, stem: &str, header: Header) -> Result<Self, StorageError> {
        let name = format!("{stem}{SUFFIX}");
        let file = disk.create(&name).map_err(failed(disk, stem))?;
        match BlockFile::start(file, disk.path_of(stem), header) {
            Ok(file) => Ok(Self { file, name, synced: 0 }),
            Err(error) => Err(graver(error, disk.remove(&name).map_err(failed(disk, &name)))),
        }
    }

    /// Does some work on a draft. If the work fails the draft is removed, so that it fills no disk.
    pub(super) fn or_remove<T>(
        mut self,
        disk: &dyn Disk,
        work: impl FnOnce(&mut Self) -> Result<T, StorageError>,
    ) -> Result<(Self, T), StorageError> {
        match work(&mut self) {
            Ok(done) => Ok((self, done)),
            Err(error) => Err(graver(error, self.remove(disk))),
        }
    }

    pub(super) fn remove(self, disk: &dyn Disk) -> Result<(), StorageError> {
        disk.remove(&self.name).map_err(failed(disk, &self.name))
    }

    /// Removes the drafts that an earlier run left.
    pub(super) fn remove_all(disk: &dyn Disk) -> Result<(), StorageError> {
        let names = disk.list().map_err(failed(disk, ""))?;
        let mut drafts = names.iter().filter(|name| name.ends_with(SUFFIX));
        drafts.try_for_each(|name| disk.remove(name).map_err(failed(disk, name)))
    }

    /// Adds a block, which starts with room for its header.
    pub(super) fn append(&mut self, block: &mut [u8]) -> Result<(), StorageError> {
        self.file.append(block)?;
        if self.file.offset - self.synced >= SYNC_EVERY {
            self.file.sync()?;
            self.synced = self.file.offset;
        }
        Ok(())
    }

    /// Adds the last values, and the mark that ends the file.
    pub(super) fn finish<T: Serialize>(
        &mut self,
        values: impl Iterator<Item = T>,
    ) -> Result<(), StorageError> {
        let mut values = values.peekable();
        let mut block = vec![0; BLOCK_HEADER];
        while let Some(value) = values.next() {
            codec::encode_into(&value, &mut block);
            if block.len() >= BLOCK || values.peek().is_none() {
                self.append(&mut block)?;
                block.truncate(BLOCK_HEADER);
            }
        }
        self.file.mark(Kind::Stop)
    }

    /// Makes the draft durable as `name`. A crash leaves the old file or all of the new one.
    pub(super) fn publish(self, disk: &dyn Disk, name: &str) -> Result<BlockFile, StorageError> {
        let (draft, ()) = self.or_remove(disk, |draft| {
            draft.file.sync()?;
            disk.rename(&draft.name, name).map_err(failed(disk, name))
        })?;
        disk.sync_folder().map_err(failed(disk, name))?;
        Ok(draft.file)
    }
}

/// Replaces a file with one value.
pub(super) fn write_whole(
    disk: &dyn Disk,
    name: &str,
    header: Header,
    value: &impl Serialize,
) -> Result<(), StorageError> {
    let draft = Draft::start(disk, name, header)?;
    let (draft, ()) = draft.or_remove(disk, |draft| draft.finish(std::iter::once(value)))?;
    draft.publish(disk, name).map(drop)
}

/// What [`read_whole`] found besides the values.
pub(super) struct FileInfo {
    pub(super) format: Format,
    pub(super) bytes: u64,
}

/// Reads a file that was once a draft. Any flaw in it is damage.
pub(super) fn read_whole<T: DeserializeOwned>(
    disk: &dyn Disk,
    name: &str,
    magic: &'static [u8; 8],
    visit: impl FnMut(T) -> Result<(), String>,
) -> Result<FileInfo, StorageError> {
    let mut file = BlockFile::open(disk, name, magic)?;
    match file.read_values(visit)?.mark {
        Some(Kind::Stop) => Ok(FileInfo { format: file.format, bytes: file.offset }),
        _ => Err(file.bad_block()),
    }
}

/// Reads a file that [`write_whole`] made. Returns its value, and the format in its header.
pub(super) fn read_one<T: DeserializeOwned>(
    disk: &dyn Disk,
    name: &str,
    magic: &'static [u8; 8],
) -> Result<(T, Format), StorageError> {
    let mut found = None;
    let file = read_whole(disk, name, magic, |value| {
        found = Some(value);
        Ok(())
    })?;
    let empty =
        || StorageError::Damaged { path: disk.path_of(name), problem: "it is empty".into() };
    Ok((found.ok_or_else(empty)?, file.format))
}
