//! The files of the write-ahead log, and how a torn write is told from damage.
//!
//! A segment is filled with zeros before it is used, so a sync has no file size to update and takes
//! half as long. Under bulk writes those zeros would cost more than they save, and the space is only
//! allocated. Each group of records is one block, and is synced before the next is written. So
//! a crash can tear only the very last block, which nobody was told about.
//!
//! After each sync a `Stop` mark is written behind the block, for the next block to overwrite. A bad
//! block with any header after it, even that mark, must once have been whole: it is damage, and the
//! node refuses to start. A bad block with nothing after it is a torn write, and is dropped.
//!
//! When a sync fails, Linux marks the pages clean and keeps them in its cache. The node stops, but its
//! next run would read a block that the disk lacks, and no sync would ever write it. Only the last
//! block and the mark after it can be in that state, so replay writes them again.

use std::ops::RangeBounds;

use dsm_wire::runs::WalPosition;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::blocks::{BLOCK_HEADER, BlockFile, Fill, Header, Kind};
use super::draft::Draft;
use crate::disk::{Disk, failed};
use crate::error::StorageError;

const MAGIC: &[u8; 8] = b"dsm-wal\n";
/// Writes are in bulk if no more blocks than this fill a segment: 128 KiB each, in one of 4 MiB.
const BULK_BLOCKS: u64 = 32;

/// A segment's position in the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct SegmentId(u64);

impl SegmentId {
    pub(super) fn next(self) -> Self {
        Self(self.0 + 1)
    }

    pub(super) fn name(self) -> String {
        format!("wal-{:012}", self.0)
    }

    pub(super) fn parse(name: &str) -> Option<Self> {
        name.strip_prefix("wal-")?.parse().ok().map(Self)
    }
}

#[derive(Debug)]
pub(super) struct Segment {
    pub(super) id: SegmentId,
    file: BlockFile,
    /// How many blocks this run has written to it.
    blocks: u64,
}

impl Segment {
    /// Makes an empty segment, in place of any with its id.
    pub(super) fn prepare(
        disk: &dyn Disk,
        id: SegmentId,
        salt: u64,
        fill: Fill,
    ) -> Result<Self, StorageError> {
        let draft = Draft::start(disk, &id.name(), Header::plain(MAGIC, salt))?;
        let (draft, ()) =
            draft.or_remove(disk, |draft| draft.file.grow(disk.segment_bytes(), fill))?;
        Ok(Self { id, file: draft.publish(disk, &id.name())?, blocks: 0 })
    }

    /// Hands every record from segment `first` on to `visit`. Returns the last segment, ready for
    /// appending, and how many bytes were replayed.
    pub(super) fn replay<T: DeserializeOwned>(
        disk: &dyn Disk,
        first: SegmentId,
        mut visit: impl FnMut(T) -> Result<(), String>,
    ) -> Result<(Self, u64), StorageError> {
        let (mut id, mut bytes) = (first, 0);
        loop {
            let mut file = BlockFile::open(disk, &id.name(), MAGIC)?;
            let end = file.read_values(&mut visit)?;
            bytes += file.offset;
            if end.mark == Some(Kind::Next) {
                file.rewrite(file.offset..file.offset + BLOCK_HEADER as u64)?;
                file.sync()?;
                id = id.next();
                continue;
            }
            if file.has_later_block()? || Self::has_successor(disk, id)? {
                return Err(file.bad_block());
            }
            // This also covers what a killed process wrote and never synced.
            file.rewrite(end.last_block..file.offset)?;
            file.sync()?;
            file.mark(Kind::Stop)?;
            return Ok((Self { id, file, blocks: 0 }, bytes));
        }
    }

    /// Whether a later segment has been written to. One that was merely prepared does not count.
    fn has_successor(disk: &dyn Disk, id: SegmentId) -> Result<bool, StorageError> {
        let names = disk.list().map_err(failed(disk, ""))?;
        for later in
            names.iter().filter_map(|name| SegmentId::parse(name)).filter(|later| *later > id)
        {
            let mut file = BlockFile::open(disk, &later.name(), MAGIC)?;
            file.offset -= 1;
            if file.has_later_block()? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Makes a block durable. It starts with room for its header.
    pub(super) fn commit(&mut self, block: &mut [u8]) -> Result<(), StorageError> {
        self.blocks += 1;
        self.file.append(block)?;
        self.file.sync()?;
        self.file.mark(Kind::Stop)
    }

    /// Has the disk write and sync something, and changes nothing.
    pub(super) fn probe(&mut self) -> Result<(), StorageError> {
        self.file.mark(Kind::Stop)?;
        self.file.sync()
    }

    /// Where the last block ends.
    pub(super) fn position(&self) -> WalPosition {
        WalPosition { segment: self.id.0, offset: self.file.offset }
    }

    pub(super) fn is_full(&self, disk: &dyn Disk) -> bool {
        self.file.offset >= disk.segment_bytes()
    }

    /// Whether a few large blocks have filled it.
    pub(super) fn is_bulk(&self, disk: &dyn Disk) -> bool {
        self.is_full(disk) && self.blocks <= BULK_BLOCKS
    }

    /// Records that the log goes on in the next segment, which must exist. A missing segment is then
    /// always noticed, even the last.
    pub(super) fn finish(mut self) -> Result<(), StorageError> {
        self.file.mark(Kind::Next)?;
        self.file.sync()
    }

    /// Removes the segments outside a range.
    pub(super) fn keep_only(
        disk: &dyn Disk,
        kept: impl RangeBounds<SegmentId>,
    ) -> Result<(), StorageError> {
        let names = disk.list().map_err(failed(disk, ""))?;
        let is_surplus =
            |name: &&String| SegmentId::parse(name).is_some_and(|id| !kept.contains(&id));
        let mut surplus = names.iter().filter(is_surplus);
        surplus.try_for_each(|name| disk.remove(name).map_err(failed(disk, name)))
    }
}
