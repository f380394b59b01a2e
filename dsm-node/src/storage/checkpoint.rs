//! Writing a checkpoint while the node serves.
//!
//! The log is cut, and the state is saved as of the cut. The state machine and the gossip replicas are
//! cloned when they reflect exactly the records before the cut: the machine when the cut is queued, and
//! the replicas when it is reached. A clone shares its pages with the live state, and lets go of each as
//! it is written. Registers need no clone. Their tags only rise, so replaying the log over any later
//! state of them comes to the same.

use std::iter::once;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::RegionId;
use dsm_consistency::gossip::Replica;
use dsm_quorum::{CellId, Store};
use tokio::sync::oneshot;

use super::blocks::Header;
use super::draft::Draft;
use super::identity::CHECKPOINT;
use super::raft_log::Machine;
use super::record::{Record, Saved};
use super::replicas::Replicas;
use super::segment::{Segment, SegmentId};
use super::state::{CHECKPOINT_MAGIC, Storage};
use crate::disk::offload;
use crate::error::StorageError;
use crate::tasks::until;

/// The pause before another attempt at a checkpoint that found the disk full.
pub(super) const RETRY_DELAY: Duration = Duration::from_secs(2);

/// What a checkpoint starts from.
pub(super) enum Target {
    /// A new file.
    New,
    /// A new file, with this replica in place of the region's own.
    With(RegionId, Replica),
    /// A draft that holds the state machine already.
    After(Draft),
}

/// The state as of a cut.
struct Cut {
    /// Where the log goes on.
    segment: SegmentId,
    machine: Machine,
    /// Raft's vote, and the entries that the machine does not reflect.
    raft: Vec<Record>,
    replicas: Replicas,
}

/// Writes a checkpoint on which some change depends. On a full disk it tries until there is room.
pub(super) async fn insist(
    storage: &Arc<Storage>,
    mut target: impl FnMut() -> Target,
) -> Result<(), StorageError> {
    loop {
        match write(storage, target()).await {
            Err(error) if error.is_disk_full() => storage.report(error),
            written => return written,
        }
        tokio::time::sleep(RETRY_DELAY).await;
        until(&storage.relief, || storage.can_checkpoint()).await;
    }
}

/// The caller has its `Storage::take_turn`.
pub(super) async fn write(storage: &Arc<Storage>, target: Target) -> Result<(), StorageError> {
    storage.whole().await;
    let _cloned = storage.cloned.begin();
    storage.space.lock().is_checkpointing = true;
    let written = cut_and_write(storage, target).await;
    let mut space = storage.space.lock();
    space.is_checkpointing = false;
    storage.relief.notify_waiters();
    space.checkpoint = written?;
    space.cut_log = 0;
    tracing::info!(bytes = space.checkpoint, "wrote a checkpoint");
    Ok(())
}

/// Returns the checkpoint's size.
async fn cut_and_write(storage: &Arc<Storage>, target: Target) -> Result<u64, StorageError> {
    let Cut { segment, machine, raft, mut replicas } = cut(storage).await;
    let live = storage.clone();
    let header = Header::plain(CHECKPOINT_MAGIC, storage.entropy.draw());
    let write = offload(&storage.disk, move |disk| {
        let (draft, state) = match target {
            Target::New => (Draft::start(disk, CHECKPOINT, header)?, Some(machine.state)),
            Target::With(region, replica) => {
                *replicas.get_mut(region) = replica;
                (Draft::start(disk, CHECKPOINT, header)?, Some(machine.state))
            }
            Target::After(draft) => {
                drop(machine.state);
                (draft, None)
            }
        };
        let gossip = replicas.into_changes().map(|(region, change)| Record::Gossip(region, change));
        let records = raft.into_iter().chain(gossip).chain(registers(&live));
        let values = once(Saved::Head(segment, machine.applied))
            .chain(state.into_iter().flat_map(|state| state.into_pieces()).map(Saved::Piece))
            .chain(records.map(Saved::Record));
        draft.or_remove(disk, |draft| draft.finish(values))
    });
    let (draft, ()) = write.await?;
    // The registers of a region that was deleted meanwhile are missing, so the deletion must be durable.
    storage.wal.durable().await;
    let publish = offload(&storage.disk, move |disk| {
        let bytes = draft.publish(disk, CHECKPOINT)?.offset;
        Segment::keep_only(disk, segment..).map(|()| bytes)
    });
    publish.await
}

async fn cut(storage: &Arc<Storage>) -> Cut {
    let (sender, reached) = oneshot::channel();
    let (machine, raft) = {
        let log = storage.log.lock();
        let machine = storage.machine.lock().clone();
        let live = storage.clone();
        // A snapshot from the leader can bring a format that no record has had.
        let cut_log = storage.wal.cut(machine.state.format(), move |segment| {
            sender.send((segment, live.replicas.lock().clone())).ok();
        });
        storage.space.lock().cut_log += cut_log;
        let entries = log.range(machine.next_index()..u64::MAX).cloned().map(Record::Entry);
        let raft: Vec<Record> = log.vote.map(Record::Vote).into_iter().chain(entries).collect();
        (machine, raft)
    };
    let Ok((segment, replicas)) = reached.await else {
        // The write-ahead log has failed, and its error is the one to report.
        return std::future::pending().await;
    };
    Cut { segment, machine, raft, replicas }
}

/// Records that would rebuild the registers. They are locked for one page of cells at a time.
fn registers(storage: &Storage) -> impl Iterator<Item = Record> {
    let regions: Vec<_> = storage.registers.lock().regions().collect();
    regions.into_iter().flat_map(move |region| {
        let mut next = Some(CellId(0));
        let stores = std::iter::from_fn(move || {
            let page = storage.registers.lock().replica(region).scan(next?);
            next = page.next;
            Some(Record::Store(region, Store { cells: page.cells }))
        });
        let open_from = storage.registers.lock().replica(region).open_from();
        stores.chain([Record::Seal(region, open_from)])
    })
}
