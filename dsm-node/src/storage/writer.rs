//! The task that writes: the log's groups as they come, and checkpoints as they fall due.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::checkpoint::{self, Target};
use super::reserve;
use super::state::{Storage, Writer};
use crate::disk::{failed, offload};
use crate::error::StorageError;

/// How often the writer looks whether a checkpoint is due, while the log fills no segment.
const CHECKPOINT_POLL: Duration = Duration::from_millis(50);
/// How often writers that wait for old pages to be freed look again.
const RELIEF_POLL: Duration = Duration::from_millis(10);
/// How often the disk is asked how much room it has.
const CAPACITY_POLL: Duration = Duration::from_millis(500);
/// A checkpoint that only gives space back comes no sooner than this after the one before.
const REST: Duration = Duration::from_secs(2);

impl Writer {
    /// Writes until the disk fails. `least` is the growth of the log that makes a checkpoint due.
    pub(crate) async fn run(self, least: u64) -> Result<Infallible, StorageError> {
        let Self { storage, segment, mut failures } = self;
        // This comes first, or on a full disk the log could take the space.
        let has_reserve = offload(&storage.disk, reserve::refill).await?;
        tokio::select! {
            biased;
            failure = storage.wal.write_out(&storage.disk, &*storage.entropy, segment) => failure,
            Some(failure) = failures.recv() => Err(failure),
            failure = watch_capacity(&storage) => failure,
            Err(failure) = complete_reserve(&storage), if !has_reserve => Err(failure),
            never = watch_peak(&storage) => match never {},
            never = write_checkpoints(&storage, least) => match never {},
            never = signal_relief(&storage) => match never {},
        }
    }
}

/// Counts the data at each segment, even while a checkpoint is being written. Otherwise data that was
/// written and deleted between two counts would keep its space.
async fn watch_peak(storage: &Storage) -> Infallible {
    let mut rolled = storage.wal.rolled.subscribe();
    loop {
        rolled.changed().await.ok();
        let data = lasting_bytes(storage);
        storage.space.lock().raise_peak(data);
    }
}

/// Looks at each segment whether a checkpoint is due. A timer alone would not do on a quick disk: between
/// two polls the log could take the room of the next checkpoint, and the disk would then fill for good.
async fn write_checkpoints(storage: &Arc<Storage>, least: u64) -> Infallible {
    let mut rolled = storage.wal.rolled.subscribe();
    let mut rested = Instant::now();
    loop {
        timeout(CHECKPOINT_POLL, rolled.changed()).await.ok();
        let _turn = storage.take_turn().await;
        storage.whole().await;
        let data = lasting_bytes(storage);
        storage.space.lock().raise_peak(data);
        let space = *storage.space.lock();
        let least =
            least.saturating_add(space.bulk_discount(storage.wal.bulk_segments_since_cut()));
        let least = least.max(space.worthwhile_log(page_bytes(storage)));
        let is_due =
            space.has_grown(storage.resident_bytes(), storage.wal.bytes_since_cut(), least)
                || (space.has_shrunk(data) && Instant::now() >= rested);
        if !is_due || !storage.can_checkpoint() {
            continue;
        }
        storage.space.lock().peak = data;
        match checkpoint::write(storage, Target::New).await {
            Ok(()) => rested = Instant::now() + REST,
            Err(error) => {
                storage.space.lock().raise_peak(space.peak);
                storage.report(error);
                sleep(checkpoint::RETRY_DELAY).await;
            }
        }
    }
}

/// The pages, cells, entries and jobs. Staged releases and gossip's logs come and go, and are left out.
fn lasting_bytes(storage: &Storage) -> u64 {
    let state = &storage.machine.lock().state;
    state.regions().map(|region| region.resident_bytes()).sum::<u64>()
        + storage.registers.lock().resident_bytes()
        + storage.replicas.lock().page_bytes()
}

/// The pages of log regions, which take as much room in a checkpoint as they do in memory.
fn page_bytes(storage: &Storage) -> u64 {
    storage.machine.lock().state.regions().map(|region| region.memory.resident_bytes()).sum()
}

/// Old pages are freed on other threads, which tell nobody.
async fn signal_relief(storage: &Storage) -> Infallible {
    loop {
        sleep(if storage.cloned.is_ongoing() { RELIEF_POLL } else { CHECKPOINT_POLL }).await;
        storage.relief.notify_waiters();
    }
}

async fn complete_reserve(storage: &Storage) -> Result<(), StorageError> {
    while !offload(&storage.disk, reserve::refill).await? {
        sleep(CAPACITY_POLL).await;
    }
    Ok(())
}

/// A file system may count a removed file's space as taken for a moment longer, so a fall in the
/// capacity counts only once it has been seen twice.
async fn watch_capacity(storage: &Storage) -> Result<Infallible, StorageError> {
    let mut last = storage.space.lock().capacity;
    loop {
        sleep(CAPACITY_POLL).await;
        let found =
            offload(&storage.disk, |disk| disk.capacity().map_err(failed(disk, ""))).await?;
        storage.space.lock().capacity = found.max(last);
        last = found;
    }
}
