//! A group of one node, with the real Raft and a real data directory.

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::lease::LEASE;
use dsm_consistency::log::{Command, Operation, Outcome, Proposal, ProposalId};
use dsm_consistency::{Format, Model, NodeId, Refusal};
use dsm_wire::{Clock, Failure, Founders, Host, ManualClock, Push, Reply, Response};
use tokio::time::sleep;

use super::*;
use crate::memory_limit::MemoryLimit;
use crate::storage::Storage;
use crate::storage::tests::TestDisk;
use crate::streams::Streams;
use crate::tasks::Tasks;
use crate::testing::{Answer, MOMENT, REGION, TestClient, call, create, open_session, store_word};
use crate::timeouts::Timeouts;

const DONE: Answer = Ok(Reply::Outcome(Outcome::Done));

struct Alone {
    log: Arc<LogGroup>,
    streams: Arc<Streams>,
    storage: Arc<Storage>,
    _disk: TestDisk,
}

impl Alone {
    /// It has no leader until it is admitted.
    async fn start(directory: Format) -> Self {
        let disk = TestDisk::new();
        let storage = disk.start(true).unwrap();
        storage.wal.handle_marked(directory);
        let clock = Arc::<ManualClock>::default();
        let streams = Arc::<Streams>::default();
        let log = LogGroup::start(Setup {
            revocations: Default::default(),
            id: NodeId(1),
            founders: Some(Founders([("n1".parse().unwrap(), NodeId(1))].into())),
            timeouts: Timeouts { heartbeat: Duration::from_millis(50) },
            limits: Default::default(),
            log_bytes: usize::MAX,
            host: Host { clock: Clock::Manual(clock.clone()), ..Host::real() },
            memory: MemoryLimit::new(u64::MAX, storage.clone(), Arc::default()),
            runs: disk.runs(&storage),
            storage: storage.clone(),
            streams: streams.clone(),
            peers: Arc::default(),
            meters: Arc::default(),
            tasks: Tasks::default(),
        });
        let log = Arc::new(log.await.unwrap());
        let running = log.clone();
        tokio::spawn(async move { running.run(|_| {}).await });
        tokio::spawn(async move {
            loop {
                sleep(MOMENT).await;
                clock.advance(MOMENT);
            }
        });
        Self { log, streams, storage, _disk: disk }
    }

    async fn with_region(model: Model) -> Self {
        let node = Self::start(Format::V1).await;
        node.log.leadership().handle_admission();
        node.log.leadership().watch().wait_for(|view| view.leader.is_some()).await.unwrap();
        sleep(LEASE * 2).await;
        for command in [open_session(), create(model, None)] {
            assert!(matches!(node.propose(command).answers().await[..], [Ok(_)]));
        }
        node
    }

    fn client(&self) -> TestClient {
        TestClient::open(&self.streams, Some(self.log.progress().feed().clone()))
    }

    fn propose(&self, command: Command) -> TestClient {
        let mut client = self.client();
        self.log.propose(command, client.call());
        client
    }

    fn read(&self, keep: Option<u64>) -> TestClient {
        let mut client = self.client();
        let read = Read::One { offset: 0, len: 8, keep };
        self.log.reads().serve(Query::Read(REGION, read), client.call());
        client
    }

    async fn word(&self) -> u64 {
        match &self.read(None).answers().await[..] {
            [Ok(Reply::Data { bytes, .. })] => u64::from_le_bytes(bytes[..].try_into().unwrap()),
            answers => panic!("{answers:?}"),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_leader_a_write_and_a_read_are_refused_at_once() {
    let node = Alone::start(Format::V1).await;
    assert_eq!(node.propose(open_session()).answers().await, [Err(Failure::NoLeader)]);
    assert_eq!(node.read(None).answers().await, [Err(Failure::NoLeader)]);
}

#[tokio::test(start_paused = true)]
async fn a_write_is_answered_after_its_position_and_a_retry_takes_no_effect() {
    let node = Alone::with_region(Model::Linearizable).await;
    let received = node.propose(store_word(2, 0, 7)).received().await;
    let reached = Response::Push(Push::Reached(node.log.progress().applied()));
    assert_eq!(received, [reached, Response::Reply(dsm_wire::CallId(1), DONE)]);
    for command in [store_word(3, 0, 8), store_word(2, 0, 7)] {
        assert_eq!(node.propose(command).answers().await, [DONE]);
    }
    assert_eq!(node.word().await, 8);
}

#[tokio::test(start_paused = true)]
async fn a_linearizable_write_takes_effect_only_once_a_cached_copy_is_gone() {
    let node = Alone::with_region(Model::Linearizable).await;
    let mut reader = node.read(Some(0));
    assert!(matches!(reader.pushes().await[..], [Push::Lease { .. }, Push::Fill { .. }]));
    let mut writer = node.propose(store_word(2, 0, 7));
    let [Push::Invalidate { serial: Some(serial), .. }] = reader.pushes().await[..] else {
        panic!("the page was not recalled");
    };
    assert_eq!((writer.answers().await, node.word().await), (vec![], 0));
    node.log.handle_invalidated(reader.stream.id(), serial);
    assert_eq!((writer.answers().await, node.word().await), (vec![DONE], 7));
}

#[tokio::test(start_paused = true)]
async fn a_sequential_write_waits_for_no_mirror_and_updates_it() {
    let node = Alone::with_region(Model::Sequential).await;
    let mut reader = node.read(Some(0));
    assert!(matches!(reader.pushes().await[..], [Push::Fill { .. }]));
    assert_eq!(node.propose(store_word(2, 0, 7)).answers().await, [DONE]);
    assert!(matches!(reader.pushes().await[..], [Push::Update { .. }]));
}

#[tokio::test(start_paused = true)]
async fn a_session_that_is_not_renewed_ends() {
    let node = Alone::with_region(Model::Sequential).await;
    sleep(Duration::from_secs(11)).await;
    let answers = node.propose(store_word(2, 0, 7)).answers().await;
    assert_eq!(answers, [Err(Refusal::SessionEnded.into())]);
}

#[tokio::test(start_paused = true)]
async fn a_new_group_takes_no_command_until_it_has_its_founders_format() {
    let node = Alone::start(Format::V2).await;
    node.log.leadership().handle_admission();
    node.log.leadership().watch().wait_for(|view| view.leader.is_some()).await.unwrap();
    assert_eq!(node.log.format(), Format::V1);
    assert_eq!(node.propose(open_session()).answers().await, [Err(Failure::NoLeader)]);
    node.log.progress().until(|| node.log.format() == Format::V2).await;
    assert!(matches!(node.propose(open_session()).answers().await[..], [Ok(_)]));
}

#[tokio::test(start_paused = true)]
async fn one_write_wakes_more_waiters_than_fit_in_a_turn() {
    let node = Alone::with_region(Model::Sequential).await;
    let mut client = node.client();
    for _ in 0..10_000 {
        node.log
            .wait(Condition::WordDiffers { region: REGION, offset: 0, value: 0 }, client.call());
    }
    node.propose(store_word(2, 0, 7));
    assert_eq!(client.answers().await, vec![Ok(Reply::Word(7)); 10_000]);
}

#[tokio::test(start_paused = true)]
async fn a_command_of_a_later_format_is_not_logged_until_the_cluster_has_that_format() {
    let node = Alone::with_region(Model::Sequential).await;
    let discard = call(2, Operation::Discard { region: REGION, offset: 0, len: 8 });
    let applied = node.log.progress().applied();
    let mut follower = node.client();
    let forwarded = vec![Proposal { id: ProposalId(1), command: discard.clone() }];
    node.log.handle_forward(forwarded, follower.call());
    for mut caller in [follower, node.propose(discard.clone())] {
        assert_eq!(caller.answers().await, [Err(Refusal::NeedsUpgrade(Format::V2).into())]);
    }
    assert_eq!(node.log.progress().applied(), applied);

    // This directory has no identity to mark.
    node.storage.wal.handle_marked(Format::V2);
    node.log.propose_own(Command::Upgrade(Format::V2));
    node.log.progress().until(|| node.log.format() == Format::V2).await;
    assert_eq!(node.propose(discard).answers().await, [DONE]);
}

#[tokio::test(start_paused = true)]
async fn a_wait_reads_no_page_while_the_state_machine_is_hollow() {
    let node = Alone::with_region(Model::Linearizable).await;
    assert_eq!(node.propose(store_word(2, 0, 7)).answers().await, [DONE]);
    let whole = node.storage.hollow_out();
    let [mut unchanged, mut changed] = [7, 8].map(|value| {
        let mut client = node.client();
        node.log.wait(Condition::WordDiffers { region: REGION, offset: 0, value }, client.call());
        client
    });
    assert_eq!((unchanged.answers().await, changed.answers().await), (vec![], vec![]));
    node.storage.fill(whole, |_| {});
    assert_eq!(changed.answers().await, [Ok(Reply::Word(7))]);
    assert_eq!(unchanged.answers().await, []);
}
