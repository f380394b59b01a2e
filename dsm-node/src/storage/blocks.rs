//! The layout that every file shares: a header, then checksummed blocks.
//!
//! | File header, 24 bytes | Block header, 16 bytes |
//! |---|---|
//! | `dsm` and 5 letters for the kind of file | `DATA`, `STOP` or `NEXT` |
//! | format `u16`, group `u16` | the payload's length, `u32` |
//! | a random salt, `u64` | the payload's CRC-32 |
//! | the CRC-32 of the above | the CRC-32 of the salt, the block's offset and the above |
//!
//! Numbers are little-endian. A block header has a checksum of its own, so a damaged length is seen
//! before it is followed. That checksum covers the salt and the offset, so nothing that a user
//! stores can pass for a block header.
//!
//! The format in the header of `identity` stands for the whole directory. The other files keep format 1
//! in theirs, whatever their blocks hold, so an upgrade rewrites none of them.

use std::ops::Range;
use std::path::PathBuf;

use dsm_consistency::Format;
use dsm_platform::memory::prefault;
use dsm_wire::{GROUP, codec};
use serde::de::DeserializeOwned;

use crate::disk::{Disk, DiskFile, failed};
use crate::error::StorageError;

pub(super) const FILE_HEADER: usize = 24;
pub(super) const BLOCK_HEADER: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Encoded values.
    Data,
    /// Nothing follows, and everything before was complete when this was written.
    Stop,
    /// The same, and the log goes on in the next segment.
    Next,
}

impl Kind {
    fn mark(self) -> [u8; 4] {
        *match self {
            Self::Data => b"DATA",
            Self::Stop => b"STOP",
            Self::Next => b"NEXT",
        }
    }
}

/// A file of blocks, and a position in it.
#[derive(Debug)]
pub(super) struct BlockFile {
    file: Box<dyn DiskFile>,
    path: PathBuf,
    salt: u64,
    pub(super) format: Format,
    pub(super) offset: u64,
}

/// How a file gets its zeros. It reads the same either way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fill {
    /// They go to the disk, so a later sync has nothing to write but its own bytes.
    Written,
    /// The file system only sets the space aside, and a later sync must also record what is used.
    Allocated,
}

/// What a file holds at some position.
pub(super) enum Found {
    /// A whole block of data.
    Data,
    /// A mark, or `None` for anything else.
    End(Option<Kind>),
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|index| bytes[at + index])
}

/// What the header of a file says.
#[derive(Clone, Copy)]
pub(super) struct Header {
    pub(super) magic: &'static [u8; 8],
    pub(super) format: Format,
    pub(super) salt: u64,
}

impl Header {
    /// The header of any file but `identity`.
    pub(super) fn plain(magic: &'static [u8; 8], salt: u64) -> Self {
        Self { magic, format: Format::V1, salt }
    }

    fn encode(self) -> Vec<u8> {
        let Self { magic, format, salt } = self;
        let mut bytes =
            [&magic[..], &format.0.to_le_bytes(), &GROUP.to_le_bytes(), &salt.to_le_bytes()]
                .concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }
}

impl BlockFile {
    /// Writes the header of an empty file.
    pub(super) fn start(
        file: Box<dyn DiskFile>,
        path: PathBuf,
        header: Header,
    ) -> Result<Self, StorageError> {
        let mut started = Self {
            file,
            path,
            salt: header.salt,
            format: header.format,
            offset: FILE_HEADER as u64,
        };
        started.write_at(0, &header.encode())?;
        Ok(started)
    }

    pub(super) fn open(
        disk: &dyn Disk,
        name: &str,
        magic: &'static [u8; 8],
    ) -> Result<Self, StorageError> {
        let path = disk.path_of(name);
        let file = match disk.open(name) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                return Err(StorageError::Damaged { path, problem: "it is missing".into() });
            }
            file => file.map_err(failed(disk, name))?,
        };
        let mut opened =
            Self { file, path, salt: 0, format: Format::V1, offset: FILE_HEADER as u64 };
        let header = opened
            .read_at(0, FILE_HEADER)?
            .ok_or_else(|| opened.damaged("its header is cut short"))?;
        opened.salt = u64::from_le_bytes(field(&header, 12));
        opened.format = Format(u16::from_le_bytes(field(&header, 8)));
        let Self { format, salt, .. } = opened;
        let is_intact = crc32fast::hash(&header[..20]).to_le_bytes() == header[20..];
        if is_intact && format > Format::LATEST {
            Err(StorageError::Format { path: opened.path, found: format })
        } else if format.is_known() && header == (Header { magic, format, salt }).encode() {
            Ok(opened)
        } else {
            Err(opened.damaged("its header is not as it was written"))
        }
    }

    pub(super) fn damaged(&self, problem: impl ToString) -> StorageError {
        StorageError::Damaged { path: self.path.clone(), problem: problem.to_string() }
    }

    fn failed(&self, error: std::io::Error) -> StorageError {
        StorageError::Io { path: self.path.clone(), error }
    }

    fn size(&self) -> Result<u64, StorageError> {
        self.file.size().map_err(|error| self.failed(error))
    }

    /// Makes `buffer` the `len` bytes at `offset`. Returns false if the file ends first.
    fn read_into(
        &self,
        offset: u64,
        len: usize,
        buffer: &mut Vec<u8>,
    ) -> Result<bool, StorageError> {
        if offset + len as u64 > self.size()? {
            return Ok(false);
        }
        buffer.resize(len, 0);
        self.file.read_at(offset, buffer).map_err(|error| self.failed(error))?;
        Ok(true)
    }

    /// `None` if the file ends first.
    fn read_at(&self, offset: u64, len: usize) -> Result<Option<Vec<u8>>, StorageError> {
        let mut bytes = Vec::new();
        Ok(self.read_into(offset, len, &mut bytes)?.then_some(bytes))
    }

    /// Writes some bytes of the file over themselves, so that the next sync takes them to the disk.
    pub(super) fn rewrite(&mut self, range: Range<u64>) -> Result<(), StorageError> {
        let bytes = self.read_at(range.start, (range.end - range.start) as usize)?;
        self.write_at(range.start, &bytes.ok_or_else(|| self.bad_block())?)
    }

    pub(super) fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<(), StorageError> {
        self.file.write_at(offset, bytes).map_err(|error| self.failed(error))
    }

    /// Grows the file with zeros to `size`.
    pub(super) fn grow(&mut self, size: u64, fill: Fill) -> Result<(), StorageError> {
        let grown = match fill {
            Fill::Written => self.file.fill_to(size),
            Fill::Allocated => self.file.allocate(size),
        };
        grown.map_err(|error| self.failed(error))
    }

    pub(super) fn sync(&mut self) -> Result<(), StorageError> {
        self.file.sync().map_err(|error| self.failed(error))
    }

    fn header_checksum(&self, offset: u64, header: &[u8]) -> [u8; 4] {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&self.salt.to_le_bytes());
        hasher.update(&offset.to_le_bytes());
        hasher.update(&header[..12]);
        hasher.finalize().to_le_bytes()
    }

    fn kind_of(&self, offset: u64, header: &[u8]) -> Option<Kind> {
        let kind = [Kind::Data, Kind::Stop, Kind::Next]
            .into_iter()
            .find(|kind| kind.mark() == header[..4])?;
        (self.header_checksum(offset, header) == header[12..]).then_some(kind)
    }

    fn put(&mut self, kind: Kind, block: &mut [u8]) -> Result<(), StorageError> {
        let (header, payload) = block.split_at_mut(BLOCK_HEADER);
        header[..4].copy_from_slice(&kind.mark());
        header[4..8].copy_from_slice(&(payload.len() as u32).to_le_bytes());
        header[8..12].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
        let checksum = self.header_checksum(self.offset, header);
        header[12..].copy_from_slice(&checksum);
        self.write_at(self.offset, block)
    }

    /// Writes a block of data and moves past it. `block` starts with room for its header.
    pub(super) fn append(&mut self, block: &mut [u8]) -> Result<(), StorageError> {
        self.put(Kind::Data, block)?;
        self.offset += block.len() as u64;
        Ok(())
    }

    /// Marks the end, without moving: the next block of data overwrites the mark.
    pub(super) fn mark(&mut self, kind: Kind) -> Result<(), StorageError> {
        self.put(kind, &mut [0; BLOCK_HEADER])
    }

    /// If a whole block of data is next, reads its payload and moves past it.
    pub(super) fn read_block(&mut self, payload: &mut Vec<u8>) -> Result<Found, StorageError> {
        let Some(header) = self.read_at(self.offset, BLOCK_HEADER)? else {
            return Ok(Found::End(None));
        };
        match self.kind_of(self.offset, &header) {
            Some(Kind::Data) => {}
            end => return Ok(Found::End(end)),
        }
        let len = u32::from_le_bytes(field(&header, 4)) as usize;
        let is_whole = self.read_into(self.offset + BLOCK_HEADER as u64, len, payload)?
            && crc32fast::hash(payload).to_le_bytes() == header[8..12];
        if !is_whole {
            return Ok(Found::End(None));
        }
        self.offset += (BLOCK_HEADER + len) as u64;
        Ok(Found::Data)
    }

    /// Hands each value to `visit`, and stays at the first thing that is not a whole block of data.
    pub(super) fn read_values<T: DeserializeOwned>(
        &mut self,
        mut visit: impl FnMut(T) -> Result<(), String>,
    ) -> Result<End, StorageError> {
        let mut payload = Vec::new();
        let mut last_block = self.offset;
        loop {
            let start = self.offset;
            if let Found::End(mark) = self.read_block(&mut payload)? {
                return Ok(End { mark, last_block });
            }
            last_block = start;
            prefault(payload.len());
            visit_values(&payload, &mut visit).map_err(|problem| {
                self.damaged(format!("the block at byte {start} makes no sense: {problem}"))
            })?;
        }
    }

    /// Whether any block header lies beyond the current position.
    pub(super) fn has_later_block(&self) -> Result<bool, StorageError> {
        const STRIDE: usize = 64 << 10;
        let size = self.size()?;
        for start in (self.offset + 1..size).step_by(STRIDE) {
            // The parts overlap, so that every header lies wholly in one.
            let len = (size - start).min((STRIDE + BLOCK_HEADER) as u64);
            let part = self.read_at(start, len as usize)?.unwrap_or_default();
            if (start..)
                .zip(part.windows(BLOCK_HEADER))
                .any(|(offset, header)| self.kind_of(offset, header).is_some())
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(super) fn bad_block(&self) -> StorageError {
        self.damaged(format!("the block at byte {} is not as it was written", self.offset))
    }
}

/// Where [`BlockFile::read_values`] stopped.
pub(super) struct End {
    /// `None` if what follows the data is no mark.
    pub(super) mark: Option<Kind>,
    /// Where the last block of data begins, or where the first would.
    pub(super) last_block: u64,
}

/// Hands each value of a block's payload to `visit`.
fn visit_values<T: DeserializeOwned>(
    payload: &[u8],
    visit: &mut impl FnMut(T) -> Result<(), String>,
) -> Result<(), String> {
    codec::decode_all(payload).try_for_each(|value| visit(value.map_err(|it| it.to_string())?))
}
