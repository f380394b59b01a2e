//! Readers of a region of 256 pages, whose old copies may take 25.

use std::future::pending;
use std::ops::Range;

use dsm_consistency::gossip::{ProcessId, Replica, Update, Vector, Write};
use dsm_consistency::log::Operation;
use dsm_consistency::{Diff, Model, NodeId, PAGE_SIZE, Sequence};
use dsm_wire::raft::Applied;
use tokio::task::JoinHandle;

use super::*;
use crate::storage::tests::TestDisk;
use crate::storage::{IncomingReplica, IncomingSnapshot, Turn};
use crate::testing::{REGION, apply, call, create, open_session, store_word};

const PAGES: u64 = 256;
const BYTES: u64 = PAGES * PAGE_SIZE as u64;
const LONG: Duration = Duration::from_secs(1);

struct Scene {
    storage: Arc<Storage>,
    sequence: u64,
    _disk: TestDisk,
}

impl Scene {
    fn new(model: Model) -> Self {
        let disk = TestDisk::new();
        let storage = disk.start(true).unwrap();
        apply(&mut storage.machine.lock(), vec![open_session(), create(model, None)]);
        Self { storage, sequence: 1, _disk: disk }
    }

    fn of_a_log_region() -> Self {
        let mut scene = Self::new(Model::Sequential);
        scene.write(0..PAGES);
        scene
    }

    fn of_a_gossip_region() -> Self {
        let scene = Self::new(Model::Pram);
        let diff = Arc::new(Diff::single(0, vec![1; BYTES as usize].into()));
        let write = Write { process: ProcessId(1), sequence: Sequence(1), time: None, diff };
        let update = Update { origin: NodeId(2), number: 1, after: Vector::default(), write };
        scene.storage.replicas.lock().get_mut(REGION).apply(NodeId(1), Arc::new(update));
        scene
    }

    fn write(&mut self, pages: Range<u64>) {
        for page in pages {
            self.sequence += 1;
            let store = store_word(self.sequence, page * PAGE_SIZE as u64, self.sequence);
            apply(&mut self.storage.machine.lock(), vec![store]);
        }
    }

    fn clone_state(&self) -> impl Send + use<> {
        let machine = self.storage.machine.lock().clone();
        (machine, self.storage.replicas.lock().clone())
    }

    /// Starts a reader that has taken `read` bytes by its second tick. Its task ends if it is shed.
    async fn reader(&self, read: u64) -> JoinHandle<Result<(), Shed>> {
        let (reader, clone) = (Reader::new(&self.storage, BYTES), self.clone_state());
        let task = tokio::spawn(async move {
            let reading = async {
                sleep(TICK * 3 / 2).await;
                reader.advance(read as usize);
                pending().await
            };
            let ended = reader.supervise(|| None, reading).await;
            // A node frees a clone on another thread, which takes a while.
            sleep(TICK * 2).await;
            drop(clone);
            ended
        });
        sleep(TICK * 10).await;
        task
    }
}

async fn is_shed(reader: JoinHandle<Result<(), Shed>>) -> bool {
    sleep(LONG).await;
    reader.is_finished() && reader.await.unwrap().is_err()
}

#[tokio::test(start_paused = true)]
async fn a_stuck_reader_is_shed_when_a_snapshot_replaces_its_pages() {
    let scene = Scene::of_a_log_region();
    let reader = scene.reader(0).await;
    let incoming = IncomingSnapshot::start(&scene.storage);
    incoming.install(&scene.storage, Applied::default(), |_| {}).await.unwrap();
    assert!(is_shed(reader).await);
    assert_eq!(scene.storage.copies().bytes, 0);
}

#[tokio::test(start_paused = true)]
async fn a_stuck_reader_is_shed_when_a_peer_s_replica_replaces_its_pages() {
    let scene = Scene::of_a_gossip_region();
    let reader = scene.reader(0).await;
    let mut incoming = IncomingReplica::start(&scene.storage, REGION, Replica::default());
    for piece in Replica::default().into_pieces() {
        incoming.push(piece).await.unwrap();
    }
    incoming.install(&Turn::take(&scene.storage).await, NodeId(1)).await.unwrap();
    assert!(is_shed(reader).await);
    assert_eq!(scene.storage.copies().bytes, 0);
}

#[tokio::test(start_paused = true)]
async fn a_stuck_reader_is_shed_when_its_gossip_region_is_deleted() {
    let scene = Scene::of_a_gossip_region();
    let reader = scene.reader(0).await;
    {
        let mut machine = scene.storage.machine.lock();
        apply(&mut machine, vec![call(2, Operation::Delete { region: REGION })]);
        scene.storage.catalog_changed(&machine.state);
    }
    assert!(is_shed(reader).await);
    assert_eq!(scene.storage.copies().bytes, 0);
}

#[tokio::test(start_paused = true)]
async fn only_a_slow_reader_is_shed_when_a_checkpoint_passes_the_allowance() {
    let mut scene = Scene::of_a_log_region();
    let _checkpoint = scene.clone_state();
    scene.storage.space.lock().is_checkpointing = true;
    scene.write(0..15);
    let quick = scene.reader(BYTES / 2).await;
    let stuck = scene.reader(0).await;
    scene.write(15..30);
    assert!(is_shed(stuck).await);
    assert!(!is_shed(quick).await);
    assert!(!scene.storage.has_room());
}

#[tokio::test(start_paused = true)]
async fn a_quick_reader_is_not_shed_together_with_a_stuck_one() {
    let mut scene = Scene::of_a_log_region();
    let stuck = scene.reader(0).await;
    scene.write(0..20);
    let quick = scene.reader(BYTES / 2).await;
    scene.write(20..30);
    assert!(is_shed(stuck).await);
    assert!(!is_shed(quick).await);
}

#[tokio::test(start_paused = true)]
async fn writers_are_slowed_for_a_quick_reader_that_began_beside_another_s_copies() {
    let mut scene = Scene::of_a_log_region();
    let other = scene.clone_state();
    scene.write(0..15);
    let _quick = scene.reader(BYTES / 2).await;
    drop(other);
    sleep(TICK * 2).await;
    scene.write(0..20);
    sleep(TICK * 2).await;
    assert!(!scene.storage.has_room());
}
