use super::*;
use crate::object::{Encoding, Job, Kind};

const QUEUE: RegionId = RegionId(2);

impl Log {
    fn with_queue() -> Self {
        let mut log = Self::new(Model::Linearizable);
        let kind = Kind::Queue(Encoding::Raw);
        log.run(A, Operation::CreateObject { name: name("q"), kind, cached: false }).unwrap();
        log
    }

    fn push(&mut self, values: &[&'static str]) {
        let jobs = values.iter().map(|&value| Job { value: value.into(), attempts: 0 }).collect();
        self.run(A, Operation::Push { region: QUEUE, jobs }).unwrap();
    }

    fn pop(&mut self, session: SessionId) -> RequestId {
        self.claim(session, Operation::Pop { region: QUEUE, wait: true })
    }

    /// The job and its attempt, as `a1`.
    fn job(&self, consumer: RequestId) -> Option<String> {
        match self.machine.claim_state(consumer, 0)? {
            ClaimState::Delivered(job) => {
                Some(format!("{}{}", job.value.escape_ascii(), job.attempts))
            }
            other => panic!("{other:?}"),
        }
    }

    fn ack(&mut self, consumer: RequestId) -> bool {
        let ack = Operation::Acknowledge { claims: vec![consumer.sequence] };
        self.run(consumer.session, ack).unwrap() == Outcome::Acknowledged(vec![true])
    }

    fn cancel(&mut self, consumer: RequestId) {
        self.run(consumer.session, Operation::Cancel { claims: vec![consumer.sequence] }).unwrap();
    }
}

#[test]
fn consumers_are_served_in_turn_and_one_that_has_left_gets_nothing() {
    let mut log = Log::with_queue();
    assert_eq!(log.run(B, Operation::Pop { region: QUEUE, wait: false }), Ok(Outcome::Busy));
    let [first, gone, second, third] = [B, C, C, B].map(|session| log.pop(session));
    log.cancel(gone);
    log.push(&["a", "b"]);
    let jobs = [first, second, third].map(|consumer| log.job(consumer));
    assert_eq!(jobs, [Some("a1".into()), Some("b1".into()), None]);
    assert!(!log.ack(third), "it holds no job");
    assert!(log.ack(first) && log.ack(second));
    assert_eq!(log.machine.resident_bytes(), 0);
}

#[test]
fn a_job_that_went_back_comes_first_and_its_old_holder_cannot_acknowledge_it() {
    let mut log = Log::with_queue();
    log.push(&["a", "b"]);
    let stale = log.pop(B);
    log.cancel(stale);
    let next = log.pop(B);
    assert!(!log.ack(stale));
    assert_eq!(log.job(next), Some("a2".into()));
    assert!(log.ack(next) && !log.ack(next));
}

#[test]
fn the_jobs_of_an_ended_session_are_delivered_again_in_their_order() {
    let mut log = Log::with_queue();
    log.push(&["a", "b"]);
    let [_, _, _waiting, first, second] = [B, B, B, C, C].map(|session| log.pop(session));
    log.apply(Command::Close { session: B }).unwrap();
    assert_eq!([log.job(first), log.job(second)], [Some("a2".into()), Some("b2".into())]);
}

#[test]
fn a_backup_has_delivered_jobs_at_their_places_and_a_deletion_ends_every_claim() {
    let mut log = Log::with_queue();
    log.push(&["a", "b", "c"]);
    let [returned, held] = [B, B].map(|session| log.pop(session));
    log.cancel(returned);
    let queue = log.machine.region(QUEUE).unwrap().queue().unwrap().clone();
    let jobs: Vec<_> = queue.into_jobs().map(|job| (job.value[0], job.attempts)).collect();
    assert_eq!(jobs, [(b'a', 1), (b'b', 1), (b'c', 0)]);
    log.run(A, Operation::Delete { region: QUEUE }).unwrap();
    assert_eq!(log.machine.claim_state(held, 0), Some(ClaimState::Gone));
    assert_eq!((log.ack(held), log.machine.resident_bytes()), (false, 0));
}
