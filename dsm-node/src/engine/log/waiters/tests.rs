use dsm_consistency::log::{ClaimState, Command, LockMode, Operation};
use dsm_consistency::{Model, Sequence};

use super::*;
use crate::streams::Streams;
use crate::testing::{self, REGION, SESSION, TestClient, call, create, open_session, store_word};

struct Scene {
    machine: Machine,
    waiters: Waiters,
    client: TestClient,
}

impl Scene {
    fn new() -> Self {
        let mut machine = Machine::default();
        testing::apply(&mut machine, vec![open_session(), create(Model::Linearizable, None)]);
        let client = TestClient::open(&Streams::default(), None);
        Self { machine, waiters: Waiters::default(), client }
    }

    fn wait(&mut self, condition: Condition) {
        self.waiters.add(&self.machine, condition, self.client.call());
    }

    fn apply(&mut self, commands: Vec<Command>) {
        for event in testing::apply(&mut self.machine, commands) {
            self.waiters.mark_dirty(&event);
        }
        self.waiters.wake(&self.machine);
    }
}

fn differs(offset: u64, value: u64) -> Condition {
    Condition::WordDiffers { region: REGION, offset, value }
}

fn acquire(sequence: u64) -> Command {
    let lock = "l".parse().unwrap();
    call(
        sequence,
        Operation::Acquire { region: REGION, lock, mode: LockMode::Exclusive, wait: true },
    )
}

fn claim(sequence: u64) -> Condition {
    let request_id = RequestId { session: SESSION, sequence: Sequence(sequence) };
    Condition::Claim { request_id, since: 0 }
}

#[tokio::test(start_paused = true)]
async fn a_condition_that_holds_already_is_answered_at_once() {
    let mut scene = Scene::new();
    scene.wait(differs(0, 5));
    assert_eq!(scene.client.answers().await, [Ok(Reply::Word(0))]);
}

#[tokio::test(start_paused = true)]
async fn a_wait_ends_when_any_byte_of_its_word_changes() {
    let mut scene = Scene::new();
    scene.wait(differs(8, 0));
    scene.apply(vec![store_word(2, 0, 1), store_word(3, 8, 0), store_word(4, 16, 1)]);
    assert_eq!(scene.client.answers().await, []);
    scene.apply(vec![store_word(5, 15, 1)]);
    assert_eq!(scene.client.answers().await, [Ok(Reply::Word(1 << 56))]);
}

#[tokio::test(start_paused = true)]
async fn an_answer_reflects_the_whole_entry() {
    let mut scene = Scene::new();
    scene.wait(differs(0, 0));
    scene.apply(vec![store_word(2, 0, 1), store_word(3, 0, 2)]);
    assert_eq!(scene.client.answers().await, [Ok(Reply::Word(2))]);
}

#[tokio::test(start_paused = true)]
async fn a_release_wakes_only_the_next_in_line_and_the_end_of_a_session_wakes_the_rest() {
    let mut scene = Scene::new();
    scene.apply(vec![acquire(2), acquire(3), acquire(4)]);
    scene.wait(claim(3));
    scene.wait(claim(4));
    scene.apply(vec![call(
        5,
        Operation::Release { claim: Sequence(2), changes: Default::default() },
    )]);
    let answers = scene.client.answers().await;
    assert!(matches!(answers[..], [Ok(Reply::Claim(ClaimState::Granted(_), _))]), "{answers:?}");
    scene.apply(vec![Command::Close { session: SESSION }]);
    let answers = scene.client.answers().await;
    assert!(matches!(answers[..], [Ok(Reply::Claim(ClaimState::Gone, _))]), "{answers:?}");
}

#[tokio::test(start_paused = true)]
async fn a_deletion_ends_the_waits_on_its_region() {
    let mut scene = Scene::new();
    scene.wait(differs(4096, 0));
    scene.apply(vec![Command::Delete(REGION)]);
    assert_eq!(scene.client.answers().await, [Err(Refusal::RegionDeleted.into())]);
}

#[tokio::test(start_paused = true)]
async fn a_wait_that_is_withdrawn_gets_no_answer_and_leaves_nothing() {
    let mut scene = Scene::new();
    for offset in [0, 8, 16] {
        scene.wait(differs(offset, 0));
    }
    let stream = scene.client.stream.id();
    scene.waiters.forget(stream, CallId(1));
    scene.apply(vec![store_word(2, 0, 1), store_word(3, 8, 2)]);
    assert_eq!(scene.client.answers().await, [Ok(Reply::Word(2))]);
    scene.waiters.forget_stream(stream);
    assert!(scene.waiters.waiting.is_empty() && scene.waiters.topics.is_empty());
}

#[tokio::test(start_paused = true)]
async fn waits_past_the_limit_are_refused() {
    let mut scene = Scene::new();
    for _ in 0..=MAX_WAITERS {
        scene.wait(differs(0, 0));
    }
    assert_eq!(scene.client.answers().await, [Err(Failure::Overloaded)]);
}

#[tokio::test(start_paused = true)]
async fn a_turn_is_bounded_and_a_busy_word_does_not_starve_the_waiters_behind_it() {
    let mut scene = Scene::new();
    for _ in 0..2 * TURN_STEPS {
        scene.wait(differs(0, 0));
    }
    scene.wait(differs(4096, 0));
    scene.apply(vec![store_word(2, 0, 0), store_word(3, 4096, 1)]);
    assert_eq!(scene.client.answers().await, []);
    for sequence in [4, 5] {
        scene.apply(vec![store_word(sequence, 0, 0)]);
    }
    assert_eq!(scene.client.answers().await, [Ok(Reply::Word(1))]);
}

#[tokio::test(start_paused = true)]
async fn past_the_limit_of_dirty_ranges_no_change_is_missed() {
    let mut scene = Scene::new();
    scene.wait(differs(4096, 0));
    let elsewhere = (2..).take(MAX_DIRTY).map(|sequence| store_word(sequence, 0, 1));
    scene.apply(elsewhere.chain([store_word(60_000, 4096, 7)]).collect());
    assert_eq!(scene.client.answers().await, [Ok(Reply::Word(7))]);
}

#[tokio::test(start_paused = true)]
async fn the_waits_of_a_stream_that_has_ended_are_withdrawn_in_turns() {
    let mut scene = Scene::new();
    for _ in 0..TURN_STEPS + 5 {
        scene.wait(differs(0, 0));
    }
    scene.waiters.forget_stream(scene.client.stream.id());
    assert_eq!(scene.waiters.waiting.len(), 5);
    scene.waiters.forget_ended();
    assert!(scene.waiters.waiting.is_empty() && scene.waiters.ended.is_empty());
}
