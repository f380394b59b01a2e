use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::log::Command;
use dsm_consistency::{Model, NodeId, Refusal, RegionId, Registers};
use dsm_quorum::{CellId, Epoch, Query, QuorumSystem, Request, Store, Tag, Tagged};
use dsm_wire::{Failure, Reply, Role};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::*;
use crate::catalog::Catalog;
use crate::memory_limit::MemoryLimit;
use crate::storage::Storage;
use crate::storage::tests::TestDisk;
use crate::testing::{Answer, MOMENT, REGION, apply, create, open_session};

const STORED: Answer = Ok(Reply::Register(dsm_quorum::Reply::Stored));

fn layout(epoch: u64, replicas: &[u64]) -> Registers {
    Registers {
        cell: 8,
        replicas: replicas.iter().copied().map(NodeId).collect(),
        system: QuorumSystem::Majority { replicas: replicas.len() as u8 },
        epoch: Epoch(epoch),
    }
}

fn cell(counter: u64, value: &'static str) -> Vec<(CellId, Tagged)> {
    vec![(CellId(0), Tagged { tag: Tag { counter, ..Tag::default() }, value: value.into() })]
}

fn store(counter: u64, value: &'static str) -> Request {
    Request::Store(Store { cells: cell(counter, value) })
}

fn query(values: bool) -> Request {
    Request::Query(Query { cells: CellId(0)..CellId(1), values })
}

fn held(cells: Vec<(CellId, Tagged)>) -> Answer {
    Ok(Reply::Register(dsm_quorum::Reply::Held(cells)))
}

/// Node 1, with one region of which it is the only replica.
struct Replica {
    engine: Arc<QuorumEngine>,
    storage: Arc<Storage>,
    _disk: TestDisk,
}

impl Replica {
    fn start(memory_limit: u64, disk_stall: Duration) -> Self {
        let disk = TestDisk::new();
        let storage = disk.start_after(true, sleep(disk_stall)).unwrap();
        let created = create(Model::Abd, Some(layout(0, &[1])));
        apply(&mut storage.machine.lock(), vec![open_session(), created]);
        let memory = MemoryLimit::new(memory_limit, storage.clone(), Arc::default());
        let engine = QuorumEngine::new(
            storage.clone(),
            Catalog::new(Default::default(), storage.clone()),
            memory,
        );
        Self { engine: Arc::new(engine), storage, _disk: disk }
    }

    fn healthy() -> Self {
        Self::start(u64::MAX, Duration::ZERO)
    }

    fn send(&self, region: RegionId, epoch: u64, request: Request) -> oneshot::Receiver<Answer> {
        let (sender, answer) = oneshot::channel();
        self.engine.serve(region, Epoch(epoch), request, Role::Client, |it| drop(sender.send(it)));
        answer
    }

    async fn ask(&self, epoch: u64, request: Request) -> Answer {
        self.send(REGION, epoch, request).await.unwrap()
    }

    fn rounds(&self) -> Rounds {
        Rounds::new(NodeId(1), self.engine.clone(), Arc::default())
    }
}

#[tokio::test(start_paused = true)]
async fn a_store_is_neither_acknowledged_nor_seen_until_it_is_durable() {
    let replica = Replica::start(u64::MAX, Duration::from_secs(1));
    let mut stored = replica.send(REGION, 0, store(1, "new     "));
    assert!(timeout(MOMENT, &mut stored).await.is_err());
    assert_eq!(replica.ask(0, query(true)).await, held(vec![]));
    assert_eq!(stored.await.unwrap(), STORED);
    assert_eq!(replica.ask(0, query(true)).await, held(cell(1, "new     ")));
}

#[tokio::test(start_paused = true)]
async fn an_older_store_is_acknowledged_and_changes_nothing() {
    let replica = Replica::healthy();
    assert_eq!(replica.ask(0, store(2, "new     ")).await, STORED);
    assert_eq!(replica.ask(0, store(1, "old     ")).await, STORED);
    assert_eq!(replica.ask(0, query(true)).await, held(cell(2, "new     ")));
}

#[tokio::test(start_paused = true)]
async fn a_region_not_yet_heard_of_is_served_and_a_deleted_one_is_not() {
    let replica = Replica::healthy();
    assert_eq!(replica.ask(0, store(1, "short")).await, Err(Refusal::Malformed.into()));
    assert_eq!(replica.send(RegionId(2), 0, store(1, "short")).await.unwrap(), STORED);
    apply(&mut replica.storage.machine.lock(), vec![Command::Delete(REGION)]);
    assert_eq!(replica.ask(0, query(true)).await, Err(Refusal::RegionDeleted.into()));
}

#[tokio::test(start_paused = true)]
async fn at_the_memory_limit_a_write_is_refused_in_its_first_round_and_a_read_finishes() {
    let replica = Replica::start(1, Duration::ZERO);
    assert_eq!(replica.ask(0, query(false)).await, Err(Refusal::MemoryFull { limit: 1 }.into()));
    assert_eq!(replica.ask(0, query(true)).await, held(vec![]));
    assert_eq!(replica.ask(0, store(1, "put back")).await, STORED);
}

#[tokio::test(start_paused = true)]
async fn a_move_seals_the_old_epoch_and_keeps_its_values() {
    let replica = Replica::healthy();
    let under_way = replica.send(REGION, 0, store(1, "kept    "));
    let copied = replica.rounds().copy(REGION, &layout(0, &[1]), &layout(1, &[1])).await;
    assert_eq!((copied, under_way.await.unwrap()), (Some(()), STORED));
    assert_eq!(replica.ask(0, query(true)).await, Err(Failure::Moved(None)));
    assert_eq!(replica.ask(1, query(true)).await, held(cell(1, "kept    ")));
}

#[tokio::test(start_paused = true)]
async fn a_move_to_nodes_that_are_out_of_reach_seals_nothing() {
    let replica = Replica::healthy();
    assert_eq!(replica.rounds().copy(REGION, &layout(0, &[1]), &layout(1, &[1, 2, 3])).await, None);
    assert_eq!(replica.ask(0, store(1, "open    ")).await, STORED);
}
