//! The durable state: recovering it, and the bounds on what is on its way to the disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use dsm_consistency::log::StateMachine;
use dsm_consistency::{Format, NodeId};
use dsm_wire::Entropy;
use dsm_wire::raft::Applied;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};

use super::blocks::{Fill, Header};
use super::draft::{Draft, read_whole, write_whole};
use super::identity::CHECKPOINT;
use super::orphans::Orphans;
use super::pace::Usage;
use super::raft_log::{Machine, RaftLog};
use super::record::Saved;
use super::recovery::Recovered;
use super::registers::Registers;
use super::replicas::Replicas;
use super::reserve;
use super::segment::{Segment, SegmentId};
use super::space::Space;
use super::wal::Wal;
use crate::activity::Activity;
use crate::disk::{Bulky, Disk, failed};
use crate::error::StorageError;
use crate::tasks::until;

pub(super) const CHECKPOINT_MAGIC: &[u8; 8] = b"dsm-ckp\n";
/// Writers wait while this many segments' worth of records is queued for the disk.
const QUEUED_SEGMENTS: u64 = 2;
/// Old copies of pages may take this many segments' worth of memory, and a tenth of the data besides.
const COPIED_SEGMENTS: u64 = 4;

/// The bytes that a node holds only because some disk, link or peer has yet to catch up.
#[derive(Clone, Copy, Debug)]
pub struct Backlog {
    /// Records that are queued for the disk.
    pub unwritten: u64,
    /// All the gossip that was ever held back, and then queued for the disk with no wait for room.
    pub released: u64,
    /// Raft's log.
    pub log: u64,
    /// The logs of gossip regions.
    pub gossip: u64,
    /// Old pages that a checkpoint, a transfer or a backup still needs.
    pub copies: u64,
}

/// The durable state. The fields are locked in the order in which they stand.
pub(crate) struct Storage {
    /// Ahead of the disk, as openraft wants; it is told separately when entries are durable.
    pub(crate) log: Mutex<RaftLog>,
    /// See [`Storage::is_hollow`] before reading its pages.
    pub(crate) machine: Mutex<Machine>,
    /// Never ahead of the disk.
    pub(crate) registers: Mutex<Registers>,
    /// Never ahead of the disk.
    pub(crate) replicas: Mutex<Replicas>,
    pub(crate) wal: Wal,
    /// Signals that `log` has grown, or is committed further.
    pub(crate) advanced: Notify,
    /// Signals that the replicas of some region have been freed.
    pub(crate) freed: Notify,
    /// See [`Backlog::released`].
    pub(crate) released: AtomicU64,
    pub(super) disk: Arc<dyn Disk>,
    pub(super) entropy: Arc<dyn Entropy>,
    pub(super) space: Mutex<Space>,
    /// Held while a checkpoint is written, and while the state is unfit for one.
    checkpointing: tokio::sync::Mutex<()>,
    /// Goes on while a clone of some part of the state may keep old pages alive.
    pub(super) cloned: Activity,
    pub(super) orphans: Arc<Orphans>,
    /// Goes on while writers are held for a slow reader.
    pub(super) holding: Activity,
    pub(super) is_hollow: AtomicBool,
    /// Whether a gossip replica has lost its pages to an installation that has not ended.
    pub(super) has_hollow_replica: AtomicBool,
    /// Signals that writers may have room again, or that `machine` has its pages again.
    pub(super) relief: Notify,
    failures: mpsc::Sender<StorageError>,
}

/// What the task that does the writing needs; see `writer`.
pub(crate) struct Writer {
    pub(super) storage: Arc<Storage>,
    pub(super) segment: Segment,
    pub(super) failures: mpsc::Receiver<StorageError>,
}

impl Storage {
    /// Recovers what the disk holds. If `fresh`, the node has never been a member and starts empty.
    /// `log_bytes` bounds the applied entries that are kept in memory.
    pub(crate) fn open(
        disk: Arc<dyn Disk>,
        entropy: Arc<dyn Entropy>,
        me: NodeId,
        fresh: bool,
        log_bytes: usize,
    ) -> Result<(Arc<Self>, Writer), StorageError> {
        Draft::remove_all(&*disk)?;
        reserve::release(&*disk)?;
        if fresh {
            Segment::prepare(&*disk, SegmentId::default(), entropy.draw(), Fill::Written)?;
            let head = Saved::Head(SegmentId::default(), Applied::default());
            let header = Header::plain(CHECKPOINT_MAGIC, entropy.draw());
            write_whole(&*disk, CHECKPOINT, header, &head)?;
        }
        let mut state = Recovered::new(me, log_bytes);
        let checkpoint = read_whole(&*disk, CHECKPOINT, CHECKPOINT_MAGIC, |it| state.load(it))?;
        let first = state.first_segment;
        let (segment, replayed) = Segment::replay(&*disk, first, |record| state.replay(record))?;
        // The spare goes too, and the writer makes another.
        Segment::keep_only(&*disk, first..=segment.id)?;
        state.registers.forget_deleted(&state.machine.state);
        state.replicas.forget_deleted(&state.machine.state);

        let space = Space {
            capacity: disk.capacity().map_err(failed(&*disk, ""))?,
            segment: disk.segment_bytes(),
            checkpoint: checkpoint.bytes,
            cut_log: 0,
            peak: checkpoint.bytes,
            spooled: 0,
            is_checkpointing: false,
            refused_at: None,
        };
        let (failures, reported) = mpsc::channel(1);
        let storage = Arc::new(Self {
            log: state.log.into(),
            machine: state.machine.into(),
            registers: state.registers.into(),
            replicas: state.replicas.into(),
            wal: Wal::resume(replayed, segment.position()),
            advanced: Notify::new(),
            freed: Notify::new(),
            released: AtomicU64::new(0),
            disk,
            entropy,
            space: space.into(),
            checkpointing: Default::default(),
            cloned: Activity::default(),
            orphans: Arc::default(),
            holding: Activity::default(),
            is_hollow: false.into(),
            has_hollow_replica: false.into(),
            relief: Notify::new(),
            failures,
        });
        Ok((storage.clone(), Writer { storage, segment, failures: reported }))
    }

    /// Waits for the right to write a checkpoint. It never comes while a replica lacks its pages.
    pub(super) async fn take_turn(&self) -> tokio::sync::MutexGuard<'_, ()> {
        let turn = self.checkpointing.lock().await;
        if self.has_hollow_replica.load(Ordering::Relaxed) {
            std::future::pending().await
        }
        turn
    }

    /// Takes the error of work that the log did not depend on. The node stops, unless the disk was
    /// merely full.
    pub(crate) fn report(&self, error: StorageError) {
        match error {
            StorageError::Io { ref path, .. } if error.is_disk_full() => {
                tracing::warn!(?path, "the disk is full; free some space on it");
            }
            error => self.fail(error),
        }
    }

    /// Stops the node.
    pub(crate) fn fail(&self, error: StorageError) {
        self.failures.try_send(error).ok();
    }

    /// Has a value dropped off the serving thread, whenever that happens.
    pub(crate) fn bulky<T: Send + 'static>(&self, value: T) -> Bulky<T> {
        Bulky::new(value, &self.disk)
    }

    /// Frees the replicas of deleted regions, and hurries the record of the commit to disk.
    pub(crate) fn catalog_changed(&self, catalog: &StateMachine) {
        let registers = self.registers.lock().forget_deleted(catalog);
        let replicas = self.replicas.lock().forget_deleted(catalog);
        if !registers.is_empty() || !replicas.is_empty() {
            let orphans = self.orphans.clone();
            self.disk.offload(Box::new(move || {
                drop(registers);
                for replica in replicas {
                    let memory = replica.memory().clone();
                    drop(replica);
                    orphans.free(memory);
                }
            }));
            self.freed.notify_one();
        }
        self.wal.on_durable(|| {});
    }

    /// The memory that counts against the limit on resident bytes.
    pub(crate) fn resident_bytes(&self) -> u64 {
        let in_the_log = self.machine.lock().state.resident_bytes();
        in_the_log + self.bytes_outside_the_log()
    }

    /// The part of [`Storage::resident_bytes`] that quorum and gossip regions take.
    pub(crate) fn bytes_outside_the_log(&self) -> u64 {
        self.registers.lock().resident_bytes() + self.replicas.lock().resident_bytes()
    }

    /// See `Disk::segment_bytes`.
    pub(crate) fn segment_bytes(&self) -> u64 {
        self.disk.segment_bytes()
    }

    /// How many resident bytes the disk has room for.
    pub(crate) fn disk_limit(&self) -> u64 {
        self.space.lock().data_limit()
    }

    /// Whether the disk has room for a checkpoint, without which it only ever fills.
    pub(crate) fn can_checkpoint(&self) -> bool {
        let space = *self.space.lock();
        space.fits(self.resident_bytes(), self.wal.bytes_since_cut())
    }

    /// Whether the disk has lately had no room for a snapshot, or for a peer's gossip state.
    pub(crate) fn has_refused_a_state(&self) -> bool {
        self.space.lock().has_refused_lately()
    }

    /// The old pages that only clones of the state still hold.
    pub(crate) fn copies(&self) -> Usage {
        let in_the_log = self.machine.lock().state.copied_bytes();
        let bytes = in_the_log + self.replicas.lock().copied_bytes() + self.orphans.bytes();
        let allowed = COPIED_SEGMENTS * self.disk.segment_bytes() + self.resident_bytes() / 10;
        Usage { bytes, allowed }
    }

    pub(crate) fn backlog(&self) -> Backlog {
        let log = self.log.lock().approx_bytes() as u64;
        let gossip = self.replicas.lock().log_bytes();
        Backlog {
            unwritten: self.wal.queued_bytes() as u64,
            released: self.released.load(Ordering::Relaxed),
            log,
            gossip,
            copies: self.copies().bytes,
        }
    }

    fn has_room_for_copies(&self) -> bool {
        !self.cloned.is_ongoing() || !self.copies().is_over()
    }

    /// Waits until a page may be overwritten. A checkpoint frees old copies as it writes them, and any
    /// other reader that holds too many is shed.
    pub(crate) async fn room_for_copies(&self) {
        until(&self.relief, || self.has_room_for_copies()).await;
    }

    /// Whether more may be written. Everything that appends on behalf of a client or a peer asks first,
    /// so a slow disk slows its writers down, and no queue grows.
    pub(crate) fn has_room(&self) -> bool {
        let space = *self.space.lock();
        self.wal.queued_bytes() as u64 <= QUEUED_SEGMENTS * space.segment
            && !self.holding.is_ongoing()
            && !space.is_crowded(|| self.resident_bytes(), self.wal.bytes_since_cut())
            && self.has_room_for_copies()
    }

    /// Waits until [`Storage::has_room`].
    pub(crate) async fn room(&self) {
        loop {
            let written = self.wal.advanced.notified();
            let relieved = self.relief.notified();
            if self.has_room() {
                return;
            }
            tokio::select! {
                biased;
                () = written => {}
                () = relieved => {}
            }
        }
    }

    /// Whether the state machine's pages are away, being changed on another thread or replaced by a
    /// snapshot. All the rest of the machine may still be read.
    pub(crate) fn is_hollow(&self) -> bool {
        self.is_hollow.load(Ordering::Relaxed)
    }

    /// Waits until the state machine has its pages. It keeps them until the caller next waits.
    pub(crate) async fn whole(&self) {
        until(&self.relief, || !self.is_hollow()).await;
    }

    /// The format that the founders of a new cluster marked their directories with, for as long as
    /// the log lacks it. The leader takes no client's command meanwhile, so the cluster stays unused,
    /// and any later leader finds the same.
    pub(crate) fn founding_format(&self) -> Option<Format> {
        let state = &self.machine.lock().state;
        let marked = state.is_unused().then(|| self.wal.directory_format())?;
        (state.format() < marked).then_some(marked)
    }
}
