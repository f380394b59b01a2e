//! Engines that gossip over streams in memory. The cluster has the voters 1, 2 and 3.

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::gossip::{ProcessId, RELAY_DELAY, Update, Vector, Write};
use dsm_consistency::{Diff, Model, NodeId, PAGE_SIZE, Refusal, Run, Sequence};
use dsm_wire::gossip::Request;
use dsm_wire::{Failure, Member, Push, Reply, Standing, View, watch};
use tokio::time::sleep;

use super::*;
use crate::catalog::Catalog;
use crate::memory_limit::MemoryLimit;
use crate::storage::Storage;
use crate::storage::tests::TestDisk;
use crate::streams::Streams;
use crate::tasks::Tasks;
use crate::testing::{Answer, REGION, TestClient, apply, create, open_session, pipe};
use crate::timeouts::Timeouts;

const DONE: Answer = Ok(Reply::Done);
const LOG_BYTES: u64 = 8 << 10;
const PAGE: u64 = PAGE_SIZE as u64;

struct Gossiper {
    id: NodeId,
    engine: Arc<GossipEngine>,
    streams: Arc<Streams>,
    storage: Arc<Storage>,
    view: watch::Sender<View>,
    _disk: TestDisk,
}

fn write(sequence: u64, offset: u64, data: &'static str) -> Request {
    let diff = Arc::new(Diff::single(offset, data.into()));
    let write = Write { process: ProcessId(1), sequence: Sequence(sequence), time: None, diff };
    Request::Write { write, sent_at: None }
}

impl Gossiper {
    fn start(id: u64, memory_limit: u64, disk_stall: Duration) -> Self {
        let member = |id| Member {
            id: NodeId(id),
            name: format!("n{id}").parse().unwrap(),
            address: None,
            voter: true,
            standing: Standing::Voter,
        };
        let view =
            watch::Sender::new(View { members: (1..=3).map(member).collect(), ..View::default() });
        let disk = TestDisk::new();
        let storage = disk.start_after(true, sleep(disk_stall)).unwrap();
        apply(&mut storage.machine.lock(), vec![open_session(), create(Model::Pram, None)]);
        let streams = Arc::<Streams>::default();
        let engine = GossipEngine::start(Setup {
            id: NodeId(id),
            timeouts: Timeouts { heartbeat: Duration::from_millis(50) },
            log_bytes: LOG_BYTES,
            view: view.subscribe(),
            storage: storage.clone(),
            catalog: Catalog::new(Default::default(), storage.clone()),
            memory: MemoryLimit::new(memory_limit, storage.clone(), Arc::default()),
            streams: streams.clone(),
            peers: Arc::default(),
            tasks: Tasks::default(),
        });
        Self { id: NodeId(id), engine: Arc::new(engine), streams, storage, view, _disk: disk }
    }

    fn healthy(id: u64) -> Self {
        Self::start(id, u64::MAX, Duration::ZERO)
    }

    fn connect(&self, other: &Self) {
        for (from, to) in [(self, other), (other, self)] {
            let (sender, receiver) = (from.id, to.engine.clone());
            let open_stream = move || {
                let (outbox, inbox) = pipe();
                let receiver = receiver.clone();
                tokio::spawn(async move { receiver.receive_from(sender, inbox).await });
                outbox
            };
            let outbound = from.engine.outbound(to.id, open_stream());
            let trimmer = from.engine.trimmer.clone();
            tokio::spawn(outbound.run(move |transfer| {
                let (trimmer, outbox) = (trimmer.clone(), open_stream());
                tokio::spawn(async move { transfer.send(&trimmer, outbox, async {}).await });
            }));
        }
    }

    fn send(&self, request: Request) -> TestClient {
        let mut client = TestClient::open(&self.streams, self.engine.feed(REGION));
        self.engine.serve(REGION, request, client.call());
        client
    }

    async fn ask(&self, request: Request) -> Vec<Answer> {
        self.send(request).answers().await
    }

    async fn text(&self) -> String {
        match &self.ask(Request::Read { offset: 0, len: 3, keep: false }).await[..] {
            [Ok(Reply::Data { bytes, .. })] => String::from_utf8(bytes.to_vec()).unwrap(),
            answers => panic!("{answers:?}"),
        }
    }

    fn applied(&self) -> Vector {
        self.engine.spread().position(REGION).unwrap().applied
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_is_neither_acknowledged_nor_seen_until_it_is_durable() {
    let stall = Duration::from_secs(1);
    let node = Gossiper::start(1, u64::MAX, stall);
    let mut first = node.send(write(1, 0, "new"));
    let mut retry = node.send(write(1, 0, "new"));
    assert_eq!((first.answers().await, retry.answers().await), (vec![], vec![]));
    assert_eq!(node.text().await, "\0\0\0");
    sleep(stall).await;
    assert_eq!((first.answers().await, retry.answers().await), (vec![DONE], vec![DONE]));
    assert_eq!((node.text().await, node.applied().get(node.id)), ("new".into(), 1));
}

#[tokio::test(start_paused = true)]
async fn writes_that_share_a_sync_share_the_memory_limit() {
    let limit = PAGE * 3 / 2;
    let node = Gossiper::start(1, limit, Duration::from_secs(1));
    assert_eq!(node.ask(write(1, 0, "one")).await, []);
    assert_eq!(node.ask(write(2, PAGE, "two")).await, [Err(Refusal::MemoryFull { limit }.into())]);
}

#[tokio::test(start_paused = true)]
async fn a_flush_waits_for_a_second_voter_whose_mirrors_get_the_write() {
    let [one, two] = [1, 2].map(Gossiper::healthy);
    let mut mirror = two.send(Request::Read { offset: 0, len: 3, keep: true });
    assert!(matches!(mirror.pushes().await[..], [Push::Fill { .. }]));
    assert_eq!(one.ask(write(1, 0, "new")).await, [DONE]);
    let mut flush = one.send(Request::Flush(one.applied()));
    assert_eq!(flush.answers().await, []);
    one.connect(&two);
    assert_eq!(flush.answers().await, [DONE]);
    let diff = Diff::single(0, "new".into());
    assert_eq!(mirror.pushes().await, [Push::Update { region: REGION, diff }]);
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_cut_off_takes_writes_until_its_log_is_full() {
    let node = Gossiper::healthy(1);
    let mut answers = Vec::new();
    for sequence in 1..=100 {
        answers.extend(node.ask(write(sequence, 0, "new")).await);
    }
    answers.dedup();
    assert_eq!(answers, [DONE, Err(Failure::Backlog)]);
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_is_behind_the_trimmed_log_gets_the_whole_state() {
    let [one, two, three] = [1, 2, 3].map(Gossiper::healthy);
    one.connect(&two);
    for sequence in 1..=100 {
        assert_eq!(one.ask(write(sequence, 0, "new")).await, [DONE]);
    }
    assert!(one.storage.replicas.lock().get(REGION).trimmed().get(one.id) > 0);
    one.connect(&three);
    sleep(RELAY_DELAY * 10).await;
    assert_eq!((three.text().await, three.applied()), ("new".into(), one.applied()));
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_leaving_sends_its_clients_away() {
    let node = Gossiper::healthy(1);
    node.view.send_modify(|view| view.members[0].standing = Standing::Leaving);
    let mut client = node.send(write(1, 0, "new"));
    assert_eq!(client.answers().await, [Err(Failure::Behind)]);
    assert!(!client.stream.room(usize::MAX).await, "the stream has ended");
}

#[tokio::test(start_paused = true)]
async fn other_tasks_run_between_large_updates_that_share_a_sync() {
    const UPDATES: u64 = 8;
    let (node, origin) = (Gossiper::healthy(1), NodeId(2));
    let word = |at: u64| Run { offset: at % 256 * PAGE + at / 256 * 16, data: "12345678".into() };
    let diff = Arc::new(Diff((0..1024).map(word).collect()));
    let regions = &node.engine.trimmer.regions;
    let mut due = Vec::new();
    for number in 1..=UPDATES {
        let sequence = Sequence(number);
        let write = Write { process: ProcessId(1), sequence, time: None, diff: diff.clone() };
        let update = Arc::new(Update { origin, number, after: Vector::default(), write });
        due.extend(regions.with(REGION, |_, it| it.hold_back.handle_update(update)));
    }
    regions.log_updates(REGION, due);
    while node.applied().get(origin) == 0 {
        tokio::task::yield_now().await;
    }
    assert!(node.applied().get(origin) < UPDATES);
    regions.sync().await.unwrap();
    assert_eq!(node.applied().get(origin), UPDATES);
}
