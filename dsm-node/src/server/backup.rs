//! Streaming a backup of every region of one group.
//!
//! The catalog and all log regions come from one snapshot, taken after a linearizable read. Quorum
//! and gossip regions follow one at a time, each as it is when its turn comes.
//!
//! A page that is overwritten before it is sent is kept twice. So a backup that is read much more slowly
//! than the cluster is written fails, as `storage::pace` decides.

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::log::StateMachine;
use dsm_consistency::{Engine, Format, Refusal, RegionInfo, Versioned};
use dsm_quorum::CellId;
use dsm_wire::backup::Item;
use dsm_wire::groups::Cut;
use dsm_wire::{Failure, Inbox, Outbox};

use crate::backup::items;
use crate::disk::Bulky;
use crate::node::Node;
use crate::storage::{Reader, Shed};

/// How much is encoded ahead of the network.
const MAX_UNSENT: usize = 1 << 20;
/// How long a leader, a quorum or a majority may be missing before the backup fails.
const MAX_OUTAGE: Duration = Duration::from_secs(10);
const RETRY_DELAY: Duration = Duration::from_millis(20);

struct Backup {
    node: Arc<Node>,
    outbox: Outbox,
}

/// The caller's release could not decode all of a backup.
#[derive(Debug, thiserror::Error)]
#[error(
    "the cluster has maps, queues, data groups or revoked certificates, which this `dsm` cannot back up; use a later release of it"
)]
pub(super) struct TooOld;

pub(super) async fn serve(node: Arc<Node>, outbox: Outbox) -> Result<(), TooOld> {
    let backup = Backup { node, outbox };
    let end = backup.send_latest().await.map(|()| Item::End);
    let state = &backup.node.storage().machine.lock().state;
    let needed = if state.directory().count() > 0 { Format::V2 } else { items::format_of(state) };
    if end.is_err() && needed > backup.outbox.format() {
        return Err(TooOld);
    }
    backup.outbox.send(&end);
    Ok(())
}

/// Serves this group's part of a backup of several. If the [`Cut`] fails, the stream just ends.
pub(super) async fn serve_part(node: Arc<Node>, inbox: Inbox<Cut>, outbox: Outbox) {
    let backup = Backup { node, outbox };
    let cut = tokio::time::timeout(backup.node.timeouts().dead_member(), backup.cut(inbox)).await;
    if let Ok(Some(snapshot)) = cut {
        backup.outbox.send(&Ok::<_, Failure>(Cut::Confirmed));
        backup.outbox.send(&backup.send_all(snapshot.into_inner()).await.map(|()| Item::End));
    }
}

/// Repeats an attempt until it succeeds, for at most [`MAX_OUTAGE`].
async fn retry<T, F: Future<Output = Option<T>>>(
    otherwise: Failure,
    attempt: impl Fn() -> F,
) -> Result<T, Failure> {
    let attempts = async {
        loop {
            match attempt().await {
                Some(done) => return done,
                None => tokio::time::sleep(RETRY_DELAY).await,
            }
        }
    };
    tokio::time::timeout(MAX_OUTAGE, attempts).await.map_err(|_| otherwise)
}

impl Backup {
    /// Returns the size of what it has sent.
    async fn send(&self, item: Item) -> Result<usize, Failure> {
        // A backup is never complete with something left out.
        if !self.outbox.can_carry(&item) {
            return Err(Refusal::NeedsUpgrade(item.format()).into());
        }
        let bytes = self.outbox.send(&Ok::<Item, Failure>(item));
        if self.outbox.room(MAX_UNSENT).await { Ok(bytes) } else { Err(Failure::Uncertain) }
    }

    /// Sends items that come from a clone of about `bytes` of the state.
    async fn send_clone(
        &self,
        bytes: u64,
        items: impl Iterator<Item = Item> + Send + 'static,
    ) -> Result<(), Failure> {
        let reader = Reader::new(self.node.storage(), bytes);
        let mut unsent = self.node.storage().bulky(items);
        let sending = async {
            for item in &mut *unsent {
                let taken = items::resident_bytes(&item) as usize;
                reader.advance(self.send(item).await?.max(taken));
                // Entries that are left out take time and fill no buffer, so sending need never wait.
                tokio::task::yield_now().await;
            }
            Ok(())
        };
        reader.supervise(|| None, sending).await.map_err(|Shed| Failure::TooSlow)?
    }

    /// Returns a clone of the state that was current from before [`Cut::Held`] was sent until after
    /// [`Cut::Confirm`] came. Holding the proposals only makes that likely, and the check makes it sure.
    async fn cut(&self, mut inbox: Inbox<Cut>) -> Option<Bulky<StateMachine>> {
        let log = self.node.log();
        let storage = self.node.storage();
        let hold = log.hold().await;
        storage.whole().await;
        let (index, snapshot) = {
            let machine = storage.machine.lock();
            (machine.index(), storage.bulky(machine.state.clone()))
        };
        self.outbox
            .send(&Ok::<_, Failure>(Cut::Held(snapshot.directory().groups_in_use().collect())));
        let confirmed = async {
            inbox.next().await.ok().filter(|message| *message == Cut::Confirm)?;
            log.read_index().confirm().await
        };
        // A client that has gone quiet must not keep the writes waiting.
        tokio::time::timeout(self.node.timeouts().request(), confirmed).await.ok()??;
        let is_current = log.progress().applied() == index;
        drop(hold);
        is_current.then_some(snapshot)
    }

    async fn send_latest(&self) -> Result<(), Failure> {
        retry(Failure::NoLeader, || self.node.log().read_index().confirm()).await?;
        self.node.storage().whole().await;
        let snapshot = self.node.storage().machine.lock().state.clone();
        // The caller has seen no data group, and so will ask for no other part.
        if snapshot.directory().count() > 0 {
            return Err(Failure::Behind);
        }
        self.send_all(snapshot).await
    }

    async fn send_all(&self, snapshot: StateMachine) -> Result<(), Failure> {
        for info in self.send_log(snapshot).await? {
            self.send(self.describe(&info)).await?;
            match info.spec.registers {
                Some(_) => self.send_registers(&info).await?,
                None => self.send_gossip_region(&info).await?,
            }
        }
        Ok(())
    }

    /// Sends the head and the log regions. Returns the other regions.
    async fn send_log(&self, snapshot: StateMachine) -> Result<Vec<RegionInfo>, Failure> {
        let (in_the_log, others): (Vec<_>, Vec<_>) = snapshot
            .catalog()
            .cloned()
            .partition(|info| Engine::of(info.spec.model) == Engine::Log);
        let bytes = snapshot.resident_bytes();
        let outside_the_log: u64 = others.iter().map(|info| self.bytes_outside_the_log(info)).sum();
        let head = items::head(
            items::format_of(&snapshot),
            bytes + outside_the_log,
            snapshot.last_token(),
            snapshot.revoked(),
        );
        let mut regions = Vec::new();
        for info in in_the_log {
            regions.push(items::of_log_region(&snapshot, snapshot.region(info.id)?));
        }
        drop(snapshot);
        self.send_clone(bytes, head.chain(regions.into_iter().flatten())).await?;
        Ok(others)
    }

    /// About how much data a quorum or a gossip region has.
    fn bytes_outside_the_log(&self, info: &RegionInfo) -> u64 {
        match &info.spec.registers {
            Some(registers) => {
                self.node.quorum().written_cells(info.id) * u64::from(registers.cell)
            }
            None => self.node.gossip().resident_bytes(info.id),
        }
    }

    fn describe(&self, info: &RegionInfo) -> Item {
        let view = self.node.log().leadership().view();
        items::describe(info, |id| Some(view.member(id)?.name.clone()))
    }

    async fn send_gossip_region(&self, info: &RegionInfo) -> Result<(), Failure> {
        let missing = Failure::NoQuorum(info.name.clone());
        let memory = retry(missing, || self.node.gossip().spread().snapshot(info.id)).await;
        // If the region has been deleted meanwhile, that is the better error.
        self.node.catalog().get(info.id)?;
        let memory = memory?;
        self.send_clone(memory.resident_bytes(), items::of_memory(info, memory)).await
    }

    async fn send_registers(&self, info: &RegionInfo) -> Result<(), Failure> {
        let mut next = Some(CellId(0));
        while let Some(from) = next {
            // The region is looked up for each attempt, because it may move or be deleted meanwhile.
            let read = || async {
                match self.node.catalog().get(info.id) {
                    Ok(RegionInfo { id, spec, .. }) => {
                        self.node.rounds().read(id, &spec.registers?, from).await.map(Ok)
                    }
                    Err(deleted) => Some(Err(deleted)),
                }
            };
            let page = retry(Failure::NoQuorum(info.name.clone()), read).await??;
            for item in items::of_cells(&page) {
                self.send(item).await?;
            }
            next = page.next;
        }
        Ok(())
    }
}
