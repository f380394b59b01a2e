//! Discards.

use super::*;

fn discard(offset: u64, len: u64) -> Operation {
    Operation::Discard { region: REGION, offset, len }
}

fn write(offset: u64, data: &'static str) -> Operation {
    Operation::Write { region: REGION, offset, data: data.into(), fence: None }
}

#[test]
fn a_discard_works_above_the_memory_limit_and_makes_no_page() {
    let mut log = Log::new(Model::Linearizable);
    for offset in [0, PAGE, 2 * PAGE] {
        log.run(A, write(offset, "abc")).unwrap();
    }
    log.apply(Command::SetLimits(Limits { resident_bytes: 0, ..Limits::default() })).unwrap();
    log.run(A, discard(1, 5 * PAGE)).unwrap();
    assert_eq!((log.bytes(3), log.machine.resident_bytes()), ("a\0\0".into(), PAGE));
}

#[test]
fn a_discard_to_the_end_frees_a_short_last_page() {
    let mut log = Log::new(Model::Linearizable);
    log.machine.regions.get_mut(&REGION).unwrap().info.spec.size = 100;
    log.run(A, write(0, "abc")).unwrap();
    assert!(matches!(log.run(A, discard(0, 101)), Err(Refusal::OutOfRange { .. })));
    assert!(matches!(log.run(A, discard(1, u64::MAX)), Err(Refusal::OutOfRange { .. })));
    log.run(A, discard(0, 100)).unwrap();
    assert_eq!(log.machine.resident_bytes(), 0);
}

#[test]
fn a_repeated_discard_spares_later_writes() {
    let mut log = Log::new(Model::Linearizable);
    let first = Command::Call(call(B, 1, discard(0, PAGE)));
    log.apply(first.clone()).unwrap();
    log.run(A, write(0, "a")).unwrap();
    assert_eq!((log.apply(first), log.bytes(1)), (Ok(Outcome::Done), "a".into()));
}

#[test]
fn store_conditional_fails_on_a_page_that_was_written_and_then_discarded() {
    let mut log = Log::new(Model::Linearizable);
    for (interfere, stored) in [(true, false), (true, false), (false, true)] {
        let version = log.machine.region(REGION).unwrap().memory.version(0);
        if interfere {
            log.run(B, add(1)).unwrap();
            log.run(B, discard(0, PAGE)).unwrap();
        }
        let atomic = Atomic::StoreConditional { version, new: 5 };
        let store =
            Operation::Atomic { region: REGION, offset: 0, atomic, changes: Changes::default() };
        assert_eq!(log.run(A, store), Ok(Outcome::Word { before: 0, stored }));
    }
}

#[test]
fn on_entry_a_discard_needs_its_locks_free_and_reaches_a_copy_of_the_same_entry() {
    let mut log = Log::new(Model::Entry);
    log.run(A, Operation::Bind { region: REGION, lock: name("l"), range: 0..8 }).unwrap();
    let held = log.acquire(A, LockMode::Exclusive);
    assert_eq!(log.run(B, discard(7, 9)), Err(Refusal::LockHeld { lock: name("l") }));
    log.run(B, discard(8, 9)).unwrap();

    let release = Operation::Release { claim: held.sequence, changes: changes(0, "abcdefgh") };
    let both = calls(A, log.index, [release, discard(6, 9)]);
    log.index += 2;
    let copy = log.index;
    log.machine.apply(LogIndex(copy), Term(1), &both, &mut Vec::new());
    let next = log.acquire(A, LockMode::Shared);
    assert_eq!(log.grant(next, copy).unwrap().changes, changes(6, "\0\0").diff);
}

#[test]
fn a_discard_is_heavy_by_the_pages_that_it_frees_and_not_by_its_length() {
    let mut log = Log::large(Model::Linearizable);
    log.fill(64);
    assert!(log.finds_heavy(A, discard(0, 64 << 20)));
    assert!(!log.finds_heavy(A, discard(63 << 20, 1 << 39)));
}
