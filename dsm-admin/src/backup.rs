//! A backup as a file.
//!
//! ```text
//! header   "dsm-bak\n", format: u16, group: u16
//! record   length: u32, one encoded item, checksum: u32      (repeated; all little-endian)
//! ```
//!
//! Each checksum is the CRC-32 of the header and of every length and item up to it, so a record
//! that is missing, repeated or out of place is noticed like a flipped bit. The last item is
//! [`Item::End`], so a file that was cut between two records is noticed too.
//!
//! The format is that of the first item. So a backup that has only byte regions is of format 1, and every
//! release can restore it.

use std::io::{self, Read, Write};

use crc32fast::Hasher;
use dsm_consistency::{Format, Versioned};
use dsm_wire::backup::Item;
use dsm_wire::{GROUP, codec};

const MAGIC: [u8; 8] = *b"dsm-bak\n";
const HEADER_BYTES: u64 = (MAGIC.len() + 2 * size_of::<u16>()) as u64;
/// The length and the checksum around each item.
const RECORD_OVERHEAD_BYTES: u64 = 2 * size_of::<u32>() as u64;
const MIB: usize = 1 << 20;
/// The longest encoded item. The largest [`Item::Data`] is half as long.
const MAX_ITEM_BYTES: usize = 2 * MIB;

/// Why a backup cannot be read.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message is its description")]
pub enum ReadError {
    #[error(transparent)]
    Io(io::Error),
    #[error("it is not a backup; give a file that `dsm backup` wrote")]
    Foreign,
    #[error(
        "it has format {found}, and this release reads only up to {latest}; run the release that wrote it, or a later one", latest = Format::LATEST
    )]
    Format { found: Format },
    #[error("it breaks off after {good} good bytes; copy it again, or use another backup")]
    Truncated { good: u64 },
    #[error(
        "it is damaged after {good} good bytes: {problem}; copy it again, or use another backup"
    )]
    Damaged { good: u64, problem: &'static str },
}

/// Writes a backup. It is complete once [`Item::End`] has been written.
#[derive(Debug)]
pub struct Writer<W> {
    sink: W,
    checksum: Hasher,
    /// The format in the header, once that is written.
    format: Option<Format>,
}

impl<W: Write> Writer<W> {
    /// Writes nothing yet.
    pub fn new(sink: W) -> Self {
        Self { sink, checksum: Hasher::new(), format: None }
    }

    /// Writes one item, and before the first the header.
    pub fn write(&mut self, item: &Item) -> io::Result<()> {
        match self.format {
            None => self.write_header(item.format())?,
            Some(format) if item.format() <= format => {}
            Some(_) => return Err(io::Error::other("an item has a later format than its backup")),
        }
        self.write_record(&codec::encode(item))
    }

    fn write_header(&mut self, format: Format) -> io::Result<()> {
        self.format = Some(format);
        self.write_checksummed(
            &[&MAGIC[..], &format.0.to_le_bytes(), &GROUP.to_le_bytes()].concat(),
        )
    }

    fn write_record(&mut self, item: &[u8]) -> io::Result<()> {
        if item.len() > MAX_ITEM_BYTES {
            return Err(io::Error::other("an item is too long for a backup"));
        }
        self.write_checksummed(&(item.len() as u32).to_le_bytes())?;
        self.write_checksummed(item)?;
        self.sink.write_all(&self.checksum.clone().finalize().to_le_bytes())
    }

    fn write_checksummed(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.checksum.update(bytes);
        self.sink.write_all(bytes)
    }
}

/// Reads a backup. It checks the bytes, and leaves it to the caller whether the items make sense.
#[derive(Debug)]
pub struct Reader<R> {
    source: R,
    checksum: Hasher,
    /// The length of the header and of the records whose checksums have matched.
    good: u64,
}

impl<R: Read> Reader<R> {
    /// Reads the header.
    pub fn new(source: R) -> Result<Self, ReadError> {
        let mut reader = Self { source, checksum: Hasher::new(), good: 0 };
        match reader.read_checksummed() {
            Ok(MAGIC) => {}
            Err(ReadError::Io(error)) => return Err(ReadError::Io(error)),
            _ => return Err(ReadError::Foreign),
        }
        let format = Format(u16::from_le_bytes(reader.read_checksummed()?));
        let group = u16::from_le_bytes(reader.read_checksummed()?);
        if format > Format::LATEST {
            Err(ReadError::Format { found: format })
        } else if format.is_known() && group == GROUP {
            Ok(Self { good: HEADER_BYTES, ..reader })
        } else {
            Err(reader.damaged("its header is wrong"))
        }
    }

    /// How many bytes have been read and found good.
    pub fn position(&self) -> u64 {
        self.good
    }

    /// The next item. [`Item::End`] is returned only if the file ends there.
    pub fn read(&mut self) -> Result<Item, ReadError> {
        let length = u32::from_le_bytes(self.read_checksummed()?) as usize;
        if length > MAX_ITEM_BYTES {
            return Err(self.damaged("a record has an impossible length"));
        }
        let mut encoded = vec![0; length];
        self.read_exact(&mut encoded)?;
        self.checksum.update(&encoded);
        let mut stored_checksum = [0; 4];
        self.read_exact(&mut stored_checksum)?;
        if u32::from_le_bytes(stored_checksum) != self.checksum.clone().finalize() {
            return Err(self.damaged("a checksum does not match"));
        }
        let item = codec::decode(&encoded).map_err(|_| self.damaged("a record holds no item"))?;
        self.good += length as u64 + RECORD_OVERHEAD_BYTES;
        if item != Item::End {
            return Ok(item);
        }
        match self.read_exact(&mut [0]) {
            Ok(()) => Err(self.damaged("it goes on after its end")),
            Err(ReadError::Truncated { .. }) => Ok(item),
            Err(error) => Err(error),
        }
    }

    fn read_checksummed<const N: usize>(&mut self) -> Result<[u8; N], ReadError> {
        let mut bytes = [0; N];
        self.read_exact(&mut bytes)?;
        self.checksum.update(&bytes);
        Ok(bytes)
    }

    fn read_exact(&mut self, buffer: &mut [u8]) -> Result<(), ReadError> {
        self.source.read_exact(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => ReadError::Truncated { good: self.good },
            _ => ReadError::Io(error),
        })
    }

    fn damaged(&self, problem: &'static str) -> ReadError {
        ReadError::Damaged { good: self.good, problem }
    }
}

#[cfg(test)]
mod tests {
    use dsm_consistency::Run;
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn items() -> impl Strategy<Value = Vec<Item>> {
        let data = (any::<u64>(), vec(any::<u8>(), 0..40))
            .prop_map(|(offset, data)| Item::Data(Run { offset, data: data.into() }));
        vec(data, 0..5)
    }

    fn file_of(records: impl Iterator<Item = Vec<u8>>) -> Vec<u8> {
        let mut writer = Writer::new(Vec::new());
        writer.write_header(Format::V1).unwrap();
        for record in records {
            writer.write_record(&record).unwrap();
        }
        writer.write(&Item::End).unwrap();
        writer.sink
    }

    fn read_all(file: &[u8]) -> Result<Vec<Item>, ReadError> {
        let mut reader = Reader::new(file)?;
        let mut items = Vec::new();
        loop {
            match reader.read()? {
                Item::End => return Ok(items),
                item => items.push(item),
            }
        }
    }

    #[test]
    fn the_first_item_sets_the_format_and_no_later_one_may_pass_it() {
        let jobs = Item::Jobs(Vec::new());
        let mut writer = Writer::new(Vec::new());
        for item in [&Item::Format(Format::V2), &jobs] {
            writer.write(item).unwrap();
        }
        assert!(writer.sink.starts_with(b"dsm-bak\n\x02\0"));

        let mut writer = Writer::new(Vec::new());
        writer.write(&Item::Head { bytes: 0, last_token: Default::default() }).unwrap();
        assert!(writer.sink.starts_with(b"dsm-bak\n\x01\0") && writer.write(&jobs).is_err());
    }

    #[test]
    fn a_later_format_and_a_foreign_file_are_told_from_damage() {
        assert!(matches!(
            read_all(b"dsm-bak\n\x09\0\0\0"),
            Err(ReadError::Format { found: Format(9) })
        ));
        assert!(matches!(read_all(b"some other file"), Err(ReadError::Foreign)));
        let endless = b"dsm-bak\n\x01\0\0\0\xff\xff\xff\xff";
        assert!(matches!(read_all(endless), Err(ReadError::Damaged { good: 12, .. })));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn items_come_out_as_they_went_in(items in items()) {
            prop_assert_eq!(read_all(&file_of(items.iter().map(codec::encode))).unwrap(), items);
        }

        #[test]
        fn any_cut_flip_or_addition_is_noticed(items in items(), at: Index, flip in 1..=255u8) {
            let mut file = file_of(items.iter().map(codec::encode));
            let at = at.index(file.len());
            let is_cut = matches!(read_all(&file[..at]), Err(ReadError::Truncated { .. }));
            prop_assert_eq!(is_cut, at >= MAGIC.len());
            prop_assert!(read_all(&[&file[..], &[flip]].concat()).is_err());
            file[at] ^= flip;
            prop_assert!(read_all(&file).is_err());
        }

        #[test]
        fn any_record_gives_an_item_or_an_error(record in vec(prop_oneof![0..6u8, any::<u8>()], 0..24)) {
            match read_all(&file_of([record.clone()].into_iter())) {
                Ok(items) => prop_assert_eq!(items, [codec::decode::<Item>(&record).unwrap()]),
                Err(error) => prop_assert!(matches!(error, ReadError::Damaged { .. }), "{error}"),
            }
        }
    }
}
