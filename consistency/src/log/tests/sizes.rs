//! Large states: what their clones hold, and which batches are heavy on them.

use bytes::Bytes;

use super::*;

fn write(offset: u64, len: usize) -> Operation {
    Operation::Write { region: REGION, offset, data: vec![1; len].into(), fence: None }
}

fn words(count: u64, stride: u64) -> Diff {
    Diff(
        (0..count)
            .map(|word| Run { offset: word * stride, data: Bytes::from("12345678") })
            .collect(),
    )
}

impl Log {
    /// With a region of the largest size.
    pub(super) fn large(model: Model) -> Self {
        let mut log = Self::new(model);
        log.machine.regions.get_mut(&REGION).unwrap().info.spec.size = limits::MAX_REGION;
        log
    }

    /// Performs many operations in one entry, and returns the number of the first.
    fn run_all(
        &mut self,
        session: SessionId,
        operations: impl IntoIterator<Item = Operation>,
    ) -> Sequence {
        let first = self.index;
        let batch = calls(session, first, operations);
        self.index += batch.proposals.len() as u64;
        let mut events = Vec::new();
        self.machine.apply(LogIndex(self.index), Term(1), &batch, &mut events);
        assert!(!events.iter().any(|event| matches!(event, Event::Answered(_, Err(_)))));
        Sequence(first)
    }

    pub(super) fn fill(&mut self, mebibytes: u64) {
        self.run_all(A, (0..mebibytes).map(|part| write(part << 20, 1 << 20)));
    }

    pub(super) fn finds_heavy(&self, session: SessionId, operation: Operation) -> bool {
        self.machine.is_heavy(&calls(session, self.index, [operation]))
    }

    fn finds_closing_heavy(&self, session: SessionId) -> bool {
        self.machine.is_heavy(&batch([Command::Close { session }]))
    }
}

#[test]
fn pages_that_only_a_clone_holds_are_counted_even_after_their_region_is_deleted() {
    let mut log = Log::new(Model::Linearizable);
    log.run(A, write(0, 3 * PAGE_SIZE)).unwrap();
    let clone = log.machine.clone();
    log.run(A, write(0, 1)).unwrap();
    assert_eq!(log.machine.copied_bytes(), PAGE);
    log.run(A, Operation::Delete { region: REGION }).unwrap();
    assert_eq!(log.machine.copied_bytes(), 3 * PAGE);
    drop(clone);
    assert_eq!(log.machine.copied_bytes(), 0);
}

#[test]
fn taking_the_pages_leaves_all_else() {
    let mut log = Log::new(Model::Linearizable);
    log.run(A, write(0, 1)).unwrap();
    log.acquire(A, LockMode::Exclusive);
    let before = log.machine.clone();
    let mut pages = log.machine.take_contents();
    assert_eq!(log.bytes(1), "\0");
    log.machine.regions.get_mut(&REGION).unwrap().memory = pages.remove(0).memory;
    assert_eq!(log.machine, before);
}

#[test]
fn locks_are_listed_once_each_in_order_whether_held_or_bound() {
    let mut log = Log::new(Model::Entry);
    let bind = |lock, range| Operation::Bind { region: REGION, lock: name(lock), range };
    log.run_all(A, [bind("b", 8..16), bind("c", 0..8), bind("e", 16..17)]);
    log.run_all(A, ["a", "c", "d"].map(|lock| acquire(lock, LockMode::Shared)));
    let listed = |after: Option<Name>| -> String {
        let locks = log.machine.locks(REGION, after.as_ref()).unwrap();
        locks.map(|lock| lock.name.as_str().to_owned()).collect()
    };
    assert_eq!([listed(None), listed(Some(name("c")))], ["abcde", "de"]);
    let conflict = Refusal::BindingConflict { range: 7..20, lock: name("c"), bound: 0..8 };
    assert_eq!(log.run(A, bind("f", 7..20)), Err(conflict));
}

#[test]
fn ordinary_writes_are_light_and_many_runs_or_pages_are_heavy() {
    let mut log = Log::large(Model::Linearizable);
    assert!(!log.finds_heavy(A, write(1, 1 << 20)));
    let write_batch = |diff| Operation::WriteBatch { region: REGION, diff: Diff::into(diff) };
    assert!(!log.finds_heavy(A, write_batch(words(256, PAGE))));
    assert!(log.finds_heavy(A, write_batch(words(5000, PAGE))));
    assert!(log.finds_heavy(A, write_batch(words(30_000, 16))));

    // Pipelined writes all confirm the same results, which are forgotten only once.
    log.run_all(A, (0..500).map(|_| write(0, 8)));
    let floor = Sequence(log.index);
    let confirming = |n| Command::Call(Call { floor, ..call(A, floor.0 + n, write(0, 8)) });
    assert!(!log.machine.is_heavy(&batch((0..500).map(confirming))));
}

#[test]
fn using_or_dropping_staged_parts_is_heavy() {
    let mut log = Log::large(Model::Weak);
    let first = log.run_all(A, vec![Operation::Stage(words(20_000, 16)); 10]);
    let staged: Vec<Sequence> = (first.0..first.0 + 10).map(Sequence).collect();
    assert!(log.finds_heavy(A, Operation::Cancel { claims: staged.clone() }));
    let changes = Changes { staged, diff: Diff::default() };
    assert!(log.finds_heavy(A, Operation::Publish { region: REGION, changes }));
    assert_eq!([A, B].map(|session| log.finds_closing_heavy(session)), [true, false]);
}

#[test]
fn a_deletion_is_heavy_with_many_pages_or_claims() {
    let delete = || Operation::Delete { region: REGION };
    let mut log = Log::large(Model::Linearizable);
    log.fill(1);
    assert!(!log.finds_heavy(A, delete()));
    log.fill(64);
    assert!(log.finds_heavy(A, delete()));

    let mut log = Log::new(Model::Release);
    log.run_all(B, (0..5000).map(|lock| acquire(&lock.to_string(), LockMode::Exclusive)));
    assert!(log.finds_heavy(A, delete()) && log.finds_closing_heavy(B));
    log.run(A, delete()).unwrap();
    assert!(log.machine.claims.is_empty() && !log.finds_closing_heavy(B));
}

#[test]
fn confirming_very_many_results_is_heavy() {
    let mut log = Log::new(Model::Linearizable);
    log.run_all(B, (0..40_000).map(|_| add(1)));
    let renew = |floor| batch([Command::Renew { session: B, floor: Sequence(floor) }]);
    assert_eq!([100, 40_000].map(|floor| log.machine.is_heavy(&renew(floor))), [false, true]);
}

#[test]
fn waking_very_many_waiters_is_heavy() {
    let mut log = Log::new(Model::Release);
    let claim = log.acquire(A, LockMode::Exclusive).sequence;
    let release = || Operation::Release { claim, changes: Changes::default() };
    log.run_all(B, vec![acquire("l", LockMode::Exclusive); 3000]);
    assert!(!log.finds_heavy(A, release()), "only one waiter is granted");
    log.run_all(B, vec![acquire("l", LockMode::Shared); 3000]);
    assert!(log.finds_heavy(A, release()));

    let join = Operation::Join { region: REGION, barrier: name("b"), parties: 3000 };
    let first = log.run_all(C, vec![join; 3000]).0;
    let arrive = |party| Operation::Arrive {
        claim: Sequence(first + party),
        round: 0,
        changes: Changes::default(),
    };
    assert!(!log.finds_heavy(C, arrive(0)));
    assert!(log.finds_heavy(C, Operation::Break { claim: Sequence(first), round: 0 }));
    log.run_all(C, (1..3000).map(arrive));
    assert!(log.finds_heavy(C, arrive(0)));
}

#[test]
fn a_diff_of_many_runs_is_reported_only_by_its_pages() {
    let mut log = Log::new(Model::Weak);
    let changes = Changes { staged: vec![], diff: words(10_000, 16) };
    let batch = calls(B, 0, [Operation::Publish { region: REGION, changes }]);
    let mut events = Vec::new();
    log.machine.apply(LogIndex(9), Term(1), &batch, &mut events);
    assert_eq!(events[0], Event::Rewritten(REGION, PageRanges::of_bytes(0..160_000)));
}
