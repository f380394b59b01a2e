//! The decoders of the node's files as functions of bytes, for fuzzing and property tests.
//!
//! Checksums keep nearly all arbitrary bytes away from the decoders behind them. So each function
//! tries its input twice: as what follows a file's header, and as the payload of a sound block.

use std::io;

use dsm_consistency::NodeId;
use serde::de::DeserializeOwned;

use super::blocks::{BLOCK_HEADER, BlockFile, FILE_HEADER, Header};
use super::recovery::Recovered;
use crate::disk::DiskFile;
use crate::error::StorageError;

/// Replays bytes as a segment of the write-ahead log.
pub fn decode_log(bytes: &[u8]) -> Result<(), StorageError> {
    decode(bytes, Recovered::replay)
}

/// Loads bytes as a checkpoint. It holds the same pieces as a snapshot that is sent to a peer.
pub fn decode_checkpoint(bytes: &[u8]) -> Result<(), StorageError> {
    decode(bytes, Recovered::load)
}

fn decode<T: DeserializeOwned>(
    bytes: &[u8],
    visit: fn(&mut Recovered, T) -> Result<(), String>,
) -> Result<(), StorageError> {
    let read = |mut file: BlockFile| {
        let mut state = Recovered::new(NodeId(1), 4096);
        file.offset = FILE_HEADER as u64;
        file.read_values(|value| visit(&mut state, value))?;
        file.has_later_block().map(drop)
    };
    let empty = || {
        BlockFile::start(
            Box::new(InMemory::default()),
            "input".into(),
            Header::plain(b"dsm-any\n", 0),
        )
    };
    let (mut raw, mut sound) = (empty()?, empty()?);
    raw.write_at(FILE_HEADER as u64, bytes)?;
    sound.append(&mut [&[0; BLOCK_HEADER][..], bytes].concat())?;
    read(raw).and(read(sound))
}

#[derive(Debug, Default)]
struct InMemory(Vec<u8>);

impl DiskFile for InMemory {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        io::Read::read_exact(&mut self.0.get(offset as usize..).unwrap_or_default(), buffer)
    }

    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut cursor = io::Cursor::new(&mut self.0);
        cursor.set_position(offset);
        io::Write::write_all(&mut cursor, bytes)
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use dsm_consistency::gossip::{ProcessId, Update, Write};
    use dsm_consistency::log::{Batch, Call, Command, LockMode, Operation, Proposal, ProposalId};
    use dsm_consistency::*;
    use dsm_wire::codec;
    use dsm_wire::raft::{Entry, LogId, Payload};
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::storage::record::Saved;
    use crate::storage::{Change, Record};

    fn records() -> Vec<Record> {
        let (name, region): (Name, _) = ("r".parse().unwrap(), RegionId(1));
        let spec =
            RegionSpec { size: 8192, model: Model::Sequential, cached: true, registers: None };
        let operations = [
            Operation::Create { name: name.clone(), spec },
            Operation::Write { region, offset: 4090, data: "across pages".into(), fence: None },
            Operation::Acquire { region, lock: name.clone(), mode: LockMode::Shared, wait: true },
            Operation::Stage(Diff::single(0, "staged".into())),
        ];
        let call = |(sequence, operation)| {
            let request_id = RequestId { session: SessionId(1), sequence: Sequence(sequence) };
            Command::Call(Call { request_id, floor: Sequence(0), after: None, operation })
        };
        let commands = [Command::Open { label: name, timeout: Duration::from_secs(1) }]
            .into_iter()
            .chain((0..).zip(operations).map(call));
        let proposals = commands.map(|command| Proposal { id: ProposalId(0), command }).collect();
        let id = LogId { term: Term(1), index: LogIndex(0) };
        let write = Write {
            process: ProcessId(1),
            sequence: Sequence(1),
            time: Some(5),
            diff: Diff::single(3, "gossip".into()).into(),
        };
        vec![
            Record::Entry(Entry {
                id,
                payload: Payload::Batch(Arc::new(Batch { term: Term(1), proposals })),
            }),
            Record::Committed(id),
            Record::Gossip(
                RegionId(2),
                Change::Update(Arc::new(Update {
                    origin: NodeId(1),
                    number: 1,
                    after: Default::default(),
                    write,
                })),
            ),
        ]
    }

    fn log() -> Vec<u8> {
        records().iter().flat_map(codec::encode).collect()
    }

    /// Without its pages, which would take up nearly all of the bytes and of the changes to them.
    fn checkpoint() -> Vec<u8> {
        let mut state = Recovered::new(NodeId(1), 0);
        records().into_iter().for_each(|record| state.replay(record).unwrap());
        let gossip = state
            .replicas
            .into_changes()
            .map(|(region, change)| Saved::Record(Record::Gossip(region, change)));
        let values = state.machine.state.into_pieces().map(Saved::Piece).chain(gossip);
        values
            .map(|value| codec::encode(&value))
            .filter(|bytes| bytes.len() < PAGE_SIZE)
            .flatten()
            .collect()
    }

    #[test]
    fn a_binding_with_an_empty_change_is_called_damage() {
        let error = decode_checkpoint(b"\x01\x05\x7e\x01;\x00\x08\x01\x02\x02\x03").unwrap_err();
        assert!(error.to_string().contains("a change of no bytes"), "{error}");
    }

    #[test]
    fn a_gossip_update_that_ends_past_the_last_offset_is_called_damage() {
        let diff = Diff::single(u64::MAX, "past".into()).into();
        let write = Write { process: ProcessId(1), sequence: Sequence(1), time: None, diff };
        let update = Update { origin: NodeId(1), number: 1, after: Default::default(), write };
        let record = Record::Gossip(RegionId(1), Change::Update(Arc::new(update)));
        let error = decode_log(&codec::encode(&record)).unwrap_err();
        assert!(matches!(error, StorageError::Damaged { .. }), "{error}");
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn changed_bytes_are_read_or_called_damage(edits in vec((any::<prop::sample::Index>(), any::<u8>()), 0..4)) {
            for (mut bytes, decode) in [(log(), decode_log as fn(&[u8]) -> _), (checkpoint(), decode_checkpoint)] {
                edits.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
                match decode(&bytes) {
                    Err(error) => prop_assert!(!edits.is_empty() && matches!(error, StorageError::Damaged { .. }), "{error}"),
                    Ok(()) => prop_assert!(decode(&bytes[..bytes.len() - 1]).is_err() || !edits.is_empty()),
                }
            }
        }
    }
}
