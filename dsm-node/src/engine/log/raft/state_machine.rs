//! openraft's view of the state machine.
//!
//! A snapshot is a clone of the live state, taken when a follower needs one. Keeping an old one would
//! hold a second copy of every page written since.

use std::io;
use std::sync::Arc;

use dsm_consistency::log::{Event, StateMachine};
use dsm_platform::memory::prefault;
use dsm_wire::raft::{Applied, Entry, Payload};
use futures::{Stream, TryStreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};

use super::convert::Convert;
use super::snapshot::{self, SnapshotData};
use super::types::Types;
use super::watchdog::Watchdog;
use crate::error::StorageError;
use crate::storage::{IncomingSnapshot, Machine, Storage, apply_aside, entry_bytes};

/// Other tasks get a turn after about this much has been applied.
const MAX_BYTES_IN_TURN: usize = 512 << 10;

/// Is told of each change to the state machine, before anything else can look at it.
pub(crate) trait Observer: Send + Sync {
    /// One entry has been applied.
    fn applied(&self, machine: &Machine, events: &mut Vec<Event>);

    /// The state has been replaced by a later one.
    fn replaced(&self, machine: &Machine);
}

#[derive(Clone)]
pub(crate) struct Applier {
    pub(super) storage: Arc<Storage>,
    pub(super) observer: Arc<dyn Observer>,
    pub(super) watchdog: Arc<Watchdog>,
}

impl Applier {
    fn is_heavy(&self, entry: &Entry) -> bool {
        match &entry.payload {
            Payload::Batch(batch) => self.storage.machine.lock().state.is_heavy(batch),
            Payload::Blank | Payload::Membership(_) => false,
        }
    }

    /// Tells the rest of the node what an entry did, and empties `events`.
    fn report(&self, machine: &Machine, events: &mut Vec<Event>) {
        let changes_catalog = |event: &Event| {
            matches!(event, Event::Created(_) | Event::Moved(_) | Event::Deleted(..))
        };
        if events.iter().any(changes_catalog) {
            self.storage.catalog_changed(&machine.state);
        }
        self.observer.applied(machine, events);
        events.clear();
    }

    async fn install(&self, data: SnapshotData, applied: Applied) -> Result<(), StorageError> {
        let incoming = match data {
            SnapshotData::Received(incoming) => incoming,
            // openraft's test suite hands a snapshot over with no network between.
            SnapshotData::Own(state) => {
                let mut incoming = IncomingSnapshot::start(&self.storage);
                for piece in &mut *snapshot::pieces(&self.storage, *state) {
                    incoming.push(piece).await?;
                }
                incoming
            }
        };
        let index = applied.last.map_or(0, |last| last.index.0);
        tracing::info!(index, "installing a snapshot from the leader");
        let on_replaced = |machine: &Machine| {
            self.storage.catalog_changed(&machine.state);
            self.observer.replaced(machine);
        };
        incoming.install(&self.storage, applied, on_replaced).await
    }
}

impl RaftSnapshotBuilder<Types> for Applier {
    type SnapshotData = SnapshotData;

    /// openraft wants one before each trim of the log, and looks only at how far it reaches. So this
    /// one is empty.
    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, SnapshotData>> {
        let meta = self.storage.machine.lock().applied.clone().theirs();
        Ok(openraft::Snapshot {
            meta,
            snapshot: SnapshotData::Own(Box::new(self.storage.bulky(StateMachine::default()))),
        })
    }
}

impl RaftStateMachine<Types> for Applier {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Self;

    async fn applied_state(
        &mut self,
    ) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        let meta = self.storage.machine.lock().applied.clone().theirs();
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut events = Vec::new();
        let mut bytes_in_turn = 0;
        while let Some((entry, responder)) = entries.try_next().await? {
            let entry = Entry::ours(entry);
            if bytes_in_turn >= MAX_BYTES_IN_TURN {
                bytes_in_turn = 0;
                tokio::task::yield_now().await;
            }
            let bytes = entry_bytes(&entry);
            bytes_in_turn += bytes;
            self.storage.room_for_copies().await;
            prefault(bytes);
            if self.is_heavy(&entry) {
                let report =
                    |machine: &Machine, events: &mut Vec<Event>| self.report(machine, events);
                let applied = apply_aside(&self.storage, entry, report);
                self.watchdog.wait_for_disk(applied).await.map_err(io::Error::other)?;
                // Those who wait for the whole machine get it before the next heavy entry does.
                tokio::task::yield_now().await;
            } else {
                let mut machine = self.storage.machine.lock();
                machine.apply(&entry, &mut events);
                self.report(&machine, &mut events);
            }
            if let Some(responder) = responder {
                responder.send(());
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMetaOf<Types>,
        data: SnapshotData,
    ) -> io::Result<()> {
        let applied = Applied::ours(meta.clone());
        let install = self.install(data, applied);
        if let Err(error) = self.watchdog.wait_for_disk(install).await {
            // The node stops on this error, which says more than Raft's would.
            self.storage.fail(error);
            std::future::pending::<()>().await;
        }
        Ok(())
    }

    async fn get_current_snapshot(
        &mut self,
    ) -> io::Result<Option<SnapshotOf<Types, SnapshotData>>> {
        let Machine { state, applied } = self.storage.machine.lock().clone();
        let has_applied = applied.last.is_some();
        let snapshot = SnapshotData::Own(Box::new(self.storage.bulky(state)));
        Ok(has_applied.then(|| openraft::Snapshot { meta: applied.theirs(), snapshot }))
    }
}
