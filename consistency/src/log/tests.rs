use std::time::Duration;

use super::*;
use crate::limits::{Limits, MAX_RELEASE};
use crate::*;

mod discards;
mod groups;
mod maps;
mod queues;
mod sizes;
mod transactions;

const REGION: RegionId = RegionId(1);
const PAGE: u64 = PAGE_SIZE as u64;
const A: SessionId = SessionId(1);
const B: SessionId = SessionId(2);
const C: SessionId = SessionId(3);

/// A state machine with one region and three sessions. [`Log::apply`] checks a snapshot after every
/// entry, so each test also shows that snapshots keep whatever it depends on.
struct Log {
    machine: StateMachine,
    timers: SessionTimers,
    now: Moment,
    index: u64,
}

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn add(amount: u64) -> Operation {
    Operation::Atomic {
        region: REGION,
        offset: 0,
        atomic: Atomic::FetchAdd(amount),
        changes: Changes::default(),
    }
}

fn changes(offset: u64, data: &'static str) -> Changes {
    Changes { staged: vec![], diff: Diff::single(offset, data.into()) }
}

fn call(session: SessionId, sequence: u64, operation: Operation) -> Call {
    Call {
        request_id: RequestId { session, sequence: Sequence(sequence) },
        floor: Sequence(0),
        after: None,
        operation,
    }
}

fn batch(commands: impl IntoIterator<Item = Command>) -> Batch {
    let proposal = |command| Proposal { id: ProposalId(0), command };
    Batch { term: Term(1), proposals: commands.into_iter().map(proposal).collect() }
}

fn calls(session: SessionId, first: u64, operations: impl IntoIterator<Item = Operation>) -> Batch {
    let command = |(sequence, operation)| Command::Call(call(session, sequence, operation));
    batch((first..).zip(operations).map(command))
}

fn acquire(lock: &str, mode: LockMode) -> Operation {
    Operation::Acquire { region: REGION, lock: name(lock), mode, wait: true }
}

impl Log {
    fn new(model: Model) -> Self {
        let mut log = Self {
            machine: StateMachine::default(),
            timers: SessionTimers::default(),
            now: Moment(0),
            index: 0,
        };
        for label in ["a", "b", "c"] {
            log.apply(Command::Open { label: name(label), timeout: Duration::from_secs(10) })
                .unwrap();
        }
        let spec = RegionSpec { size: 1 << 20, model, cached: true, registers: None };
        log.run(A, Operation::Create { name: name("r"), spec }).unwrap();
        log
    }

    fn apply(&mut self, command: Command) -> Answer {
        self.index += 1;
        let mut events = Vec::new();
        self.machine.apply(LogIndex(self.index), Term(1), &batch([command]), &mut events);
        events
            .iter()
            .for_each(|event| self.timers.handle_event(event, LogIndex(self.index), self.now));
        let mut restored = StateMachine::default();
        self.machine.clone().into_pieces().for_each(|piece| restored.restore(piece).unwrap());
        assert_eq!(restored, self.machine);
        let Some(Event::Answered(_, answer)) = events.pop() else { panic!("no answer") };
        answer
    }

    fn run(&mut self, session: SessionId, operation: Operation) -> Answer {
        self.apply(Command::Call(call(session, self.index, operation)))
    }

    fn claim(&mut self, session: SessionId, operation: Operation) -> RequestId {
        let request_id = RequestId { session, sequence: Sequence(self.index) };
        assert_eq!(self.run(session, operation), Ok(Outcome::Done));
        request_id
    }

    fn acquire(&mut self, session: SessionId, mode: LockMode) -> RequestId {
        self.claim(session, acquire("l", mode))
    }

    fn release(&mut self, request_id: RequestId, changes: Changes) -> Answer {
        self.run(request_id.session, Operation::Release { claim: request_id.sequence, changes })
    }

    fn grant(&self, request_id: RequestId, since: u64) -> Option<Grant> {
        match self.machine.claim_state(request_id, since)? {
            ClaimState::Granted(grant) => Some(grant),
            other => panic!("{other:?}"),
        }
    }

    fn bytes(&self, len: u64) -> bytes::Bytes {
        self.machine.region(REGION).unwrap().memory.read(0..len)
    }
}

#[test]
fn a_repeated_call_gets_its_first_result_until_confirmed_and_is_then_refused() {
    let mut log = Log::new(Model::Linearizable);
    let first = Command::Call(call(B, 1, add(1)));
    for _ in 0..2 {
        assert_eq!(log.apply(first.clone()), Ok(Outcome::Word { before: 0, stored: true }));
    }
    log.apply(Command::Renew { session: B, floor: Sequence(2) }).unwrap();
    assert_eq!(log.apply(first), Err(Refusal::Abandoned));
    assert_eq!(log.bytes(1), "\x01");
}

#[test]
fn a_batch_is_void_in_another_term() {
    let (mut log, mut events) = (Log::new(Model::Linearizable), Vec::new());
    let proposals =
        vec![Proposal { id: ProposalId(7), command: Command::Call(call(B, 1, add(1))) }];
    log.machine.apply(LogIndex(9), Term(2), &Batch { term: Term(1), proposals }, &mut events);
    assert_eq!((events, log.bytes(1)), (vec![Event::Voided(ProposalId(7))], "\0".into()));
}

#[test]
fn a_pipelined_write_waits_for_its_predecessor_and_fails_with_it() {
    let mut log = Log::new(Model::Sequential);
    let second = Command::Call(Call { after: Some(Sequence(1)), ..call(B, 2, add(1)) });
    assert_eq!(log.apply(second.clone()), Err(Refusal::OutOfOrder));
    let past_the_end =
        Operation::Write { region: REGION, offset: 1 << 20, data: "x".into(), fence: None };
    assert!(log.apply(Command::Call(call(B, 1, past_the_end))).is_err());
    assert_eq!(log.apply(second), Err(Refusal::PredecessorFailed));
}

#[test]
fn store_conditional_fails_after_a_write_of_the_same_value() {
    let mut log = Log::new(Model::Linearizable);
    for (interfere, stored) in [(true, false), (false, true)] {
        let version = log.machine.region(REGION).unwrap().memory.version(0);
        if interfere {
            log.run(B, add(0)).unwrap();
        }
        let atomic = Atomic::StoreConditional { version, new: 5 };
        let answer = log.run(
            A,
            Operation::Atomic { region: REGION, offset: 0, atomic, changes: Changes::default() },
        );
        assert_eq!(answer, Ok(Outcome::Word { before: 0, stored }));
    }
}

#[test]
fn locks_are_granted_in_order_and_readers_do_not_overtake_a_writer() {
    let mut log = Log::new(Model::Release);
    let reader = log.acquire(A, LockMode::Shared);
    let writer = log.acquire(B, LockMode::Exclusive);
    let late = [log.acquire(C, LockMode::Shared), log.acquire(A, LockMode::Shared)];
    let first = log.grant(reader, 0).unwrap().token;
    assert!(log.grant(writer, 0).is_none() && log.grant(late[0], 0).is_none());
    log.release(reader, Changes::default()).unwrap();
    let second = log.grant(writer, 0).unwrap().token;
    assert!(log.grant(late[0], 0).is_none());
    log.release(writer, Changes::default()).unwrap();
    let tokens = late.map(|request_id| log.grant(request_id, 0).unwrap().token);
    assert!(first < second && second < tokens[0] && tokens[0] < tokens[1]);
}

#[test]
fn a_cancel_that_arrives_first_voids_the_acquire() {
    let mut log = Log::new(Model::Release);
    log.apply(Command::Call(call(B, 2, Operation::Cancel { claims: vec![Sequence(1)] }))).unwrap();
    let acquire = acquire("l", LockMode::Exclusive);
    assert_eq!(log.apply(Command::Call(call(B, 1, acquire))), Err(Refusal::Abandoned));
    assert_eq!(log.machine.locks(REGION, None).unwrap().count(), 0);
}

#[test]
fn a_stale_holders_writes_are_refused_whole() {
    let mut log = Log::new(Model::Release);
    let stale = log.acquire(A, LockMode::Exclusive);
    let staged = log.claim(A, Operation::Stage(changes(0, "ab").diff));
    log.run(A, Operation::Cancel { claims: vec![stale.sequence] }).unwrap();
    log.acquire(A, LockMode::Exclusive);
    assert_eq!(
        log.release(stale, Changes { staged: vec![staged.sequence], ..changes(2, "cd") }),
        Err(Refusal::LockLost)
    );
    assert_eq!((log.bytes(4), log.machine.resident_bytes()), ("\0\0\0\0".into(), 0));
}

#[test]
fn an_acquire_only_queues_if_a_waiter_must_have_its_turn_first() {
    use LockMode::{Exclusive, Shared};
    let mut log = Log::new(Model::Linearizable);
    let only_queues = |log: &Log, mode, wait| {
        let acquire = Operation::Acquire { region: REGION, lock: name("l"), mode, wait };
        log.machine.would_only_queue(&acquire)
    };
    assert!(!only_queues(&log, Exclusive, true));
    log.acquire(A, Exclusive);
    assert!(!only_queues(&log, Exclusive, true), "it would be next");
    log.acquire(B, Shared);
    assert!(only_queues(&log, Exclusive, true));
    assert!(!only_queues(&log, Shared, true), "it would be granted with the other reader");
    assert!(!only_queues(&log, Exclusive, false), "its caller waits to be refused");
}

#[test]
fn a_fenced_write_needs_the_lock() {
    let mut log = Log::new(Model::Linearizable);
    let held = log.acquire(A, LockMode::Exclusive);
    let write = |data: &'static str| Operation::Write {
        region: REGION,
        offset: 0,
        data: data.into(),
        fence: Some(held.sequence),
    };
    log.run(A, write("1")).unwrap();
    log.release(held, Changes::default()).unwrap();
    assert_eq!((log.run(A, write("2")), log.bytes(1)), (Err(Refusal::LockLost), "1".into()));
}

#[test]
fn an_expiry_is_void_once_the_session_has_been_renewed() {
    let mut log = Log::new(Model::Release);
    let held = log.acquire(A, LockMode::Exclusive);
    let stale = log.timers.poll_due(Moment(0) + Duration::from_secs(10), Moment(0));
    log.apply(Command::Renew { session: A, floor: Sequence(0) }).unwrap();
    stale.into_iter().for_each(|expire| drop(log.apply(expire)));
    assert!(log.grant(held, 0).is_some());
    assert_eq!(log.run(B, add(1)), Err(Refusal::SessionEnded));
}

#[test]
fn a_session_gets_one_grace_however_many_leaders_come_and_go() {
    let mut log = Log::new(Model::Release);
    for (seconds, open) in [(10, true), (11, false)] {
        log.now = Moment(0) + Duration::from_secs(seconds);
        log.timers
            .poll_due(log.now, log.now)
            .into_iter()
            .for_each(|command| drop(log.apply(command)));
        assert_eq!(log.run(A, add(1)).is_ok(), open);
    }
}

#[test]
fn a_barrier_counts_each_party_once_and_breaks_when_one_leaves() {
    let mut log = Log::new(Model::Release);
    let join = |parties| Operation::Join { region: REGION, barrier: name("b"), parties };
    let arrive = |party: RequestId, round| Operation::Arrive {
        claim: party.sequence,
        round,
        changes: Changes::default(),
    };
    let (a, b) = (log.claim(A, join(2)), log.claim(B, join(2)));
    assert!(matches!(log.run(C, join(3)), Err(Refusal::BarrierSize { parties: 2, asked: 3, .. })));
    for _ in 0..2 {
        log.run(A, arrive(a, 0)).unwrap();
        assert_eq!(log.machine.claim_state(a, 0), None);
    }
    log.run(B, arrive(b, 0)).unwrap();
    log.run(A, Operation::Break { claim: a.sequence, round: 0 }).unwrap();
    assert_eq!(log.machine.claim_state(b, 1), None, "a timeout that comes too late breaks nothing");
    log.apply(Command::Close { session: B }).unwrap();
    assert_eq!(log.machine.claim_state(a, 0), Some(ClaimState::Passed));
    assert_eq!(log.machine.claim_state(a, 1), Some(ClaimState::Gone));
    assert_eq!(log.run(A, arrive(a, 1)), Err(Refusal::BarrierBroken));
    log.claim(C, join(3));
}

#[test]
fn an_entry_grant_carries_what_changed_since_the_clients_copy() {
    let mut log = Log::new(Model::Entry);
    let bind = |lock, range| Operation::Bind { region: REGION, lock: name(lock), range };
    log.run(A, bind("l", 0..8)).unwrap();
    assert!(matches!(log.run(A, bind("m", 7..9)), Err(Refusal::BindingConflict { .. })));
    let first = log.acquire(A, LockMode::Exclusive);
    assert!(matches!(log.release(first, changes(7, "xy")), Err(Refusal::NotBound { .. })));
    log.release(first, changes(0, "abcd")).unwrap();
    let (copy, second) = (log.index, log.acquire(B, LockMode::Exclusive));
    log.release(second, changes(2, "C")).unwrap();
    let third = log.acquire(A, LockMode::Shared);
    assert_eq!(log.grant(third, copy).unwrap().changes, changes(2, "C").diff);
    assert_eq!(log.grant(third, 0).unwrap().changes.bytes(), 4);
}

#[test]
fn at_the_memory_limit_new_pages_are_refused_and_deleting_makes_room() {
    let mut log = Log::new(Model::Weak);
    log.apply(Command::SetLimits(Limits { resident_bytes: 4096, ..Limits::default() })).unwrap();
    let publish = |offset| Operation::Publish { region: REGION, changes: changes(offset, "ab") };
    assert_eq!(log.run(A, publish(4095)), Err(Refusal::MemoryFull { limit: 4096 }));
    log.run(A, publish(0)).unwrap();
    log.run(A, publish(2)).unwrap();
    log.run(A, Operation::Delete { region: REGION }).unwrap();
    assert_eq!(log.machine.resident_bytes(), 0);
}

#[test]
fn at_the_memory_limit_staged_parts_are_taken_up_to_one_release() {
    let mut log = Log::new(Model::Weak);
    log.apply(Command::SetLimits(Limits { resident_bytes: 4096, ..Limits::default() })).unwrap();
    log.run(A, Operation::Publish { region: REGION, changes: changes(0, "ab") }).unwrap();
    let part = Diff::single(0, vec![0; MAX_RELEASE as usize / 2].into());
    log.run(A, Operation::Stage(part.clone())).unwrap();
    assert_eq!(log.run(A, Operation::Stage(part)), Err(Refusal::MemoryFull { limit: 4096 }));
}
