//! Streaming a backup of every region.
//!
//! The catalog and all log regions come from one snapshot, taken after a linearizable read. Quorum
//! and gossip regions follow one at a time, each as it is when its turn comes.

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::log::RegionState;
use dsm_consistency::{Engine, Memory, RegionInfo, Run, WriteBuffer};
use dsm_quorum::{CellId, QuorumSystem};
use dsm_wire::backup::{Item, Region};
use dsm_wire::{Failure, Outbox};

use crate::node::Node;

/// How much is encoded ahead of the network.
const QUEUE: usize = 1 << 20;
/// How long a leader, a quorum or a majority may be missing before the backup fails.
const PATIENCE: Duration = Duration::from_secs(10);

struct Backup {
    node: Arc<Node>,
    outbox: Outbox,
}

pub(super) async fn serve(node: Arc<Node>, outbox: Outbox) {
    let backup = Backup { node, outbox };
    let end = backup.send_all().await.map(|()| Item::End);
    backup.outbox.send(&end);
}

/// Repeats an attempt until it succeeds or patience runs out.
async fn patiently<T, F: Future<Output = Option<T>>>(
    otherwise: Failure,
    attempt: impl Fn() -> F,
) -> Result<T, Failure> {
    let attempts = async {
        loop {
            match attempt().await {
                Some(done) => return done,
                None => tokio::time::sleep(Duration::from_millis(20)).await,
            }
        }
    };
    tokio::time::timeout(PATIENCE, attempts).await.map_err(|_| otherwise)
}

impl Backup {
    async fn send(&self, item: Item) -> Result<(), Failure> {
        self.outbox.send(&Ok::<Item, Failure>(item));
        if self.outbox.room(QUEUE).await { Ok(()) } else { Err(Failure::Uncertain) }
    }

    async fn send_all(&self) -> Result<(), Failure> {
        let node = &self.node;
        patiently(Failure::NoLeader, || async { node.confirm_or_give_up().await.map(drop) })
            .await?;
        let snapshot = node.storage.machine.lock().state.clone();
        let gossip =
            |info: &RegionInfo| node.storage.replicas.lock().get(info.id).memory().resident_bytes();
        let cells = |info: &RegionInfo| {
            let cell =
                info.spec.registers.as_ref().map_or(0, |registers| u64::from(registers.cell));
            node.storage.registers.lock().replica(info.id).written() as u64 * cell
        };
        let bytes = snapshot.resident_bytes()
            + snapshot.catalog().map(|info| gossip(info) + cells(info)).sum::<u64>();
        self.send(Item::Head { bytes, last_token: snapshot.last_token() }).await?;
        for info in snapshot.catalog() {
            self.send(Item::Region(self.describe(info))).await?;
            match Engine::of(info.spec.model) {
                Engine::Log => self.send_log_region(snapshot.region(info.id)?).await?,
                Engine::Quorum => self.send_registers(info).await?,
                Engine::Gossip => {
                    let still_there =
                        || node.storage.machine.lock().state.region(info.id).map(drop);
                    let missing = Failure::NoQuorum(info.name.clone());
                    let memory = patiently(missing, || node.gossip_snapshot(info.id)).await;
                    still_there()?;
                    self.send_memory(info, &memory?).await?
                }
            }
        }
        Ok(())
    }

    fn describe(&self, RegionInfo { name, spec, .. }: &RegionInfo) -> Region {
        let view = self.node.view.borrow();
        let named = spec
            .registers
            .as_ref()
            .filter(|registers| !matches!(registers.system, QuorumSystem::Majority { .. }));
        let quorums = named.and_then(|registers| {
            let names = registers.replicas.iter().map(|&id| Some(view.member(id)?.name.clone()));
            Some((registers.system.clone(), names.collect::<Option<_>>()?))
        });
        let cell = spec.registers.as_ref().map(|registers| registers.cell);
        Region {
            name: name.clone(),
            size: spec.size,
            model: spec.model,
            cached: spec.cached,
            cell,
            quorums,
        }
    }

    async fn send_log_region(&self, region: &RegionState) -> Result<(), Failure> {
        if region.bindings().next().is_none() {
            return self.send_memory(&region.info, &region.memory).await;
        }
        for (lock, range) in region.bindings() {
            self.send(Item::Binding { lock: lock.clone(), range: range.clone() }).await?;
            self.send(Item::Data(Run { offset: range.start, data: region.memory.read(range) }))
                .await?;
        }
        Ok(())
    }

    async fn send_memory(&self, info: &RegionInfo, memory: &Memory) -> Result<(), Failure> {
        for extent in memory.extents() {
            self.send(Item::Data(Run {
                offset: extent.start,
                data: memory.read(extent.start..extent.end.min(info.spec.size)),
            }))
            .await?;
        }
        Ok(())
    }

    async fn send_registers(&self, info: &RegionInfo) -> Result<(), Failure> {
        let (region, missing) = (info.id, Failure::NoQuorum(info.name.clone()));
        // Looked up for each attempt, because the region may move, or be deleted, meanwhile.
        let layout = || {
            self.node
                .storage
                .machine
                .lock()
                .state
                .region(region)
                .map(|region| region.info.spec.registers.clone())
        };
        let mut next = Some(CellId(0));
        while let Some(from) = next {
            let gather = || async {
                match layout() {
                    Ok(layout) => self.node.gather(region, &layout?, from, false).await.map(Ok),
                    Err(deleted) => Some(Err(deleted)),
                }
            };
            let (page, mut joined) =
                (patiently(missing.clone(), gather).await??, WriteBuffer::default());
            page.cells.iter().for_each(|(cell, tagged)| {
                joined.write(cell.0 * tagged.value.len() as u64, &tagged.value)
            });
            for run in joined.into_diff().0 {
                self.send(Item::Data(run)).await?;
            }
            next = page.next;
        }
        Ok(())
    }
}
