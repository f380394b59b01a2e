//! Everything that a node keeps: one checkpoint, and the write-ahead log since.
//!
//! All state is in memory. Each engine appends a [`Record`] for each change, and all engines share
//! the syncs. A checkpoint writes the whole state as of one point in the log, after which the
//! segments before that point are removed. Recovery loads the checkpoint and replays the rest.
//!
//! So Raft's own snapshots and log trimming touch no file: they only bound the log in memory.

mod blocks;
mod decoders;
mod identity;
mod raft_log;
mod recovery;
mod registers;
mod replicas;
mod segment;
#[cfg(test)]
pub(crate) mod tests;
mod wal;

use std::convert::Infallible;
use std::sync::Arc;

pub use decoders::{decode_checkpoint, decode_log};
use dsm_consistency::log::{Piece, StateMachine};
use dsm_consistency::{LogIndex, NodeId, RegionId};
use dsm_wire::Entropy;
use dsm_wire::raft::{Applied, Entry, LogId, Vote};
pub(crate) use identity::Identity;
use parking_lot::Mutex;
pub(crate) use raft_log::{Machine, RaftLog, weight};
use recovery::Recovered;
pub(crate) use registers::Registers;
pub(crate) use replicas::{Change, Replicas};
use segment::{Segment, SegmentId};
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, mpsc, oneshot};
use wal::Wal;

use crate::disk::offload;
use crate::{Disk, StorageError};

const CHECKPOINT: &str = "checkpoint";
const CHECKPOINT_MAGIC: &[u8; 8] = b"dsm-ckp\n";

fn is_data_file(name: &str) -> bool {
    name == CHECKPOINT || SegmentId::parse(name).is_some()
}

/// One change to the durable state.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Record {
    Entry(Entry),
    /// The log is committed up to here. Nobody waits for this record; it lets a node that restarts
    /// with no leader know its catalog.
    Committed(LogId),
    Store(RegionId, dsm_quorum::Store),
    Vote(Vote),
    /// The entries from this index on are void.
    Truncate(LogIndex),
    Gossip(RegionId, Change),
    /// The epochs of a quorum region before this one are sealed.
    Seal(RegionId, dsm_quorum::Epoch),
}

/// One value of a checkpoint.
#[derive(Debug, Serialize, Deserialize)]
enum Saved {
    /// Where the write-ahead log goes on, and how far the pieces reflect Raft's log.
    Head(SegmentId, Applied),
    Piece(Piece),
    Record(Record),
}

/// The durable state. The fields are locked in the order in which they stand.
pub(crate) struct Storage {
    /// Ahead of the disk, as openraft wants; it is told separately when entries are durable.
    pub(crate) log: Mutex<RaftLog>,
    pub(crate) machine: Mutex<Machine>,
    /// Never ahead of the disk.
    pub(crate) registers: Mutex<Registers>,
    /// Never ahead of the disk.
    pub(crate) replicas: Mutex<Replicas>,
    pub(crate) wal: Wal,
    /// Signals that `log` has grown, or is committed further.
    pub(crate) advanced: Notify,
    checkpoints: mpsc::UnboundedSender<oneshot::Sender<()>>,
}

/// The part of the storage that does the writing.
pub(crate) struct Writer {
    storage: Arc<Storage>,
    disk: Arc<dyn Disk>,
    segment: Segment,
    checkpoint_bytes: u64,
    /// At most one waits, because Raft installs one snapshot at a time.
    requests: mpsc::UnboundedReceiver<oneshot::Sender<()>>,
}

impl Storage {
    /// Recovers what the disk holds. If `fresh`, the node has never been a member and starts empty.
    /// `log_bytes` bounds the applied entries that are kept in memory.
    pub(crate) fn open(
        disk: Arc<dyn Disk>,
        entropy: &dyn Entropy,
        me: NodeId,
        fresh: bool,
        log_bytes: usize,
    ) -> Result<(Arc<Self>, Writer), StorageError> {
        if fresh {
            Segment::prepare(&*disk, SegmentId::default(), entropy.draw())?;
            let head = Saved::Head(SegmentId::default(), Applied::default());
            blocks::write_whole(
                &*disk,
                CHECKPOINT,
                CHECKPOINT_MAGIC,
                entropy.draw(),
                std::iter::once(head),
            )?;
        }
        let mut state = Recovered::new(me, log_bytes);
        let checkpoint_bytes =
            blocks::read_whole(&*disk, CHECKPOINT, CHECKPOINT_MAGIC, |saved| state.load(saved))?;
        let first = state.first_segment;
        let (segment, replayed) = Segment::replay(&*disk, first, |record| state.replay(record))?;
        Segment::remove_before(&*disk, first)?;
        state.registers.forget_deleted(&state.machine.state);
        state.replicas.forget_deleted(&state.machine.state);

        let (checkpoints, requests) = mpsc::unbounded_channel();
        let storage = Arc::new(Self {
            log: state.log.into(),
            machine: state.machine.into(),
            registers: state.registers.into(),
            replicas: state.replicas.into(),
            wal: Wal::resume(replayed),
            advanced: Notify::new(),
            checkpoints,
        });
        Ok((storage.clone(), Writer { storage, disk, segment, checkpoint_bytes, requests }))
    }

    /// Waits for a checkpoint that begins after this call.
    pub(crate) async fn checkpoint(&self) -> std::io::Result<()> {
        let (sender, done) = oneshot::channel();
        self.checkpoints.send(sender).ok();
        done.await.map_err(|_| std::io::Error::other("the checkpoint was not written"))
    }

    /// Frees the replicas of deleted regions, and hurries the record of the commit to disk.
    pub(crate) fn catalog_changed(&self, catalog: &StateMachine) {
        self.registers.lock().forget_deleted(catalog);
        self.replicas.lock().forget_deleted(catalog);
        self.wal.then(|| {});
    }

    /// The memory that counts against the limit on resident bytes.
    pub(crate) fn resident_bytes(&self) -> u64 {
        self.machine.lock().state.resident_bytes()
            + self.registers.lock().resident_bytes()
            + self.replicas.lock().resident_bytes()
    }

    /// Writes a checkpoint, and returns its size.
    ///
    /// Each part of the state is copied at the moment when it reflects exactly the records before the
    /// cut: Raft's when the cut is queued, and the rest when it is reached. The copies share their
    /// pages with the live state, so serving goes on while they are written.
    async fn write_checkpoint(
        self: &Arc<Self>,
        disk: &Arc<dyn Disk>,
        salt: u64,
    ) -> Result<u64, StorageError> {
        let (sender, reached) = oneshot::channel();
        let (machine, raft) = {
            let (log, machine, this) = (self.log.lock(), self.machine.lock().clone(), self.clone());
            self.wal.cut(move |segment| {
                drop(sender.send((
                    segment,
                    this.registers.lock().clone(),
                    this.replicas.lock().clone(),
                )))
            });
            let entries = log.range(machine.next_index()..u64::MAX).cloned().map(Record::Entry);
            let raft: Vec<Record> = log.vote.map(Record::Vote).into_iter().chain(entries).collect();
            (machine, raft)
        };
        let Ok((segment, registers, replicas)) = reached.await else {
            return std::future::pending().await;
        };
        let write = offload(disk, move |disk| {
            let gossip =
                replicas.into_changes().map(|(region, change)| Record::Gossip(region, change));
            let values = std::iter::once(Saved::Head(segment, machine.applied))
                .chain(machine.state.into_pieces().map(Saved::Piece))
                .chain(
                    raft.into_iter().chain(registers.records()).chain(gossip).map(Saved::Record),
                );
            let bytes = blocks::write_whole(disk, CHECKPOINT, CHECKPOINT_MAGIC, salt, values)?;
            Segment::remove_before(disk, segment).map(|()| bytes)
        });
        write.await
    }
}

impl Writer {
    /// Writes the log and checkpoints until the disk fails.
    ///
    /// A checkpoint is due when the log has grown by `least`, or by the size of the last checkpoint
    /// if that is more. So once the state has stopped growing, however large it is, checkpoints at most
    /// double the bytes written.
    pub(crate) async fn run(
        self,
        entropy: &dyn Entropy,
        least: u64,
    ) -> Result<Infallible, StorageError> {
        let Self { storage, disk, segment, mut checkpoint_bytes, mut requests } = self;
        let checkpoints = async {
            loop {
                let asked =
                    tokio::time::timeout(std::time::Duration::from_millis(50), requests.recv())
                        .await
                        .ok()
                        .flatten();
                if asked.is_some() || storage.wal.bytes_since_cut() >= least.max(checkpoint_bytes) {
                    checkpoint_bytes = storage.write_checkpoint(&disk, entropy.draw()).await?;
                    tracing::info!(bytes = checkpoint_bytes, "wrote a checkpoint");
                    asked.map(|waiter| waiter.send(()));
                }
            }
        };
        tokio::select! {
            biased;
            failure = storage.wal.write_out(&disk, entropy, segment) => failure,
            failure = checkpoints => failure,
        }
    }
}
