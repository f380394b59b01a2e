//! Changes to the state machine that are too large for one turn of the serving thread.
//!
//! While such a change is made, the machine in the storage is *hollow*: it is as it was before, less its
//! pages, entries and jobs. So the catalog, on which the other engines depend, can be read throughout. Whoever needs
//! pages waits for `Storage::whole`. If the change fails or is dropped, the machine stays hollow, and
//! the node stops.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dsm_consistency::log::{Event, Piece, StateMachine};
use dsm_wire::raft::{Applied, Entry};

use super::checkpoint::{self, Target};
use super::raft_log::Machine;
use super::record::Saved;
use super::spool::Spool;
use super::state::{CHECKPOINT_MAGIC, Storage};
use crate::disk::offload;
use crate::error::StorageError;

/// Applies an entry on another thread. `on_applied` runs before anything else sees the new state.
pub(crate) async fn apply_aside(
    storage: &Storage,
    entry: Entry,
    on_applied: impl FnOnce(&Machine, &mut Vec<Event>),
) -> Result<(), StorageError> {
    let mut machine = storage.hollow_out();
    let apply = offload(&storage.disk, move |_| {
        let mut events = Vec::new();
        machine.apply(&entry, &mut events);
        Ok((machine, events))
    });
    let (machine, mut events) = apply.await?;
    // The events may be the last owners of a large diff.
    let _events = storage.bulky(events.clone());
    storage.fill(machine, |machine| on_applied(machine, &mut events));
    Ok(())
}

/// A leader's snapshot that has arrived in part or in whole. Its file is the start of a checkpoint.
pub(crate) struct IncomingSnapshot(Spool<Saved>);

impl IncomingSnapshot {
    pub(crate) fn start(storage: &Arc<Storage>) -> Self {
        Self(Spool::start(storage, CHECKPOINT_MAGIC))
    }

    pub(crate) async fn push(&mut self, piece: Piece) -> Result<(), StorageError> {
        self.0.push(&Saved::Piece(piece)).await
    }

    /// Waits until the disk has taken every piece.
    pub(crate) async fn flush(&mut self) -> Result<(), StorageError> {
        self.0.flush().await
    }

    /// Puts the snapshot in place of the state machine, durably. `on_replaced` runs before anything
    /// else sees the new state. After an error the node must stop.
    pub(crate) async fn install(
        mut self,
        storage: &Arc<Storage>,
        applied: Applied,
        on_replaced: impl FnOnce(&Machine),
    ) -> Result<(), StorageError> {
        // A checkpoint that is under way would keep the old pages alive.
        let _turn = storage.take_turn().await;
        storage.is_hollow.store(true, Relaxed);
        drop_pages(storage).await;
        let mut state = storage.bulky(StateMachine::default());
        let restore = |saved| match saved {
            Saved::Piece(piece) => state.restore(piece).map_err(|error| error.to_string()),
            Saved::Head(..) | Saved::Record(_) => Err("it holds more than pieces".into()),
        };
        self.0.read_back(restore, || async {}).await?;
        storage.fill(Machine { state: state.into_inner(), applied }, on_replaced);

        let mut draft = Some(self.0.into_draft().await?);
        checkpoint::insist(storage, || draft.take().map_or(Target::New, Target::After)).await
    }
}

async fn drop_pages(storage: &Storage) {
    let regions = storage.machine.lock().state.take_contents();
    for contents in regions {
        storage.orphans.free_in_turns(contents).await;
    }
}

impl Storage {
    /// Returns the whole machine. It is the only owner of its pages, and so copies none that it writes.
    pub(crate) fn hollow_out(&self) -> Machine {
        self.is_hollow.store(true, Relaxed);
        let mut machine = self.machine.lock();
        let whole = machine.clone();
        machine.state.take_contents();
        whole
    }

    /// Puts a whole machine in place of the hollow one. `then` runs before anything else sees it.
    pub(crate) fn fill(&self, new: Machine, then: impl FnOnce(&Machine)) {
        let mut machine = self.machine.lock();
        let _old = self.bulky(std::mem::replace(&mut *machine, new));
        self.is_hollow.store(false, Relaxed);
        then(&machine);
        self.relief.notify_waiters();
    }
}
